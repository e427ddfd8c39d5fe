"""Transitions and their gradients against SciPy and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_ssde.kernels.densities.processes import states_log_density
from pymc_ssde.kernels.kalman.filtering import steps_along
from pymc_ssde.kernels.kalman.transitions import prepare_dynamics
from pymc_ssde.kernels.linalg.arrays import Path, Rows
from pymc_ssde.kernels.linalg.matrix import size_of

import oracles

DRIFTS = {
    "scalar": [[-1.0]],
    "scalar zero": [[0.0]],
    "scalar unstable": [[1.0]],
    "zero": [[0.0, 0.0], [0.0, 0.0]],
    "singular": [[-1.0, 1.0], [0.0, 0.0]],
    "nilpotent": [[0.0, 1.0], [0.0, 0.0]],
    "defective": [[-1.0, 1.0], [0.0, -1.0]],
    "oscillating": [[-0.01, -1.0], [1.0, -0.01]],
    "stiff": [[-1e4, 1.0], [0.5, -1.0]],
    "unstable": [[1.0, 0.5], [0.0, -2.0]],
}
GAPS = [1e-9, 1e-4, 0.029, 0.031, 1.0, 5.0, 300.0, 1e6]
# Past these gaps the answer overflows, or its directions differ by more than a covariance holds.
LONGEST = {"scalar unstable": 300.0, "unstable": 5.0}
CASES = [(name, h) for name in DRIFTS for h in GAPS if h <= LONGEST.get(name, np.inf)]
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def parameters(name):
    n = len(DRIFTS[name])
    return (
        np.array(DRIFTS[name]),
        np.array([0.7, -0.3])[:n],
        np.array([[0.5, 0.2], [0.2, 0.3]])[:n, :n],
    )


def triple(*parts):
    return np.concatenate([np.ravel(part) for part in parts])


def step(modes, h, jumps=(0.0,), visited=(0,)):
    """(F, m, V) over one gap, given a list of (A, b, D) and a path."""
    n, zeros = len(modes[0][1]), np.zeros(2, np.int64)
    coefficients = np.array([triple(*mode) for mode in modes])
    dynamics = prepare_dynamics(size_of(n), len(modes), coefficients, coefficients[:1])
    path = Path(np.array(jumps), np.array(visited), np.array([0, len(jumps)]))
    found = steps_along(dynamics, Rows(np.array([0, h]), np.array([0, 2]), zeros, zeros), path)
    F, m, V = np.split(found.triples[1], [n * n, n * n + n])
    return F.reshape(n, n), m, V.reshape(n, n)


@pytest.mark.parametrize(("name", "h"), CASES)
def test_transition_matches_scipy(name, h):
    (F, m, V), (F0, m0, V0) = step([parameters(name)], h), oracles.transition(*parameters(name), h)
    np.testing.assert_allclose(F, F0, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(m, m0, rtol=1e-8)
    np.testing.assert_allclose(V, V0, rtol=1e-8)


def test_noise_that_arrives_through_the_velocity_keeps_its_tiny_variance():
    h = 1e-9
    V = step([(np.array(DRIFTS["nilpotent"]), np.zeros(2), np.diag([0.0, 1.0]))], h)[2]
    np.testing.assert_allclose(V, [[h**3 / 3, h**2 / 2], [h**2 / 2, h]], rtol=1e-13)


@pytest.mark.parametrize("name", LONGEST)
def test_overflow_is_not_finite(name):
    assert not np.isfinite(step([parameters(name)], 1e6)[2]).any()


@pytest.mark.parametrize(("name", "h"), CASES)
def test_gradient_of_a_transition_density_matches_finite_differences(name, h):
    A, b, D = parameters(name)
    n, (F, m, V) = len(b), oracles.transition(A, b, D, h)
    start = np.full(n, 0.4) * min(1.0, np.sqrt(h))
    states = np.array([start, F @ start + m + np.linalg.cholesky(V) @ np.array([0.8, -1.3])[:n]])
    grid = np.array([0, h]), np.array([0, 2]), np.zeros(2, np.int64)
    slots, initial = np.array([[0.0, 0], [-1, -1]]), triple(np.zeros(n * n + n), np.eye(n))[None]

    def density(coefficients):
        entries = np.zeros(1), np.ones(states.shape, bool)
        return states_log_density(
            size_of(n), *grid, slots, *entries, coefficients[None, None], initial, states
        )

    point = triple(A, b, D)
    value, gradient = density(point)[0], density(point)[1].ravel()
    swap = np.r_[np.arange(n * n + n), n * n + n + np.arange(n * n).reshape(n, n).T.ravel()]
    for i, unit in enumerate(np.eye(len(point))):
        direction = (unit + unit[swap]) / 2
        # Curvatures differ by many orders of magnitude: take the longest step that changes little.
        for size in 10.0 ** np.arange(2, -25, -0.5):
            up, down = (density(point + e * direction)[0] - value for e in (size, -size))
            if max(abs(up), abs(down)) < 1e-4:
                break
        near_up, near_down = (density(point + e * direction)[0] for e in (size / 2, -size / 2))
        change = (8 * (near_up - near_down) - (up - down)) / 6
        assert size * gradient @ direction == pytest.approx(change, rel=1e-3, abs=1e-9), i


def random_mode(rng, n):
    Q = rng.normal(size=(n, rng.integers(1, n + 1)))
    return rng.normal(size=(n, n)) - 1.5 * np.eye(n), rng.normal(size=n), Q @ Q.T


@seeded
@given(st.integers(0, 2**32), st.sampled_from([1, 2]), st.floats(1e-6, 3), st.floats(0.01, 0.99))
def test_splitting_a_gap_changes_nothing_and_covariances_are_positive(seed, n, h, share):
    mode = random_mode(np.random.default_rng(seed), n)
    whole, split = step([mode], h), step([mode, mode], h, [0.0, share * h], [0, 1])
    for one, two in zip(whole, split, strict=True):
        np.testing.assert_allclose(one, two, atol=1e-11 * np.abs(one).max() + 1e-15)
    assert np.linalg.eigvalsh(split[2]).min() >= -1e-14 * np.trace(split[2])


@seeded
@given(st.integers(0, 2**32), st.sampled_from([1, 2]), st.permutations([0, 1, 2]))
def test_permuting_the_modes_permutes_the_result(seed, n, order):
    rng = np.random.default_rng(seed)
    modes, jumps, visited = [random_mode(rng, n) for _ in order], [0.0, 0.2, 0.5, 0.9], [2, 0, 1, 0]
    permuted = step([modes[k] for k in order], 1.0, jumps, np.argsort(order)[visited])
    np.testing.assert_array_equal(triple(*permuted), triple(*step(modes, 1.0, jumps, visited)))


@pytest.mark.long
@pytest.mark.parametrize("h", [1e-6, 0.01, 1.9, 30.0])
def test_noise_that_arrives_through_other_coordinates_keeps_its_precision(h):
    """Thrice integrated noise, whose covariance is known entry by entry."""
    V = step([(np.eye(4, k=-1), np.zeros(4), np.diag([1.0, 0, 0, 0]))], h)[2]
    powers, factorials = np.add.outer(range(4), range(4)) + 1, np.array([1, 1, 2, 6])
    np.testing.assert_allclose(V, h**powers / powers / np.outer(factorials, factorials), 1e-13)
