"""Find the numberings of the modes that have a share of the posterior, and renumber a chain.

An *order* is a permutation in which `order[k]` is the old number of the mode that is to be called
k. Renaming the modes in the path and the parameters turns one peak into another, whose weight
relative to the first is the posterior mean of

    p(renamed parameters, renamed path, data) / p(parameters, path, data).

Orders for which that ratio is the same at every draw give copies of one peak, and only one copy is
wanted. So each mode gets a score from the data at its rows, and the copy in which the scores ascend
most is kept. Chains that share nothing then number the modes alike.

The sign of a coordinate of y may be as open as the numbering. For each such *reflection* an order
goes on with two more labels, for the two directions of that coordinate, and exchanging those makes
the reflection. So signs are weighed, visited and agreed on just as numberings are.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.initialisation.secondary_peaks import NEGLIGIBLE
from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler
from pymc_ssde.chain.parameters.parameter_updates import ParameterUpdates
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.peaks.following import renumbered_memory, renumbered_rates, with_signs
from pymc_ssde.chain.peaks.normals import placed, position_of, pushed
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.symbolic.graph import Point

_MAX_ENUMERATED = 7  # With more modes, only exchanges of two and the reversal are considered.
_MAX_TRIED = 120
_EQUAL = 1e-4  # Log-densities that differ by less are equal but for rounding.
# An order that loses the first number of nats at one draw is not counted on to reach its peak. With
# the second it is tried at no other draw, which allows for a ratio that varies much between draws.
_UNLIKELY, _HOPELESS = 3 * NEGLIGIBLE, 6 * NEGLIGIBLE


class Renumbering(Protocol):
    """Renames the modes in the parameters of a model, and changes their signs with those of y.

    Here an order has the modes alone, and `reflected` says which of the reflections to make.
    """

    possible_orders: np.ndarray | None  # as the rates and the known modes allow; None for all
    reflections: np.ndarray  # (R, width) the signs that each gives y

    def keeps_likelihood(self, order: np.ndarray, reflected: np.ndarray) -> bool:
        """Tell whether the map can change nothing but the priors."""

    def apply(self, point: Point, order: np.ndarray, reflected: np.ndarray) -> tuple[Point, float]:
        """Return the point with mode `order[k]` called k, and the log of the map's Jacobian."""


class Weighed(NamedTuple):
    """Holds an order, the log of its weight, and the spread of the log ratios behind that."""

    order: np.ndarray
    log_weight: float = 0.0
    spread: float = 0.0

    @classmethod
    def by(cls, order: Sequence[int], log_ratios: np.ndarray) -> "Weighed":
        """Weigh an order by the mean of its ratios, which a few draws tend to put too low.

        So the mean of a log-normal distribution is taken if that is higher, up to the highest draw.
        """
        plain, spread = (
            np.logaddexp.reduce(log_ratios) - math.log(len(log_ratios)),
            log_ratios.std(),
        )
        log_weight = max(plain, min(log_ratios.mean() + spread**2 / 2, log_ratios.max()))
        return cls(np.array(order), float(log_weight), float(spread))


