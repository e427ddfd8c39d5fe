"""This module computes one number for a model's covariates and constants, which a trace carries.

A plain array leaves no record in a trace, and a model's graph differs between versions of PyMC. So
the number sums up what the model computes at made-up values of its variables: the rates and the
coefficients in every gap, and the log-density of every observation. Saved traces hold it, so the
way in which it is computed must never change.
"""

import contextlib
import zlib
from collections.abc import Iterator, Mapping

import numpy as np
import pymc as pm

from pymc_ssde.reading.probes import Probe, scattered_numbers
from pymc_ssde.reading.processes import Process, find_processes
from pymc_ssde.symbolic.evaluation import value_of

_PATHS = 4  # So many paths take the modes in turn, to try each row in up to so many modes.
_ROUNDING = 2e-6  # This bounds the error of one entry, even for a model in single precision.


def _compressed(values: np.ndarray) -> np.ndarray:
    """Return values in which a relative error has become an absolute one, and NaN has become 0."""
    return np.nan_to_num(np.arcsinh(np.asarray(values, np.float64)), posinf=0.0, neginf=0.0)


def _by_first_axis(values: np.ndarray) -> np.ndarray:
    """Reduce each slice along the first axis to one number, by a fixed weighted sum."""
    flat = _compressed(values).reshape(len(values), -1)
    return flat @ (scattered_numbers(flat.shape[1], "entries") - 0.5) / np.sqrt(flat.shape[1])


def _of_field(probe: Probe, process: Process) -> np.ndarray:
    """Return a number for the outputs of the field of a `HybridSDE` in each of its steps."""
    assert process.hybrid is not None
    nodes, n = np.flatnonzero(process.hybrid.mesh.steps), process.n
    states = 0.1 + 0.8 * scattered_numbers(len(nodes) * n, "states").reshape(-1, n)
    closure = probe.value(process.diffusions[0].closure[0])
    return _by_first_axis(process.hybrid.outputs(closure, nodes, states))


def _parts(probe: Probe, process: Process) -> Iterator[tuple[str, np.ndarray]]:
    """Yield named vectors. One that the model cannot compute at made-up values is left out."""
    paths = [probe.along(shift, in_turn=True) for shift in range(min(process.n_modes, _PATHS))]
    for name, tensor, groups, _ in probe.arguments():
        with contextlib.suppress(Exception):
            own = _by_first_axis(value_of(tensor, dict(paths[0])))
            if groups is not None:
                yield name, own[groups]
            elif np.ptp(own) > _ROUNDING:  # A start that all series share counts as a prior.
                yield name, own
    for name, tensor, _, is_potential in probe.densities():
        name = "potential" if is_potential else name  # One tensor may stand under several names.
        for number, path in enumerate(paths):
            with contextlib.suppress(Exception):
                yield f"{name} {number}", _compressed(value_of(tensor, dict(path))).ravel()
    if process.hybrid is not None:
        with contextlib.suppress(Exception):
            yield "field", _of_field(probe, process)


def model_fingerprint(
    model: pm.Model, labels: Mapping[str, list] | None = None
) -> tuple[float, float]:
    """Return the number for a model, and by how much rounding can change it.

    `labels` is as for `Probe`.
    """
    total, count = 0.0, 1
    for process in find_processes(model):
        for name, values in _parts(Probe(model, process, labels), process):
            total += float(values @ (scattered_numbers(len(values), name) - 0.5))
            count += len(values)
    return total, _ROUNDING * count**0.5


def series_checksum(process: Process) -> int:
    """Return a number for the labels of the series, in the order in which they first appear.

    Its upper 32 bits hold the number of series.
    """
    timeline = process.timeline
    firsts = np.argsort(timeline.order[timeline.first[:-1]])
    labels = [] if timeline.labels is None else timeline.labels[firsts].tolist()
    return (timeline.n_series << 32) + zlib.crc32(repr(list(map(str, labels))).encode())
