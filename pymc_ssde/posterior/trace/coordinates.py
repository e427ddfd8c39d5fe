"""This module tells what a model's dimensions run over, and aligns a trace with them."""

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ssde.frames.comparing import few
from pymc_ssde.frames.dates import as_coordinate, as_temporal
from pymc_ssde.posterior.trace.fitted_data import other_model
from pymc_ssde.posterior.trace.individuals import Individuals
from pymc_ssde.reading.processes import Process, find_processes


def labels_in_trace(draws: xr.Dataset | xr.DataArray, dim: str) -> pd.Index:
    """Return the labels of a trace along a dimension, with dates as a model would have them."""
    return as_temporal(draws.indexes[dim])


class Axes:
    """Tells the dimensions that run over individuals from those that may run over the modes.

    `rows` holds the dimensions that run over observation times, and `modes` is a phrase for error
    messages that counts the modes of each process.
    """

    def __init__(self, model: pm.Model, processes: list[Process]) -> None:
        self._model, declared = model, model.named_vars_to_dims
        self.rows = {dim for p in processes for dim in declared.get(p.name, ())[:1] if p.is_free}
        self._series = [p.timeline.labels for p in processes if p.timeline.labels is not None]
        sizes = [p.n_modes for p in processes if p.n_modes > 1]
        self._mode_lengths = {*sizes, *(size * (size - 1) for size in sizes)}
        self.modes = ", ".join(f"{p.name} has {p.n_modes} modes" for p in processes)
        self.individuals = Individuals(model)

    def labels(self, dim: str) -> pd.Index:
        """Return the model's labels along a dimension."""
        return as_temporal(as_coordinate(self._model.coords[dim]))

    def labels_series(self, dim: str) -> bool:
        """Tell whether a dimension has the labels of the series of some process."""
        return dim != "mode" and any(own.isin(self.labels(dim)).all() for own in self._series)

    def may_be_modes(self, dim: str) -> bool:
        """Tell whether a dimension is as long as one over the modes, or over their pairs."""
        return dim == "mode" or len(self.labels(dim)) in self._mode_lengths

    def are_individuals(self, dim: str) -> bool:
        """Tell whether each series belongs to one label of a dimension, as a trip to an animal."""
        if dim == "mode" or self.labels_series(dim):
            return dim != "mode"
        dims = self._model.named_vars_to_dims
        names = [rv.name for rv in self._model.free_RVs if dim in dims.get(rv.name, ())]
        return any(self.individuals.entries(n, dims[n].index(dim)) is not None for n in names)

    def are_other_individuals(self, dim: str, then: pd.Index) -> bool:
        """Tell whether a trace has a label for each series, while the series have other names."""
        if dim == "mode" or pd.api.types.is_integer_dtype(then):
            return False
        named = [own for own in self._series if not pd.api.types.is_integer_dtype(own)]
        return any(len(own) == len(then) and not own.isin(then).all() for own in named)


def in_model_order(draws: xr.Dataset, model: pm.Model) -> tuple[xr.Dataset, list[str]]:
    """Reorder a trace along each dimension whose labels the model lists in another order.

    Return the trace and those dimensions. A reordered dimension that may run over the modes is
    refused, since the trace numbers the modes by position.
    """
    axes, reordered = Axes(model, find_processes(model)), []
    for dim in map(str, draws.indexes):
        if dim in axes.rows or not model.coords.get(dim):
            continue
        then, now = labels_in_trace(draws, dim), axes.labels(dim)
        if now.equals(then) or len(now) != len(then) or not (then.is_unique and now.is_unique):
            continue
        if ((positions := then.get_indexer(now)) < 0).any():
            continue
        if axes.may_be_modes(dim) and not axes.are_individuals(dim):
            raise other_model(f"its coordinate {dim!r} lists {few(then)}, and not {few(now)}")
        draws = draws.isel({dim: positions})
        reordered.append(dim)
    return draws, reordered
