"""This module lays the parameters of a model end to end, and evaluates their prior at many points.

A *parameter* is a free variable that belongs to no process and does not depend on one. A *point*
holds their values as a trace does, except that a discrete value k is any number that rounds to k.
That makes every density continuous, and leaves its integral as it is. Proposals are made in the
*unconstrained* space of PyMC's transforms.

A marginal likelihood needs the prior with its constant, so a prior that lacks one is refused here.
"""

import contextlib
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pymc.logprob.transforms import ChainedTransform, CircularTransform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_ssde._compat import default_transform
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term
from pymc_ssde.symbolic.checks import with_local_checks
from pymc_ssde.symbolic.evaluation import prior_draws, value_of

_IMPROPER = ("flat", "half_flat", "icar")  # the names of PyMC's Ops
_PRIOR_DRAWS = 200  # that a user's transform must cover
_MAX_CELLS = 2**21  # entries of a tensor, over all the points that are evaluated at once

Stacks = dict[Variable, np.ndarray]  # the values of some variables, with the points along axis 0


def refusal(cause: str) -> ValueError:
    """Return the error for a model or a trace that gives no marginal likelihood."""
    return ValueError(f"log_marginal_likelihood is refused, since {cause}")


class _Batched:
    """Evaluates one tensor at many points: at once if PyTensor can vectorise it, else in turn."""

    def __init__(self, tensor: Variable, examples: dict[Variable, np.ndarray]) -> None:
        roots = set(ancestors([tensor]))
        self.tensor, self._inputs = tensor, [item for item in examples if item in roots]
        self.example = np.asarray(value_of(tensor, dict(examples)))
        self._stacked = {
            item: pt.tensor(dtype=item.dtype, shape=(None, *examples[item].shape))
            for item in self._inputs
        }
        self._vectorised: Variable | None = None
        with contextlib.suppress(Exception):  # Each Op fails to vectorise in its own way.
            vectorised = vectorize_graph(tensor, self._stacked)
            twice = {new: np.stack([examples[old]] * 2) for old, new in self._stacked.items()}
            found = value_of(vectorised, twice)
            if found.shape[1:] == self.example.shape and np.allclose(found, self.example):
                self._vectorised = vectorised

    def __call__(self, stacks: Stacks, rows: np.ndarray) -> np.ndarray:
        """Return the tensor at these rows of the stacks, with its entries along axis 1."""
        found = np.empty((len(rows), self.example.size))
        size = 1 if self._vectorised is None else max(_MAX_CELLS // max(self.example.size, 1), 1)
        for start in range(0, len(rows) if self._inputs else 0, size):
            some = rows[start : start + size]
            if self._vectorised is None:
                own = value_of(self.tensor, {v: stacks[v][some[0], ...] for v in self._inputs})
            else:
                given = {new: stacks[old][some] for old, new in self._stacked.items()}
                own = value_of(self._vectorised, given)
            found[start : start + size] = np.reshape(own, (len(some), -1))
        if not self._inputs:
            found[:] = self.example.ravel()
        return found


def _unrelated_terms(all_terms: list[ProcessTerms]) -> list[Term]:
    """Return the terms of the log-density that belong to no process and depend on none."""
    by_name = [{term.name: term for term in own.of_kind(Kind.UNRELATED)} for own in all_terms]
    return [term for name, term in by_name[0].items() if all(name in own for own in by_name)]


def _require_known_constants(fit: Fit, all_terms: list[ProcessTerms], terms: list[Term]) -> None:
    """Refuse an improper prior, and a potential that reweighs the prior."""
    members = {rv for own in all_terms for rv in own.process.members}
    for rv in fit.model.free_RVs:
        nodes = [item.owner for item in ancestors([rv], set(fit.model.basic_RVs) - {rv})]
        own = [node for node in nodes if node and node.outputs[-1] not in fit.model.basic_RVs]
        if any(getattr(node.op, "name", None) in _IMPROPER for node in [rv.owner, *own]):
            raise refusal(
                f"the prior of {rv.name} is improper, which leaves p(data) undefined. Give it a "
                "proper prior that spans the plausible values, and sample again."
            )
    of_process = {own.name for own in fit.model.potentials if members & set(ancestors([own]))}
    for term in terms:
        if term.op is None and term.name not in of_process and fit.graph.needs(*term.logps):
            raise refusal(
                f"the Potential {term.name} depends on the parameters alone, so the constant that "
                "normalises their prior is unknown. Write it as a distribution: pm.Truncated for "
                "a constraint, or an observed variable for data."
            )


class _Parameter:
    """Maps one parameter to and from the unconstrained space.

    An `ordered` transform is a constraint of the prior, and is not used for that: renumbering the
    modes must be free to break the order. `constraint` then is finite only where the order holds,
    and `log_constant` is what normalises the prior there.
    """

    def __init__(self, fit: Fit, term: Term, declared: pm.Model) -> None:
        assert term.free is not None
        self.value, self.name, self._fit = term.free, term.free.name, fit
        self._rv, self.shape = fit.model.values_to_rvs[term.free], fit.examples[term.free].shape
        self.is_discrete = not self.value.dtype.startswith("float")
        if self.is_discrete and term.op.ndim_supp:
            raise refusal(
                f"the discrete entries of {self.name} are tied together by their prior. Declare "
                "them with a distribution of one entry, such as pm.Categorical or pm.Binomial."
            )
        self.constraint: _Batched | None = None
        self.log_constant, transform = 0.0, default_transform(self._rv)
        chosen = declared.rvs_to_transforms[declared[self.name]]
        if chosen is not None and not self._are_alike(chosen, transform):
            transform = self._read_transform(chosen, term, declared) or transform
        self.size = self.n_free = math.prod(self.shape)
        # An angle has no constraint to lift, and its transform would repeat the density for ever.
        self.is_transformed = not (transform is None or isinstance(transform, CircularTransform))
        if self.is_transformed:
            self.forward = self._batched(transform.forward, self.value)
            example, self.n_free = self.forward.example, self.forward.example.size
            self.free = transform.forward(self.value, *self._rv.owner.inputs).type()
            self.backward = self._batched(transform.backward, self.free, example)
            self.log_jacobian = self._batched(transform.log_jac_det, self.free, example)

    def _batched(self, method: Any, argument: Variable, example: Any = None) -> _Batched:
        """Return a method of a transform, as a function of `argument` and the other parameters."""
        [tensor] = self._fit.model.replace_rvs_by_values([method(argument, *self._rv.owner.inputs)])
        return _Batched(
            tensor, self._fit.examples | ({} if example is None else {argument: example})
        )

    def _are_alike(self, one: Any, other: Any) -> bool:
        """Tell whether two transforms give the first draw the same unconstrained value."""
        if type(one) is not type(other):
            return False
        first, second = (self._batched(own.forward, self.value).example for own in (one, other))
        return np.array_equal(first, second)

    def _read_transform(self, chosen: Any, term: Term, declared: pm.Model) -> Any:
        """Return a user's transform if it covers the prior, or None if it only orders the entries.

        PyMC does not normalise a prior that a transform cuts off, so any other is refused.
        """
        parts = chosen.transform_list if isinstance(chosen, ChainedTransform) else [chosen]
        is_ordered, rv = any(isinstance(part, Ordered) for part in parts), declared[self.name]
        covered, forward = True, self._batched(chosen.forward, self.value)
        draws = prior_draws(rv, _PRIOR_DRAWS)
        if draws is not None and not self._fit.graph.needs(forward.tensor) - {self.value}:
            if is_ordered:  # as the first draw is, which may be descending
                draws = np.sort(draws)[..., :: 1 if np.diff(self._example).min() > 0 else -1]
            covered = not np.isnan(forward({self.value: draws}, np.arange(len(draws)))).any()
        if is_ordered:
            given = [np.atleast_1d(self._fit.graph.value(own)) for own in term.parameters]
            covered &= bool(given) and term.op.ndim_supp == 0
            covered &= all((own == own[..., :1]).all() for own in given)
        if not covered:
            raise refusal(
                f"the transform of {self.name} cuts off a part of its prior whose mass is unknown. "
                "Use pm.Truncated for bounds. The modes need no `ordered` transform here, and it "
                "is taken only if all entries have the same prior."
            )
        if not is_ordered:
            return chosen
        self.constraint = forward
        self.log_constant = math.prod(self.shape[:-1]) * math.lgamma(self.shape[-1] + 1)
        return None

    @property
    def _example(self) -> np.ndarray:
        return self._fit.examples[self.value]


class ParameterSpace:
    """Evaluates the prior and the transforms of all parameters, at points (N, size).

    The prior includes the likelihood of any data that depend on no process. `declared` is the
    user's model, which still has its transforms.
    """

    def __init__(self, fit: Fit, all_terms: list[ProcessTerms], declared: pm.Model) -> None:
        terms, self._fit = _unrelated_terms(all_terms), fit
        _require_known_constants(fit, all_terms, terms)
        free = [term for term in terms if term.free is not None and not term.ends_in_free]
        if lacking := [str(term.free) for term in free if str(term.free) not in fit.draws]:
            raise refusal(
                f"`idata` has no draws of {', '.join(lacking)}. It needs every parameter, so do "
                "not leave any out of `var_names` of pm.sample."
            )
        self.parameters = [_Parameter(fit, term, declared) for term in free]
        ends = np.cumsum([0, *(own.size for own in self.parameters)])
        self.spans = {own.name: slice(*ends[i : i + 2]) for i, own in enumerate(self.parameters)}
        self.size = int(ends[-1])
        logps = [with_local_checks(logp, ()) for term in terms for logp in term.logps]
        self._logps = [_Batched(logp, fit.examples) for logp in logps]

    def name_at(self, entry: int) -> str:
        """Return the name of the parameter to which an entry of a point belongs."""
        return next(name for name, span in self.spans.items() if entry < span.stop)

    def drawn_points(self, rng: np.random.Generator) -> np.ndarray:
        """Return the draws of the trace as points."""
        points = np.empty((len(self._fit), self.size))
        for own in self.parameters:
            values = self._fit.array(own.name).reshape(len(points), -1)
            jitter = rng.uniform(-0.5, 0.5, values.shape) if own.is_discrete else 0.0
            points[:, self.spans[own.name]] = values + jitter
        return points

    @np.errstate(invalid="ignore", over="ignore")
    def stacks(self, points: np.ndarray) -> Stacks:
        """Return the value of each parameter at the points."""
        found = {}
        for own in self.parameters:
            values = points[:, self.spans[own.name]].reshape(len(points), *own.shape)
            found[own.value] = (values.round() if own.is_discrete else values).astype(
                own.value.dtype
            )
        return found

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Return the normalised log-density of the prior."""
        stacks = self.stacks(points)
        totals = np.full(len(points), sum(own.log_constant for own in self.parameters), float)
        for constraint in filter(None, (own.constraint for own in self.parameters)):
            totals[~np.isfinite(constraint(stacks, np.arange(len(points)))).all(axis=1)] = -np.inf
        for logp in self._logps:
            # Parents come first, so a value that they rule out is never used as an index.
            rows = np.flatnonzero(np.isfinite(totals))
            with np.errstate(invalid="ignore", over="ignore"):
                totals[rows] += logp(stacks, rows).sum(axis=1)
        return np.where(np.isfinite(totals), totals, -np.inf)

    def unconstrained(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points in the unconstrained space, and the log Jacobian of the way back.

        Both are NaN for a point outside the range of the transforms.
        """
        stacks, rows = self.stacks(points), np.arange(len(points))
        parts, log_jacobians = [], np.zeros(len(points))
        for own in self.parameters:
            if not own.is_transformed:
                parts.append(points[:, self.spans[own.name]])
                continue
            parts.append(own.forward(stacks, rows))
            free = parts[-1].reshape(-1, *own.forward.example.shape).astype(own.free.dtype)
            with np.errstate(invalid="ignore"):
                log_jacobians += own.log_jacobian(stacks | {own.free: free}, rows).sum(axis=1)
        found = np.hstack(parts)
        outside = ~(np.isfinite(found).all(axis=1) & np.isfinite(log_jacobians))
        found[outside], log_jacobians[outside] = np.nan, np.nan
        return found, log_jacobians

    def constrained(self, unconstrained: np.ndarray) -> np.ndarray:
        """Return the points that have these values in the unconstrained space."""
        points, start = np.zeros((len(unconstrained), self.size)), 0
        for own in self.parameters:
            values, start = unconstrained[:, start : start + own.n_free], start + own.n_free
            if own.is_transformed:
                free = values.reshape(-1, *own.forward.example.shape).astype(own.free.dtype)
                values = own.backward(self.stacks(points) | {own.free: free}, np.arange(len(free)))
            points[:, self.spans[own.name]] = values
        return points
