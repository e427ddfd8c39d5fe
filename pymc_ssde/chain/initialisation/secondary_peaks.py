"""Peaks that tell another story of the modes than the best one, with a fair share of its weight.

A chain seldom leaves its peak, so it reports a rival that its search met until it has been there.
Peaks are told apart by the probability of each mode at each row, which takes z summed out.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState
from scipy.optimize import linear_sum_assignment

_APART = 0.1  # the share of rows on which two peaks differ
_FAIR = math.log(10)  # nats by which a rival lags at the most


class Peak(NamedTuple):
    log_evidence: float
    shares: np.ndarray | None = None  # (N, K) at its top, if they are known

    def numbered_like(self, other: np.ndarray) -> np.ndarray:
        assert self.shares is not None
        return self.shares[:, linear_sum_assignment(other.T @ self.shares, maximize=True)[1]]

    def differs_from(self, other: "Peak") -> bool:
        if self.shares is None or other.shares is None:
            return False
        return np.abs(self.numbered_like(other.shares) - other.shares).sum(1).mean() / 2 > _APART


@dataclass
class SecondaryPeak(DataClassState):
    weight: float  # over that of the chain's own peak
    leaning: np.ndarray  # (N, K) adds up to more than 0 along modes that are nearer to the rival

    def holds(self, modes: np.ndarray) -> bool:
        return self.leaning[np.arange(len(modes)), modes].sum() > 0


class PeaksMet:
    """The distinct ones that are near the highest."""

    def __init__(self) -> None:
        self._peaks: list[Peak] = []

    def add(self, peak: Peak) -> None:
        if peak.shares is None or not np.isfinite(peak.log_evidence):
            return
        same = [own for own in self._peaks if not own.differs_from(peak)]
        others = [own for own in self._peaks if own.differs_from(peak)]
        ranked = sorted(
            [*others, max([peak, *same], key=_log_evidence)], key=_log_evidence, reverse=True
        )
        self._peaks = [own for own in ranked if own.log_evidence > ranked[0].log_evidence - _FAIR]

    def secondary_peak_of(self, best: Peak) -> SecondaryPeak | None:
        secondary_peak = next((own for own in self._peaks if own.differs_from(best)), None)
        if (
            secondary_peak is None
            or best.shares is None
            or not secondary_peak.log_evidence > best.log_evidence - _FAIR
        ):
            return None
        shares = secondary_peak.numbered_like(best.shares)
        leaning = shares - best.shares
        midpoint = (leaning * (shares + best.shares)).sum(1, keepdims=True) / 2
        return SecondaryPeak(
            math.exp(min(secondary_peak.log_evidence - best.log_evidence, 100)), leaning - midpoint
        )


def _log_evidence(peak: Peak) -> float:
    return peak.log_evidence
