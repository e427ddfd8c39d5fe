"""These tests show that the comparisons on which the others rely can fail."""

import numpy as np
import pytest

from monte_carlo import assert_mean


def test_independent_draws_pass_only_with_the_right_mean():
    draws = np.random.default_rng(0).random((2, 1000, 4)) < [0, 0, 0.3, 1]
    assert_mean(draws, [0, 0, 0.3, 1])
    with pytest.raises(AssertionError, match="standard errors"):
        assert_mean(draws, [0, 0, 0.4, 1])


def test_frozen_chains_fail_although_they_agree_on_most_entries():
    frozen = np.array([[0, 0, 0, 0, 0], [0, 0, 0, 1, 1]], bool)[:, None].repeat(1000, axis=1)
    with pytest.raises(AssertionError, match="effective draws"):
        assert_mean(frozen, np.full(5, 0.5))
