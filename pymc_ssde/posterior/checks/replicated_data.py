"""This module simulates every observed value again, and tells in which mode each was made."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_ssde.chain.state.imputation import Recipe
from pymc_ssde.posterior.checks.entries import distribution_of, nodes_of, seen_entries
from pymc_ssde.posterior.checks.replicates import Replicates
from pymc_ssde.posterior.paths.observations import observed_variables
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term
from pymc_ssde.symbolic.evaluation import value_of


class Component(NamedTuple):
    """Holds the values of an observed variable, or of one of its components."""

    name: str
    number: int
    n_components: int
    data: np.ndarray
    replicates: np.ndarray  # (draws, values)
    modes: np.ndarray  # (draws, values)


def declared_positions(fit: Fit, name: str) -> np.ndarray:
    """Return an observed variable as it was declared, with each entry's position among the data.

    A missing entry has -1.
    """
    model, rv = fit.model, observed_variables(fit)[name]
    numbers = np.arange(fit.data(rv).size).reshape(fit.data(rv).shape)
    if rv.name == name:
        return numbers
    lost = model[f"{name}_unobserved"]
    known = {item: fit.graph.value(model.rvs_to_values[item]) for item in model.basic_RVs}
    known |= {rv: numbers, lost: np.full(known[lost].shape, -1)}
    return value_of(model[name], known).astype(int)


def _rows(terms: ProcessTerms, term: Term, seen: np.ndarray) -> np.ndarray:
    """Return the user's row behind each observed entry. A vector's entries share theirs."""
    if term.kind is Kind.UNRELATED or terms.process.n_modes == 1:  # The mode is no question then.
        return np.zeros(len(seen), np.int64)
    if term.rows is None and term.pairs is None:
        raise NotImplementedError("it ties several rows together, and so has no single mode")
    nodes = nodes_of(term)
    if term.kind is Kind.GAUSSIAN or getattr(term.op, "ndim_supp", 0) > 0:
        nodes = nodes[seen * len(nodes) // np.prod(terms.shape(term), dtype=int)]
    return terms.user_rows(term, nodes[-len(seen) :])


def _components(positions: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Split a variable's positions into its components, along all axes but that of the rows."""
    spread = np.ma.masked_array(rows[positions], positions < 0)
    for axis in range(positions.ndim):
        if not np.moveaxis(spread, axis, 0).reshape(spread.shape[axis], -1).ptp(axis=1).any():
            columns = np.moveaxis(positions, axis, 0).reshape(spread.shape[axis], -1).T
            return [own[own >= 0] for own in columns]
    return [positions[positions >= 0]]


class _Variable:
    """Simulates the observed entries of one variable."""

    def __init__(self, fit: Fit, terms: ProcessTerms, name: str) -> None:
        rv = observed_variables(fit)[name]
        [term] = [own for own in terms.all if own.observed is fit.model.rvs_to_values[rv]]
        self._seen, self.data = seen_entries(terms, term), fit.data(rv).ravel()
        self.rows = _rows(terms, term, self._seen)
        self.components = _components(declared_positions(fit, name), self.rows)
        [draw] = terms.translated(fit.model, [distribution_of(fit.model, rv)])
        self._recipe, self._fit = Recipe(terms, replace(term, draw=draw)), fit
        self._names = [v.name for v in terms.graph.needs(draw) if v in fit.examples]

    def at(self, index: int, given: dict, rng: np.random.Generator) -> np.ndarray:
        """Return new values at one draw. `given` has the variables of the process, by name."""
        drawn = {k: self._fit.array(k)[index] for k in self._names if k not in given}
        return np.ravel(self._recipe(drawn | given, rng))[self._seen]


def replicated_data(fit: Fit, only: str | None) -> Iterator[Component]:
    """Yield the components of each observed variable, or of the one called `only`.

    The replicates follow the fitted path of z where they can, but y is simulated anew.
    """
    process, replicates, rng = fit.process, Replicates(fit), np.random.default_rng(1)
    terms = replicates.gaussian.terms
    variables: dict[str, _Variable] = {}
    names = [name for name in observed_variables(fit) if only in (None, name)]
    sdes = [d for d in process.diffusions if d.observed is not None and only in (None, d.name)]
    modes = np.empty((len(fit), process.timeline.n_rows), np.int8)
    values: dict[str, list] = {name: [] for name in [*names, *(d.name for d in sdes)]}
    for index in fit.each("Simulating"):
        path, states = replicates.with_states(index)
        given = terms.along(path)
        modes[index] = process.timeline.to_user(given[terms.modes])
        given |= {v: states[at].reshape(terms.graph.shape(v)) for v, at in terms.states.items()}
        for name in names:
            try:
                variables[name] = variables.get(name) or _Variable(fit, terms, name)
                point = {v.name: own for v, own in given.items()}
                values[name].append(variables[name].at(index, point, rng))
            except NotImplementedError as error:
                raise ValueError(
                    f"plot_histogram cannot simulate {name} by mode: {str(error).rstrip('.')}. "
                    "Choose another variable with `var_name`, or use plot_residuals."
                ) from None
        for d in sdes:
            values[d.name].append(states[process.cells[d.observed]])
    found = {name: (own.data, own.rows, own.components) for name, own in variables.items()}
    for d in sdes:
        rows, axes = np.nonzero(~d.hidden)
        components = [np.flatnonzero(axes == axis) for axis in range(d.hidden.shape[1])]
        found[d.name] = fit.data(d.observed).ravel(), rows, components
    for name, (data, rows, components) in found.items():
        drawn = np.array(values[name])
        for number, own in enumerate(components):
            if len(own := own[np.isfinite(data[own])]):
                parts = data[own], drawn[:, own], modes[:, rows[own]]
                yield Component(name, number, len(components), *parts)
