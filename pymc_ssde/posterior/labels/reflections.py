"""This module finds the coordinates of y whose sign the likelihood leaves open.

With free loadings, x ~ N(C y, R), the data cannot tell y from S y, where S is diagonal with entries
of ±1. The parameters follow as

    C → C S,        A → S A S,        b → S b,        D → S D S,

and those of the start do as b and D do. Only the priors may then differ. Such a map is a
*reflection*. However the model computes these arrays, it mostly just negates some entries of the
parameters. Those are found greedily: a set of entries is negated if that brings more cells of the
`probes` to the values above, and leaves fewer cells of the likelihood's parameters changed.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import SimplexTransform
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde._compat import default_transform
from pymc_ssde.posterior.labels.probes import Point, Probe, tensors_of
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term
from pymc_ssde.symbolic.evaluation import value_of

_POSITIVE = LogTransform, LogOddsTransform, SimplexTransform
_MAX_SETS = 128  # Slices along an axis, or single entries, are tried if there are at most so many.
_FIELD_STATES = 12
_DECADES = -2, 2  # The probes see y at sizes between these powers of ten.

Signs = dict[Variable, np.ndarray]  # for some value variables, 1 or -1 for each entry


class Reflection(NamedTuple):
    """Holds the signs by which a reflection multiplies y and some parameters."""

    of_states: np.ndarray  # (width,)
    of_parameters: dict[str, np.ndarray]
    is_exact: bool  # If not, it changes the likelihood through a `b` or `init_mean` that is fixed.


class _Check(NamedTuple):
    """Holds a probe, the value that a reflection should give it, and whether it must."""

    probe: Probe
    wanted: np.ndarray
    is_required: bool = True


def _has_fixed_loadings(terms: ProcessTerms, term: Term, free: set[Variable]) -> bool:
    """Tell whether a term is Gaussian, with loadings that stay as they are if parameters move."""
    if term.kind is not Kind.GAUSSIAN:
        return False
    graph, mean, rng = terms.graph, term.parameters[0], np.random.default_rng(0)
    point = {own: graph.value(own) for own in graph.inputs}
    moved = {
        own: point[own] + rng.random(point[own].shape, own.dtype)
        for own in free & graph.needs(mean)
    }
    states = {y: rng.random(point[y].shape, y.dtype) for y in terms.states}
    zeros = {y: 0 * own for y, own in states.items()}
    first, second = (
        value_of(mean, point | own | states) - value_of(mean, point | own | zeros)
        for own in ({}, moved)
    )
    return bool(first.any() and np.allclose(first, second, 1e-4, 0))


@np.errstate(all="ignore")
def may_have_reflections(terms: ProcessTerms) -> bool:
    """Tell at little cost whether the likelihood, or a free drift, could leave a sign of y open."""
    process, needs = terms.process, terms.graph.needs
    free = {t.free for t in terms.all if t.free is not None and t.free.dtype.startswith("float")}
    seeing = [term for term in terms.related if terms.uses_states(term)]
    try:
        if not all(_has_fixed_loadings(terms, term, free) for term in seeing):
            return True
    except (ValueError, IndexError):  # The moved parameters may not be valid.
        return True
    drifts = [
        own
        for d in process.diffusions
        if d.parameters.n > 1
        for own in (d.parameters.A, *d.closure)
    ]
    return bool(needs(*(terms.inputs[own] for own in drifts)) & free)


def _field_signs(signs: np.ndarray) -> np.ndarray:
    """Return the signs that a reflection gives the tangent, drift and noise of one mode."""
    return (np.concatenate([signs, [1], signs])[:, None] * signs).ravel()


def _sets_of(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Yield the signs that negate all of an array, then each slice, and then each entry."""
    yield -np.ones(shape, np.int8)
    slices = sorted(np.indices(shape, sparse=True), key=np.size)
    entries = [np.arange(np.prod(shape)).reshape(shape)] if sum(n > 1 for n in shape) > 1 else []
    for numbers in (own for own in slices + entries if 1 < own.size <= _MAX_SETS):
        for number in range(numbers.size):
            yield np.broadcast_to(np.where(numbers == number, -1, 1).astype(np.int8), shape)


