"""This module wraps the two functions of PyMC that must know of jump processes and have no hook.

One checks convergence after `pm.sample`, and the other compiles `pm.sample_posterior_predictive`.
For a model without a process, each wrapper passes on its arguments and the result untouched.
"""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.stats.convergence import warn_divergences, warn_treedepth
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_ssde._compat.traces import new_trace, read_trace_group


def amend_predictions(
    kind: type[Op],
    renew: Callable[[list, list, list], tuple[list, dict]],
    check: Callable[[list, list, set], None],
    still_valid: Callable[[list, list], list],
    other_data: Callable[[], dict],
) -> None:
    """Change what `pm.sample_posterior_predictive` compiles for models with an Op of this `kind`.

    Parameters
    ----------
    still_valid
        It is called first, with the variables that are to be drawn anew and those in the trace. It
        returns those in the trace that are to be used.
    renew
        It gets the outputs, the model's variables and those in the trace. It returns other outputs,
        and for each variable that it has replaced, the one in the trace that is now ignored.
    check
        It is called last, with the variables that were asked for anew, those that come from the
        trace, and those that are drawn. It may raise an error.
    other_data
        It maps some `pm.Data` to values that the prediction is to use in place of their own.
    """
    original = pm.sampling.forward.compile_forward_sampling_function

    def applies_to(kwargs: dict[str, Any]) -> bool:
        # A draw from the prior passes its outputs by position.
        if not kwargs.keys() >= {"outputs", "basic_rvs", "vars_in_trace"}:
            return False
        variables = ancestors(kwargs["basic_rvs"] or ())
        return any(own.owner and isinstance(own.owner.op, kind) for own in variables)

    @functools.wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not applies_to(kwargs):
            return original(*args, **kwargs)
        # PyMC 5 draws all of `var_names` anew, and has no `sample_vars`.
        asked = list(kwargs.get("volatile_vars", kwargs["outputs"]) or ())
        unfitted = [output for output in kwargs["outputs"] if output not in kwargs["vars_in_trace"]]
        kwargs["vars_in_trace"] = still_valid(asked + unfitted, kwargs["vars_in_trace"])
        replaced, recorded = other_data(), kwargs.get("constant_data") or {}
        for data, values in replaced.items():  # PyMC redraws what depends on data that changed.
            key = data if data in recorded else data.name  # PyMC 5 goes by name.
            if np.array_equal(recorded.get(key, ()), values):
                recorded[key] = data.get_value()
        outputs, ignored = renew(kwargs["outputs"], kwargs["basic_rvs"], kwargs["vars_in_trace"])
        function, drawn = original(*args, **kwargs | {"outputs": outputs})
        if not drawn.isdisjoint(ignored.values()):
            # The ignored variable is drawn anew anyway, and all outputs should share that draw.
            function, drawn = original(*args, **kwargs)
        check(asked, [v for v in kwargs["vars_in_trace"] if v not in drawn], drawn)
        if used := [data for data in replaced if data in function.get_shared()]:
            swap = {data: pytensor.shared(replaced[data], shape=data.type.shape) for data in used}
            function = function.copy(swap=swap)
        return function, drawn | set(ignored)

    pm.sampling.forward.compile_forward_sampling_function = wrapper


def _original_checks(
    original: Callable, idata: Any, model: pm.Model, kept: list, abridge: Callable
) -> list:
    """Run PyMC's checks of convergence on the free variables `kept`, as `abridge` returns them."""
    groups = {"posterior": abridge(read_trace_group(idata, "posterior"), model)}
    if (stats := read_trace_group(idata, "sample_stats")) is not None:
        groups["sample_stats"] = stats
    if not any(rv.name in groups["posterior"] for rv in kept):
        return warn_divergences(idata) + warn_treedepth(idata)
    shown = types.SimpleNamespace(free_RVs=kept, deterministics=model.deterministics)
    return original(new_trace(groups), shown)


def check_after_sampling(
    check: Callable[[Any, pm.Model], list],
    takes_over: type[Op],
    abridge: Callable[[xr.Dataset, pm.Model], xr.Dataset] = lambda posterior, model: posterior,
) -> None:
    """Add the warnings of `check` to those that `pm.sample` logs after comparing its chains.

    A step method cannot do that, since it sees one chain alone. It applies to models that have a
    free variable whose Op is of the class `takes_over`. PyMC's own checks then leave out those
    variables, and see the posterior as `abridge` returns it.
    """
    original = pm.sampling.mcmc.run_convergence_checks

    @functools.wraps(original)
    def wrapper(idata: Any, model: pm.Model) -> list:
        kept = [rv for rv in model.free_RVs if not isinstance(rv.owner.op, takes_over)]
        if len(kept) == len(model.free_RVs):
            return original(idata, model)
        found: list = []
        with contextlib.suppress(Exception):  # An error here would lose the finished run.
            found += _original_checks(original, idata, model, kept, abridge)
        return found + check(idata, model)

    pm.sampling.mcmc.run_convergence_checks = wrapper
