"""The most probable path is that of brute force, and one that the model allows."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_ssde as ssde

from monte_carlo import sample
from panels import generator_of
from traces import dataset_of, repeated, slots


def best_of(draws, n_modes, **options):
    with pm.Model():
        ssde.MarkovJumpProcess("z", np.ones((n_modes, n_modes)), times=range(len(draws[0])))
        return ssde.most_probable_modes(dataset_of({"z": np.array([draws])}), **options).values


def test_it_is_the_viterbi_path_of_a_hidden_markov_model(interpreted):
    """Its rows are interleaved, two are tied, one enters a known mode, and no jump goes back."""
    rates, levels = np.array([[0, 0.5, 0.5], [0, 0, 0.2], [0, 0, 0]]), np.array([0.0, 1, -1])
    times, series = np.array([0, 0, 1, 1, 1, 2, 2, 3.0]), np.array(list("ababaaba"))
    x, known = np.array([0, 0.3, 0.9, -0.6, 0.2, -0.7, 0, -0.9]), [*[None] * 6, "on", None]
    with pm.Model(coords={"mode": ["off", "on", "dark"]}) as model:
        z = ssde.MarkovJumpProcess(
            "z",
            rates,
            times=times,
            series=series,
            observed=known,
            entered=np.arange(8) == 6,
            dims="row",
        )
        pm.Normal("x", pm.math.constant(levels)[z], 0.5, observed=x)
    found = ssde.most_probable_modes(sample(model, 1000, 10), model=model)
    paths = np.array(list(itertools.product(range(3), repeat=8)))
    weights = stats.norm.pdf(x, levels[paths], 0.5).prod(axis=1) * (paths[:, 6] == 1)
    for label in "ab":
        for one, two in itertools.pairwise(np.flatnonzero(series == label)):
            step = linalg.expm(generator_of(rates) * (times[two] - times[one]))
            step = step @ rates if two == 6 else step
            weights *= step[paths[:, one], paths[:, two]]
    assert np.sort(weights)[-1] > 1.3 * np.sort(weights)[-2], "2,000 draws can tell the best."
    assert found.dims == ("row",)
    assert found.values.tolist() == [model.coords["mode"][k] for k in paths[weights.argmax()]]


def test_it_makes_no_jump_that_no_draw_made():
    draws = [[0, 0]] * 4 + [[1, 2]] * 3 + [[2, 2]] * 3  # Row by row, the best is 0 and then 2.
    assert best_of(draws, 3).tolist() == [0, 0]


def test_merged_modes_pool_their_weight_but_open_no_new_way():
    draws = [[0]] * 4 + [[1]] * 3 + [[2]] * 3
    assert best_of(draws, 3, merge=list("abb")).tolist() == ["b"]
    # Most draws begin in a, and most leave b for c, but none that comes from a can do so.
    draws = [[0, 1, 1]] * 4 + [[3, 2, 3]] * 3 + [[2, 2, 3]] * 2
    assert best_of(draws, 4, merge=list("abbc")).tolist() == list("abb")


@pytest.mark.parametrize("seed", range(4))
def test_merged_states_against_brute_force(seed):
    draws, states = np.random.default_rng(seed).integers(5, size=(9, 4)), np.array([0, 0, 1, 1, 2])
    merged, scores = states[draws], {}
    for path in map(np.array, itertools.product(range(5), repeat=4)):
        if ((draws == path)[:, 1:] & (draws == path)[:, :-1]).any(axis=0).all():
            same = merged == states[path]
            pairs = (same[:, 1:] & same[:, :-1]).sum(axis=0)
            scores[tuple(states[path])] = pairs.prod() / same[:, 1:-1].sum(axis=0).prod()
    assert scores[tuple(best_of(draws, 5, merge=states))] == pytest.approx(max(scores.values()))


def test_it_takes_paths_at_other_times_in_any_order():
    with pm.Model(coords={"mode": list("pqr")}):
        ssde.MarkovJumpProcess("z", np.ones((3, 3)), times=[0, 4, 0, 4], series=list("aabb"))
        idata = repeated(1, z_path=slots([0, 1, 0, 2], [0, 1, 2, 0]))
        paths = ssde.sample_paths(idata, [3, 1, 0.5, 3], series=list("abab"))
        assert ssde.most_probable_modes(paths).values.tolist() == list("qrpp")
