"""This module computes the filtered probabilities of the modes, and the density of each row.

For each draw θ of the parameters, and each row i with the data xᵢ, these are

    p(zᵢ | x₁, ..., xᵢ, θ)    and    p(xᵢ | x₁, ..., xᵢ₋₁, θ).

The forward algorithm gives them exactly if the modes at the rows are a hidden Markov chain.
Otherwise they come from particle filters.
"""

import logging
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_ssde.chain.moves.exposure_moves import Exposures
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.kernels.densities.tables import filled_chain, table_density_of
from pymc_ssde.kernels.hmm.mode_filters import filter_modes
from pymc_ssde.kernels.hybrid.transition import LocalTransition
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem, constant_path
from pymc_ssde.packing.packed_process import PackedProcess
from pymc_ssde.posterior.filtering.particle_filters import (
    Filtered,
    OneFilter,
    ParticleFilters,
    Watcher,
    one_by_one,
)
from pymc_ssde.posterior.filtering.path_filters import PathFilters
from pymc_ssde.posterior.filtering.scored_terms import scored_terms, with_unused_values
from pymc_ssde.posterior.filtering.state_likelihood import StateLikelihood
from pymc_ssde.posterior.summaries.modes import require_free_modes
from pymc_ssde.posterior.trace.codings import for_new_data
from pymc_ssde.posterior.trace.evaluation import Points, Values, valid_system
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit, choose_process
from pymc_ssde.posterior.trace.fitted_data import other_model, recorded_group
from pymc_ssde.posterior.trace.matching import match
from pymc_ssde.posterior.trace.models import keep_fitted_clock, read_model, without_transforms
from pymc_ssde.posterior.trace.population import from_the_population
from pymc_ssde.reading.terms import Kind, ProcessTerms

_log = logging.getLogger("pymc.ssde")

_BIASED = 1.0  # an error in a log-likelihood at which it is too low by half a nat on average
# Where exposures overlap, a jump shows fully only in later rows. That takes more particles.
_MORE_FOR_OVERLAP = 3


