"""Packing a process into a vector of values, from which kernels assemble a `SwitchingSystem`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_ssde.kernels.base.matrix import size_of
from pymc_ssde.kernels.jumps.summing import distinct_gaps
from pymc_ssde.kernels.parameters.assembly import SystemIndices
from pymc_ssde.kernels.parameters.tables import Entries, TableIndices
from pymc_ssde.kernels.states.sites import EXACT, INDEPENDENT
from pymc_ssde.reading.affine import linear_part
from pymc_ssde.reading.flat_function import FlatFunction
from pymc_ssde.reading.graph import Point, substitute
from pymc_ssde.reading.packing import ONE, ZERO, ValuePacker
from pymc_ssde.reading.rows import mode_patterns
from pymc_ssde.reading.tabulation import Tabulator
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term


class Sources(NamedTuple):
    """Some scalar observations, as `kernels.states.sites` reads them."""

    rows: np.ndarray  # (E,)
    kinds: np.ndarray  # (E,)
    places: np.ndarray  # (1 or K, E, 2 + n + spread)


def _sources(rows: np.ndarray, kind: int | np.ndarray, *columns: np.ndarray) -> Sources:
    """`columns` are the observation, offset, loadings and spread, each of shape (layers, E, ·)."""
    lead = (max(len(column) for column in columns), len(rows))
    places = np.concatenate([np.broadcast_to(c, (*lead, c.shape[2])) for c in columns], axis=2)
    return Sources(rows, np.broadcast_to(kind, rows.shape), places)


def _exact_sources(rows: np.ndarray, axes: np.ndarray, n: int, places: np.ndarray) -> Sources:
    nothing, loadings = np.full((1, 1, 1), ZERO), np.where(np.eye(n), ONE, ZERO)[axes]
    return _sources(rows, EXACT, places[None, :, None], nothing, loadings[None], nothing)


def moment_places(terms: ProcessTerms, packer: ValuePacker, term: Term, mode: int) -> tuple:
    """The places of a Gaussian term's offset, loadings and spread, when z is `mode` throughout."""
    graph, shape = terms.graph, terms.shape(term)
    modes = pt.constant(np.full(graph.shape(terms.modes), mode, np.int8))
    mean, spread = substitute(term.parameters, {terms.modes: modes})
    origin = {y: pt.constant(np.zeros(graph.shape(y), y.dtype)) for y in terms.states}
    parts = substitute([mean], origin)
    for axis in range(terms.process.n):
        directions = {
            y: (d.axes.start + np.nonzero(d.hidden)[1] == axis).reshape(graph.shape(y))
            for y, d in terms.states.items()
        }
        parts.append(linear_part(graph, mean, directions))
    width = shape[-1] if term.op.ndim_supp else 1
    affine = np.stack([np.broadcast_to(packer.locate(part), shape) for part in parts], axis=-1)
    spread_shape = (*shape, width) if term.op.ndim_supp else shape
    spreads = np.broadcast_to(packer.locate(spread), spread_shape)
    return affine.reshape(-1, width, len(parts)), spreads.reshape(-1, width, width)


def observation_places(
    terms: ProcessTerms, packer: ValuePacker, term: Term
) -> tuple[np.ndarray, np.ndarray]:
    """The place of each entry of a Gaussian term, and whether the entry is conditioned on."""
    graph, shape = terms.graph, terms.shape(term)
    missing = np.full(shape, term.observed is None)
    if term.missing is not None:
        missing = np.broadcast_to(graph.value(term.missing), shape)
    places, present = np.full(shape, ZERO), np.ones(shape, bool)
    if term.observed is not None:
        data = np.ma.filled(graph.value(term.observed), np.nan).ravel()
        places[~missing], present[~missing] = packer.constant(data), ~np.isnan(data)
    if term.ends_in_free:
        present[missing] = False
    elif term.free is not None:
        places[missing] = packer.locate(term.free).ravel()
    return places, present


