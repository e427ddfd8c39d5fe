"""Weighing the ways across each gap, for a likelihood that depends on the occupancy.

A gap is crossed without a jump, or by jumps from one mode to another. With one weighted candidate
for each such *way*, the modes at the nodes are a hidden Markov chain again, and its evidence is an
unbiased estimate. If a path's own jumps are the candidates of their ways, a draw from that chain is
a Gibbs step on all of the path at once (after Neal's embedded hidden Markov models, 2003).

The likelihood is asked about one way at a time for all gaps, so it can be any compiled graph.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_ssde.kernels.base.arrays import JumpLaw, Path, Rows, Sites, constant_path
from pymc_ssde.kernels.base.gaussian import LOG_2PI
from pymc_ssde.kernels.jumps.candidates import Candidates, draw_candidates, narrow_aims
from pymc_ssde.kernels.jumps.mode_filters import add_weights, draw_backwards, weights_before
from pymc_ssde.kernels.jumps.stretches import Stretch
from pymc_ssde.kernels.parameters.assembly import without_state

GapLikelihood = Callable[[int, np.ndarray], np.ndarray]
"""Of each node, if all exposures start in one mode and have the shares (N, K)."""

_PROBES, _NARROWINGS = np.array([1, 3, 5]) / 6, 3  # within a range of shares, and how often
_MAX_EVENTS = 1e6  # beyond a hundred per node; more would take seconds for each way


class TooFast(ValueError):
    """The rates are too high for paths to be drawn."""


class Way(NamedTuple):
    source: int
    target: int
    candidates: Candidates


def node_table(sites: Sites, n_modes: int) -> np.ndarray:
    """(N, K) the log-likelihood of what a process without a state says at the nodes."""
    table = without_state(sites, n_modes).mode_terms - LOG_2PI / 2 * np.diff(sites.first)[:, None]
    return np.where(table < np.inf, table, -np.inf)


def fit_aims(likelihood: GapLikelihood, n_nodes: int, n_modes: int) -> np.ndarray:
    """For each pair of modes and each gap, the shares that are about as likely as the best."""
    pairs = [(low, high) for high in range(n_modes) for low in range(high)]
    aims = np.tile([0.0, 1.0], (len(pairs), n_nodes, 1))
    for own, (low, high) in zip(aims, pairs, strict=True):
        shares, levels = np.zeros((n_nodes, n_modes)), np.empty((len(_PROBES), n_nodes))
        for _ in range(_NARROWINGS):
            for number, place in enumerate(_PROBES):
                shares[:, low] = own[:, 0] + place * (own[:, 1] - own[:, 0])
                shares[:, high] = 1 - shares[:, low]
                levels[number] = likelihood(low, shares)
            if narrow_aims(own, levels):
                break
    return aims


def ways_across(
    law: JumpLaw,
    rows: Rows,
    aims: np.ndarray,
    count: int,
    held: Path | None,
    rng: np.random.Generator,
) -> Iterator[Way]:
    """With `count` candidates for each way that jumps, whose weights are divided by that.

    They are independent if a path is `held`, and are otherwise spread evenly.
    """
    (_, n_modes), n_nodes = law.exits.shape, len(rows.times)
    gaps = np.maximum(np.diff(rows.times, prepend=0.0), 0.0)
    hazards = law.exits[np.roll(rows.rate_group, 1)] * gaps[:, None]
    if not hazards.sum() < n_modes * (_MAX_EVENTS + 100 * n_nodes):
        raise TooFast(f"The rates imply about {hazards.sum() / n_modes:.2g} jumps")
    events = hazards.max()
    room = int(events + 10 * math.sqrt(events)) + n_modes + 16
    no_jumps = Stretch(np.zeros(0), np.zeros(0, np.int64)), np.zeros(n_nodes, np.int64)
    for mode in range(n_modes):
        shares = np.zeros((n_nodes, n_modes))
        shares[:, mode] = 1.0
        yield Way(mode, mode, Candidates(-hazards[:, mode], shares, *no_jumps))
    blank = constant_path(len(rows.first) - 1, 0)
    for source, target in itertools.product(range(0 if rows.complete else n_modes), repeat=2):
        for number in range(count):
            uniforms = (
                (rng.random(n_nodes) + number) / count if held is None else rng.random(n_nodes)
            )
            own = held if held is not None and number == 0 else blank
            found = draw_candidates(law, rows, aims, source, target, own, uniforms, room, rng)
            if len(found.jumps.times):
                yield Way(source, target, found._replace(logs=found.logs - math.log(count)))


def entry_rates(law: JumpLaw, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that are entered, and the logarithms of the rates into each from every mode."""
    nodes = np.flatnonzero(rows.entered >= 0)
    with np.errstate(divide="ignore"):
        return nodes, np.log(law.rates[rows.rate_group[nodes - 1], :, rows.entered[nodes]])


