"""This module holds the checks of convergence that `pm.sample` makes on a jump process.

PyMC's own checks leave out the modes z, which are a deterministic, and are slow on a long y. So z
is checked here, and PyMC is shown only the entries of y that are most likely to fail. This
is also the one moment at which the package holds the new trace, and so can record its version.
"""

import contextlib
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import SamplerWarning, WarningType
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.posterior.diagnostics.agreement import has_undefined_entries
from pymc_ssde.posterior.diagnostics.mixing import doubtful, modes_by_draw, thinning, worst_row
from pymc_ssde.posterior.diagnostics.step_length import on_step_length
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit
from pymc_ssde.version import NAME_IN_TRACE, __version__

_FEWEST_DRAWS = 100  # With fewer, PyMC checks nothing either.
_LONG = 200  # A longer variable is abridged, since PyMC takes about a millisecond for each entry.


def _paths_of(model: pm.Model) -> list:
    return [rv for rv in model.free_RVs if isinstance(rv.owner.op, JumpPathRV)]


def abridged(posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Return the posterior with only a few entries of each long variable that depends on a process.

    Those are the first entry, and the ones whose mean or variance differs most between the halves
    of the chains.
    """
    paths, short = set(_paths_of(model)), {}
    for rv in (rv for rv in model.free_RVs if rv not in paths and rv.name in posterior):
        draws = posterior[rv.name].transpose(*SAMPLE_DIMS, ...)
        size = int(np.prod(draws.shape[2:]))
        if (
            size <= _LONG
            or draws.sizes["draw"] < _FEWEST_DRAWS
            or paths.isdisjoint(ancestors([rv]))
        ):
            continue
        some = draws.isel(draw=thinning(posterior, size)).to_numpy()
        chosen = np.union1d(doubtful(some.reshape(*some.shape[:2], size)), [0])
        indices = zip(draws.dims[2:], np.unravel_index(chosen, draws.shape[2:]), strict=True)
        entry = f"{rv.name}_doubtful"
        picked = draws.isel({dim: xr.Variable(entry, at) for dim, at in indices})
        short[rv.name] = (*SAMPLE_DIMS, entry), picked.to_numpy()
    # A missing value that has no distribution is NaN, and says nothing about convergence.
    undefined = [name for name in map(str, posterior) if has_undefined_entries(name, posterior)]
    return posterior.assign(short).drop_vars(undefined)


def check_modes(idata: Any, model: pm.Model) -> list[SamplerWarning]:
    """Return a warning for each process whose modes have not mixed, or whose `dt` is too long."""
    found = []
    for path in _paths_of(model):
        name = path.name.removesuffix("_path")
        # An error here would lose the draws, and a trace need not hold z at all.
        with contextlib.suppress(Exception):
            fit = Fit.read(idata, name, model)
            found += [
                SamplerWarning(WarningType.BAD_PARAMS, text, "error")
                for text in on_step_length(fit)
            ]
            if fit.draws.sizes["draw"] < _FEWEST_DRAWS or fit.process.n_modes == 1:
                continue
            if not (row := worst_row(modes_by_draw(fit), fit.process.n_modes)).has_mixed:
                message = (
                    f"The modes of {name} have not mixed: {row.describe(fit)}. The chains may be "
                    "stuck, on different peaks, or only numbering the modes differently. "
                    "ssde.diagnose(idata) tells which, and what to do."
                )
                found.append(SamplerWarning(WarningType.CONVERGENCE, message, "error"))
    return found


def finish_sampling(idata: Any, model: pm.Model) -> list[SamplerWarning]:
    """Record the package's version in a new trace, and return the warnings of `check_modes`."""
    with contextlib.suppress(KeyError):  # A run that was stopped in tuning has no posterior.
        idata["posterior"].attrs[NAME_IN_TRACE] = __version__
    return check_modes(idata, model)
