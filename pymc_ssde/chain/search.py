"""Looking for the highest peak of the posterior, as tuning begins.

A chain runs briefly from its own start, and then from guesses of the modes, with the parameters
fitted to each. The runs are ranked by their *height*: the density of their parameters and the data,
with z and y summed out. The best is tried again with its series numbered alike, and with its modes
exchanged in pairs, which priors or constraints may favour. No chain knows of another.
"""

import contextlib
import copy
import itertools
import os, time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.climbing import climb
from pymc_ssde.chain.guesses import Guesser, renumbered
from pymc_ssde.chain.parameter_updates import ParameterUpdates
from pymc_ssde.chain.starting import possible_path
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.chain.tuning import TrajectoryTuning
from pymc_ssde.kernels.base.arrays import Path
from pymc_ssde.kernels.jumps.paths import modes_at_rows

_MAX_STARTS, _AGREEING = 12, 3  # the search ends once so many have found the best peak
_MAX_PAIRS, _MAX_EXCHANGES = 10, 30  # of modes, and tries at them
_SWEEPS, _MAX_ROUNDS = 5, 8  # in a round, and in a run
_HORIZON = 3  # rounds within which a run must be on course to reach the best one
_DOUBT = 6.0  # nats against a mode other than the guessed one, at each row
_PREFERENCE = 0.5  # nats by which a new numbering of the same peak must be better


class _Start(NamedTuple):
    current: OpenPoint
    scales: list[np.ndarray]
    level: float = -np.inf  # of the parameters that suit its path best


class _Run(NamedTuple):
    current: OpenPoint
    tunings: list[TrajectoryTuning]
    height: float


class _Search:
    def __init__(self, updates: ParameterUpdates, own: _Start, rng: np.random.Generator) -> None:
        self._updates, self._route, self._rng = updates, updates.route, rng
        self._origin = own._replace(current=_twin(own.current))
        dimension = sum(sampler.dimension for sampler in updates.samplers)
        noise = 0.0 if self._route.sums_modes else 0.2 if self._route.approximated else 0.02
        self.margin = 1 + 2 * np.sqrt(dimension + noise * self._route.process.timeline.n_rows)
        """Twice the noise in a difference of heights, from the draws and from the particles."""
        self.best = self._run(own, -np.inf)

    @property
    def modes(self) -> np.ndarray:
        return modes_at_rows(self.best.current.path, self._route.process.rows)

    def _run(self, start: _Start, record: float) -> _Run:
        """While the height rises, and fast enough to reach the record."""
        updates, route, rng, current = self._updates, self._route, self._rng, start.current
        pairs = list(zip(updates.samplers, start.scales, strict=True))
        if route.sums_modes:
            climb(pairs[0][0], moved := replace(current), pairs[0][1], summed=True)
            current = moved if route.redraw_path(moved, rng) else current
        tunings, height = [sampler.new_tuning(current, scale) for sampler, scale in pairs], -np.inf
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            for sweep in range(_SWEEPS):
                if not tunings[0].summed:
                    route.sweep(current, rng, True, skeleton=sweep % 2 == 0)
                updates.sweep(current, tunings, rng, True)
            new = updates.log_joint(current) - route.log_path_chance(current, rng)
            gain, lag, height = new - height, record - self.margin - new, new
            if not (gain > self.margin / 2 and gain * min(rounds_left, _HORIZON) > lag):
                break
        if os.environ.get("DBG"): print("   run", _MAX_ROUNDS - rounds_left, round(height, 1), len(current.path.times), round(self.margin), tunings[0].summed, round(time.process_time(), 2), flush=True)
        return _Run(current, tunings, height if np.isfinite(height) else -np.inf)

    def _path_near(self, modes: np.ndarray) -> Path:
        """As near as the rates and the data allow."""
        chain = self._route.mode_chain(self._origin.current)
        guessed = np.where(modes[:, None] == np.arange(chain.table.shape[1]), 0.0, -_DOUBT)
        chain.table[:] = np.where(chain.table > -np.inf, guessed, -np.inf)
        chain.pairs[:] = np.where(chain.pairs > -np.inf, 0.0, -np.inf)
        return possible_path(self._route, chain, self._rng)

    def _fitted(self, path: Path) -> _Start:
        route, sampler, scales = self._route, self._updates.samplers[-1], self._origin.scales
        current = replace(_twin(self._origin.current), path=path)
        noise = route.noise_behind(current, self._rng)
        scales = [*scales[:-1], climb(sampler, current, scales[-1])]
        return _Start(route.carried(current, noise), scales, sampler.level(current))

    def _try(self, start: _Start, lead: float) -> float:
        """Returns the run's height. It becomes the best if it is higher by `lead` margins."""
        run = self._run(start, self.best.height)
        self.best = run if run.height > self.best.height + lead * self.margin else self.best
        return run.height

    def try_modes(self, modes: np.ndarray) -> float:
        """Only a clearly higher peak wins, which keeps the numbering that the user began with."""
        try:
            return self._try(self._fitted(self._path_near(modes)), 0.5)
        except SamplingError:  # A guess may lead where the model is not valid.
            return -np.inf

    def try_names(self, names: np.ndarray, standing: float) -> None:
        """Rename the modes of the best run, whose path has the level `standing`.

        If that changes only the prior, the difference may be too small for heights to show.
        """
        path, wanted = self.best.current.path, names[self.modes]
        start = self._fitted(path._replace(modes=names[path.modes]))
        if os.environ.get("DBG"): print("   names", names, start.level - standing)
        if start.level == -np.inf:
            start = self._fitted(self._path_near(wanted))
            reached = modes_at_rows(start.current.path, self._route.process.rows)
            if (reached != wanted).sum() < (self.modes != wanted).sum() / 2:
                self._try(start, 0.5)
        elif abs(start.level - standing) > self.margin:
            self._try(start, 0.5)
        elif start.level > standing + _PREFERENCE:
            self._try(start, -1.0)

    def exchange(self) -> None:
        every = list(itertools.combinations(range(n_modes := self._route.process.n_modes), 2))
        pairs = [every[i] for i in self._rng.permutation(len(every))[:_MAX_PAIRS]]
        pending, standing = list(pairs), self._fitted(self.best.current.path).level
        for _ in range(_MAX_EXCHANGES):
            if not pending:
                break
            names, pair, earlier = np.arange(n_modes), pending.pop(), self.best
            names[list(pair)] = pair[::-1]
            with contextlib.suppress(SamplingError):
                self.try_names(names, standing)
            if self.best is not earlier:
                pending = [other for other in pairs if other != pair]
                standing = self._fitted(self.best.current.path).level


