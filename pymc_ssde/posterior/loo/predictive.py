"""This module draws each observed point from its leave-one-out density.

`az.loo_pit` weights predictive draws by the pointwise log-likelihood, so each must come from the
density that the log-likelihood evaluates.
"""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_ssde._compat import read_trace_group, update_trace_group, write_trace_group
from pymc_ssde.distributions.refusals import LEFT_OUT_MARK
from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.kernels.ctmc.paths import constant_slots
from pymc_ssde.kernels.linalg.arrays import LOADING, SwitchingSystem
from pymc_ssde.kernels.loo.leave_one_out import LeftOut
from pymc_ssde.ops.processes import modes_in, shares_in
from pymc_ssde.posterior.loo.channels import Channels, Observed
from pymc_ssde.posterior.loo.exposure_points import Outcome
from pymc_ssde.posterior.trace.evaluation import Expressions
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Term
from pymc_ssde.symbolic.evaluation import value_of
from pymc_ssde.symbolic.named_axes import as_plain

_log = logging.getLogger("pymc.ssde")


class _Simulator:
    """Draws an observed variable given z and y, by its own distribution."""

    def __init__(self, fit: Fit, rv: Variable) -> None:
        [draw] = as_plain(fit.model.replace_rvs_by_values([rv.owner.clone().outputs[rv.index]]))
        self._generators = [v for v in graph_inputs([draw]) if isinstance(v.type, RandomType)]
        self._draw, process = Expressions(fit, [draw], as_written=True), fit.process
        path, n_series = fit.model.rvs_to_values.get(process.path), process.timeline.n_series
        self._modes = modes_in([draw], path)
        self._shares = [item for item, own in shares_in([draw]).items() if own is path]
        self._parts = {fit.model.rvs_to_values[rv]: process.cells[rv] for rv in process.free_parts}
        self._examples = fit.examples
        self._constant_paths = (
            []
            if not process.is_free
            else [
                {path: constant_slots(n_series, mode, n_series + 1)}
                for mode in range(process.n_modes)
            ]
        )

    def _given(self, index: int, path: dict, rng: np.random.Generator) -> np.ndarray:
        """Draw the variable at one draw of the parameters, with z replaced as `path` says."""
        generators = zip(self._generators, rng.spawn(len(self._generators)), strict=True)
        return np.asarray(self._draw.at(index, {**path, **dict(generators)})[0])

    def _along(self, candidates: list[tuple[np.ndarray, ...]]) -> Iterator[dict]:
        """Yield the modes, the occupancy and any y of each candidate, to replace those drawn."""
        for modes, shares, *states in candidates:
            given = dict.fromkeys(self._modes, modes) | dict.fromkeys(self._shares, shares)
            for value, cells in self._parts.items() if states else ():
                shape = self._examples[value].shape
                given[value] = states[0][cells].reshape(shape).astype(value.dtype)
            yield given

    def __call__(self, index: int, outcome: Outcome, rng: np.random.Generator) -> np.ndarray:
        """Draw each point in the mode, or along the candidate, that `outcome` chose for it."""
        if (modes := outcome.modes) is None:
            return self._given(index, {}, rng)
        paths = self._along(outcome.candidates) if outcome.candidates else self._constant_paths
        draws = np.stack([self._given(index, path, rng) for path in paths])
        if draws.shape[1 : 1 + modes.ndim] != modes.shape:
            raise ValueError("its points are partly missing")
        return draws[(modes, *np.indices(modes.shape, sparse=True))]


def _positions(observed: Observed) -> np.ndarray:
    """Return the position of each entry in the observed variable, which omits missing ones."""
    if whole_of(observed.rv) is observed.rv:
        return observed.entries
    missing = np.broadcast_to(value_of(observed.rv.owner.inputs[1]), observed.shape)
    return np.searchsorted(np.flatnonzero(~missing), observed.entries)


class Predictive:
    """Collects the draws of the variables behind `channels`, and of the other `terms`."""

    def __init__(self, fit: Fit, channels: Channels, terms: list[Term]) -> None:
        self._fit, self._kinds = fit, channels.gaussian.indices.kinds
        self._normal = [(observed, _positions(observed)) for observed in channels.observed]
        self._rvs = {term: fit.model.values_to_rvs[term.observed] for term in terms}
        self._simulators = {term: _Simulator(fit, rv) for term, rv in self._rvs.items()}
        rvs = [*(observed.rv for observed in channels.observed), *self._rvs.values()]
        self._draws = {rv: np.repeat(fit.data(rv)[None], len(fit), axis=0) for rv in rvs}

    def _correlated(self, system: SwitchingSystem, left_out: LeftOut) -> np.ndarray:
        """Return the errors of the entries, from those of the channels they were split into."""
        layers, errors = system.sites.channels, left_out.errors.copy()
        spread = LOADING + self._fit.process.n
        for offset in range(self._kinds.max(initial=0)):
            later = np.flatnonzero(self._kinds > offset)
            factors = layers[left_out.modes[later] % len(layers), later, spread + offset]
            errors[later] += factors * left_out.errors[later - self._kinds[later] + offset]
        return errors

    def add(
        self,
        index: int,
        system: SwitchingSystem,
        left_out: LeftOut,
        outcomes: dict[Term, Outcome],
        rng: np.random.Generator,
    ) -> None:
        """Record the predictive draws of all variables for one draw of the fit."""
        errors = self._correlated(system, left_out)
        for observed, positions in self._normal:
            self._draws[observed.rv][index : index + 1].flat[positions] += errors[observed.channels]
        for term, simulate in list(self._simulators.items()):
            rv = self._rvs[term]
            try:
                self._draws[rv][index] = simulate(index, outcomes[term], rng)
            except (NotImplementedError, ValueError) as error:
                del self._simulators[term], self._draws[rv]
                warnings.warn(
                    f"{rv.name} cannot be drawn in each mode ({error}), so it gets no predictive "
                    "draws. Do not use az.loo_pit or az.loo_metrics on it.",
                    stacklevel=3,
                )

    def write(self, idata: Any) -> None:
        """Put the draws in `posterior_predictive`, and move ordinary ones out of that group."""
        fit, variables = self._fit, {}
        for rv, draws in self._draws.items():
            dims = fit.dims(rv.name, draws.ndim - 1)
            numbered = zip(dims, map(np.arange, draws.shape[1:]), strict=True)
            labelled = fit.labelled(draws, dims, **dict(numbered) | fit.coords(dims))
            variables[rv.name] = labelled.assign_attrs(LEFT_OUT_MARK)
        earlier = read_trace_group(idata, "posterior_predictive") or xr.Dataset()
        if any(name in earlier and earlier[name].attrs != LEFT_OUT_MARK for name in variables):
            theirs = {str(k): v for k, v in earlier.data_vars.items() if v.attrs != LEFT_OUT_MARK}
            update_trace_group(idata, "posterior_replicates", theirs)
            write_trace_group(idata, "posterior_predictive", self._without_derived(earlier))
            _log.warning(
                "`posterior_predictive` now has each point drawn given the others, as az.loo_pit "
                "needs. Its earlier draws are in `posterior_replicates`."
            )
        update_trace_group(idata, "posterior_predictive", variables)

    def _without_derived(self, earlier: xr.Dataset) -> xr.Dataset:
        """Drop the deterministics of the replaced draws, which would no longer agree with them."""
        known = [d for d in self._fit.model.deterministics if d.name in earlier]
        return earlier.drop_vars([d.name for d in known if self._draws.keys() & ancestors([d])])
