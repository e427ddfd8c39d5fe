"""Tell which of the peaks that a search has met give other modes than the best one.

Peaks are told apart by the probability of each mode at each row, given the parameters at their
tops. With p and q those probabilities, and the modes numbered to match, the total variation
distance at a row is Σₖ |pₖ - qₖ| / 2. Where z is summed out it is exact, and two peaks differ if it
exceeds a tenth on average over the rows. Elsewhere a few sweeps of the path estimate it, so only
rows at which the peaks contradict each other count.
"""

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError
from pymc.step_methods.state import DataClassState
from scipy.optimize import linear_sum_assignment

from pymc_ssde.chain.parameters.mass_matrix import as_matrix
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint, twin
from pymc_ssde.kernels.ctmc.paths import modes_at_rows

FAIR = math.log(10)
"""A peak that lags by fewer nats is reported if the draws leave it out."""

NEGLIGIBLE = math.log(200)
"""A peak that lags by more nats is not visited."""

_APART = 0.1  # Two peaks are distinct if they differ on this share of the rows.
_CONTRARY, _SOME_ROWS = 0.8, 0.04  # So they are if the distance is this large on so many rows.
_SAME_TOP = 0.5  # Two climbs to one top end within so many standard deviations of each other.
_SWEEPS = 16  # for an estimate of the mode probabilities
_MAX_ESTIMATES, _MAX_OTHERS = 5, 3


class Peak(NamedTuple):
    """Holds the Laplace estimate of a peak's log weight, and the mode probabilities at its top."""

    log_evidence: float
    shares: np.ndarray | None = None  # (N, K) the mode probabilities, if they are known
    # If z is summed out, these are the parameters at the top, and the mass factor there.
    summit: tuple[np.ndarray, np.ndarray] | None = None

    def has_top_at(self, position: np.ndarray) -> bool:
        """Tell whether the top of the peak is known to be at about these parameters."""
        if self.summit is None:
            return False
        own, mass_factor = self.summit
        distance = np.linalg.norm(np.linalg.solve(as_matrix(mass_factor), position - own))
        return bool(distance < _SAME_TOP)

    def differs_from(self, other: "Peak") -> bool:
        """Tell whether two peaks are known to have clearly different mode probabilities."""
        if self.shares is None or other.shares is None:
            return False
        return _distances(self.shares, other.shares).mean() > _APART


class Top(NamedTuple):
    """Holds a state at the top of a peak, and the mass factor of the last block there."""

    peak: Peak
    state: OpenPoint
    mass_factor: np.ndarray
    log_weight: float = 0.0  # relative to the best peak, once that is known


def _numbered_like(shares: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return mode probabilities under the numbering that best matches `other`."""
    return shares[:, linear_sum_assignment(other.T @ shares, maximize=True)[1]]


def _distances(shares: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.abs(_numbered_like(shares, other) - other).sum(axis=1) / 2


def _contradicts(shares: np.ndarray, other: np.ndarray) -> bool:
    return bool((_distances(shares, other) > _CONTRARY).mean() > _SOME_ROWS)


@dataclass
class SecondaryPeak(DataClassState):
    """Describes a peak that the chain cannot jump to, so that a visit to it can be recognised."""

    weight: float  # its weight over that of the chain's own peak
    leaning: np.ndarray  # (N, K) adds up to more than 0 along modes that are nearer to this peak

    @classmethod
    def beside(cls, best: np.ndarray, other: np.ndarray, log_weight: float) -> "SecondaryPeak":
        """Describe a peak by its mode probabilities, `other`, and those of the `best`."""
        shares = _numbered_like(other, best)
        leaning = shares - best
        midpoint = (leaning * (shares + best)).sum(1, keepdims=True) / 2
        return cls(math.exp(min(log_weight, 100)), leaning - midpoint)

    def holds(self, modes: np.ndarray) -> bool:
        """Tell whether these modes are nearer to the secondary peak than to the chain's own."""
        return self.leaning[np.arange(len(modes)), modes].sum() > 0


class Exchange(NamedTuple):
    """Holds an exchange of two modes that has a fair weight, once the parameters are refitted."""

    order: np.ndarray
    log_weight: float

    def peak_beside(self, current: OpenPoint, route: Route) -> SecondaryPeak | None:
        """Return the exchange as a peak, or None if it would change only a few rows."""
        own = np.eye(len(self.order))[modes_at_rows(current.path, route.process.rows)]
        leaning = own[:, self.order] - own
        is_apart = leaning.any(axis=1).mean() > _SOME_ROWS
        return SecondaryPeak(math.exp(self.log_weight), leaning) if is_apart else None


class PeaksMet:
    """Collects the tops that a search has reached, while their weight is near that of the best.

    `margin` allows for the noise in their log evidences.
    """

    def __init__(self, route: Route, margin: float) -> None:
        self._route, self._reach = route, NEGLIGIBLE + margin
        self._tops: list[Top] = []

    def add(self, top: Top) -> None:
        """Record a top, and forget those that have become negligible."""
        ranked = sorted([*self._tops, top], key=lambda own: -own.peak.log_evidence)
        lowest = ranked[0].peak.log_evidence - self._reach
        self._tops = [own for own in ranked if own.peak.log_evidence > lowest]

    def _in_modes(self, state: OpenPoint) -> np.ndarray:
        """Return a table (N, K) with a 1 for the mode of each row."""
        process = self._route.process
        return np.eye(process.n_modes)[modes_at_rows(state.path, process.rows)]

    def may_differ_from(self, state: OpenPoint) -> bool:
        """Tell, without any sweeps, whether some top could be on another peak than this state."""
        own = self._in_modes(state)
        return any(_contradicts(self._in_modes(top.state), own) for top in self._tops)

    def with_shares(self, top: Top, rng: np.random.Generator) -> Top:
        """Return a top with its mode probabilities, which are estimated if they are not known."""
        if top.peak.shares is not None:
            return top
        state, tables = twin(top.state), [self._in_modes(top.state)]
        with contextlib.suppress(SamplingError):
            for _ in range(_SWEEPS):
                self._route.sweep(state, rng, False)
                tables.append(self._in_modes(state))
        shares = np.mean(tables[len(tables) // 4 :], axis=0)
        return top._replace(peak=top.peak._replace(shares=shares), state=state)

    def others(self, best: Top, rng: np.random.Generator) -> list[Top]:
        """Return the heaviest top of each peak that differs from the best, from the heaviest down.

        `best` must have its mode probabilities.
        """
        kept, estimates = [best], 0

        def is_new(shares: np.ndarray | None, exact: bool) -> bool:
            known = [own.peak.shares for own in kept]
            return all(
                shares is not None
                and own is not None
                and (
                    _contradicts(shares, own) or (exact and _distances(shares, own).mean() > _APART)
                )
                for own in known
            )

        for top in self._tops:
            log_weight = top.peak.log_evidence - best.peak.log_evidence
            if not (exact := top.peak.shares is not None):
                if estimates == _MAX_ESTIMATES or not is_new(self._in_modes(top.state), False):
                    continue
                top, estimates = self.with_shares(top, rng), estimates + 1
            if -self._reach < log_weight < np.inf and is_new(top.peak.shares, exact):
                kept.append(top._replace(log_weight=log_weight))
        return kept[1 : 1 + _MAX_OTHERS]