def _twin(current: OpenPoint) -> OpenPoint:
    return replace(current, memory=copy.deepcopy(current.memory))


def find_peak(
    updates: ParameterUpdates,
    current: OpenPoint,
    scales: list[np.ndarray],
    rng: np.random.Generator,
    starts: int | None,
) -> list[TrajectoryTuning]:
    """Move `current` to the best peak found, and return the tuning there."""
    search, process = _Search(updates, _Start(_twin(current), scales), rng), updates.route.process
    guesser, heights, numbering = Guesser(updates.route.terms), [search.best.height], search.modes
    for guess in itertools.islice(guesser.guesses(rng), (starts or _MAX_STARTS) - 1):
        heights.append(search.try_modes(renumbered(guess, numbering, process.n_modes)))
        agreeing = (np.array(heights) >= search.best.height - search.margin).sum()
        if starts is None and agreeing >= _AGREEING and len(heights) > _AGREEING:
            break
    if os.environ.get("DBG"): print("  align, exchange")
    earlier = None
    while process.timeline.n_series > 1 and search.best is not earlier:
        earlier, aligned = search.best, guesser.aligned(search.modes)
        if (aligned != search.modes).any():
            search.try_modes(aligned)
    search.exchange()
    found = search.best.current
    current.point, current.path, current.states = found.point, found.path, found.states
    vars(current.memory).update(vars(found.memory))
    current.memory.clear_tallies()
    return search.best.tunings


def compile_search(updates: ParameterUpdates, current: OpenPoint, rng: np.random.Generator) -> None:
    """Run each kernel of a search once."""
    possible_path(updates.route, updates.route.mode_chain(current), rng)
    updates.log_joint(current)
    updates.route.log_path_chance(current, rng)
