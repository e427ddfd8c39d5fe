"""Make short runs of a chain from given starts, and rank the peaks that they reach.

Two numbers describe a run. Its `log_posterior` is log p(θ, data) at its parameters θ, with z and y
summed out, and may be a noisy estimate. Its `log_evidence` is Laplace's estimate of the log weight
of its peak. With θ* the top of the peak, and S Sᵀ the inverse of the curvature there, that is

    log p(θ*, data) + log |det S|,

up to a constant. Runs are ranked by this, since a high but narrow peak may hold little probability.
"""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.initialisation.climbing import climb
from pymc_ssde.chain.initialisation.guesses import voted
from pymc_ssde.chain.initialisation.matching import are_alike, renumbered
from pymc_ssde.chain.initialisation.secondary_peaks import Peak, PeaksMet, Top
from pymc_ssde.chain.parameters.parameter_updates import FirstMoves, ParameterUpdates
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.state.memory import OpenPoint, twin
from pymc_ssde.kernels.ctmc.paths import modes_at_rows

_AGREEING = 3  # So many runs must have found the best peak for the runs to agree.
_SWEEPS, _MAX_ROUNDS = 8, 8  # A round has so many sweeps, and a run at most so many rounds.
_SLOW_ROUNDS = 5  # A run with many parameters has at least so many.
_FINAL_ROUNDS = 3  # The contenders are extended by so many rounds at a time.
_LAST_REPEATS = 4  # The last ranking averages the log evidence over so many extensions.
_DEPTH = 3  # NUTS stops at this depth, since path and parameters gain more by taking turns.
_HORIZON = 3  # A run must be on course to reach the best one within so many rounds.
_EQUAL = 1e-4  # Numberings whose log-densities differ by less have equal weight.
_MAX_ORDERS = 12  # Of more numberings than this, only the most promising are climbed from.
_FEW_ROWS = 0.05  # Runs that differ on a smaller share of the rows count as unanimous.


Renamer = Callable[[OpenPoint, np.ndarray], tuple[OpenPoint, float]]
"""This calls mode `order[k]` of a state k. It returns the new state, and the gain in log-density,
which is minus infinity unless the priors alone have changed.
"""


class Start(NamedTuple):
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


