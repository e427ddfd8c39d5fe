"""Keep the peaks that one chain knows, tune its moves on each, and jump between them.

Tuning takes turns on the peaks that the search found, and fits a normal to each. It drops a peak to
which the other moves cross by themselves. As it ends, the other numberings of their modes join
them. Every position then belongs to the peak whose normal is highest there. Before each draw, a
chain on peak i proposes another peak j, with a chance q(j | i). If j is a renumbering of i, the
modes are renamed. Otherwise the parameters follow the affine map

    θ' = mⱼ + Lⱼ Lᵢ⁻¹ (θ - mᵢ)

from one normal to the other. The reverse move is the inverse map, so a proposal that lands on peak
j is accepted with the probability

    min(1, p(θ', data) q(i | j) |det Lⱼ| / (p(θ, data) q(j | i) |det Lᵢ|)).

Each peak has a tuning of its own. Choosing it by the present position would spoil the other moves,
so its number is a variable of the chain that is independent of all else, and a jump between i and j
exchanges those two values. Poor normals, weights or tunings thus cost speed and never accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.initialisation.guesses import Guesser
from pymc_ssde.chain.initialisation.runs import Renamer, side_stream
from pymc_ssde.chain.initialisation.search import Findings
from pymc_ssde.chain.initialisation.secondary_peaks import FAIR, NEGLIGIBLE, SecondaryPeak
from pymc_ssde.chain.likelihood.combined import random_states
from pymc_ssde.chain.parameters.parameter_updates import ParameterUpdates
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.peaks.jumps import choose_particles, cost_of_jump, jumped, why_no_jumps
from pymc_ssde.chain.peaks.normals import Normal, placed, position_of
from pymc_ssde.chain.peaks.numberings import Numberings, Renumbering, Weighed
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint, adopt, twin
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.symbolic.graph import Point

_MAX_PEAKS = 48
_TURNS = 3  # One step of tuning in so many goes to the lesser peaks.
_THINNING = 8  # With one peak, only one step of tuning in so many is recorded.
_REFIT_EVERY = 25  # recorded steps
_WEIGHED_DRAWS = 12
_STRAYS, _STRAY_RATE = 6, 0.03  # Two peaks are one if so many steps cross, and at this rate.
_SHARE_SCORE = 0.3  # A mode's share of the rows adds so much to its score, which settles ties.
_SIGN_SCORE = 0.01  # The signs of y count for less, since a numbering may imply them.
_DOUBT = 2.0  # A numbering gets the benefit of the doubt for at most so many nats.
_MAX_JUMPS = 4  # in one draw
_RARE = 0.1  # Jumps are proposed less often if the other peaks have less weight than this.
_CHEAP, _FEWEST_JUMPS = 0.01, 0.1  # seconds that jumps may take in each draw; their least rate


class Context(NamedTuple):
    """Holds what a chain's peaks need that is the same for all chains."""

    updates: ParameterUpdates
    # Given a typical point, this returns how to renumber the modes, or None if that is unknown.
    renumbering: Callable[[Callable[[], Point]], Renumbering | None]
    may_reflect: bool  # whether the signs of y could be open

    def numberings(self, current: OpenPoint, rng: np.random.Generator) -> Numberings | None:
        """Return the means of renumbering this process, without drawing from `rng`."""
        found = self.renumbering(lambda: self.updates.route.close(twin(current), side_stream(rng)))
        return None if found is None else Numberings(self.updates, found)

    def renamer(self, current: OpenPoint, rng: np.random.Generator) -> Renamer | None:
        """Return the function by which a search renumbers the modes, or None if none is known."""
        numberings = self.numberings(current, rng)
        return None if numberings is None else numberings.under_other_priors


@dataclass
class _Scoring(DataClassState):
    """Gives a score to each mode, and to each direction of y, from the scores of the rows."""

    of_rows: np.ndarray = field(default_factory=lambda: np.zeros(0))
    axes: list[int] = field(default_factory=list)  # a coordinate of y for each reflection

    def of_labels(self, route: Route, current: OpenPoint) -> np.ndarray:
        """Return scores that ascend if the rows' scores rise with the mode, and with y."""
        modes, n_modes = modes_at_rows(current.path, route.process.rows), route.process.n_modes
        counts, totals = (np.bincount(modes, own, n_modes) for own in (None, self.of_rows))
        scores = totals / (counts + 1) + _SHARE_SCORE * counts / len(modes)
        if not self.axes:
            return scores
        states = current.states
        if not route.keeps_states:
            system = route.likelihood.system(current, mode_terms=False, collapsed=True)
            states = random_states(system, current, np.random.default_rng(0))
        centred = (states - states.mean(axis=0))[:, self.axes]
        slopes = self.of_rows @ centred / (len(modes) * centred.std(axis=0) + 1e-300)
        return np.append(scores, _SIGN_SCORE * np.outer(slopes, [-1, 1]))


