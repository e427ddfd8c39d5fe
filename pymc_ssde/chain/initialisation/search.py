"""Looking for the dominant peak of the posterior, as tuning begins.

A chain runs briefly from its own start, and then from guesses of the modes, with the parameters
fitted to each. A run's *height* is the density of its parameters and the data, with z and y summed
out. Runs are ranked by their *mass*, which is Laplace's estimate: the height at the top times the
width there. The best is tried again with its series numbered alike, and with its modes exchanged in
pairs, which priors or constraints may favour. No chain knows of another.
"""

import contextlib
import copy
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.initialisation.climbing import climb
from pymc_ssde.chain.initialisation.guesses import Guesser, renumbered, voted
from pymc_ssde.chain.initialisation.secondary_peaks import Peak, PeaksMet, SecondaryPeak
from pymc_ssde.chain.parameters.parameter_updates import FirstMoves, ParameterUpdates
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.routes.starting import path_near
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.linalg.arrays import Path

_MAX_STARTS, _BATCH, _AGREEING = 16, 4, 3  # the search ends once so many have found the best peak
_CHEAP = 2e-4  # seconds per gradient, below which a second batch is always tried
_MAX_PAIRS, _MAX_EXCHANGES = 10, 30  # of modes, and tries at them
_VOTES = 2  # further starts after such finals
_SWEEPS, _MAX_ROUNDS = 8, 8  # in a round, and in a run
_FINAL_ROUNDS = 3  # for the best few of each batch, if they do not agree
_LAST_HEATS = 4  # of so many rounds each, over which the masses of the last finals are averaged
_DEPTH = 3  # of trajectories; the path and the parameters gain more by taking turns
_HORIZON = 3  # rounds within which a run must be on course to reach the best one
_FEW_ROWS = 0.05
_PREFERENCE = 0.5  # nats by which a new numbering of the same peak must be better


class _Start(NamedTuple):
    current: OpenPoint
    scales: list[np.ndarray]
    level: float = -np.inf  # of the parameters that suit its path best


class _Run(NamedTuple):
    current: OpenPoint
    tunings: list[TrajectoryTuning]
    peak: Peak
    log_posterior: float

    @property
    def log_evidence(self) -> float:
        return self.peak.log_evidence


