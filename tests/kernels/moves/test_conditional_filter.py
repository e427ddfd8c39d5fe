"""The filter by which a chain jumps between peaks, against an exact likelihood."""

import numpy as np
import pytest

from pymc_ssde.chain.routes import routes_of
from pymc_ssde.chain.state.memory import ChainState
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.smc.conditional_filter import NO_REFERENCE, filter_paths

from cases import load, reference_model
from monte_carlo import assert_mean


@pytest.mark.long
@pytest.mark.parametrize("name", ["noise_by_mode", "three_mode_cycle"])
def test_the_conditional_filter_keeps_the_posterior_and_both_estimates_are_unbiased(name):
    """Under the posterior, it is the reciprocal of the conditional estimate that is unbiased."""
    case, rng = load(name), np.random.default_rng(0)
    [route] = routes_of(model := reference_model(case))
    current = route.open(model.initial_point(0), ChainState([route.new_memory()]))
    system, exact = route.likelihood.system(current), case["expected"]["log_evidence"]
    ordinary = [filter_paths(system, NO_REFERENCE, 12, rng) for _ in range(2000)]
    assert_mean(np.exp([[own - exact for own, _ in ordinary]]), 1.0)
    path, estimates, modes = ordinary[0][1], [], []
    for _ in range(4000):
        estimate, path = filter_paths(system, path, 12, rng)
        estimates.append(estimate)
        modes.append(modes_at_rows(path, system.rows))
    assert_mean(np.exp(exact - np.array([estimates[20:]])), 1.0)
    visits = np.array([modes[20:]])[..., None] == np.arange(route.process.n_modes)
    assert_mean(visits, case["expected"]["mode_probs"])
