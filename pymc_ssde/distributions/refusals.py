"""This module refuses calls of PyMC's functions that would be wrong, or fail after the last draw.

It knows the package's variables by the names of their Ops, since their modules import this one.
"""

from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_ssde._compat import (
    predicted_trace_variables,
    prediction_request,
    read_trace_group,
    sampling_request,
)

LEFT_OUT_MARK = {"given": "the other points"}
"""These attributes mark the predictive draws that `compute_log_likelihood` stores."""

KNOWN_MODES_SCORE_ZERO = (
    "PyMC's log-likelihood holds z fixed, under which every known mode in {name} would score zero. "
    "Call ssde.compute_log_likelihood after sampling, which sums z out."
)


def _op_name(variable: Variable) -> str | None:
    return getattr(getattr(variable.owner, "op", None), "name", None)


def check_sampling_request() -> None:
    """Refuse `idata_kwargs` of a running `pm.sample` that PyMC could not serve from its draws."""
    if (request := sampling_request()) is None:
        return
    model, var_names, options = request
    for group in filter(options.get, ("log_likelihood", "log_prior")):
        lacking = [rv.name for rv in model.free_RVs if rv.name not in (var_names or [rv.name])]
        if lacking:
            raise ValueError(
                f"`var_names` leaves out {', '.join(lacking)}, which PyMC needs for the {group} in "
                "`idata_kwargs`. Keep those too, or call ssde.compute_log_likelihood afterwards."
            )
    wanted = options.get("log_likelihood") or ()
    for rv in model.observed_RVs:
        if _op_name(rv) == "observed_modes" and (wanted is True or rv.name in wanted):
            cause = KNOWN_MODES_SCORE_ZERO.format(name=rv.name)
            raise ValueError(f"`idata_kwargs` asks for a log_likelihood. {cause}")
    if options.get("log_prior") and "hybrid_sde" in map(_op_name, model.free_RVs):
        raise ValueError(
            "`idata_kwargs` asks for a log_prior, but a HybridSDE has no density at its rows "
            "alone. Call pm.compute_log_prior afterwards, with the parameters as `var_names`."
        )


def _require_new_path(asked: list[Variable], kept: list[Variable]) -> None:
    """Refuse a request for a new z that keeps the path from which z is computed."""
    for path in (variable for variable in kept if _op_name(variable) == "jump_path"):
        if (name := path.name.removesuffix("_path")) in [variable.name for variable in asked]:
            raise ValueError(
                f"{name} is computed from {path.name}, which comes from the trace, so these would "
                "be the fitted modes and not new ones. To simulate new recordings, pass "
                f'ssde.parameters(idata) as the trace, with var_names=["{name}", ...].'
            )


def _require_fitted_states_kept(asked: list[Variable], kept: list[Variable], drawn: set) -> None:
    """Refuse to redraw a fitted y only because its start depends on an observed SDE.

    PyMC 5 redraws every variable that depends on one that it predicts. PyMC 6 keeps the fitted one.
    """
    if not any(_op_name(variable) == "jump_path" for variable in kept):
        return
    for name, rv in predicted_trace_variables().items():
        partners = getattr(getattr(rv.owner, "op", None), "partners", ())
        if partners and rv in drawn and rv not in asked:
            raise ValueError(
                f"The stationary start of {name} depends on another SDE that is drawn anew, so "
                f"this version of PyMC would drop the fitted {name}. Use ssde.sample_paths, or "
                "pass ssde.parameters(idata) as the trace to simulate a new recording."
            )


def _require_left_out_draws_kept(trace: Any) -> None:
    """Refuse to overwrite the leave-one-out predictions that `compute_log_likelihood` stored."""
    group = read_trace_group(trace, "posterior_predictive")
    if group is not None and any(own.attrs == LEFT_OUT_MARK for own in group.data_vars.values()):
        raise ValueError(
            "`extend_inferencedata` cannot add these draws, since `posterior_predictive` holds "
            "those of ssde.compute_log_likelihood, which az.loo_pit and its like need. Leave it "
            "out, or call pm.sample_posterior_predictive first: its draws then move to the group "
            "`posterior_replicates`."
        )


def _require_fitted_clock(trace: Any, drawn: set[Variable]) -> None:
    """Refuse to simulate a HybridSDE whose t would count from another date than in the fit."""
    stats = read_trace_group(trace, "sample_stats")
    if stats is None or "time_origin" not in stats or not (then := stats["time_origin"].max()):
        return
    timed = [v for v in drawn if _op_name(v) == "hybrid_sde" and v.owner.op.hybrid.field.uses_time]
    for rv in timed if len(timed) == 1 else ():  # The trace records the clock of one process.
        first, fitted = rv.owner.op.timeline.times.min(), pd.Timestamp(float(then), unit="s")
        if isinstance(first, np.datetime64) and abs(first - fitted) > pd.Timedelta("1ms"):
            raise ValueError(
                f"The functions of {rv.name} use t, which counts from the earliest of `times`: "
                f"{fitted.round('ms')} in the fit, but {first} here. To simulate on the fitted "
                "clock, give `times` as numbers on it, or forecast with ssde.sample_paths."
            )


def check_prediction(asked: list[Variable], kept: list[Variable], drawn: set[Variable]) -> None:
    """Refuse a running `pm.sample_posterior_predictive` that would mislead or destroy draws.

    The arguments are the variables that were asked for anew, those that come from the trace, and
    those that will be drawn.
    """
    trace, extends = prediction_request()
    _require_new_path(asked, kept)
    _require_fitted_states_kept(asked, kept, drawn)
    _require_fitted_clock(trace, drawn)
    if extends:
        _require_left_out_draws_kept(trace)
