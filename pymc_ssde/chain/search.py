"""Looking for the highest peak of the posterior, as tuning begins.

A chain runs briefly from its own start, and then from guesses of the modes, with the parameters
fitted to each. The runs are ranked by the density of their parameters with z and y summed out. The
best is tried again with its series numbered alike, and with its modes exchanged in pairs, which
priors or constraints may favour. No chain knows of another, so their agreement still means much.
"""

import copy
import itertools
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError
from scipy.optimize import minimize

from pymc_ssde.chain.guesses import Guesser, renumbered
from pymc_ssde.chain.parameter_sampler import Density
from pymc_ssde.chain.parameter_updates import ParameterUpdates
from pymc_ssde.chain.scales import as_matrix
from pymc_ssde.chain.starting import possible_path
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.chain.tuning import TrajectoryTuning
from pymc_ssde.kernels.jumps.paths import modes_at_rows

_MAX_STARTS, _AGREEING = 12, 3  # the search ends once so many have found the best peak
_MAX_EXCHANGES = 6
_SWEEPS, _MAX_ROUNDS = 5, 8  # a run goes on for another round while its density rises
_CLIMBING_STEPS = 40
_DOUBT = 6.0  # nats against a mode other than the guessed one, at each row


class _Run(NamedTuple):
    current: OpenPoint
    tunings: list[TrajectoryTuning]
    height: float


