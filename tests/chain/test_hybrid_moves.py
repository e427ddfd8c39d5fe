"""Joint-distribution tests (Geweke 2004) of the moves of a HybridSDE, and its gradient.

Everything is drawn from the prior on a coarse mesh, whose steps are far from linear. A valid move
then changes the expectation of nothing. Many short series of one model give the replicates.
"""

import functools
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ssde as ssde
from pymc_ssde.chain.likelihood.fitted import Fitted
from pymc_ssde.chain.moves import block_moves
from pymc_ssde.chain.parameters.fixed_trajectories import FixedTrajectories
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.chain.state.jump_record import JumpRecord
from pymc_ssde.chain.state.memory import ChainState
from pymc_ssde.kernels.ctmc.paths import encode, modes_at_rows
from pymc_ssde.kernels.hmc.trajectories import Lengths
from pymc_ssde.kernels.linalg.arrays import Path

import hybrids
from calibration import FAULTS
from monte_carlo import STANDARD_ERRORS

pytestmark = pytest.mark.long

TIMES, SERIES, REPLICATES = np.array([0.0, 0.5, 0.5, 1.2, 2.0]), 4000, 1000
EXPOSURES = [0.5, 0.0, 0.4, 0.8, 0.3]
CASES = {
    "constant rates": functools.partial(hybrids.well, False),
    "rates by state": hybrids.well,
    "counts": hybrids.well,
    "plane": functools.partial(hybrids.pendulum, 0.5),
    "singular": hybrids.pendulum,
    "inputs and noise": hybrids.gene,
    "averaged": lambda times, **rows: hybrids.well(
        times=times, exposure=np.resize(EXPOSURES, len(times)), **rows
    ),
}


class Joint:
    """A model whose data are a free variable that no step is given, and its exact draws."""

    def __init__(self, case, count):
        self.case, self.count, self.rng = case, count, np.random.default_rng(0)
        rows = {"times": np.tile(TIMES, count), "series": np.arange(count).repeat(len(TIMES))}
        with pm.Model() as self.model:
            z, y = CASES[case](dt=0.25, max_jumps=40 + 10 * count, **rows)
            y = ssde.average(y) if case == "averaged" else y
            seen, noise = y if y.ndim == 1 else y[:, 0], pm.LogNormal("noise", 0, 0.3)
            if case == "counts":
                x = pm.Poisson("x", 2 * noise * pt.exp(seen))
            elif case == "averaged":
                x = pm.Normal("x", seen, 0.3 * noise)
            else:
                x = pm.Normal("x", seen, noise * pt.constant(hybrids.SIGMA)[z])
            pm.Potential("keeps x from being integrated out", 0.0 * x.sum())
        self.free = [rv for rv in self.model.free_RVs if rv.name[0] not in "xyz"]
        self.point = self.model.initial_point()

    @functools.cached_property
    def route(self):
        return routes_of(self.model)[0]

    def draw(self):
        """A point, with its path and y at the nodes."""
        rng, route, process = self.rng, self.route, self.route.process
        point = self.point | {f"{rv.name}_log__": np.array(rng.normal(0, 0.3)) for rv in self.free}
        current = route.open(point, ChainState([route.new_memory()]))
        given = route.layout.packed.coefficients(route.likelihood.values(current))
        firsts = rng.random(self.count) < (0.6 if process.width == 1 else 0.5)
        start = Path(np.zeros(self.count), firsts.astype(np.int64), np.arange(self.count + 1))
        path, nodes = route.moves.hybrid.simulated(
            given, start, route.layout.storage.max_entries, rng
        )
        point = route.layout.showing(point, states=nodes[route.moves.hybrid.mesh.nodes])
        y, noise = self.seen(nodes), np.exp(point["noise_log__"])
        if self.case == "counts":
            x = rng.poisson(2 * noise * np.exp(y))
        elif self.case == "averaged":
            x = rng.normal(y, 0.3 * noise)
        else:
            x = rng.normal(y, noise * hybrids.SIGMA[modes_at_rows(path, process.rows)])
        slots = encode(path, rng.random(point["z_path"].shape))
        return point | {"x": x, "z_path": slots}, path, nodes

    def seen(self, nodes):
        """What the data are centred on."""
        shown = self.route.layout.showing({}, states=nodes[self.route.moves.hybrid.mesh.nodes])
        return shown.get("y_exposure_mean", shown["y"]).reshape(len(shown["y"]), -1)[:, 0]

    def summaries(self, x, path, nodes):
        """By series."""
        mesh = self.route.moves.hybrid.mesh
        modes = modes_at_rows(path, mesh.rows)[:, None]
        x = np.log(0.5 + x) - 0.7 if self.case == "counts" else x
        steps = np.diff(nodes.reshape(self.count, -1, nodes.shape[1]), axis=1) ** 2
        parts = [modes, nodes, nodes**2, modes * nodes, steps, (self.seen(nodes) - x) ** 2]
        parts += [np.add.reduceat(own, path.first[:-1]) for own in (path.times > 0, path.times)]
        return np.hstack([part.reshape(self.count, -1) for part in parts])


joint = functools.cache(Joint)


