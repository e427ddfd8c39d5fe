"""The density that the moves act on, and its gradient, against PyMC's own in random models."""

import numpy as np
import pytensor
import pytest
from pytensor.compile.mode import Mode

from pymc_ssde.chain.draws.audit import Audit
from pymc_ssde.chain.parameters.marginal import Marginal
from pymc_ssde.chain.parameters.parameter_updates import ParameterUpdates
from pymc_ssde.chain.parameters.tuning import Options
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.chain.state.memory import ChainState
from pymc_ssde.kernels.ctmc.paths import encode, path_through
from pymc_ssde.reading.plan import plan_of
from pymc_ssde.reading.terms import Kind

from random_models import random_model

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

OPTIONS = Options(0.9, 10, 8, 0.25, 1000.0, True, 0.05, 0.75, 10.0)


class Reference:
    """`model.logp`, of which the normal part is integrated over y by its exact Laplace formula."""

    def __init__(self, model, terms):
        sources = model.free_RVs + model.observed_RVs + model.potentials
        logps = {s.name: p.sum() for s, p in zip(sources, model.logp(sum=False), strict=True)}
        states = [rv for rv in model.free_RVs if rv.name.startswith("y")]
        normal = {rv.name for rv in states} | {term.name for term in terms.of_kind(Kind.GAUSSIAN)}
        self.dropped = {term.name for term in terms.of_kind(Kind.CHILDLESS)}
        self.normal = [n for n in logps if n in normal or n.rpartition("_")[0] in normal]
        self.normal = [name for name in self.normal if name not in self.dropped]
        self.missing = [t.free for t in terms.of_kind(Kind.GAUSSIAN) if t.ends_in_free]
        self.hidden = [*(model.rvs_to_values[rv] for rv in states), *self.missing]
        slopes = pytensor.grad(sum(logps[name] for name in self.normal), self.hidden)
        options = {
            "inputs": model.value_vars,
            "mode": Mode("py", None),
            "on_unused_input": "ignore",
        }
        self.names, self.logps = list(logps), model.compile_fn(list(logps.values()), **options)
        self.slopes = model.compile_fn(slopes, **options)

    def __call__(self, point, hold_y, without=()):
        hidden = self.missing if hold_y else self.hidden
        ends = np.cumsum([0, *(point[variable.name].size for variable in hidden)])

        def at(flat):
            pieces = zip(hidden, np.split(flat, ends[1:]), strict=False)
            return point | {v.name: piece.reshape(point[v.name].shape) for v, piece in pieces}

        def slope(flat):
            return np.concatenate(
                [[], *map(np.ravel, self.slopes(at(flat))[len(self.hidden) - len(hidden) :])]
            )

        origin = slope(np.zeros(ends[-1]))
        precision = np.reshape([origin - slope(e) for e in np.eye(ends[-1])], (ends[-1],) * 2)
        peak = dict(
            zip(self.names, self.logps(at(np.linalg.solve(precision, origin))), strict=True)
        )
        here = dict(zip(self.names, self.logps(point), strict=True))
        kept = [name for name in self.names if name not in {*self.dropped, *without}]
        total = sum(peak[name] if name in self.normal else here[name] for name in kept)
        return total - 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]


def random_point(model, route, rng):
    point = {}
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        shape = route.terms.graph.shape(value)
        point[value.name] = rng.normal(0, 0.8, shape).astype(value.dtype)
    point["k"] = np.array(rng.integers(2 if model["k"].owner.op.name == "bernoulli" else 3))
    process = route.process
    path = path_through(rng.integers(process.n_modes, size=process.timeline.n_nodes), process.rows)
    if process.timeline.ends is not None:  # Jumps at the nodes would leave every share 0 or 1.
        path = path._replace(times=0.95 * path.times)
    return point | {"z_path": encode(path, rng.random(point["z_path"].shape))}


def assert_gradient(sampler, reference, point, chain, rng):
    route, position = sampler.route, sampler.position(point)
    density, gradient = sampler.density(route.open(point, chain)), np.empty(len(position))
    hold_y = sampler.block.given_states
    without = [] if hold_y else [term.name for term in route.likelihood.replaced]

    def both(position):
        moved = sampler.placed(position, point)
        [ours], [gradient[:]] = density(position[None])
        return np.array([ours, reference(moved, hold_y, without)])

    step, far = 1e-6 * rng.normal(size=len(position)), rng.normal(0, 0.8, len(position))
    slope = (both(position + step) - both(position - step))[1] / 2e-6
    ours, own = both(far) - both(position)
    assert ours == pytest.approx(own, rel=1e-7, abs=1e-7)
    assert gradient @ step / 1e-6 == pytest.approx(slope, rel=1e-5, abs=1e-5)


def assert_densities_agree(seed, exposed=False):
    rng = np.random.default_rng(seed)
    model = random_model(rng, exposed)
    [route] = routes_of(plan := plan_of(model))
    chain, held = ChainState([route.new_memory()]), bool(route.layout.held)
    reference, marginal = Reference(model, route.terms), Marginal([route])
    free = [model.rvs_to_values[rv] for rv in model.free_RVs if rv.name[0] in "wsu"]
    samplers = [] if held else ParameterUpdates(route, free, OPTIONS).samplers
    audit = Audit(route, samplers)
    audit.around(plan.point, chain, plan.neighbours)
    by_row = [term for part in route.likelihood.parts for term in part.terms]
    arguments = 7  # of z and y
    comparisons = arguments + len(
        [*samplers, *route.layout.packed.channels, *by_row, *route.likelihood.across_terms]
    )
    for _ in range(3):
        point = random_point(model, route, rng)
        assert marginal.at(point, chain) == pytest.approx(
            reference(point, held), rel=1e-8, abs=1e-8
        )
        assert audit.at(point, chain) >= comparisons
    for sampler in samplers:
        assert_gradient(sampler, reference, point, chain, rng)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 24))]
)
def test_densities_and_gradients_are_the_models(seed, interpreted):
    assert_densities_agree(seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_so_they_are_with_exposures(seed, interpreted):
    assert_densities_agree(seed, exposed=True)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(24, 28))
def test_they_are_so_when_compiled(seed):
    assert_densities_agree(seed)
