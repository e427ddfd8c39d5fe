"""The forward algorithm, against sums that are taken another way."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import logsumexp

from pymc_ssde.kernels.ctmc.paths import jump_law, modes_at_rows
from pymc_ssde.kernels.hmm.backward_sampling import draw_path
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.hmm.summing import mode_chain, sum_forward
from pymc_ssde.kernels.linalg.arrays import Rows

from monte_carlo import assert_mean

ONE_WAY = np.array([[[0.0, 1e-3], [0.0, 0.0]]])


def chain_of(rates, times, table):
    zeros = np.zeros(len(times), np.int64)
    rows = Rows(np.array(times, float), np.array([0, len(times)]), zeros, zeros)
    chain = mode_chain(jump_law(rates, np.array([[1.0, 0.0]])), distinct_gaps(rows), False)
    chain.table[:] = table
    return chain, rows


def test_a_mode_that_underflows_is_kept_for_later_rows_that_need_it():
    """Mode 1 is never left. It is e^3000 times as likely by row 3, and then loses all of that."""
    table = np.array([[0, 0], *[[-1000, 0]] * 3, *[[0, -1000]] * 3, [0, np.log(300)]])
    chain, rows = chain_of(ONE_WAY, np.arange(8), table)
    stay = -1e-3 * np.arange(8)
    logs = [
        stay[k - 1] + np.log(-np.expm1(-1e-3)) + table[:k, 0].sum() + table[k:, 1].sum()
        for k in range(1, 8)
    ]
    logs.append(stay[7] + table[:, 0].sum())
    expected = np.r_[0, np.cumsum(np.exp(logs - logsumexp(logs)))[:-1]]
    rng = np.random.default_rng(0)
    modes = [modes_at_rows(draw_path(chain, rows, 9, rng).path, rows) == 1 for _ in range(4000)]
    assert 0.1 < expected[3] < expected[7] < 0.9
    assert_mean(np.reshape(modes, (2, 2000, 8)), expected)


def test_the_row_that_leaves_no_path_is_named_and_a_want_of_room_is_not():
    table = np.array([[0, 0], [-np.inf, 0], [0, 0], [0, -np.inf]])
    rng = np.random.default_rng(0)
    assert draw_path(*chain_of(ONE_WAY, np.arange(4), table), 9, rng)[2:] == (False, 3)
    assert draw_path(*chain_of(ONE_WAY, np.arange(3), table[:3]), 1, rng)[2:] == (False, -1)
    assert draw_path(*chain_of(ONE_WAY, np.arange(3), table[:3]), 2, rng).found


@pytest.mark.parametrize("n_modes", [2, 3, 5])
def test_the_evidence_of_a_long_chain_is_that_of_a_recursion_in_logarithms(n_modes):
    """No jump leads back, so modes grow faint and recover, amid rows that rule some out."""
    rng, times, zeros = np.random.default_rng(0), np.arange(1000) / 4, np.zeros(1000, np.int64)
    rates = np.triu(rng.uniform(0.01, 0.1, (n_modes, n_modes)), 1)
    table = rng.normal(0, 1, (1000, n_modes)) * np.repeat(rng.choice([1, 20, 500], 20), 50)[:, None]
    table[:, 1:][rng.random((1000, n_modes - 1)) < 0.02] = np.nan
    law = jump_law(rates[None], np.eye(n_modes)[:1])
    chain = mode_chain(law, distinct_gaps(Rows(times, np.array([0, 1000]), zeros, zeros)), False)
    chain.table[:], table = table, np.nan_to_num(table, nan=-np.inf)
    with np.errstate(divide="ignore"):
        steps = np.log(np.triu(expm((rates - np.diag(rates.sum(1))) / 4)))
        logs = np.log(law.init_probs[0]) + table[0]
    for own in table[1:]:
        logs = logsumexp(logs[:, None] + steps, axis=0) + own
    assert sum_forward(chain) == (pytest.approx(logsumexp(logs), abs=1e-8), 1000)
