"""This module finds the renumberings of the modes, as permutations of the entries of a point.

Those that leave the likelihood unchanged form a group, the *symmetries*. The prior may differ
between them by any amount. Another renumbering changes the likelihood, as when `init_probs` or a
constant differs by mode. It may still lead to a peak with much mass, so it is listed as a *mirror*.
So is one that `ModeAxes` cannot verify, because each mode has variables of its own.
"""

import itertools
import math

import numpy as np

from pymc_ssde.posterior.evidence.parameter_space import ParameterSpace, refusal
from pymc_ssde.posterior.evidence.roles import Roles
from pymc_ssde.posterior.labels.mode_axes import ModeAxes
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import ProcessTerms

_MAX_SYMMETRIES = 720
_MAX_ENUMERATED = 120  # orders of the modes; beyond that only the simplest are tried

Permutation = tuple[int, ...]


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
                f"the modes can be numbered in more than {_MAX_SYMMETRIES} ways with the same "
                "likelihood, too many to sum over. Compare such models on held-out data, with "
                "filter_forward."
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
        return entries


class Numberings:
    """Holds the `symmetries` (G, size), of which the first is the identity, and the `mirrors`.

    No two mirrors differ by a symmetry alone. `inverses` (G,) says which symmetry undoes each.
    """

    def __init__(
        self, fits: list[Fit], all_terms: list[ProcessTerms], space: ParameterSpace
    ) -> None:
        pairs = zip(fits, all_terms, strict=True)
        processes = [_OneProcess(fit, own, space) for fit, own in pairs if fit.process.n_modes > 1]
        generators = [tuple(p.entries(order).tolist()) for p in processes for order in p.generators]
        group = _generated(generators, space.size)
        self.symmetries = np.array(group, int).reshape(len(group), space.size)
        positions = {member: position for position, member in enumerate(group)}
        self.inverses = np.array([positions[tuple(np.argsort(own))] for own in self.symmetries])
        self.mirrors: list[np.ndarray] = []
        known = set(group)
        for order in dict.fromkeys(order for p in processes for order in p.others):
            alone = [p.entries(order) for p in processes if order in p.others]
            together = self.symmetries[0]  # as processes that share parameters need
            for own in alone:
                together = np.where(own == self.symmetries[0], together, own)
            for mirror in (*alone, together):
                if tuple(mirror) not in known and len(set(mirror)) == len(mirror):
                    self.mirrors.append(mirror)
                    known.update(map(tuple, mirror[self.symmetries]))

    def invariants(self, points: np.ndarray) -> np.ndarray:
        """Return the points with each set of entries that the symmetries exchange sorted."""
        found, orbits = points.copy(), self.symmetries.min(axis=0)
        for orbit in np.flatnonzero(np.bincount(orbits) > 1):
            found[:, orbits == orbit] = np.sort(points[:, orbits == orbit], axis=1)
        return found
