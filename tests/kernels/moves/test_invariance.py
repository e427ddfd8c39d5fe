"""Joint-distribution tests (Geweke 2004) of each path move.

Paths and data are drawn from the prior, so the paths are exact posterior draws. A valid move then
changes the expectation of nothing. Thousands of short series in one call give the replicates.
"""

import numpy as np
import pytest

from pymc_ssde.kernels.ctmc.paths import jump_law, modes_at_rows
from pymc_ssde.kernels.ctmc.simulation import simulate_path
from pymc_ssde.kernels.hmm.backward_sampling import draw_path
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.hmm.summing import mode_chain
from pymc_ssde.kernels.hybrid.blocks import Effort, propose_blocks
from pymc_ssde.kernels.hybrid.transition import LINEAR
from pymc_ssde.kernels.jit.streams import stream_of
from pymc_ssde.kernels.kalman.sampling import draw_states
from pymc_ssde.kernels.kalman.tails import Tails
from pymc_ssde.kernels.kalman.transitions import prepare_dynamics
from pymc_ssde.kernels.linalg.arrays import Rows, Sites, SwitchingSystem
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.blocks import Scan
from pymc_ssde.kernels.moves.uniformization import uniformization_move
from pymc_ssde.kernels.moves.windows import window_sweeps

from monte_carlo import STANDARD_ERRORS

SERIES, ROOM = 12_000, 400_000
SIGMA, FREEDOM = np.array([0.4, 0.5, 0.7]), 5.0
TIMES = np.array([0.0, 0.0, 0.5, 0.7, 0.7, 1.9, 2.2, 2.4, 2.4])
RATES = np.array(
    [[[0, 0.9, 0], [0, 0, 0.6], [1.2, 0.3, 0]], [[0, 0.1, 0.2], [3.0, 0, 0], [0, 0, 0]]]
)


ENTERED = np.array([-1, -1, -1, 0, -1, -1, -1, 2, -1])
SHORTCUTS = np.array(
    [[0, 0, 0.1], [0.2, 0, 0.6], [0.7, 0, 0]]
)  # Entries then come at unequal rates.


def joint_draw(n, rng, move, bound):
    """Three modes, two groups of each kind, tied times, noise by mode, and a likelihood of z.

    If `bound`, two rows were entered and the start goes by mode. Those paths come from the exact
    draw, which other tests check.
    """
    count = SERIES * len(TIMES)
    groups = (np.tile(rng.integers(2, size=len(TIMES)), SERIES) for _ in range(2))
    rows = Rows(np.tile(TIMES, SERIES), np.arange(SERIES + 1) * len(TIMES), *groups)
    law = jump_law(RATES + bound * SHORTCUTS, np.tile([0.5, 0.2, 0.3], (SERIES, 1)))
    A, Q = rng.normal(0, 0.7, (6, n, n)) - np.eye(n), rng.normal(0, 0.2, (6, n, n)) + np.eye(n) / 2
    coefficients = np.c_[A.reshape(6, -1), rng.normal(0, 1, (6, n)), (Q @ Q.mT).reshape(6, -1)]
    initial = np.tile(np.r_[np.zeros(n * n + n), np.eye(n).ravel()], (SERIES, 1))
    if bound:
        factors = np.array([0.4, 1.0, 2.0])[:, None, None] * np.eye(n)
        moments = (
            np.zeros((3, n * n)),
            rng.normal(0, 1, (3, n)),
            (factors @ factors.mT).reshape(3, -1),
        )
        initial = np.tile(np.hstack(moments), (SERIES, 1))
    dynamics = prepare_dynamics(size_of(n), 3, coefficients, initial)
    path, fits = simulate_path(law, rows, rng.random((ROOM, 2)))
    assert fits
    allowed = np.zeros((count, 3))
    if bound:
        entered = np.tile(ENTERED, SERIES)
        rows = rows._replace(entered=entered)
        allowed[(entered[:, None] >= 0) & (entered[:, None] != np.arange(3))] = -np.inf
        chain = mode_chain(law, distinct_gaps(rows), False)
        chain.table[:] = allowed
        path = draw_path(chain, rows, ROOM, rng).path
    nothing = Sites(np.zeros(count + 1, np.int64), np.zeros((1, 0, 2 + n)), np.zeros((0, 3)))
    states = draw_states(dynamics, rows, nothing, path, rng.standard_normal((count, n)))
    modes = modes_at_rows(path, rows)
    channels = np.ones((3, count, 2 + n))
    precisions = rng.chisquare(FREEDOM, count) / FREEDOM if move == "tails" else 1.0
    channels[..., 1] = SIGMA[:, None] ** 2 / precisions
    channels[..., 0] = rng.normal(states.sum(1), np.sqrt(channels[modes, np.arange(count), 1]))
    if move == "exact":  # which sees the likelihood of z alone
        channels[..., 0], channels[..., 1] = 0.0, np.inf
    hint = rng.normal(modes, 3.0)
    mode_terms = allowed - 0.5 * ((hint[:, None] - np.arange(3)) / 3.0) ** 2
    return (
        SwitchingSystem(rows, law, dynamics, Sites(np.arange(count + 1), channels, mode_terms)),
        path,
        states,
    )


