"""This module refuses a model whose data are not those that a trace was fitted to.

A trace holds z and y given particular data, so using it with others would silently give wrong
answers. The evidence is what the trace recorded: its data, its checksums and its fingerprint of the
model. Whatever it did not record goes unchecked.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde._compat import read_trace_group
from pymc_ssde.kernels.ctmc.entries import entries_of, keeps_entries
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.reading.checksum import checksum, data_checksum, downstream, fitted_inputs
from pymc_ssde.reading.fingerprint import model_fingerprint
from pymc_ssde.reading.neighbours import Neighbours
from pymc_ssde.reading.processes import Process
from pymc_ssde.symbolic.evaluation import shape_of, value_of
from pymc_ssde.symbolic.graph import Point, values_at

_ROUNDED_DATA = 50  # times the usual allowance, for data that `_same` has taken as equal


def other_model(evidence: str, cure: str = "") -> ValueError:
    """Return the error for a trace that does not belong to the model, with the evidence."""
    return ValueError(
        f"`idata` comes from another model: {evidence}. Pass as `model` the one that was sampled, "
        "or one declared in the same way on the same data, with the same order of the rows and of "
        f"the modes, and the same `time_unit`.{cure}"
    )


def _other_data(evidence: str) -> ValueError:
    """Return the error for a trace that was fitted to other data, with the evidence."""
    cure = (
        " A trace holds z and y for the data that it was fitted to. For those of other data, take "
        "ssde.decode(idata); to forecast under new inputs, pass `inputs` to sample_paths."
    )
    return other_model(evidence, cure)


def recorded_group(idata: Any, name: str) -> xr.Dataset | None:
    """Return a group of the trace or None, even if only its posterior node was passed."""
    root = idata.parent if isinstance(idata, xr.DataTree) and idata.name == "posterior" else None
    return read_trace_group(idata if root is None else root, name)


def _same(then: np.ndarray, now: np.ndarray) -> bool:
    """Tell whether two arrays are equal up to rounding.

    For data far from zero, the difference must also be small beside their spread.
    """
    if then.size != now.size:
        return False
    single = np.float32 in (then.dtype, now.dtype)
    then, now = (np.ravel(values).astype(np.float64) for values in (then, now))
    finite = now[np.isfinite(now)]
    spread = 1e-6 * min(finite.std(), np.abs(finite).max()) if finite.size else 0.0
    return np.allclose(then, now, 1e-6 if single else 1e-12, 0.0 if single else spread, True)


def observed_values(model: pm.Model, rv: Variable) -> np.ndarray:
    """Return the values of an observed variable, with NaN where they are masked."""
    return np.ma.filled(value_of(model.rvs_to_values[rv]), np.nan)


def _has_density(model: pm.Model) -> bool:
    """Tell whether the shapes of a model fit together, so that its density can be computed."""
    known = {rv: observed_values(model, rv) for rv in model.observed_RVs}
    try:
        for rv in model.free_RVs:
            known[rv] = np.asarray(value_of(support_point(rv), {**known}), rv.dtype)
        for logp in model.logp(sum=False):
            with contextlib.suppress(ParameterValueError):
                value_of(logp, {model.rvs_to_values[rv]: known[rv] for rv in model.free_RVs})
    except (AssertionError, ValueError, IndexError):
        return False
    return True


def cut_back_inputs(idata: Any, model: pm.Model) -> dict[str, np.ndarray]:
    """Undo a `pm.set_data` that has added future values to inputs, and return those inputs.

    A process keeps the shapes with which it was declared, so the model cannot be evaluated on them.
    """
    constants = recorded_group(idata, "constant_data") or xr.Dataset()
    longer = {
        name: now
        for name, now in fitted_inputs(model).items()
        if name in constants
        and 0 < np.ndim(now) == constants[name].ndim
        and len(now) > len(constants[name])
        and np.shape(now)[1:] == constants[name].shape[1:]
    }
    if not longer or _has_density(model):
        return {}
    for name, now in longer.items():
        length, dim = len(constants[name]), [*model.named_vars_to_dims.get(name, ()), None][0]
        if dim is not None:
            labels = model.coords[dim]
            model.set_dim(dim, length, None if labels is None else labels[:length])
        model[name].set_value(now[:length])
    return longer


def require_fitted_data(
    idata: Any, model: pm.Model, process: Process, draws: Callable[[], list[Point]]
) -> None:
    """Refuse a model whose observations or `pm.Data` differ from those in the trace.

    `draws` returns a few draws, on which a changed `pm.Data` is tested for any effect.
    """
    seen, stats = recorded_group(idata, "observed_data"), recorded_group(idata, "sample_stats")
    constants = recorded_group(idata, "constant_data") or xr.Dataset()
    inputs = fitted_inputs(model)
    if stats is not None and "data_checksum" in stats:
        fitted = set(np.unique(stats["data_checksum"]).tolist())
        if fitted == {own := data_checksum(model)}:
            return
        if {number >> 32 for number in map(int, fitted)} != {own >> 32}:
            what = "exposure" if process.hybrid is None else "dt"
            raise _other_data(f"it was fitted with another `{what}`")
        fitted = {number % 2**32 for number in fitted}
        recorded = {name: constants[name] for name in inputs if name in constants}
        extended = any(recorded_group(idata, name) for name in ("posterior_predictive", "prior"))
        if extended and fitted != {checksum({**recorded, **(seen or xr.Dataset())})}:
            raise _other_data("its `data_checksum` is that of other data")
    for rv in model.observed_RVs:
        if seen is None:
            break
        if rv.name in seen and not _same(seen[rv.name].to_numpy(), observed_values(model, rv)):
            raise _other_data(f"the observed values of {rv.name} differ")
        if rv.name not in seen and not set(process.members).isdisjoint(ancestors([rv])):
            raise _other_data(f"it was not fitted to {rv.name}")
    for name in inputs.keys() & constants.keys():
        then = constants[name].to_numpy()
        if not _same(then, inputs[name]) and _matters(model, process, model[name], then, draws()):
            raise _other_data(f"the values of {name} differ")


def require_fitted_covariates(idata: Any, model: pm.Model, draws: xr.Dataset) -> None:
    """Refuse a model whose fingerprint differs from the trace's, if the trace has one."""
    stats = recorded_group(idata, "sample_stats")
    if stats is None or "model_fingerprint" not in stats:
        return
    declared = {variable.name for variable in (*model.free_RVs, *model.deterministics)}
    if any(name in model.named_vars and name not in declared for name in draws.data_vars):
        return  # `pm.do` has fixed a fitted variable, which the fingerprint takes for a change.
    if set(recorded_group(idata, "observed_data") or ()) - {rv.name for rv in model.observed_RVs}:
        return  # So it would if the model leaves some data out, as one for simulating does.
    labels = {
        str(name): [draws.indexes.get(dim) for dim in own.dims[2:]] for name, own in draws.items()
    }
    own, rounding = model_fingerprint(model, labels)
    if (stats["data_checksum"] != data_checksum(model)).any():
        rounding *= _ROUNDED_DATA
    if (abs(stats["model_fingerprint"] - own) > rounding).any():
        raise _other_data("it was fitted with other covariates, groups or constants")


