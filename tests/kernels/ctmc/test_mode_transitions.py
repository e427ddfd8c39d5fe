"""Transition matrices and bridges of the jump process against the matrix exponential."""

import numpy as np
import pytest
from scipy import linalg

from pymc_ssde.kernels.ctmc.bridges import append_bridge
from pymc_ssde.kernels.ctmc.mode_transitions import log_transitions
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.ctmc.segments import Segment
from pymc_ssde.kernels.linalg.arrays import Rows

from monte_carlo import assert_mean

RATES = np.array([[[0, 2.0, 0], [0.3, 0, 0.5], [0, 0, 0]], [[0, 1.0, 0], [0, 0, 4], [0.2, 0, 0]]])
LAW = jump_law(RATES, np.full((1, 3), 1 / 3))
GENERATORS = RATES - LAW.exits[..., None] * np.eye(3)


def rows_of(times, groups):
    return Rows(np.array(times, float), np.array([0, len(times)]), *[np.array(groups)] * 2)


def test_matrices_keep_their_zeros_and_their_small_entries():
    times, groups = np.cumsum([0, 1e-9, 0.5, 0.5, 0.5, 0, 40, 1e7]), [0, 0, 0, 1, 1, 0, 1, 0]
    found = np.exp(log_transitions(LAW, rows_of(times, groups)))[1:]
    expected = linalg.expm(GENERATORS[groups[:-1]] * np.diff(times)[:, None, None])
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert found[0, 0, 2] == pytest.approx(0.5e-18, rel=1e-6)


@pytest.mark.parametrize(("gap", "target"), [(0.01, 2), (1.0, 0), (15.0, 1)])
def test_bridges_have_the_right_mode_on_the_way(gap, target):
    rows, rng, modes = rows_of([0, gap], [1, 1]), np.random.default_rng(0), []
    early, late, whole = (linalg.expm(GENERATORS[1] * gap * share) for share in (0.3, 0.7, 1))
    for _ in range(8000):
        start = Segment(np.zeros(1), np.zeros(1, np.int64))
        level = rng.random() * whole[0, target]
        segment, count = append_bridge(LAW, rows, 1, target, level, start, 1, rng)
        assert segment.modes[count - 1] == target
        modes.append(segment.modes[np.searchsorted(segment.times[:count], 0.3 * gap) - 1])
    expected = early[0] * late[:, target] / whole[0, target]
    assert_mean(np.reshape(modes, (2, -1, 1)) == np.arange(3), expected)


@pytest.mark.parametrize("target", [0, 1])
@pytest.mark.parametrize("gap", [0.4, 240.0, 450.0])
def test_bridges_have_the_right_number_of_jumps(gap, target):
    """The longest gap expects 900 events, for which exp(-900) underflows."""
    rates = np.array([[0, 0.7], [2.0, 0]])
    law, generator = jump_law(rates[None], np.full((1, 2), 0.5)), rates - np.diag(rates.sum(1))
    # Its upper right block is the derivative of exp(Λ gap) in a factor on every jump's density.
    both = linalg.expm(np.block([[generator, rates], [0 * rates, generator]]) * gap)
    rows, rng, counts = rows_of([0, gap], [0, 0]), np.random.default_rng(0), []
    for level in rng.random(3000) * both[0, target]:
        start = Segment(np.zeros(1), np.zeros(1, np.int64))
        segment, count = append_bridge(law, rows, 1, target, level, start, 1, rng)
        assert segment.modes[count - 1] == target
        counts.append(count - 1)
    assert_mean(np.reshape(counts, (2, -1)), both[0, 2 + target] / both[0, target])
