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
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.trace.fit import Fit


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
    for index in fit.each("Residuals" if progressbar else None):
        system = channels.gaussian.at(index)
        path = fit.path_behind_data(index)
        table[index] = innovations(system.dynamics, system.rows, system.sites, path)
    return xr.Dataset(
        {o.rv.name: channels.labelled(o, table, by_point=False) for o in channels.observed}
    )
