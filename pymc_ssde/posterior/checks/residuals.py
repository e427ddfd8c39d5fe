"""This module computes one-step-ahead residuals, the innovations of the Kalman filter.

Given the parameters and the path of z, an observation xᵢ is normal given all earlier ones, with
some mean mᵢ and variance vᵢ. Under the model the residuals (xᵢ - mᵢ) / √vᵢ are independent and
standard normal, so a pattern in them shows what the model misses.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_ssde.kernels.kalman.innovations import innovations
from pymc_ssde.posterior.checks.hybrid_residuals import HybridResiduals
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.trace.fit import Fit


def _innovations(fit: Fit, channels: Channels, index: int) -> np.ndarray:
    """Return the residual of every channel at one draw, for linear dynamics or none."""
    rows, _, dynamics, sites = channels.gaussian.at(index)
    return innovations(dynamics, rows, sites, fit.path_behind_data(index))


def one_step_residuals(
    idata: Any,
    *,
    thin: int = 1,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Return the standardised errors of predicting each observation from all earlier ones.

    The prediction is conditional on the draw's parameters and path of z, with y integrated out. The
    entries observed at one time are taken in turn. If the model is right, the residuals of any one
    draw are independent and standard normal; their mean over draws is not. The likelihood must be
    normal.

    For a `HybridSDE`, a particle filter sums out z as well, and a residual is the normal quantile
    of the value under its prediction. The attribute `monte_carlo_error` has the error of one
    residual.

    The arguments are those of `sample_paths`.

    Returns
    -------
    xarray.Dataset
        The result holds each observed variable that is normal given the process, with dimensions
        (chain, draw, ...). One without `dims` or with missing values has its times in a coordinate.
    """
    fit = Fit.read(idata, var_name, model, thin)
    cure = "Check it with pm.sample_posterior_predictive."
    channels = Channels(fit, cure)
    if not channels.observed:
        raise ValueError(f"Nothing observed in `model` is normal given {fit.process.name}. {cure}")
    table = np.empty((len(fit), len(channels.points)))
    hybrid = HybridResiduals(fit, channels) if fit.process.hybrid else None
    for index in fit.each("Residuals" if progressbar else None):
        table[index] = _innovations(fit, channels, index) if hybrid is None else hybrid.at(index)
    attrs = {} if hybrid is None else {"monte_carlo_error": hybrid.error()}
    found = {o.rv.name: channels.labelled(o, table, by_point=False) for o in channels.observed}
    return xr.Dataset({name: own.assign_attrs(attrs) for name, own in found.items()})
