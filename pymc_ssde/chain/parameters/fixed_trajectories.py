"""This module decides when trajectories of a fixed length stand in for NUTS, and tunes them.

Their length comes from that of the trees of NUTS, and their step size is adapted towards a target
acceptance rate. NUTS keeps a small share of the work, since it can leave regions where fixed
trajectories stick, and since it shows divergences.
"""

import math
from dataclasses import dataclass

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.kernels.hmc.leapfrog import Report
from pymc_ssde.kernels.hmc.trajectories import ALL_BY_NUTS, Lengths

_ALL_NUTS = 120  # Tuning builds so many trees before it tries a fixed trajectory.
_FEWEST_TRIALS = 50  # Fixed trajectories are used after tuning only if it tried so many.
_NUTS_SHARE = 0.15  # the gradients spent on NUTS, over those spent on fixed trajectories
_DIVERGENT, _TOLERATED = 30.0, 0.02  # an error in the energy, and the share that may have one
_RECENT = 0.05  # the weight of one tree in the mean of their lengths
_ACCEPT = 0.85
# The mass matrix makes standard deviations 1. This length is a little past the point at which a
# normal draw has forgotten its start, since a step to the far side also helps the path along.
_LENGTH = 2.0
_LEAST_SHARE, _MOST_SHARE = 0.3, 0.6  # bounds relative to a tree's length, for a poor mass matrix
_FIRST_STEP, _LONGEST_STEP = 2.0, 6.0  # in steps of NUTS


@dataclass
class FixedTrajectories(DataClassState):
    """Holds the tuning of fixed trajectories, which are given up if too many of them diverge."""

    tree_length: float = 0.0  # the running mean of the integration time of NUTS
    nuts_step: float = 1.0
    log_step_ratio: float = math.log(_FIRST_STEP)
    n_trees: int = 0
    n_trials: int = 0
    n_divergent: int = 0

    @property
    def length(self) -> float:
        """Return the mean integration time of a fixed trajectory."""
        return min(max(_LENGTH, _LEAST_SHARE * self.tree_length), _MOST_SHARE * self.tree_length)

    @property
    def step_size(self) -> float:
        """Return the longest step that a fixed trajectory may take."""
        return self.nuts_step * math.exp(self.log_step_ratio)

    def learn(self, report: Report, nuts_step: float, target_accept: float | None) -> None:
        """Tune the length on a report of NUTS, or the step size on that of a fixed trajectory."""
        if report.depth > 0:
            self.n_trees += 1
            weight = max(_RECENT, 1 / self.n_trees)
            self.tree_length += weight * ((report.tree_size + 1) * nuts_step - self.tree_length)
            self.nuts_step += weight * (nuts_step - self.nuts_step)
            return
        self.n_trials += 1
        self.n_divergent += not abs(report.max_energy_error) < _DIVERGENT
        excess = report.mean_tree_accept - (target_accept or _ACCEPT)
        self.log_step_ratio += excess / (10 + self.n_trials) ** 0.6
        self.log_step_ratio = min(max(self.log_step_ratio, 0.0), math.log(_LONGEST_STEP))

    def plan(self, sweeps: int, tune: bool, rng: np.random.Generator) -> Lengths:
        """Draw how many of so many trajectories are to be fixed: none, all, or all but one."""
        ready = self.n_trees >= _ALL_NUTS and (tune or self.n_trials >= _FEWEST_TRIALS)
        if not ready or self.n_divergent > 2 + _TOLERATED * self.n_trials:
            return ALL_BY_NUTS
        length, step_size = self.length, self.step_size
        cost, tree_cost = 2 * length / step_size + 2, self.tree_length / self.nuts_step
        n_fixed = sweeps - (rng.random() * tree_cost < _NUTS_SHARE * cost * sweeps)
        return Lengths(int(n_fixed), length, step_size)
