"""This module finds the switching processes of a model.

A *process* is one path of z together with the SDEs that it drives. The states of those SDEs are
stacked into one *joint state* y. A *row* is one time of one series, as the user gave it. A *node*
is a time at which the kernels hold y: a row, or the end of an exposure where no row is. The nodes
are sorted by series and time, and the process's `Timeline` builds them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.known_modes import KnownModes
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.hybrid_variables import HybridPathRV, HybridSDERV
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.rates.covariates import Covariates
from pymc_ssde.distributions.sde_exposures import end_rows, free_parts_of
from pymc_ssde.distributions.switching_sde import (
    SwitchingSDERV,
    marginal_parameters_of,
    parameters_of,
    whole_of,
)
from pymc_ssde.distributions.variables import ProcessRV
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.hybrid import Hybrid
from pymc_ssde.ops.processes import SDEParameters, resolve_driver
from pymc_ssde.ops.stationary import joint_start_behind
from pymc_ssde.symbolic.evaluation import is_fixed, value_of

_MAX_CELLS = 30_000_000  # each takes up to 32 bytes while z is summed out


class Cells(NamedTuple):
    """Gives the node and the axis of the joint state for each entry of a variable."""

    nodes: np.ndarray
    axes: np.ndarray


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Describes one SDE of a process, of which some entries may be observed and others free."""

    rv: TensorVariable
    free: TensorVariable | None
    observed: TensorVariable | None
    hidden: np.ndarray  # (N, n) which entries are free, in the user's row order
    axes: slice  # its axes in the process's joint state
    ends: TensorVariable | None = None  # y at the ends of exposures
    means: TensorVariable | None = None  # the means of y over the exposures
    partners: tuple[TensorVariable, ...] = ()  # the SDEs of its process that its start is given

    @cached_property
    def parameters(self) -> SDEParameters:
        """Return this SDE's block of the parameters of the joint state."""
        return marginal_parameters_of(self.rv) if self.partners else parameters_of(self.rv)

    @property
    def closure(self) -> list[TensorVariable]:
        """Return a list of the vector that a `HybridSDE`'s functions take from the model.

        The list is empty for a linear SDE.
        """
        return self.rv.owner.inputs[2 + len(SDEParameters._fields) :][:1]

    @property
    def name(self) -> str:
        """Return the declared name, even if PyMC has split the variable into two parts."""
        if self.free is not None and self.observed is not None:
            return self.observed.name.removesuffix("_observed")
        return self.rv.name


