"""This module computes one number for a model's data, which a trace carries in its statistics.

PyMC records the data too, but overwrites that record when it extends a trace with predictions.
Saved traces hold the number, so the way in which it is computed must never change.
"""

import zlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import ancestors
from scipy.sparse import issparse

from pymc_ssde.distributions.hybrid_variables import HybridSDERV
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.variables import ProcessRV


def checksum(arrays: Mapping[Any, Any]) -> int:
    """Return the CRC-32 of some named arrays, taken as float64 in the order of their names."""
    total = 0
    for name in sorted(arrays):
        values = np.ma.filled(np.ma.asarray(arrays[name], np.float64), np.nan)
        total = zlib.crc32(values.tobytes(), zlib.crc32(name.encode(), total))
    return total


def downstream(model: pm.Model, processes: Collection) -> list:
    """Return the free variables that are among `processes` or depend on them, and all observed."""
    latent = [rv for rv in model.free_RVs if not set(processes).isdisjoint(ancestors([rv]))]
    return [*latent, *model.observed_RVs]


def fitted_inputs(model: pm.Model) -> dict[str, np.ndarray]:
    """Return PyMC's `constant_data`, without the arrays that only priors or deterministics use."""
    processes = {
        rv for rv in ancestors(model.basic_RVs) if isinstance(getattr(rv.owner, "op", 0), ProcessRV)
    }
    inputs = [item for rv in downstream(model, processes) for item in rv.owner.inputs]
    used = {item.name for item in ancestors([*inputs, *model.potentials], model.basic_RVs)}
    return {k: v for k, v in find_constants(model).items() if k in used and not issparse(v)}


def data_checksum(model: pm.Model) -> int:
    """Return the checksum of a model's data.

    Its lower 32 bits cover the observations and the inputs. The others cover the lengths of any
    exposures, and the number of steps in each gap of a `HybridSDE`.
    """
    timelines = {
        rv.name: rv.owner.op.timeline
        for rv in model.free_RVs
        if isinstance(rv.owner.op, JumpPathRV)
    }
    lengths = {
        name: np.float32(own.ends - own.elapsed(own.times, own.series))
        for name, own in timelines.items()
        if own.ends is not None
    }
    for rv in model.free_RVs:
        if isinstance(rv.owner.op, HybridSDERV):
            lengths[rv.name] = np.float32(np.diff(rv.owner.op.hybrid.mesh.nodes))
    return (
        checksum(fitted_inputs(model) | find_observations(model)) + checksum(lengths) // 2 * 2**32
    )
