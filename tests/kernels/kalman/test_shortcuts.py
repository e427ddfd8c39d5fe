"""What only saves work changes no density, gradient or draw: a cadence, rows that are alike, and
many channels condensed to n. The long way round is tested against a dense Gaussian in test_filters.
"""

import numpy as np
import pytest

from pymc_ssde.kernels.densities.assembly import (
    SystemIndices,
    assemble,
    assemble_collapsed,
    condition_on,
    log_density,
)
from pymc_ssde.kernels.jit.compilation import kernel
from pymc_ssde.kernels.kalman.collapsing import collapsed_rows_of
from pymc_ssde.kernels.kalman.filtering import filter_rows, steps_along
from pymc_ssde.kernels.kalman.messages import backward_filter
from pymc_ssde.kernels.kalman.sampling import state_moments
from pymc_ssde.kernels.kalman.sites import INDEPENDENT, rows_alike
from pymc_ssde.kernels.linalg.arrays import Path, Rows, cadence_of
from pymc_ssde.kernels.linalg.matrix import size_of, zero_matrix, zero_vector
from pymc_ssde.kernels.moves.uniformization import uniformization_move

N, CHANNELS, ROWS = 2, 9, 30
TIMES = 0.1 * np.delete(np.arange(ROWS + 2), [7, 20])
PATH = Path(np.array([0.0, 0.55, 1.2, 1.23]), np.array([1, 0, 1, 0]), np.array([0, 4]))
NO_TERMS = np.zeros((0, 2))


@kernel
def gradient_at_second_call(earlier, values, path, indices):
    """A workspace serves many calls, and must keep nothing from one to the next."""
    work, gradient = condition_on(path, indices, True), np.zeros(len(values))
    log_density(earlier, work, np.zeros(len(values)))
    return log_density(values, work, gradient), gradient


@kernel
def evidence_of(system, path):
    size, steps = system.dynamics.size, steps_along(system.dynamics, system.rows, path)
    messages = backward_filter(size, system.sites, steps)
    start = zero_vector(size), zero_matrix(size)
    return filter_rows(size, system.sites, steps, messages, 0, ROWS, start[0], start[1])[2]


def problem(
    loadings="full", correlated=False, by_mode=False, offsets=True, noise=1.0, shift=0.0, known=()
):
    """Values, indices without any shortcut, and indices with all. `known` parts are constants."""
    rng, layers = np.random.default_rng(0), 1 + by_mode
    Q, L = rng.normal(size=(2, N, N)), rng.normal(size=(layers, CHANNELS, CHANNELS))
    A, C = rng.normal(size=(2, N, N)) - np.eye(N), rng.normal(size=(layers, CHANNELS, N))
    C[-1, :, 1] = {"full": C[-1, :, 1], "blind": 0.0, "parallel": 2 * C[-1, :, 0]}[loadings]
    x = (rng.normal(size=(ROWS, N)) + shift) @ C[0].T + noise * rng.normal(size=(ROWS, CHANNELS))
    varying = {
        "rates": rng.gamma(2, size=2),
        "A": A,
        "b": rng.normal(size=(2, N)) - A.sum(-1) * shift,
        "D": Q @ Q.mT,
        "C": C,
        "offset": noise * rng.normal(size=(layers, CHANNELS)),
        "cov": noise**2 * (L @ L.mT + np.eye(CHANNELS)),
        "sd": noise * rng.uniform(0.5, 2, (layers, CHANNELS)),
    }
    constants = {name: varying.pop(name) for name in known}
    parts = varying | {"fixed": np.array([0, 0.5, 1, shift]), "x": x} | constants
    ends = np.cumsum([part.size for part in parts.values()])
    at = {
        name: np.arange(end - part.size, end, dtype=np.uint32).reshape(part.shape)
        for (name, part), end in zip(parts.items(), ends, strict=True)
    }
    zero, half, one, start = at["fixed"]
    counts = np.full(ROWS, CHANNELS)
    counts[[3, 4, 11, 12, 13]] = 0, 2, 8, 8, 1
    row, channel = np.nonzero(np.arange(CHANNELS) < counts[:, None])
    columns = [
        np.broadcast_to(at["x"][row, channel, None], (layers, len(row), 1)),
        np.where(offsets, at["offset"][:, channel, None], zero),
        at["C"][:, channel],
        at["cov"][:, channel] if correlated else at["sd"][:, channel, None],
    ]
    first, sources = np.r_[0, np.cumsum(counts)], np.ascontiguousarray(np.concatenate(columns, -1))
    kinds = channel.copy() if correlated else np.full(len(row), INDEPENDENT)
    rows = Rows(TIMES, np.array([0, ROWS]), *np.zeros((2, ROWS), np.int64))
    plain = SystemIndices(
        size_of(N),
        True,
        rows,
        np.array([[[zero, at["rates"][0]], [at["rates"][1], zero]]]),
        np.array([[half, half]]),
        np.hstack([at[name].reshape(2, -1) for name in ("A", "b", "D")]),
        np.array([[zero] * 4 + [start] * 2 + [one, zero, zero, one]]),
        first,
        kinds,
        sources,
    )
    quick = plain._replace(
        alike=rows_alike(first, kinds, sources),
        n_varying=int(zero),
        cadence=cadence_of(rows),
        collapsed_rows=collapsed_rows_of(first, N),
    )
    assert (
        len(set(quick.alike)) == 5
        and quick.cadence.slack > 0
        and len(quick.collapsed_rows.rows) == 27
    )
    return np.concatenate([part.ravel() for part in parts.values()]), plain, quick


