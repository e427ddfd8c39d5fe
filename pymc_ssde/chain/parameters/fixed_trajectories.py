"""This module decides when trajectories of a fixed length stand in for NUTS, and tunes them.

Their length comes from that of the trees of NUTS, and their step size is adapted towards a target
acceptance rate. NUTS keeps a small share of the work, since it can leave regions where fixed
trajectories stick, and since it shows divergences. The search for a peak has no time for that, and
makes short fixed trajectories from its first sweep on.
"""

import math
from dataclasses import dataclass

from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.state.costs import Costs
from pymc_ssde.kernels.hmc.leapfrog import Report
from pymc_ssde.kernels.hmc.trajectories import ALL_BY_NUTS, Lengths

_ALL_NUTS = 50  # A fixed trajectory is tried after so many trees under a settled mass matrix.
_FEWEST_TRIALS = 50  # Fixed trajectories are used after tuning only if it tried so many.
_NUTS_SHARE = 0.15  # the gradients spent on NUTS, over those spent on fixed trajectories
_DIVERGENT, _TOLERATED = 30.0, 0.02  # an error in the energy, and the share that may have one
_RECENT = 0.05  # the weight of one tree in the mean of their lengths
_REFUSALS, _FEWEST_REFUSALS = 0.25, 0.03  # See `best_acceptance`.
_USUAL_GRADIENTS = 4  # in a fixed trajectory
_GAIN = 2.0  # of the adaptation of its step size
# The mass matrix makes standard deviations 1. This length is a little past the point at which a
# normal draw has forgotten its start, since a step to the far side also helps the path along.
_LENGTH = 2.0
_LEAST_SHARE, _MOST_SHARE = 0.3, 0.6  # bounds relative to a tree's length, for a poor mass matrix
_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 1.0, 0.5, 3.0  # for one gradient, in steps of NUTS
_SHORT_ACCEPT, _FAILURE = 0.7, 0.01  # probabilities of acceptance in the search
_SHORT_STAGE = 0.32  # This share of the length makes for three or four gradients.


def best_acceptance(costs: Costs) -> float:
    """Return the rate of acceptance at which fixed trajectories give the most for their time.

    A refusal loses about two effective sweeps, and refusals fall with about the third power of the
    number of gradients. So they should be rarer, the less of a sweep's time the gradients take.
    """
    share = _USUAL_GRADIENTS * costs.gradient / costs.of_sweep(_USUAL_GRADIENTS)
    return 1 - max(_REFUSALS * share, _FEWEST_REFUSALS)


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
        """Return the longest time for which a fixed trajectory integrates with one gradient."""
        return self.nuts_step * math.exp(self.log_step_ratio)

    def learn(self, report: Report, nuts_step: float, target_accept: float) -> None:
        """Tune the length on a report of NUTS, or the step size on that of a fixed trajectory."""
        if report.depth > 0:
            self.n_trees += 1
            weight = max(_RECENT, 1 / self.n_trees)
            self.tree_length += weight * ((report.tree_size + 1) * nuts_step - self.tree_length)
            self.nuts_step += weight * (nuts_step - self.nuts_step)
            return
        self.n_trials += 1
        self.n_divergent += not abs(report.max_energy_error) < _DIVERGENT
        excess = report.mean_tree_accept - target_accept
        self.log_step_ratio += _GAIN * excess / (10 + self.n_trials) ** 0.6
        lowest, highest = math.log(_SHORTEST_STEP), math.log(_LONGEST_STEP)
        self.log_step_ratio = min(max(self.log_step_ratio, lowest), highest)

    def plan(self, tune: bool) -> Lengths:
        """Return the lengths of the next trajectories, with the share that NUTS is to make."""
        ready = self.n_trees >= _ALL_NUTS and (tune or self.n_trials >= _FEWEST_TRIALS)
        if not ready or self.n_divergent > 2 + _TOLERATED * self.n_trials:
            return ALL_BY_NUTS
        length, step_size = self.length, self.step_size
        cost, tree_cost = length / step_size + 1.5, self.tree_length / self.nuts_step
        return Lengths(_NUTS_SHARE * cost / tree_cost, length, step_size)


@dataclass
class ShortTrajectories(DataClassState):
    """Holds the length of the search's trajectories, which is as great as a few gradients allow.

    They take a run to its peak in under half of the gradients that shallow trees of NUTS need. Far
    from any peak they can fail at every length, so such a tree follows each one that fails.
    """

    length: float = 0.7 * _LENGTH
    has_failed: bool = False

    def plan(self) -> Lengths:
        """Return the lengths of the next trajectories."""
        return Lengths(float(self.has_failed), self.length, _SHORT_STAGE * self.length)

    def learn(self, report: Report) -> None:
        """Lengthen the trajectories if this one was likely to be accepted, or else shorten them."""
        self.has_failed = report.depth == 0 and report.mean_tree_accept < _FAILURE
        if report.depth == 0:
            change = (report.mean_tree_accept - _SHORT_ACCEPT) / 2
            self.length = min(self.length * math.exp(change), _LENGTH)