class GapTables:
    """The weight of all ways from each mode at a node to each at the next, and one of those."""

    def __init__(self, law: JumpLaw, rows: Rows, rng: np.random.Generator) -> None:
        self._law, self._rows, self._rng, n_modes = law, rows, rng, law.exits.shape[1]
        self.plain = np.full((len(rows.times), n_modes, n_modes), -np.inf)
        """Up to the jump, if there is one, that is known to end a gap."""
        self._chosen, self._count = np.zeros((len(rows.times), n_modes**2), np.int64), 0

    def add(self, way: Way, likelihoods: np.ndarray) -> None:
        totals, cell = self.plain.reshape(self._chosen.shape), way.source * self.plain.shape[1]
        logs, uniforms = way.candidates.logs + likelihoods, self._rng.random(len(totals))
        add_weights(totals, self._chosen, cell + way.target, logs, self._count, uniforms)
        self._count += 1

    def transitions(self) -> np.ndarray:
        nodes, rates = entry_rates(self._law, self._rows)
        if not len(nodes):
            return self.plain
        found = self.plain.copy()
        found[nodes] = -np.inf
        found[nodes, :, self._rows.entered[nodes]] = logsumexp(
            self.plain[nodes] + rates[:, None], 2
        )
        return found

    def filtered(self, table: np.ndarray) -> np.ndarray:
        """(N, K) the log-density of each mode at a node with the data of its series so far."""
        return weights_before(self._law, self._rows, self.transitions(), table) + table

    def by_node(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `particles.filter_particles`, with the chances of the mode at the node before."""
        filtered = self.filtered(table)
        totals = logsumexp(filtered, axis=1)
        earlier = np.roll(totals, 1)
        earlier[self._rows.first[:-1]] = 0.0
        onward = logsumexp(self.transitions() + table[:, None], axis=2)
        with np.errstate(invalid="ignore", over="ignore"):
            shares = np.exp(np.roll(filtered, 1, axis=0) + onward - totals[:, None])
            return np.where(totals > -np.inf, totals - earlier, -np.inf), np.nan_to_num(shares)

    def log_evidence(self, table: np.ndarray) -> float:
        return float(logsumexp(self.filtered(table)[self._rows.first[1:] - 1], axis=1).sum())

    def draw_path(
        self, table: np.ndarray, candidates: list[tuple[Stretch, np.ndarray]]
    ) -> Path | None:
        """From the ways' jumps and their counts, in the order of adding. None if there is none."""
        rows, filtered, rng = self._rows, self.filtered(table), self._rng
        if not np.isfinite(filtered[rows.first[1:] - 1].max(axis=1)).all():
            return None
        modes = draw_backwards(rows, self.transitions(), filtered, rng)
        sources, targets, starts = np.roll(modes, 1), modes.copy(), rows.first[:-1]
        entered, rates = entry_rates(self._law, rows)
        logs = self.plain[entered, sources[entered]] + rates
        targets[entered] = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        nodes = np.arange(len(modes))
        chosen = self._chosen[nodes, sources * table.shape[1] + targets]
        parts = [(starts, rows.times[starts], modes[starts])]
        for number, (jumps, counts) in enumerate(candidates):
            if len(jumps.times):
                own = np.flatnonzero((chosen == number) & (counts > 0))
                kept = np.repeat(chosen == number, counts)
                parts.append((np.repeat(own, counts[own]), jumps.times[kept], jumps.modes[kept]))
        parts.append((entered, rows.times[entered], modes[entered]))
        owners, times, visited = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(owners, kind="stable")
        return Path(times[order], visited[order], np.searchsorted(owners[order], rows.first))
