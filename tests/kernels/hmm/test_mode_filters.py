"""The scaled forward pass and backward draws against a sum over all sequences of modes."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.hmm.mode_filters import fill_modes, weights_before
from pymc_ssde.kernels.linalg.arrays import Rows

from monte_carlo import assert_mean

N, K, SERIES = 4, 3, 4000


@pytest.mark.parametrize("shift", [0.0, 730.0, 2000.0])
def test_weights_that_underflow_are_not_lost(shift):
    """Each mode's data are lowered by a multiple of `shift`, and the next step makes up for it."""
    rng = np.random.default_rng(0)
    table, transitions = rng.normal(size=(N, K)), rng.normal(size=(N, K, K))
    transitions[2, 0, 1] = -np.inf
    lowered = shift * rng.integers(-1, 2, size=(N - 1, K))
    table[:-1] -= lowered
    transitions[1:] += lowered[:, :, None]
    sequences, at = np.array(list(itertools.product(range(K), repeat=N))), np.arange(N)
    logs = table[at, sequences].sum(1) - np.log(K)
    logs += transitions[at[1:], sequences[:, :-1], sequences[:, 1:]].sum(1)

    groups = np.zeros(N * SERIES, np.int64)
    rows = Rows(np.tile(at * 1.0, SERIES), N * np.arange(SERIES + 1), groups, groups)
    law = jump_law(np.zeros((1, K, K)), np.full((SERIES, K), 1 / K))
    table, transitions = np.tile(table, (SERIES, 1)), np.tile(transitions, (SERIES, 1, 1))
    filtered = weights_before(law, rows, transitions, table) + table
    assert logsumexp(filtered[N - 1]) == pytest.approx(logsumexp(logs), abs=1e-9)
    modes = np.empty(N * SERIES, np.int64)
    for start in rows.first[:-1]:
        fill_modes(transitions, filtered, start, start + N - 1, modes, np.empty(K), rng)
    expected = np.tensordot(softmax(logs), sequences[..., None] == np.arange(K), 1)
    assert_mean(modes.reshape(2, -1, N, 1) == np.arange(K), expected)
