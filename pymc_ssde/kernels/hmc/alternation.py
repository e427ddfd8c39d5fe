"""This module alternates sweeps of the path with trajectories of the parameters, in one kernel.

The scheme is Metropolis within Gibbs. A sweep leaves p(path | parameters, data) invariant, and a
trajectory p(parameters | path, data), both with y integrated out. y is drawn once at the end. On a
small problem, a return to Python after each part would take longer than the part itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..densities.assembly import SystemIndices, assemble, assemble_collapsed, condition_on
from ..jit.compilation import choice, inner_kernel, kernel, shared_kernel
from ..jit.foreign import evaluate
from ..jit.streams import Stream
from ..kalman.sampling import draw_states
from ..linalg.arrays import JumpLaw, Path, SwitchingSystem
from ..moves.sweep import SweepPlan, sweep_path
from .leapfrog import Report, Settings
from .target import OnPath, Target
from .trajectories import Lengths, trajectory


class Turns(NamedTuple):
    """Says what one call of `alternate` does. A turn is a sweep of the path and a trajectory."""

    n_turns: int
    lengths: Lengths
    moves_path: bool
    sweep: SweepPlan  # Only the first turn makes its uniformization moves.
    n_adapted: int  # The last so many sweeps propose from the plan's adapted rates.
    draws_states: bool  # whether y is drawn at the end


@choice
def _assembled(values: Any, indices: Any, mode_terms: Any) -> Callable:
    """Pick the kernel that builds the system, by whether any observations are collapsed."""
    collapsed_rows = indices[indices.fields.index("collapsed_rows")]
    return assemble_collapsed if hasattr(collapsed_rows, "fields") else assemble


@shared_kernel
def _system_at(
    target: Target, indices: SystemIndices, position: np.ndarray
) -> tuple[SwitchingSystem, bool]:
    """Build the system for the parameters at `position`. Return it and whether they are valid."""
    varying = evaluate(target.forward, position)
    for index in range(len(varying) - 1):
        target.values[index] = varying[index]
    system, valid = _assembled(target.values, indices, np.empty((0, indices.rates.shape[1])))
    return system, valid and len(varying) > 0


@inner_kernel
def _sweep_plan_for(turns: Turns, turn: int) -> SweepPlan:
    """Return the plan of one turn's sweep, without the moves that belong to other turns."""
    plan, rates = turns.sweep, turns.sweep.adapted_rates
    n_exits = len(rates.exits) if turn >= turns.n_turns - turns.n_adapted else 0
    return SweepPlan(
        plan.uniformization_moves if turn == 0 else 0,
        plan.window_passes,
        plan.spacing,
        plan.diffuses,
        plan.max_entries,
        JumpLaw(rates.rates, rates.exits[:n_exits], rates.init_probs),
    )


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
    tally: np.ndarray,
    stream: Stream,
) -> tuple[Path, np.ndarray, np.ndarray, Report, bool]:
    """Run the `turns` from the path in `basis` and the parameters at `position`.

    Return the path, y, the position and its gradient as two rows, the report of the last
    trajectory, and whether any trajectory of NUTS diverged. y is empty unless it was asked for and
    the parameters are valid. The sweeps add their counts to `tally`.
    """
    path, indices, states = basis.path, basis.indices, np.empty((0, len(basis.indices.size)))
    report = Report(0, 0.0, 0.0, True, np.inf, 0.0, 0.0, -np.inf, 0, False)
    end, diverging, rng = np.empty((2, len(position))), False, stream.rng
    for turn in range(turns.n_turns):
        if turns.moves_path:
            system, valid = _system_at(target, indices, position)
            if valid:
                path = sweep_path(system, path, _sweep_plan_for(turns, turn), None, tally, rng)
        work = condition_on(path, indices, basis.with_prior)
        end, report = trajectory(target, work, position, settings, turns.lengths, turn, rng)
        position, diverging = end[0], diverging or report.diverging
    if turns.draws_states:
        system, valid = _system_at(target, indices, position)
        states = _draw_states(system, path, rng) if valid else states
    return path, states, end, report, diverging