class DrawFilter:
    """Filters the data at one draw after another: exactly if it can, and else by particles.

    With `stepwise`, it uses only filters that return to Python at each row, as `watch` needs.
    """

    def __init__(
        self, fit: Fit, terms: ProcessTerms, *options: Any, stepwise: bool = False
    ) -> None:
        self._fit, self._exact = fit, terms.are_tables
        self._packed = packed = PackedProcess(terms, tabulating=True)
        constants = packed.constants()
        self._values = Values(fit, packed.leaves, constants, [np.arange(len(constants))])
        process, exposed = fit.process, terms.of_kind(Kind.BY_EXPOSURE)
        # The candidates of each gap make a hidden Markov model only if nothing else links the gaps.
        along_paths = exposed and (process.diffusions or process.timeline.overlaps or stepwise)
        self._paths = PathFilters(fit, terms) if along_paths else None
        self._exposed = RowLikelihood(terms, exposed) if exposed and not along_paths else None
        self._points = Points(fit, terms, exposed) if self._exposed else None
        chosen = [term for term in terms.of_kind(Kind.BY_ROW) if terms.uses_states(term)]
        guided = (chosen or stepwise) and not exposed
        self._likelihood = StateLikelihood(fit, terms, chosen) if guided else None
        hybrid = process.hybrid
        n_steps = process.timeline.n_rows if hybrid is None else len(hybrid.mesh.clock)
        if self._paths and process.timeline.overlaps:
            n_steps = -(-n_steps // _MORE_FOR_OVERLAP)
        self.particles = ParticleFilters(n_steps, self._likelihood, *options)

    def _by_candidates(self, system: SwitchingSystem, index: int) -> OneFilter:
        """Return a filter for a likelihood of the occupancy, which weighs candidate paths."""
        assert self._exposed is not None and self._points is not None
        exposures = Exposures(system, self._exposed, self._points.at(index), False)
        proposal_intervals, n_classes = exposures.fitted_intervals(), system.dynamics.n_modes**2
        return lambda _transition, _system, count, rng: exposures.filter(
            proposal_intervals, -(-count // n_classes), rng
        )

    def at(self, index: int) -> Filtered:
        """Filter the data at the draw with this index."""
        if self._exact:
            values, tables, process = self._values.at(index), self._packed.tables, self._fit.process
            chain = filled_chain(values, constant_path(process.timeline.n_series, 0), tables)
            if (chain.law.rates < 0).any() or not np.allclose(chain.law.init_probs.sum(1), 1, 1e-4):
                raise other_model("its draws give negative rates, or no valid `init_probs`")
            logs, shares = filter_modes(chain.law, process.rows, chain.table, chain.pairs)
            return Filtered(logs, shares, 0.0)
        return self.particles(self.system(index))

    def system(self, index: int) -> SwitchingSystem:
        """Prepare the particle filters for the next draw of a chain, and return its system."""
        return self._system(index, index % self._fit.draws.sizes["draw"] == 0)

    def watch(
        self, system: SwitchingSystem, n_filters: int, n_particles: int, watcher: Watcher
    ) -> None:
        """Run some particle filters on the latest `system`, for a watcher to see."""
        if self._paths is None:
            self.particles.watch(system, n_filters, n_particles, watcher)
        else:
            self._paths(
                self.particles.transition,
                system,
                n_filters,
                n_particles,
                self.particles.rng,
                watcher,
            )

    def log_likelihoods(self, index: int, n_particles: int, afresh: bool) -> np.ndarray:
        """Return the exact log-likelihood at a draw, or the logs of two unbiased estimates of it.

        With `afresh`, the filters forget what they have learnt from earlier draws.
        """
        if not self._exact:
            return self.particles.independent_totals(self._system(index, afresh), 2, n_particles)
        if not (process := self._fit.process).is_hidden:
            return self.at(index).logs.sum(keepdims=True)
        # The sampler's own forward pass gives only the sum, and is several times faster.
        values, path = self._values.at(index), constant_path(process.timeline.n_series, 0)
        return np.array([table_density_of(values, path, self._packed.tables, True)[0]])

    def _system(self, index: int, afresh: bool) -> SwitchingSystem:
        """Prepare the particle filters for the draw with this index, and return its system."""
        values, tables, process = self._values.at(index), self._packed.tables, self._fit.process
        table = np.zeros((process.timeline.n_nodes, process.n_modes))
        np.add.at(table, tables.by_row.rows, values[tables.by_row.indices])
        system = valid_system(values, tables.system, table)
        if self._likelihood is not None:
            self._likelihood.follow(index)
        if self._exposed is not None:
            self.particles.filters = one_by_one(self._by_candidates(system, index))
        if self._paths is not None:
            self._paths.follow(index)
            self.particles.filters = self._paths
        if (hybrid := process.hybrid) is not None:
            scheme = hybrid.scheme(self._packed.coefficients(values))
            self.particles.transition = LocalTransition(scheme, hybrid.mesh.nodes)
        if afresh:
            self.particles.begin_chain(system)
        return system


def filter_forward(
    idata: Any,
    *,
    thin: int = 1,
    random_seed: Any = None,
    tolerance: float = 0.3,
    max_particles: int | None = None,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Return the probabilities of the modes given the rows so far, and each row's log-density.

    The density of a row is given the earlier rows. Both results have z and y summed out, at each
    draw of the parameters. They are exact unless there is an SDE or an `occupancy`, and then come
    from a particle filter. The likelihood may be any that goes row by row. With an exposure, the
    mode is that at its start, given the row's data too. If exposures overlap, a jump that is
    `entered` counts among the data of the first row whose exposure reaches it.

    Parameters
    ----------
    idata : DataTree, InferenceData or Dataset
        The trace of a fit. It need hold only the parameters.
    thin : int, default 1
        Only every `thin`-th draw is used.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    tolerance : float, default 0.3
        The Monte Carlo error to stay below, in nats, in the sum of `log_predictive` over the rows
        of one draw. The time grows with the inverse of its square.
    max_particles : int, optional
        The most to use for that. By default as many as take a few seconds for one draw, and the
        call is refused if they leave an error above 1.
    progressbar : bool, default True
        Whether work that takes more than two seconds shows its progress.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model in context by default. It may be declared on other data, as for `decode`. A new
        individual's parameters are drawn from the fitted population, and returned too.

    Returns
    -------
    xarray.Dataset
        `mode_probabilities` (chain, draw, row, mode); `log_predictive` (chain, draw, row), which
        adds up to log p(data | parameters); and `monte_carlo_error` (chain, draw), the standard
        error of that sum. The rows have the dimension of z. From a row that is impossible to the
        end of its series, they are NaN and minus infinity.

    Examples
    --------
    Follow a new recording row by row, and score it:

    >>> with declare(np.arange(6.0), [0.1, -0.1, 0.0, 1.1, 0.9, 1.0]):
    ...     filtered = ssde.filter_forward(idata, thin=10)
    >>> on = filtered["mode_probabilities"].sel(mode="on").mean(("chain", "draw"))
    >>> on.values.round().tolist()
    [0.0, 0.0, 0.0, 1.0, 1.0, 1.0]
    >>> score = filtered["log_predictive"].sum("row")  # log p(data | parameters), for each draw
    """
    if not (isinstance(tolerance, int | float | np.number) and tolerance > 0):
        raise ValueError(f"`tolerance` must be a positive number, such as 0.3, not {tolerance!r}.")
    if not (
        max_particles is None or (isinstance(max_particles, int | np.integer) and max_particles > 0)
    ):
        raise ValueError(
            f"`max_particles` must be a positive integer or None, not {max_particles!r}."
        )
    declared = for_new_data(read_model(model), idata)
    model, rng = without_transforms(declared), get_random_generator(random_seed, copy=False)
    keep_fitted_clock(model, recorded_group(idata, "sample_stats"))
    process, matched = choose_process(model, var_name), match(idata, model, thin)
    fit = require_free_modes(Fit(None, model, process, matched.draws))
    terms = scored_terms(fit)
    for term in terms.of_kind(Kind.UNRELATED):
        if term.observed is not None:
            name = model.values_to_rvs[term.observed].name
            _log.info(f"{name} is not scored, since it does not depend on {process.name}.")
    names = [
        name for name in matched.new if model.rvs_to_values[model[name]] in terms.acted_on_by()
    ]
    if names:
        warnings.warn(
            f"The trace has no draws of {', '.join(names)} for these data, so they are drawn from "
            "the fitted population and learn nothing from the rows. Weight each draw by the "
            "exponential of its `log_predictive` so far before you average over draws.",
            stacklevel=2,
        )
    drawn = from_the_population(fit, declared, names, matched.mixed, rng)
    fit = with_unused_values(fit.with_draws(fit.draws.assign(drawn)), terms)
    drawn_fit = Fit(None, model, terms.process, fit.draws)
    one = DrawFilter(drawn_fit, terms, tolerance, max_particles, rng)
    timeline = terms.process.timeline
    judged = timeline.rank + (timeline is not process.timeline)  # where a row's data are all in
    logs, errors = np.empty((len(fit), timeline.n_rows)), np.empty(len(fit))
    shares = np.empty((*logs.shape, process.n_modes))
    for index in fit.each("Filtering" if progressbar else None):
        by_node, chances, errors[index] = one.at(index)
        if max_particles is None and errors[index] > max(tolerance, _BIASED):
            raise ValueError(
                f"With {one.particles.max_particles:,} particles, the Monte Carlo error of "
                f"log_predictive's sum is {errors[index]:.2g}, and such a sum is too low on "
                "average. Pass a larger `max_particles`, or score fewer rows."
            )
        logs[index], shares[index] = np.bincount(timeline.order, by_node), chances[judged]
        shares[index, logs[index] == -np.inf] = np.nan
    if count := int((errors > tolerance).sum()):
        warnings.warn(
            f"In {count} of {len(fit)} draws the Monte Carlo error of log_predictive's sum is "
            f"above `tolerance`, up to {errors.max():.2g}, and such a sum is too low on average. "
            f"Raise `max_particles` from {one.particles.max_particles:,}, or score fewer rows.",
            stacklevel=2,
        )
    [rows] = fit.dims(process.name, 1)
    found = {
        "mode_probabilities": fit.labelled(shares, [rows, "mode"], mode=fit.mode_labels),
        "log_predictive": fit.labelled(logs, [rows]),
        "monte_carlo_error": fit.labelled(errors, []),
    }
    labels = timeline.labels
    coords = {} if labels is None else {"series": (rows, np.asarray(labels)[timeline.series])}
    if "series" in drawn or any("series" in own.dims for own in [*found.values(), *drawn.values()]):
        coords = {}  # The model has that name for something else.
    return xr.Dataset(found | drawn, coords).transpose(*SAMPLE_DIMS, ...)
