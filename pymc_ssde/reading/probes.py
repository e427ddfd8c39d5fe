"""This module evaluates a model at made-up values of its variables, to see what its covariates do.

The values depend only on each variable's name and labels. So two declarations of one model give the
same numbers, whatever their priors, their order of coordinates or their version of PyMC.
"""

import contextlib
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import SimplexTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde._compat import default_transform
from pymc_ssde.distributions.hybrid_variables import inputs_of
from pymc_ssde.distributions.inverse_wishart import ScaledCholesky
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.kernels.ctmc.paths import constant_slots, encode, path_through
from pymc_ssde.reading.processes import Process
from pymc_ssde.symbolic.checks import without_checks
from pymc_ssde.symbolic.evaluation import shape_of, value_of
from pymc_ssde.symbolic.graph import substitute
from pymc_ssde.symbolic.named_axes import as_plain, with_axes_of

_GOLDEN = (5**0.5 - 1) / 2


def scattered_numbers(count: int, key: str) -> np.ndarray:
    """Return numbers between 0 and 1 that look random, and are the same on every machine."""
    return (_GOLDEN * (np.arange(count) + zlib.crc32(key.encode()) % 1000)) % 1


def _ranks(labels: Any, length: int) -> np.ndarray:
    """Return the rank of each label in sorted order, or its position if the labels do not fit."""
    if labels is None or len(labels) != length:
        return np.arange(length)
    index = pd.Index(labels, tupleize_cols=False)
    return np.argsort((index.map(str) if index.dtype == object else index).argsort(kind="stable"))


def _made_up(rv: Variable, labels: list) -> np.ndarray:
    """Return a value that most distributions allow, with entries that follow their labels."""
    shape = shape_of(rv)
    if not rv.dtype.startswith("float"):
        return np.ones(shape, rv.dtype)
    values = 0.1 + 0.8 * scattered_numbers(int(np.prod(shape)), rv.name).reshape(shape)
    transform = default_transform(rv)
    if isinstance(transform, ScaledCholesky):
        values = values @ values.mT + np.eye(shape[-1])
    for axis, own in enumerate(labels[: len(shape)]):
        values = values.take(_ranks(own, shape[axis]), axis)
    if isinstance(transform, SimplexTransform):
        values = values / values.sum(axis=-1, keepdims=True)
    return np.asarray(values, rv.dtype)


class Quantity(NamedTuple):
    """Holds an argument of a process or a log-density, as an expression of the stored path."""

    name: str  # for a message
    tensor: Variable
    groups: np.ndarray | None = None  # if its first axis goes by group, that of each gap
    is_potential: bool = False


class Probe:
    """Evaluates a model with made-up values for all variables but the path of one process.

    `labels` may map the name of a variable to the labels of each of its axes, which then replace
    the model's own coordinates.
    """

    def __init__(
        self, model: pm.Model, process: Process, labels: Mapping[str, list] | None = None
    ) -> None:
        self._model, self._process = model, process
        self._slots = process.path.type("slots")  # It is evaluated at any number of slots.
        self._values: dict[Variable, Variable] = {}
        for rv in model.basic_RVs:
            if isinstance(rv.owner.op, JumpPathRV):
                n_series = rv.owner.op.timeline.n_series
                value = constant_slots(n_series, 0, rv.type.shape[0])
            elif rv in model.observed_RVs:
                value = np.ma.filled(value_of(model.rvs_to_values[rv]), np.nan)
            else:
                own = [model.coords.get(dim) for dim in model.named_vars_to_dims.get(rv.name, ())]
                value = _made_up(rv, (labels or {}).get(rv.name, own))
            self._values[rv] = with_axes_of(rv, pt.constant(value, dtype=rv.dtype))
        if process.is_free:
            self._values[process.path] = self._slots

    def _fixed(self, tensor: Variable) -> Variable:
        """Return an expression with the made-up values in place of the model's variables."""
        return as_plain(substitute([tensor], self._values))[0]

    def value(self, tensor: Variable) -> np.ndarray:
        """Return the value of an expression of the model that does not depend on the path."""
        return np.asarray(value_of(self._fixed(tensor), self.along(0)))

    def along(self, shift: int, in_turn: bool = False) -> dict[Variable, np.ndarray]:
        """Return the input for a path that stays in mode `shift`, or takes the modes in turn."""
        process = self._process
        modes = (in_turn * np.arange(process.timeline.n_nodes) + shift) % process.n_modes
        path = path_through(modes, process.rows)
        return {self._slots: encode(path, np.zeros((len(path.times) + 1, 2)))}

    def arguments(self) -> Iterator[Quantity]:
        """Yield the rates, the coefficients, the starts and any inputs of the process."""
        process, lasts = self._process, np.diff(self._process.rows.times, append=0.0) > 0
        owners = [(process.name, ["rates", "init_probs"], process.law, process.rows.rate_group)]
        for d in process.diffusions:
            names = list(d.parameters._fields)
            owners.append((d.name, names, list(d.parameters), d.rv.owner.op.rows.sde_group))
        for owner, names, tensors, groups in owners:
            for name, tensor in zip(names, tensors, strict=False):
                by_gap = None if name.startswith("init") else np.asarray(groups)[lasts]
                yield Quantity(f"`{name}` of {owner}", self._fixed(tensor), by_gap)
        if (hybrid := process.hybrid) is not None:
            in_force = hybrid.mesh.rows.sde_group[hybrid.mesh.nodes[lasts]]
            for own, tensor in zip(hybrid.inputs, inputs_of(process.diffusions[0].rv), strict=True):
                name = f"the input {own.name!r} of {hybrid.name}"
                yield Quantity(name, self._fixed(tensor), own.entries[in_force])

    def _density(self, rv: Variable) -> Variable:
        """Return the log-density of the observed entries of a variable, at the made-up values."""
        whole, data = whole_of(rv), np.asarray(value_of(self._values[rv]))
        others = {key: value for key, value in self._values.items() if key is not rv}
        [dist] = substitute([whole], others)
        if whole is rv:
            if not (gaps := np.isnan(data)).any():
                return pm.logp(dist, self._values[rv], warn_rvs=False)
            # `pm.set_data` can bring missing values, for which PyMC does not split the variable.
            logp = pm.logp(dist, np.nan_to_num(data), warn_rvs=False)
            return pt.switch(gaps.any(axis=tuple(range(logp.ndim, gaps.ndim))), 0.0, logp)
        missing = np.asarray(value_of(rv.owner.inputs[1]))
        joined = np.full(missing.shape, data.flat[0])
        joined[~missing] = data
        logp = pm.logp(dist, joined, warn_rvs=False)
        return logp[~missing.any(axis=tuple(range(logp.ndim, missing.ndim)))]

    def densities(self) -> Iterator[Quantity]:
        """Yield the log-density of the data, and each potential, that depends on the process."""
        model, members = self._model, set(self._process.members)
        for source in [*model.observed_RVs, *model.potentials]:
            if source in members or members.isdisjoint(ancestors([source])):
                continue
            with contextlib.suppress(Exception):  # A user's own density need not allow this use.
                logp = source if source in model.potentials else self._density(source)
                name = f"the likelihood of {source.name.removesuffix('_observed')}"
                yield Quantity(name, without_checks(self._fixed(logp)), None, logp is source)
