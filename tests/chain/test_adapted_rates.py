"""The adapted rates that tuning fits. `kernels/moves/test_invariance.py` tests their proposals."""

import numpy as np
import pytest

import pymc_ssde as ssde
from pymc_ssde.chain.state.jump_record import fit_adapted_rates
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.linalg.arrays import Rows

from cases import assert_reference, load, reference_model
from monte_carlo import sample


def test_it_jumps_where_the_paths_did_and_wherever_else_the_prior_can():
    """Tied rows and a series of one row have no gap to learn from."""
    times, groups = np.array([0.0, 0, 1, 2, 3, 0]), np.zeros(6, int)
    cycle = np.roll(np.eye(3), 1, axis=1)
    law = jump_law(0.1 * cycle[None], np.tile([0.5, 0.5, 0], (2, 1)))
    statistics = np.zeros((6, 3, 3))
    statistics[1, 0, 0] = statistics[3, 1, 1] = 100
    statistics[2, :2, :2] = [[50, 100], [0, 50]]
    adapted_rates = fit_adapted_rates(
        statistics, Rows(times, np.array([0, 5, 6]), groups, groups), law
    )
    assert (
        adapted_rates.rates[2, 0, 1] == pytest.approx(2, rel=0.05)
        and adapted_rates.rates[1, 0, 1] < 0.1
    )
    assert ((adapted_rates.rates > 0) == cycle).all() and np.isfinite(adapted_rates.rates).all()
    assert ((adapted_rates.init_probs > 0) == (law.init_probs > 0)).all()


@pytest.mark.long
def test_adapted_windows_without_the_other_moves_have_the_exact_posterior(monkeypatch):
    counts = []

    def count(self, sweeps, rng):
        counts.append(sweeps * (self.share > 0))
        return counts[-1]

    monkeypatch.setattr("pymc_ssde.chain.parameters.adapted_rates.RateAdaptation.count", count)
    plan = Layout.sweep_plan
    monkeypatch.setattr(
        Layout, "sweep_plan", lambda *own: plan(*own)._replace(uniformization_moves=0)
    )
    model = reference_model(case := load("unknown_rate_and_drift"))
    assert_reference(case, sample(model, draws=5000, cores=1).posterior)
    assert min(counts[-300:]) > 0  # A call makes up to 16 draws.


def test_a_chain_learns_it_in_tuning_alone(interpreted):
    with reference_model(load("unknown_rate_and_drift")) as model:
        step = ssde.MarginalNUTS(starts=1, rng=1)
    point, guides = model.initial_point(), []
    for step.tune in (True, False):
        for _ in range(100):
            point, _ = step.step(point)
        guides.append(
            step.sampling_state._schedules[0].blocks[0].rate_adaptation.adapted_rates.rates
        )
    assert guides[0].size and np.array_equal(*guides)
