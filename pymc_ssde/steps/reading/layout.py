"""Wiring a structure to the kernels: from a point of the model to a `System`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_ssde.kernels.assembly import Layout
from pymc_ssde.kernels.matrix import size_of
from pymc_ssde.kernels.sites import EXACT, INDEPENDENT
from pymc_ssde.steps.reading.affine import linear_part
from pymc_ssde.steps.reading.flat_function import FlatFunction
from pymc_ssde.steps.reading.graph import substitute
from pymc_ssde.steps.reading.terms import Kind, Structure, Term
from pymc_ssde.steps.reading.wiring import ONE, ZERO, Wiring


class Sources(NamedTuple):
    """Some scalar observations, as `kernels.sites` reads them."""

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


def moment_places(structure: Structure, wiring: Wiring, term: Term, mode: int) -> tuple:
    """The places of a Gaussian term's offset, loadings and spread, when z is `mode` throughout."""
    graph, shape = structure.graph, structure.shape(term)
    modes = pt.constant(np.full(graph.shape(structure.modes), mode, np.int8))
    mean, spread = substitute(term.parameters, {structure.modes: modes})
    origin = {y: pt.constant(np.zeros(graph.shape(y), y.dtype)) for y in structure.states}
    parts = substitute([mean], origin)
    for axis in range(structure.process.n):
        directions = {
            y: (d.axes.start + np.nonzero(d.hidden)[1] == axis).reshape(graph.shape(y))
            for y, d in structure.states.items()
        }
        parts.append(linear_part(graph, mean, directions))
    width = shape[-1] if term.op.ndim_supp else 1
    affine = np.stack([np.broadcast_to(wiring.locate(part), shape) for part in parts], axis=-1)
    spread_shape = (*shape, width) if term.op.ndim_supp else shape
    spreads = np.broadcast_to(wiring.locate(spread), spread_shape)
    return affine.reshape(-1, width, len(parts)), spreads.reshape(-1, width, width)


def observation_places(
    structure: Structure, wiring: Wiring, term: Term
) -> tuple[np.ndarray, np.ndarray]:
    """The place of each entry of a Gaussian term, and whether the entry is conditioned on."""
    graph, shape = structure.graph, structure.shape(term)
    missing = np.full(shape, term.observed is None)
    if term.missing is not None:
        missing = np.broadcast_to(graph.value(term.missing), shape)
    places, present = np.full(shape, ZERO), np.ones(shape, bool)
    if term.observed is not None:
        data = np.ma.filled(graph.value(term.observed), np.nan).ravel()
        places[~missing], present[~missing] = wiring.constant(data), ~np.isnan(data)
    if term.ends_in_free:
        present[missing] = False
    elif term.free is not None:
        places[missing] = wiring.locate(term.free).ravel()
    return places, present


