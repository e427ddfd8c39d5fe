"""Moves of the path and trajectories by turns, and then a draw of y, in one call from Python.

On a small problem, a return to Python after each would take longer than they do. NUTS goes about
twice as far as the point that it picks, so most trajectories are of a fixed length instead.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..densities.assembly import SystemIndices, assemble, assemble_collapsed, condition_on
from ..jit.compilation import choice, inner_kernel, kernel, shared_kernel
from ..jit.foreign import evaluate
from ..kalman.sampling import draw_states
from ..linalg.arrays import JumpLaw, Path, SwitchingSystem
from ..moves.spacing import CANDIDATES_PER_GAP, Spacing, plan_turn
from ..moves.uniformization import uniformization_move
from ..moves.windows import OUT_OF_ROOM, window_sweeps
from .leapfrog import Report, Settings, copy_to, fixed_trajectory
from .nuts import blank_points, nuts_trajectory
from .target import OnPath, Target

_JITTER = 0.25  # of the length of a fixed trajectory, so that none returns to its start every time


class Turns(NamedTuple):
    """What to do."""

    sweeps: int
    uniformize: bool  # whether the first begins with the skeleton move
    n_fixed: int  # of the trajectories; these come first, and the others are of NUTS
    length: float  # of a fixed one, on average
    step_size: float  # in it, at the most
    draws_states: bool
    max_entries: int  # of the path; 0 if it stays as it is
    spacing: Spacing
    adapted_rates: JumpLaw
    n_adapted: int  # of the sweeps; these come last


@choice
def _assembled(values: Any, indices: Any, mode_terms: Any) -> Callable:
    collapsed_rows = indices[indices.fields.index("collapsed_rows")]
    return assemble_collapsed if hasattr(collapsed_rows, "fields") else assemble


@shared_kernel
def _system_at(
    target: Target, indices: SystemIndices, position: np.ndarray
) -> tuple[SwitchingSystem, bool]:
    varying = evaluate(target.forward, position)
    for index in range(len(varying) - 1):
        target.values[index] = varying[index]
    system, valid = _assembled(target.values, indices, np.empty((0, indices.rates.shape[1])))
    return system, valid and len(varying) > 0


@inner_kernel
def _moved(
    system: SwitchingSystem,
    path: Path,
    turns: Turns,
    sweep: int,
    tally: np.ndarray,
    rng: np.random.Generator,
) -> Path:
    room, adapted_rates, adapted = (
        turns.max_entries,
        turns.adapted_rates,
        sweep + turns.n_adapted >= turns.sweeps,
    )
    if turns.uniformize and sweep == 0:
        gap = turns.spacing.typical_gap
        path, refused = uniformization_move(system, path, CANDIDATES_PER_GAP, gap, True, room, rng)
        tally[OUT_OF_ROOM] += refused
    widths, tries = plan_turn(system.law, turns.spacing, adapted, rng)
    adapted_rates = JumpLaw(
        adapted_rates.rates,
        adapted_rates.exits[: len(adapted_rates.exits) * adapted],
        adapted_rates.init_probs,
    )
    path, tallies = window_sweeps(system, path, widths, tries, room, rng, None, adapted_rates)
    for own in range(len(tallies)):
        for column in range(len(tally)):
            tally[column] += tallies[own, column]
    return path


@inner_kernel
def _drawn(system: SwitchingSystem, path: Path, rng: np.random.Generator) -> np.ndarray:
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
    rng: np.random.Generator,
) -> tuple[Path, np.ndarray, np.ndarray, Report, bool]:
    """The path, y if it is drawn, the position with its gradient, the last trajectory's report, and
    whether any diverged.

    The moves of the path are counted in `tally`. Invalid parameters stay, and get no y.
    """
    path, indices, states = basis.path, basis.indices, np.empty((0, len(basis.indices.size)))
    (points, stack), start = blank_points(len(position), settings), np.empty(len(position))
    report = Report(0, 0.0, 0.0, True, np.inf, 0.0, 0.0, -np.inf, 0, False)
    diverging = False
    copy_to(position, points[0, 0])
    for sweep in range(turns.sweeps):
        copy_to(points[0, 0], start)
        if turns.max_entries > 0:
            system, valid = _system_at(target, indices, start)
            if valid:
                path = _moved(system, path, turns, sweep, tally, rng)
        work = condition_on(path, indices, basis.with_prior)
        if sweep >= turns.n_fixed:
            report = nuts_trajectory(target, work, start, settings, points, stack, rng)
            diverging |= report.diverging
        else:
            length = turns.length * (1.0 + _JITTER * (2.0 * rng.random() - 1.0))
            steps = math.ceil(length / turns.step_size)
            report = fixed_trajectory(target, work, start, settings, length, steps, points, rng)
    if turns.draws_states:
        system, valid = _system_at(target, indices, points[0, 0])
        states = _drawn(system, path, rng) if valid else states
    return path, states, points[0, :2], report, diverging
