"""The check that `pm.sample` makes on the modes. PyMC's own sees only free variables, and not z."""

import contextlib
from typing import Any

import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.posterior.fit import Fit
from pymc_ssde.posterior.mixing import modes_by_draw, worst_row

_FEWEST_DRAWS = 100  # below which PyMC checks nothing either


def check_modes(idata: Any, model: pm.Model) -> list[SamplerWarning]:
    found = []
    for path in (rv for rv in model.free_RVs if isinstance(rv.owner.op, JumpPathRV)):
        name = path.name.removesuffix("_path")
        # An error here would lose the draws, and a trace need not hold z at all.
        with contextlib.suppress(Exception):
            fit = Fit.read(idata, name, model)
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
