"""Sorting the terms of a model's log-density by how they depend on one process."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV, SymbolicRandomVariable
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_ssde._compat import _logprob, default_transform
from pymc_ssde.distributions.arguments.timeline import first_row
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.exposures.occupancy import shares_in_gaps
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.ops.processes import modes_in, shares_in
from pymc_ssde.reading.processes import Process
from pymc_ssde.symbolic.affine import linear_part
from pymc_ssde.symbolic.checks import constraints, localise_checks
from pymc_ssde.symbolic.graph import (
    Graph,
    Point,
    fully_inlined,
    has_nan,
    is_random,
    substitute,
    values_at,
)
from pymc_ssde.symbolic.named_axes import as_plain
from pymc_ssde.symbolic.rows import RowFinder
from pymc_ssde.symbolic.sums import summands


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
    transform: tuple[Variable, Variable] | None = None  # a missing value, and `free` from it
    is_constrained: bool = False  # whether it has any other transform, which may narrow its support
    draw: TensorVariable | None = None  # the whole variable, if PyMC builds it from others
    kind: Kind = Kind.UNRELATED
    rows: np.ndarray | None = None  # the node behind each entry
    pairs: np.ndarray | None = None  # the later row, if no entry ties more than two adjacent ones
    ends_in_free: bool = False  # whether nothing else depends on `free`
    written: list[TensorVariable] = field(default_factory=list)  # `logps` before any rewriting
    summed_out: list[TensorVariable] = field(default_factory=list)  # the rest of it, as written

    @property
    def is_transformed(self) -> bool:
        return self.is_constrained or self.transform is not None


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


def _add_part(terms: dict[Variable, Term], model: pm.Model, rv: Variable, logp: Variable) -> None:
    """Record a variable of the model, which may be the observed or the missing part of another."""
    whole = whole_of(rv)
    op = whole.owner.op
    parameters = list(op.dist_params(whole.owner)) if isinstance(op, RandomVariable) else []
    term = terms.setdefault(whole, Term(whole.name or rv.name, op, [], parameters))
    term.logps.append(logp)
    if isinstance(rv.owner.op, PartialObservedRV):
        term.missing = rv.owner.inputs[1]
    if rv not in model.free_RVs:
        term.observed = model.rvs_to_values[rv]
        return
    term.free = model.rvs_to_values[rv]
    if isinstance(op, SymbolicRandomVariable) and op.ndim_supp == 0:
        term.draw = whole.owner.clone().outputs[whole.index]
    if (transform := model.rvs_to_transforms[rv]) is None:
        return
    if rv.name.endswith("_unobserved") and type(transform) is type(default_transform(rv)):
        term.transform = (plain := rv.type()), transform.forward(plain, *rv.owner.inputs)
    else:
        term.is_constrained = True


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
        recorded = model.deterministics
        others = [rv for rv in model.basic_RVs if rv is not process.path]
        blockers = [*others, *modes_in(recorded, process.path)]
        self.records_jumps = process.path in ancestors(recorded, blockers)
        """Whether a deterministic uses more of the path than its modes at the rows."""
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
            elif term.missing is not None and term.op.ndim_supp == 0 and self._is_childless(term):
                self._sum_out_missing(term)  # NUTS would never give a hurdle a zero.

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
        process, sources = self.process, model.free_RVs + model.observed_RVs + model.potentials
        n_variables, densities = len(sources) - len(model.potentials), model.logp(sum=False)
        variables: dict[Variable, Term] = {}
        potentials = []  # Two of them may be one tensor, which then counts twice.
        for place, (source, logp) in enumerate(zip(sources, densities, strict=True)):
            if is_random(logp):
                raise ValueError(
                    f"The density of {source.name} is random, as with pm.Minibatch or "
                    "pm.Simulator, but sampling needs its exact value. Pass all of the data."
                )
            if place >= n_variables:
                potentials.append(Term(source.name, None, [logp], []))
            elif source not in process.members:
                _add_part(variables, model, source, logp)
        terms = [*variables.values(), *potentials]
        inputs = process.law or [process.path]
        inputs += [tensor for d in process.diffusions for tensor in (*d.parameters, *d.closure)]
        inputs += [tensor for term in terms for tensor in term.parameters]
        inputs += [term.draw for term in terms if term.draw is not None]
        inputs += [term.transform[1] for term in terms if term.transform is not None]
        logps = [logp for term in terms for logp in term.logps]
        translated = as_plain([*model.replace_rvs_by_values(inputs), *logps])
        modes = self._stand_ins(translated)
        final = dict(zip([*inputs, *logps], substitute(translated, modes), strict=True))
        # A copy of a value variable would make a term look unrelated to the process.
        allowed = {*model.value_vars, self.modes, self.shares}
        allowed |= {term.transform[0] for term in terms if term.transform is not None}
        assert self.graph.needs(*final.values()) <= allowed
        written = dict(zip([*inputs, *logps], translated, strict=True))
        for term in terms:
            term.written = [written[logp] for logp in term.logps]
            term.logps = [final[logp] for logp in term.logps]
            term.parameters = [final[tensor] for tensor in term.parameters]
            term.draw = None if term.draw is None else final[term.draw]
            term.transform = term.transform and (term.transform[0], final[term.transform[1]])
        own = {place for place, rv in enumerate(sources[:n_variables]) if rv in process.members}
        self.total = as_plain([logp for place, logp in enumerate(densities) if place not in own])
        """PyMC's own list of the terms of the density, but for those of the process itself."""
        return terms, final, written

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
        plain = term.kind is Kind.BY_ROW and len(term.logps) == 1 and not term.is_transformed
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
        """Tell whether a term has a sampler, which a `CustomDist` need not."""
        try:
            if term.draw is not None:
                self.graph.value(fully_inlined(term.draw))
            else:
                parameters = map(self.graph.value, term.parameters)
                term.op.rng_fn(np.random.default_rng(0), *parameters, None)
        except NotImplementedError:
            return False
        except ValueError:
            pass  # Only the example's parameters are at fault.
        return True

    def _is_childless(self, term: Term) -> bool:
        """Tell whether nothing depends on the free part of a term, and it can be drawn afresh."""
        if term.free is None or term.is_constrained:
            return False
        if not (isinstance(term.op, RandomVariable) or term.draw is not None):
            return False
        if term.observed is None and self.graph.shape_needs(*term.parameters):
            return False
        law = [self.inputs[tensor] for tensor in self.process.law]
        used = self.needs(*(other for other in self.all if other is not term))
        used |= self.dynamics_need() | self.graph.needs(*law)
        return term.free not in used and self._can_draw(term)

    def _sum_out_missing(self, term: Term) -> None:
        """Keep the density of the observed entries alone, which PyMC lists after the missing."""
        assert term.free is not None and term.observed is not None
        data, shape = self.graph.value(term.observed), self.graph.shape(term.free)
        filler = pt.constant(np.full(shape, data.flat[0] if data.size else 1, term.free.dtype))
        term.logps = substitute(term.logps[-1:], {term.free: filler})
        term.summed_out, term.written = term.written[:-1], term.written[-1:]
        term.ends_in_free = True

    def _undo_sum(self, term: Term) -> None:
        """PyMC adds up a potential anyway, and a sum of the user's would tie all rows together."""
        if len(term.logps) == 1:
            logps, written = summands(term.logps[0]), summands(term.written[0])
            if not self.graph.shape_needs(*logps):
                term.logps, term.written = logps, written

    def _classify(
        self, term: Term, finder: RowFinder, by_exposure: RowFinder, sources: frozenset
    ) -> None:
        childless = self._is_childless(term)
        if childless and term.observed is None:
            term.kind, term.ends_in_free = Kind.CHILDLESS, True
            if logps := constraints(self.graph, term.logps[0], term.free):
                self.all.append(Term(term.name, None, logps, [], written=logps))
            return
        uses_shares = self.shares in self.graph.needs(*term.logps, *term.parameters)
        steady = term.observed is not None or not self.graph.shape_needs(*term.parameters)
        plain = isinstance(term.op, RandomVariable) and not term.is_transformed
        if plain and steady and _is_normal(term.op) and not uses_shares:
            (mean, spread), core = term.parameters, term.op.ndim_supp
            shape = self.shape(term)
            rows = finder.rows(shape[: len(shape) - core], (mean, core), (spread, 2 * core))
            if rows is not None and self._is_affine(mean, spread) and self._is_in_each_mode(term):
                term.kind, term.rows, term.ends_in_free = Kind.GAUSSIAN, rows, childless
                return
        if term.op is None and (self.process.is_summable or self.uses_exposures(term)):
            self._undo_sum(term)
        if childless and term.op.ndim_supp == 0:
            self._sum_out_missing(term)
        term.logps = localise_checks(self.graph, term.logps, sources)

        def rows_by(own: RowFinder) -> np.ndarray | None:
            return _joined([own.rows(self.graph.shape(p), (p, 0)) for p in term.logps])

        term.kind, term.rows = Kind.BY_ROW, None if uses_shares else rows_by(finder)
        if term.rows is None and self.uses_exposures(term):
            term.kind, term.rows = Kind.BY_EXPOSURE, rows_by(by_exposure)
        elif term.rows is None and self.process.is_summable:
            term.pairs = _joined([finder.pairs(logp) for logp in term.logps])
        if term.rows is None:
            term.kind = Kind.ACROSS_ROWS

    def _is_in_each_mode(self, term: Term) -> bool:
        """Tell whether a normal term has a mean and a spread in every mode.

        One that is NaN rules that mode out, which a table can express and a Kalman filter cannot.
        """
        if term.missing is not None or not has_nan(term.parameters):
            return True
        modes = range(self.process.n_modes)
        graphs = (self.graph.with_examples(self.in_mode(mode)) for mode in modes)
        return not any(np.isnan(own.value(p)).any() for own in graphs for p in term.parameters)