def require_fitted_entries(idata: Any, process: Process, path: Callable[[], Path | None]) -> None:
    """Refuse a model whose `entered` differs from that of the fit.

    No group records `entered`, but each fitted path jumps at exactly those rows.
    """
    if process.known is None or recorded_group(idata, "sample_stats") is None:
        return
    if (own := path()) is None:
        return
    found, rows = entries_of(own, process.rows), process.rows
    if not keeps_entries(own, rows) or (found >= 0).sum() > (rows.entered >= 0).sum():
        raise _other_data(f"its paths do not jump where `entered` of {process.name} says")


def _field_along(process: Process, point: Point, closure: np.ndarray) -> np.ndarray:
    """Return the outputs of the field of a `HybridSDE` in each step, at y of the next row."""
    assert process.hybrid is not None
    mesh = process.hybrid.mesh
    states = process.joint_states(lambda rv: point.get(rv.name, np.ones(shape_of(rv))))
    nodes = np.flatnonzero(mesh.steps)
    return process.hybrid.outputs(closure, nodes, states[np.searchsorted(mesh.nodes, nodes)])


def _matters(
    model: pm.Model, process: Process, data: Variable, then: np.ndarray, draws: list[Point]
) -> bool:
    """Tell whether a change in a `pm.Data` alters the density of the process or of the data.

    `then` has the fitted values. A change to entries that only a forecast uses does not matter.
    """
    now = np.array(value_of(data))
    old = now.copy()
    if then.size == now.size:
        old = then.reshape(now.shape)
    elif then.ndim == now.ndim and all(np.less_equal(then.shape, now.shape)):
        old[tuple(map(slice, then.shape))] = then
    else:
        old = then
    if _same(old, now):
        return False
    logps = model.logp([*downstream(model, process.members), *model.potentials], sum=False)
    neighbours = Neighbours(model, draws[0])
    if process.hybrid is not None:  # Its density in the graph is a stand-in.
        logps += model.replace_rvs_by_values([*process.law, *process.diffusions[0].parameters])
    # An input may act in one mode alone, or under one value of a switch.
    others = [p for v in neighbours.discrete for p in neighbours.alternatives(draws[0], v)]

    def density(logp: Variable, point: Point, values: np.ndarray) -> np.ndarray:
        try:
            known = {**values_at(neighbours.variables, point), data: values.astype(now.dtype)}
            return np.asarray(value_of(logp, known))
        except (ValueError, AssertionError, IndexError):
            return np.zeros(0)

    for closure in model.replace_rvs_by_values([t for d in process.diffusions for t in d.closure]):
        for point in draws + others if data in ancestors([closure]) else ():
            pair = [density(closure, point, values) for values in (old, now)]
            if not pair[1].size or not _same(*(_field_along(process, point, c) for c in pair)):
                return True
    for logp in (logp for logp in logps if data in ancestors([logp])):
        pairs = [(density(logp, p, old), density(logp, p, now)) for p in draws + others]
        if not pairs[0][1].size or not all(_same(*pair) for pair in pairs):
            return True
    return False


def require_no_data_lost(idata: Any, model: pm.Model) -> None:
    """Refuse a model that lacks an observed variable of the fit.

    Work that conditions on the data again would otherwise silently do without that variable.
    """
    names = {rv.name for rv in model.observed_RVs}
    for name in recorded_group(idata, "observed_data") or ():
        if name not in names:
            raise _other_data(f"it was fitted to {name}, which is not observed here")