def _climbed(density: Density, position: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Some way uphill along the columns of `directions`, each about a standard deviation long."""
    top = density(position[None])[0][0]
    if not (directions.size and top > -np.inf):
        return position

    def depth(steps: np.ndarray) -> tuple[float, np.ndarray]:
        [level], [gradient] = density((position + directions @ steps)[None])
        # The line search backs away from a high wall, but gives up at an infinite one.
        return (top - level, -gradient @ directions) if level > -np.inf else (1e3, 0 * steps)

    options = {"maxfun": _CLIMBING_STEPS, "gtol": 0.3, "ftol": 0}
    found = minimize(
        depth, np.zeros(directions.shape[1]), jac=True, method="L-BFGS-B", options=options
    )
    return position + directions @ found.x if found.fun < 0 else position


class _Search:
    def __init__(
        self,
        updates: ParameterUpdates,
        origin: OpenPoint,
        tunings: list[TrajectoryTuning],
        rng: np.random.Generator,
    ) -> None:
        self._updates, self._route, self._rng = updates, updates.route, rng
        self._origin, self._scales = origin, [own.scale for own in tunings]
        self._summed = self._route.sums_modes
        dimension = sum(sampler.dimension for sampler in updates.samplers)
        rows = 0 if self._summed else self._route.process.timeline.n_rows
        self.margin = 1 + 2 * np.sqrt(dimension + rows / 50)
        """Twice the noise in a difference of heights, from the draws and from the particles."""

    def modes(self, run: _Run) -> np.ndarray:
        return modes_at_rows(run.current.path, self._route.process.rows)

    def run(self, current: OpenPoint, scales: list[np.ndarray] | None = None) -> _Run:
        updates, route, rng, level = self._updates, self._route, self._rng, -np.inf
        pairs = zip(updates.samplers, scales or self._scales, strict=True)
        tunings = [sampler.new_tuning(current, self._summed, scale) for sampler, scale in pairs]
        for _ in range(_MAX_ROUNDS):
            for sweep in range(_SWEEPS):
                if not self._summed:
                    route.sweep(current, rng, True, skeleton=sweep % 2 == 0)
                stats = updates.sweep(current, tunings, rng, True).stats
            level, earlier = stats["model_logp"], level
            if not level > earlier + self.margin:
                break
        height = updates.log_joint(current) - route.log_path_chance(current, rng)
        if os.environ.get("DBG"):
            print(
                "   run",
                _,
                round(height, 1),
                len(current.path.times),
                round(self.margin),
                flush=True,
            )
        return _Run(current, tunings, height if np.isfinite(height) else -np.inf)

    def fitted(self, modes: np.ndarray, source: OpenPoint | None = None) -> OpenPoint:
        """A path with about these modes, and parameters that suit it."""
        route, sampler, rng = self._route, self._updates.samplers[-1], self._rng
        source = source or self._origin
        current = replace(source, memory=copy.deepcopy(source.memory))
        chain = route.mode_chain(current)
        guessed = np.where(modes[:, None] == np.arange(route.process.n_modes), 0.0, -_DOUBT)
        chain.table[:] = np.where(chain.table > -np.inf, guessed, -np.inf)
        chain.pairs[:] = np.where(chain.pairs > -np.inf, 0.0, -np.inf)
        current.path = possible_path(route, chain, rng)
        noise, acting = route.noise_behind(current, rng), np.zeros(sampler.dimension, bool)
        for variable in route.terms.acted_on_by().intersection(sampler.block.variables):
            acting[sampler.span_of(variable)] = True
        # Climbing in a spread together with what it spreads would end in the neck of a funnel.
        density, position = sampler.density(current), sampler.position(current.point)
        scale = self._scales[-1]
        for _ in range(2):
            directions = _within(scale, acting)
            position = _climbed(density, position, directions)
            current.point = sampler.placed(position, current.point)
            scale = sampler.new_tuning(current, False, scale).scale
        if not acting.all():
            position = position + _within(scale, acting) @ rng.normal(size=acting.sum())
            position = _climbed(density, position, _within(scale, ~acting))
            if density(position[None])[0][0] > -np.inf:
                current.point = sampler.placed(position, current.point)
        return route.carried(current, noise)

    def run_from(self, modes: np.ndarray, source: OpenPoint | None = None) -> _Run | None:
        try:
            return self.run(self.fitted(modes, source))
        except SamplingError:  # A guess may lead where the model is not valid.
            return None


def _within(scale: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The scale of some coordinates given the others, with rows of zeros for those."""
    directions = np.zeros((len(chosen), chosen.sum()))
    if chosen.any():
        directions[chosen] = np.linalg.inv(
            np.linalg.qr(np.linalg.inv(as_matrix(scale))[:, chosen], "r")
        )
    return directions


def find_peak(
    updates: ParameterUpdates,
    current: OpenPoint,
    tunings: list[TrajectoryTuning],
    rng: np.random.Generator,
    starts: int | None,
) -> list[TrajectoryTuning]:
    """Move `current` to the best peak found, and return the tuning there.

    With 0 `starts` it only runs each of its kernels once, so that they are compiled.
    """
    route, n_modes = updates.route, updates.route.process.n_modes
    search = _Search(updates, replace(current, memory=copy.deepcopy(current.memory)), tunings, rng)
    if starts == 0:
        possible_path(route, route.mode_chain(current), rng)
        updates.log_joint(current), route.log_path_chance(current, rng)
        return tunings
    guesser, best = Guesser(route.terms), search.run(replace(current))
    heights, numbering = [best.height], search.modes(best)

    def consider(run: _Run | None) -> bool:
        """Only a clearly higher peak will do, so that a chain keeps the user's numbering."""
        nonlocal best
        better = run is not None and run.height > best.height + search.margin / 2
        best = run if run is not None and better else best
        return better

    for guess in itertools.islice(guesser.guesses(rng), (starts or _MAX_STARTS) - 1):
        consider(run := search.run_from(renumbered(guess, numbering, n_modes)))
        heights.append(-np.inf if run is None else run.height)
        agreeing = (np.array(heights) >= best.height - search.margin).sum()
        if starts is None and agreeing >= _AGREEING and len(heights) > _AGREEING:
            break
    if os.environ.get("DBG"):
        print("  align, exchange")
    while route.process.timeline.n_series > 1:
        modes = search.modes(best)
        if np.array_equal(aligned := guesser.aligned(modes), modes):
            break
        if not consider(search.run_from(aligned)):
            break
    pairs = rng.permutation(list(itertools.combinations(range(n_modes), 2)))[:_MAX_EXCHANGES]
    pending = list(pairs)
    while pending:
        names, pair = np.arange(n_modes), pending.pop()
        names[pair] = pair[::-1]
        if consider(search.run_from(names[search.modes(best)])):
            pending = [other for other in pairs if other is not pair and (other != pair).any()]
    current.point, current.path, current.states = (
        best.current.point,
        best.current.path,
        best.current.states,
    )
    vars(current.memory).update(vars(best.current.memory))
    current.memory.clear_tallies()
    return best.tunings