def _gaussian_sources(terms: ProcessTerms, packer: ValuePacker, term: Term) -> Sources:
    assert term.rows is not None
    modes = range(terms.process.n_modes if terms.uses_path(term) else 1)
    affine, spreads = map(
        np.stack, zip(*(moment_places(terms, packer, term, k) for k in modes), strict=True)
    )
    _, count, width, _ = spreads.shape
    places, present = (
        part.reshape(count, width) for part in observation_places(terms, packer, term)
    )
    vector, entry = np.nonzero(present)
    # A vector's covariance keeps the columns of its present entries, moved to the front.
    columns = np.argsort(~present, axis=1, kind="stable")[vector]
    correlated = term.op.ndim_supp > 0
    return _sources(
        term.rows.ravel()[vector],
        (np.cumsum(present, axis=1) - 1)[present] if correlated else INDEPENDENT,
        places[present][None, :, None],
        affine[:, vector, entry],
        spreads[:, vector[:, None], entry[:, None], columns],
    )


def _observed_states(terms: ProcessTerms, packer: ValuePacker) -> list[Sources]:
    process, found = terms.process, []
    for diffusion in process.diffusions:
        if diffusion.observed is None:
            continue
        data = np.ravel(terms.graph.value(terms.values[diffusion.observed]))
        rows, axes = np.nonzero(~diffusion.hidden)
        rows, keep = process.timeline.rank[rows], ~np.isnan(data)
        start = [terms.inputs[tensor] for tensor in diffusion.parameters[3:]]
        if not terms.graph.needs(*start):
            # A first value that is certain beforehand has no density, and no need of one.
            mean, cov = map(terms.graph.value, start)
            series = np.searchsorted(process.rows.first, rows, side="right") - 1
            certain = (cov[series, axes, axes] == 0) & np.isclose(mean[series, axes], data, 1e-6, 0)
            keep &= ~(certain & (rows == process.rows.first[series]))
        axes = diffusion.axes.start + axes[keep]
        found.append(_exact_sources(rows[keep], axes, process.n, packer.constant(data[keep])))
    return found


def channel_rows(indices: SystemIndices) -> np.ndarray:
    """The sorted row of each channel."""
    return np.repeat(np.arange(len(indices.site_first) - 1), np.diff(indices.site_first))


def _prior(terms: ProcessTerms, packer: ValuePacker) -> list[np.ndarray]:
    """The places of the rates, init_probs, coefficients and initial moments."""
    process, n = terms.process, terms.process.n
    n_modes, n_series = process.n_modes, process.timeline.n_series
    law = [
        np.full((1, n_modes, n_modes), ZERO),
        packer.constant(np.full((n_series, n_modes), 1 / n_modes)),
    ]
    if process.is_free:
        law = [packer.locate(terms.inputs[tensor]) for tensor in process.path.owner.inputs[1:]]
    sets = (len(process.groups), n_modes)
    A, D, b = np.full((*sets, n, n), ZERO), np.full((*sets, n, n), ZERO), np.full((*sets, n), ZERO)
    mean, cov = np.full((n_series, n), ZERO), np.full((n_series, n, n), ZERO)
    for diffusion, group in zip(process.diffusions, process.groups.T, strict=False):
        own, at = [packer.locate(terms.inputs[p]) for p in diffusion.parameters], diffusion.axes
        A[..., at, at], b[..., at], D[..., at, at] = (places[group] for places in own[:3])
        mean[:, at], cov[:, at, at] = own[3:]

    def triples(*parts: np.ndarray) -> np.ndarray:
        return np.hstack(
            [part.reshape(-1, size) for part, size in zip(parts, (n * n, n, n * n), strict=True)]
        )

    return [*law, triples(A, b, D), triples(np.full_like(cov, ZERO), mean, cov)]


