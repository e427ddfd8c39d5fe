"""This module alternates sweeps of the path with trajectories of the parameters, in one kernel.

The scheme is Metropolis within Gibbs. A sweep leaves p(path | parameters, data) invariant, and a
trajectory p(parameters | path, data), both with y integrated out. y is drawn once for each draw. On
a small problem, a return to Python takes longer than a whole draw, so one call can make several.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..densities.assembly import SystemIndices, assemble, assemble_collapsed, condition_on
from ..jit.compilation import choice, inner_kernel, kernel, shared_kernel
from ..jit.streams import Stream
from ..kalman.sampling import draw_states
from ..linalg.arrays import JumpLaw, Path, SwitchingSystem
from ..moves.sweep import SweepPlan, sweep_path
from .leapfrog import Report, Settings, Start
from .target import OnPath, Target, fill_values
from .trajectories import Lengths, trajectory

UNIFORMIZATION_PERIOD = 8
"""Short draws make one uniformization move in so many sweeps."""


class Turns(NamedTuple):
    """Says what one call of `alternate` does. A turn is a sweep of the path and a trajectory."""

    n_draws: int
    n_turns: int  # in each draw
    lengths: Lengths
    length_shares: tuple[float, float]  # Even turns and odd ones take these shares of that length.
    moves_path: bool
    sweep: SweepPlan  # Only the first turn of a draw can make its uniformization moves.
    n_adapted: int  # So many of all the sweeps propose from the plan's adapted rates.
    n_without_states: int  # y is drawn at the end of each draw but for so many of the first.


class Draw(NamedTuple):
    """Holds the state of the chain after some turns, and their statistics."""

    path: Path
    states: np.ndarray  # y, which is empty unless it was asked for and the parameters are valid
    end: np.ndarray  # the position and its gradient, as two rows
    report: Report  # of the last trajectory
    diverging: bool  # whether any trajectory of NUTS diverged
    tally: np.ndarray  # of the moves of the path


@choice
def _assembled(values: Any, indices: Any, mode_terms: Any) -> Callable:
    """Pick the kernel that builds the system, by whether any observations are collapsed."""
    collapsed_rows = indices[indices.fields.index("collapsed_rows")]
    return assemble_collapsed if hasattr(collapsed_rows, "fields") else assemble


@shared_kernel
def system_at(
    target: Target, indices: SystemIndices, position: np.ndarray
) -> tuple[SwitchingSystem, bool]:
    """Build the system for the parameters at `position`. Return it and whether they are valid."""
    has_values = fill_values(target, position)
    system, valid = _assembled(target.values, indices, np.empty((0, indices.rates.shape[1])))
    return system, valid and has_values


@inner_kernel
def _sweep_plan_for(turns: Turns, turn: int) -> SweepPlan:
    """Return the plan of one turn's sweep, with the turns counted through all draws."""
    plan, rates, total = turns.sweep, turns.sweep.adapted_rates, turns.n_draws * turns.n_turns
    is_adapted = (turn + 1) * turns.n_adapted // total > turn * turns.n_adapted // total
    uniformizes = turn % turns.n_turns == 0 and turn % UNIFORMIZATION_PERIOD < turns.n_turns
    n_exits = len(rates.exits) if is_adapted else 0
    return SweepPlan(
        plan.uniformization_moves if uniformizes else 0,
        plan.window_passes,
        plan.spacing,
        plan.diffuses,
        plan.max_entries,
        JumpLaw(rates.rates, rates.exits[:n_exits], rates.init_probs),
    )


@inner_kernel
def _lengths_for(turns: Turns, turn: int) -> Lengths:
    """Return the lengths of one turn's trajectory, with the turns counted through all draws."""
    nuts_chance, length, stage = turns.lengths
    return Lengths(nuts_chance, length * turns.length_shares[turn % 2], stage)


@inner_kernel
def _draw_states(system: SwitchingSystem, path: Path, rng: np.random.Generator) -> np.ndarray:
    """Draw y at the observation times, given the path and the data."""
    noise = np.empty((len(system.rows.times), len(system.dynamics.size)))
    for row in range(len(noise)):
        for axis in range(noise.shape[1]):
            noise[row, axis] = rng.standard_normal()
    return draw_states(system.dynamics, system.rows, system.sites, path, noise)


@kernel
def alternate(
    target: Target,
    basis: OnPath,
    position: np.ndarray,
    settings: Settings,
    turns: Turns,
    stream: Stream,
) -> list[Draw]:
    """Run the `turns` from the path in `basis` and the parameters at `position`."""
    path, indices, rng = basis.path, basis.indices, stream.rng
    draws = []
    report = Report(0, 0.0, 0.0, True, np.inf, 0.0, 0.0, -np.inf, 0, False)
    end = np.empty((2, len(position)))
    system, valid = system_at(target, indices, position)
    for draw in range(turns.n_draws):
        states, diverging, tally = np.empty((0, len(indices.size))), False, np.zeros(3)
        draws_states = draw >= turns.n_without_states
        for turn in range(draw * turns.n_turns, (draw + 1) * turns.n_turns):
            if turns.moves_path and valid:
                path = sweep_path(system, path, _sweep_plan_for(turns, turn), None, tally, rng)
            work = condition_on(path, indices, basis.with_prior)
            start = Start(position, np.nan, position, position[:0])
            end, report = trajectory(target, work, start, settings, _lengths_for(turns, turn), rng)
            position, diverging = end[0], diverging or report.diverging
            if draws_states or turn + 1 < turns.n_draws * turns.n_turns:
                system, valid = system_at(target, indices, position)
        if draws_states and valid:
            states = _draw_states(system, path, rng)
        draws.append(Draw(path, states, end, report, diverging, tally))
    return draws
