"""Finding the switching processes of a model: each path with the SDEs that it drives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.known_modes import KnownModes
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.hybrid_sde import HybridPathRV, HybridSDERV
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.sde_exposures import end_rows, free_parts_of
from pymc_ssde.distributions.switching_sde import (
    SwitchingSDERV,
    marginal_parameters_of,
    parameters_of,
    whole_of,
)
from pymc_ssde.distributions.variables import ProcessRV
from pymc_ssde.kernels.kalman.averaging import coupling_for
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.hybrid import Hybrid
from pymc_ssde.ops.processes import SDEParameters, resolve_driver
from pymc_ssde.ops.stationary import joint_start_behind
from pymc_ssde.symbolic.evaluation import is_fixed, value_of

_MAX_CELLS = 30_000_000  # each takes up to 32 bytes while z is summed out


class Cells(NamedTuple):
    """Where the entries of a variable stand in the joint state."""

    nodes: np.ndarray
    axes: np.ndarray


@dataclass(frozen=True, eq=False)
class Diffusion:
    """One `SwitchingSDE`, of which some entries may be observed and the others are free."""

    rv: TensorVariable
    free: TensorVariable | None
    observed: TensorVariable | None
    hidden: np.ndarray  # (N, n) which entries are free, in the user's row order
    axes: slice  # its place in the process's joint state
    ends: TensorVariable | None = None  # y at the ends of exposures
    means: TensorVariable | None = None  # and over them
    partners: tuple[TensorVariable, ...] = ()  # the SDEs of its process that its start is given

    @cached_property
    def parameters(self) -> SDEParameters:
        """Return its block of the joint state's parameters."""
        return marginal_parameters_of(self.rv) if self.partners else parameters_of(self.rv)

    @property
    def closure(self) -> list[TensorVariable]:
        """That of the field, if it is a `HybridSDE`."""
        return self.rv.owner.inputs[2 + len(SDEParameters._fields) :]

    @property
    def name(self) -> str:
        """As it was declared, also where PyMC has split it in two."""
        if self.free is not None and self.observed is not None:
            return self.observed.name.removesuffix("_observed")
        return self.rv.name