@dataclass(frozen=True, eq=False)
class Process:
    """Describes a path of z and the SDEs that it drives, whose states are stacked into one.

    The path may be fixed, as by `pm.do`, and there may be no SDE.
    """

    path: TensorVariable
    is_free: bool
    timeline: Timeline
    n_modes: int
    diffusions: tuple[Diffusion, ...]

    @property
    def name(self) -> str:
        """Return the declared name of z, or that of the first SDE if the path is fixed."""
        return self.path.name.removesuffix("_path") if self.is_free else self.diffusions[0].rv.name

    @property
    def law(self) -> list[TensorVariable]:
        """Return the rates and `init_probs` of the path, or an empty list if it is fixed."""
        return self.path.owner.inputs[1:3] if self.is_free else []

    @cached_property
    def _joint_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `groups`, and the joint group of each of the user's rows."""
        rank = self.declared.rank
        own = [d.rv.owner.op.rows.sde_group[rank] for d in self.diffusions] or [0 * rank]
        if not np.any(own):
            return np.zeros((1, len(own)), np.int64), 0 * rank
        groups, joint = np.unique(np.stack(own, axis=1), axis=0, return_inverse=True)
        return groups, joint.ravel()

    @property
    def groups(self) -> np.ndarray:
        """Return each SDE's own group within each joint group, with the shape (G, SDEs)."""
        return self._joint_groups[0]

    @cached_property
    def rows(self) -> Rows:
        """Return the nodes of the timeline, with the groups and known jumps of this process."""
        rates = self.path.owner.op.rows.rate_group[self.declared.rank] if self.is_free else None
        entered, complete = (
            (self.known.entered, self.known.complete) if self.known else (None, False)
        )
        averaged = any(d.means is not None for d in self.diffusions)
        return self.timeline.nodes(rates, self._joint_groups[1], entered, complete, averaged)

    @cached_property
    def hybrid(self) -> Hybrid | None:
        """Return the process's `HybridSDE` with a mesh through its nodes, or None for none."""
        op = self.diffusions[0].rv.owner.op if self.diffusions else None
        if not isinstance(op, HybridSDERV):
            return None
        mesh = op.hybrid.mesh
        return op.hybrid.on(self.timeline.mesh(self.rows, mesh.dt, mesh.origins))

    @cached_property
    def time_origin(self) -> float:
        """Return the datetime at which t is 0, in seconds since 1970.

        The result is 0 unless the times are dates and the functions of a `HybridSDE` use t.
        """
        times = self.timeline.times
        if self.hybrid is None or not self.hybrid.field.uses_time or times.dtype.kind != "M":
            return 0.0
        return float((times.min() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))

    @property
    def has_rate_function(self) -> bool:
        """Tell whether the rates depend on t or y, so that those in `law` only stand in."""
        return self.hybrid is not None and self.hybrid.field.by_state

    @property
    def width(self) -> int:
        """Return the dimension of all SDEs together, or 1 if there is none and y is just zero."""
        return self.diffusions[-1].axes.stop if self.diffusions else 1

    @property
    def n(self) -> int:
        """Return the dimension of the joint state, whose second half may hold means of y."""
        return self.width * (2 if self.rows.coupling else 1)

    @property
    def declared(self) -> Timeline:
        """Return the timeline of the model's graph, which may have fewer nodes than `timeline`."""
        return (self.path if self.is_free else self.diffusions[0].rv).owner.op.timeline

    @property
    def known(self) -> KnownModes | None:
        """Return the modes that the user has given as observed, or None."""
        return self.path.owner.op.known if self.is_free else None

    @property
    def covariates(self) -> Covariates | None:
        """Return what the rates of a `TransitionRates` vary by, or None for any other rates."""
        return self.path.owner.op.covariates if self.is_free else None

    @property
    def is_hidden(self) -> bool:
        """Tell whether there is anything to infer about the path."""
        return self.is_free and self.n_modes > 1 and not self.rows.complete

    @property
    def is_summable(self) -> bool:
        """Tell whether z is hidden, drives no SDE, and a K by K matrix per node fits in memory."""
        cells = self.timeline.n_nodes * self.n_modes**2
        return self.is_hidden and not self.diffusions and cells <= _MAX_CELLS

    @property
    def members(self) -> list[TensorVariable]:
        """Return the model's variables that make up the process."""
        return [self.path] * self.is_free + list(self.cells)

    @cached_property
    def cells(self) -> dict[TensorVariable, Cells]:
        """Map each variable that is a part of the joint state to its nodes and axes there."""
        found, rank, reach = {}, self.timeline.rank, self.timeline.reach
        # Tied nodes share one state of a `HybridSDE`. A mean over no time is then read off y.
        lasts = (np.diff(self.rows.times, append=0.0)[rank] > 0) | (self.hybrid is None)
        for d in self.diffusions:
            lone = np.zeros(0) if d.ends is None else end_rows(self.declared)
            ends = np.isin(np.arange(len(rank)), lone)[:, None]
            for rv, where, later, offset in (
                (d.free, d.hidden, 0, 0),
                (d.observed, ~d.hidden, 0, 0),
                (d.ends, ends, 1, 0),
                (d.means, True, 1, self.width),
            ):
                if rv is not None:
                    rows, axes = np.nonzero(np.broadcast_to(where, d.hidden.shape))
                    nodes = reach[rank[rows] + 1] if later else rank[rows]
                    found[rv] = Cells(nodes, d.axes.start + offset * lasts[rows] + axes)
        return found

    @property
    def free_parts(self) -> list[TensorVariable]:
        """Return the unobserved variables that are parts of the joint state."""
        observed = [d.observed for d in self.diffusions]
        return [rv for rv in self.cells if rv not in observed]

    def joint_states(self, value_of_part: Callable[[TensorVariable], np.ndarray]) -> np.ndarray:
        """Assemble the (N, n) joint state at the nodes from the values of its parts.

        An entry that no part covers, such as a mean outside any exposure, is zero.
        """
        states = np.zeros((self.timeline.n_nodes, self.n))
        for part, cells in self.cells.items():
            states[cells] = np.ravel(value_of_part(part))
        return states


def _partners_among(sdes: Iterable, rv: TensorVariable) -> tuple[TensorVariable, ...]:
    """Return the SDEs that the start of `rv` is conditional on, if they are all among `sdes`."""
    if (start := joint_start_behind(parameters_of(rv).init_cov)) is None:
        return ()
    used, wanted = set(sdes).intersection(ancestors([start.values])), rv.owner.op.partners
    found = tuple(sde for rows in wanted for sde in used if sde.owner.op.rows is rows)
    return found if len(found) == len(wanted) else ()


def _diffusion(model: pm.Model, rv: TensorVariable, driven: dict, offset: int) -> Diffusion:
    """Describe the SDE `rv`, whose axes in the joint state start at `offset`."""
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
    """Describe a path and its SDEs. `driven` maps each SDE to its free and observed parts."""
    is_free = path in model.free_RVs
    diffusions: list[Diffusion] = []
    for rv in driven:
        diffusions.append(
            _diffusion(model, rv, driven, diffusions[-1].axes.stop if diffusions else 0)
        )
    node = (path if is_free else diffusions[0].rv).owner
    n_modes = node.inputs[1 if is_free else 2].type.shape[1]
    return Process(path, is_free, node.op.timeline, n_modes, tuple(diffusions))


def require_free_hybrids(model: pm.Model, processes: list[Process]) -> None:
    """Refuse a `HybridSDE` whose modes or state have been fixed.

    Only its own sampler knows its density, and that sampler moves all of z and y.
    """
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
        first_rows = (*rv.owner.op.partners, rv.owner.op.rows)[0]
        path = paths.setdefault(id(first_rows), resolve_driver(rv.owner.inputs[1]))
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
    """Return the first `time_origin` of these processes that is not 0, or else 0."""
    return next(filter(None, (process.time_origin for process in processes)), 0.0)
