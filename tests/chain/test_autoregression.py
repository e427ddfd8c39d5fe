"""A switching autoregression finds modes that differ only in their dynamics."""

import numpy as np
import pytest

import pymc_ssde as ssde
from pymc_ssde.chain.initialisation.autoregression import autoregressive_modes
from pymc_ssde.chain.initialisation.matching import are_alike, renumbered

from monte_carlo import sample


def circling(n_rows):
    """A point circles one way, the other way or not at all, with equal spread and roughness."""
    rng, x = np.random.default_rng(0), np.zeros(n_rows, complex)
    modes = (np.cumsum(rng.integers(1, 3, n_rows)) % 3).repeat(40)[:n_rows]
    factors = np.array([0.95 * np.exp(0.8j), 0.95 * np.exp(-0.8j), 0.95 * np.cos(0.8)])
    for row, factor in enumerate(factors[modes]):
        x[row] = factor * x[row - 1] + np.sqrt(1 - abs(factor) ** 2) * rng.normal(size=2) @ [1, 1j]
    return np.c_[x.real, x.imag], modes


@pytest.mark.parametrize("n_rows", [601, 3001])
def test_the_first_guess_is_right_in_several_series_with_gaps(n_rows):
    (x, modes), rng = circling(n_rows), np.random.default_rng(1)
    x[rng.random(x.shape) < 0.03] = np.nan
    first, *_ = autoregressive_modes(x, np.arange(n_rows) // 170, 3, rng)
    assert (renumbered(first, modes, 3) == modes).mean() > 0.9


@pytest.mark.parametrize(
    ("x", "has_guesses"), [([0.0], False), ([1, np.nan] * 9, False), ([0, 0, 0, 0, 1.0], True)]
)
def test_few_or_constant_rows_are_no_obstacle(x, has_guesses):
    found = autoregressive_modes(np.c_[x], np.zeros(len(x), int), 6, np.random.default_rng(1))
    assert bool(found) == has_guesses and all(own.shape == (len(x),) for own in found)


@pytest.mark.slow
def test_every_chain_finds_those_modes():
    x, modes = circling(400)
    model = ssde.conjugate_model(np.arange(len(x)), x, 3)
    for z in sample(model, 20, 20, chains=4).posterior["z"].values:
        assert np.mean([renumbered(own.astype(int), modes, 3) == modes for own in z]) > 0.85


def test_lists_are_alike_only_if_even_a_rare_mode_has_the_same_rows_and_number():
    modes = np.repeat([0, 1, 0], [100, 10, 100])
    assert are_alike(modes, np.roll(modes, 1), 3)
    assert not are_alike(modes, np.roll(modes, 8), 3) and not are_alike(modes, 1 - modes, 3)
