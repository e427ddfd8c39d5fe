"""Pointwise log-likelihoods and one-step-ahead residuals, with y integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from pymc_ssde._compat import read_trace_group, write_trace_group
from pymc_ssde.kernels.innovations import innovations
from pymc_ssde.kernels.leave_one_out import leave_one_out
from pymc_ssde.kernels.paths import modes_at_rows
from pymc_ssde.kernels.structures import Path
from pymc_ssde.posterior.channels import Channels
from pymc_ssde.posterior.evaluation import Expressions
from pymc_ssde.posterior.fit import Fit
from pymc_ssde.steps.reading.terms import Kind, Structure


class _ModeTerms:
    """The terms that depend on z but are not normal. `values` collects the observed ones."""

    def __init__(self, fit: Fit, structure: Structure) -> None:
        self._fit, self._modes = fit, structure.modes
        self._by_row = structure.of_kind(Kind.BY_ROW)
        self._across = [t for t in structure.of_kind(Kind.ACROSS_ROWS) if t.observed is not None]
        # PyMC lists the density of a variable's observed part after that of its missing part.
        self._row_logps = {term: Expressions(fit, term.logps) for term in self._by_row}
        self._across_logps = Expressions(fit, [term.logps[-1] for term in self._across])
        observed = [t for t in self._by_row if t.observed is not None] + self._across
        self.values: dict[Any, list[np.ndarray]] = {term: [] for term in observed}
        self._tables: dict[Any, np.ndarray] = {}

    def tabulate(self, index: int) -> np.ndarray:
        """Evaluate the terms of single rows in each mode, and return their sum as (N, K)."""
        n_rows, n_modes = self._fit.process.timeline.n_rows, self._fit.process.n_modes
        constant = [{self._modes: np.full(n_rows, mode, np.int8)} for mode in range(n_modes)]
        totals = np.zeros((n_rows, n_modes))
        for term, logps in self._row_logps.items():
            tables = zip(*(logps.at(index, modes) for modes in constant), strict=True)
            parts = [np.stack(table, axis=-1) for table in tables]
            flat = np.concatenate([part.reshape(-1, n_modes) for part in parts])
            np.add.at(totals, np.asarray(term.rows), flat)
            self._tables[term] = parts[-1]
        return totals

    def collect(self, index: int, path: Path, log_probabilities: np.ndarray) -> None:
        """Record the draw last tabulated, with the modes weighted as in `leave_one_out`."""
        for term in self._tables.keys() & self.values.keys():
            table = self._tables[term]
            rows = term.rows[-table[..., 0].size :].reshape(table.shape[:-1])
            possible = log_probabilities[rows] > -np.inf
            shares = log_probabilities[rows] - np.where(possible, table, 0.0)
            self.values[term].append(-logsumexp(shares, axis=-1))
        if self._across:
            modes = {self._modes: modes_at_rows(path, self._fit.process.rows).astype(np.int8)}
            for term, logp in zip(self._across, self._across_logps.at(index, modes), strict=True):
                self.values[term].append(logp)


def compute_log_likelihood(
    idata: Any,
    *,
    n_rivals: int = 64,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the pointwise log-likelihood that `az.loo` and `az.compare` need.

    For each draw and each point i it is the log-density of xᵢ given all other points, the
    parameters and any other latent variables, and the path of z except within a few rows of i.
    All of y, the missing values and that stretch of z are integrated out. Importance sampling on
    these values estimates the leave-one-out density p(xᵢ | all other points); they do not add up
    to the log evidence. `pm.compute_log_likelihood` conditions on y and z instead, which follow
    each point so closely that `az.loo` often fails.

    A point is one entry of a `Normal`, one vector of an `MvNormal`, or one row of an observed
    `SwitchingSDE`. A likelihood that uses y must be one of these; one that uses only z may be any.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Changed in place. It need not hold y.
    n_rivals : int
        How many other stretches of z are tried around each point, to integrate over. What
        `az.loo` estimates is the same for any number. More lower its Pareto k, and take longer.
        With 0 the result is conditional on the whole path, as it is if some term of the model
        uses z at several rows at once.
    progressbar, var_name, model
        As for `sample_paths`.

    Returns
    -------
    InferenceData or DataTree
        `idata`, whose group `log_likelihood` has each observed variable that depends on the
        process. Where values are missing, the remaining points lie along one dimension.
    """
    if not isinstance(n_rivals, int | np.integer) or n_rivals < 0:
        raise ValueError(f"`n_rivals` must be an integer of at least 0, not {n_rivals!r}.")
    fit = Fit.read(idata, var_name, model)
    if read_trace_group(idata, "posterior") is None:
        raise ValueError("`idata` must be a whole trace, to add a group to, not one of its groups.")
    cure = "Use pm.compute_log_likelihood, which conditions on the state."
    channels = Channels(fit, cure, with_law=n_rivals > 0)
    mode_terms = _ModeTerms(fit, channels.structure)
    if not mode_terms.values and not channels.observed:
        raise ValueError(f"Nothing observed in `model` depends on {fit.process.name}.")
    movable = fit.process.is_free and fit.process.n_modes > 1
    if not movable or channels.structure.of_kind(Kind.ACROSS_ROWS):
        n_rivals = 0
    table, rng = np.empty((len(fit), len(channels.points))), np.random.default_rng(0)
    for index in fit.each("Log-likelihood" if progressbar else None):
        system, path = channels.gaussian.at(index, mode_terms.tabulate(index)), fit.path(index)
        table[index], by_mode = leave_one_out(system, path, channels.points, int(n_rivals), rng)
        mode_terms.collect(index, path, by_mode)
    variables = {o.rv.name: channels.labelled(o, table, by_point=True) for o in channels.observed}
    for term, values in mode_terms.values.items():
        name = fit.model.values_to_rvs[term.observed].name
        variables[name] = fit.labelled(np.stack(values), fit.dims(name, values[0].ndim))
    earlier = read_trace_group(idata, "log_likelihood") or xr.Dataset()
    kept = {name: earlier[name] for name in earlier.data_vars if name not in variables}
    write_trace_group(idata, "log_likelihood", xr.Dataset(kept | variables))
    return idata


def one_step_residuals(
    idata: Any,
    *,
    thin: int = 1,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Standardised errors of predicting each observation from all earlier ones.

    The prediction is given the draw's path of z and its parameters, with y integrated out. Within
    a row, entries are taken in turn. If the model is right, the residuals of any one draw are
    independent and standard normal; their mean over draws is not. The likelihood must be normal.

    The arguments are those of `sample_paths`.

    Returns
    -------
    xarray.Dataset
        Each observed variable that is normal given the process, with dimensions (chain, draw,
        ...). One without `dims` or with missing values has its times in a coordinate.
    """
    fit = Fit.read(idata, var_name, model, thin)
    cure = "Check it with pm.sample_posterior_predictive."
    channels = Channels(fit, cure)
    if not channels.observed:
        raise ValueError(f"Nothing observed in `model` is normal given {fit.process.name}. {cure}")
    table = np.empty((len(fit), len(channels.points)))
    for index in fit.each("Residuals" if progressbar else None):
        system = channels.gaussian.at(index)
        table[index] = innovations(system.dynamics, system.rows, system.sites, fit.path(index))
    return xr.Dataset(
        {o.rv.name: channels.labelled(o, table, by_point=False) for o in channels.observed}
    )
