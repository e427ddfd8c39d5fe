"""This module computes one-step-ahead residuals, which show what a model misses.

Given the parameters, an observation xᵢ has some distribution function Fᵢ given all earlier ones.
Under the model, the residuals Φ⁻¹(Fᵢ(xᵢ)) are independent and standard normal. Without an SDE the
forward algorithm gives Fᵢ exactly. With a linear SDE and normal data, Fᵢ is taken given the path of
z too, and the residuals are the innovations of the Kalman filter. All else needs particles.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_ssde.distributions.observed_modes import is_observed_modes
from pymc_ssde.kernels.kalman.innovations import innovations
from pymc_ssde.posterior.checks.entries import Entries
from pymc_ssde.posterior.checks.particle_residuals import (
    FilteredResiduals,
    HybridResiduals,
    ParticleResiduals,
)
from pymc_ssde.posterior.checks.predictions import SummedResiduals
from pymc_ssde.posterior.filtering.scored_terms import NotSummable, scored_terms, with_unused_values
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind

_log = logging.getLogger("pymc.ssde")


class Residuals(NamedTuple):
    """Holds the residuals of one observed variable, and the user's row behind each of a draw's."""

    values: xr.DataArray
    rows: np.ndarray


class _Innovations:
    """Computes the residuals of the channels given the path of z, for linear dynamics or none."""

    def __init__(self, fit: Fit, channels: Channels, rng: np.random.Generator) -> None:
        self._fit, self._gaussian = fit, channels.gaussian

    def at(self, index: int) -> np.ndarray:
        """Return the residuals at the draw with this index."""
        rows, _, dynamics, sites = self._gaussian.at(index)
        return innovations(dynamics, rows, sites, self._fit.path_behind_data(index))


def _computed(
    fit: Fit, channels: Channels, method: Callable, rng: np.random.Generator, progressbar: bool
) -> dict[str, Residuals]:
    """Return the residuals of each variable among the `channels`, by one of the methods."""
    if not channels.observed:
        return {}
    table, residuals = np.empty((len(fit), len(channels.rows))), method(fit, channels, rng)
    for index in fit.each("Residuals" if progressbar else None):
        table[index] = residuals.at(index)
    is_estimate = isinstance(residuals, ParticleResiduals)
    attrs = {"monte_carlo_error": residuals.error()} if is_estimate else {}
    return {
        own.rv.name: Residuals(
            channels.labelled(own, table, by_point=False).assign_attrs(attrs),
            channels.terms.user_rows(own.term, channels.rows[own.channels]),
        )
        for own in channels.observed
    }


def _entries(fit: Fit) -> tuple[Fit, Entries] | str:
    """Return the entries of a process that can be summed out, with their fit, or else why not."""
    if not fit.process.is_free:
        return f"the modes of {fit.process.name} are fixed"
    try:
        terms = scored_terms(fit)
    except NotSummable as error:
        return f"{fit.process.name} cannot be summed out: {error.cause}"
    fit = Fit(fit.idata, fit.model, terms.process, with_unused_values(fit, terms).draws)
    return fit, Entries(fit, terms)


def residuals_of(fit: Fit, random_seed: Any, progressbar: bool) -> dict[str, Residuals]:
    """Return the residuals of each observed variable that has any, and log those left out."""
    process, model, channels = fit.process, fit.model, Channels(fit)
    terms, rng = channels.terms, get_random_generator(random_seed, copy=False)
    others = [term for term in terms.related if term.kind not in (Kind.GAUSSIAN, Kind.CHILDLESS)]
    rvs = [model.values_to_rvs[term.observed] for term in others if term.observed is not None]
    names = [rv.name for rv in rvs if not is_observed_modes(rv)]
    is_gaussian = not terms.uses_states(*others)
    summed = _entries(fit) if names or not (is_gaussian and process.diffusions) else "not needed"
    found: dict[str, Residuals] = {}
    if is_gaussian and (process.diffusions or isinstance(summed, str)):
        method = HybridResiduals if process.hybrid else _Innovations
        found = _computed(fit, channels, method, rng, progressbar)
    if isinstance(summed, str):
        normal = [] if is_gaussian else [term.name for term in terms.of_kind(Kind.GAUSSIAN)]
        left_out = dict.fromkeys(names + normal, summed)
    else:
        (own, entries), left_out = summed, summed[1].left_out
        if entries.scored or not found:
            mixing = SummedResiduals if entries.terms.are_tables else FilteredResiduals
            # Counts that were simulated from the same seed must not meet their own uniforms again.
            rng = np.random.default_rng([rng.integers(2**63), *process.name.encode()])
            found = _computed(own, entries, mixing, rng, progressbar) | found
    causes = [f"{name} has no residuals, since {cause}." for name, cause in left_out.items()]
    if not found and not causes:
        cure = "" if process.known is None else " Check known modes with plot_prevalence."
        raise ValueError(f"No observation in `model` depends on {process.name}.{cure}")
    if not found:
        raise ValueError(f"{' '.join(causes)} Check it with pm.sample_posterior_predictive.")
    for cause in causes:
        _log.warning(cause)
    return {rv.name: found[rv.name] for rv in model.observed_RVs if rv.name in found}


def one_step_residuals(
    idata: Any,
    *,
    thin: int = 1,
    random_seed: Any = 0,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Return the normal quantile of each observation under its prediction from all earlier ones.

    If the model is right, the residuals of any one draw are independent and standard normal; their
    mean over draws is not. The likelihood may be any that has a distribution function. Counts and
    atoms, such as the zeros of a hurdle and censored values, get a random quantile within their
    step. Angles are measured from -π. The entries observed at one time are taken in turn.

    Each prediction is given the draw's parameters, with z and y summed out. That is exact unless
    there is an SDE or an `occupancy`. It then takes particle filters, which are slow, so pass
    `thin`; the attribute `monte_carlo_error` has the error of one residual. Only for normal
    observations of a linear SDE is the prediction given the draw's path of z too, and again exact.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    thin : int, default 1
        Only every `thin`-th draw is used.
    random_seed : int or numpy.random.Generator, default 0
        The seed of the random quantiles and of the particle filters.
    progressbar : bool, default True
        Whether work that takes more than two seconds shows its progress.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    xarray.Dataset
        The result holds each observed variable that depends on the process, with dimensions
        (chain, draw, ...). One without `dims` or with missing values has its times in a coordinate.
        One without a distribution function is left out with a message, or refused if it is alone.

    Examples
    --------
    >>> residuals = ssde.one_step_residuals(idata, thin=50, model=model)["x"]
    >>> residuals.shape  # chain, draw, row
    (2, 10, 150)
    >>> worst_row = abs(residuals.mean(("chain", "draw"))).argmax("row")
    """
    found = residuals_of(Fit.read(idata, var_name, model, thin), random_seed, progressbar)
    return xr.Dataset({name: own.values for name, own in found.items()})
