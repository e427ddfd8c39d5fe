"""The only place that knows PyMC 5 (PyTensor 2, ArviZ 0) from PyMC 6 (PyTensor 3, ArviZ 1), and
the only one that relies on parts of them that are not meant for plugins.
"""

import contextlib
import functools
import inspect
import multiprocessing
import types
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import xarray as xr
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import InitialPoint as InitialPoint
from pymc.initial_point import initial_point_rewrites_db as initial_point_rewrites_db
from pymc.pytensorf import compile as compile_graph
from pymc.stats.convergence import warn_divergences, warn_treedepth
from pymc.step_methods.compound import BlockedStep
from pytensor.compile.mode import Mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_funcify,
    register_funcify_default_op_cache_key,
)
from pytensor.tensor.subtensor import indices_from_subtensor

try:
    from pytensor.compile.rewriting import inline_ofg_node
except ImportError:  # It moved within PyTensor 3.
    from pytensor.tensor.rewriting.ofg import inline_ofg_node


AnyModel = getattr(pm.model.core, "BaseModel", pm.Model)
"""A frozen model of PyMC 6 is no `pm.Model`."""

compiles_op = register_funcify_default_op_cache_key
"""Registers a function that gives an Op's Numba code, and a version for PyTensor's cache of it."""


def runs_in_python(kind: type) -> Any:
    """Marks an Op whose work is all in kernels, so that Numba need not warn of calling it back."""

    @numba_funcify.register(kind)
    def call_back(op: Op, node: Any, **kwargs: Any) -> Callable:
        with warnings.catch_warnings(action="ignore"):
            return generate_fallback_impl(op, node, **kwargs)

    return kind


class KeptStats(dict):
    """Statistics that keep `model_logp`, which PyMC takes from all but the last step of a draw
    and then records as an `lp` of zero.
    """

    def pop(self, key: str, *default: Any) -> Any:
        return self.get(key) if key == "model_logp" else super().pop(key, *default)


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 knows as `L_op`."""

    def L_op(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        return self.pullback(inputs, outputs, cotangents)


def _function_of(inputs: list, outputs: list, mode: Any) -> Any:
    # A blank model keeps the result independent of the `check_bounds` of the one in context.
    with pm.Model(model=None):
        return compile_graph(inputs, outputs, mode=mode, on_unused_input="ignore")


def compile_to_numba(inputs: list, outputs: list) -> Any:
    """The Numba function inside a compiled graph."""
    return _function_of(inputs, outputs, "NUMBA").vm.jit_fn


def rewritten(inputs: list, outputs: list) -> FunctionGraph:
    """As it would be compiled, but for the rewrites that merge Ops or overwrite arrays."""
    left_out = ["inplace", "fusion", "cxx_only", "BlasOpt"]
    # PyTensor 2 has further Ops for an index into one axis.
    left_out += ["local_replace_AdvancedSubtensor"]
    left_out += ["local_AdvancedIncSubtensor_to_AdvancedIncSubtensor1"]
    mode = Mode("py", RewriteDatabaseQuery(["fast_run"], exclude=left_out))
    return _function_of(inputs, outputs, mode).maker.fgraph


def inlined_outputs(node: Any) -> list:
    """The outputs of an `OpFromGraph`, written out in terms of the node's inputs."""
    return list(inline_ofg_node(node))


def index_entries(node: Any) -> Sequence:
    """What stands between the brackets of an `AdvancedSubtensor`, slices included."""
    if hasattr(node.op, "idx_list"):
        return indices_from_subtensor(node.inputs[1:], node.op.idx_list)
    return node.inputs[1:]


def keeps_first_axis(node: Any) -> bool:
    """Whether an `AdvancedSubtensor` begins with a bare colon."""
    first = index_entries(node)[0]
    if not hasattr(node.op, "idx_list") and first.owner and str(first.type) == "slice":
        first = slice(*(getattr(bound, "data", bound) for bound in first.owner.inputs))
    first = getattr(first, "data", first)
    return isinstance(first, slice) and first == slice(None)