class _Search:
    def __init__(self, updates: ParameterUpdates, own: _Start, rng: np.random.Generator) -> None:
        self._updates, self._route, self._rng = updates, updates.route, rng
        self._origin = own._replace(current=_twin(own.current))
        dimension = sum(sampler.dimension for sampler in updates.samplers)
        by_rows = self._route.evidence_noise * self._route.process.timeline.n_rows
        # Twice the noise in a difference, from the draws, the particles and the sites.
        self._rough = 1 + 2 * math.sqrt(dimension + by_rows)  # of heights
        self._margin = 1.5 + 2 * math.sqrt(0.02 * dimension + by_rows)  # of masses
        self._runs: list[_Run] = []
        self._rounds, self.met = 0, PeaksMet()
        self._try(own, derived=False)

    @property
    def best(self) -> _Run:
        return self._runs[0]

    @property
    def modes(self) -> np.ndarray:
        return modes_at_rows(self.best.current.path, self._route.process.rows)

    @property
    def agrees(self) -> bool:
        near = [
            run for run in self._runs if run.log_evidence >= self.best.log_evidence - self._margin
        ]
        return sum(not run.peak.differs_from(self.best.peak) for run in near) >= _AGREEING

    @property
    def has_secondary_peak(self) -> bool:
        return any(run.peak.differs_from(self.best.peak) for run in self._contenders())

    @property
    def is_unanimous(self) -> bool:
        """Whether the runs in contention differ only in a few brief visits."""
        rows, contenders = self._route.process.rows, self._contenders()
        differing = [
            (modes_at_rows(run.current.path, rows) != self.modes).mean() for run in contenders
        ]
        return self.agrees and max(differing, default=1.0) < _FEW_ROWS

    def _log_posterior(self, current: OpenPoint) -> float:
        log_posterior = self._updates.log_joint(current) - self._route.log_path_chance(
            current, self._rng
        )
        return float(log_posterior) if np.isfinite(log_posterior) else -np.inf

    def _peak(self, current: OpenPoint, mass_factor: np.ndarray) -> Peak:
        route, sampler, top = self._route, self._updates.samplers[-1], replace(current)
        noise = route.noise_behind(top, self._rng)
        mass_factor = climb(sampler, top, mass_factor, route.sums_modes)
        if route.sums_modes:
            route.redraw_path(top, self._rng)
        widths = (
            np.log(mass_factor).sum()
            if len(mass_factor) == 1
            else np.linalg.slogdet(mass_factor)[1]
        )
        try:
            peak = Peak(
                self._log_posterior(route.carried(top, noise)) + widths, route.mode_shares(top)
            )
        except SamplingError:
            return Peak(-np.inf)
        self.met.add(peak)
        return peak

    def _round(self, current: OpenPoint, tunings: list[TrajectoryTuning]) -> None:
        self._rounds += 1
        for _ in range(_SWEEPS // 2):
            self._updates.run(current, tunings, self._rng, True, 2, FirstMoves.ALL, _DEPTH)

    def _try(self, start: _Start, lead: float = 0.5, derived: bool = True) -> None:
        """Run while the height rises, and fast enough to reach the best."""
        current, pairs = start.current, list(zip(self._updates.samplers, start.scales, strict=True))
        if self._route.sums_modes:
            climb(pairs[0][0], moved := replace(current), pairs[0][1], summed=True)
            current = moved if self._route.redraw_path(moved, self._rng) else current
        # A climb has just measured the scale, unless the point has changed since.
        measured = start.level > -np.inf and self._route.alternates
        tunings = [
            sampler.new_tuning(current, mass_factor, measured) for sampler, mass_factor in pairs
        ]
        log_posterior, record = -np.inf, self.best.log_posterior if self._runs else -np.inf
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            self._round(current, tunings)
            earlier, log_posterior = log_posterior, self._log_posterior(current)
            gain, lag = log_posterior - earlier, record - self._rough - log_posterior
            if not (gain > self._rough / 2 and gain * min(rounds_left, _HORIZON) > lag):
                break
        hopeful = not lag > _HORIZON * self._rough
        peak = self._peak(current, tunings[-1].mass_factor) if hopeful else Peak(-np.inf)
        run = _Run(current, tunings, peak, log_posterior)
        if not derived:
            self._rank(run, lead)
        elif self._leads(run, lead):
            self._runs[0] = run  # It is no second opinion on the run that it came from.

    def _leads(self, run: _Run, lead: float) -> bool:
        """On what may be the same peak, by so many margins, which keeps the user's numbering."""
        lead = 0.0 if run.peak.differs_from(self.best.peak) else lead
        return run.log_evidence > self.best.log_evidence + lead * self._margin

    def _rank(self, run: _Run, lead: float) -> None:
        first = not self._runs or self._leads(run, lead)
        best, *others = [run, *self._runs] if first else [*self._runs, run]
        others.sort(key=lambda own: -own.log_evidence)
        secondary_peak = next((own for own in others if own.peak.differs_from(best.peak)), None)
        kept = [
            own for rank, own in enumerate(others, 1) if rank < _AGREEING or own is secondary_peak
        ]
        self._runs = [best, *kept]

    def consensus(self) -> np.ndarray:
        """What the best runs have in common. Each one's false visits prop up its own parameters."""
        process, like = self._route.process, self.modes
        runs = [
            modes_at_rows(run.current.path, process.rows)
            for run in self._runs
            if run.log_evidence > self.best.log_evidence - _HORIZON * self._rough
        ]
        return voted(
            [renumbered(own, like, process.n_modes) for own in runs or [like]],
            process.n_modes,
            self._rng,
        )

    def _contenders(self) -> list[_Run]:
        return [
            run
            for run in self._runs
            if run.log_evidence >= self.best.log_evidence - 2 * self._rough
        ]

    def run_finals(self, heats: int = 1) -> None:
        """A path may take long to shed its last false jumps, so the contenders go on."""
        contenders, self._runs = self._contenders(), []
        for current, tunings, _, _ in contenders:
            peaks = []
            for _ in range(heats):
                for _ in range(_FINAL_ROUNDS):
                    self._round(current, tunings)
                peaks.append(self._peak(current, tunings[-1].mass_factor))
            masses = sorted(peak.log_evidence for peak in peaks)[
                heats // 4 :
            ]  # A climb may fall short.
            peak = peaks[-1]._replace(log_evidence=float(np.mean(masses)))
            self._rank(_Run(current, tunings, peak, self._log_posterior(current)), 0.25 / heats)

    def decide(self) -> None:
        """Priors may favour one numbering by more than the peaks differ, so each gets its best."""
        contenders, renamed = self._contenders(), []
        for run in contenders:
            self._runs = [run]
            self.exchange()
            renamed.append(self.best)
        self._runs = sorted(renamed, key=lambda run: -run.log_evidence)
        if len(renamed) > 1:
            self.run_finals(_LAST_HEATS)

    def run_on(self) -> None:
        """As long again as the search: a minor peak that was ranked first may yet drain away."""
        current, tunings = self.best.current, self.best.tunings
        for _ in range(self._rounds):
            self._round(current, tunings)
        pairs = zip(self._updates.samplers, tunings, strict=True)
        tunings = [sampler.new_tuning(current, own.mass_factor) for sampler, own in pairs]
        peak = (
            self._peak(current, tunings[-1].mass_factor)
            if self._route.sums_modes
            else self.best.peak
        )
        self._runs = [self.best._replace(tunings=tunings, peak=peak)]

    def _path_near(self, modes: np.ndarray) -> Path:
        return path_near(self._route, self._origin.current, modes, self._rng)

    def _fitted(self, path: Path, origin: OpenPoint | None = None) -> _Start:
        route, sampler, scales = self._route, self._updates.samplers[-1], self._origin.scales
        current = replace(_twin(origin or self._origin.current), path=path)
        noise = route.noise_behind(current, self._rng)
        guess = self.best.tunings[-1].mass_factor if sampler.is_slow_to_measure else scales[-1]
        scales = [*scales[:-1], climb(sampler, current, guess)]
        return _Start(route.carried(current, noise), scales, sampler.level(current))

    def _elsewhere(self, path: Path) -> OpenPoint:
        """A drift that is not linear can give the parameters several peaks along one path."""
        current = replace(_twin(self._origin.current), path=path)
        current.point = self._updates.samplers[-1].scattered(current, self._rng)
        self._route.settle(current, self._rng)
        return current

    def try_modes(self, modes: np.ndarray, derived: bool = True) -> None:
        with contextlib.suppress(SamplingError):  # A guess may lead where the model is not valid.
            path = self._path_near(modes)
            origin = self._elsewhere(path) if self._route.has_nodes and not derived else None
            self._try(self._fitted(path, origin), derived=derived)

    def try_names(self, names: np.ndarray, standing: float) -> None:
        """Rename the modes of the best run, whose path has the level `standing`.

        If that changes only the prior, the difference may be too small for masses to show.
        """
        path, wanted = self.best.current.path, names[self.modes]
        start = self._fitted(renamed := path._replace(modes=names[path.modes]))
        if -np.inf < start.level < standing - self._rough:
            # Even given the path there can be several tops, such as one with a loading negated.
            start = max(start, self._fitted(renamed, self.best.current), key=lambda own: own.level)
        if start.level == -np.inf:
            start = self._fitted(self._path_near(wanted))
            reached = modes_at_rows(start.current.path, self._route.process.rows)
            if (reached != wanted).sum() < (self.modes != wanted).sum() / 2:
                self._try(start)
        elif abs(start.level - standing) > self._rough:
            self._try(start)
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
) -> tuple[list[TrajectoryTuning], SecondaryPeak | None]:
    """Move `current` to the best peak found. Returns the tuning there, and any rival."""
    search, process = _Search(updates, _Start(_twin(current), scales), rng), updates.route.process
    guesser, last, count = Guesser(updates.route.terms), starts or _MAX_STARTS, 1
    cheap = updates.route.sums_modes and updates.route.costs(True).gradient < _CHEAP
    fewest = _BATCH * (1 + cheap)
    for count, guess in zip(range(2, last + 1), guesser.guesses(rng), strict=False):
        search.try_modes(renumbered(guess, search.modes, process.n_modes), derived=False)
        if (count % _BATCH == 0 or count == last) and not search.agrees:
            search.run_finals()
            for _ in range(_VOTES):
                search.try_modes(search.consensus())
        if starts is None and count >= fewest and search.agrees:
            break
    contested, earlier = count > fewest or not search.agrees, None
    while process.timeline.n_series > 1 and search.best is not earlier:
        earlier, aligned = search.best, guesser.aligned(search.modes)
        if (aligned != search.modes).any():
            search.try_modes(aligned)
    contested = contested and not search.is_unanimous
    if contested or search.has_secondary_peak:
        search.decide()
    else:
        search.exchange()
    if contested:
        search.run_on()
    found = search.best.current
    current.point, current.path, current.states = found.point, found.path, found.states
    current.noise = found.noise
    current.memory.__dict__.update(vars(found.memory))  # in place, since other steps hold it
    current.memory.clear_tallies()
    return search.best.tunings, search.met.secondary_peak_of(search.best.peak)


def compile_search(updates: ParameterUpdates, current: OpenPoint, rng: np.random.Generator) -> None:
    """Run each kernel of a search once."""
    path_near(updates.route, current, modes_at_rows(current.path, updates.route.process.rows), rng)
    updates.log_joint(current)
    updates.route.log_path_chance(current, rng)
