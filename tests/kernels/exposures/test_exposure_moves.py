"""Joint-distribution tests of the moves for exposures, as in `test_invariance`."""

from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.linalg import expm

from pymc_ssde.chain.moves.exposure_moves import Exposures
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.kernels.ctmc.entries import keeps_entries
from pymc_ssde.kernels.ctmc.paths import jump_law, modes_at_rows, path_statistics
from pymc_ssde.kernels.exposures.allotments import allotments_of
from pymc_ssde.kernels.exposures.occupancy import shares_in_gaps
from pymc_ssde.kernels.hmm.backward_sampling import draw_path
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.hmm.summing import mode_chain
from pymc_ssde.kernels.hybrid.blocks import Effort, propose_blocks
from pymc_ssde.kernels.hybrid.transition import LINEAR
from pymc_ssde.kernels.jit.streams import stream_of
from pymc_ssde.kernels.kalman.averaging import with_means
from pymc_ssde.kernels.kalman.sampling import draw_states
from pymc_ssde.kernels.kalman.transitions import prepare_dynamics
from pymc_ssde.kernels.linalg.arrays import Rows, Sites, SwitchingSystem
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.blocks import Scan
from pymc_ssde.kernels.moves.windows import window_sweeps
from pymc_ssde.symbolic.graph import Graph

from monte_carlo import STANDARD_ERRORS

SERIES, ROOM, NOISE, COUPLING = 8_000, 200_000, 0.25, 0.01
TIMES, GROUPS = np.array([0.0, 0.5, 0.5, 1.2, 1.6, 3.0]), np.array([0, 0, 1, 0, 1, 0])
ENTERED, LEVEL = np.array([-1, -1, -1, -1, 2, -1]), np.array([-1.0, 0.0, 1.0])
RATES = np.array(
    [[[0, 0.9, 0.1], [0.4, 0, 2], [1.2, 0, 0]], [[0, 0.1, 0.2], [4, 0, 0], [0, 0.3, 0]]]
)


def prior_draw(rng, entered):
    groups, count = np.tile(GROUPS, SERIES), SERIES * len(TIMES)
    rows = Rows(np.tile(TIMES, SERIES), np.arange(SERIES + 1) * len(TIMES), groups, 0 * groups)
    law, allowed = jump_law(RATES, np.tile([0.5, 0.2, 0.3], (SERIES, 1))), np.zeros((count, 3))
    if entered:
        rows = rows._replace(entered=np.tile(ENTERED, SERIES))
        allowed[rows.entered >= 0, :2] = -np.inf
    chain = mode_chain(law, distinct_gaps(rows), False)
    chain.table[:] = allowed
    scalar = np.array([[-1.0, -2, 0.02], [0.0, 0, 0.3], [0.3, 2, 0.0]])
    initial = with_means(np.tile([0.0, 0.0, 0.1], (SERIES, 1)), 1, 0.0, 0.0)
    dynamics = prepare_dynamics(size_of(2), 3, with_means(scalar, 1, 0.0, COUPLING), initial)
    sites = Sites(np.zeros(count + 1, np.int64), np.zeros((1, 0, 4)), allowed)
    return SwitchingSystem(rows, law, dynamics, sites), draw_path(chain, rows, ROOM, rng).path


def frame_means(modes, shares):
    """The mode at the start of a gap shifts its level."""
    return (shares * LEVEL).sum(axis=1) + 0.2 * modes[np.arange(-1, SERIES * len(TIMES) - 1)]


def along(rows, path):
    return frame_means(modes_at_rows(path, rows), shares_in_gaps(path, rows, 3))


def frame_likelihood(x):
    modes, shares = (
        pt.tensor("z", dtype="int8", shape=x.shape),
        pt.tensor("shares", shape=(len(x), 3)),
    )
    graph = Graph({modes: np.zeros(len(x), np.int8), shares: np.zeros((len(x), 3))})
    process = SimpleNamespace(timeline=SimpleNamespace(n_nodes=len(x)))
    nodes = np.flatnonzero(np.arange(len(x)) % len(TIMES))
    term = SimpleNamespace(
        logps=[-0.5 * ((x - frame_means(modes, shares))[nodes] / NOISE) ** 2], rows=nodes
    )
    return RowLikelihood(
        SimpleNamespace(graph=graph, modes=modes, shares=shares, process=process), [term]
    )


def worst_shift(rows, paths, residuals):
    def summaries(path, errors):
        gaps = path_statistics(
            path, rows._replace(rate_group=np.arange(len(rows.times))), len(rows.times), 3
        )
        errors = errors.reshape(SERIES, -1)[:, 1:]
        jumps = (gaps * (1 - np.eye(3))).sum((1, 2)).reshape(SERIES, -1)
        modes = modes_at_rows(path, rows).reshape(SERIES, -1)
        detours = (jumps == 2) & (modes != np.roll(modes, -1, axis=1))
        pooled = np.c_[(jumps == 1).sum(1), detours.sum(1), (errors**2).sum(1)]
        return np.hstack([gaps.reshape(SERIES, -1), errors, errors**2, pooled])

    before, after = map(summaries, paths, residuals)
    assert (change := after - before).any(axis=1).mean() > 0.5, "the move must move"
    assert keeps_entries(paths[1], rows)
    return np.abs(change.mean(0) / (change.std(0) / np.sqrt(SERIES) + 1e-300)).max()