def summaries(system, path, states):
    modes = modes_at_rows(path, system.rows).reshape(SERIES, -1, 1) == np.arange(3)
    x = system.sites.channels[0, :, 0].reshape(SERIES, -1, 1)
    hints = np.nan_to_num(system.sites.mode_terms, neginf=0).reshape(modes.shape)
    residuals = (x[..., 0] - states.sum(1).reshape(SERIES, -1))[..., None]
    parts = [modes, modes * x, modes * hints, residuals, modes * residuals**2]
    parts.append(modes / system.sites.channels[0, :, 1].reshape(x.shape))
    by_jump = [np.ones(len(path.times)), path.times, path.times * path.modes]
    parts += [np.add.reduceat(values, path.first[:-1]) for values in by_jump]
    return np.hstack([part.reshape(SERIES, -1) for part in parts])


def with_fresh_states(move):
    def both(system, path, states, rng):
        path, noise = move(system, path, rng), rng.standard_normal(states.shape)
        return path, draw_states(system.dynamics, system.rows, system.sites, path, noise)

    return both


def blocks(system, path, states, rng):
    """Make several passes, since with y held between the blocks one moves z too little."""
    for width in (3, 5, 8):
        effort = Effort(width, Scan(3, 2, 1, width), 0.0)
        proposal = propose_blocks(LINEAR, system, None, path, states, effort, ROOM, stream_of(rng))
        assert not proposal.log_ratios.any()
        path, states = proposal.path, proposal.states
    return path, states


def with_tails(system, path, rng):
    """It moves the variances of the sites too."""
    count, squares = len(system.rows.times), SIGMA[:, None] ** 2
    precisions = squares[0] / system.sites.channels[0, :, 1]
    tails = Tails(np.full(count, FREEDOM), squares.repeat(count, 1), precisions, np.ones(count))
    return window_sweeps(
        system, path, np.array([2, 5]), np.full(2, 3), ROOM, rng, tails, NO_ADAPTED_RATES
    )[0]


def windows(system, path, rng, adapted_rates=NO_ADAPTED_RATES):
    widths, tries = np.array([1, 3, 16]), np.full(3, 2)
    return window_sweeps(system, path, widths, tries, ROOM, rng, None, adapted_rates)[0]


def adapted(system, path, rng):
    """By rates that have nothing to do with the prior's, and that differ from gap to gap."""
    rates = rng.lognormal(-0.5, 0.7, (len(TIMES), 3, 3)) * (1 - np.eye(3))
    adapted_rates = jump_law(np.tile(rates, (SERIES, 1, 1)), np.tile([0.2, 0.5, 0.3], (SERIES, 1)))
    return windows(system, path, rng, adapted_rates)


def exact(system, path, rng):
    chain = mode_chain(system.law, distinct_gaps(system.rows), False)
    chain.table[:] = system.sites.mode_terms if len(system.sites.mode_terms) else 0.0
    return draw_path(chain, system.rows, ROOM, rng).path


MOVES = {
    "uniformization": with_fresh_states(
        lambda s, p, rng: uniformization_move(s, p, 1.0, 0.4, True, ROOM, rng)[0]
    ),
    "windows": with_fresh_states(windows),
    "adapted": with_fresh_states(adapted),
    "blocks": blocks,
    "tails": with_fresh_states(with_tails),
    "exact": with_fresh_states(exact),
}


def worst_shift(move, n, fault=lambda system: system, bound=False):
    rng = np.random.default_rng(n)
    system, path, states = joint_draw(n, rng, move, bound)
    before = summaries(system, path, states)
    for _ in range(4):
        path, states = MOVES[move](fault(system), path, states, rng)
    change = summaries(system, path, states) - before
    assert (change[:, -2] != 0).mean() > 0.5, "the move must move"
    return np.abs(change.mean(0) / (change.std(0) / np.sqrt(SERIES) + 1e-300)).max()


@pytest.mark.parametrize(
    ("move", "n"),
    [*((move, 1) for move in MOVES), ("uniformization", 2), ("windows", 2), ("blocks", 2)],
)
def test_move_keeps_the_joint_distribution(move, n):
    assert worst_shift(move, n) < STANDARD_ERRORS


@pytest.mark.parametrize("move", [move for move in MOVES if move not in ("exact", "adapted")])
def test_so_it_does_with_entered_rows_and_a_start_by_mode(move):
    assert worst_shift(move, 1, bound=True) < STANDARD_ERRORS


FAULTS = {
    "rates a tenth too high": lambda s: s._replace(law=jump_law(1.1 * RATES, s.law.init_probs)),
    "no likelihood of z": lambda s: s._replace(sites=s.sites._replace(mode_terms=np.zeros((0, 3)))),
    "groups ignored": lambda s: s._replace(rows=s.rows._replace(sde_group=0 * s.rows.sde_group)),
}


@pytest.mark.parametrize(
    ("move", "fault"),
    [(m, f) for m in MOVES for f in FAULTS if (m, f) != ("exact", "groups ignored")],  # of the SDE
)
def test_a_planted_fault_is_found(move, fault):
    assert worst_shift(move, 1, FAULTS[fault]) > STANDARD_ERRORS
