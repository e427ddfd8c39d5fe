"""This module gives the forward-backward algorithm one interface to its transition matrices.

The matrices come either as an array (N, K, K) of logarithms, or as `UniformizedSteps`, which
computes each entry when it is asked for. Each function picks its implementation by that type while
compiling. The matrix of a row leads from the mode at the row before to the mode at that row.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from ..jit.compilation import choice, inline


class UniformizedSteps(NamedTuple):
    """Stands for the matrices I + Λ / Ω of a uniformized chain, with a Λ and an Ω for each step.

    Its entries are those of Ω I + Λ. That spares the divisions, and a factor that all entries of a
    matrix share does not change the distribution of the modes.
    """

    rates: np.ndarray  # (G, K, K) with a zero diagonal
    exits: np.ndarray  # (G, K) the row sums of the rates
    groups: np.ndarray  # (N,) the rates of each step
    omegas: np.ndarray  # (N,) Ω; 0 for a jump that is known to happen, whose matrix is the rates


StepMatrices = np.ndarray | UniformizedSteps


@inline
def _stored_weight(logs: np.ndarray, row: int, source: int, target: int) -> float:
    # A large weight could make up for a factor that has underflowed, so it is not scaled.
    return math.exp(logs[row, source, target]) if logs[row, source, target] < 100.0 else np.nan


@inline
def _uniformized_weight(steps: UniformizedSteps, row: int, source: int, target: int) -> float:
    group = steps.groups[row]
    if source == target:
        return max(steps.omegas[row] - steps.exits[group, source], 0.0)
    return steps.rates[group, source, target]


@choice
def step_weight(matrices: Any, row: Any, source: Any, target: Any) -> Callable:
    """Return one entry of a row's matrix, or NaN if only its logarithm is safe to use."""
    return _stored_weight if isinstance(matrices, numba.types.Array) else _uniformized_weight


@inline
def _stored_log(logs: np.ndarray, row: int, source: int, target: int) -> float:
    return logs[row, source, target]


@inline
def _uniformized_log(steps: UniformizedSteps, row: int, source: int, target: int) -> float:
    return math.log(_uniformized_weight(steps, row, source, target))


@choice
def log_step_weight(matrices: Any, row: Any, source: Any, target: Any) -> Callable:
    """Return the logarithm of one entry of a row's matrix."""
    return _stored_log if isinstance(matrices, numba.types.Array) else _uniformized_log