@dataclass(frozen=True, eq=False)
class Process:
    """A path and its SDEs, whose states are stacked into one. Either may be fixed or absent."""

    path: TensorVariable
    is_free: bool
    timeline: Timeline
    n_modes: int
    diffusions: tuple[Diffusion, ...]
    rows: Rows
    groups: np.ndarray  # (G, diffusions) each SDE's own group within each joint group

    @property
    def name(self) -> str:
        return self.path.name.removesuffix("_path") if self.is_free else self.diffusions[0].rv.name

    @property
    def law(self) -> list[TensorVariable]:
        """The rates and `init_probs`, if the path is free."""
        return self.path.owner.inputs[1:3] if self.is_free else []

    @property
    def hybrid(self) -> Hybrid | None:
        return getattr(self.diffusions[0].rv.owner.op, "hybrid", None) if self.diffusions else None

    @cached_property
    def time_origin(self) -> float:
        """The datetime at which t is 0, in seconds since 1970, if functions use that t; else 0."""
        times = self.timeline.times
        if self.hybrid is None or not self.hybrid.field.uses_time or times.dtype.kind != "M":
            return 0.0
        return float((times.min() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))

    @property
    def has_rate_function(self) -> bool:
        """If so, the rates in `law` only stand in for it."""
        return self.hybrid is not None and self.hybrid.field.has_rates

    @property
    def width(self) -> int:
        """The dimension of all SDEs together. Without one, the state is a constant zero."""
        return self.diffusions[-1].axes.stop if self.diffusions else 1

    @property
    def n(self) -> int:
        """The dimension of the joint state, whose second half may be the mean of the first."""
        return self.width * (2 if self.rows.coupling else 1)

    @property
    def declared(self) -> Timeline:
        """That of the model's graph, which has other nodes than a process set `apart`."""
        return (self.path if self.is_free else self.diffusions[0].rv).owner.op.timeline

    def apart(self) -> "Process":
        """With two nodes for each row, so that no node has the data of two rows."""
        assert self.timeline.ends is not None
        timeline, rows = self.timeline.with_exposures(self.timeline.ends, apart=True), self.rows
        times, first, nodes = timeline.grid(self.timeline.rank)
        entered = np.where(timeline.added, -1, rows.entered[nodes]) if len(rows.entered) else None
        rows = Rows(
            times,
            first,
            rows.rate_group[nodes],
            rows.sde_group[nodes],
            rows.entered if entered is None else entered,
            rows.complete,
            rows.coupling,
        )
        return replace(self, timeline=timeline, rows=rows)

    @property
    def known(self) -> KnownModes | None:
        return self.path.owner.op.known if self.is_free else None

    @property
    def is_hidden(self) -> bool:
        """Whether there is anything to infer about the path."""
        return self.is_free and self.n_modes > 1 and not self.rows.complete

    @property
    def is_summable(self) -> bool:
        """Whether z has no SDE, and there is room for a matrix of the modes at every row."""
        cells = self.timeline.n_nodes * self.n_modes**2
        return self.is_hidden and not self.diffusions and cells <= _MAX_CELLS

    @property
    def members(self) -> list[TensorVariable]:
        """The model's variables that make up the process."""
        return [self.path] * self.is_free + list(self.cells)

    @cached_property
    def cells(self) -> dict[TensorVariable, Cells]:
        """Of each variable that is a part of the joint state."""
        found, rank = {}, self.timeline.rank
        for d in self.diffusions:
            ends = np.isin(np.arange(len(rank)), end_rows(self.declared))[:, None]
            for rv, where, later, offset in (
                (d.free, d.hidden, 0, 0),
                (d.observed, ~d.hidden, 0, 0),
                (d.ends, ends, 1, 0),
                (d.means, True, 1, self.width),
            ):
                if rv is not None:
                    rows, axes = np.nonzero(np.broadcast_to(where, d.hidden.shape))
                    found[rv] = Cells(rank[rows] + later, d.axes.start + offset + axes)
        return found

    @property
    def free_parts(self) -> list[TensorVariable]:
        observed = [d.observed for d in self.diffusions]
        return [rv for rv in self.cells if rv not in observed]

    def joint_states(self, value_of_part: Callable[[TensorVariable], np.ndarray]) -> np.ndarray:
        """(N, n) at the nodes, from the values of its parts. A mean that none has is zero."""
        states = np.zeros((self.timeline.n_nodes, self.n))
        for part, cells in self.cells.items():
            states[cells] = np.ravel(value_of_part(part))
        return states


def _partners_among(sdes: Iterable, rv: TensorVariable) -> tuple[TensorVariable, ...]:
    """Return the SDEs that the start of `rv` is conditional on, if they are all among `sdes`."""
    if (start := joint_start_behind(parameters_of(rv).init_cov)) is None:
        return ()
    used, grids = set(sdes).intersection(ancestors([start.values])), rv.owner.op.partners
    found = tuple(sde for grid in grids for sde in used if sde.owner.op.grid is grid)
    return found if len(found) == len(grids) else ()


def _diffusion(model: pm.Model, rv: TensorVariable, driven: dict, offset: int) -> Diffusion:
    parts = driven[rv]
    free = next((part for part in parts if part in model.free_RVs), None)
    observed = next((part for part in parts if part in model.observed_RVs), None)
    shape = (rv.owner.op.timeline.n_rows, parameters_of(rv).n)
    if parts[0] is rv:
        hidden = np.full(shape, free is not None)
    else:
        hidden = np.reshape(value_of(parts[0].owner.inputs[1]), shape)
    later = free_parts_of(model, rv)
    ends, axes = later.get(False), slice(offset, offset + shape[1])
    means = None if ends is None else later.get(True)
    return Diffusion(rv, free, observed, hidden, axes, ends, means, _partners_among(driven, rv))


