"""When trajectories of a fixed length can stand in for most of NUTS, and how long they are."""

import math
from dataclasses import dataclass

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.kernels.hmc.leapfrog import Report

_ALL_NUTS, _FEWEST_TRIALS = 120, 50  # trajectories of tuning before fixed ones, and of fixed ones
_NUTS_SHARE = 0.15  # of the gradients; it can leave where fixed ones stick, and shows divergences
_ASTRAY, _TOLERATED = 30.0, 0.02  # an error in the energy, and the share that may have one
_RECENT = 0.05  # the weight of one tree in the mean of their lengths
_ACCEPT = 0.85
# In the standard deviations that the scale has made 1: a little past the point at which a normal
# draw has forgotten its start, since a step to the far side also helps the path along.
_LENGTH = 2.0
_LEAST_SHARE, _MOST_SHARE = 0.3, 0.6  # of the length of a tree, where the scale is poor
_FIRST_STEP, _LONGEST_STEP = 2.0, 6.0  # in steps of NUTS


@dataclass
class FixedTrajectories(DataClassState):
    """They are given up if tuning shows that the density is not smooth enough for them."""

    tree_length: float = 0.0  # the running mean
    nuts_step: float = 1.0
    log_stretch: float = math.log(_FIRST_STEP)
    n_trees: int = 0
    n_trials: int = 0
    n_astray: int = 0

    @property
    def length(self) -> float:
        return min(max(_LENGTH, _LEAST_SHARE * self.tree_length), _MOST_SHARE * self.tree_length)

    @property
    def step_size(self) -> float:
        return self.nuts_step * math.exp(self.log_stretch)

    def learn(self, report: Report, nuts_step: float, target_accept: float | None) -> None:
        if report.depth > 0:
            self.n_trees += 1
            weight = max(_RECENT, 1 / self.n_trees)
            self.tree_length += weight * ((report.tree_size + 1) * nuts_step - self.tree_length)
            self.nuts_step += weight * (nuts_step - self.nuts_step)
            return
        self.n_trials += 1
        self.n_astray += not abs(report.max_energy_error) < _ASTRAY
        excess = report.mean_tree_accept - (target_accept or _ACCEPT)
        self.log_stretch += excess / (10 + self.n_trials) ** 0.6
        self.log_stretch = min(max(self.log_stretch, 0.0), math.log(_LONGEST_STEP))

    def count(self, sweeps: int, tune: bool, rng: np.random.Generator) -> int:
        """How many of so many trajectories are to be fixed ones."""
        ready = self.n_trees >= _ALL_NUTS and (tune or self.n_trials >= _FEWEST_TRIALS)
        if not ready or self.n_astray > 2 + _TOLERATED * self.n_trials:
            return 0
        cost, tree_cost = 2 * self.length / self.step_size + 2, self.tree_length / self.nuts_step
        return sweeps - (rng.random() * tree_cost < _NUTS_SHARE * cost * sweeps)
