"""Known modes and stationary starts through pm.sample, and what the functions of a trace make of
them, against the answers in `panels`.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of

from monte_carlo import (
    assert_matches_weighted,
    assert_mean,
    assert_moments,
    sample,
)
from oracles import dense_prior
from panels import conditional_moments, panel_scores, seen_through, stationary, weighted_paths
from traces import repeated

RATES = np.array([[0, 0.9, 0.1], [0.5, 0, 0.7], [0.8, 0, 0]])
CONFUSION = np.array([[0.8, 0.2], [0.3, 0.7], [0.5, 0.5]])


def random_panel(seed, n_rows, n_modes):
    """Interleaved series, with single modes, sets, gaps in the record, entries and a long gap."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(0.2, n_rows) + 30 * (np.arange(n_rows) == n_rows // 2))
    series, modes = np.arange(n_rows) % 3, rng.integers(n_modes, size=n_rows)
    allowed = (modes[:, None] == np.arange(n_modes)) | (rng.random((n_rows, n_modes)) < 0.25)
    entered = (allowed.sum(1) == 1) & (rng.random(n_rows) < 0.5) & (np.arange(n_rows) >= 3)
    return times, series, allowed, entered


@pytest.mark.parametrize(
    ("n_modes", "n_groups", "known"), [(2, 1, 0), (3, 2, 1), (3, 150, 0), (5, 150, 1)]
)
def test_the_density_and_its_gradient_are_those_of_the_forward_algorithm(
    n_modes, n_groups, known, interpreted
):
    """Gaps share their powers or go in batches, of which there are several."""
    times, series, allowed, entered = random_panel(n_modes, 150, n_modes)
    allowed |= ~entered[:, None] & (not known)
    rng, group = np.random.default_rng(0), np.arange(150) % n_groups
    base = rng.gamma(2, 0.4, (n_groups, n_modes, n_modes)) * (1 - np.eye(n_modes))
    base[:, 0, -1] *= n_modes == 2
    base[:3] = base[0]
    slopes = rng.normal(0, 0.5, (n_modes, n_modes, 3))
    with pm.Model() as model:
        rates = base * pt.exp(slopes @ pm.Flat("w", shape=3))
        rows = {"times": times, "series": series, "group": group}
        ssde.MarkovJumpProcess(
            "z", rates, init_probs="stationary", observed=allowed, entered=entered, **rows
        )
        step = ssde.MarginalNUTS()

    def expected(w):
        own = (base * np.exp(slopes @ w))[group]
        return panel_scores(times, series, own, stationary(own[0]), allowed, entered).sum()

    [route], w = routes_of(model), np.array([0.3, -0.5, 0.2])
    current = route.open(model.initial_point(), step._chain)
    [level], [gradient] = step._updates[0].samplers[0].density(current, summed=True)(w[None])
    assert level == pytest.approx(expected(w), rel=1e-12)
    differences = [(expected(w + h) - expected(w - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient, differences, 1e-5)


@pytest.mark.parametrize("complete", [False, True])
def test_scores_and_left_out_densities_without_an_sde(complete, interpreted):
    times, series, allowed, entered = random_panel(1, 24, 3)
    if complete:
        times, modes = np.arange(24) / 5, np.cumsum(np.arange(24).reshape(8, 3) % 5 > 0, 0) % 3
        allowed, entered = (
            modes.reshape(24, 1) == np.arange(3),
            np.diff(modes, axis=0, prepend=modes[:1]).ravel() != 0,
        )
    still, grades = np.full(24, complete), np.arange(24) % 2
    with pm.Model() as model:
        rows = {"times": times, "series": series, "entered": complete or entered}
        z = ssde.MarkovJumpProcess("z", RATES, observed=allowed, **rows)
        pm.Categorical("grade", pt.constant(CONFUSION)[z], observed=grades)
        idata = ssde.compute_log_likelihood(sample(model, 4, 2, 1))
        scores = ssde.filter_forward(idata)["log_predictive"][0, 0]

    def scores_without(mode_at=-1, grade_at=-1):
        modes, marks = (np.arange(24) != row for row in (mode_at, grade_at))
        table = (allowed | ~modes[:, None]) * CONFUSION.T[grades] ** marks[:, None]
        return panel_scores(
            times, series, [RATES] * 24, [1 / 3] * 3, table, entered & modes, still & modes
        )

    np.testing.assert_allclose(scores, whole := scores_without())
    rows = np.flatnonzero(~allowed.all(1))
    expected = [whole.sum() - scores_without(mode_at=row).sum() for row in rows]
    np.testing.assert_allclose(idata.log_likelihood["z_observed"][0, -1], expected, atol=1e-8)
    expected = [whole.sum() - scores_without(grade_at=row).sum() for row in range(24)]
    np.testing.assert_allclose(idata.log_likelihood["grade"][0, -1], expected, atol=1e-8)
    assert idata.posterior_predictive["z_observed"].shape == (1, 4, len(rows), 3)


def test_the_density_of_stationary_starts_given_a_path_is_a_dense_gaussian(interpreted):
    """In two dimensions and seen exactly, beside an SDE whose start does not go by mode."""
    times, modes, rng = (
        np.array([0, 0.4, 1, 0, 0.7]),
        np.array([0, 1, 1, 2, 0]),
        np.random.default_rng(0),
    )
    base, b = rng.normal(0, 0.3, (3, 2, 2)) - np.eye(2), rng.normal(size=(3, 2))
    D, seen = (
        np.array([[1, 0.3], [0.3, 0.5]]) * np.array([1, 2, 3])[:, None, None],
        rng.normal(size=(5, 3)),
    )
    with pm.Model() as model:
        w, rows = pt.exp(pm.Flat("w", shape=3)), {"times": times, "series": [0, 0, 0, 1, 1]}
        z = ssde.MarkovJumpProcess("z", RATES, observed=modes, entered=True, **rows)
        start = {"init_mean": "stationary", "init_cov": "stationary"}
        ssde.SwitchingSDE(
            "y", z, A=w[0] * base, b=w[1] * b, D=w[2] * D, observed=seen[:, :2], **start
        )
        ssde.SwitchingSDE("u", z, A=-1, b=0, D=2, init_mean=0, init_cov=1, observed=seen[:, 2])
        step = ssde.MarginalNUTS()

    def expected(logs):
        A, drift, noise = (
            own * factor for own, factor in zip((base, b, D), np.exp(logs), strict=True)
        )
        total, (means, covs) = 0.0, conditional_moments(RATES, A, drift, noise)
        for rows in (slice(3), slice(3, 5)):
            k = modes[rows][0]
            first = means[k], covs[k]
            moments = dense_prior(times[rows], times[rows], modes[rows], A, drift, noise, *first)
            total += stats.multivariate_normal(*moments).logpdf(seen[rows, :2].ravel())
        return total

    current, w = (
        routes_of(model)[0].open(model.initial_point(), step._chain),
        np.array([0.3, -0.5, 0.2]),
    )
    levels, gradients = step._updates[0].samplers[0].density(current)(np.array([w, 0 * w]))
    assert levels[0] - levels[1] == pytest.approx(expected(w) - expected(0 * w), rel=1e-9)
    assert levels[0] == pytest.approx(model.compile_logp()({**current.point, "w": w}), rel=1e-9)
    differences = [(expected(w + h) - expected(w - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradients[0], differences, 1e-6)


@pytest.mark.long
def test_a_path_that_is_known_gives_the_conjugate_posterior():
    times, modes = [0, 0.4, 1.5, 1.7, 3.0, 0, 2.0, 2.5], [0, 1, 0, 1, 1, 1, 0, 0]
    with pm.Model() as model:
        rows = {"times": times, "series": [0] * 5 + [1] * 3}
        ssde.MarkovJumpProcess(
            "z", pm.Gamma("rates", 2, 1, shape=2), observed=modes, entered=True, **rows
        )
        idata = sample(model, 1000, 300)
        switches = ssde.switch_times(idata)
    counts, stays = 2 + np.array([2, 2]), 1 + np.array([0.4 + 0.2 + 0.5, 1.1 + 1.3 + 2])
    assert_moments(idata.posterior["rates"], counts / stays, np.sqrt(counts) / stays)
    np.testing.assert_allclose(switches["time"], np.tile([0.4, 1.5, 1.7, 2.0], 2000))


@pytest.mark.long
def test_three_modes_in_a_row_make_a_stay_that_is_gamma():
    lives, died = np.array([2.1, 3.5, 1.2, 4.0, 2.8]), np.array([1, 1, 1, 0, 1], bool)
    visible, dead = np.array([0, 0, 0, 1]), np.c_[np.zeros(5, bool), died].ravel()
    with pm.Model():
        ssde.MarkovJumpProcess(
            "z",
            pm.Gamma("rate", 2, 1) * np.eye(4, k=1),
            times=np.c_[0 * lives, lives].ravel(),
            series=np.repeat(np.arange(5), 2),
            init_probs=[1, 0, 0, 0],
            observed=dead[:, None] == visible,
            entered=dead,
        )
        idata = sample(None, 1000, 300)
        stays = ssde.dwell_times(idata, merge=visible).query("mode == 0")
    rates = np.linspace(1e-3, 8, 4000)
    life = stats.gamma(3, scale=1 / rates[:, None])
    weights = stats.gamma.pdf(rates, 2) * np.where(died, life.pdf(lives), life.sf(lives)).prod(1)
    mean = np.average(rates, weights=weights)
    assert_moments(
        idata.posterior["rate"], mean, np.average((rates - mean) ** 2, weights=weights) ** 0.5
    )
    np.testing.assert_allclose(stays["duration"], np.tile(lives, 2000))


TIMES, X = (
    np.array([0, 0.5, 1.1, 1.1, 1.8, 2.6, 3.0]),
    np.array([1.2, 0.4, 0.9, np.nan, 0, -1, 0.2]),
)
ALLOWED = np.array(
    [[1, 1, 1], [1, 1, 0], [0, 0, 1], [1, 1, 1], [1, 1, 1], [1, 0, 0], [0, 1, 0]], bool
)
ENTERED = np.array([-1, -1, 2, -1, -1, -1, 1])
LEVEL, DECAY = np.array([-1.0, 1.0, 0.3]), np.array([1.0, 2.0, 0.7])
COUNTS = np.array([4, 1, 3, 2, 1, 0, 1.0])
# What the routes differ in: the likelihood in PyMC and in SciPy, its data, and D.
ROUTES = {
    "Summed": (None, None, np.nan * X, 0.5),
    "Integrated": (lambda y: pm.Normal("x", y, 0.6, observed=X), None, X, 0.5),
    "singular": (lambda y: pm.Normal("x", y, 0.6, observed=X), None, X, np.array([0.5, 0, 0.9])),
    "Corrected": (
        lambda y: pm.Poisson("x", pt.exp(y), observed=COUNTS),
        lambda x, y: stats.poisson.logpmf(x, np.exp(y)),
        COUNTS,
        0.5,
    ),
}


def series_model(name, scale, decay, times=TIMES, observed=ALLOWED, entered=ENTERED >= 0):
    likelihood, _, _, D = ROUTES[name]
    known = {"observed": observed, "entered": entered, "init_probs": "stationary"}
    z = ssde.MarkovJumpProcess("z", RATES * scale, times=times, max_jumps=80, **known)
    if likelihood is not None:
        start = {"init_mean": "stationary", "init_cov": "stationary"}
        likelihood(
            ssde.SwitchingSDE("y", z, A=-decay * DECAY, b=decay * DECAY * LEVEL, D=D, **start)
        )


def weighted(name, scale, decay, allowed=ALLOWED, entered=ENTERED, x=None, times=TIMES, still=None):
    _, family, data, D = ROUTES[name]
    A, rng = -np.reshape(decay, (-1, 1)) * DECAY, np.random.default_rng(0)
    likelihood = seen_through(allowed, data if x is None else x, *filter(None, [family]))
    sde = A[..., None, None], (-A * LEVEL)[..., None], np.reshape(D, (-1, 1, 1))
    mean, cov = conditional_moments(scale[:, None, None] * RATES, *sde)
    return weighted_paths(
        rng,
        times,
        RATES,
        scale,
        (A, -A * LEVEL, D),
        (mean[..., 0], cov[..., 0, 0]),
        likelihood,
        entered,
        still,
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", ROUTES)
def test_known_modes_and_stationary_starts_on_each_route(name):
    with pm.Model() as model:
        series_model(name, pm.Gamma("scale", 3, 3), pm.Gamma("decay", 3, 3))
    idata = sample(model, 1000, 300)
    assert type(routes_of(model)[0]).__name__ == name.replace("singular", "Integrated")
    scale, decay = np.random.default_rng(1).gamma(3, 1 / 3, (2, 600_000))
    exact, posterior = weighted(name, scale, decay), idata.posterior
    pairs = {
        "scale": (posterior["scale"], scale),
        "decay": (posterior["decay"], decay),
        "jumps": (idata.sample_stats["n_jumps"], exact.jumps),
        "z": (
            posterior["z"].values[..., None] == np.arange(3),
            exact.modes[..., None] == np.arange(3),
        ),
    }
    if name != "Summed":
        pairs["y"] = posterior["y"][..., 0], exact.first_state
    for what, (draws, particles) in pairs.items():
        assert_matches_weighted(draws, particles, exact.log_weights, what)
    switches = ssde.switch_times(idata, model=model)
    for time, mode in [(1.1, 2), (3.0, 1)]:
        assert (switches["to_mode"][switches["time"] == time] == mode).sum() == 2000


@pytest.mark.parametrize("scale", [1e-6, 1.0])
def test_particles_reach_modes_that_take_several_rare_jumps(scale, interpreted):
    """The SDE says nothing about z, so the modes add the score that they have on their own."""
    rates = scale * (np.eye(5, k=1) + 2 * np.eye(5, k=-1) + np.diag([0.1, 0.1, 3], 2))
    rates[4], times, modes, entered = (
        0,
        np.arange(5.0),
        np.array([0, 3, 0, 0, 4]),
        np.arange(5) == 4,
    )

    def scores(**known):
        with pm.Model():
            z = ssde.MarkovJumpProcess("z", rates * pm.Flat("one"), times=times, **known)
            ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, init_mean=0, init_cov=1, observed=times / 4)
            options = {"random_seed": 1, "max_particles": 256, "tolerance": 9}
            return ssde.filter_forward(repeated(100, one=1.0), **options)["log_predictive"].values

    found = (scores(observed=modes, entered=entered) - scores()).sum(-1)
    expected = panel_scores(times, [0] * 5, [rates] * 5, [0.2] * 5, np.eye(5)[modes], entered)
    assert np.isfinite(found).all()
    assert_mean(np.exp(found - expected.sum()), 1, least_effective=50)


def assert_left_out(values, whole, part):
    """The posterior mean of 1 / p(point | the rest, a draw) is 1 / p(point | the rest)."""
    inverse = np.exp(part.log_evidence - whole.log_evidence)
    assert_mean(np.exp(-values), inverse, inverse * np.hypot(whole.error, part.error))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("complete", [False, True])
def test_scores_and_left_out_densities_beside_an_sde(complete):
    allowed, entered, still, ones = ALLOWED, ENTERED, np.full(7, complete), np.ones(400_000)
    if complete:
        allowed, entered = (
            np.eye(3, dtype=bool)[[0, 1, 2, 2, 2, 0, 1]],
            np.array([-1, 1, 2, -1, -1, 0, 1]),
        )
    with pm.Model() as model:
        series_model("Integrated", 1.0, 1.0, observed=allowed, entered=complete or entered >= 0)
        idata = ssde.compute_log_likelihood(sample(model, 1000, 100))
        scores = ssde.filter_forward(idata, thin=10, random_seed=1)["log_predictive"]
    whole = weighted("Integrated", ones, 1.0, allowed, entered, still=still)
    assert_mean(np.exp(scores.sum(scores.dims[-1]) - whole.log_evidence), 1, whole.error)
    for point, row in enumerate(np.flatnonzero(~allowed.all(1))):
        kept = np.arange(7) != row
        others = allowed | ~kept[:, None], np.where(kept, entered, -1)
        part = weighted("Integrated", ones, 1.0, *others, still=still & kept)
        assert_left_out(idata.log_likelihood["z_observed"].values[..., point], whole, part)
    for point, row in [(0, 0), (2, 2), (5, 6)]:
        x = np.where(np.arange(7) == row, np.nan, X)
        part = weighted("Integrated", ones, 1.0, allowed, entered, x, still=still)
        assert_left_out(idata.log_likelihood["x_observed"].values[..., point], whole, part)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_every_function_of_a_trace_takes_such_a_fit(interpreted, tmp_path):
    def declared(**changes):
        with pm.Model() as model:
            series_model("Integrated", pm.Gamma("scale", 3, 3), pm.Gamma("decay", 3, 3), **changes)
        return model

    fit = ssde.decode(repeated(12, scale=1.0, decay=1.0), sweeps=2, model=declared(), random_seed=1)
    fit.to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    with declared():
        paths = ssde.sample_paths(idata, [1.1 - 1e-9, 1.1, 4.0], random_seed=1)
        assert (ssde.mode_probabilities(idata).values[~ALLOWED] == 0).all()
        assert ssde.plot_paths(idata).lines and len(ssde.diagnose(idata).chains) == 2
    assert (paths["z"][..., 0] != 2).all() and (paths["z"][..., 1] == 2).all()
    assert set(paths) == {"z", "y", "x"}
    for entered in (None, ALLOWED.sum(1) == 1):
        with pytest.raises(ValueError, match="do not jump where `entered`"):
            ssde.switch_times(idata, model=declared(entered=entered))


def test_labels_switch_with_a_stationary_start(interpreted):
    with pm.Model():
        level, rates = pm.Normal("level", shape=2), pm.Gamma("rates", 2, 2, shape=2)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, init_probs="stationary")
        ssde.SwitchingSDE("y", z, A=-1, b=level, D=1, init_mean="stationary", init_cov=1)
        fit = ssde.decode(repeated(2, level=[1.0, -1.0], rates=[0.5, 2.0]), sweeps=1)
        renamed = ssde.relabel(fit, "level").posterior
    np.testing.assert_array_equal(renamed["rates"][0, 0], [2.0, 0.5])
    np.testing.assert_array_equal(renamed["z"], 1 - fit.posterior["z"])
