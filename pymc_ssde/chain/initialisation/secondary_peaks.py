"""Keep track of peaks that give other modes than the best one, with a fair share of its weight.

A chain seldom leaves its peak, so it reports a secondary peak that its search met until it has been
there. Peaks are told apart by the probability of each mode at each row, which is known only where z
is summed out. With p and q those probabilities, and the modes numbered to match, two peaks differ
if the total variation distance Σₖ |pₖ - qₖ| / 2 exceeds a tenth on average over the rows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState
from scipy.optimize import linear_sum_assignment

_APART = 0.1  # Two peaks are distinct if they differ on this share of the rows.
_FAIR = math.log(10)  # A secondary peak lags by at most so many nats.


class Peak(NamedTuple):
    """Holds the Laplace estimate of a peak's log weight, and the mode probabilities at its top."""

    log_evidence: float
    shares: np.ndarray | None = None  # (N, K) the mode probabilities, if they are known

    def numbered_like(self, other: np.ndarray) -> np.ndarray:
        """Return the mode probabilities under the numbering that best matches `other`."""
        assert self.shares is not None
        return self.shares[:, linear_sum_assignment(other.T @ self.shares, maximize=True)[1]]

    def differs_from(self, other: "Peak") -> bool:
        """Tell whether two peaks are known to have clearly different mode probabilities."""
        if self.shares is None or other.shares is None:
            return False
        return np.abs(self.numbered_like(other.shares) - other.shares).sum(1).mean() / 2 > _APART


@dataclass
class SecondaryPeak(DataClassState):
    """Describes a peak that the chain has not chosen, so that a visit to it can be recognised."""

    weight: float  # its weight over that of the chain's own peak
    leaning: np.ndarray  # (N, K) adds up to more than 0 along modes that are nearer to this peak

    def holds(self, modes: np.ndarray) -> bool:
        """Tell whether these modes are nearer to the secondary peak than to the chain's own."""
        return self.leaning[np.arange(len(modes)), modes].sum() > 0


class PeaksMet:
    """Collects the distinct peaks of a search whose weight is near that of the best."""

    def __init__(self) -> None:
        self._peaks: list[Peak] = []

    def add(self, peak: Peak) -> None:
        """Record a peak, keeping only the best estimate of each distinct one."""
        if peak.shares is None or not np.isfinite(peak.log_evidence):
            return
        same = [own for own in self._peaks if not own.differs_from(peak)]
        others = [own for own in self._peaks if own.differs_from(peak)]
        ranked = sorted(
            [*others, max([peak, *same], key=_log_evidence)], key=_log_evidence, reverse=True
        )
        self._peaks = [own for own in ranked if own.log_evidence > ranked[0].log_evidence - _FAIR]

    def secondary_peak_of(self, best: Peak) -> SecondaryPeak | None:
        """Return the heaviest peak that differs from `best`, or None if none has a fair weight."""
        other = next((own for own in self._peaks if own.differs_from(best)), None)
        if (
            other is None
            or best.shares is None
            or not other.log_evidence > best.log_evidence - _FAIR
        ):
            return None
        shares = other.numbered_like(best.shares)
        leaning = shares - best.shares
        midpoint = (leaning * (shares + best.shares)).sum(1, keepdims=True) / 2
        return SecondaryPeak(
            math.exp(min(other.log_evidence - best.log_evidence, 100)), leaning - midpoint
        )


def _log_evidence(peak: Peak) -> float:
    return peak.log_evidence