class _Finder:
    """Looks for the reflections of one process, near the first draw of a fit."""

    def __init__(self, fit: Fit) -> None:
        model, process, rng = fit.model, fit.process, np.random.default_rng(0)
        self._fit, self._needs = fit, fit.graph.needs

        def scattered(shape: tuple[int, ...]) -> np.ndarray:
            return rng.choice([-1, 1], shape) * 10 ** rng.uniform(*_DECADES, shape)

        self._cells = {model.rvs_to_values[rv]: process.cells[rv] for rv in process.free_parts}
        states = {y: scattered(fit.examples[y].shape).astype(y.dtype) for y in self._cells}
        self._point: Point = fit.examples | states
        self._field_states = scattered((_FIELD_STATES, process.n))
        members = {rv for own in find_processes(model) for rv in own.members}
        sources = [s for s in (*model.basic_RVs, *model.potentials) if s not in process.members]
        related = [own for own in sources if not members.isdisjoint(ancestors([own]))]
        self._priors = [rv for rv in model.free_RVs if rv in sources and rv not in related]
        self._signed = [
            model.rvs_to_values[rv]
            for rv in self._priors
            if rv.dtype.startswith("float") and not isinstance(default_transform(rv), _POSITIVE)
        ]
        tensors = [tensor for source in related for tensor in tensors_of(fit, source)]
        tensors += model.replace_rvs_by_values(process.law)
        path = model.rvs_to_values.get(process.path) if process.is_free else None
        probes = [Probe("", own, in_each_mode=path in self._needs(own)) for own in tensors]
        self._unchanged = [_Check(own, own.at(fit, self._point)) for own in probes]

    def _field(self, signs: np.ndarray) -> Probe:
        """Return a probe for the field of a `HybridSDE`, at some states with these signs."""
        hybrid, [closure] = self._fit.process.hybrid, self._fit.process.diffusions[0].closure
        assert hybrid is not None
        nodes = hybrid.mesh.nodes[
            np.linspace(0, len(hybrid.mesh.nodes) - 1, _FIELD_STATES).astype(int)
        ]
        pairs = zip(nodes, self._field_states * signs, strict=True)
        outputs = pt.stack([hybrid.written_outputs(closure, node, y) for node, y in pairs])
        return Probe("", self._fit.model.replace_rvs_by_values([outputs])[0])

    def _checks(self, signs: np.ndarray) -> list[_Check]:
        """Return what the reflection of y by these signs must do to the model."""
        fit, process, checks = self._fit, self._fit.process, list(self._unchanged)
        for diffusion in process.diffusions:
            own, tensors = signs[diffusion.axes], list(diffusion.parameters)
            for name, tensor in zip(
                diffusion.parameters._fields, fit.model.replace_rvs_by_values(tensors), strict=True
            ):
                # A stationary start follows whenever the other parameters do.
                if name not in diffusion.rv.owner.op.stationary:
                    probe, is_matrix = Probe(name, tensor), tensor.ndim == 4
                    wanted = probe.at(fit, self._point) * (np.outer(own, own) if is_matrix else own)
                    checks.append(_Check(probe, wanted, is_matrix))
        if process.hybrid is not None:
            signs = np.resize(signs, process.n)
            wanted = self._field(np.abs(signs)).at(fit, self._point).copy()
            pattern = np.tile(_field_signs(signs), process.n_modes)
            wanted[:, : len(pattern)] *= pattern
            checks.append(_Check(self._field(signs), wanted))
        return checks

    def _misses(self, check: _Check, point: Point) -> int:
        """Count the cells of a probe that lack their wanted value."""
        try:
            found = check.probe.at(self._fit, point)
        except ValueError:  # A check of the model fails, or a matrix is not positive definite.
            return check.wanted.size + 1
        return int((~np.isclose(found, check.wanted, 1e-6, 0, True)).sum())

    def _trials(self, values: list[Variable]) -> Iterator[Signs]:
        """Yield sets of entries to negate. Pairs of variables serve for a mean plus a deviation."""
        shapes = {value: self._point[value].shape for value in values}
        for value, shape in shapes.items():
            yield from ({value: own} for own in _sets_of(shape))
        for pair in itertools.combinations(values, 2):
            yield {value: -np.ones(shapes[value], np.int8) for value in pair}

    def _repaired(self, checks: list[_Check], point: Point) -> tuple[Point, np.ndarray]:
        """Negate entries while that leaves fewer misses. Return the point and those by check."""
        needs = [self._needs(check.probe.tensor) for check in checks]
        misses = np.array([self._misses(check, point) for check in checks])
        # One miss that is not allowed outweighs all that are.
        optional = sum(check.wanted.size for check in checks if not check.is_required)
        costs, earlier = np.array([1 + optional * check.is_required for check in checks]), np.inf

        def can_mend(values: Signs | list[Variable]) -> bool:
            return any(
                count and own.issuperset(values) for count, own in zip(misses, needs, strict=True)
            )

        for check, count, own in zip(checks, misses, needs, strict=True):
            if count and check.is_required and own.isdisjoint(self._signed):
                return point, misses
        while costs @ misses < earlier:
            earlier = costs @ misses
            for trial in filter(can_mend, self._trials([v for v in self._signed if can_mend([v])])):
                moved, counts = _negated(point, trial), misses.copy()
                for index in (i for i, own in enumerate(needs) if not own.isdisjoint(trial)):
                    counts[index] = self._misses(checks[index], moved)
                if costs @ counts < costs @ misses:
                    point, misses = moved, counts
        return point, misses

    def _with_hyperparameters(self, checks: list[_Check], point: Point) -> Point:
        """Negate the hyperparameters of the negated entries too, where that raises the prior."""
        acting = self._needs(*(check.probe.tensor for check in checks))
        for value in reversed([own for own in self._signed if own not in acting]):
            logps = self._fit.model.logp(self._priors, sum=False)
            logps = [own for own in logps if value in self._needs(own)]

            def log_prior(point: Point, logps: list[Variable] = logps) -> float:
                return sum(np.sum(value_of(own, {**point})) for own in logps)

            if log_prior(point) != log_prior(self._point):
                for trial in _sets_of(point[value].shape):
                    point = max(point, _negated(point, {value: trial}), key=log_prior)
        return point

    def reflection(self, signs: np.ndarray) -> Reflection | None:
        """Return the reflection that multiplies y by these signs, or None if there is none."""
        checks, width = self._checks(signs), len(signs)
        of_y = {
            y: signs[at.axes % width].reshape(self._point[y].shape) for y, at in self._cells.items()
        }
        point, misses = self._repaired(checks, _negated(self._point, of_y))
        if any(count and check.is_required for check, count in zip(checks, misses, strict=True)):
            return None
        point = self._with_hyperparameters(checks, point)
        found = {v.name: np.where(point[v] == self._point[v], 1, -1) for v in self._signed}
        found = {name: own.astype(np.int8) for name, own in found.items() if own.min(initial=1) < 0}
        return Reflection(signs, found, not misses.any()) if found else None


def _negated(point: Point, signs: Signs) -> Point:
    return point | {value: np.asarray(point[value] * own) for value, own in signs.items()}


@np.errstate(all="ignore")
def find_reflections(fit: Fit) -> list[Reflection]:
    """Return a reflection for each coordinate of y that has one, or else any for all together."""
    hidden = [own for d in fit.process.diffusions for own in d.hidden.all(axis=0)]
    if not any(hidden):
        return []
    alone, found = 1 - 2 * np.eye(len(hidden), dtype=np.int8)[hidden], []
    with contextlib.suppress(ValueError, IndexError):  # The model may take only some values of y.
        finder = _Finder(fit)
        found = list(filter(None, map(finder.reflection, alone)))
        if not found and len(alone) > 1:
            found = list(filter(None, [finder.reflection(alone.min(axis=0))]))
    return found