class Numberings:
    """Renumbers the states and tunings of one process's chains, and weighs the numberings."""

    def __init__(self, updates: ParameterUpdates, renumbering: Renumbering) -> None:
        self._updates, self._renumbering = updates, renumbering
        self._process, self.reflections = updates.route.process, renumbering.reflections

    def _parts(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split an order into that of the modes, and flags for the reflections that it makes."""
        n_modes = self._process.n_modes
        return order[:n_modes], order[n_modes::2] > order[n_modes + 1 :: 2]

    def _apply(self, point: Point, order: np.ndarray) -> tuple[Point, float]:
        return self._renumbering.apply(point, *self._parts(order))

    def _log_joint(self, current: OpenPoint) -> float:
        """Return the log-density of the parameters, the path and the data, or minus infinity."""
        try:
            with np.errstate(all="ignore"):
                found = self._updates.log_joint(current)
        except SamplingError:
            return -np.inf
        return found if np.isfinite(found) else -np.inf

    def renumbered(
        self, current: OpenPoint, order: np.ndarray, log_joint: float | None = None
    ) -> tuple[OpenPoint, float]:
        """Return the state with its modes renamed, and the log Metropolis-Hastings ratio of that.

        Pass the `log_joint` of `current` if it is known.
        """
        point, log_jacobian = self._apply(current.point, order)
        if not np.isfinite(position_of(self._updates, point)).all():
            return current, -np.inf  # A constraint, such as an ordering, rules it out.
        order, reflected = self._parts(order)
        path = current.path._replace(modes=np.argsort(order)[current.path.modes])
        memory = renumbered_memory(current.memory, self._process, order)
        moved = replace(current, point=point, path=path, memory=memory)
        if reflected.any():
            moved = with_signs(moved, self._process, self.reflections[reflected].prod(axis=0))
        log_joint = self._log_joint(current) if log_joint is None else log_joint
        return moved, self._log_joint(moved) - log_joint + log_jacobian

    def under_other_priors(self, current: OpenPoint, order: np.ndarray) -> tuple[OpenPoint, float]:
        """Return what `renumbered` does, or minus infinity if the likelihood would change."""
        possible = self._renumbering.possible_orders
        is_listed = possible is None or (possible == order).all(axis=1).any()
        if is_listed and self._renumbering.keeps_likelihood(*self._parts(order)):
            return self.renumbered(current, order)
        return current, -np.inf

    def mapping(self, point: Point, order: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that renumbers a position, with all else as it is at `point`."""
        updates, apply = self._updates, self._apply
        return lambda at: position_of(updates, apply(placed(updates, at, point), order)[0])

    def _tuning(
        self, sampler: ParameterSampler, old: TrajectoryTuning, point: Point, order: np.ndarray
    ) -> TrajectoryTuning:
        """Return the tuning of one block for the new numbering, without the draws behind it."""

        def mapped(position: np.ndarray) -> np.ndarray:
            moved, _ = self._apply(sampler.placed(position, point), order)
            return sampler.position(moved)

        position = sampler.position(point)
        mass_factor = pushed(mapped, position, old.mass_factor)
        tilt = np.zeros_like(old.tilt)
        if len(mass_factor) == len(tilt):
            tilt = np.linalg.solve(mass_factor.T, old.mass_factor.T @ old.tilt)
        rates = renumbered_rates(old.rate_adaptation, self._parts(order)[0])
        new = replace(old, mass_factor=mass_factor, tilt=tilt, rate_adaptation=rates)
        return copy.deepcopy(
            replace(new, history=[], curvature=None, last_taken=None, measured_at=0)
        )

    def tunings(
        self, old: Sequence[TrajectoryTuning], point: Point, order: np.ndarray
    ) -> list[TrajectoryTuning]:
        """Return the tunings that suit the new numbering, given those that suit `point`."""
        pairs = zip(self._updates.samplers, old, strict=True)
        return [self._tuning(sampler, own, point, order) for sampler, own in pairs]

    def _orders_of_modes(
        self, log_ratios: Callable[[tuple[int, ...]], np.ndarray], scores: np.ndarray
    ) -> list[tuple[int, ...]]:
        """List the orders of the modes, in which those that the model treats alike are sorted."""
        modes, possible = range(len(scores)), self._renumbering.possible_orders
        exchanges = {
            (j, k): tuple({j: k, k: j}.get(mode, mode) for mode in modes)
            for j, k in itertools.combinations(modes, 2)
        }
        if possible is not None:
            orders = list(map(tuple, possible.tolist()))
        elif len(modes) <= _MAX_ENUMERATED:
            orders = list(itertools.permutations(modes))
        else:
            orders = [tuple(modes), tuple(reversed(modes)), *exchanges.values()]
        classes = np.arange(len(modes))
        for (j, k), order in exchanges.items():
            if classes[k] == k and order in orders and np.abs(log_ratios(order)).max() < _EQUAL:
                classes[k] = classes[j]
        table = np.array(orders)
        for alike in (np.flatnonzero(classes == own) for own in np.unique(classes)):
            ranks = np.argsort(scores[table[:, alike]], axis=1, kind="stable")
            table[:, alike] = np.take_along_axis(table[:, alike], ranks, axis=1)
        nearest_first = np.argsort((np.array(orders) != modes).sum(axis=1), kind="stable")
        return list(dict.fromkeys(map(tuple, table[nearest_first].tolist())))[:_MAX_TRIED]

    def _candidates(
        self, log_ratios: Callable[[tuple[int, ...]], np.ndarray], scores: np.ndarray
    ) -> list[tuple[int, ...]]:
        """List the orders to weigh. Of two signs of equal weight, only the ascending one is."""
        labels, n_modes = tuple(range(len(scores))), self._process.n_modes
        found = self._orders_of_modes(
            lambda own: log_ratios(own + labels[n_modes:]), scores[:n_modes]
        )
        for low in labels[n_modes::2]:
            pairs = [(low, low + 1), (low + 1, low)]
            if np.abs(log_ratios(labels[:low] + pairs[1] + labels[low + 2 :])).max() < _EQUAL:
                pairs = [pairs[int(scores[low] > scores[low + 1])]]
            found = [own + pair for own in found for pair in pairs][:_MAX_TRIED]
        return found

    def weighed(
        self, current: OpenPoint, positions: np.ndarray, scores: np.ndarray
    ) -> list[Weighed]:
        """Return one order for each distinct weight, with the log of that weight.

        The weights are estimated from draws at `positions`, relative to the numbering of `current`,
        whose own copy comes first. `scores` has the score of each label.
        """
        points = (placed(self._updates, own, current.point) for own in positions)
        states = [current, *(replace(current, point=point) for point in points)]
        draws = [(own, found) for own in states if (found := self._log_joint(own)) > -np.inf]
        known = {tuple(range(len(scores))): np.zeros(len(draws))}

        def log_ratios(order: tuple[int, ...]) -> np.ndarray:
            if order not in known:
                known[order] = self._log_ratios(draws, np.array(order))
            return known[order]

        if not draws:
            return [Weighed(np.arange(len(scores)))]
        kept: list[tuple[int, ...]] = []
        for order in self._candidates(log_ratios, scores):
            if not np.isfinite(own := log_ratios(order)).all():
                continue
            same = [i for i, other in enumerate(kept) if np.abs(known[other] - own).max() < _EQUAL]
            if not same:
                kept.append(order)
            elif _ascent(scores, order) > _ascent(scores, kept[same[0]]):
                kept[same[0]] = order
        return [Weighed.by(own, known[own]) for own in kept] or [Weighed(np.arange(len(scores)))]

    def can_reach(self, current: OpenPoint, order: np.ndarray) -> bool:
        """Tell whether a jump by this order has any hope of being accepted."""
        return bool(self._log_ratios([(current, self._log_joint(current))], order)[0] > -_UNLIKELY)

    def _log_ratios(self, draws: list[tuple[OpenPoint, float]], order: np.ndarray) -> np.ndarray:
        """Return the log ratio of an order at each draw, or minus infinity if it is of no use."""
        first, *others = (functools.partial(self.renumbered, own, order, at) for own, at in draws)
        found = first()[1]
        # A y that the moves keep is tied to its sites, which suit only the same likelihood.
        if not found > -_HOPELESS or (
            self._updates.route.keeps_states
            and not self._renumbering.keeps_likelihood(*self._parts(order))
        ):
            return np.full(len(draws), -np.inf)
        return np.array([found, *(own()[1] for own in others)])


def _ascent(scores: np.ndarray, order: tuple[int, ...]) -> float:
    """Return a number that is largest for the order that sorts the scores."""
    return float(scores[list(order)] @ np.arange(len(order)))
