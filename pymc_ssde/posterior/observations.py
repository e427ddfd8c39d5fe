"""What a model would observe at any times, given draws of z and y there."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.ops.named_axes import as_plain
from pymc_ssde.ops.processes import modes_in
from pymc_ssde.posterior.borrowing import (
    Formula,
    entries_given,
    require_steady,
    slices_used,
    whole_slices,
)
from pymc_ssde.posterior.fit import Fit
from pymc_ssde.posterior.inputs import Inputs
from pymc_ssde.posterior.times import Request, sort_keys
from pymc_ssde.reading.entrywise import Entrywise, Leaf, NotEntrywise
from pymc_ssde.reading.graph import substitute
from pymc_ssde.reading.processes import find_processes

_NUMBERS_AT_ONCE = 500_000


def observed_variables(fit: Fit) -> dict[str, Variable]:
    """The observed parts of the data that depend on the process, by their declared name."""
    model, members, found = fit.model, set(fit.process.members), {}
    for rv in model.observed_RVs:
        if rv not in members and not members.isdisjoint(ancestors([rv])):
            name = rv.name.removesuffix("_observed")
            found[name if f"{name}_unobserved" in model.named_vars else rv.name] = rv
    return found


class Observable:
    """An observed variable as a random expression of z, y and the inputs, with its rows in front.

    It raises `NotEntrywise`, with the cause, if no axis of it runs along the rows.
    """

    def __init__(
        self, fit: Fit, name: str, inputs: Inputs, instead: Callable | None = None
    ) -> None:
        self._fit, self._inputs, self._instead, process = fit, inputs, instead, fit.process
        timeline, self._modes = (
            process.timeline,
            pt.tensor(dtype="int8", shape=process.rows.times.shape),
        )
        self._states = pt.tensor(dtype="float64", shape=(timeline.n_rows, process.n))
        states = process.joint_states(lambda rv: fit.graph.value(fit.model.rvs_to_values[rv]))
        examples = {
            self._modes: np.zeros(timeline.n_rows, np.int8),
            self._states: timeline.to_user(states),
        }
        self._graph, tensor = fit.graph.with_examples(examples), self._expression(name)
        self._widths = {self._modes: 1, self._states: process.n}
        self._widths |= {data: given.width for data, given in inputs.items()}
        for self.axis in range(tensor.ndim):
            self._tensor = pt.moveaxis(tensor, self.axis, 0)
            self.rows = self._rows()
            """The user's row behind each slice; -1 for none."""
            if (self.rows >= -1).all() and (self.rows >= 0).any():
                return
        raise NotEntrywise("z or y at several times, or on none of its own")

    def _expression(self, name: str) -> Variable:
        model, process = self._fit.model, self._fit.process
        members = set(process.members)
        observed = observed_variables(self._fit)[name]
        tensor = model[name] if whole_of(observed) is observed else whole_of(observed)
        after = {
            rv for rv in model.basic_RVs if members & set(ancestors([rv])) and rv not in members
        }
        known = {rv: model.rvs_to_values[rv] for rv in model.basic_RVs if rv not in after}
        new: dict[Variable, Variable] = {
            item: process.timeline.to_sorted(self._modes)
            for item in modes_in([tensor], process.path)
        }
        for d in process.diffusions:
            own = self._states[:, d.axes]
            for part, where in ((d.free, d.hidden), (d.observed, ~d.hidden)):
                if part is not None:
                    entries = own if where.all() else own[np.nonzero(where)]
                    shape = self._fit.graph.shape(model.rvs_to_values[part])
                    new[part] = entries.reshape(shape).astype(part.dtype)
        [tensor] = as_plain(substitute([tensor], known | new))
        others = {model.rvs_to_values[rv] for p in find_processes(model) for rv in p.members}
        if stranger := self._fit.graph.needs(tensor) & others:
            raise NotEntrywise(f"{min(map(str, stranger))} as a whole")
        return tensor

    def _formula(self, slices: np.ndarray) -> tuple[Entrywise, Variable]:
        formula = Entrywise(self._graph, self._widths, batched=True, instead=self._instead)
        return formula, formula(self._tensor, whole_slices(self._graph.shape(self._tensor), slices))

    def _rows(self) -> np.ndarray:
        """-2 for a slice that needs several."""
        count = self._graph.shape(self._tensor)[0]
        rows = np.full(count, -1)
        for leaf in self._formula(np.arange(count))[0].leaves:
            if leaf.tensor in (self._modes, self._states):
                own = slices_used(leaf, self._widths[leaf.tensor])
                rows = np.where(rows == -1, own, np.where((own == -1) | (own == rows), rows, -2))
        return rows

    def borrowed(self, request: Request, strictly: bool = True) -> np.ndarray:
        """For each time, the last slice of its series up to then, or else the first."""
        timeline, slices = self._fit.process.timeline, np.flatnonzero(self.rows >= 0)
        series = timeline.series[self.rows[slices]]
        keys = sort_keys(series, timeline.elapsed(timeline.times[self.rows[slices]], series))
        order, wanted = np.argsort(keys, kind="stable"), sort_keys(request.series, request.elapsed)
        if not np.isin(request.series, series).all():
            raise NotEntrywise("no row of a series that was asked for")
        before = np.searchsorted(keys[order], wanted, side="right") - 1
        chosen = order[np.maximum(before, np.searchsorted(series[order], request.series))]
        between = np.isin(series, request.series[keys[chosen] != wanted])
        if strictly and between.any():
            formula = self._formula(slices[between])[0]
            require_steady(self._fit, formula, self._widths, series[between])
        return slices[chosen]

    def _input_entries(self, leaf: Leaf, slices: np.ndarray) -> np.ndarray:
        given, length = self._inputs[leaf.tensor], [*self._graph.shape(leaf.tensor), 0][0]
        used = slices_used(leaf, given.width)
        own = (used == self.rows[slices]) | ((used == slices) & (length == len(self.rows)))
        # An input with fewer entries than there are rows goes by series or by some such group.
        if not (own | (used == -1) | ((used >= 0) & (length < len(self.rows)))).all():
            raise NotEntrywise(f"{leaf.tensor.name} at other times than its own")
        return entries_given(leaf, given.values, np.arange(len(slices)))

    def draws(
        self, slices: np.ndarray, modes: np.ndarray, states: np.ndarray, rng: Any
    ) -> np.ndarray:
        """(draws, times, ...), from z (draws, times) and the joint state (draws, times, n)."""
        formula, found = Formula(self._fit, *self._formula(slices), self._widths), None
        paths, times = {self._modes: modes, self._states: states}, np.arange(len(slices))
        step = max(1, _NUMBERS_AT_ONCE // formula.size)
        for low in range(0, len(modes), step):
            some = range(low, min(low + step, len(modes)))
            given = [
                np.stack([entries_given(leaf, paths[leaf.tensor][i], times) for i in some])
                if leaf.tensor in paths
                else self._input_entries(leaf, slices)
                for leaf in formula.sources
            ]
            values = formula.at(some, given, rng)
            if found is None:
                found = np.empty((len(modes), *values.shape[1:]), values.dtype)
            found[low : some.stop] = values
        assert found is not None
        return found
