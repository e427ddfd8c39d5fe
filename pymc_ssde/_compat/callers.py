"""This module finds out which function of PyMC is running, and with what arguments.

PyMC asks a variable for its density, or a step method for its competence, without saying for which
model or to what end. Both are read from the call stack here, mostly in order to refuse a call that
would otherwise give a wrong answer.
"""

import inspect
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.traversal import ancestors

from pymc_ssde._compat.variables import AnyModel


def _frames() -> Iterator[tuple[list[str], FrameType]]:
    """Yield each frame of the call stack, innermost first, with its module's split name."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame.f_globals.get("__name__", "").split("."), frame
        frame = frame.f_back


def _locals_of_caller(function: str) -> dict[str, Any]:
    """Return the local variables of PyMC's function of this name, or none if it is not running."""
    for module, frame in _frames():
        if module[0] == "pymc" and frame.f_code.co_name == function:
            return frame.f_locals
    return {}


def model_being_assigned() -> pm.Model | None:
    """Return the model whose variables `pm.sample` is handing to step methods just now.

    `competence` is given the variable alone, and the model need not be the one in context. If no
    model is found, a step claims only what it can tell from the variable, which is still exact.
    """
    model = _locals_of_caller("assign_step_methods").get("model")
    return pm.Model.get_context(error_if_none=False) if model is None else model


def is_sampling_quietly() -> bool:
    """Tell whether `pm.sample(quiet=True)` is running.

    PyMC silences its loggers only after it has made the steps, which is when they have most to say.
    """
    return bool(_locals_of_caller("sample").get("quiet"))


def is_read_for_sampling() -> bool:
    """Tell whether a density is wanted by `pm.sample`, a step method, `debug` or this package."""
    for module, frame in _frames():
        name = frame.f_code.co_name
        ours = module[0] == "pymc_ssde" and module[1:2] not in (["distributions"], ["_compat"])
        if ours or module == ["pymc", "sampling", "mcmc"] or (module[0], name) == ("pymc", "debug"):
            return True
        if name == "__init__" and isinstance(frame.f_locals.get("self"), BlockedStep):
            return True
    return False


def keep_density_uncached() -> None:
    """Keep a frozen model of PyMC 6 from remembering the density that it is building just now.

    A density that depends on who asks for it must not reach the next caller. The model's running
    methods already hold its cache, so once the model has let go of that, what they store is lost.
    """
    for module, frame in _frames():
        if module[0] == "pymc" and frame.f_code.co_name == "logp":
            model = frame.f_locals.get("self")
            if isinstance(model, AnyModel) and not isinstance(model, pm.Model):
                vars(model).pop("_cache", None)


def sampling_request() -> tuple[pm.Model, Sequence[str] | None, dict[str, Any]] | None:
    """Return the model, `var_names` and `idata_kwargs` of `pm.sample`, if that is running."""
    if not (known := _locals_of_caller("sample")) or known.get("model") is None:
        return None
    return known["model"], known.get("var_names"), known.get("idata_kwargs") or {}


def prediction_request() -> tuple[Any, bool]:
    """Return the trace of a running `pm.sample_posterior_predictive`, or None, and whether the
    result is to become that trace's group `posterior_predictive`.
    """
    known = _locals_of_caller("sample_posterior_predictive")
    extends = known.get("extend_inferencedata") and known.get("return_inferencedata")
    return known.get("idata"), bool(extends and not known.get("predictions"))


def model_being_predicted() -> pm.Model | None:
    """Return the model of a running `pm.sample_posterior_predictive`, or None."""
    return _locals_of_caller("sample_posterior_predictive").get("model")


def variables_being_scored() -> Sequence:
    """Return the observed variables whose log-likelihood PyMC is computing from a trace."""
    known = _locals_of_caller("compute_log_density")
    return known.get("vars", ()) if known.get("kind") == "likelihood" else ()


def is_being_optimised(name: str) -> bool:
    """Tell whether PyMC 6's `find_MAP` is about to move the value variable of this name.

    It has to be stopped beforehand, since it answers any error during the search by returning the
    starting point.
    """
    return any(variable.name == name for variable in _locals_of_caller("_fit_MAP").get("vars", ()))


def missing_from_predicted_trace(variable: Any) -> bool:
    """Tell whether a running `pm.sample_posterior_predictive` will draw a variable from its prior
    only because the trace lacks it, although data depend on it.
    """
    known = _locals_of_caller("sample_posterior_predictive")
    if "vars_in_trace" not in known or variable not in known["model"].free_RVs:
        return False
    data = [*known["model"].observed_RVs, *known["model"].potentials]
    named = {*(known.get("sample_vars") or ()), *(known.get("var_names") or ())}
    wanted = variable in known["vars_in_trace"] or variable.name.removesuffix("_path") in named
    return not (wanted or variable.name in named) and variable in ancestors(data)


def predicted_trace_variables() -> dict[str, Any]:
    """Return by name the variables in the trace of a running `pm.sample_posterior_predictive`."""
    fitted = _locals_of_caller("sample_posterior_predictive").get("vars_in_trace", ())
    return {variable.name: variable for variable in fitted}
