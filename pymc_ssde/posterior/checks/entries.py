"""This module lists the observed values that get a residual, each of which is an *entry*.

The kernels know the normal ones as channels. Every other entry has four expressions: its
log-density, and the log-probabilities below, at and above it. An array of *logs* has those four
numbers along its last axis.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.observed_modes import is_observed_modes
from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.packing.tabulation import Tabulator
from pymc_ssde.posterior.checks.tails import tails_of
from pymc_ssde.posterior.loo.channels import Channels, Observed
from pymc_ssde.posterior.trace.evaluation import Expressions
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term
from pymc_ssde.symbolic.checks import without_checks
from pymc_ssde.symbolic.graph import rebuild
from pymc_ssde.symbolic.named_axes import as_plain
from pymc_ssde.symbolic.rows import mode_patterns


class Scored(NamedTuple):
    """Holds an observed variable that is no Gaussian term, with the four logs of its entries."""

    term: Term
    numbers: np.ndarray  # of its entries, among all entries
    logs: list[Variable]


def nodes_of(term: Term) -> np.ndarray:
    """Return the node of each entry of a term, or the later one if the entry uses two."""
    return np.ravel(np.asarray(term.rows if term.pairs is None else term.pairs))


def seen_entries(terms: ProcessTerms, term: Term) -> np.ndarray:
    """Return the flat positions of a term's observed entries, among all of its entries."""
    missing = False if term.missing is None else terms.graph.value(term.missing)
    return np.flatnonzero(~np.broadcast_to(missing, terms.shape(term)))


def distribution_of(model: pm.Model, rv: Variable) -> TensorVariable:
    """Return an observed variable with its missing entries, in the model's value variables."""
    whole = whole_of(rv)
    parameters = model.replace_rvs_by_values(whole.owner.inputs)
    return as_plain([rebuild(whole.owner, parameters, strict=False)[whole.index]])[0]


def _tails(fit: Fit, terms: ProcessTerms, term: Term, seen: np.ndarray) -> list[Variable]:
    """Return the three tails of the observed entries, whose flat positions are `seen`."""
    model, shape = fit.model, terms.shape(term)
    dist = distribution_of(model, model.values_to_rvs[term.observed])
    data = np.ravel(terms.graph.value(term.observed))
    values = np.full(shape, data[0], np.float64 if data.dtype.kind == "f" else np.int64)
    values.flat[seen] = data
    return terms.translated(
        model,
        [
            pt.broadcast_to(without_checks(own, dist.owner.inputs), shape).ravel()[seen]
            for own in tails_of(dist, pt.constant(values, dtype=values.dtype))
        ],
    )


class Entries(Channels):
    """Extends the channels of a process by the entries of its other observed variables.

    The first `n_channels` entries are the channels. `scored` lists the other variables, and
    `left_out` says why each of the rest has no residual.
    """

    def __init__(self, fit: Fit, terms: ProcessTerms) -> None:
        super().__init__(fit, with_law=True)
        self.terms, self.n_channels = terms, len(self.rows)
        self.scored: list[Scored] = []
        self.left_out: dict[str, str] = {}
        for term in terms.related:
            if term.observed is None or term.kind is Kind.GAUSSIAN:
                continue
            rv, shape = fit.model.values_to_rvs[term.observed], terms.shape(term)
            if is_observed_modes(rv):
                continue
            seen = seen_entries(terms, term)
            try:
                tails = _tails(fit, terms, term, seen)
            except NotImplementedError:
                self.left_out[rv.name] = (
                    f"its family, {type(term.op).__name__.removesuffix('RV')}, has no distribution "
                    "function (a pm.CustomDist of one number can be given a `logcdf`)"
                )
                continue
            numbers = len(self.rows) + np.arange(len(seen))
            self.rows = np.concatenate([self.rows, nodes_of(term)])
            self.observed.append(Observed(rv, shape, 0, seen, numbers, term))
            self.scored.append(Scored(term, numbers, [term.logps[-1].ravel(), *tails]))


class ModeTables:
    """Evaluates the terms that depend on z alone, in every *case*.

    A case is a mode. If some term ties adjacent rows, it is instead a pair of modes, in the order
    of a matrix from the earlier row to the later. `numbers` lists the entries among these terms.
    """

    def __init__(self, fit: Fit, terms: ProcessTerms, scored: list[Scored]) -> None:
        process, chosen = terms.process, terms.of_kind(Kind.BY_ROW, Kind.ACROSS_ROWS)
        chosen = [t for t in chosen if t.pairs is not None or t.kind is Kind.BY_ROW]
        chosen = [t for t in chosen if not terms.uses_states(t)]
        scored = [own for own in scored if own.term in chosen]
        others = [t for t in chosen if t not in [own.term for own in scored]]
        self.lag = int(any(term.pairs is not None for term in chosen))
        self._n_nodes, n_modes = process.timeline.n_nodes, process.n_modes
        self.n_cases, nothing = n_modes ** (self.lag + 1), np.zeros(0, np.int64)
        self.numbers = np.concatenate([nothing, *(own.numbers for own in scored)])
        self._other_rows = np.concatenate([nothing, *map(nodes_of, others)])
        rows = np.concatenate([nothing, *(nodes_of(own.term) for own in scored)])
        tensors = [logp for term in others for logp in term.logps]
        tensors += [own.logs[column] for column in range(4) for own in scored]
        patterns = mode_patterns(self._n_nodes, n_modes, self.lag)
        tables = list(map(Tabulator(terms.graph, terms.modes, patterns), tensors))
        starts = np.cumsum([0, *(table.length for table in tables)])
        positions = [np.zeros((0, self.n_cases), np.int64)]
        for table, start in zip(tables, starts, strict=False):
            own = start + table.positions.reshape(len(table.positions), -1).T
            positions.append(np.broadcast_to(own, (len(own), self.n_cases)))
        self._positions = np.concatenate(positions)
        if self.lag:  # A pattern has its first mode at the even rows.
            even = np.concatenate([self._other_rows, np.tile(rows, 4)]) % 2 == 0
            turned = np.arange(self.n_cases).reshape(n_modes, n_modes).T.ravel()
            self._positions[even] = self._positions[even][:, turned]
        self._given = terms.in_mode(0)
        self._vectors = Expressions(fit, [table.vector for table in tables])

    def at(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what is known at each node without a residual, and the logs of the entries.

        The first is a log-likelihood (nodes, cases), of known modes and potentials for example. The
        second has the shape (entries, cases, 4).
        """
        values = np.concatenate([np.zeros(0), *self._vectors.at(index, self._given)])
        values = np.where(np.isnan(values), -np.inf, values)[self._positions]
        known, count = np.zeros((self._n_nodes, self.n_cases)), len(self._other_rows)
        np.add.at(known, self._other_rows, values[:count])
        return known, np.moveaxis(values[count:].reshape(4, -1, self.n_cases), 0, -1)
