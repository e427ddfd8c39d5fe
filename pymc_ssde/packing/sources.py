"""This module describes all that a model observes of y as scalar observations for the kernels.

A Gaussian observation has the form

    x = offset + loadings · y + noise,

where the offset, the loadings and the noise may depend on the mode. A *source* lists the indices,
in the vector of values, of x, the offset, the n loadings and the *spread*. The spread is the
standard deviation of the noise or, for one of several correlated observations, a row of their
covariance. Arrays of sources have one layer for each mode, or a single layer for all modes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_ssde.kernels.kalman.sites import EXACT, INDEPENDENT
from pymc_ssde.packing.values import ONE, ZERO, ValuePacker
from pymc_ssde.reading.terms import ProcessTerms, Term
from pymc_ssde.symbolic.affine import linear_part
from pymc_ssde.symbolic.graph import substitute


class Sources(NamedTuple):
    """Holds E scalar observations, as `kernels.kalman.sites` reads them."""

    rows: np.ndarray  # (E,)
    kinds: np.ndarray  # (E,)
    indices: np.ndarray  # (1 or K, E, 2 + n + spread)


def sources_of(rows: np.ndarray, kind: int | np.ndarray, *columns: np.ndarray) -> Sources:
    """Build sources at some rows from the indices of the observation, offset, loadings and spread.

    Each of the `columns` has three axes, of which the first two broadcast to (layers, E).
    """
    lead = (max(len(column) for column in columns), len(rows))
    indices = np.concatenate([np.broadcast_to(c, (*lead, c.shape[2])) for c in columns], axis=2)
    return Sources(rows, np.broadcast_to(kind, rows.shape), indices)


def exact_sources(rows: np.ndarray, axes: np.ndarray, n: int, indices: np.ndarray) -> Sources:
    """Return sources that observe one axis of y at each row without noise.

    `indices` says where the observed values are.
    """
    nothing, loadings = np.full((1, 1, 1), ZERO), np.where(np.eye(n), ONE, ZERO)[axes]
    return sources_of(rows, EXACT, indices[None, :, None], nothing, loadings[None], nothing)


def moment_indices(terms: ProcessTerms, packer: ValuePacker, term: Term, mode: int) -> tuple:
    """Return the indices of a Gaussian term's mean and spread, when z is `mode` throughout.

    The shapes are (draws, width, 1 + n) for the offset and the loadings, and (draws, width, width)
    for the spread. The width is 1 unless the term is multivariate.
    """
    graph, shape = terms.graph, terms.shape(term)
    modes = pt.constant(np.full(graph.shape(terms.modes), mode, np.int8))
    mean, spread = substitute(term.parameters, {terms.modes: modes})
    origin = {y: pt.constant(np.zeros(graph.shape(y), y.dtype)) for y in terms.states}
    parts = substitute([mean], origin)
    for axis in range(terms.process.n):
        directions = {
            y: (at.axes == axis).reshape(graph.shape(y)) for y, at in terms.states.items()
        }
        parts.append(linear_part(graph, mean, directions))
    width = shape[-1] if term.op.ndim_supp else 1
    affine = np.stack([np.broadcast_to(packer.locate(part), shape) for part in parts], axis=-1)
    spread_shape = (*shape, width) if term.op.ndim_supp else shape
    spreads = np.broadcast_to(packer.locate(spread), spread_shape)
    return affine.reshape(-1, width, len(parts)), spreads.reshape(-1, width, width)


def observation_indices(
    terms: ProcessTerms, packer: ValuePacker, term: Term
) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each entry of a Gaussian term, and whether it is conditioned on."""
    graph, shape = terms.graph, terms.shape(term)
    missing = np.full(shape, term.observed is None)
    if term.missing is not None:
        missing = np.broadcast_to(graph.value(term.missing), shape)
    indices, present = np.full(shape, ZERO), np.ones(shape, bool)
    if term.observed is not None:
        data = np.ma.filled(graph.value(term.observed), np.nan).ravel()
        indices[~missing], present[~missing] = packer.constant(data), ~np.isnan(data)
    if term.ends_in_free:
        present[missing] = False
    elif term.free is not None:
        indices[missing] = packer.locate(term.free).ravel()
    return indices, present


def gaussian_sources(terms: ProcessTerms, packer: ValuePacker, term: Term) -> Sources:
    """Return one source for each entry of a Gaussian term that is conditioned on."""
    assert term.rows is not None
    modes = range(terms.process.n_modes if terms.uses_path(term) else 1)
    affine, spreads = map(
        np.stack, zip(*(moment_indices(terms, packer, term, k) for k in modes), strict=True)
    )
    _, count, width, _ = spreads.shape
    indices, present = (
        part.reshape(count, width) for part in observation_indices(terms, packer, term)
    )
    vector, entry = np.nonzero(present)
    # A vector's covariance keeps the columns of its present entries, moved to the front.
    columns = np.argsort(~present, axis=1, kind="stable")[vector]
    correlated = term.op.ndim_supp > 0
    return sources_of(
        term.rows.ravel()[vector],
        (np.cumsum(present, axis=1) - 1)[present] if correlated else INDEPENDENT,
        indices[present][None, :, None],
        affine[:, vector, entry],
        spreads[:, vector[:, None], entry[:, None], columns],
    )


def observed_states(terms: ProcessTerms, packer: ValuePacker) -> list[Sources]:
    """Return noise-free sources for each SDE of the process that has `observed` values."""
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
            agrees = np.isclose(mean[series, :, axes], data[:, None], 1e-6, 0)
            certain = (agrees & (cov[series, :, axes, axes] == 0)).all(axis=1)
            keep &= ~(certain & (rows == process.rows.first[series]))
        axes = diffusion.axes.start + axes[keep]
        found.append(exact_sources(rows[keep], axes, process.n, packer.constant(data[keep])))
    return found


class Mixture(NamedTuple):
    """Holds observations with Student's t noise, which is normal given a random precision."""

    rows: np.ndarray  # (E,)
    indices: np.ndarray  # (1 or K, E, 3 + n) indices as for `Sources`, ending in the scale
    freedom: np.ndarray  # (E,) the indices of the degrees of freedom
    spreads: np.ndarray  # (1 or K, E) to be filled with the spread that the kernels see


def mixture_of(terms: ProcessTerms, packer: ValuePacker, chosen: Sequence[Term]) -> Mixture:
    """Return the observations of the `chosen` terms, all of which have Student's t noise."""
    parts = [
        gaussian_sources(terms, packer, replace(t, parameters=t.parameters[1:])) for t in chosen
    ]
    layers, width = max((len(part.indices) for part in parts), default=1), 3 + terms.process.n
    indices = [np.broadcast_to(part.indices, (layers, len(part.rows), width)) for part in parts]
    freedom = [
        np.broadcast_to(packer.locate(t.parameters[0]), terms.shape(t)).ravel() for t in chosen
    ]
    nothing = np.zeros(0, np.int64)
    rows = np.concatenate([nothing, *(part.rows for part in parts)])
    return Mixture(
        rows,
        np.concatenate([nothing.reshape(layers, 0, width), *indices], axis=1),
        np.concatenate([nothing, *freedom]),
        packer.reserve((layers, len(rows))),
    )
