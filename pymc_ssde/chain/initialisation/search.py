"""Look for the dominant peak of the posterior, as tuning begins.

The posterior of a switching model often has several peaks, which explain the data by different
paths of z, and a chain seldom leaves the one that it starts in. So each chain makes short runs from
several starts, and goes on from the best. This only chooses where exact moves begin. No chain knows
of another, so the agreement of chains keeps its meaning.

Two numbers describe a run. Its `log_posterior` is log p(θ, data) at its parameters θ, with z and y
summed out, and may be a noisy estimate. Its `log_evidence` is Laplace's estimate of the log weight
of its peak. With θ* the top of the peak, and S Sᵀ the inverse of the curvature there, that is

    log p(θ*, data) + log |det S|,

up to a constant. Runs are ranked by this, since a high but narrow peak may hold little probability.
`find_peak` goes through these stages:

    1. Run from the chain's own start, and then from guesses of the modes with the parameters
       fitted to each, until three runs agree or the starts are used up.
    2. While they disagree, extend the best runs after each batch, and try their majority vote.
    3. Try the best run with its series numbered alike, and with its modes exchanged in pairs,
       which priors or constraints may favour.
    4. If the result was contested, run the winner for as long again as the whole search.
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

# Starts come in batches, and the search ends once `_AGREEING` runs have found the best peak.
_MAX_STARTS, _BATCH, _AGREEING = 16, 4, 3
_CHEAP = 2e-4  # Below so many seconds per gradient, a second batch is always tried.
_MAX_PAIRS, _MAX_EXCHANGES = 10, 30  # These limit the pairs of modes, and the tries at them.
_VOTES = 2  # So many majority votes are tried after a batch that does not agree.
_SWEEPS, _MAX_ROUNDS = 8, 8  # A round has so many sweeps, and a run at most so many rounds.
_FINAL_ROUNDS = 3  # The contenders are extended by so many rounds at a time.
_LAST_REPEATS = 4  # The last ranking averages the log evidence over so many extensions.
_DEPTH = 3  # NUTS stops at this depth, since path and parameters gain more by taking turns.
_HORIZON = 3  # A run must be on course to reach the best one within so many rounds.
_FEW_ROWS = 0.05  # Runs that differ on a smaller share of the rows count as unanimous.
_PREFERENCE = 0.5  # A new numbering of the same peak must be better by so many nats.


class _Start(NamedTuple):
    """Holds a state to run from, with a mass factor for each block of parameters."""

    current: OpenPoint
    mass_factors: list[np.ndarray]
    log_density: float = -np.inf  # given its path, if the parameters have been fitted to that


class _Run(NamedTuple):
    """Holds the state at the end of a short run, its tuning, and the peak that it has reached."""

    current: OpenPoint
    tunings: list[TrajectoryTuning]
    peak: Peak
    log_posterior: float

    @property
    def log_evidence(self) -> float:
        """Return Laplace's estimate of the log weight of the run's peak."""
        return self.peak.log_evidence


class _Search:
    """Makes short runs, beginning with the chain's `own` start, and keeps the best few in order."""

    def __init__(self, updates: ParameterUpdates, own: _Start, rng: np.random.Generator) -> None:
        self._updates, self._route, self._rng = updates, updates.route, rng
        self._origin = own._replace(current=_twin(own.current))
        dimension = sum(sampler.dimension for sampler in updates.samplers)
        by_rows = self._route.evidence_noise * self._route.process.timeline.n_rows
        # Twice the noise in a difference, from the draws, the particles and the sites.
        self._tolerance = 1 + 2 * math.sqrt(dimension + by_rows)  # in the log posterior
        self._margin = 1.5 + 2 * math.sqrt(0.02 * dimension + by_rows)  # in the log evidence
        self._runs: list[_Run] = []
        self._rounds, self.met = 0, PeaksMet()
        self._try(own, derived=False)

    @property
    def best(self) -> _Run:
        """Return the run that is ranked first."""
        return self._runs[0]

    @property
    def modes(self) -> np.ndarray:
        """Return the modes of the best run at the rows."""
        return modes_at_rows(self.best.current.path, self._route.process.rows)

    @property
    def agrees(self) -> bool:
        """Tell whether enough runs have reached the best peak, to within the noise."""
        near = [
            run for run in self._runs if run.log_evidence >= self.best.log_evidence - self._margin
        ]
        return sum(not run.peak.differs_from(self.best.peak) for run in near) >= _AGREEING

    @property
    def has_secondary_peak(self) -> bool:
        """Tell whether a run in contention is on another peak than the best."""
        return any(run.peak.differs_from(self.best.peak) for run in self._contenders())

    @property
    def is_unanimous(self) -> bool:
        """Tell whether the runs agree, and those in contention differ only in a few rows."""
        rows, contenders = self._route.process.rows, self._contenders()
        differing = [
            (modes_at_rows(run.current.path, rows) != self.modes).mean() for run in contenders
        ]
        return self.agrees and max(differing, default=1.0) < _FEW_ROWS

    def _log_posterior(self, current: OpenPoint) -> float:
        """Estimate log p(θ, data), as log p(θ, path, data) - log p(path | θ, data)."""
        log_posterior = self._updates.log_joint(current) - self._route.log_path_chance(
            current, self._rng
        )
        return float(log_posterior) if np.isfinite(log_posterior) else -np.inf

    def _peak(self, current: OpenPoint, mass_factor: np.ndarray) -> Peak:
        """Climb from a copy of `current` to the top of its peak; record and return that peak."""
        route, sampler, top = self._route, self._updates.samplers[-1], replace(current)
        noise = route.noise_behind(top, self._rng)
        mass_factor = climb(sampler, top, mass_factor, route.sums_modes)
        if route.sums_modes:
            route.redraw_path(top, self._rng)
        log_volume = (
            np.log(mass_factor).sum()
            if len(mass_factor) == 1
            else np.linalg.slogdet(mass_factor)[1]
        )
        try:
            peak = Peak(
                self._log_posterior(route.carried(top, noise)) + log_volume, route.mode_shares(top)
            )
        except SamplingError:
            return Peak(-np.inf)
        self.met.add(peak)
        return peak

    def _round(self, current: OpenPoint, tunings: list[TrajectoryTuning]) -> None:
        """Advance a run by one round of sweeps, with short trajectories."""
        self._rounds += 1
        for _ in range(_SWEEPS // 2):
            self._updates.run(current, tunings, self._rng, True, 2, FirstMoves.ALL, _DEPTH)

    def _try(self, start: _Start, lead: float = 0.5, derived: bool = True) -> None:
        """Run from a start while the log posterior rises fast enough to reach the best, and rank
        it.

        To take first place on the same peak, the run must `lead` by so many margins of noise. A run
        that is `derived` from the best one can only replace it, and does not count towards
        agreement.
        """
        current, pairs = (
            start.current,
            list(zip(self._updates.samplers, start.mass_factors, strict=True)),
        )
        if self._route.sums_modes:
            climb(pairs[0][0], moved := replace(current), pairs[0][1], summed=True)
            current = moved if self._route.redraw_path(moved, self._rng) else current
        # A climb has just measured the mass factor, unless the point has changed since.
        measured = start.log_density > -np.inf and self._route.alternates
        tunings = [
            sampler.new_tuning(current, mass_factor, measured) for sampler, mass_factor in pairs
        ]
        log_posterior, record = -np.inf, self.best.log_posterior if self._runs else -np.inf
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            self._round(current, tunings)
            earlier, log_posterior = log_posterior, self._log_posterior(current)
            gain, lag = log_posterior - earlier, record - self._tolerance - log_posterior
            if not (gain > self._tolerance / 2 and gain * min(rounds_left, _HORIZON) > lag):
                break
        hopeful = not lag > _HORIZON * self._tolerance
        peak = self._peak(current, tunings[-1].mass_factor) if hopeful else Peak(-np.inf)
        run = _Run(current, tunings, peak, log_posterior)
        if not derived:
            self._rank(run, lead)
        elif self._leads(run, lead):
            self._runs[0] = run  # It is no second opinion on the run that it came from.

    def _leads(self, run: _Run, lead: float) -> bool:
        """Tell whether a run beats the best one.

        On what may be the same peak it must `lead` by so many margins of noise, which keeps the
        user's numbering of the modes.
        """
        lead = 0.0 if run.peak.differs_from(self.best.peak) else lead
        return run.log_evidence > self.best.log_evidence + lead * self._margin

    def _rank(self, run: _Run, lead: float) -> None:
        """Insert a run into the ranking, and keep the best few and the best on another peak."""
        first = not self._runs or self._leads(run, lead)
        best, *others = [run, *self._runs] if first else [*self._runs, run]
        others.sort(key=lambda own: -own.log_evidence)
        distinct = next((own for own in others if own.peak.differs_from(best.peak)), None)
        kept = [own for rank, own in enumerate(others, 1) if rank < _AGREEING or own is distinct]
        self._runs = [best, *kept]

    def consensus(self) -> np.ndarray:
        """Return the modes on which the best runs agree, by a vote.

        The false visits of each run prop up its own parameters, and a vote removes them.
        """
        process, like = self._route.process, self.modes
        runs = [
            modes_at_rows(run.current.path, process.rows)
            for run in self._runs
            if run.log_evidence > self.best.log_evidence - _HORIZON * self._tolerance
        ]
        return voted(
            [renumbered(own, like, process.n_modes) for own in runs or [like]],
            process.n_modes,
            self._rng,
        )

    def _contenders(self) -> list[_Run]:
        """Return the runs that are close enough to the best to overtake it yet."""
        return [
            run
            for run in self._runs
            if run.log_evidence >= self.best.log_evidence - 2 * self._tolerance
        ]

    def run_finals(self, repeats: int = 1) -> None:
        """Extend the contenders and rank them again, by their mean log evidence over `repeats`.

        A path may take long to shed its last false jumps, so a short run can mislead.
        """
        contenders, self._runs = self._contenders(), []
        for current, tunings, _, _ in contenders:
            peaks = []
            for _ in range(repeats):
                for _ in range(_FINAL_ROUNDS):
                    self._round(current, tunings)
                peaks.append(self._peak(current, tunings[-1].mass_factor))
            # The lowest quarter is dropped, since a climb may fall short.
            estimates = sorted(peak.log_evidence for peak in peaks)[repeats // 4 :]
            peak = peaks[-1]._replace(log_evidence=float(np.mean(estimates)))
            self._rank(_Run(current, tunings, peak, self._log_posterior(current)), 0.25 / repeats)

    def decide(self) -> None:
        """Give each contender its best numbering of the modes, and rank them after a last run.

        Priors may favour one numbering by more than the peaks differ.
        """
        contenders, renamed = self._contenders(), []
        for run in contenders:
            self._runs = [run]
            self.exchange()
            renamed.append(self.best)
        self._runs = sorted(renamed, key=lambda run: -run.log_evidence)
        if len(renamed) > 1:
            self.run_finals(_LAST_REPEATS)

    def run_on(self) -> None:
        """Run the best for as long again as the search, since a minor peak may yet drain away."""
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
        """Return a path that the model allows, with about these modes at the rows."""
        return path_near(self._route, self._origin.current, modes, self._rng)

    def _fitted(self, path: Path, origin: OpenPoint | None = None) -> _Start:
        """Return a start with this path, and parameters that have climbed to suit it.

        They climb from those of `origin`, or by default from the chain's own start.
        """
        route, sampler, mass_factors = (
            self._route,
            self._updates.samplers[-1],
            self._origin.mass_factors,
        )
        current = replace(_twin(origin or self._origin.current), path=path)
        noise = route.noise_behind(current, self._rng)
        guess = (
            self.best.tunings[-1].mass_factor if sampler.is_slow_to_measure else mass_factors[-1]
        )
        mass_factors = [*mass_factors[:-1], climb(sampler, current, guess)]
        return _Start(route.carried(current, noise), mass_factors, sampler.level(current))

    def _elsewhere(self, path: Path) -> OpenPoint:
        """Return a state with this path and scattered parameters.

        A drift that is not linear can give the parameters several peaks along one path.
        """
        current = replace(_twin(self._origin.current), path=path)
        current.point = self._updates.samplers[-1].scattered(current, self._rng)
        self._route.settle(current, self._rng)
        return current

    def try_modes(self, modes: np.ndarray, derived: bool = True) -> None:
        """Fit the parameters to a guess of the modes at the rows, and run from there."""
        with contextlib.suppress(SamplingError):  # A guess may lead where the model is not valid.
            path = self._path_near(modes)
            origin = self._elsewhere(path) if self._route.has_nodes and not derived else None
            self._try(self._fitted(path, origin), derived=derived)

    def try_numbering(self, labels: np.ndarray, baseline: float) -> None:
        """Try the best run with each mode k renumbered as `labels[k]`.

        `baseline` is the log-density of the best run's path with parameters fitted to it. If the
        new numbering changes only the prior, the difference may be too small for the noisy log
        evidence to show, so these log-densities decide.
        """
        path, wanted = self.best.current.path, labels[self.modes]
        start = self._fitted(renamed := path._replace(modes=labels[path.modes]))
        if -np.inf < start.log_density < baseline - self._tolerance:
            # Even given the path there can be several tops, such as one with a loading negated.
            start = max(
                start, self._fitted(renamed, self.best.current), key=lambda own: own.log_density
            )
        if start.log_density == -np.inf:
            start = self._fitted(self._path_near(wanted))
            reached = modes_at_rows(start.current.path, self._route.process.rows)
            if (reached != wanted).sum() < (self.modes != wanted).sum() / 2:
                self._try(start)
        elif abs(start.log_density - baseline) > self._tolerance:
            self._try(start)
        elif start.log_density > baseline + _PREFERENCE:
            self._try(start, -1.0)

    def exchange(self) -> None:
        """Try exchanging pairs of modes in the best run, until no exchange improves it."""
        every = list(itertools.combinations(range(n_modes := self._route.process.n_modes), 2))
        pairs = [every[i] for i in self._rng.permutation(len(every))[:_MAX_PAIRS]]
        pending, baseline = list(pairs), self._fitted(self.best.current.path).log_density
        for _ in range(_MAX_EXCHANGES):
            if not pending:
                break
            labels, pair, earlier = np.arange(n_modes), pending.pop(), self.best
            labels[list(pair)] = pair[::-1]
            with contextlib.suppress(SamplingError):
                self.try_numbering(labels, baseline)
            if self.best is not earlier:
                pending = [other for other in pairs if other != pair]
                baseline = self._fitted(self.best.current.path).log_density


def _twin(current: OpenPoint) -> OpenPoint:
    """Return a copy of a state with a memory of its own, for a run to change freely."""
    return replace(current, memory=copy.deepcopy(current.memory))


def find_peak(
    updates: ParameterUpdates,
    current: OpenPoint,
    mass_factors: list[np.ndarray],
    rng: np.random.Generator,
    starts: int | None,
) -> tuple[list[TrajectoryTuning], SecondaryPeak | None]:
    """Move `current` to the best peak found, and return the tuning there and any secondary peak.

    `starts` is the number of starts, or None to stop as soon as enough runs agree.
    """
    search, process = (
        _Search(updates, _Start(_twin(current), mass_factors), rng),
        updates.route.process,
    )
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
    """Run each kernel of a search once, so that it is compiled."""
    path_near(updates.route, current, modes_at_rows(current.path, updates.route.process.rows), rng)
    updates.log_joint(current)
    updates.route.log_path_chance(current, rng)
