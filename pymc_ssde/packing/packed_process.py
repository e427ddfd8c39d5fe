"""This module packs a process into one vector of values and the indices that kernels read it by.

From these two, the kernels assemble a `SwitchingSystem`. There each scalar Gaussian observation of
y is called a *channel*, and the channels are sorted by row.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.kernels.densities.assembly import SystemIndices
from pymc_ssde.kernels.densities.known_modes import SplitIndices
from pymc_ssde.kernels.densities.normal_groups import normal_groups
from pymc_ssde.kernels.densities.tables import Entries, TableIndices
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.kalman.averaging import with_means
from pymc_ssde.kernels.kalman.collapsing import collapsed_rows_of
from pymc_ssde.kernels.kalman.components import Split, split_of
from pymc_ssde.kernels.kalman.sites import INDEPENDENT, rows_alike
from pymc_ssde.kernels.linalg.arrays import Rows, cadence_of
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.ops.hybrid import Coefficients
from pymc_ssde.ops.stationary import joint_cov_behind
from pymc_ssde.packing.settled_gaps import split_at_known_modes
from pymc_ssde.packing.sources import (
    Mixture,
    Sources,
    exact_sources,
    gaussian_sources,
    mixture_of,
    observed_states,
    sources_of,
)
from pymc_ssde.packing.tabulation import tabulated_entries
from pymc_ssde.packing.values import ONE, ZERO, ValuePacker
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term
from pymc_ssde.symbolic.graph import Point


def channel_rows(indices: SystemIndices) -> np.ndarray:
    """Return the sorted row of each channel."""
    return np.repeat(np.arange(len(indices.site_first) - 1), np.diff(indices.site_first))


def _prior(terms: ProcessTerms, packer: ValuePacker) -> list[np.ndarray]:
    """Return the indices of the rates, `init_probs`, coefficients and initial moments.

    The SDEs of the process become the diagonal blocks of one SDE for the joint state.
    """
    process, n = terms.process, terms.process.width
    n_modes, n_series = process.n_modes, process.timeline.n_series
    law = [
        np.full((1, n_modes, n_modes), ZERO),
        packer.constant(np.full((n_series, n_modes), 1 / n_modes)),
    ]
    if process.is_free:
        law = [packer.locate(terms.inputs[tensor]) for tensor in process.law]
    sets = (len(process.groups), n_modes)
    A, D, b = np.full((*sets, n, n), ZERO), np.full((*sets, n, n), ZERO), np.full((*sets, n), ZERO)
    starts = n_series, max([1, *(d.parameters.init_mean.type.shape[1] for d in process.diffusions)])
    mean, cov = np.full((*starts, n), ZERO), np.full((*starts, n, n), ZERO)
    axes = {diffusion.rv: diffusion.axes for diffusion in process.diffusions}
    for diffusion, group in zip(process.diffusions, process.groups.T, strict=False):
        own, at = [packer.locate(terms.inputs[p]) for p in diffusion.parameters], diffusion.axes
        A[..., at, at], b[..., at], D[..., at, at] = (part[group] for part in own[:3])
        mean[..., at], cov[..., at, at] = own[3:]
        if diffusion.partners:
            others = np.r_[tuple(axes[rv] for rv in diffusion.partners)]
            joint = packer.locate(joint_cov_behind(terms.inputs[diffusion.parameters.init_cov]))
            cov[..., at, others] = joint[..., len(others) :, : len(others)]
            cov[..., others, at] = joint[..., : len(others), len(others) :]

    def triples(*parts: np.ndarray) -> np.ndarray:
        return np.hstack(
            [part.reshape(-1, size) for part, size in zip(parts, (n * n, n, n * n), strict=True)]
        )

    coefficients, initial = triples(A, b, D), triples(np.full_like(cov, ZERO), mean, cov)
    if process.rows.coupling:
        [coupling] = packer.constant(np.array([process.rows.coupling]))
        coefficients = with_means(coefficients, n, ZERO, coupling)
        initial = with_means(initial, n, ZERO, ZERO)
    return [*law, coefficients, initial]


class PackedProcess:
    """Holds the values and indices of a process's parameters and Gaussian observations.

    `indices` describes the model's own observations. The options add to them:

    - With `holding`, `held_indices` also has exact observations of the free entries of y.
    - With `approximate_layers`, `indices` has n more channels per row, for a Gaussian approximation
      to other likelihoods. It has so many layers: one for all modes, or one for each.
    - With `tabulating`, the values also hold the other terms of z in every mode, and `tables` says
      where.
    - The Student's t terms in `mixtures` are in `indices` as if they were normal.

    The numbers for the first two options are given to `constants`. `leaves` lists the expressions
    that depend on the parameters, and `completed` writes in their values.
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
        n_rows, n = process.timeline.n_nodes, process.n
        prior, exact = _prior(terms, packer), observed_states(terms, packer)
        normal = terms.of_kind(Kind.GAUSSIAN)
        gaussian = [gaussian_sources(terms, packer, term) for term in normal]
        self.hidden = np.zeros((n_rows, n), bool)
        """This marks the entries of the joint state, at the nodes, that are free variables."""
        for cells in terms.states.values():
            self.hidden[cells] = True
        rows, axes = np.nonzero(self.hidden & holding)
        held = packer.reserve(rows.shape)
        fitted = packer.reserve((approximate_layers, n_rows * n, 2 + n))
        own = [*exact, *gaussian]
        pinned = [exact_sources(rows, axes, n, held), *own]
        if approximate_layers:
            columns = fitted[..., :1], np.full((1, 1, 1), ZERO), fitted[..., 2:], fitted[..., 1:2]
            own.append(sources_of(np.repeat(np.arange(n_rows), n), INDEPENDENT, *columns))
        mixture = mixture_of(terms, packer, mixtures)
        if mixtures:
            own.append(
                sources_of(
                    mixture.rows, INDEPENDENT, mixture.indices[..., :-1], mixture.spreads[..., None]
                )
            )
        closure = [packer.locate(terms.inputs[t]) for d in process.diffusions for t in d.closure]
        used = [
            *prior,
            *closure,
            *mixture[1:],
            *(sources.indices for sources in own + pinned),
            np.array([ZERO]),
        ]
        entries = [tabulated_entries(terms, packer, lag) for lag in (0, 1) if tabulating]
        self.leaves, self._values, final = packer.finish(used + [own.indices for own in entries])
        self._entries = [Entries(e.rows, np.ascontiguousarray(final[e.indices])) for e in entries]
        self.closure = final[closure[0]] if closure else final[:0]
        """These are the indices of all that the functions of a `HybridSDE` take from the model."""
        self.mixture = Mixture(mixture.rows, *(final[part] for part in mixture[1:]))
        self._bits = final[[ZERO, ONE]]
        self._held, self._fitted = _span(final[held]), _span(final[fitted])
        fixed: tuple = (
            size_of(n),
            bool(process.diffusions),
            process.rows,
            *(np.ascontiguousarray(final[p]) for p in prior),
        )
        n_varying = sum(int(np.prod(terms.graph.shape(leaf))) for leaf in self.leaves)
        split = None if process.hybrid else _split(final[prior[2]], n, self._values, n_varying)

        def indices_of(parts: list[Sources]) -> SystemIndices:
            sites = first, kinds, indices = _merge(parts, final, n_rows, n)
            return SystemIndices(*fixed, *sites)._replace(
                alike=rows_alike(first, kinds, indices),
                n_varying=n_varying,
                cadence=cadence_of(process.rows),
                collapsed_rows=collapsed_rows_of(first, n) if process.diffusions else None,
                split=split,
            )

        self.indices = indices_of(own)
        self.channels = dict(zip(normal, _channels_of(own)[len(exact) :], strict=False))
        """This maps each Gaussian term to the channel of each entry that is conditioned on."""
        self.mixture_channels = _channels_of(own)[-1] if mixtures else mixture.rows
        self.held_channels = dict(zip(normal, _channels_of(pinned)[1 + len(exact) :], strict=True))
        self.held_indices = indices_of(pinned) if holding else self.indices
        self.forward = FlatFunction(terms.graph, self.leaves)

    @cached_property
    def tables(self) -> TableIndices:
        """Return the indices that the kernels need to sum z out. This needs `tabulating`."""
        gaps, groups = distinct_gaps(self.indices.rows), normal_groups(self.indices, self._values)
        by_row, by_pair = self._entries
        return TableIndices(self.indices, gaps, by_row, by_pair, groups)

    @cached_property
    def split_tables(self) -> SplitIndices | None:
        """Return `tables` with the gaps between known modes taken out, if there are many."""
        return split_at_known_modes(self.tables, self._values, self._bits)

    @cached_property
    def path_indices(self) -> SystemIndices:
        """Return the indices for the density of the path, if there is no SDE and no channel.

        They keep only the rows that start or end a series, or at which the rates change.
        """
        rows = self.indices.rows
        kept = np.diff(rows.rate_group, prepend=-1) != 0
        kept[rows.first[:-1]] = kept[rows.first[1:] - 1] = True
        first, nothing = np.r_[0, np.cumsum(kept)][rows.first], np.zeros(0, np.int64)
        rows = Rows(rows.times[kept], first, rows.rate_group[kept], rows.sde_group[kept])
        site_first = np.zeros(len(rows.times) + 1, np.int64)
        return self.indices._replace(rows=rows, site_first=site_first, alike=nothing)

    def coefficients(self, values: np.ndarray) -> Coefficients:
        """Read the parameters of a `HybridSDE` out of a vector of values."""
        indices, n = self.indices, len(self.indices.size)
        initial = values[indices.initial][:, None]
        mean, cov = initial[..., n * n : -n * n], initial[..., -n * n :].reshape(-1, 1, n, n)
        return Coefficients(values[indices.rates[:1]], mean, cov, values[self.closure])

    def constants(
        self, states: np.ndarray | None = None, fitted: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a new vector of values that lacks only those of the leaves.

        `states` is the (N, n) joint state to hold fixed. `fitted` has the value, the standard
        deviation and the loadings of each channel of the Gaussian approximation.
        """
        values = self._values.copy()
        if states is not None:
            values[self._held] = states[self.hidden]
        if fitted is not None and fitted.size:
            values[self._fitted] = fitted.ravel()
        return values

    def completed(self, values: np.ndarray, point: Point) -> np.ndarray:
        """Write the values of the leaves at a point into `values`, and return that vector."""
        if self.leaves:
            varying = self.forward(point)
            values[: len(varying)] = varying
        return values


def _split(coefficients: np.ndarray, n: int, values: np.ndarray, n_varying: int) -> Split | None:
    """Return the independent components of an SDE, given the indices of its `coefficients`."""
    is_constant = coefficients >= n_varying
    _, kinds = np.unique(np.r_[0.0, values[coefficients[is_constant]]], return_inverse=True)
    labels = coefficients.copy()
    labels[is_constant] = n_varying + kinds[1:]  # Equal constants may stand at several indices.
    return split_of(labels, n, n_varying + kinds[0])


def _span(indices: np.ndarray) -> slice:
    """Return the slice that covers some indices which were reserved together."""
    return slice(indices.flat[0], indices.flat[-1] + 1) if indices.size else slice(0)


def _channels_of(parts: list[Sources]) -> list[np.ndarray]:
    """Return, for each part, the channels at which `_merge` puts its sources."""
    rows = np.concatenate([np.zeros(0, np.int64), *(part.rows for part in parts)])
    ends = np.cumsum([len(part.rows) for part in parts], dtype=int)
    return np.split(np.argsort(np.argsort(rows, kind="stable")), ends)[:-1]


def _merge(parts: list[Sources], final: np.ndarray, n_rows: int, n: int) -> tuple:
    """Sort all sources by row, and return each row's offset, their kinds and their final indices.

    Within a row the parts keep their order.
    """
    nothing = np.zeros(0, np.int64)
    parts = parts or [exact_sources(nothing, nothing, n, nothing)]
    layers, width = (max(part.indices.shape[axis] for part in parts) for axis in (0, 2))
    rows, kinds = np.concatenate([p.rows for p in parts]), np.concatenate([p.kinds for p in parts])
    indices, count = np.full((layers, len(rows), width), final[ZERO]), 0
    for part in parts:
        indices[:, count : count + len(part.rows), : part.indices.shape[2]] = final[part.indices]
        count += len(part.rows)
    order = np.argsort(rows, kind="stable")
    first = np.searchsorted(rows[order], np.arange(n_rows + 1))
    return first, kinds[order].astype(np.int64), np.ascontiguousarray(indices[:, order])