CASES = [
    {},
    {"offsets": False},
    {"correlated": True},
    {"by_mode": True},
    {"by_mode": True, "correlated": True},
    {"loadings": "blind"},
    {"loadings": "parallel"},
    {"loadings": "parallel", "by_mode": True},
    {"noise": 1e-3},
    {"shift": 1e5},
    {"known": ["C"]},
    {"known": ["sd"]},
    {"known": ["C", "sd"]},
    {"known": ["C", "cov"], "correlated": True},
    {"known": ["C", "offset"], "correlated": True},
    {"known": ["C", "cov", "offset"], "correlated": True, "by_mode": True},
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_density_and_gradient(case):
    values, plain, quick = problem(**case)
    earlier = values * np.where(np.arange(len(values)) < quick.n_varying, 1.1, 1.0)
    expected, found = (
        gradient_at_second_call(earlier, values, PATH, own) for own in (plain, quick)
    )
    assert np.isfinite(expected[0]) and found[0] == pytest.approx(expected[0], abs=1e-6)
    slopes = expected[1][: quick.n_varying]
    np.testing.assert_allclose(found[1][: len(slopes)], slopes, 1e-6, 1e-9 * np.abs(slopes).max())


@pytest.mark.parametrize("case", CASES, ids=str)
def test_condensed_sites_say_the_same_of_y(case):
    values, plain, quick = problem(**case)
    whole, few = (
        assemble(values, plain, NO_TERMS)[0],
        assemble_collapsed(values, quick, NO_TERMS)[0],
    )
    expected, found = (
        state_moments(s.dynamics, s.rows, s.sites, PATH, True, True) for s in (whole, few)
    )
    np.testing.assert_allclose(found[0], expected[0], 0, 1e-8)
    np.testing.assert_allclose(found[1], expected[1], 1e-7, 1e-9 * expected[1].max())
    collapsed = case.get("loadings") != "parallel"
    assert few.sites.first[-1] == (27 * N + 3 if collapsed else whole.sites.first[-1])


@pytest.mark.parametrize("case", CASES, ids=str)
def test_condensed_sites_keep_the_evidence_of_each_path(case):
    values, plain, quick = problem(**case)
    whole, few = (
        assemble(values, plain, NO_TERMS)[0],
        assemble_collapsed(values, quick, NO_TERMS)[0],
    )
    for path in (PATH, PATH._replace(modes=1 - PATH.modes)):
        assert evidence_of(few, path) == pytest.approx(evidence_of(whole, path), 1e-9, 1e-6)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_rows_that_follow_get_whole_channels(case):
    values, plain, quick = problem(**case)
    expected, found = (assemble(values, own, NO_TERMS)[0].sites.channels for own in (plain, quick))
    # Of the columns behind the loadings, those with the factors of the elimination are in use.
    used = np.arange(found.shape[2]) < 2 + N + np.maximum(plain.kinds, 0)[:, None]
    np.testing.assert_array_equal(found[:, used], expected[:, used])


@pytest.mark.parametrize("loadings", ["full", "blind"])
def test_collapsed_sites_give_the_uniformization_move_the_same_chances(loadings):
    """The same random numbers then give the same paths. The modes are made hard to tell apart."""
    values, plain, quick = problem(loadings, by_mode=True, noise=300.0)
    first_layer, second_layer = plain.sources[:, :CHANNELS][..., [1, -1]]
    values[second_layer] = values[first_layer]  # the offsets and the noise
    systems = assemble(values, plain, NO_TERMS)[0], assemble_collapsed(values, quick, NO_TERMS)[0]
    outcomes = set()
    for seed in range(10):
        expected, found = (
            uniformization_move(own, PATH, 2.0, 0.1, True, 200, np.random.default_rng(seed))[0]
            for own in systems
        )
        np.testing.assert_array_equal(found.times, expected.times)
        outcomes.add(tuple(expected.times))
    assert len(outcomes) > 2, "the move must move"


def test_rows_are_alike_only_in_all_their_loadings_and_spreads():
    places = np.zeros((2, 12, 4), np.uint32)
    places[..., :2] = np.arange(12)[:, None]
    places[1, 5, 3] = places[1, 8, 3] = places[1, 11, 3] = 7
    first, kinds = np.arange(0, 13, 2), np.r_[-1, -1, -1, -2, [-1] * 8]
    np.testing.assert_array_equal(rows_alike(first, kinds, places), [0, 1, 2, 0, 4, 2])


def test_gaps_count_as_equal_only_within_the_rounding_of_the_times():
    def cadence(times):
        return cadence_of(Rows(times, np.array([0, len(times)]), *np.zeros((2, len(times)), int)))

    found = cadence(times := 0.1 * np.arange(5000))
    assert (np.abs(np.diff(times) - found.usual) <= found.slack).all() and found.slack < 1e-12
    assert np.isnan(cadence(times + np.random.default_rng(0).uniform(0, 1e-6, 5000)).usual)
