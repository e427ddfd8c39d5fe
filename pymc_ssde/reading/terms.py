"""This module sorts the terms of a model's log-density by how they depend on one process.

The log-density is a sum, with one *term* for each variable and each potential:

    log p = log p(z, y | parameters) + Σⱼ ℓⱼ(z, y, parameters).

The form of the ℓⱼ decides which sampler can be used. If each is normal with a mean affine in y, a
Kalman filter integrates y out. If there is no y and each entry depends on z at one or two adjacent
times, the forward algorithm sums z out. `Kind` lists the forms that are told apart.
`reading.processes` explains rows and nodes.
"""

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
from pytensor.tensor.random.op import RandomVariable

from pymc_ssde._compat import default_transform
from pymc_ssde.distributions.arguments.timeline import first_row
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.ops.processes import modes_in
from pymc_ssde.reading.classification import (
    Dependence,
    can_draw,
    is_affine,
    is_normal,
    is_student_t,
)
from pymc_ssde.reading.processes import Process
from pymc_ssde.reading.translation import StandIns
from pymc_ssde.symbolic.checks import constraints, localise_checks
from pymc_ssde.symbolic.graph import Graph, Point, is_random, substitute, values_at
from pymc_ssde.symbolic.named_axes import as_plain
from pymc_ssde.symbolic.sums import summands


class Kind(enum.Enum):
    """Says how a term depends on the process."""

    UNRELATED = enum.auto()  # it does not depend on the process
    CHILDLESS = enum.auto()  # an unobserved variable that nothing depends on; it integrates to 1
    GAUSSIAN = enum.auto()  # normal, with a mean affine in y, and each entry on one row
    BY_ROW = enum.auto()  # any other density whose entries each depend on one row
    BY_EXPOSURE = enum.auto()  # each entry depends on one row and its exposure, up to its last node
    ACROSS_ROWS = enum.auto()  # some entry depends on several rows, or may do so


@dataclass(eq=False)
class Term:
    """Holds one variable or potential of the model, as expressions in the value variables.

    `op` is the Op of the distribution, or None for a potential. `observed` and `free` are the
    values of the variable's observed and unobserved parts, of which it may have both.
    """

    name: str
    op: Any
    logps: list[TensorVariable]
    parameters: list[TensorVariable]
    observed: TensorVariable | None = None
    free: TensorVariable | None = None
    missing: TensorVariable | None = None  # the mask of a variable that is partly observed
    transform: tuple[Variable, Variable] | None = None  # a missing value, and `free` from it
    is_constrained: bool = False  # whether it has any other transform, which may narrow its support
    draw: TensorVariable | None = None  # the whole variable, if PyMC builds it from others
    kind: Kind = Kind.UNRELATED
    rows: np.ndarray | None = None  # the node behind each entry
    pairs: np.ndarray | None = None  # the later row, if no entry ties more than two adjacent ones
    ends_in_free: bool = False  # whether nothing else depends on `free`
    written: list[TensorVariable] = field(default_factory=list)  # `logps` before any rewriting
    summed_out: list[TensorVariable] = field(default_factory=list)  # missing entries' part of it

    @property
    def is_transformed(self) -> bool:
        """Tell whether PyMC samples the free part of the term in a transformed space."""
        return self.is_constrained or self.transform is not None


def names_of(terms: Sequence[Term]) -> str:
    """Return the names of some terms as one string, for a message."""
    return ", ".join(term.name for term in terms)


