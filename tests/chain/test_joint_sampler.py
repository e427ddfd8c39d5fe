"""Each trajectory that moves the jumps with the parameters keeps exact draws exact.

In a whole chain the other moves would hide a small error. The likelihood here is flat, so the exact
draws come from the prior.
"""

import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde
from pymc_ssde.chain.parameters.joint_tuning import DilationTuning
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import jump_law, path_statistics
from pymc_ssde.kernels.ctmc.simulation import simulate_path

from monte_carlo import assert_mean

RATES, TIMES = np.array([[[0, 1.0], [3, 0]], [[0, 2], [0.7, 0]]]), np.arange(12.0)
BY_BREVITY = np.array([[0], [1]])  # The rates of leaving mode 1 are scaled.


@pytest.mark.long
@pytest.mark.parametrize("dilating", [True, False])
def test_one_trajectory_changes_no_moment(dilating, monkeypatch):
    with pm.Model():
        rates = RATES * pm.math.exp(pm.Normal("brevity", 0, 0.4) * BY_BREVITY)
        rows = {"times": TIMES, "group": (TIMES > 8) * 1, "exposure": 3, "max_jumps": 200}
        z = ssde.MarkovJumpProcess("z", rates, **rows)
        pm.Normal("x", ssde.occupancy(z)[:, 1], 1e6, observed=np.zeros(len(TIMES)))
        [updates] = ssde.MarginalNUTS(starts=1)._updates
    sampler, rows, rng = updates._joint, updates.route.process.rows, np.random.default_rng(0)
    tuning = TrajectoryTuning.new(sampler.options, np.array([[0.3]]))
    tuning.jump_times.means = np.array([[20.0], [100.0]])
    tuning.dilations = [
        DilationTuning(),
        DilationTuning(0.0, 0, 0.2 * np.eye(2) if dilating else None),
    ]
    if dilating:
        monkeypatch.setattr(
            "pymc_ssde.chain.parameters.joint_sampler.move_jump_times",
            lambda target, basis, walls, position, *_: (position, basis.path.times, 1.0, None),
        )

    def moments(current):
        brevity, times = current.point["brevity"], current.path.times
        spent = path_statistics(current.path, rows, 2, 2)[:, 1, 1]
        return np.r_[brevity, brevity**2, spent, spent**2, spent * brevity, np.diff(times).var()]

    changes, memory = [], updates.route.new_memory()
    for brevity in rng.normal(0, 0.4, 4000 if dilating else 1000):
        law = jump_law(RATES * np.exp(brevity * BY_BREVITY), np.full((1, 2), 0.5))
        path = simulate_path(law, rows, rng.random((200, 2)))[0]
        point = {"brevity": np.array(brevity)}
        before = moments(current := OpenPoint(point, path, np.zeros((15, 1)), memory))
        sampler.move(current, tuning, rng, False)
        changes.append(moments(current) - before)
    assert (np.array(changes)[:, 0] != 0).mean() > 0.4
    assert_mean(np.array(changes)[None], np.zeros(9), what="the change")
