"""This module computes pointwise log-likelihoods, with y integrated out.

Leave-one-out cross-validation needs p(xᵢ | x₋ᵢ), the density of point i given all others. For any
unknowns θ,

    1 / p(xᵢ | x₋ᵢ) = E[1 / p(xᵢ | x₋ᵢ, θ) | x],

where the mean is over the posterior, and `az.loo` estimates it by importance sampling. Every choice
of θ gives the same mean, but the variance is huge if θ holds anything that follows xᵢ closely. So
y, and z near the point, are integrated out and are no part of θ.
"""

from typing import Any

import numpy as np
import pymc as pm

from pymc_ssde._compat import read_trace_group, update_trace_group
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.loo.estimators import Estimators
from pymc_ssde.posterior.loo.predictive import Predictive
from pymc_ssde.posterior.trace.fit import Fit


def compute_log_likelihood(
    idata: Any,
    *,
    n_rivals: int = 64,
    predictive: bool = True,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the pointwise log-likelihood for `az.loo`, and the draws that `az.loo_pit` needs.

    Use it in place of `pm.compute_log_likelihood`. That function conditions on y and z, which
    follow each point so closely that `az.loo` often fails.

    For each draw and each point i, the value is the log-density of xᵢ given all other points, the
    parameters, any other latent variables, and the path of z except within a few observation times
    of i. All of y, the missing values and that segment of z are integrated out. Without an SDE all
    of z is summed out (with an `occupancy`, over a random set of candidate paths). Importance
    sampling on these values estimates the leave-one-out density p(xᵢ | all other points). They do
    not add up to the log evidence.

    y is integrated out only within two rows of i, and by simulation, if it follows a `HybridSDE` or
    has a likelihood that is not normal. For a `HybridSDE`, the attribute `monte_carlo_error` of
    each variable states the error that this adds to the elpd.

    `az.loo_pit` and similar functions weight predictive draws by these values, and are right only
    if each point is drawn from that same density. The draws of `pm.sample_posterior_predictive` are
    not.

    A point is one entry of an observed variable, one vector of a multivariate one, or one row of an
    observed `SwitchingSDE`. It may have any distribution.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Pass the whole trace, which is changed in place. It must hold y, unless that is linear and
        is integrated out exactly.
    n_rivals : int, default 64
        This is the number of importance samples of z around each point. What `az.loo` estimates
        is the same for any number, but more samples lower its Pareto k, and take longer.
        With 0 the result is conditional on the whole path, as it is if some term of the model
        uses z or y at several rows at once. Where exposures overlap, the rows that are near each
        other share the samples. Where y is simulated, its samples grow with this number too.
    predictive : bool, default True
        If true, the draws for `az.loo_pit` go in the group `posterior_predictive`. Draws that are
        already there move to the group `posterior_replicates`.
    progressbar : bool, default True
        Whether work that takes more than two seconds shows its progress.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    InferenceData or DataTree
        The result is `idata`. Its group `log_likelihood` has each observed variable that depends on
        the process. Where values are missing, the remaining points lie along one dimension.

    Examples
    --------
    >>> ssde.compute_log_likelihood(idata, model=model)
    >>> idata.log_likelihood["x"].shape  # chain, draw, row
    (2, 500, 150)
    >>> loo = az.loo(idata)
    """
    if not isinstance(n_rivals, int | np.integer) or n_rivals < 0:
        raise ValueError(f"`n_rivals` must be an integer of at least 0, not {n_rivals!r}.")
    fit = Fit.read(idata, var_name, model)
    if read_trace_group(idata, "posterior") is None:
        raise ValueError("`idata` must be a whole trace, to add a group to, not one of its groups.")
    channels = Channels(fit, with_law=n_rivals > 0)
    points = Estimators(fit, channels, int(n_rivals))
    if not points.observed and not channels.observed:
        raise ValueError(f"Nothing observed in `model` depends on {fit.process.name}.")
    drawn = Predictive(fit, channels, points.observed) if predictive else None
    table, rng = np.empty((len(fit), len(channels.points))), np.random.default_rng(0)
    others: dict[Any, list[np.ndarray]] = {term: [] for term in points.observed}
    for index in fit.each("Log-likelihood" if progressbar else None):
        whole = channels.gaussian.at(index)
        left_out, outcomes = points.leave_out(index, whole, fit.path_behind_data(index), rng)
        table[index] = left_out.densities
        for term, outcome in outcomes.items():
            others[term].append(outcome.densities)
        if drawn is not None:
            drawn.add(index, whole, left_out, outcomes, rng)
    variables = {o.rv.name: channels.labelled(o, table, by_point=True) for o in channels.observed}
    for term, values in others.items():
        name = fit.model.values_to_rvs[term.observed].name
        variables[name] = fit.labelled(np.stack(values), fit.dims(name, values[0].ndim))
    if (error := points.error()) is not None:
        variables = {k: own.assign_attrs(monte_carlo_error=error) for k, own in variables.items()}
    update_trace_group(idata, "log_likelihood", variables)
    if drawn is not None:
        drawn.write(idata)
    return idata