class Runs:
    """Makes short runs, beginning with the chain's `own` start, and keeps the best few in order."""

    def __init__(self, updates: ParameterUpdates, own: Start, rng: np.random.Generator) -> None:
        self._updates, self._route, self.rng = updates, updates.route, rng
        self.origin = own._replace(current=twin(own.current))
        dimension = sum(sampler.dimension for sampler in updates.samplers)
        by_rows = self._route.moves.evidence_noise * self._route.process.timeline.n_rows
        # Twice the noise in a difference, from the draws, the particles and the sites.
        self.tolerance = 1 + 2 * math.sqrt(dimension + by_rows)  # in the log posterior
        self._margin = 1.5 + 2 * math.sqrt(0.02 * dimension + by_rows)  # in the log evidence
        self._runs: list[_Run] = []
        self._rounds, self.met = 0, PeaksMet(self._route, self._margin)
        self.renamer: Renamer | None = None  # If there is one, new runs get their best numbering.
        self._well_numbered: list[np.ndarray] = []  # modes of rows that have their best numbering
        self.run_from(own, derived=False)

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
        log_posterior = self._updates.log_joint(current) - self._route.moves.log_path_chance(
            current, self.rng
        )
        return float(log_posterior) if np.isfinite(log_posterior) else -np.inf

    def promise(self, start: Start, slack: float) -> float:
        """Return how far a start's log posterior lies above the best's, less `slack` tolerances."""
        least = self.best.log_posterior - slack * self.tolerance
        return self._log_posterior(twin(start.current)) - least

    def top(self, current: OpenPoint, mass_factor: np.ndarray) -> Top:
        """Climb from a copy of `current` to the top of its peak, and return that."""
        route, sampler, top = self._route, self._updates.samplers[-1], replace(current)
        carried, exact_paths = route.carrier(top, self.rng), sampler.block.exact_paths
        mass_factor = climb(sampler, top, mass_factor, exact_paths is not None)
        if exact_paths:
            exact_paths.redraw(top, self.rng)
        log_volume = (
            np.log(mass_factor).sum()
            if len(mass_factor) == 1
            else np.linalg.slogdet(mass_factor)[1]
        )
        try:
            log_evidence = self._log_posterior(top := carried(top)) + log_volume
            peak = Peak(log_evidence)
            if exact_paths:
                summit = sampler.position(top.point), mass_factor
                peak = Peak(log_evidence, exact_paths.mode_shares(top), summit)
        except SamplingError:
            peak = Peak(-np.inf)
        return Top(peak, top, mass_factor)

    def _peak(self, current: OpenPoint, mass_factor: np.ndarray) -> Peak:
        """Record and return the peak that `current` is on."""
        top = self.top(current, mass_factor)
        self.met.add(top._replace(state=twin(top.state)))
        return top.peak

    def _round(self, current: OpenPoint, tunings: list[TrajectoryTuning]) -> None:
        """Advance a run by one round of sweeps, with short trajectories."""
        self._rounds += 1
        for _ in range(_SWEEPS // 2):
            self._updates.run(current, tunings, self.rng, True, 2, FirstMoves.ALL, _DEPTH)

    def run_from(self, start: Start, lead: float = 0.5, derived: bool = True) -> None:
        """Run from a start while it gains fast enough to reach the best run, and rank it.

        To take first place on the same peak, the run must `lead` by so many margins of noise. A run
        that is `derived` from the best one can only replace it, and does not count towards
        agreement.
        """
        current, pairs = (
            start.current,
            list(zip(self._updates.samplers, start.mass_factors, strict=True)),
        )
        if exact_paths := pairs[0][0].block.exact_paths:
            climb(pairs[0][0], moved := replace(current), pairs[0][1], summed=True)
            current = moved if exact_paths.redraw(moved, self.rng) else current
            if self._runs and self.best.peak.has_top_at(pairs[0][0].position(current.point)):
                if not derived:  # A run from here would only repeat the best, so it counts as that.
                    tunings = copy.deepcopy(self.best.tunings)
                    self._rank(self.best._replace(current=current, tunings=tunings), lead)
                return
        # A climb has just measured the mass factor, unless that is slow or the point has changed.
        is_slow = pairs[-1][0].is_slow_to_measure
        measured = start.log_density > -np.inf and self._route.alternates and not is_slow
        tunings = [
            sampler.new_tuning(current, mass_factor, measured) for sampler, mass_factor in pairs
        ]
        log_posterior, record = -np.inf, self.best.log_posterior if self._runs else -np.inf
        # With many parameters, noise hides a slow gain, and a round costs less than ranking a run.
        fewest_rounds = _SLOW_ROUNDS if is_slow and not derived else 1
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            self._round(current, tunings)
            earlier, log_posterior = log_posterior, self._log_posterior(current)
            gain, lag = log_posterior - earlier, record - self.tolerance - log_posterior
            is_gaining = gain > self.tolerance / 2 and gain * min(rounds_left, _HORIZON) > lag
            if not is_gaining and _MAX_ROUNDS - rounds_left >= fewest_rounds:
                break
        hopeful = not lag > _HORIZON * self.tolerance
        if hopeful and not derived and (better := self._best_numbering(current, tunings)):
            current, tunings = better
            log_posterior = self._log_posterior(current)
        peak = self._peak(current, tunings[-1].mass_factor) if hopeful else Peak(-np.inf)
        run = _Run(current, tunings, peak, log_posterior)
        if not derived:
            self._rank(run, lead)
        elif self._leads(run, lead):
            self._runs[0] = run  # It is no second opinion on the run that it came from.

    def _climbed(self, current: OpenPoint, guess: np.ndarray, measured: bool) -> Start:
        """Return a start at the top of the last block's density, given the path of `current`.

        The `guess` of the mass factor is refined first, unless it was `measured` near that state.
        """
        sampler, top = self._updates.samplers[-1], twin(current)
        carried = self._route.carrier(top, self.rng)
        guess = guess if measured else sampler.measured_mass_factor(top, guess, False)
        mass_factor = climb(sampler, top, guess, only_height=True)
        return Start(carried(top), [mass_factor], sampler.level(top))

    def _best_numbering(
        self, current: OpenPoint, tunings: list[TrajectoryTuning]
    ) -> tuple[OpenPoint, list[TrajectoryTuning]] | None:
        """Return a state and its tuning under a numbering that the priors prefer, if there is one.

        The numberings are compared at their tops along one path, so no noise comes between them.
        """
        rows, modes = self._route.process.rows, np.arange(self._route.process.n_modes)
        found, guess, best = modes_at_rows(current.path, rows), tunings[-1].mass_factor, None
        is_known = any(are_alike(found, own, len(modes)) for own in self._well_numbered)
        if self.renamer is None or is_known:
            return None
        orders = [exchanged(len(modes), pair) for pair in itertools.combinations(modes.tolist(), 2)]
        orders += [np.roll(modes, 1), np.roll(modes, -1)] if len(modes) == 3 else []
        for _ in range(1 if len(modes) <= 3 else len(modes)):
            renamed = [self.renamer(best.current if best else current, own) for own in orders]
            renamed = [own for own in renamed if _EQUAL < abs(own[1]) < np.inf]
            if not renamed:
                break
            renamed = sorted(renamed, key=lambda own: -own[1])[:_MAX_ORDERS]
            tops = [self._climbed(state, guess, False) for state, _ in renamed]
            top = max(tops, key=lambda own: own.log_density)
            if not top.log_density > (best or self._climbed(current, guess, True)).log_density:
                break
            best = top
        self._well_numbered.append(modes_at_rows(best.current.path, rows) if best else found)
        if best is None:
            return None
        guesses = [*(own.mass_factor for own in tunings[:-1]), *best.mass_factors]
        pairs = zip(self._updates.samplers, guesses, strict=True)
        tunings = [sampler.new_tuning(best.current, own) for sampler, own in pairs]
        self._round(best.current, tunings)
        return best.current, tunings

    def renumber_best(self) -> None:
        """Give the best run the numbering that the priors prefer."""
        if better := self._best_numbering(self.best.current, self.best.tunings):
            self._runs[0] = self.best._replace(current=better[0], tunings=better[1])
            self.weigh_best()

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
            if run.log_evidence > self.best.log_evidence - _HORIZON * self.tolerance
        ]
        return voted(
            [renumbered(own, like, process.n_modes) for own in runs or [like]],
            process.n_modes,
            self.rng,
        )

    def _contenders(self) -> list[_Run]:
        """Return the runs that are close enough to the best to overtake it yet."""
        return [
            run
            for run in self._runs
            if run.log_evidence >= self.best.log_evidence - 2 * self.tolerance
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

    def decide(self, renumber: Callable[[], None]) -> None:
        """Give each contender its best numbering of the modes, and rank them after a last run.

        Priors may favour one numbering by more than the peaks differ. `renumber` looks for a better
        numbering of the best run.
        """
        contenders, renamed = self._contenders(), []
        for run in contenders:
            self._runs = [run]
            renumber()
            renamed.append(self.best)
        self._runs = sorted(renamed, key=lambda run: -run.log_evidence)
        if len(renamed) > 1:
            self.run_finals(_LAST_REPEATS)

    def weigh_best(self) -> None:
        """Estimate the best run's evidence again, since it may have moved to a better peak."""
        best, current = self.best, twin(self.best.current)
        peak = self._peak(current, best.tunings[-1].mass_factor)
        self._runs[0] = best._replace(peak=peak, log_posterior=self._log_posterior(current))

    def run_on(self) -> None:
        """Run the best for as long again as the search, since a minor peak may yet drain away."""
        current, tunings = self.best.current, self.best.tunings
        for _ in range(self._rounds):
            self._round(current, tunings)
        pairs = zip(self._updates.samplers, tunings, strict=True)
        tunings = [sampler.new_tuning(current, own.mass_factor) for sampler, own in pairs]
        peak = (
            self._peak(current, tunings[-1].mass_factor)
            if self._updates.samplers[-1].block.exact_paths
            else self.best.peak
        )
        self._runs = [self.best._replace(tunings=tunings, peak=peak)]


def exchanged(n_modes: int, pair: tuple[int, int]) -> np.ndarray:
    """Return the order that exchanges two modes."""
    order = np.arange(n_modes)
    order[list(pair)] = pair[::-1]
    return order


def side_stream(rng: np.random.Generator) -> np.random.Generator:
    """Return a generator that follows from `rng` without advancing it.

    Work that uses it and comes to nothing leaves the chain's draws as they would have been.
    """
    return np.random.default_rng(copy.deepcopy(rng).integers(2**63, size=2))