def at(system, x, path):
    exposures = Exposures(system, frame_likelihood(x), {}, True)
    memory = SimpleNamespace(proposals=exposures.fitted_proposals(), windows=np.zeros(3))
    return exposures, SimpleNamespace(path=path, memory=memory)


def at_random(proposals, rng):
    shape = proposals.allotments.by_class.shape
    return proposals._replace(allotments=allotments_of(rng.choice([0.1, 0.4, 1.7], shape)))


def moved_by_occupancy(move, entered, fault):
    rng = np.random.default_rng(1)
    system, path = prior_draw(rng, entered)
    x = rng.normal(along(system.rows, path), NOISE)
    exposures, current = at(fault(system), x, path)
    if move == "allotted":  # Any allotments are valid.
        current.memory.proposals = at_random(current.memory.proposals, rng)
    for _ in range(3 if move == "shift" else 10):
        if move == "shift":
            exposures.shift(current, 8, rng)
        else:
            exposures.redraw(current, ROOM, rng)
    paths = path, current.path
    return worst_shift(system.rows, paths, [x - along(system.rows, own) for own in paths])


def moved_by_means(move, entered, fault):
    rng = np.random.default_rng(2)
    system, path = prior_draw(rng, entered)
    rows, count = system.rows._replace(coupling=COUPLING), len(system.rows.times)

    def drawn(sites, path):
        return draw_states(system.dynamics, rows, sites, path, rng.standard_normal((count, 2)))

    states = drawn(system.sites, path)
    channels = np.tile([0.0, NOISE**2, 0.0, 1.0], (1, count, 1))
    x = channels[0, :, 0] = rng.normal(states[:, 1], NOISE)
    sites = Sites(np.arange(count + 1), channels, system.sites.mode_terms)
    system, moved, later = fault(system._replace(rows=rows, sites=sites)), path, states
    if move == "windows":
        moved = window_sweeps(
            system, path, np.array([1, 2, 8] * 2), np.full(6, 4), ROOM, rng, None, NO_ADAPTED_RATES
        )[0]
        later = drawn(sites, moved)
    if move == "judged":  # The occupancy is observed too.
        frames = rng.normal(along(rows, path), NOISE)
        exposures, current = at(system, frames, path)
        current.memory.proposals = exposures.even_proposals()
        for width, shifts in [(2, 0), (3, 0), (1, 2), (9, 0), (2, 0), (1, 2)]:
            exposures.move_windows(current, width, shifts, ROOM, rng)
        moved, later = current.path, drawn(sites, current.path)
    for width in (2, 3, 2, 3) if move == "blocks" else ():
        effort = Effort(width, Scan(6, 1, 1, width), 0.0)
        moved, later = propose_blocks(
            LINEAR, system, None, moved, later, effort, ROOM, stream_of(rng)
        )[:2]
    return worst_shift(rows, (path, moved), (x - states[:, 1], x - later[:, 1]))


MOVES = {
    "redraw": moved_by_occupancy,
    "allotted": moved_by_occupancy,
    "shift": moved_by_occupancy,
    "windows": moved_by_means,
    "blocks": moved_by_means,
    "judged": moved_by_means,
}


@pytest.mark.parametrize("entered", [False, True])
@pytest.mark.parametrize("move", MOVES)
def test_move_keeps_the_joint_distribution(move, entered):
    assert MOVES[move](move, entered, lambda system: system) < STANDARD_ERRORS


@pytest.mark.parametrize("move", MOVES)
def test_rates_that_are_a_third_too_high_are_found(move):
    def fault(system):
        return system._replace(law=jump_law(4 / 3 * RATES, system.law.init_probs))

    assert MOVES[move](move, False, fault) > STANDARD_ERRORS


@pytest.mark.parametrize("speed", [0.02, 1.0])
def test_the_weights_of_the_candidates_average_to_the_chance_of_each_way(speed):
    """At slow rates the simple candidates have nearly all the say, whatever their aims."""
    rng = np.random.default_rng(3)
    system, path = prior_draw(rng, False)
    system = system._replace(law=jump_law(speed * RATES, system.law.init_probs))
    exposures, current = at(system, rng.normal(along(system.rows, path), NOISE), path)
    intervals = current.memory.proposals.intervals
    record = exposures.tables(intervals, 1, None, True, rng).endpoint_classes.record
    for (source, target), logs in zip(record.endpoint_classes[3:], record.logs[3:], strict=True):
        for row in (1, 3, 4, 5):
            rates = speed * RATES[GROUPS[row - 1]] * (TIMES[row] - TIMES[row - 1])
            chance = expm(rates - np.diag(rates.sum(1)))[source, target]
            chance -= (source == target) * np.exp(-rates[source].sum())
            weights = np.exp(logs[row :: len(TIMES)])
            error = weights.std() / np.sqrt(SERIES)
            assert abs(weights.mean() - chance) < STANDARD_ERRORS * error + 1e-12