def _misshapen(term: Term, process: Process, error: ValueError) -> ValueError:
    """Return the error for a term whose shapes do not fit the rows of the process."""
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
    """Holds one process and `all` other terms of the model, sorted by how they depend on it.

    All expressions are in the model's value variables and two stand-ins for the path. `modes`
    stands for z at the nodes, and `shares` for the share of each mode in each exposure. `in_mode`
    and `along` give values for both, as `reading.translation` describes. `point` gives an
    example of each value variable.

    `inputs` maps each parameter of the process to its expression in those variables, and
    `written_inputs` does so without the stand-ins. `states` maps the value variable of each free
    part of y to its nodes and axes.
    """

    def __init__(self, model: pm.Model, process: Process, point: Point) -> None:
        self.process = process
        self.values = {rv: model.rvs_to_values[rv] for rv in process.members}
        self.path = self.values.get(process.path)
        self._stand_ins = StandIns(process, self.path)
        self.modes, self.shares = self._stand_ins.modes, self._stand_ins.shares
        self.in_mode, self.along = self._stand_ins.in_mode, self._stand_ins.along
        self.paths = {
            model.rvs_to_values[rv] for rv in model.free_RVs if isinstance(rv.owner.op, JumpPathRV)
        }
        recorded = model.deterministics
        others = [rv for rv in model.basic_RVs if rv is not process.path]
        blockers = [*others, *modes_in(recorded, process.path)]
        self.records_jumps = process.path in ancestors(recorded, blockers)
        """This tells whether a deterministic uses more of the path than its modes at the rows."""
        self.states = {self.values[rv]: process.cells[rv] for rv in process.free_parts}
        self._means = {self.values[d.means] for d in process.diffusions if d.means is not None}
        examples = values_at(model.value_vars, point) | self.in_mode(0)
        self.graph = Graph(examples)
        self.all, self.inputs, self.written_inputs = self._translate(model)
        dependence = Dependence(self.graph, process, self._stand_ins, self.values)
        for term in self.all:  # Classifying a term may append another.
            if self.needs(term) & dependence.sources:
                try:
                    self._classify(term, dependence)
                except ValueError as error:
                    raise _misshapen(term, process, error) from error
            elif term.missing is not None and term.op.ndim_supp == 0 and self._is_childless(term):
                self._sum_out_missing(term)  # NUTS would never give a hurdle a zero.

    def _translate(self, model: pm.Model) -> tuple[list[Term], dict, dict]:
        """Return the terms other than the process's own, with `inputs` and `written_inputs`."""
        process, sources = self.process, model.free_RVs + model.observed_RVs + model.potentials
        n_variables, densities = len(sources) - len(model.potentials), model.logp(sum=False)
        variables: dict[Variable, Term] = {}
        potentials = []  # Two of them may be one tensor, which then counts twice.
        for index, (source, logp) in enumerate(zip(sources, densities, strict=True)):
            if is_random(logp):
                raise ValueError(
                    f"The density of {source.name} is random, as with pm.Minibatch or "
                    "pm.Simulator, but sampling needs its exact value. Pass all of the data."
                )
            if index >= n_variables:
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
        final, written = self._stand_ins.translate(model, inputs, logps)
        # A copy of a value variable would make a term look unrelated to the process.
        allowed = {*model.value_vars, self.modes, self.shares}
        allowed |= {term.transform[0] for term in terms if term.transform is not None}
        assert self.graph.needs(*final.values()) <= allowed
        for term in terms:
            term.written = [written[logp] for logp in term.logps]
            term.logps = [final[logp] for logp in term.logps]
            term.parameters = [final[tensor] for tensor in term.parameters]
            term.draw = None if term.draw is None else final[term.draw]
            term.transform = term.transform and (term.transform[0], final[term.transform[1]])
        own = {index for index, rv in enumerate(sources[:n_variables]) if rv in process.members}
        self.total = as_plain([logp for index, logp in enumerate(densities) if index not in own])
        """This is PyMC's own list of the terms of the density, without those of the process."""
        return terms, final, written

    def translated(self, model: pm.Model, tensors: list[Variable]) -> list[Variable]:
        """Return further expressions in the model's value variables, with the stand-ins in them."""
        final = self._stand_ins.translate(model, [], tensors)[0]
        return [final[tensor] for tensor in tensors]

    def needs(self, *terms: Term) -> frozenset:
        """Return the value variables and stand-ins on which some terms depend."""
        return self.graph.needs(*(logp for term in terms for logp in term.logps))

    def of_kind(self, *kinds: Kind) -> list[Term]:
        """Return the terms that are of any of these kinds."""
        return [term for term in self.all if term.kind in kinds]

    @property
    def related(self) -> list[Term]:
        """Return the terms that depend on the process."""
        return [term for term in self.all if term.kind is not Kind.UNRELATED]

    @property
    def left_to_graph(self) -> list[Term]:
        """Return the terms that the kernels neither compute nor integrate out."""
        return self.of_kind(Kind.UNRELATED, Kind.BY_ROW, Kind.BY_EXPOSURE, Kind.ACROSS_ROWS)

    @property
    def are_tables(self) -> bool:
        """Tell whether z can be summed out, with each entry using one row or two adjacent ones."""
        across = self.of_kind(Kind.BY_EXPOSURE, Kind.ACROSS_ROWS)
        return self.process.is_summable and all(term.pairs is not None for term in across)

    def dynamics_need(self) -> frozenset:
        """Return the value variables behind the parameters of the SDEs."""
        tensors = [t for d in self.process.diffusions for t in (*d.parameters, *d.closure)]
        return self.graph.needs(*(self.inputs[tensor] for tensor in tensors))

    def own_needs(self) -> frozenset:
        """Return the value variables behind the process's own density and its Gaussian terms."""
        own = self.graph.needs(*(self.inputs[tensor] for tensor in self.process.law))
        return own | self.dynamics_need() | self.needs(*self.of_kind(Kind.GAUSSIAN))

    def acted_on_by(self) -> frozenset:
        """Return the value variables behind the process's own density and the related terms."""
        return self.own_needs() | self.needs(*self.related)

    def is_scale_mixture(self, term: Term) -> bool:
        """Tell whether a term is Student's t around an affine function of y, one row per entry."""
        plain = term.kind is Kind.BY_ROW and len(term.logps) == 1 and not term.is_transformed
        if not (plain and is_student_t(term.op) and term.parameters):
            return False
        freedom, mean, scale = term.parameters
        steady = not self.graph.needs(freedom) & {self.modes, *self.states}
        return (
            steady
            and not self.graph.shape_needs(*term.parameters)
            and is_affine(self.graph, self.states, mean, scale)
        )

    def uses_states(self, *terms: Term) -> bool:
        """Tell whether any of these terms depends on a free part of y."""
        return bool(self.needs(*terms) & self.states.keys())

    def uses_path(self, *terms: Term) -> bool:
        """Tell whether any of these terms depends on z, at the nodes or between them."""
        return bool(self.needs(*terms) & {self.modes, self.shares, self.path})

    def uses_exposures(self, *terms: Term) -> bool:
        """Tell whether any of these terms depends on an average of z or y over an exposure."""
        return bool(self.needs(*terms) & {self.shares, *self._means})

    def user_rows(self, term: Term | None, nodes: np.ndarray) -> np.ndarray:
        """Return the user's row for each entry of a term, given the node of each entry.

        An exposure goes by the node after its start, but belongs to the row that starts it.
        """
        is_exposed = term is not None and self.uses_exposures(term)
        return self.process.timeline.order[np.maximum(nodes - is_exposed, 0)]

    def shape(self, term: Term) -> tuple[int, ...]:
        """Return the shape of a variable, with its observed and its missing entries together."""
        whole = next(v for v in (term.missing, term.observed, term.free) if v is not None)
        return self.graph.shape(whole)

    def require_valid_observations(self) -> None:
        """Refuse infinite data in a related term, and NaN unless the term is Gaussian."""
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
        return term.free not in used and can_draw(self.graph, term.op, term.parameters, term.draw)

    def _sum_out_missing(self, term: Term) -> None:
        """Keep the density of the observed entries alone, which PyMC lists after the missing."""
        assert term.free is not None and term.observed is not None
        data, shape = self.graph.value(term.observed), self.graph.shape(term.free)
        filler = pt.constant(np.full(shape, data.flat[0] if data.size else 1, term.free.dtype))
        term.logps = substitute(term.logps[-1:], {term.free: filler})
        term.summed_out, term.written = term.written[:-1], term.written[-1:]
        term.ends_in_free = True

    def _undo_sum(self, term: Term) -> None:
        """Split a potential that the user has summed into its summands.

        PyMC adds up a potential anyway, and the user's own sum would tie all rows together.
        """
        if len(term.logps) == 1:
            logps, written = summands(term.logps[0]), summands(term.written[0])
            if not self.graph.shape_needs(*logps):
                term.logps, term.written = logps, written

    def _gaussian_nodes(self, term: Term, dependence: Dependence) -> np.ndarray | None:
        """Return the node behind each draw of a term if a Kalman filter can take it, else None."""
        steady = term.observed is not None or not self.graph.shape_needs(*term.parameters)
        plain = isinstance(term.op, RandomVariable) and not term.is_transformed
        if not (plain and steady and is_normal(term.op)):
            return None
        mean, spread = term.parameters
        nodes = dependence.normal_nodes(self.shape(term), term.op.ndim_supp, mean, spread)
        if nodes is None or not is_affine(self.graph, self.states, mean, spread):
            return None
        defined = term.missing is not None or dependence.are_defined_in_each_mode(term.parameters)
        return nodes if defined else None

    def _classify(self, term: Term, dependence: Dependence) -> None:
        """Give a term that depends on the process the first `Kind` that fits, and its nodes."""
        childless = self._is_childless(term)
        if childless and term.observed is None:
            term.kind, term.ends_in_free = Kind.CHILDLESS, True
            if logps := constraints(self.graph, term.logps[0], term.free):
                self.all.append(Term(term.name, None, logps, [], written=logps))
            return
        uses_shares = self.shares in self.graph.needs(*term.logps, *term.parameters)
        if not uses_shares and (nodes := self._gaussian_nodes(term, dependence)) is not None:
            term.kind, term.rows, term.ends_in_free = Kind.GAUSSIAN, nodes, childless
            return
        if term.op is None and (self.process.is_summable or self.uses_exposures(term)):
            self._undo_sum(term)
        if childless and term.op.ndim_supp == 0:
            self._sum_out_missing(term)
        term.logps = localise_checks(self.graph, term.logps, dependence.sources)
        term.kind, term.rows = Kind.BY_ROW, None if uses_shares else dependence.nodes(term.logps)
        if term.rows is None and self.uses_exposures(term):
            term.kind, term.rows = Kind.BY_EXPOSURE, dependence.exposures(term.logps)
        elif term.rows is None and self.process.is_summable:
            term.pairs = dependence.pairs(term.logps)
        if term.rows is None:
            term.kind = Kind.ACROSS_ROWS
