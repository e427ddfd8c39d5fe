"""This module alternates sweeps with trajectories for a `HybridSDE`, as `alternation` does.

The sweeps work on y, and the trajectories on the noise behind it. Passing from one to the other
takes a run through all steps, which the gradients make anyway: the first of a trajectory recovers
the noise from y, and the last leaves the y that belongs to its end.
"""

import math
from typing import NamedTuple

import numpy as np

from ..densities.hybrid_density import HybridWork, OnNoise, hybrid_work, take_parameters
from ..hybrid.linear import linear_system
from ..hybrid.passes import make_passes
from ..hybrid.planning import Plan
from ..hybrid.transition import LocalTransition
from ..jit.compilation import inner_kernel, kernel
from ..jit.streams import Stream
from ..linalg.arrays import Path, Sites
from .alternation import system_at
from .leapfrog import Report, Settings, Start, copy_to
from .target import Target, log_posterior
from .trajectories import Lengths, trajectory


class HybridTurns(NamedTuple):
    """Says what one call of `alternate_on_noise` does. A turn is a sweep and a trajectory."""

    n_turns: int
    lengths: Lengths
    momentum: np.ndarray  # of the last trajectory, which is overwritten
    kept: float  # the correlation of each trajectory's momentum with that
    plan: Plan
    transition: LocalTransition  # Its scheme shares its arrays with that of the basis.
    floors: bool  # as `linear_system` takes it


class HybridDraw(NamedTuple):
    """Holds the state of the chain after some turns, and their statistics."""

    path: Path
    states: np.ndarray  # y at the nodes
    noise: np.ndarray  # behind that y
    end: np.ndarray  # the position and its gradient, as two rows
    report: Report  # of the last trajectory
    diverging: bool  # whether any trajectory of NUTS diverged
    tally: np.ndarray  # of the window moves


@inner_kernel
def _work_along(basis: OnNoise, path: Path, noise: np.ndarray) -> HybridWork:
    """Return a workspace for the basis with another path and other noise."""
    _, indices, scheme, reverse, closure, linear, _, nodes, site_first, likelihood = basis
    return hybrid_work(
        OnNoise(
            path, indices, scheme, reverse, closure, linear, noise, nodes, site_first, likelihood
        )
    )


@kernel
def alternate_on_noise(
    target: Target,
    basis: OnNoise,
    states: np.ndarray,
    position: np.ndarray,
    settings: Settings,
    turns: HybridTurns,
    stream: Stream,
) -> tuple[HybridDraw, np.ndarray, np.ndarray]:
    """Run the `turns` from `position`, and from the path and the noise that give these `states`.

    All observations must be Gaussian. Return the draw, the counts of `make_passes`, and the rates
    of the last linear model.
    """
    path, noise, rng, diverging = basis.path, basis.noise, stream.rng, False
    tally, counts, rates = np.zeros(3), np.zeros((4, 2)), np.empty((0, 0, 0))
    report = Report(0, 0.0, 0.0, True, np.inf, 0.0, 0.0, -np.inf, 0, False)
    end, gradient = np.empty((2, len(position))), np.empty(len(position))
    momentum, renewed = turns.momentum, math.sqrt(1.0 - turns.kept**2)
    for _ in range(turns.n_turns):
        _, law, dynamics, sites = system_at(target, basis.indices, position)[0]
        take_parameters(target.values, dynamics.initial, basis)
        sites = Sites(basis.site_first, sites.channels, sites.mode_terms)
        system = linear_system(basis.scheme, basis.linear, law, sites, turns.floors)
        points, rates = basis.linear.points, system.law.rates
        moved, drawn = make_passes(
            turns.transition, points, system, turns.plan, path, states, tally, counts, stream
        )
        spare = np.empty(noise.shape)  # Directions without variance keep this noise.
        for cell in range(spare.size):
            spare.flat[cell] = rng.standard_normal()
        work = _work_along(basis, moved, spare)
        copy_to(drawn, work.guided.states)
        work.drawing[0] = False
        logp, work.drawing[0] = log_posterior(target, work, position, gradient), True
        if logp > -np.inf:
            path, states, noise = moved, drawn, spare
        else:  # The sweep is rejected.
            work, logp = _work_along(basis, path, noise), np.nan
        for axis in range(len(momentum)):
            momentum[axis] = turns.kept * momentum[axis] + renewed * rng.standard_normal()
        start = Start(position, logp, gradient, momentum)
        end, report = trajectory(target, work, start, settings, turns.lengths, rng)
        position, diverging = end[0], diverging or report.diverging
        if report.index_in_trajectory != 0:
            if report.depth > 0:  # NUTS has gone on beyond the point that it chose.
                log_posterior(target, work, position, gradient)
            states = work.guided.states
    return HybridDraw(path, states, noise, end, report, diverging, tally), counts, rates
