"""Look for the dominant peak of the posterior, as tuning begins.

The posterior of a switching model often has several peaks, which explain the data by different
paths of z, and a chain seldom leaves the one that it starts in. So each chain makes short runs from
several starts, and goes on from the best. This only chooses where exact moves begin. No chain knows
of another, so the agreement of chains keeps its meaning.

`runs` makes and ranks the runs, and this module chooses where they start. `find_peak` has these
stages:

    1. Run from the chain's own start, and then from guesses of the modes with the parameters
       fitted to each, until three runs agree or the starts are used up. If the first batch leaves
       the modes behind an SDE in doubt, the next guesses come from an `autoregression`, and from
       then on each run gets the numbering of its modes that the priors prefer.
    2. While they disagree, extend the best runs after each batch, and try their majority vote.
    3. Try the best run with its series numbered alike, and with its modes exchanged in pairs,
       which priors or constraints may favour.
    4. If the result was contested, run the winner for as long again as the whole search.
    5. Try the best run with part of one mode handed to another, which finds peaks that group the
       same data differently. If the result was contested, also split pairs of modes anew.
    6. List the other peaks that have some weight.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.initialisation.climbing import climb
from pymc_ssde.chain.initialisation.guesses import Guesser
from pymc_ssde.chain.initialisation.matching import renumbered
from pymc_ssde.chain.initialisation.runs import Renamer, Runs, Start, exchanged, side_stream
from pymc_ssde.chain.initialisation.secondary_peaks import (
    FAIR,
    NEGLIGIBLE,
    Exchange,
    SecondaryPeak,
    Top,
)
from pymc_ssde.chain.parameters.parameter_updates import ParameterUpdates
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.routes.starting import path_near
from pymc_ssde.chain.state.memory import OpenPoint, adopt, twin
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.linalg.arrays import Path

_MAX_STARTS, _BATCH = 16, 4  # Starts come in batches, until enough runs agree.
_CHEAP = 2e-4  # Below so many seconds per gradient, a second batch is always tried.
_MAX_PAIRS, _MAX_EXCHANGES = 10, 30  # These limit the pairs of modes, and the tries at them.
_VOTES = 2  # So many majority votes are tried after a batch that does not agree.
_SAME_DENSITY = 0.05  # Two climbs to equal tops end within so many nats.
_PREFERENCE = 0.5  # A new numbering of the same peak must be better by so many nats.
_REGROUPINGS, _REGROUPING_ROUNDS = 2, 3  # So many are tried at a time, while they improve the best.
_CLEAR_LEAD = 1.0  # A regrouping replaces the best run if it leads by so many margins of noise.


class Findings(NamedTuple):
    """Holds what a search has found."""

    tunings: list[TrajectoryTuning]  # for each block of parameters, on the best peak
    may_renumber: bool = False  # whether another numbering of the modes may have some weight
    exchange: Exchange | None = None  # one that has a fair weight, but not the same
    others: tuple[Top, ...] = ()  # the other peaks that have some weight
    secondary_peak: SecondaryPeak | None = None  # the first of those, if its weight is fair
    may_reflect: bool = True  # whether the chain is free to change the signs of y


class _Proposals:
    """Turns guesses and new numberings of the modes into starts, and adds their runs to `runs`."""

    def __init__(self, updates: ParameterUpdates, runs: Runs) -> None:
        self._updates, self._route, self._runs = updates, updates.route, runs
        # Exchanging two modes is no test of the orders that move four.
        self.may_renumber = self._route.process.n_modes > 3
        self.close_exchange: Exchange | None = None

    def _path_near(self, modes: np.ndarray) -> Path:
        """Return a path that the model allows, with about these modes at the rows."""
        route = self._route
        return path_near(
            route.likelihood, self._runs.origin.current, modes, self._runs.rng, route.alternates
        )

    def _fitted(self, path: Path, origin: OpenPoint | None = None) -> Start:
        """Return a start with this path, and parameters that have climbed to suit it.

        They climb from those of `origin`, or by default from the chain's own start. Many
        parameters cannot climb so far, and then start from the best run.
        """
        route, sampler = self._route, self._updates.samplers[-1]
        mass_factors = self._runs.origin.mass_factors
        usual = self._runs.best if sampler.is_slow_to_measure else self._runs.origin
        current = replace(twin(origin or usual.current), path=path)
        carried = route.carrier(current, self._runs.rng)
        guess = (
            self._runs.best.tunings[-1].mass_factor
            if sampler.is_slow_to_measure
            else mass_factors[-1]
        )
        mass_factors = [*mass_factors[:-1], climb(sampler, current, guess, only_height=True)]
        return Start(carried(current), mass_factors, sampler.level(current))

    def _elsewhere(self, path: Path) -> OpenPoint | None:
        """Return a state with this path and scattered parameters, or None if there is no need.

        A drift that is not linear can give the parameters several peaks along one path.
        """
        sampler = self._updates.samplers[-1]
        if sampler.block.settle is None:
            return None
        current = replace(twin(self._runs.origin.current), path=path)
        current.point = sampler.scattered(current, self._runs.rng)
        sampler.block.settle(current, self._runs.rng)
        return current

    def try_modes(self, modes: np.ndarray, derived: bool = True) -> None:
        """Fit the parameters to a guess of the modes at the rows, and run from there."""
        with contextlib.suppress(SamplingError):  # A guess may lead where the model is not valid.
            path = self._path_near(modes)
            origin = None if derived else self._elsewhere(path)
            self._runs.run_from(self._fitted(path, origin), derived=derived)

    def regroup(self, guesses: list[np.ndarray], thorough: bool) -> bool:
        """Run from the most promising of these groupings of the rows, and tell if that gained much.

        If `thorough`, the runs get their best numberings and a long run before they are judged.
        """
        runs, earlier, rated = self._runs, self._runs.best, []
        for modes in guesses:
            with contextlib.suppress(SamplingError):
                start = self._fitted(self._path_near(modes), earlier.current)
                rated.append((runs.promise(start, 1 if thorough else 3), start))
        rated = sorted((own for own in rated if own[0] > 0), key=lambda own: -own[0])
        for _, start in rated[:_REGROUPINGS]:
            with contextlib.suppress(SamplingError):
                runs.run_from(start, _CLEAR_LEAD, derived=not thorough)
        if thorough and rated:
            runs.decide(self.exchange)
        elif runs.best is not earlier:
            self.exchange()
        return runs.best.log_evidence > earlier.log_evidence + runs.tolerance / 2

    def try_numbering(self, labels: np.ndarray, baseline: float) -> None:
        """Try the best run with each mode k renumbered as `labels[k]`.

        `baseline` is the log-density of the best run's path with parameters fitted to it. If the
        new numbering changes only the prior, the difference may be too small for the noisy log
        evidence to show, so these log-densities decide.
        """
        path, wanted = self._runs.best.current.path, labels[self._runs.modes]
        start = self._fitted(renamed := path._replace(modes=labels[path.modes]))
        if -np.inf < start.log_density < baseline - self._runs.tolerance:
            # Even given the path there can be several tops, such as one with a loading negated.
            start = max(
                start,
                self._fitted(renamed, self._runs.best.current),
                key=lambda own: own.log_density,
            )
        lag = baseline - start.log_density
        self.may_renumber |= not NEGLIGIBLE + self._runs.tolerance < lag < np.inf
        if _SAME_DENSITY < abs(lag) < FAIR:
            # Those densities leave out any likelihood that has no parameters.
            before, after = map(self._updates.log_joint, (self._runs.best.current, start.current))
            if after > before - FAIR:
                self.close_exchange = Exchange(labels, -abs(lag))
        if start.log_density == -np.inf:
            start = self._fitted(self._path_near(wanted))
            reached = modes_at_rows(start.current.path, self._route.process.rows)
            if (reached != wanted).sum() < (self._runs.modes != wanted).sum() / 2:
                self._runs.run_from(start)
        elif abs(start.log_density - baseline) > self._runs.tolerance:
            self._runs.run_from(start)
        elif start.log_density > baseline + _PREFERENCE:
            self._runs.run_from(start, -1.0)

    def rename_by(self, renamer: Renamer | None) -> None:
        """Renumber the parameters from now on, and not refit them, if the model allows that."""
        n_modes, current = self._route.process.n_modes, self._runs.best.current
        orders = (exchanged(n_modes, (mode - 1, mode)) for mode in range(1, n_modes))
        if renamer and all(np.isfinite(renamer(current, own)[1]) for own in orders):
            self._runs.renamer, self.may_renumber = renamer, True

    def exchange(self) -> None:
        """Try exchanging pairs of modes in the best run, until no exchange improves it."""
        if self._runs.renamer:
            with contextlib.suppress(SamplingError):
                self._runs.renumber_best()
            return
        every = list(itertools.combinations(range(n_modes := self._route.process.n_modes), 2))
        pairs = [every[i] for i in self._runs.rng.permutation(len(every))[:_MAX_PAIRS]]
        pending, baseline = list(pairs), self._fitted(self._runs.best.current.path).log_density
        for _ in range(_MAX_EXCHANGES):
            if not pending:
                break
            pair, earlier = pending.pop(), self._runs.best
            with contextlib.suppress(SamplingError):
                self.try_numbering(exchanged(n_modes, pair), baseline)
            if self._runs.best is not earlier:
                pending = [other for other in pairs if other != pair]
                baseline = self._fitted(self._runs.best.current.path).log_density


def _needs_better_guesses(updates: ParameterUpdates, runs: Runs) -> bool:
    """Tell whether the first runs leave the modes behind an SDE in doubt.

    With many parameters, runs on different peaks can agree in their noisy log evidence.
    """
    settled = runs.is_unanimous if updates.samplers[-1].is_slow_to_measure else runs.agrees
    return bool(updates.route.process.diffusions) and not settled


def find_peak(
    updates: ParameterUpdates,
    current: OpenPoint,
    mass_factors: list[np.ndarray],
    rng: np.random.Generator,
    starts: int | None,
    find_renamer: Callable[[OpenPoint], Renamer | None],
) -> Findings:
    """Move `current` to the best peak found, and return the tuning there and any other peaks.

    `starts` is the number of starts, or None to stop as soon as enough runs agree.
    `find_renamer` takes some time, and is called at a typical state only if the runs disagree.
    """
    runs, process = Runs(updates, Start(twin(current), mass_factors), rng), updates.route.process
    proposals = _Proposals(updates, runs)
    guesser, last, count = Guesser(updates.route.terms), starts or _MAX_STARTS, 1
    exact_paths = updates.samplers[0].block.exact_paths
    cheap = exact_paths is not None and exact_paths.costs(True).gradient < _CHEAP
    fewest = _BATCH * (1 + cheap)
    clusterings, pending = guesser.guesses(rng), list[np.ndarray]()
    for count in range(2, last + 1):
        guess = pending.pop(0) if pending else next(clusterings)
        proposals.try_modes(renumbered(guess, runs.modes, process.n_modes), derived=False)
        if (count % _BATCH == 0 or count == last) and not runs.agrees:
            runs.run_finals()
            for _ in range(_VOTES):
                proposals.try_modes(runs.consensus())
        if count == _BATCH < last and process.is_hidden and _needs_better_guesses(updates, runs):
            pending = guesser.by_autoregression(rng)
            proposals.rename_by(find_renamer(runs.best.current))
        if starts is None and count >= fewest and runs.agrees and not pending:
            break
    contested, earlier = count > fewest or not runs.agrees, None
    while process.timeline.n_series > 1 and runs.best is not earlier:
        earlier, aligned = runs.best, guesser.aligned(runs.modes)
        if (aligned != runs.modes).any():
            proposals.try_modes(aligned)
    contested = contested and not runs.is_unanimous
    if contested or runs.has_secondary_peak:
        runs.decide(proposals.exchange)
    else:
        proposals.exchange()
    if contested:
        runs.run_on()
    runs.rng = side_stream(rng)
    thorough = contested and process.n_modes > 2
    if contested:
        runs.weigh_best()
    for _ in range(_REGROUPING_ROUNDS * process.is_hidden):
        guesses = guesser.regroupings(runs.modes)[:_REGROUPINGS]
        guesses += guesser.reallocations(runs.modes) if thorough else []
        if not proposals.regroup(guesses, thorough):
            break
    adopt(current, runs.best.current)
    current.memory.clear_tallies()
    numberings = proposals.may_renumber, proposals.close_exchange
    return Findings(runs.best.tunings, *numberings, *_other_peaks(runs))


def _other_peaks(runs: Runs) -> tuple[tuple[Top, ...], SecondaryPeak | None]:
    """Return the peaks beside the best that have some weight, and the first if that is fair."""
    best = Top(runs.best.peak, runs.best.current, runs.best.tunings[-1].mass_factor)
    if best.peak.shares is None:
        if not runs.met.may_differ_from(best.state):
            return (), None
        best = runs.met.with_shares(runs.top(twin(best.state), best.mass_factor), runs.rng)
    others = runs.met.others(best, runs.rng)
    if not others or others[0].log_weight < -FAIR:
        return tuple(others), None
    own, other = best.peak.shares, others[0].peak.shares
    assert own is not None and other is not None
    return tuple(others), SecondaryPeak.beside(own, other, others[0].log_weight)


def compile_search(updates: ParameterUpdates, current: OpenPoint, rng: np.random.Generator) -> None:
    """Run each kernel of a search once, so that it is compiled."""
    route = updates.route
    modes = modes_at_rows(current.path, route.process.rows)
    path_near(route.likelihood, current, modes, rng, route.alternates)
    updates.log_joint(current)
    route.moves.log_path_chance(current, rng)