def worst(changes):
    assert (changes[:, -1] != 0).mean() > 0.3, "the jumps must move"
    return np.abs(changes.mean(0) / (changes.std(0) / np.sqrt(len(changes)) + 1e-300)).max()


def shift_by_blocks(case, adapted=False):
    own = joint(case, SERIES)
    own.rng = rng = np.random.default_rng(0)
    route, (point, path, nodes) = own.route, own.draw()
    current = route.open(point, ChainState([route.new_memory()]))
    # The guide may know the data, but not the draw that is to be moved.
    blind = replace(current, path=own.draw()[1], states=0 * current.states)
    route.likelihood.fit(blind, route.moves._moments, weight=1.0)
    route.moves.settle(blind, rng)
    current.memory.log_renewed = np.log(0.5)
    if adapted:  # The rates have nothing to do with the model's, and differ from gap to gap.
        fitted, factors = rng.lognormal(0, 0.7, (2, len(point["x"]), 2, 2)) * (1 - np.eye(2))
        current.memory.jump_record = JumpRecord(fitted=fitted, factors=factors)
    moved = nodes
    for _ in range(4):
        moved = route.moves._move(current, route.moves._guided_sampler(current), moved, rng, False)
    after = own.summaries(point["x"], current.path, moved)
    return worst(after - own.summaries(point["x"], path, nodes))


@pytest.mark.parametrize("case", CASES)
def test_blocks_keep_the_joint_distribution(case):
    assert shift_by_blocks(case) < STANDARD_ERRORS


@pytest.mark.parametrize("case", ["constant rates", "rates by state", "counts", "inputs and noise"])
def test_so_they_do_with_adapted_rates(case):
    assert shift_by_blocks(case, adapted=True) < STANDARD_ERRORS


@pytest.mark.parametrize(
    ("case", "factor"), [("constant rates", 0.5), ("rates by state", 0.5), ("singular", 0.0)]
)
def test_blocks_that_are_judged_too_kindly_are_found(case, factor, monkeypatch):
    propose = block_moves.propose_blocks

    def faulty(*arguments):
        proposal = propose(*arguments)
        return proposal._replace(log_ratios=factor * proposal.log_ratios)

    monkeypatch.setattr(block_moves, "propose_blocks", faulty)
    # The kernel that makes all passes at once cannot be patched.
    monkeypatch.setattr(block_moves.BlockMoves, "needs_no_judging", False)
    assert shift_by_blocks(case) > STANDARD_ERRORS


def test_so_is_a_dropped_correction_for_counts(monkeypatch):
    monkeypatch.setattr(Fitted, "log_ratio", lambda _, own: 0 * own.states[:, 0])
    assert shift_by_blocks("counts") > STANDARD_ERRORS


def stepping(own, sweeps=3):
    """A step that has taken its guide and its scales from other data."""
    step = ssde.MarginalNUTS(own.free, model=own.model, sweeps=sweeps, step_scale=1.0, rng=1)
    step.stop_tuning()
    return step, step.step(own.draw()[0])[0]


def shift_by_steps(own, sweeps=3):
    own.rng = np.random.default_rng(0)
    step, _ = stepping(own, sweeps)
    [memory], changes = step._memories, []

    def summary(point, path, nodes):
        logs = np.array([point[f"{rv.name}_log__"] for rv in own.free])
        process = own.summaries(point["x"], path, nodes)[0]
        return np.r_[logs, logs**2, np.outer(logs, process[::4]).ravel(), process]

    for _ in range(REPLICATES):
        point, path, memory.nodes = before = own.draw()
        memory.momentum = own.rng.standard_normal(len(own.free))
        point, _ = step.step(point)
        changes.append(summary(point, memory.path, memory.nodes) - summary(*before))
    return worst(np.array(changes))


@pytest.mark.parametrize("case", ["rates by state", "counts", "singular", "inputs and noise"])
def test_steps_with_free_parameters_keep_it_too(case):
    assert shift_by_steps(joint(case, 1)) < STANDARD_ERRORS


@pytest.mark.parametrize("case", ["constant rates", "rates by state"])
def test_so_do_fixed_trajectories_that_keep_their_momentum(case, monkeypatch):
    """Their steps are so long that many are refused, which must reverse the momentum."""
    monkeypatch.setattr(FixedTrajectories, "plan", lambda *_: Lengths(0.0, 5.0, 2.5))
    assert shift_by_steps(joint(case, 1), sweeps=8) < STANDARD_ERRORS


def test_a_dropped_jacobian_is_found():
    with FAULTS["jacobian"]():
        assert shift_by_steps(Joint("rates by state", 1)) > STANDARD_ERRORS


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_matches_finite_differences(case):
    step, point = stepping(own := joint(case, 1))
    current = own.route.open(point, step._chain)
    [sampler] = step._updates[0].samplers
    position, steps = sampler.position(point), 1e-6 * np.eye(sampler.dimension)
    levels, gradients = sampler.density(current)(np.vstack([position + steps, position - steps]))
    slopes = np.subtract(*np.split(levels, 2)) / 2e-6
    np.testing.assert_allclose(gradients[0], slopes, rtol=1e-4, atol=1e-4)