def default_transform(rv: Any) -> Any:
    """The one that covers the support of a distribution, and so constrains nothing."""
    return _default_transform(rv.owner.op, rv)


def is_worker_for_a_chain() -> bool:
    """In these processes, `set_rng` is all that PyMC 5 tells a step before a chain begins."""
    return multiprocessing.current_process().name.startswith("worker_chain_")


def begin_chain(step: Any, rng: Any, tune: int) -> None:
    """What `pm.sample` does to a step before each chain."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, 0)
    else:
        step.set_rng(rng)
    step.tune = True
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()


def _locals_of_caller(function: str) -> dict[str, Any]:
    """The variables of the function of PyMC that is running under this name; none if none is."""
    frame = inspect.currentframe()
    while frame is not None:
        in_pymc = frame.f_globals.get("__name__", "").startswith("pymc.")
        if in_pymc and frame.f_code.co_name == function:
            return frame.f_locals
        frame = frame.f_back
    return {}


def model_being_assigned() -> pm.Model | None:
    """The model whose variables `pm.sample` is handing to step methods just now.

    `competence` is given the variable alone, and the model need not be the one in context, so it
    is read from the calling frame. Without one nothing extra is claimed, which is still exact.
    """
    model = _locals_of_caller("assign_step_methods").get("model")
    return pm.Model.get_context(error_if_none=False) if model is None else model


def is_sampling_quietly() -> bool:
    """Whether `pm.sample(quiet=True)` is running. It silences loggers only after making steps."""
    return bool(_locals_of_caller("sample").get("quiet"))


def is_read_for_sampling() -> bool:
    """Tell whether a density is wanted by `pm.sample`, a step method, `debug` or this package."""
    frame = inspect.currentframe()
    while frame is not None:
        module, name = frame.f_globals.get("__name__", "").split("."), frame.f_code.co_name
        ours = module[0] == "pymc_ssde" and module[1:2] not in (["distributions"], ["_compat"])
        if ours or module == ["pymc", "sampling", "mcmc"] or (module[0], name) == ("pymc", "debug"):
            return True
        if name == "__init__" and isinstance(frame.f_locals.get("self"), BlockedStep):
            return True
        frame = frame.f_back
    return False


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


def variables_being_scored() -> Sequence:
    """Return the observed variables whose log-likelihood PyMC is computing from a trace."""
    known = _locals_of_caller("compute_log_density")
    return known.get("vars", ()) if known.get("kind") == "likelihood" else ()


def is_being_optimised(name: str) -> bool:
    """Whether PyMC 6's `find_MAP` is about to move the value variable of this name.

    It has to be stopped beforehand, since it answers any error during the search by returning the
    starting point.
    """
    return any(variable.name == name for variable in _locals_of_caller("_fit_MAP").get("vars", ()))


def missing_from_predicted_trace(variable: Any) -> bool:
    """Whether `pm.sample_posterior_predictive` is running, and will draw this variable from its
    prior only because the trace lacks it, although data depend on it.
    """
    known = _locals_of_caller("sample_posterior_predictive")
    if "vars_in_trace" not in known or variable not in known["model"].free_RVs:
        return False
    data = [*known["model"].observed_RVs, *known["model"].potentials]
    named = {*(known.get("sample_vars") or ()), *(known.get("var_names") or ())}
    wanted = variable in known["vars_in_trace"] or variable.name.removesuffix("_path") in named
    return not (wanted or variable.name in named) and variable in ancestors(data)


def predicted_trace_variables() -> dict[str, Any]:
    """Return the variables of the trace of a running `pm.sample_posterior_predictive`."""
    return {v.name: v for v in _locals_of_caller("sample_posterior_predictive")["vars_in_trace"]}


def amend_predictions(
    renew: Callable[[list, list, list], tuple[list, dict]],
    check: Callable[[list, list, set], None],
    still_valid: Callable[[list, list], list],
) -> None:
    """Have a say in what `pm.sample_posterior_predictive` compiles.

    `renew` gets its outputs, the model's variables and those in the trace. It returns other
    outputs, and for each variable that it has replaced, the one of the trace that this ignores.
    `check` is shown the variables that were asked for anew, those that come from the trace, and
    those that are drawn. `still_valid` gets the first two beforehand, and returns those of the
    trace that are to be used.
    """
    own = pm.sampling.forward.compile_forward_sampling_function

    @functools.wraps(own)
    def both(*args: Any, **kwargs: Any) -> Any:
        if not kwargs.keys() >= {"outputs", "basic_rvs", "vars_in_trace"}:
            return own(*args, **kwargs)
        # PyMC 5 draws all of `var_names` anew, and has no `sample_vars`.
        asked = list(kwargs.get("volatile_vars", kwargs["outputs"]) or ())
        unfitted = [output for output in kwargs["outputs"] if output not in kwargs["vars_in_trace"]]
        kwargs["vars_in_trace"] = still_valid(asked + unfitted, kwargs["vars_in_trace"])
        outputs, ignored = renew(kwargs["outputs"], kwargs["basic_rvs"], kwargs["vars_in_trace"])
        function, drawn = own(*args, **kwargs | {"outputs": outputs})
        if not drawn.isdisjoint(ignored.values()):  # It is new anyway, and all outputs share it.
            function, drawn = own(*args, **kwargs)
        check(asked, [v for v in kwargs["vars_in_trace"] if v not in drawn], drawn)
        return function, drawn | set(ignored)

    pm.sampling.forward.compile_forward_sampling_function = both


def _own_checks(own: Callable, idata: Any, model: pm.Model, kept: list, abridge: Callable) -> list:
    """Run PyMC's checks of convergence on the free variables `kept`, as `abridge` returns them."""
    groups = {"posterior": abridge(read_trace_group(idata, "posterior"), model)}
    if (stats := read_trace_group(idata, "sample_stats")) is not None:
        groups["sample_stats"] = stats
    if not any(rv.name in groups["posterior"] for rv in kept):
        return warn_divergences(idata) + warn_treedepth(idata)
    shown = types.SimpleNamespace(free_RVs=kept, deterministics=model.deterministics)
    return own(new_trace(groups), shown)


