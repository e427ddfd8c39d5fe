"""Fixed trajectories stand in for NUTS only where tuning has shown that they work."""

import numpy as np
import pytest

from pymc_ssde.chain.parameters.fixed_trajectories import (
    FixedTrajectories,
    ShortTrajectories,
    best_acceptance,
)
from pymc_ssde.chain.state.costs import Costs
from pymc_ssde.kernels.hmc.leapfrog import _DRIFTS, _KICKS, Report

TREE = Report(3, 7.0, 0.9, False, 0.0, 0.0, 0.1, 0.0, 3, False)
GOOD = TREE._replace(depth=0, tree_size=4.0)
ASTRAY = GOOD._replace(mean_tree_accept=0.0, max_energy_error=np.inf)


def share_after(reports, tune):
    fixed = FixedTrajectories()
    for report in reports:
        fixed.learn(report, 0.5, 0.9)
    return 1 - fixed.plan(tune).nuts_chance


def test_they_are_tried_in_tuning_before_any_draw_takes_one():
    assert share_after([TREE] * 30, tune=True) == share_after([TREE] * 200, tune=False) == 0
    assert share_after([TREE] * 200, tune=True) > 0.5


def test_nuts_keeps_a_share_and_takes_over_on_a_rough_density():
    assert 0.5 < share_after([TREE] * 200 + [GOOD] * 200, tune=False) < 0.97
    assert share_after([TREE] * 200 + ([GOOD] * 9 + [ASTRAY]) * 20, tune=False) == 0


@pytest.mark.parametrize(("gradient", "lowest", "highest"), [(1e-6, 0.95, 0.99), (1.0, 0.75, 0.85)])
def test_the_step_settles_where_refusals_are_as_rare_as_the_costs_advise(gradient, lowest, highest):
    fixed, target = FixedTrajectories(), best_acceptance(Costs(gradient, 1e-3))
    fixed.learn(TREE, 0.5, target)
    for _ in range(500):
        accept = 1 - 0.2 * fixed.step_size**3
        fixed.learn(GOOD._replace(mean_tree_accept=accept), 0.5, target)
    assert lowest < accept < highest


@pytest.mark.parametrize("stages", [2, 3, 4])
def test_each_integrator_is_reversible_and_takes_a_whole_step(stages):
    drifts, kicks = _DRIFTS[stages - 2, :stages], _KICKS[stages - 2, :stages]
    assert (drifts == drifts[::-1]).all() and (kicks[:-1] == kicks[-2::-1]).all()
    np.testing.assert_allclose([drifts.sum(), kicks.sum()], 1)


def test_in_the_search_a_tree_follows_each_failure_and_the_length_shrinks():
    short = ShortTrajectories()
    first = short.plan()
    short.learn(ASTRAY)
    assert (first.nuts_chance, short.plan().nuts_chance) == (0, 1)
    short.learn(TREE)
    assert short.plan().nuts_chance == 0 and short.plan().length < first.length