def _tabulated(terms: ProcessTerms, packer: ValuePacker, lag: int) -> Entries:
    """The terms that go by row, or for a `lag` of 1 those that tie adjacent rows."""
    n_rows, n_modes = terms.process.timeline.n_rows, terms.process.n_modes
    rows, places = [np.zeros(0, np.int64)], [np.zeros((0, n_modes ** (lag + 1)), np.int64)]
    chosen = terms.of_kind(Kind.ACROSS_ROWS if lag else Kind.BY_ROW)
    chosen = [t for t in chosen if not terms.uses_states(t) and (t.pairs is not None) == lag]
    if chosen:
        tabulate = Tabulator(terms.graph, terms.modes, mode_patterns(n_rows, n_modes, lag))
    for term in chosen:
        rows.append(np.asarray(term.pairs if lag else term.rows))
        for table in map(tabulate, term.logps):
            found = packer.locate(table.vector)[table.positions].reshape(len(table.positions), -1)
            places.append(np.broadcast_to(found, (places[0].shape[1], found.shape[1])).T)
    entries = Entries(np.concatenate(rows), np.concatenate(places))
    if lag:  # A pattern has its first mode at the even rows.
        turned = np.arange(n_modes**2).reshape(n_modes, n_modes).T.ravel()
        entries.places[entries.rows % 2 == 0] = entries.places[entries.rows % 2 == 0][:, turned]
    return entries


class Mixture(NamedTuple):
    """Values with Student's t noise."""

    rows: np.ndarray  # (E,)
    places: np.ndarray  # (1 or K, E, 3 + n) as for `Sources`, ending in the scale
    freedom: np.ndarray  # (E,)
    spreads: np.ndarray  # (1 or K, E) to be filled with the spread that the kernels see


def _mixture(terms: ProcessTerms, packer: ValuePacker, chosen: Sequence[Term]) -> Mixture:
    parts = [
        _gaussian_sources(terms, packer, replace(t, parameters=t.parameters[1:])) for t in chosen
    ]
    layers, width = max((len(part.places) for part in parts), default=1), 3 + terms.process.n
    places = [np.broadcast_to(part.places, (layers, len(part.rows), width)) for part in parts]
    freedom = [
        np.broadcast_to(packer.locate(t.parameters[0]), terms.shape(t)).ravel() for t in chosen
    ]
    nothing = np.zeros(0, np.int64)
    rows = np.concatenate([nothing, *(part.rows for part in parts)])
    return Mixture(
        rows,
        np.concatenate([nothing.reshape(layers, 0, width), *places], axis=1),
        np.concatenate([nothing, *freedom]),
        packer.reserve((layers, len(rows))),
    )


