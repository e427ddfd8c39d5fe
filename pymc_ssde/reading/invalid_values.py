"""This module refuses a model that cannot be sampled or stored, in words that name the cause.

PyMC would report only that the density is NaN at the start, or would fail after the last draw.
"""

import bisect
import contextlib

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_ssde._compat import index_entries
from pymc_ssde.ops.processes import modes_in, slots_behind
from pymc_ssde.reading.probes import Probe, Quantity
from pymc_ssde.reading.processes import Process
from pymc_ssde.symbolic.evaluation import non_finite_arrays, run_node, shape_of, value_of
from pymc_ssde.symbolic.graph import Point, is_elemwise, values_at

_FILLER = 0.5  # a valid covariate, probability and scale


def _all_of(model: pm.Model) -> list[Variable]:
    """Return the random variables, the potentials and the deterministics of a model."""
    return [*model.basic_RVs, *model.potentials, *model.deterministics]


def _name_behind(model: pm.Model, tensor: Variable) -> str:
    """Return the name of a variable of the model that a tensor comes from, for a message."""
    named = (v.name for v in ancestors([tensor]) if v.name in model.named_vars)
    return next(named, "An array")


def _axes_indexed_by(node: Apply, path: Variable) -> list[int]:
    """Return the axes that an `x[...]` indexes with the modes of this path themselves."""
    entries = [entry for entry in index_entries(node) if entry is not None]
    if any(getattr(entry, "dtype", "") == "bool" for entry in entries):
        return []
    return [
        axis
        for axis, entry in enumerate(entries)
        if isinstance(entry, TensorVariable) and slots_behind(entry) is path
    ]


def require_entry_for_each_mode(model: pm.Model, process: Process) -> None:
    """Refuse an array that is indexed by z but is shorter than the number of modes."""
    for node in toposort(_all_of(model)):
        for axis in (
            _axes_indexed_by(node, process.path) if isinstance(node.op, AdvancedSubtensor) else ()
        ):
            if (length := shape_of(node.inputs[0])[axis]) < process.n_modes:
                name = _name_behind(model, node.inputs[0])
                raise ValueError(
                    f"{name} has {length} entries where {process.name} indexes it, but there are "
                    f"{process.n_modes} modes. Give it an entry for each. For a mode in which "
                    "nothing is measured, NaN will do."
                )


def require_no_wrapping(model: pm.Model, process: Process) -> None:
    """Refuse arithmetic that overflows the one byte in which the model's own z is stored."""
    roots, rows = _all_of(model), process.timeline.n_nodes
    modes = modes_in(roots, process.path)
    for node in toposort(roots):
        if not is_elemwise(node, ps.Add, ps.Sub, ps.Mul, ps.Pow) or node.outputs[0].dtype != "int8":
            continue
        parents = set(ancestors(node.inputs, [*modes, *model.basic_RVs]))
        for mode in range(process.n_modes if parents.isdisjoint(model.basic_RVs) else 0):
            known = dict.fromkeys(modes, np.full(rows, mode, np.int8))
            operands = [np.asarray(value_of(item, known)) for item in node.inputs]
            wide = node.op.make_node(*(item.astype("int64") for item in node.inputs))
            if np.any(
                run_node(wide, [v.astype(np.int64) for v in operands])[0]
                != run_node(node, operands)[0]
            ):
                raise ValueError(
                    f'Arithmetic on model["{process.name}"] overflows, since that variable is '
                    "stored in one byte. Use the variable that the process returned when it was "
                    'declared, or cast it with .astype("int64").'
                )


def _require_defined(probe: Probe, process: Process, quantity: Quantity) -> None:
    """Refuse a non-finite entry of an array if it leaves a quantity undefined in every mode.

    The first entry that does so is found by bisection, and named in the error.
    """
    gaps = non_finite_arrays([quantity.tensor])
    filled = {
        item: np.where(np.isfinite(v), v, _FILLER).astype(v.dtype) for item, v in gaps.items()
    }

    def undefined(arrays: dict[Variable, np.ndarray]) -> np.ndarray:
        """Tell which entries have no value in any mode."""
        values = [
            value_of(quantity.tensor, arrays | probe.along(k)) for k in range(process.n_modes)
        ]
        # A potential may well hold minus infinity for the values that it rules out.
        return (np.isnan(values) if quantity.is_potential else ~np.isfinite(values)).all(axis=0)

    for item, value in gaps.items():
        cells = np.flatnonzero(~np.isfinite(value))

        def does_harm(count: int, item: Variable = item, cells: np.ndarray = cells) -> bool:
            """Tell whether the first so many of the array's gaps leave an entry undefined."""
            own = filled[item].copy()
            own.flat[cells[:count]] = gaps[item].flat[cells[:count]]
            return bool((undefined(filled | {item: own}) & ~undefined(filled)).any())

        try:
            if not does_harm(len(cells)):
                continue
        except Exception:  # The model need not hold at made-up values.
            return
        cell = cells[bisect.bisect_left(range(1, len(cells) + 1), True, key=does_harm)]
        row = np.unravel_index(cell, value.shape)[np.argmax(np.array(value.shape) > 1)]
        raise ValueError(
            f"{quantity.name} uses {item.name or 'an array'}, which is {value.flat[cell]} in row "
            f"{row}. Fill in that value, or drop the row. Only a value that belongs to nothing but "
            "a missing observation may be missing too."
        )


def require_complete_covariates(model: pm.Model, process: Process) -> None:
    """Refuse NaN or infinity in an array on which the process or an observed value depends."""
    if non_finite_arrays(_all_of(model)):
        probe = Probe(model, process)
        for quantity in (*probe.arguments(), *probe.densities()):
            _require_defined(probe, process, quantity)


def require_storable_dims(model: pm.Model, point: Point) -> None:
    """Refuse `dims` that do not fit their variable, which PyMC notices after the last draw."""
    named = [v for v in _all_of(model) if v.name in model.named_vars_to_dims]
    named = [v for v in named if v not in model.potentials]
    known = values_at(model.value_vars, point)
    for variable, tensor in zip(named, model.replace_rvs_by_values(named), strict=True):
        shape = variable.type.shape
        with contextlib.suppress(Exception):  # The samplers report what cannot be evaluated.
            shape = np.shape(value_of(tensor, known)) if None in shape else shape
        for dim, length in zip(model.named_vars_to_dims[variable.name], shape, strict=False):
            labels = model.coords.get(dim)
            if labels is not None and length not in (None, len(labels)):
                raise ValueError(
                    f"`dims` of {variable.name} names {dim!r}, which has {len(labels)} labels, for "
                    f"an axis of length {length}. Give that coordinate one label for each entry."
                )


def require_varied_covariates(model: pm.Model, process: Process) -> None:
    """Refuse to fit a formula to data from which it could learn no coding of its own."""
    covariates = process.covariates
    if covariates and covariates.has_formula and (text := covariates.coding(model).complaint):
        raise ValueError(text)
