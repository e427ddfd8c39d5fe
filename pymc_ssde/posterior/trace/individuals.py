"""This module tells from a model's graph whether an axis of a parameter runs over individuals.

An axis does so if every series uses just one of its entries, as in `size[cell]`. An axis over the
modes or over the components of an observation does not, since one series uses several.
"""

import functools

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ssde.posterior.trace.models import examples_of, without_transforms
from pymc_ssde.posterior.trace.times import series_of
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.reading.terms import ProcessTerms
from pymc_ssde.symbolic.rows import RowFinder


def _uses(terms: ProcessTerms) -> list[tuple[Variable, int, np.ndarray, np.ndarray | None]]:
    """List the tensors through which a parameter can reach a series.

    Each comes with the number of trailing axes that make up one entry, the series of each use, and
    the entry that each use reads. The last is None if the entries are read in order.
    """
    process, series = terms.process, series_of(terms.process.rows)
    grouped = [(tensor, process.rows.rate_group) for tensor in process.law[:1]]
    starts = process.law[1:]
    for d in process.diffusions:
        grouped += [(tensor, d.rv.owner.op.rows.sde_group) for tensor in d.parameters[:3]]
        starts = [*starts, *d.parameters[3:]]
    found: list = [(terms.inputs[t], t.ndim - 1, series, groups) for t, groups in grouped]
    found += [(terms.inputs[t], t.ndim - 1, np.arange(series[-1] + 1), None) for t in starts]
    for term in terms.related:
        rows = term.pairs if term.rows is None else term.rows
        if rows is not None and rows.size == np.prod(terms.graph.shape(term.logps[-1])):
            found.append((term.logps[-1], 0, series[rows.ravel()], None))
    return found


class Individuals:
    """Finds which entry of a parameter each series of a model uses."""

    def __init__(self, model: pm.Model) -> None:
        self._declared = model

    @functools.cached_property
    def _reading(self) -> tuple[pm.Model, list[ProcessTerms]]:
        """Return a copy of the model without transforms, and the terms of each of its processes."""
        model = without_transforms(self._declared)
        point = {value.name: example for value, example in examples_of(model, {}).items()}
        return model, [ProcessTerms(model, process, point) for process in find_processes(model)]

    def entries(self, name: str, axis: int) -> np.ndarray | None:
        """Return the entry along an axis that each series uses, counting from 1, or 0 for none.

        The result is None if some series uses several entries, or if no series uses any.
        """
        model, processes = self._reading
        value = model.rvs_to_values[model[name]]
        for terms in (own for own in processes if value in own.acted_on_by()):
            graph, process = terms.graph, terms.process
            numbers = 1 + np.indices(graph.shape(value))[axis]
            finder = RowFinder(graph, {value: numbers}, terms.modes, process.n_modes)
            pairs = [np.zeros((2, 0), np.int64)]
            for tensor, core, series, groups in _uses(terms):
                if value in graph.needs(tensor):
                    shape = graph.shape(tensor)
                    if (used := finder.rows(shape[: len(shape) - core], (tensor, core))) is None:
                        return None
                    used = used.ravel() if groups is None else used[groups]
                    pairs.append(np.stack([series, used])[:, used > 0])
            series, used = np.unique(np.hstack(pairs), axis=1)
            if len(series) > len(set(series)):
                return None
            if len(series) == 1 < graph.shape(value)[axis]:
                return None  # A lone series that picks one of several entries may pick a channel.
            if len(series):
                return np.bincount(series, used, process.timeline.n_series).astype(np.int64)
        return None