class PackedProcess:
    """A process's parameters and Gaussian terms, with a choice of further sites.

    `indices` has the model's own sites. With `holding`, `held_indices` adds exact observations of
    the free states. With `approximate_layers`, `indices` adds n channels per row. What those two
    add is given to `constants`. With `tabulating`, the values also hold the other terms of z, in
    every mode, and `tables` says where. `indices` has `mixtures` as if they were normal.
    """

    def __init__(
        self,
        terms: ProcessTerms,
        holding: bool = False,
        approximate_layers: int = 0,
        tabulating: bool = False,
        mixtures: Sequence[Term] = (),
    ) -> None:
        process, packer = terms.process, ValuePacker(terms.graph)
        n_rows, n = process.timeline.n_rows, process.n
        prior, exact = _prior(terms, packer), _observed_states(terms, packer)
        normal = terms.of_kind(Kind.GAUSSIAN)
        gaussian = [_gaussian_sources(terms, packer, term) for term in normal]
        self.hidden = np.zeros((n_rows, n), bool)
        """Which entries of the joint state, at the sorted rows, are free variables."""
        for diffusion in process.diffusions:
            self.hidden[:, diffusion.axes] = process.timeline.to_sorted(diffusion.hidden)
        rows, axes = np.nonzero(self.hidden & holding)
        held = packer.reserve(rows.shape)
        fitted = packer.reserve((approximate_layers, n_rows * n, 2 + n))
        own = [*exact, *gaussian]
        pinned = [_exact_sources(rows, axes, n, held), *own]
        if approximate_layers:
            columns = fitted[..., :1], np.full((1, 1, 1), ZERO), fitted[..., 2:], fitted[..., 1:2]
            own.append(_sources(np.repeat(np.arange(n_rows), n), INDEPENDENT, *columns))
        mixture = _mixture(terms, packer, mixtures)
        if mixtures:
            own.append(
                _sources(
                    mixture.rows, INDEPENDENT, mixture.places[..., :-1], mixture.spreads[..., None]
                )
            )
        used = [
            *prior,
            *mixture[1:],
            *(sources.places for sources in own + pinned),
            np.array([ZERO]),
        ]
        entries = [_tabulated(terms, packer, lag) for lag in (0, 1) if tabulating]
        self.leaves, self._values, final = packer.finish(used + [own.places for own in entries])
        self._entries = [Entries(e.rows, np.ascontiguousarray(final[e.places])) for e in entries]
        self.mixture = Mixture(mixture.rows, *(final[part] for part in mixture[1:]))
        self._held, self._fitted = _span(final[held]), _span(final[fitted])
        fixed: tuple = (
            size_of(n),
            bool(process.diffusions),
            process.rows,
            *(np.ascontiguousarray(final[p]) for p in prior),
        )
        self.indices = SystemIndices(*fixed, *_merge(own, final, n_rows, n))
        self.channels = dict(zip(normal, _channels_of(own)[len(exact) :], strict=False))
        """For each Gaussian term, the channel of `indices` of each entry that is conditioned on."""
        self.mixture_channels = _channels_of(own)[-1] if mixtures else mixture.rows
        self.held_channels = dict(zip(normal, _channels_of(pinned)[1 + len(exact) :], strict=True))
        self.held_indices = (
            SystemIndices(*fixed, *_merge(pinned, final, n_rows, n)) if holding else self.indices
        )
        self.forward = FlatFunction(terms.graph, self.leaves)

    @cached_property
    def tables(self) -> TableIndices:
        gaps, rows = distinct_gaps(self.indices.rows), channel_rows(self.indices)
        return TableIndices(self.indices, gaps, rows, *self._entries)

    def constants(
        self, states: np.ndarray | None = None, fitted: np.ndarray | None = None
    ) -> np.ndarray:
        """A new vector of values, but for the leaves. `fitted` is (value, deviation, loadings)."""
        values = self._values.copy()
        if states is not None:
            values[self._held] = states[self.hidden]
        if fitted is not None and fitted.size:
            values[self._fitted] = fitted.ravel()
        return values

    def completed(self, values: np.ndarray, point: Point) -> np.ndarray:
        """`values`, with the leaves at a point written in."""
        if self.leaves:
            varying = self.forward(point)
            values[: len(varying)] = varying
        return values


def _span(places: np.ndarray) -> slice:
    """Of places that were reserved together."""
    return slice(places.flat[0], places.flat[-1] + 1) if places.size else slice(0)


def _channels_of(parts: list[Sources]) -> list[np.ndarray]:
    """Where `_merge` puts the sources of each part."""
    rows = np.concatenate([np.zeros(0, np.int64), *(part.rows for part in parts)])
    ends = np.cumsum([len(part.rows) for part in parts], dtype=int)
    return np.split(np.argsort(np.argsort(rows, kind="stable")), ends)[:-1]


def _merge(parts: list[Sources], final: np.ndarray, n_rows: int, n: int) -> tuple:
    """`site_first`, `kinds` and `sources`. Within a row the parts keep their order."""
    nothing = np.zeros(0, np.int64)
    parts = parts or [_exact_sources(nothing, nothing, n, nothing)]
    layers, width = (max(part.places.shape[axis] for part in parts) for axis in (0, 2))
    rows, kinds = np.concatenate([p.rows for p in parts]), np.concatenate([p.kinds for p in parts])
    places, count = np.full((layers, len(rows), width), final[ZERO]), 0
    for part in parts:
        places[:, count : count + len(part.rows), : part.places.shape[2]] = final[part.places]
        count += len(part.rows)
    order = np.argsort(rows, kind="stable")
    first = np.searchsorted(rows[order], np.arange(n_rows + 1))
    return first, kinds[order].astype(np.int64), np.ascontiguousarray(places[:, order])