@dataclass
class _Record(DataClassState):
    """Holds what tuning has seen of one peak."""

    path: Path  # the last one
    unlisted_jumps: int
    positions: list[np.ndarray] = field(default_factory=list)
    scores: list[np.ndarray] = field(default_factory=list)  # of each label, at each position
    strays: int = 0  # the steps from this peak that have ended on another

    def add(self, updates: ParameterUpdates, current: OpenPoint, scoring: _Scoring) -> None:
        """Record a state on the peak."""
        self.path, self.unlisted_jumps = current.path, current.memory.unlisted_jumps
        self.positions.append(position_of(updates, current.point))
        self.scores.append(scoring.of_labels(updates.route, current))

    def later(self, values: list[np.ndarray]) -> np.ndarray:
        """Return the `positions` or the `scores`, without their first quarter."""
        return np.array(values[len(values) // 4 :])

    def restored(self, updates: ParameterUpdates, current: OpenPoint) -> OpenPoint:
        """Return the last recorded state, with all else as in `current`."""
        memory = replace(current.memory, unlisted_jumps=self.unlisted_jumps)
        point = placed(updates, self.positions[-1], current.point)
        return replace(current, point=point, path=self.path, memory=memory)


@dataclass
class _Peak(DataClassState):
    """Holds one peak, as the `order` that renumbers the modes of a peak which the search found."""

    tunings: list[TrajectoryTuning]
    normal: Normal | None = None
    log_weight: float = 0.0
    source: int = 0  # the number of that peak
    order: np.ndarray | None = None
    spread: float = 0.0  # of the log ratios by which that order was weighed
    is_visited: bool = False


@dataclass
class Peaks(DataClassState):
    """Holds the peaks of one process that a chain knows, with the tuning of each."""

    peaks: list[_Peak] = field(default_factory=list)
    active: int = 0  # the peak whose tuning is in use
    records: list[_Record] = field(default_factory=list)  # one for each peak, until tuning ends
    scoring: _Scoring = field(default_factory=_Scoring)
    renumbers: bool = False  # whether other numberings, or signs of y, may have any weight
    beyond_reach: SecondaryPeak | None = None  # reported until the chain has been there
    n_particles: int = 0
    jump_rate: float = 1.0  # the chance of trying a jump that needs particles

    @classmethod
    def found(
        cls, context: Context, current: OpenPoint, findings: Findings, rng: np.random.Generator
    ) -> "Peaks":
        """Start from what a search has found. This may renumber the modes of `current`."""
        updates, others = context.updates, findings.others
        self = cls([_Peak(findings.tunings)], renumbers=findings.may_renumber)
        if others and why_no_jumps(updates.route):
            self.beyond_reach, others = findings.secondary_peak, ()
        reads = self.renumbers or (context.may_reflect and findings.may_reflect)
        numberings = context.numberings(current, rng) if reads else None
        axes = numberings.reflections.argmin(axis=1).tolist() if numberings else []
        if not (others or self.renumbers or axes):
            return self
        self.scoring = _Scoring(Guesser(updates.route.terms).scores(), axes)
        self.renumbers = numberings is not None
        exchange = None if self.beyond_reach else findings.exchange
        if exchange and not (numberings and numberings.can_reach(current, exchange.order)):
            self.beyond_reach = exchange.peak_beside(current, updates.route)
        if numberings:
            # Doing this now spares the tuning from being renumbered, unless the scores are close.
            scores = self.scoring.of_labels(updates.route, current)
            own, *_ = weighed = numberings.weighed(current, np.zeros(0), scores)
            best = max(weighed, key=lambda one: one.log_weight)
            order, self.peaks[0].log_weight, _ = best if best.log_weight > NEGLIGIBLE else own
            if (np.diff(order) < 0).any():
                self.peaks[0].tunings = numberings.tunings(self.tunings, current.point, order)
                self._take(current, numberings.renumbered(current, order)[0], order)
        for source, other in enumerate(others, 1):
            tuning = updates.samplers[0].new_tuning(other.state, other.mass_factor)
            self.peaks.append(_Peak([tuning], None, other.log_weight, source))
        for source, state in enumerate([current, *(other.state for other in others)]):
            self.records.append(_Record(state.path, 0))
            self.records[-1].add(updates, state, self.scoring)
            self._refit(source)
        return self

    @property
    def tunings(self) -> list[TrajectoryTuning]:
        """Return the tuning in use, for each block of parameters."""
        return self.peaks[self.active].tunings

    @property
    def main_tunings(self) -> list[TrajectoryTuning]:
        """Return the tuning of the peak that the search ranked first."""
        return self.peaks[0].tunings

    @property
    def missed_weight(self) -> float:
        """Return the greatest fair weight, over the best, of a peak that the draws lack so far."""
        unreached = self.beyond_reach.weight if self.beyond_reach else 0.0
        if len(self.peaks) == 1:
            return unreached
        best = max(peak.log_weight for peak in self.peaks)
        lags = [best - peak.log_weight for peak in self.peaks if not peak.is_visited]
        return max([*(math.exp(-lag) for lag in lags if lag < FAIR), unreached])

    def jumps_in(self, sweeps: int) -> int:
        """Return how many jumps to try in a draw after tuning, with some of its sweeps between.

        The more the log ratio of a renumbering varies, the fewer such jumps are accepted.
        """
        spreads = [peak.spread for peak in self.peaks if peak.log_weight > -FAIR]
        wanted = max(spreads) ** 2 / 2 if len(spreads) > 1 else 0.0
        return max(1, min(math.ceil(wanted), _MAX_JUMPS, sweeps // 2))

    def _refit(self, source: int) -> None:
        """Fit the normal of a peak to its record."""
        peak, record = self.peaks[source], self.records[source]
        mass_factors = [own.mass_factor for own in peak.tunings]
        peak.normal = Normal.fitted(record.later(record.positions), mass_factors)

    def _peak_at(self, position: np.ndarray) -> int:
        """Return the number of the peak to which a position belongs."""
        return int(
            np.argmax([own.normal.log_density(position) for own in self.peaks if own.normal])
        )

    def _take(self, current: OpenPoint, moved: OpenPoint, order: np.ndarray | None) -> None:
        """Move `current` to another state, whose modes may have been renumbered by `order`."""
        adopt(current, moved)
        if (other := self.beyond_reach) and order is not None:
            other.leaning = other.leaning[:, order[: other.leaning.shape[1]]]

    def before_sweeps(
        self, context: Context, current: OpenPoint, rng: np.random.Generator, step: int | None
    ) -> None:
        """Move `current` to the peak for the next sweeps. `step` counts tuning, then is None."""
        if self.records and step is None:
            self._end_tuning(context, current, rng)
        if len(self.peaks) == 1:
            return
        if step is None or not self.records:
            self._jump(context, current, rng)
            return
        turn, is_lesser = step // _TURNS, step % _TURNS == 1
        self.active = 1 + turn % (len(self.peaks) - 1) if is_lesser else 0
        adopt(current, self.records[self.active].restored(context.updates, current))

    def after_draw(self, updates: ParameterUpdates, current: OpenPoint, step: int | None) -> None:
        """Note where a draw has ended. `step` is as for `before_sweeps`."""
        if self.beyond_reach and self.beyond_reach.holds(
            modes_at_rows(current.path, updates.route.process.rows)
        ):
            self.beyond_reach = None
        if len(self.peaks) == 1:
            if self.records and step is not None and step % _THINNING == 0:
                self.records[0].add(updates, current, self.scoring)
            return
        here = self._peak_at(position_of(updates, current.point))
        if not self.records:
            self.peaks[here].is_visited = True
        elif here == self.active:  # A step that has strayed to another peak is taken back.
            self.records[here].add(updates, current, self.scoring)
            if len(self.records[here].positions) % _REFIT_EVERY == 0:
                self._refit(here)
        else:
            (record := self.records[self.active]).strays += 1
            if record.strays >= max(_STRAYS, _STRAY_RATE * len(record.positions)):
                record.strays = 0
                self._forget(max(here, self.active))

    def _forget(self, source: int) -> None:
        """Drop a peak in tuning, since the chain crosses to it without any jump."""
        del self.peaks[source], self.records[source]
        self.active = 0
        for number, peak in enumerate(self.peaks):
            peak.source = number

    def _end_tuning(self, context: Context, current: OpenPoint, rng: np.random.Generator) -> None:
        """Replace the peaks by their distinct numberings, and move `current` to one of those."""
        updates, route = context.updates, context.updates.route
        numberings = context.numberings(current, rng) if self.renumbers else None
        several = len(self.records) > 1
        states = [own.restored(updates, current) for own in self.records] if several else [current]
        found: list[_Peak] = []
        for source, (peak, record) in enumerate(zip(self.peaks, self.records, strict=True)):
            self._refit(source)
            weighed = [Weighed(np.arange(route.process.n_modes))]
            if numberings:
                positions, scores = record.later(record.positions), record.later(record.scores)
                some = positions[:: -(-len(positions) // _WEIGHED_DRAWS)]
                weighed = numberings.weighed(states[source], some, scores.mean(axis=0))
            found += [
                replace(peak, order=order, log_weight=peak.log_weight + gain, spread=spread)
                for order, gain, spread in weighed
            ]
        self.peaks, self.records = _distinct(found, states, numberings), []
        self.active, first = 0, self.peaks[0]
        state, order = states[first.source], first.order
        if numberings and order is not None and (np.diff(order) < 0).any():
            self._take(current, numberings.renumbered(state, order)[0], order)
        else:
            adopt(current, state)
        if len(sources := sorted({peak.source for peak in self.peaks})) > 1:
            self.n_particles = choose_particles(route, [states[own] for own in sources], rng)
            allowed = max(_CHEAP, 2 * route.moves.costs().of_sweep())
            cost = cost_of_jump(route, self.n_particles)
            self.jump_rate = max(allowed / max(cost, allowed), _FEWEST_JUMPS)

    def _chances(self, here: int) -> np.ndarray:
        """Return the chance with which a chain on one peak proposes each of the others."""
        weights = np.exp([peak.log_weight for peak in self.peaks])
        weights /= weights.sum()
        weights[here] = 0.0
        renames = np.array([peak.source == self.peaks[here].source for peak in self.peaks])
        return weights / max(weights.sum(), _RARE) * np.where(renames, 1.0, self.jump_rate)

    def _jump(self, context: Context, current: OpenPoint, rng: np.random.Generator) -> None:
        """Make one Metropolis-Hastings step to another peak."""
        updates, position = context.updates, position_of(context.updates, current.point)
        chances = self._chances(here := self._peak_at(position))
        there = int(np.searchsorted(np.cumsum(chances), rng.random(), "right"))
        if there == len(chances):
            return
        old, new, order, moved = self.peaks[here], self.peaks[there], None, None
        threshold = math.log(chances[there] / self._chances(there)[here]) - rng.exponential()
        assert old.normal and new.normal and old.order is not None
        if old.source == new.source:
            numberings, order = context.numberings(current, rng), np.argsort(old.order)[new.order]
            assert numberings is not None
            moved, log_ratio = numberings.renumbered(current, order)
            if (
                not log_ratio > threshold
                or self._peak_at(position_of(updates, moved.point)) != there
            ):
                return
        elif self._peak_at(position := new.normal.at(old.normal.standardised(position))) == there:
            threshold -= new.normal.log_volume - old.normal.log_volume
            moved = jumped(updates, current, position, threshold, self.n_particles, rng)
        if moved is not None:
            self._take(current, moved, order)
            self.active = {here: there, there: here}.get(self.active, self.active)


def _distinct(
    found: list[_Peak], states: list[OpenPoint], numberings: Numberings | None
) -> list[_Peak]:
    """Return the peaks that have some weight and lie apart, with their normals and tunings.

    Each of `found` still has the normal and the tunings of its source, which suit its `states`.
    """
    best = max(peak.log_weight for peak in found)
    # The chain's own peak goes first, so that it is kept in place of any that overlap it.
    ranked = [found[0], *sorted(found[1:], key=lambda peak: -peak.log_weight)]
    kept: list[_Peak] = []
    for peak in ranked:
        # The log weight of a numbering has an error of about half its spread.
        if peak.log_weight + min(peak.spread / 2, _DOUBT) <= best - NEGLIGIBLE:
            continue
        assert peak.normal and peak.order is not None
        point, normal, order = states[peak.source].point, peak.normal, peak.order
        if numberings and (np.diff(order) < 0).any():
            normal = normal.mapped(numberings.mapping(point, order))
            if np.isfinite(normal.log_volume) and normal.overlaps(peak.normal):
                normal, order = peak.normal, np.sort(order)
        if not np.isfinite(normal.log_volume) or len(kept) == _MAX_PEAKS:
            continue
        if any(own.normal and own.normal.overlaps(normal) for own in kept):
            continue
        renames = numberings and (np.diff(order) < 0).any()
        tunings = numberings.tunings(peak.tunings, point, order) if numberings and renames else None
        weight = max(peak.log_weight - best, -NEGLIGIBLE)
        kept.append(_Peak(tunings or peak.tunings, normal, weight, peak.source, order, peak.spread))
    return kept or [replace(found[0], order=None)]
