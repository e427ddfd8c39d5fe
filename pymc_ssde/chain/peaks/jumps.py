"""Move a chain to parameters on another peak, with a new path to suit them.

The path that suits one peak is all but impossible on another, so the move is judged with z and y
summed out. Without an SDE the forward algorithm does that exactly. With one, a particle filter at
the new parameters proposes the path, and its estimate of the likelihood is set against that of a
filter at the old parameters which is conditioned on the present path. That is particle marginal
Metropolis-Hastings, with its auxiliary variables drawn afresh, so it is exact for any number of
particles.
"""

from dataclasses import replace

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.likelihood.tables import mode_terms_along
from pymc_ssde.chain.moves.exact_paths import ExactPaths
from pymc_ssde.chain.moves.path_moves import WindowMoves
from pymc_ssde.chain.parameters.parameter_updates import ParameterUpdates
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.kernels.smc.conditional_filter import NO_REFERENCE, filter_paths

_TRIAL_PARTICLES, _TRIALS = 32, 10
_VARIANCE = 0.3  # Filters get enough particles for this variance of the log-likelihood.
_FEWEST, _MOST = 16, 1024
_GRADIENTS_PER_PARTICLE = 16  # The two filters of a jump cost about as much as this.
_LONGEST = 0.25  # seconds for one jump


def why_no_jumps(route: Route) -> str | None:
    """Return what keeps the chains of a route from jumping between peaks, or None for nothing."""
    if isinstance(route.moves, ExactPaths):
        return None
    if route.process.hybrid is not None:
        return "a HybridSDE"
    if route.terms.uses_exposures(*route.likelihood.graph_terms):
        return "a likelihood of an occupancy, or of an average that is not normal"
    if route.likelihood.across_terms or route.layout.held:
        return "a likelihood that ties rows together"
    if not isinstance(route.moves, WindowMoves):
        return "a likelihood of y that is not normal"
    return "`entered` beside an SDE" if len(route.process.rows.entered) else None


def cost_of_jump(route: Route, n_particles: int) -> float:
    """Estimate the seconds that the filters of one jump take."""
    return n_particles * _GRADIENTS_PER_PARTICLE * route.moves.costs().gradient


def choose_particles(route: Route, states: list[OpenPoint], rng: np.random.Generator) -> int:
    """Return the number of particles for jumps between these states, or 0 if none are needed."""
    if isinstance(route.moves, ExactPaths):
        return 0
    found = [
        [filter_paths(system, NO_REFERENCE, _TRIAL_PARTICLES, rng)[0] for _ in range(_TRIALS)]
        for system in map(route.likelihood.system, states)
    ]
    wanted = np.var(found, axis=1, ddof=1).mean() * _TRIAL_PARTICLES / _VARIANCE
    affordable = min(_LONGEST / cost_of_jump(route, 1), _MOST)
    return int(max(np.fmin(wanted, affordable), _FEWEST))


def _by_particles(
    updates: ParameterUpdates,
    state: OpenPoint,
    reference: Path,
    n_particles: int,
    rng: np.random.Generator,
) -> tuple[float, OpenPoint]:
    """Estimate log p(parameters, data), and return it and the state with the filter's path."""
    likelihood = updates.route.likelihood
    try:
        system = likelihood.system(state)
    except SamplingError:
        return np.nan, state
    log_likelihood, path = filter_paths(system, reference, n_particles, rng)
    if np.isnan(log_likelihood):
        return np.nan, state
    state = replace(state, path=path)
    along_path = likelihood.log_density(state) + float(mode_terms_along(system, path).sum())
    return updates.log_joint(state) - along_path + log_likelihood, state


def jumped(
    updates: ParameterUpdates,
    current: OpenPoint,
    position: np.ndarray,
    threshold: float,
    n_particles: int,
    rng: np.random.Generator,
) -> OpenPoint | None:
    """Return a state at `position` if the log ratio of its density exceeds `threshold`, or None."""
    [sampler], storage = updates.samplers, updates.route.layout.storage
    moved = replace(current, point=sampler.placed(position, current.point))
    if exact_paths := sampler.block.exact_paths:
        both = np.array([sampler.position(current.point), position])
        old, new = sampler.density(current, summed=True)(both)[0]
        return moved if new - old > threshold and exact_paths.redraw(moved, rng) else None
    new, moved = _by_particles(updates, moved, NO_REFERENCE, n_particles, rng)
    fits = storage.may_overflow(current.memory) or len(moved.path.times) <= storage.max_entries
    if not (fits and np.isfinite(new)):
        return None
    old, _ = _by_particles(updates, current, current.path, n_particles, rng)
    return moved if new - old > threshold else None