def _process(model: pm.Model, path: TensorVariable, driven: dict) -> Process:
    is_free = path in model.free_RVs
    diffusions: list[Diffusion] = []
    for rv in driven:
        diffusions.append(
            _diffusion(model, rv, driven, diffusions[-1].axes.stop if diffusions else 0)
        )
    node = (path if is_free else diffusions[0].rv).owner
    grid, zeros = node.op.grid, np.zeros_like(node.op.grid.group)
    own_groups = np.stack([d.rv.owner.op.grid.group for d in diffusions] or [zeros], axis=1)
    groups, joint = (own_groups[:1], zeros)
    if own_groups.any():
        groups, joint = np.unique(own_groups, axis=0, return_inverse=True)
    rows = (
        node.op.rows if is_free else Rows(np.array(grid.times), np.array(grid.first), zeros, zeros)
    )
    n_modes = node.inputs[1 if is_free else 2].type.shape[1]
    averaged = any(d.means is not None for d in diffusions)
    rows = rows._replace(sde_group=joint.flatten(), coupling=averaged * coupling_for(rows.times))
    return Process(path, is_free, node.op.timeline, n_modes, tuple(diffusions), rows, groups)


def require_free_hybrids(model: pm.Model, processes: list[Process]) -> None:
    """Only its own route knows the density of a `HybridSDE`, and that moves all of z and y."""
    whole = [p for p in processes if p.hybrid and p.is_free and p.diffusions[0].observed is None]
    sampled = {rv for process in whole for rv in process.members}
    for rv in model.basic_RVs:
        if isinstance(whole_of(rv).owner.op, HybridSDERV | HybridPathRV) and rv not in sampled:
            raise ValueError(
                f"{rv.name} belongs to a HybridSDE, which cannot be sampled once pm.do or "
                "pm.observe has fixed its modes or its state. Give those a likelihood instead."
            )


def find_processes(model: pm.Model) -> list[Process]:
    """Find each path with its SDEs.

    An SDE whose parameters depend on its own process is left out, as an ordinary variable. A start
    that is conditional on partners is no such dependence, since together they start normal.
    """
    for rv in model.free_RVs:
        if isinstance(whole_of(rv).owner.op, ProcessRV) and model.rvs_to_transforms[rv] is not None:
            raise ValueError(
                f"{rv.name} has a transform, but a process is sampled as it is. Remove the "
                "transform, and express any constraint with pm.Potential."
            )
    driven: dict[TensorVariable, dict[TensorVariable, list]] = {
        rv: {} for rv in model.free_RVs if isinstance(rv.owner.op, JumpPathRV)
    }
    paths: dict[int, TensorVariable] = {}
    # Free variables come first and parents before children; an observed parent is just data.
    for part in [*model.free_RVs, *model.observed_RVs]:
        rv = whole_of(part)
        if not isinstance(rv.owner.op, SwitchingSDERV):
            continue
        # Modes that pm.do has fixed resolve to a new path each time, but partners must share one.
        first_grid = (*rv.owner.op.partners, rv.owner.op.grid)[0]
        path = paths.setdefault(id(first_grid), resolve_driver(rv.owner.inputs[1]))
        if path not in driven and path not in model.observed_RVs and not is_fixed(path):
            continue
        members = {*driven.get(path, ()), *([path] if path in model.free_RVs else [])}
        start = joint_start_behind(parameters_of(rv).init_cov)
        if members.isdisjoint(ancestors(parameters_of(rv), [start.values] if start else [])):
            driven.setdefault(path, {}).setdefault(rv, []).append(part)
    for path, sdes in driven.items():
        # Partners start as one only if none is missing, as one that pm.do has replaced is.
        for rv in sorted(sdes, key=lambda rv: len(rv.owner.op.partners)):
            if rv.owner.op.partners and not _partners_among(sdes, rv):
                members = {*sdes, *([path] if path in model.free_RVs else [])}
                if not members.isdisjoint(ancestors(parameters_of(rv))):
                    del sdes[rv]
    return [_process(model, path, sdes) for path, sdes in driven.items()]


def time_origin(processes: Iterable[Process]) -> float:
    """That of the first to have one."""
    return next(filter(None, (process.time_origin for process in processes)), 0.0)