def check_after_sampling(
    check: Callable[[Any, pm.Model], list],
    takes_over: type[Op],
    abridge: Callable[[xr.Dataset, pm.Model], xr.Dataset] = lambda posterior, model: posterior,
) -> None:
    """Add to the warnings that `pm.sample` logs after comparing its chains.

    A step sees one chain alone, and PyMC offers no hook, so its function is wrapped. That leaves
    out the variables of the kind that `check` takes over. In a model that has them, it sees the
    posterior as `abridge` returns it.
    """
    own = pm.sampling.mcmc.run_convergence_checks

    @functools.wraps(own)
    def both(idata: Any, model: pm.Model) -> list:
        kept = [rv for rv in model.free_RVs if not isinstance(rv.owner.op, takes_over)]
        if len(kept) == len(model.free_RVs):
            return own(idata, model)
        found: list = []
        with contextlib.suppress(Exception):  # An error here would lose the finished run.
            found += _own_checks(own, idata, model, kept, abridge)
        return found + check(idata, model)

    pm.sampling.mcmc.run_convergence_checks = both


def new_trace(groups: dict[str, xr.Dataset]) -> Any:
    """Of the kind that `pm.sample` returns."""
    import arviz as az  # It imports pyplot, which importing this package should not.

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def read_trace_group(idata: Any, name: str) -> xr.Dataset | None:
    """A group of an InferenceData or a DataTree, if it has one of that name."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    group = getattr(idata, name, None)
    return group if isinstance(group, xr.Dataset) else None


def write_trace_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add or replace a group of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(group)
    elif name in idata.groups():
        setattr(idata, name, group)
    else:
        idata.add_groups({name: group})


def update_trace_group(idata: Any, name: str, variables: dict[str, xr.DataArray]) -> None:
    """Put variables in a group, and keep its others."""
    earlier = read_trace_group(idata, name) or xr.Dataset()
    kept = {key: earlier[key] for key in earlier.data_vars if key not in variables}
    write_trace_group(idata, name, xr.Dataset(kept | variables))
