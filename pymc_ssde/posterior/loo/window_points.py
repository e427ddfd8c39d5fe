"""This module leaves out points of any distribution, by integrating z and y out of a window.

Each row gets weighted candidates for z and y in a window around it (`kernels.loo.candidates`), and
the stored draw is one of them. Let Z be their total weight under all the data, and Z₋ᵢ that without
point i. The posterior mean of Z₋ᵢ / Z is then 1 / p(xᵢ | other data), for any number of candidates.
More of them only lower its variance. Windows that share no point run together, so that one
evaluation of the likelihood serves many rows.

If the data rule some candidates out, the posterior never meets a set in which all are impossible,
though such sets count towards Z₋ᵢ. So further sets are drawn until one has a possible candidate,
and the Z₋ᵢ of those before it are added. That makes up exactly for what was missed.

A trace lacks the y of a `HybridSDE` between the rows, so only its stored path is a candidate. The
ratio is then an estimate, and is corrected as in `kernels.loo.hybrid_points`.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.exposures.occupancy import shares_in_gaps
from pymc_ssde.kernels.kalman.sites import EXACT
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.kernels.loo.candidates import (
    BOUND,
    CENTRE,
    CLOSING,
    END,
    FREE_END,
    LAST,
    SERIES,
    START,
    Candidates,
    Plan,
    draw_candidates,
    find_windows,
)
from pymc_ssde.kernels.loo.conditional_segments import ModeTables
from pymc_ssde.kernels.loo.leave_one_out import LeftOut, leave_one_out
from pymc_ssde.kernels.loo.pools import FRESH, STORED, UNBOUND
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.loo.entries import Choices, Entries, with_channels
from pymc_ssde.posterior.loo.exposure_points import Outcome
from pymc_ssde.posterior.loo.guides import Guide, Guides, HybridGuides, pins
from pymc_ssde.posterior.loo.hybrid_points import LEAST_EFFORT, no_possible_draw, stated_error
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind, Term

_IMPOSSIBLE = -1e10  # A lower log-density could not be taken out of a sum again.
_MOST_SETS = 30  # that are drawn for one window, while none has a possible candidate
_OFTEN = 0.05  # a share of the draws, in which giving up on such sets would bias a point


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """Return the log of the sum of the exponentials along the first axis."""
    top = np.nan_to_num(logs.max(axis=0), neginf=0.0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


class _Draw(NamedTuple):
    """Holds what all the windows of one draw of the fit share."""

    guide: Guide
    path: Path
    tables: ModeTables
    windows: np.ndarray
    stored: tuple  # the modes, the shares of the gaps, and the states
    rng: np.random.Generator


class _Sums(NamedTuple):
    """Holds the log-weights of one set of candidates, for some windows and their own entries."""

    windows: np.ndarray  # (W,) their numbers
    whole: np.ndarray  # (C, W) under all the data
    entries: np.ndarray  # (E,)
    columns: np.ndarray  # (E,) the place of each entry's window in `windows`
    without: np.ndarray  # (C, E) without each entry
    versions: tuple  # the modes, shares and states of the candidates


class _Totals:
    """Adds up Z₋ᵢ for each entry, and keeps one candidate that is drawn by its share of that."""

    def __init__(self, entries: Entries) -> None:
        self._entries, self.choices = entries, entries.blank_choices()
        self.logs, self._keys = np.full((2, len(entries.lows)), -np.inf)

    def clear(self, chosen: np.ndarray) -> None:
        """Forget the candidates of some entries."""
        self.logs[chosen] = self._keys[chosen] = -np.inf

    def add(self, sums: _Sums, chosen: np.ndarray | slice, rng: np.random.Generator) -> None:
        """Count the candidates for the `chosen` ones among the entries of `sums`."""
        own, logs = sums.entries[chosen], sums.without[:, chosen]
        self.logs[own] = np.logaddexp(self.logs[own], _log_sum(logs))
        keys = logs - np.log(rng.standard_exponential(logs.shape))  # The largest is such a draw.
        better = keys.max(axis=0) > self._keys[own]
        self._keys[own[better]] = keys.max(axis=0)[better]
        self._entries.choose(self.choices, own[better], keys.argmax(axis=0)[better], sums.versions)


class WindowPoints:
    """Leaves out all points of a fit that go by row or by exposure, at one draw after another.

    Each mode gets `per_mode` segments of the path. `wary` says that some points rule out modes
    which are not known from the mode at one row.
    """

    def __init__(
        self, fit: Fit, channels: Channels, n_rivals: int, per_mode: int, wary: bool
    ) -> None:
        process, terms = fit.process, channels.terms
        self._fit, self._channels, self._per_mode, self._wary = fit, channels, per_mode, wary
        self._is_exact = process.hybrid is None
        self._guides = (Guides if self._is_exact else HybridGuides)(fit, channels.gaussian)
        self._entries = entries = Entries(fit, channels)
        # A term that ties rows of y together leaves nothing free to be integrated out.
        self._is_held = terms.uses_states(*terms.of_kind(Kind.ACROSS_ROWS))
        self._count = max(n_rivals // (1 + self._is_exact), LEAST_EFFORT)
        centres, self._window_of = np.unique(entries.centres, return_inverse=True)
        self._spans = np.c_[centres, centres]
        np.maximum.at(self._spans[:, 1], self._window_of, entries.highs)
        furthest = np.arange(process.timeline.n_nodes)
        np.maximum.at(furthest, entries.lows, entries.highs)
        self._furthest = np.maximum.accumulate(furthest)
        self._can_fail = wary
        self._variances, self._correction = np.zeros(len(entries.lows)), 0.0
        self._given_up = np.zeros(len(entries.lows))

    def _lay_windows(self, guide: Guide) -> tuple[ModeTables, np.ndarray]:
        """Return the tables of the modes at one draw, and the window around each centre."""
        (rows, law, _, sites), guides = guide.system, self._guides
        wary = self._wary and self._per_mode > 0
        tables, windows = find_windows(law, rows, sites.mode_terms, self._spans, guides.reach, wary)
        last, final = windows[:, LAST], rows.first[windows[:, SERIES] + 1] - 1
        windows[:, END] = ends = guide.ends[last]
        free = (last == final) | ((ends == guides.nodes[final]) & (not guides.is_pinned))
        closing = np.maximum(last, np.searchsorted(guides.nodes, ends))
        windows[:, FREE_END], windows[:, CLOSING] = free, np.where(free, final + 1, closing)
        return tables, windows

    def _changes(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows just before and just after those that each window changes."""
        starts = windows[:, START]
        is_first = starts == self._fit.process.rows.first[windows[:, SERIES]]
        return starts - is_first, windows[:, CLOSING]

    def _in_exposures(self, shares: np.ndarray) -> np.ndarray:
        """Turn the shares (C, N, K) of the gaps into those of the exposures."""
        process = self._fit.process
        if not process.timeline.overlaps:
            return shares
        reach, gaps = process.timeline.reach, np.diff(process.rows.times, prepend=0.0).clip(0.0)
        own, totals = (
            np.flatnonzero(reach > np.arange(len(reach))),
            (shares * gaps[:, None]).cumsum(1),
        )
        spent = (totals[:, reach[own]] - totals[:, own - 1]).cumsum(axis=2)
        # As in the kernels, multiples of 2⁻⁵² keep every sum of shares from exceeding 1.
        joined = np.diff((spent / spent[..., -1:] + 1.0) - 1.0, prepend=0.0)
        shares = shares.copy()
        shares[:, own] = np.where(spent[..., -1:] > 0, joined, shares[:, own])
        return shares

    def _weigh(self, draw: _Draw, numbers: np.ndarray, source: int) -> _Sums:
        """Draw and weigh one set of candidates in some windows that share no entry."""
        guide, entries, count, width = draw.guide, self._entries, self._count, len(numbers) + 1
        modes, shares, states = (np.repeat(own[None], count, axis=0) for own in draw.stored)
        found = Candidates(modes, shares, states, np.full((count, len(numbers)), -np.inf))
        windows, by_state = draw.windows[numbers], self._fit.process.has_rate_function
        ends = self._guides.nodes, guide.states, guide.messages
        plan = Plan(*ends, self._per_mode, source, by_state, self._is_exact and source == STORED)
        draw_candidates(*guide[:3], draw.tables, draw.path, plan, windows, found, draw.rng)
        versions = modes, self._in_exposures(shares), states
        logs, (before, after) = entries.at(*versions), self._changes(windows)
        # An entry that no window changes goes into a spare column.
        owners = np.searchsorted(after, entries.lows, "right")
        owners[entries.highs <= np.append(before, -1)[owners]] = len(numbers)
        impossible = ~(logs > _IMPOSSIBLE)
        logs[impossible] = 0.0
        self._can_fail |= bool(impossible[:, ~entries.in_table].any())
        cells = (owners + width * np.arange(count)[:, None]).ravel()
        totals, failures = (
            np.bincount(cells, own.ravel(), count * width).reshape(count, width)[:, :-1]
            for own in (logs, impossible)
        )
        totals = totals + found.logs
        own = np.flatnonzero(np.isin(self._window_of, numbers))
        columns = owners[own]
        is_possible = failures[:, columns] == impossible[:, own]
        without = np.where(is_possible, totals[:, columns] - logs[:, own], -np.inf)
        whole = np.where(failures == 0, totals, -np.inf)
        return _Sums(numbers, whole, own, columns, without, versions)

    def _sets(self, draw: _Draw, wanted: np.ndarray, source: int) -> Iterator[_Sums]:
        """Weigh one set of candidates in each window that is `wanted`, many windows at a time."""
        numbers = np.flatnonzero(wanted)
        before, after = self._changes(draw.windows[numbers])
        earliest = np.minimum.accumulate(before[::-1])[::-1]
        clear = np.searchsorted(earliest, self._furthest[after - 1])
        turns = int((clear - np.arange(len(numbers))).max(initial=0))
        for turn in range(turns):
            yield self._weigh(draw, numbers[turn::turns], source)

    def _corrections(self, sums: _Sums) -> tuple[np.ndarray, np.ndarray]:
        """Return Beale's correction to each log Z₋ᵢ / Z, and the variance of that logarithm.

        Systematic sampling puts like candidates side by side, so their differences show the noise.
        """
        whole, without = (
            np.nan_to_num(np.diff(np.exp(own - _log_sum(own)), axis=0)) / np.sqrt(2)
            for own in (sums.whole[:, sums.columns], sums.without)
        )
        shared, spread = (whole * without).sum(axis=0), (whole**2).sum(axis=0)
        corrections = np.log(np.maximum(1 + shared, 0.5) / (1 + spread))
        return corrections, ((whole - without) ** 2).sum(axis=0)

    def _first_sets(self, draw: _Draw, totals: _Totals) -> np.ndarray:
        """Weigh the sets that have the stored path, and return log Z for each entry."""
        pending, logs = np.ones(len(draw.windows), bool), np.empty(len(totals.logs))
        for _ in range(_MOST_SETS):
            for sums in self._sets(draw, pending, STORED):
                whole = _log_sum(sums.whole)
                pending[sums.windows], works = whole == -np.inf, whole[sums.columns] > -np.inf
                totals.add(sums, works, draw.rng)
                logs[sums.entries] = whole[sums.columns]
                if not self._is_exact:
                    corrections, variances = (own * works for own in self._corrections(sums))
                    logs[sums.entries] -= corrections
                    self._variances[sums.entries] += variances / len(self._fit)
                    self._correction += corrections.sum() / len(self._fit)
            if not pending.any():
                return logs
        raise no_possible_draw(self._fit, draw.windows[pending.argmax(), CENTRE])

    def _add_impossible_sets(self, draw: _Draw, totals: _Totals) -> np.ndarray:
        """Count new sets until each window meets a possible candidate. Return how many it took."""
        pending, tries = np.full(len(draw.windows), self._can_fail), np.ones(len(draw.windows))
        first = totals.logs.copy()
        for _ in range(_MOST_SETS):
            for sums in self._sets(draw, pending, FRESH):
                pending[sums.windows] = failed = sums.whole.max(axis=0) == -np.inf
                totals.add(sums, failed[sums.columns], draw.rng)
                tries[sums.windows] += failed
            if not pending.any():
                break
        self._given_up += pending[self._window_of] & (totals.logs > first + _OFTEN)
        return tries

    def _unbind(self, draw: _Draw, totals: _Totals, tries: np.ndarray) -> None:
        """Estimate Z₋ᵢ anew for known modes, where leaving one out also frees the gap before it.

        The `tries` make up for the sets that the posterior never meets.
        """
        bound = self._entries.is_known_mode & (draw.windows[self._window_of, BOUND] > 0)
        bound &= self._per_mode > 0
        for sums in self._sets(draw, np.bincount(self._window_of, bound) > 0, UNBOUND):
            totals.clear(own := sums.entries[bound[sums.entries]])
            totals.add(sums, bound[sums.entries], draw.rng)
            totals.logs[own] += np.log(tries[self._window_of[own]])

    def _integrated(
        self,
        index: int,
        system: SwitchingSystem,
        path: Path,
        stored: tuple,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, Choices]:
        """Return the log-density of each entry given the others, and a choice to predict it."""
        sites = self._entries.with_fitted_sites(system.sites, self._guides.held)
        guide = self._guides.at(index, system._replace(sites=sites), path)
        draw, totals = (
            _Draw(guide, path, *self._lay_windows(guide), stored, rng),
            _Totals(self._entries),
        )
        whole = self._first_sets(draw, totals)
        self._unbind(draw, totals, self._add_impossible_sets(draw, totals))
        return whole - totals.logs, totals.choices

    def _leave_exact_out(
        self,
        system: SwitchingSystem,
        path: Path,
        states: np.ndarray,
        left_out: LeftOut,
        rng: np.random.Generator,
    ) -> None:
        """Write the results for y that was seen without noise, given the path and all other y."""
        exact = np.flatnonzero(self._channels.gaussian.indices.kinds == EXACT)
        if len(exact):
            sites, old = with_channels(system.sites, pins(states, 0.0, self._guides.held)[None])
            points = -1 - np.arange(sites.first[-1])
            points[old[exact]] = self._channels.points[exact]
            found = leave_one_out(system._replace(sites=sites), path, points, 0, rng)
            for target, source in zip(left_out, found, strict=True):
                target[exact] = source[old[exact]]

    @np.errstate(all="ignore")  # Candidates may be impossible.
    def leave_out(
        self,
        index: int,
        whole: SwitchingSystem,
        system: SwitchingSystem,
        path: Path,
        rng: np.random.Generator,
    ) -> tuple[LeftOut, dict[Term, Outcome]]:
        """Return the results for the channels and the other terms, at one draw.

        `system` is the draw's `whole` system, with its data on the mode as a table.
        """
        process, entries, states = self._fit.process, self._entries, self._guides.stored(index)
        modes = modes_at_rows(path, process.rows).astype(np.int8)
        shares = np.zeros((0, process.n_modes))
        if process.timeline.ends is not None:
            shares = shares_in_gaps(path, process.rows, process.n_modes)
        own = modes[None], self._in_exposures(shares[None]), states[None]
        entries.follow(index, whole.sites)
        if self._is_held:
            logs, choices = entries.at(*own)[0], entries.blank_choices()
            entries.choose(choices, np.arange(len(logs)), np.zeros(len(logs), np.int64), own)
        else:
            logs, choices = self._integrated(index, system, path, (modes, shares, states), rng)
        left_out, outcomes = entries.results(logs, choices, tuple(array[0] for array in own), rng)
        self._leave_exact_out(system, path, states, left_out, rng)
        return left_out, outcomes

    def error(self) -> float | None:
        """Return the error that guided draws add to the elpd, or None if there were none."""
        centres, timeline = self._entries.centres, self._fit.process.timeline
        if (often := self._given_up > _OFTEN * len(self._fit)).any():
            warnings.warn(
                f"The data near row {timeline.order[centres[often.argmax()]]} rule out nearly "
                f"every path that was tried, so the log-likelihood of {often.sum()} points is too "
                "high. Raise `n_rivals`, or score held-out rows with ssde.filter_forward.",
                stacklevel=4,
            )
        if self._is_exact:
            return None
        variances, n_points = np.bincount(centres, self._variances), np.bincount(centres)
        return stated_error(self._fit, variances, n_points, self._correction)