def _gaussian_sources(structure: Structure, wiring: Wiring, term: Term) -> Sources:
    assert term.rows is not None
    modes = range(structure.process.n_modes if structure.uses_path(term) else 1)
    affine, spreads = map(
        np.stack, zip(*(moment_places(structure, wiring, term, k) for k in modes), strict=True)
    )
    _, count, width, _ = spreads.shape
    places, present = (
        part.reshape(count, width) for part in observation_places(structure, wiring, term)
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


def _observed_states(structure: Structure, wiring: Wiring) -> list[Sources]:
    process, found = structure.process, []
    for diffusion in process.diffusions:
        if diffusion.observed is None:
            continue
        data = np.ravel(structure.graph.value(structure.values[diffusion.observed]))
        rows, axes = np.nonzero(~diffusion.hidden)
        rows, keep = process.timeline.rank[rows], ~np.isnan(data)
        start = [structure.inputs[tensor] for tensor in diffusion.parameters[3:]]
        if not structure.graph.needs(*start):
            # A first value that is certain beforehand has no density, and no need of one.
            mean, cov = map(structure.graph.value, start)
            series = np.searchsorted(process.rows.first, rows, side="right") - 1
            certain = (cov[series, axes, axes] == 0) & np.isclose(mean[series, axes], data, 1e-6, 0)
            keep &= ~(certain & (rows == process.rows.first[series]))
        axes = diffusion.axes.start + axes[keep]
        found.append(_exact_sources(rows[keep], axes, process.n, wiring.constant(data[keep])))
    return found


def channel_rows(layout: Layout) -> np.ndarray:
    """The sorted row of each channel."""
    return np.repeat(np.arange(len(layout.site_first) - 1), np.diff(layout.site_first))


def _prior(structure: Structure, wiring: Wiring) -> list[np.ndarray]:
    """The places of the rates, init_probs, coefficients and initial moments."""
    process, n = structure.process, structure.process.n
    n_modes, n_series = process.n_modes, process.timeline.n_series
    law = [
        np.full((1, n_modes, n_modes), ZERO),
        wiring.constant(np.full((n_series, n_modes), 1 / n_modes)),
    ]
    if process.is_free:
        law = [wiring.locate(structure.inputs[tensor]) for tensor in process.path.owner.inputs[1:]]
    sets = (len(process.groups), n_modes)
    A, D, b = np.full((*sets, n, n), ZERO), np.full((*sets, n, n), ZERO), np.full((*sets, n), ZERO)
    mean, cov = np.full((n_series, n), ZERO), np.full((n_series, n, n), ZERO)
    for diffusion, group in zip(process.diffusions, process.groups.T, strict=False):
        own, at = [wiring.locate(structure.inputs[p]) for p in diffusion.parameters], diffusion.axes
        A[..., at, at], b[..., at], D[..., at, at] = (places[group] for places in own[:3])
        mean[:, at], cov[:, at, at] = own[3:]

    def triples(*parts: np.ndarray) -> np.ndarray:
        return np.hstack(
            [part.reshape(-1, size) for part, size in zip(parts, (n * n, n, n * n), strict=True)]
        )

    return [*law, triples(A, b, D), triples(np.full_like(cov, ZERO), mean, cov)]


class Wired:
    """A process's parameters and Gaussian terms, with a choice of further sites.

    `layout` has the model's own sites. With `holding`, `held_layout` adds exact observations of
    the free states, to be written to `values[held]`. With `approximate_layers`, `layout` adds n
    channels per row, whose (value, deviation, loadings) are to be written to `values[fitted]`.
    """

    def __init__(
        self, structure: Structure, holding: bool = False, approximate_layers: int = 0
    ) -> None:
        process, wiring = structure.process, Wiring(structure.graph)
        n_rows, n = process.timeline.n_rows, process.n
        prior, exact = _prior(structure, wiring), _observed_states(structure, wiring)
        terms = structure.of_kind(Kind.GAUSSIAN)
        gaussian = [_gaussian_sources(structure, wiring, term) for term in terms]
        self.hidden = np.zeros((n_rows, n), bool)
        """Which entries of the joint state, at the sorted rows, are free variables."""
        for diffusion in process.diffusions:
            self.hidden[:, diffusion.axes] = process.timeline.to_sorted(diffusion.hidden)
        rows, axes = np.nonzero(self.hidden & holding)
        held = wiring.reserve(rows.shape)
        fitted = wiring.reserve((approximate_layers, n_rows * n, 2 + n))
        own = [*exact, *gaussian]
        pinned = [_exact_sources(rows, axes, n, held), *own]
        if approximate_layers:
            columns = fitted[..., :1], np.full((1, 1, 1), ZERO), fitted[..., 2:], fitted[..., 1:2]
            own.append(_sources(np.repeat(np.arange(n_rows), n), INDEPENDENT, *columns))
        used = [*prior, *(sources.places for sources in own + pinned), np.array([ZERO])]
        self.leaves, self.values, final = wiring.finish(used)
        self.held, self.fitted = final[held], final[fitted]
        fixed: tuple = (
            size_of(n),
            bool(process.diffusions),
            process.rows,
            *(np.ascontiguousarray(final[p]) for p in prior),
        )
        self.layout = Layout(*fixed, *_merge(own, final, n_rows, n))
        self.channels = dict(zip(terms, _channels_of(own)[len(exact) :], strict=False))
        """For each Gaussian term, the channel of `layout` of each entry that is conditioned on."""
        self.held_channels = dict(zip(terms, _channels_of(pinned)[1 + len(exact) :], strict=True))
        self.held_layout = (
            Layout(*fixed, *_merge(pinned, final, n_rows, n)) if holding else self.layout
        )
        self.forward = FlatFunction(structure.graph, self.leaves)

    def values_at(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vector of values, brought up to date in place."""
        if self.leaves:
            varying = self.forward(point)
            self.values[: len(varying)] = varying
        return self.values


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
