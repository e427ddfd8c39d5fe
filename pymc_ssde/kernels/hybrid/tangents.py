"""This module computes the transition of a linear SDE whose coefficients serve for one step only.

`kalman.transitions` defines that transition (F, m, V). In several dimensions its power series are
used here too. In one, with x = A h, all follows from the function

    φ(x) = (eˣ - 1 - x) / x² = Σ xᵏ / (k + 2)!,

for the integral of exp(A s) over the step is g = h (1 + x φ), and F = 1 + A g. Each step of a
nonlinear SDE must wait for the one before, and steps are short, so x is small. The polynomial is
then ready far sooner than an exponential and a division would be.
"""

import math
from collections.abc import Callable
from typing import Any

from ..jit.compilation import choice, inline, shared_loop
from ..kalman.series import DynamicsBar
from ..kalman.transitions import (
    clear_bars,
    expand_series,
    pull_back_series,
    pull_back_transition,
    transition,
)
from ..linalg.arrays import Dynamics, store_triple, triple_at
from ..linalg.matrix import Value, identity

_TERMS = tuple(1 / math.factorial(k + 2) for k in range(16))  # enough for |x| < 1


@inline
def _four_terms(x: float, square: float, k: int) -> float:
    return (_TERMS[k] + _TERMS[k + 1] * x) + (_TERMS[k + 2] + _TERMS[k + 3] * x) * square


@inline
def _exponentials(x: float) -> tuple[float, float, float]:
    """Return eˣ, (eˣ - 1) / x and φ(x). Estrin's scheme sums the terms side by side."""
    if not abs(x) < 1.0:
        growth = math.exp(x)
        mean = (growth - 1.0) / x
        return growth, mean, (mean - 1.0) / x
    square = x * x
    fourth = square * square
    early = _four_terms(x, square, 0) + _four_terms(x, square, 4) * fourth
    late = _four_terms(x, square, 8) + _four_terms(x, square, 12) * fourth
    phi = early + late * (fourth * fourth)
    return (1.0 + x) + square * phi, 1.0 + x * phi, phi


@inline
def _scalar_transition(
    scratch: Dynamics, coefficients: tuple[Value, Value, Value], h: float
) -> tuple[Value, Value, Value]:
    A, b, D = coefficients
    growth, mean, _ = _exponentials(A[0] * h)
    return identity(scratch.size) * growth, b * h * mean, D * (0.5 * h) * (mean * (growth + 1.0))


@inline
def _pull_back_scalar(
    scratch: Dynamics, coefficients: tuple, h: float, F: Value, cotangent: tuple, bar: DynamicsBar
) -> tuple[Value, Value, Value]:
    (A, b, D), (F_bar, m_bar, V_bar) = coefficients, cotangent
    growth, mean, phi = _exponentials(A[0] * h)
    integral, slope, middle = h * mean, h * h * (mean - phi), 0.5 * (growth + 1.0)
    A_bar = F_bar * (h * growth) + m_bar * (b[0] * slope)
    A_bar = A_bar + V_bar * (D[0] * (slope * middle + 0.5 * integral * h * growth))
    return A_bar, m_bar * integral, V_bar * (integral * middle)


@shared_loop
def _series_transition(
    scratch: Dynamics, coefficients: tuple[Value, Value, Value], h: float
) -> tuple[Value, Value, Value]:
    store_triple(scratch.size, coefficients, scratch.coefficients, 0)
    expand_series(scratch)
    return transition(scratch, 0, h)


@shared_loop
def _pull_back_series(
    scratch: Dynamics, coefficients: tuple, h: float, F: Value, cotangent: tuple, bar: DynamicsBar
) -> tuple[Value, Value, Value]:
    clear_bars(scratch, bar)
    pull_back_transition(scratch, 0, h, F, cotangent, bar)
    pull_back_series(scratch, bar)
    return triple_at(scratch.size, bar.coefficients, 0)


@choice
def tangent_transition(scratch: Any, *_: Any) -> Callable:
    """Pick the kernel that gives the transition (F, m, V) of the coefficients (A, b, D) over h."""
    return _scalar_transition if scratch[0].count == 1 else _series_transition


@choice
def pull_back_tangent(scratch: Any, *_: Any) -> Callable:
    """Pick the kernel that gives the gradient in (A, b, D) of the latest `tangent_transition`."""
    return _pull_back_scalar if scratch[0].count == 1 else _pull_back_series
