"""This module finds the renumberings of the modes, as permutations of the entries of a point.

Those that leave the likelihood unchanged form a group, the *symmetries*. The prior may differ
between them by any amount. Another renumbering changes the likelihood, as when `init_probs` or a
constant differs by mode. It may still lead to a peak with much mass, so it is listed as a *mirror*.
So is one that `ModeAxes` cannot verify, because each mode has variables of its own.

A reflection of y negates some entries, and is a symmetry or a mirror too. To make it a permutation,
a point is followed by its negative, so each permutation has twice as many entries as a point.
"""

import itertools
import math

import numpy as np

from pymc_ssde.posterior.evidence.parameter_space import ParameterSpace, refusal
from pymc_ssde.posterior.evidence.roles import Roles
from pymc_ssde.posterior.labels.mode_axes import ModeAxes
from pymc_ssde.posterior.labels.reflections import (
    Reflection,
    find_reflections,
    may_have_reflections,
)
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import ProcessTerms

_MAX_SYMMETRIES = 720
_MAX_ENUMERATED = 120  # orders of the modes; beyond that only the simplest are tried

Permutation = tuple[int, ...]


def permuted(points: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Return the points (N, size) under one permutation, or under one for each of them."""
    entries = np.broadcast_to(entries[..., : points.shape[1]], points.shape)
    return np.take_along_axis(np.hstack([points, -points]), entries, axis=1)


def _negating(reflection: Reflection, space: ParameterSpace) -> np.ndarray:
    """Return the permutation that makes a reflection."""
    entries = np.arange(2 * space.size).reshape(2, -1)
    for name, signs in reflection.of_parameters.items():
        own = entries[:, space.spans[name]]
        own[:] = np.where(signs.ravel() < 0, own[::-1], own)
    return entries.ravel()


def _generated(generators: list[Permutation], size: int) -> list[Permutation]:
    """Return the group that some permutations generate, with the identity first."""
    group = [tuple(range(size))]
    known = set(group)
    for member in group:
        products = {tuple(member[entry] for entry in own) for own in generators} - known
        known |= products
        group += sorted(products)
        if len(group) > _MAX_SYMMETRIES:
            raise refusal(
                "the modes can be numbered, and the signs of y chosen, in more than "
                f"{_MAX_SYMMETRIES} ways with the same likelihood, too many to sum over. Compare "
                "such models on held-out data, with filter_forward."
            )
    return group


def _orders(n_modes: int) -> list[Permutation]:
    """Return the orders of the modes to try: all if they are few, else swaps, turns and flips."""
    modes = np.arange(n_modes)
    if math.factorial(n_modes) <= _MAX_ENUMERATED:
        return list(itertools.permutations(range(n_modes)))
    pairs = itertools.combinations(modes, 2)
    swaps = [np.where(modes == i, j, np.where(modes == j, i, modes)) for i, j in pairs]
    turns = [np.roll(own, shift) for own in (modes, modes[::-1]) for shift in modes]
    return [tuple(order.tolist()) for order in swaps + turns]


class _OneProcess:
    """Sorts the orders of one process's modes into `generators` of symmetries, and `others`."""

    def __init__(self, fit: Fit, terms: ProcessTerms, space: ParameterSpace) -> None:
        self._fit, self._space, self._axes = fit, space, ModeAxes(fit, None)
        self.generators: list[Permutation] = []
        self.others: list[Permutation] = []
        n_modes = fit.process.n_modes
        group = _generated([], n_modes)
        listed = self._axes.scheme_orders
        possible = dict.fromkeys(
            _orders(n_modes) if listed is None else map(tuple, listed.tolist())
        )
        for order in possible | dict.fromkeys(_orders(n_modes)):
            if order not in group and order in possible and self._is_symmetry(order):
                self.generators.append(order)
                group = _generated(self.generators, n_modes)
            elif order not in group:
                self.others.append(order)
        self._roles = Roles(fit, terms, space, list(self._axes.axes)) if self.others else None

    def _is_symmetry(self, order: Permutation) -> bool:
        """Tell whether the likelihood is the same with the modes in this order."""
        fit = self._fit
        [init_probs] = fit.model.replace_rvs_by_values(fit.process.law[1:])
        # `ModeAxes` counts a fixed `init_probs` as a prior, but the filters include it.
        if not fit.graph.needs(init_probs):
            chances = fit.graph.value(init_probs)
            if not np.allclose(chances, chances[:, list(order)], 1e-9, 0):
                return False
        return self._axes.allows(*np.array([*self.generators, order]))

    def entries(self, order: Permutation) -> np.ndarray:
        """Return the entries of a point in the order that a renumbering gives them."""
        entries = np.arange(self._space.size)
        for own in self._space.parameters:
            if own.name in self._axes.axes:
                span, axes = self._space.spans[own.name], self._axes.axes[own.name]
                one = entries[span].reshape(1, *own.shape)
                entries[span] = self._axes.permute(own.name, one, axes, np.array(order)).ravel()
        if self._roles is not None and order in self.others:
            self._roles.renumber(entries, order)
        return np.append(entries, entries + len(entries))


class Numberings:
    """Holds the `symmetries` (G, 2 size), of which the first is the identity, and the `mirrors`.

    No two mirrors differ by a symmetry alone. `inverses` (G,) says which symmetry undoes each.
    """

    def __init__(
        self, fits: list[Fit], all_terms: list[ProcessTerms], space: ParameterSpace
    ) -> None:
        pairs = zip(fits, all_terms, strict=True)
        processes = [_OneProcess(fit, own, space) for fit, own in pairs if fit.process.n_modes > 1]
        generators = [tuple(p.entries(order).tolist()) for p in processes for order in p.generators]
        pairs = zip(fits, all_terms, strict=True)
        signed = [fit for fit, terms in pairs if may_have_reflections(terms)]
        reflections = [own for fit in signed for own in find_reflections(fit)]
        generators += [tuple(_negating(own, space).tolist()) for own in reflections if own.is_exact]
        group = _generated(generators, 2 * space.size)
        self.symmetries = np.array(group, int).reshape(len(group), 2 * space.size)
        positions = {member: position for position, member in enumerate(group)}
        self.inverses = np.array([positions[tuple(np.argsort(own))] for own in self.symmetries])
        mirrors = [self.symmetries[0]]
        for order in dict.fromkeys(order for p in processes for order in p.others):
            alone = [p.entries(order) for p in processes if order in p.others]
            together = self.symmetries[0]  # as processes that share parameters need
            for own in alone:
                together = np.where(own == self.symmetries[0], together, own)
            mirrors += [*alone, together]
        for negating in (_negating(own, space) for own in reflections if not own.is_exact):
            mirrors += [own[negating] for own in mirrors]
        self.mirrors: list[np.ndarray] = []
        known = set(group)
        for mirror in mirrors:
            if tuple(mirror) not in known and len(set(mirror)) == len(mirror):
                self.mirrors.append(mirror)
                known.update(map(tuple, mirror[self.symmetries]))

    def invariants(self, points: np.ndarray) -> np.ndarray:
        """Return the points without open signs, and with each set of exchanged entries sorted."""
        orbits, negated = self.symmetries.min(axis=0).reshape(2, -1)
        found = np.where(orbits == negated, np.abs(points), points)
        for orbit in np.flatnonzero(np.bincount(orbits) > 1):
            found[:, orbits == orbit] = np.sort(found[:, orbits == orbit], axis=1)
        return found
