"""This module maps the Gaussian observations that kernels see back to the model's variables.

Kernels see all Gaussian data as one list of scalar observations, called *channels*, sorted by
series and time. A multivariate normal observation is split into one channel for each entry. Kernels
return a result for each channel, which must be given the user's shapes and labels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_ssde.frames.dates import storable
from pymc_ssde.kernels.kalman.sites import EXACT
from pymc_ssde.kernels.linalg.arrays import LOADING
from pymc_ssde.packing.packed_process import channel_rows
from pymc_ssde.packing.sources import observation_indices
from pymc_ssde.packing.values import ValuePacker
from pymc_ssde.posterior.trace.evaluation import GaussianModel
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Term


class Observed(NamedTuple):
    """Says where the entries of an observed variable stand among the channels."""

    rv: TensorVariable
    shape: tuple[int, ...]  # with any missing entries
    core: int  # 1 if the entries along the last axis are one point, else 0
    entries: np.ndarray  # ascending positions in that shape
    channels: np.ndarray
    term: Term | None = None  # None for an observed state

    @property
    def points(self) -> np.ndarray:
        """Return the number of the point that each entry belongs to."""
        return self.entries // (self.shape[-1] if self.core else 1)

    @property
    def point_starts(self) -> np.ndarray:
        """Return the first channel of each point."""
        return self.channels[np.unique(self.points, return_index=True)[1]]


class Channels:
    """Matches the channels of a process with its observed Gaussian variables.

    `observed` lists those variables. `rows` has the node of each channel, and `points` has a number
    that the channels of one point share.
    """

    def __init__(self, fit: Fit, with_law: bool = False) -> None:
        fit.stored_path(0)
        self._fit, self.gaussian = fit, GaussianModel(fit, with_law)
        self.terms, indices = self.gaussian.terms, self.gaussian.indices
        self.rows = channel_rows(indices)
        self.observed = [o for o in (*self._exact(), *self._noisy()) if len(o.entries)]
        self.points = -1 - np.arange(len(self.rows))
        for number, observed in enumerate(self.observed):
            self.points[observed.channels] = observed.points * len(self.observed) + number

    def _exact(self) -> Iterator[Observed]:
        """Yield the SDEs whose state is observed without noise."""
        process = self._fit.process
        channels = np.flatnonzero(self.gaussian.indices.kinds == EXACT)
        loadings = self.gaussian.at(0).sites.channels[0, channels, LOADING : LOADING + process.n]
        rows, axes = process.timeline.order[self.rows[channels]], loadings.argmax(axis=1)
        for diffusion in process.diffusions:
            if diffusion.observed is not None:
                own = (diffusion.axes.start <= axes) & (axes < diffusion.axes.stop)
                entries = rows[own] * diffusion.hidden.shape[1] + axes[own] - diffusion.axes.start
                order, ndim = np.argsort(entries), diffusion.rv.ndim
                shape = diffusion.hidden.shape[:ndim]
                yield Observed(
                    diffusion.observed, shape, ndim - 1, entries[order], channels[own][order]
                )

    def _noisy(self) -> Iterator[Observed]:
        """Yield the observed variables that have a normal likelihood."""
        terms, rvs = self.terms, self._fit.model.values_to_rvs
        for term, channels in self.gaussian.channels.items():
            if term.observed is None:
                continue
            if term.free is not None and not term.ends_in_free:
                raise ValueError(
                    f"The missing values of {term.name} cannot be integrated out of `model`, since "
                    "other variables depend on them. Use pm.compute_log_likelihood."
                )
            entries = np.flatnonzero(observation_indices(terms, ValuePacker(terms.graph), term)[1])
            shape, core = terms.shape(term), term.op.ndim_supp
            yield Observed(rvs[term.observed], shape, core, entries, channels, term)

    def labelled(self, observed: Observed, table: np.ndarray, by_point: bool) -> xr.DataArray:
        """Return one variable's entries or points from a table of shape (draws, channels).

        If some of them are missing, the rest lie along one axis.
        """
        fit, name, timeline = self._fit, observed.rv.name, self._fit.process.timeline
        channels = observed.point_starts if by_point else observed.channels
        shape, values = (
            observed.shape[: len(observed.shape) - observed.core * by_point],
            table[:, channels],
        )
        if not np.isfinite(values).all():
            raise ValueError(
                f"Some values of {name} have no density, since the others determine them exactly. "
                "Give the model observation noise."
            )
        dims = fit.dims(name, len(shape))
        if values.shape[1] == np.prod(shape) and name in fit.model.named_vars_to_dims:
            return fit.labelled(values.reshape(len(fit), *shape), dims)
        if values.shape[1] != np.prod(shape) or observed.rv.ndim < len(observed.shape):
            shape, dims = values.shape[1:], [f"{name}_dim_0"]
        rows = self.terms.user_rows(observed.term, self.rows[channels])
        coords = {dim: np.arange(length) for dim, length in zip(dims, shape, strict=True)}
        times = {f"{name}_time": (dims, storable(timeline.times)[rows].reshape(shape))}
        places = {f"{name}_row": (dims, rows.reshape(shape))}
        return fit.labelled(values.reshape(len(fit), *shape), dims, **coords, **times, **places)
