"""Sorting the terms of a model's log-density by how they depend on one process."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.abstract import _logprob
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.distributions.timeline import first_row
from pymc_ssde.kernels.base.arrays import Path
from pymc_ssde.kernels.jumps.occupancy import shares_in_gaps
from pymc_ssde.kernels.jumps.paths import modes_at_rows
from pymc_ssde.ops.graph import (
    Graph,
    Point,
    is_random,
    substitute,
    values_at,
)
from pymc_ssde.ops.named_axes import as_plain
from pymc_ssde.ops.processes import modes_in, shares_in
from pymc_ssde.ops.rows import RowFinder
from pymc_ssde.reading.affine import linear_part
from pymc_ssde.reading.checks import constraints, localise_checks
from pymc_ssde.reading.processes import Process
from pymc_ssde.reading.sums import summands


class Kind(enum.Enum):
    """How a term depends on the process."""

    UNRELATED = enum.auto()
    CHILDLESS = enum.auto()  # an unobserved variable that nothing depends on; it integrates to 1
    GAUSSIAN = enum.auto()  # normal, with a mean affine in y, and each entry on one row
    BY_ROW = enum.auto()  # any other density whose entries each depend on one row
    BY_EXPOSURE = enum.auto()  # each entry depends on one row and its exposure, up to its last node
    ACROSS_ROWS = enum.auto()


@dataclass(eq=False)
class Term:
    """A variable or potential of the model, in terms of value variables."""

    name: str
    op: Any
    logps: list[TensorVariable]
    parameters: list[TensorVariable]
    observed: TensorVariable | None = None
    free: TensorVariable | None = None
    missing: TensorVariable | None = None  # of a variable that is partly observed
    transformed: bool = False
    kind: Kind = Kind.UNRELATED
    rows: np.ndarray | None = None  # the node behind each entry
    pairs: np.ndarray | None = None  # the later row, if no entry ties more than two adjacent ones
    ends_in_free: bool = False  # whether nothing else depends on `free`
    written: list[TensorVariable] = field(default_factory=list)  # `logps` before any rewriting


def names_of(terms: Sequence[Term]) -> str:
    return ", ".join(term.name for term in terms)


def _has_density_of(op: Any, *kinds: type) -> bool:
    """A subclass counts only if it has no density of its own."""
    return _logprob.dispatch(type(op)) in map(_logprob.dispatch, kinds)


def _is_normal(op: Any) -> bool:
    return _has_density_of(op, NormalRV, MvNormalRV)


def _joined(rows: Sequence[np.ndarray | None]) -> np.ndarray | None:
    found = [own.ravel() for own in rows if own is not None]
    return np.concatenate(found) if len(found) == len(rows) else None


def _misshapen(term: Term, process: Process, error: ValueError) -> ValueError:
    rows = f"the {process.timeline.n_rows} rows of {process.name}"
    message = f"{term.name} cannot be evaluated on {rows} ({error})."
    if any(isinstance(item, SharedVariable) for item in ancestors(term.logps)):
        message += (
            " `times` are fixed, so pm.set_data must keep the shapes. Declare a new model for "
            "other times, or forecast with sample_paths."
        )
    return ValueError(message)


class ProcessTerms:
    """One process, and `all` other terms of the model, sorted by how they depend on it.

    All expressions are in the model's value variables, with `modes` standing for z at the nodes and
    `shares` for those of the modes in the gap before each. `point` gives an example of each value
    variable.
    """

    def __init__(self, model: pm.Model, process: Process, point: Point) -> None:
        self.process, timeline = process, process.timeline
        self.modes = pt.tensor(f"{process.name} by row", dtype="int8", shape=(timeline.n_nodes,))
        shape, nodes = (timeline.n_nodes, process.n_modes), np.arange(timeline.n_nodes)
        self.shares = pt.tensor(f"{process.name} by gap", dtype="float64", shape=shape)
        self.values = {rv: model.rvs_to_values[rv] for rv in process.members}
        self.path = self.values.get(process.path)
        self.paths = {
            model.rvs_to_values[rv] for rv in model.free_RVs if isinstance(rv.owner.op, JumpPathRV)
        }
        self.states = {self.values[rv]: process.cells[rv] for rv in process.free_parts}
        self._means = {self.values[d.means] for d in process.diffusions if d.means is not None}
        examples = values_at(model.value_vars, point) | self.in_mode(0)
        self.graph = Graph(examples)
        self.all, self.inputs, self.written_inputs = self._translate(model)
        sources: dict[Variable, np.ndarray | None] = {self.modes: nodes}
        if self.path is not None:
            sources[self.path] = None
        if timeline.ends is not None:
            sources[self.shares] = np.broadcast_to(nodes[:, None], shape)
        for value, cells in self.states.items():
            sources[value] = cells.nodes.reshape(self.graph.shape(value))
        finder = RowFinder(self.graph, sources, self.modes, process.n_modes)
        at_starts = {self.modes, *(self.values.get(d.free) for d in process.diffusions)}
        ends = {v: own + 1 for v, own in sources.items() if v in at_starts and own is not None}
        by_exposure = RowFinder(self.graph, sources | ends, self.modes, process.n_modes)
        for term in self.all:  # which classifying may add to
            if self.needs(term) & sources.keys():
                try:
                    self._classify(term, finder, by_exposure, frozenset(sources))
                except ValueError as error:
                    raise _misshapen(term, process, error) from error

    def in_mode(self, mode: int) -> dict[Variable, np.ndarray]:
        """What stands for a path that stays in one mode."""
        n_nodes, n_modes = self.shares.type.shape
        found = {self.modes: np.full(n_nodes, mode, np.int8)}
        if self.process.timeline.ends is not None:
            found[self.shares] = np.tile(np.eye(n_modes)[mode], (n_nodes, 1))
        return found

    def along(self, path: Path) -> dict[Variable, np.ndarray]:
        """What stands for any path."""
        process = self.process
        found = {self.modes: modes_at_rows(path, process.rows).astype(np.int8)}
        if process.timeline.ends is not None:
            found[self.shares] = shares_in_gaps(path, process.rows, process.n_modes)
        return found

    def _stand_ins(self, tensors: list[Variable]) -> dict[Variable, Variable]:
        """For what the model computes of the path."""
        modes, shares = self.modes, self.shares
        own, declared = self.process.timeline, self.process.declared
        if own is not declared:
            nodes = own.rank[declared.order]
            modes, shares = modes[nodes + declared.added], shares[np.roll(nodes, 1) + 1]
        found = dict.fromkeys(modes_in(tensors, self.path), modes)
        for item, path in shares_in(tensors).items():
            fixed = item.owner.op(*item.owner.inputs[:-1], path)  # as by pm.do, or another's path
            found[item] = shares if path is self.path else substitute([fixed], found)[0]
        return found

    def _translate(self, model: pm.Model) -> tuple[list[Term], dict, dict]:
        """The other terms, and the inputs of the process in value variables: with `modes` for z,
        and as written.
        """
        process, terms = self.process, {}
        sources = model.free_RVs + model.observed_RVs + model.potentials
        for source, logp in zip(sources, model.logp(sum=False), strict=True):
            if is_random(logp):
                raise ValueError(
                    f"The density of {source.name} is random, as with pm.Minibatch or "
                    "pm.Simulator, but sampling needs its exact value. Pass all of the data."
                )
            if source in process.members:
                continue
            if source in model.potentials:
                terms[source] = Term(source.name, None, [logp], [])
                continue
            rv = whole_of(source)
            op = rv.owner.op
            parameters = list(op.dist_params(rv.owner)) if isinstance(op, RandomVariable) else []
            term = terms.setdefault(rv, Term(rv.name or source.name, op, [], parameters))
            term.logps.append(logp)
            term.transformed |= model.rvs_to_transforms.get(source) is not None
            setattr(
                term,
                "free" if source in model.free_RVs else "observed",
                model.rvs_to_values[source],
            )
            if isinstance(source.owner.op, PartialObservedRV):
                term.missing = source.owner.inputs[1]
        inputs = process.law or [process.path]
        inputs += [tensor for d in process.diffusions for tensor in (*d.parameters, *d.closure)]
        inputs += [tensor for term in terms.values() for tensor in term.parameters]
        logps = [logp for term in terms.values() for logp in term.logps]
        translated = as_plain([*model.replace_rvs_by_values(inputs), *logps])
        modes = self._stand_ins(translated)
        final = dict(zip([*inputs, *logps], substitute(translated, modes), strict=True))
        # A copy of a value variable would make a term look unrelated to the process.
        assert self.graph.needs(*final.values()) <= {*model.value_vars, self.modes, self.shares}
        written = dict(zip([*inputs, *logps], translated, strict=True))
        for term in terms.values():
            term.written = [written[logp] for logp in term.logps]
            term.logps = [final[logp] for logp in term.logps]
            term.parameters = [final[tensor] for tensor in term.parameters]
        return list(terms.values()), final, written

    def needs(self, *terms: Term) -> frozenset:
        return self.graph.needs(*(logp for term in terms for logp in term.logps))

    def of_kind(self, *kinds: Kind) -> list[Term]:
        return [term for term in self.all if term.kind in kinds]

    @property
    def related(self) -> list[Term]:
        return [term for term in self.all if term.kind is not Kind.UNRELATED]

    @property
    def left_to_graph(self) -> list[Term]:
        """The terms that the kernels neither compute nor integrate out."""
        return self.of_kind(Kind.UNRELATED, Kind.BY_ROW, Kind.BY_EXPOSURE, Kind.ACROSS_ROWS)

    @property
    def are_tables(self) -> bool:
        """Whether all that depends on the process is a table by the modes at one row or two."""
        across = self.of_kind(Kind.BY_EXPOSURE, Kind.ACROSS_ROWS)
        return self.process.is_summable and all(term.pairs is not None for term in across)

    def dynamics_need(self) -> frozenset:
        """The value variables behind the parameters of the SDEs."""
        tensors = [t for d in self.process.diffusions for t in (*d.parameters, *d.closure)]
        return self.graph.needs(*(self.inputs[tensor] for tensor in tensors))

    def own_needs(self) -> frozenset:
        """The value variables behind the process's own density and its Gaussian terms."""
        own = self.graph.needs(*(self.inputs[tensor] for tensor in self.process.law))
        return own | self.dynamics_need() | self.needs(*self.of_kind(Kind.GAUSSIAN))

    def acted_on_by(self) -> frozenset:
        """The value variables behind the process's own density and the related terms."""
        return self.own_needs() | self.needs(*self.related)

    def _is_affine(self, mean: Variable, spread: Variable) -> bool:
        slope = linear_part(self.graph, mean, dict.fromkeys(self.states, np.ones(())))
        return slope is not None and not self.graph.needs(spread) & self.states.keys()

    def is_scale_mixture(self, term: Term) -> bool:
        """Whether a term is Student's t around an affine function of y, at one row per entry."""
        plain = term.kind is Kind.BY_ROW and len(term.logps) == 1 and not term.transformed
        if not (plain and _has_density_of(term.op, pm.StudentT.rv_type) and term.parameters):
            return False
        freedom, mean, scale = term.parameters
        steady = not self.graph.needs(freedom) & {self.modes, *self.states}
        return (
            steady and not self.graph.shape_needs(*term.parameters) and self._is_affine(mean, scale)
        )

    def uses_states(self, *terms: Term) -> bool:
        return bool(self.needs(*terms) & self.states.keys())

    def uses_path(self, *terms: Term) -> bool:
        return bool(self.needs(*terms) & {self.modes, self.shares, self.path})

    def uses_exposures(self, *terms: Term) -> bool:
        return bool(self.needs(*terms) & {self.shares, *self._means})

    def user_rows(self, term: Term | None, nodes: np.ndarray) -> np.ndarray:
        """Of a term's entries at these nodes. An exposure belongs to the row that starts it."""
        lasts = term is not None and self.uses_exposures(term)
        return self.process.timeline.order[np.maximum(nodes - lasts, 0)]

    def shape(self, term: Term) -> tuple[int, ...]:
        """The shape of a variable, with its observed and its missing entries together."""
        whole = next(v for v in (term.missing, term.observed, term.free) if v is not None)
        return self.graph.shape(whole)

    def require_valid_observations(self) -> None:
        for term in (term for term in self.related if term.observed is not None):
            data = np.ma.filled(self.graph.value(term.observed), np.nan)
            bad = np.isinf(data) if term.kind is Kind.GAUSSIAN else ~np.isfinite(data)
            if not bad.any():
                continue
            row, name = first_row(np.atleast_1d(bad)), term.name.removesuffix("_observed")
            if term.missing is not None:
                row = np.nonzero(~self.graph.value(term.missing))[0][row]
            elif name != term.name and term.rows is not None:
                row = int(self.user_rows(term, term.rows[row]))
            raise ValueError(
                f"`observed` of {name} is {data[bad].flat[0]} in row {row}. Mark a missing value "
                "with NaN in a NumPy, pandas or xarray object passed to `observed`."
            )

    def _can_draw(self, term: Term) -> bool:
        """A `CustomDist` need not have a sampler."""
        try:
            term.op.rng_fn(np.random.default_rng(0), *map(self.graph.value, term.parameters), None)
        except NotImplementedError:
            return False
        except ValueError:
            pass  # Only the example's parameters are at fault.
        return True

    def _undo_sum(self, term: Term) -> None:
        """PyMC adds up a potential anyway, and a sum of the user's would tie all rows together."""
        if len(term.logps) == 1:
            logps, written = summands(term.logps[0]), summands(term.written[0])
            if not self.graph.shape_needs(*logps):
                term.logps, term.written = logps, written

    def _place_by_exposure(self, term: Term, finder: RowFinder, childless: bool) -> None:
        """Missing values are left out if they can be: as draws they would hold the path still."""
        rows = [finder.rows(self.graph.shape(p), (p, 0)) for p in term.logps]
        if (joined := _joined(rows)) is None:
            return
        term.kind, term.rows = Kind.BY_EXPOSURE, joined
        if childless and term.missing is not None and not term.op.ndim_supp:
            # PyMC lists the density of the observed part last.
            term.logps = term.logps[-1:]
            term.written = term.written[-1:]
            term.rows = _joined(rows[-1:])
            term.ends_in_free = True

    def _classify(
        self, term: Term, finder: RowFinder, by_exposure: RowFinder, sources: frozenset
    ) -> None:
        others = [other for other in self.all if other is not term]
        used = self.needs(*others) | self.dynamics_need()
        drawable = isinstance(term.op, RandomVariable) and not term.transformed
        drawable &= not self.graph.shape_needs(*term.parameters) or term.observed is not None
        term.ends_in_free = drawable and term.free is not None and term.free not in used
        uses_shares = self.shares in self.graph.needs(*term.logps, *term.parameters)
        normal = drawable and _is_normal(term.op) and not uses_shares
        if term.ends_in_free and term.observed is None and self._can_draw(term):
            term.kind = Kind.CHILDLESS
            if logps := constraints(self.graph, term.logps[0], term.free):
                self.all.append(Term(term.name, None, logps, [], written=logps))
            return
        if normal:
            (mean, spread), core = term.parameters, term.op.ndim_supp
            shape = self.shape(term)
            term.rows = finder.rows(shape[: len(shape) - core], (mean, core), (spread, 2 * core))
            if term.rows is not None and self._is_affine(mean, spread):
                term.kind = Kind.GAUSSIAN
                return
        if term.op is None and (self.process.is_summable or self.uses_exposures(term)):
            self._undo_sum(term)
        childless, term.ends_in_free, term.rows = term.ends_in_free, False, None
        term.logps = localise_checks(self.graph, term.logps, sources)
        if not uses_shares:
            term.rows = _joined([finder.rows(self.graph.shape(p), (p, 0)) for p in term.logps])
        term.kind = Kind.ACROSS_ROWS if term.rows is None else Kind.BY_ROW
        if term.rows is None and self.uses_exposures(term):
            self._place_by_exposure(term, by_exposure, childless and self._can_draw(term))
        elif term.rows is None and self.process.is_summable:
            term.pairs = _joined([finder.pairs(logp) for logp in term.logps])
