"""This module draws what a model would observe at new times, given draws of z and y there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.arguments.timeline import sort_keys
from pymc_ssde.distributions.observed_modes import is_observed_modes
from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.ops.processes import modes_in, shares_in
from pymc_ssde.posterior.paths.inputs import Inputs
from pymc_ssde.posterior.paths.new_times import (
    Formula,
    entries_given,
    require_steady,
    slices_used,
    whole_slices,
)
from pymc_ssde.posterior.paths.path_draws import DrawnPaths
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import Request
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.symbolic.entrywise import Entrywise, Leaf, NotEntrywise
from pymc_ssde.symbolic.graph import substitute
from pymc_ssde.symbolic.named_axes import as_plain

_NUMBERS_AT_ONCE = 500_000


def observed_variables(fit: Fit) -> dict[str, Variable]:
    """Return the observed parts of the data that depend on the process, by declared name.

    Known modes are left out, since they are z itself.
    """
    model, members, found = fit.model, set(fit.process.members), {}
    for rv in model.observed_RVs:
        if (
            rv not in members
            and not is_observed_modes(rv)
            and not members.isdisjoint(ancestors([rv]))
        ):
            name = rv.name.removesuffix("_observed")
            found[name if f"{name}_unobserved" in model.named_vars else rv.name] = rv
    return found


def uses_exposures(fit: Fit, tensors: list[Variable]) -> bool:
    """Tell whether some tensors depend on the occupancy of the modes or on an average of y."""
    means = {d.means for d in fit.process.diffusions}
    return fit.process.path in shares_in(tensors).values() or bool(means & set(ancestors(tensors)))


def _downstream(fit: Fit) -> set[Variable]:
    """Return the random variables that depend on the process but are no part of it."""
    members = set(fit.process.members)
    return {rv for rv in fit.model.basic_RVs if members & set(ancestors([rv]))} - members


def drawn_together(fit: Fit) -> list[list[str]]:
    """Return the names of the observed variables, in groups independent given z and y."""
    after = _downstream(fit)
    groups: list[tuple[list[str], set]] = []
    for name in observed_variables(fit):
        names, behind = [name], after.intersection(ancestors([fit.model[name]]))
        for group in [group for group in groups if group[1] & behind]:
            groups.remove(group)
            names, behind = group[0] + names, behind | group[1]
        groups.append((names, behind))
    return [names for names, _ in groups]


def _declared(fit: Fit, name: str, alone: bool) -> Variable:
    """Return an observed variable as it was declared, with its missing entries.

    PyMC splits it by entry, so rows that lack different entries would seem to differ in their
    parameters. Those are therefore joined again if the variable is drawn `alone`, since then no
    other variable needs its parts.
    """
    joined, seen = fit.model[name], observed_variables(fit)[name]
    if whole_of(seen) is not seen:
        return whole_of(seen)
    if joined is seen or seen.owner.op.ndim_supp or not alone:
        return joined
    op, parts = seen.owner.op, (seen, fit.model[f"{name}_unobserved"])
    counts = [fit.graph.shape(fit.model.rvs_to_values[part])[0] for part in parts]
    flags = {part: pt.full((counts[i],), i, part.dtype) for i, part in enumerate(parts)}
    missing = fit.graph.value(*fit.model.replace_rvs_by_values(substitute([joined], flags)))
    positions = np.argsort(np.argsort(missing, axis=None, kind="stable")).reshape(missing.shape)
    parameters = []
    for pair in zip(*(op.dist_params(part.owner) for part in parts), strict=True):
        spread = (pt.broadcast_to(p, (n, *p.shape[1:])) for p, n in zip(pair, counts, strict=True))
        parameters.append(pt.concatenate(list(spread))[positions])
    return op.make_node(seen.owner.inputs[0], missing.shape, *parameters).outputs[1]


class Layout(NamedTuple):
    """Says which axis of an observed variable runs over the rows, and in what order."""

    axis: int
    tensor: Variable  # with that axis in front
    rows: np.ndarray  # the user's row behind each slice along it; -1 for none


class Observables:
    """Rewrites observed variables as random expressions of z, y and the inputs.

    `layouts` has the `Layout` of each variable. If `instead` is given, it maps a distribution's Op
    and parameters to an expression that replaces the random draw. All methods raise `NotEntrywise`,
    with the cause, for a variable that cannot be computed one row at a time.
    """

    def __init__(
        self, fit: Fit, names: list[str], inputs: Inputs, instead: Callable | None = None
    ) -> None:
        self._fit, self._inputs, self._instead, process = fit, inputs, instead, fit.process
        n_rows = process.timeline.n_rows
        self._modes = pt.tensor(dtype="int8", shape=(n_rows,))
        self._states = pt.tensor(dtype="float64", shape=(n_rows, process.width))
        self._averages = pt.tensor(dtype="float64", shape=(n_rows, process.width + process.n_modes))
        states = process.joint_states(lambda rv: fit.graph.value(fit.model.rvs_to_values[rv]))
        states = process.timeline.to_user(states)[:, : process.width]
        modes = np.zeros(n_rows, np.int8)
        averages = np.hstack([states, np.eye(process.n_modes)[modes]])
        self._sources = self._modes, self._states, self._averages  # in the order of `DrawnPaths`
        examples = dict(zip(self._sources, (modes, states, averages), strict=True))
        self._graph = fit.graph.with_examples(examples)
        self._widths = {source: example[0].size for source, example in examples.items()}
        self._widths |= {data: given.width for data, given in inputs.items()}
        self.layouts = dict(zip(names, map(self._layout, self._expressions(names)), strict=True))

    def _expressions(self, names: list[str]) -> list[Variable]:
        """Return the variables with placeholders for z, y and their averages at the rows."""
        model, process = self._fit.model, self._fit.process
        tensors = [_declared(self._fit, name, alone=len(names) == 1) for name in names]
        new = {rv: model.rvs_to_values[rv] for rv in set(model.basic_RVs) - _downstream(self._fit)}
        modes = process.timeline.to_sorted(self._modes)
        new |= dict.fromkeys(modes_in(tensors, process.path), modes)
        shares = self._averages[:, process.width :][np.roll(process.timeline.order, 1)]
        new |= {item: shares for item, path in shares_in(tensors).items() if path is process.path}
        for d in process.diffusions:
            own = self._states[:, d.axes]
            if d.means is not None:
                new[d.means] = (
                    self._averages[:, d.axes].reshape(d.means.type.shape).astype(d.means.dtype)
                )
            for part, where in ((d.free, d.hidden), (d.observed, ~d.hidden)):
                if part is not None:
                    entries = own if where.all() else own[np.nonzero(where)]
                    new[part] = entries.reshape(self._fit.graph.shape(new[part])).astype(part.dtype)
        tensors = as_plain(substitute(tensors, new))
        others = {model.rvs_to_values[rv] for p in find_processes(model) for rv in p.members}
        if foreign := self._fit.graph.needs(*tensors) & others:
            raise NotEntrywise(f"{min(map(str, foreign))} as a whole")
        return tensors

    def _formula(self) -> Entrywise:
        return Entrywise(self._graph, self._widths, batched=True, instead=self._instead)

    def _leaves(self, tensor: Variable, slices: np.ndarray) -> Entrywise:
        """Return the formula of some slices of a tensor, whose `leaves` are what they use."""
        formula = self._formula()
        formula(tensor, whole_slices(self._graph.shape(tensor), slices))
        return formula

    def _rows(self, tensor: Variable, slices: np.ndarray) -> np.ndarray:
        """Return the row of z and y that each slice uses, or -1 for none and -2 for several."""
        rows = np.full(len(slices), -1)
        for leaf in self._leaves(tensor, slices).leaves:
            if leaf.tensor in self._sources:
                own = slices_used(leaf, self._widths[leaf.tensor])
                rows = np.where(rows == -1, own, np.where((own == -1) | (own == rows), rows, -2))
        return rows

    def _layout(self, whole: Variable) -> Layout:
        """Find the axis of a variable along which each slice uses at most one row."""
        for axis, length in enumerate(self._graph.shape(whole)):
            tensor, slices = pt.moveaxis(whole, axis, 0), np.arange(length)
            # One slice shows most variables that tie rows together, for which all would not fit.
            if length and self._rows(tensor, slices[-1:])[0] >= -1:
                rows = self._rows(tensor, slices)
                if (rows >= -1).all() and (rows >= 0).any():
                    return Layout(axis, tensor, rows)
        raise NotEntrywise("z or y at several times, or at none of its own")

    def _template_slices(self, layout: Layout, request: Request, strictly: bool) -> np.ndarray:
        """Return the slice whose formula each requested time reuses.

        It is the last slice of the series up to that time, or else the first.
        """
        timeline, slices = self._fit.process.timeline, np.flatnonzero(layout.rows >= 0)
        series = timeline.series[layout.rows[slices]]
        keys = sort_keys(series, timeline.elapsed(timeline.times[layout.rows[slices]], series))
        order, wanted = np.argsort(keys, kind="stable"), sort_keys(request.series, request.elapsed)
        if not np.isin(request.series, series).all():
            raise NotEntrywise("no row of a series that was asked for")
        low, high = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
        chosen = order[np.maximum(high - 1, np.searchsorted(series[order], request.series))]
        if strictly and (unsure := np.isin(series, request.series[high - low != 1])).any():
            formula = self._leaves(layout.tensor, slices[unsure])
            require_steady(self._fit, formula, self._widths, series[unsure])
        return slices[chosen]

    def _require_own_inputs(self, leaves: list[Leaf], layout: Layout, slices: np.ndarray) -> None:
        """Refuse a variable that uses an input at other times than its own, as a lag does."""
        for leaf in (leaf for leaf in leaves if leaf.tensor in self._inputs):
            used = slices_used(leaf, self._widths[leaf.tensor])
            length, count = [*self._graph.shape(leaf.tensor), 0][0], len(layout.rows)
            own = (used == layout.rows[slices]) | ((used == slices) & (length == count))
            # An input with fewer entries than there are rows goes by series or by some such group.
            if not (own | (used == -1) | ((used >= 0) & (length < count))).all():
                raise NotEntrywise(f"{leaf.tensor.name} at other times than its own")

    def draws(
        self, request: Request, paths: DrawnPaths, rng: Any, strictly: bool
    ) -> list[np.ndarray]:
        """Return draws of each variable at the requested times, with shape (draws, times, ...).

        A quantity that changes over time and is not among the inputs is refused if `strictly` is
        true. Otherwise it keeps its value at the row before.
        """
        entrywise, outputs = self._formula(), []
        for layout in self.layouts.values():
            slices, known = self._template_slices(layout, request, strictly), len(entrywise.leaves)
            choice = whole_slices(self._graph.shape(layout.tensor), slices)
            outputs.append(entrywise(layout.tensor, choice))
            self._require_own_inputs(entrywise.leaves[known:], layout, slices)
        formula, count = Formula(self._fit, entrywise, outputs, self._widths), len(paths[0])
        drawn: dict = dict(zip(self._sources, paths, strict=True))
        step, times = max(1, _NUMBERS_AT_ONCE // formula.size), np.arange(len(request.times))
        found: list[np.ndarray] = []
        for low in range(0, count, step):
            some = range(low, min(low + step, count))
            given = [
                np.stack([entries_given(leaf, drawn[leaf.tensor][i], times) for i in some])
                if leaf.tensor in drawn
                else entries_given(leaf, self._inputs[leaf.tensor].values, times)
                for leaf in formula.sources
            ]
            values = formula.at(some, given, rng)
            found = found or [np.empty((count, *own.shape[1:]), own.dtype) for own in values]
            for whole, own in zip(found, values, strict=True):
                whole[low : some.stop] = own
        return found
