"""This module evaluates a likelihood of y that is not normal, for many particles at one row.

The model's own graph computes all rows for one value of y. A particle filter needs the opposite, so
the graph is rewritten entry by entry with `symbolic.entrywise`.

A likelihood of an exposure is evaluated in the same way. Its `states` then have further columns:
after y at the end of the exposure come y at its start, and the share of each mode.
"""

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable

from pymc_ssde.posterior.trace.evaluation import Expressions, Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import ProcessTerms, Term
from pymc_ssde.symbolic.entrywise import Choice, Entrywise, NotEntrywise


class RowEntries:
    """Evaluates the entries of one term's log-density, which it keeps sorted by row.

    That density is the first of the `tensors`. Any others have the same entries.
    """

    def __init__(self, fit: Fit, terms: ProcessTerms, tensors: list, rows: np.ndarray) -> None:
        order, n_rows = np.argsort(rows, kind="stable"), fit.process.timeline.n_nodes
        self._order, self._n_tensors = order, len(tensors)
        self.rows, self._first = rows[order], np.searchsorted(rows[order], np.arange(n_rows + 1))
        formula = Entrywise(terms.graph, {terms.modes, terms.shares, *terms.states}, batched=False)
        entries = [formula(tensor, Choice.of(order)) for tensor in tensors]
        self.used, self._axes = np.zeros((n_rows, fit.process.n), bool), []
        n, sources = fit.process.n, (terms.modes, terms.shares, *terms.states)
        of_states = [leaf for leaf in formula.leaves if leaf.tensor in sources[1:]]
        for tensor, (at, needed), _ in of_states:
            if tensor is terms.shares:
                self._axes.append(2 * n + at % fit.process.n_modes)
                continue
            nodes, axes = (own[at] for own in terms.states[tensor])
            self.used[nodes[needed], axes[needed]] = True
            self._axes.append(axes + n * (needed & (self.rows > nodes.T).T))
        self._of_modes = [leaf for leaf in formula.leaves if leaf.tensor is terms.modes]
        fixed = [leaf for leaf in formula.leaves if leaf.tensor not in sources]
        self._fixed = Parameters(fit, [f.tensor for f in fixed], [f.choice.at for f in fixed])
        self._layout = [leaf.choice.at for leaf in formula.layout]
        leaves = [*of_states, *self._of_modes, *fixed, *formula.layout]
        self._dtypes = [leaf.stand_in.dtype for leaf in leaves]
        with pm.Model(model=None):
            inputs = [leaf.stand_in for leaf in leaves]
            self._function = compile_graph(inputs, entries, on_unused_input="ignore")
        self._function.trust_input = True

    def follow(self, index: int) -> None:
        """Take the parameters of the draw with this index."""
        self._values = [*self._fixed.at(index), *self._layout]

    def _call(self, span: slice, states: list[np.ndarray], modes: np.ndarray) -> list[np.ndarray]:
        """Return each tensor's entries in `span`, with shape (1 or particles, entries)."""
        shapes = [leaf.choice.at[span].shape for leaf in self._of_modes]
        modes_by_leaf = [
            np.broadcast_to(modes.reshape(-1, *[1] * len(shape)), (len(modes), *shape))
            for shape in shapes
        ]
        values = [*states, *modes_by_leaf, *(own[None, span] for own in self._values)]
        with np.errstate(all="ignore"):
            return self._function(*map(np.array, values, self._dtypes))

    def at_row(self, row: int, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of one row for each particle."""
        span = slice(self._first[row], self._first[row + 1])
        if span.start == span.stop:
            return np.zeros(len(modes))
        return self._call(span, [states[:, own[span]] for own in self._axes], modes)[0].sum(axis=1)

    def entries_at(
        self, row: int, states: np.ndarray, modes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of one row's entries, and their values (particles, E, tensors)."""
        span = slice(self._first[row], self._first[row + 1])
        found = np.empty((len(modes), span.stop - span.start, self._n_tensors))
        if found.size:
            values = self._call(span, [states[:, own[span]] for own in self._axes], modes)
            for column, own in enumerate(values):
                found[..., column] = own
        return self._order[span], found

    def in_mode(self, mode: int, states: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of every row, in one mode and at the states (N, n)."""
        own = [states[self.rows.reshape(-1, *[1] * (a.ndim - 1)), a][None] for a in self._axes]
        return np.bincount(
            self.rows, self._call(slice(None), own, np.array([mode]))[0][0], len(states)
        )


def _agrees(
    fit: Fit, terms: ProcessTerms, part: RowEntries, logp: Variable, rows: np.ndarray
) -> bool:
    """Check a part against the model's own graph, at some y in the last mode."""
    process, states = fit.process, np.random.default_rng(0).uniform(0.1, 0.9, part.used.shape)
    given: dict = {terms.modes: np.full(len(states), process.n_modes - 1, np.int8)}
    for value, cells in terms.states.items():
        given[value] = states[cells].reshape(terms.graph.shape(value)).astype(value.dtype)
    if terms.uses_exposures(*terms.all):
        shares = np.random.default_rng(0).dirichlet(np.ones(process.n_modes), len(states))
        given[terms.shares] = shares
        states = np.hstack([states, np.roll(states, 1, axis=0), shares])
    whole = np.bincount(rows, np.ravel(Expressions(fit, [logp], given).at(0, given)), len(states))
    part.follow(0)
    found, finite = part.in_mode(process.n_modes - 1, states), np.isfinite(whole)
    return np.allclose(found[finite], whole[finite], rtol=1e-3, atol=1e-3)


def row_entries(
    fit: Fit, terms: ProcessTerms, term: Term, tensors: list, rows: np.ndarray
) -> RowEntries:
    """Return the `RowEntries` of a term, or refuse one that cannot be split into rows."""
    try:
        part = RowEntries(fit, terms, tensors, rows)
        if not _agrees(fit, terms, part, tensors[0], rows):
            raise NotEntrywise("a fault of pymc_ssde, which misreads it")
    except NotEntrywise as error:
        raise ValueError(
            f"{term.name} cannot be evaluated one row at a time, because of {error}. Write "
            "it with arithmetic, indexing, sums and products."
        ) from None
    return part


class StateLikelihood:
    """Evaluates the sum of some terms, each entry of which depends on one row.

    `used` (N, n) says which components of y each row needs. `n_layers` is the number of modes if
    the terms depend on z, and otherwise 1.
    """

    def __init__(self, fit: Fit, terms: ProcessTerms, chosen: list[Term]) -> None:
        self._parts: list[RowEntries] = []
        self.used = np.zeros((fit.process.timeline.n_nodes, fit.process.n), bool)
        for term in chosen:
            ends = np.cumsum([np.prod(terms.graph.shape(logp), dtype=int) for logp in term.logps])
            pieces = np.split(np.ravel(np.asarray(term.rows)), ends[:-1])
            for logp, rows in zip(term.logps, pieces, strict=True):
                self._parts.append(row_entries(fit, terms, term, [logp], rows))
                self.used |= self._parts[-1].used
        self.n_layers = fit.process.n_modes if terms.uses_path(*chosen) else 1

    def follow(self, index: int) -> None:
        """Take the parameters of the draw with this index."""
        for part in self._parts:
            part.follow(index)

    def at_row(self, row: int, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return one row's log-likelihood for particles with states (M, n) and modes (M,)."""
        return sum((part.at_row(row, states, modes) for part in self._parts), np.zeros(len(modes)))

    def in_mode(self, mode: int, states: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of every row, in one mode and at the states (N, n)."""
        totals = sum((part.in_mode(mode, states) for part in self._parts), np.zeros(len(states)))
        return np.where(np.isnan(totals), -np.inf, totals)
