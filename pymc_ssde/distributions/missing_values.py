"""This module keeps undefined parameters of a missing value out of the model's density.

PyMC turns the missing entries of an observed variable into the free variable `<name>_unobserved`.
The samplers sum it out, but PyMC still asks for its density and for a value to start from. Neither
exists where its parameters are undefined, as when the error bar of a missing measurement is NaN
too. For variables that depend on a process, the rewrites here give such entries a log-density of 0
and a finite start.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV, support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_ssde._compat import (
    InitialPoint,
    ValuedRV,
    _logprob,
    _support_point,
    initial_point_rewrites_db,
    measurable_ir_rewrites_db,
)
from pymc_ssde.distributions.variables import ProcessRV
from pymc_ssde.symbolic.checks import with_local_checks, without_checks

_UNOBSERVED = "_unobserved"
_START = 0.5  # a valid probability, scale, rate and angle


class _MissingValues(MeasurableOp, Op):
    """This Op stands for the one that makes the missing entries, and has the same signature."""

    def __init__(self, inner: Op) -> None:
        self.inner = inner

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [own.type() for own in self.inner.make_node(*inputs).outputs])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        raise NotImplementedError("Missing values are drawn by the model's own variable.")


def _zero_where_undefined(logp: TensorVariable, value: TensorVariable, at: Any) -> TensorVariable:
    """Return `logp` with 0 for the entries that have no distribution.

    `at` is a function that gives the log-density at any other value.
    """
    undefined = pt.isnan(logp) | pt.eq(logp, np.inf)
    if value.dtype.startswith("float"):
        undefined |= pt.isnan(value).any(axis=tuple(range(logp.ndim, value.ndim)))
    else:  # An integer cannot be NaN, so the one that stands there may be outside the support.
        undefined |= pt.isnan(at(pt.ones_like(value)))
    return pt.switch(undefined, 0, logp).astype(logp.dtype)


def _without_undefined_entries(
    op: PartialObservedRV, values: list, dist: TensorVariable, mask: TensorVariable
) -> list[TensorVariable]:
    """Return the log-densities of the observed and the missing entries of normal vectors.

    Each missing entry whose mean or variance is undefined is made an independent standard normal.
    """
    rng, size, mean, cov = dist.owner.inputs
    given = pt.set_subtensor(pt.zeros(mask.shape, values[1].dtype)[mask], values[1])
    variances = pt.diagonal(cov, axis1=-2, axis2=-1)
    undefined = mask & (pt.isnan(mean) | pt.isnan(given) | ~(variances > 0))
    identity = pt.eye(mask.shape[-1], dtype=cov.dtype)
    cov = pt.switch(undefined[..., None] | undefined[..., None, :], identity, cov)
    mean = pt.switch(undefined, 0, mean).astype(mean.dtype)
    alone = dist.owner.op.make_node(rng, size, mean, cov).outputs[1]
    missing = pt.switch(undefined, 0, given)[mask].astype(values[1].dtype)
    return _logprob(op, [values[0], missing], alone, mask)


@_logprob.register(_MissingValues)
def _density(op: _MissingValues, values: list, *inputs: Any, **kwargs: Any) -> Any:
    """Return the log-density of the original Op, mended where a missing entry is undefined."""

    def of_missing(value: TensorVariable) -> TensorVariable:
        logps = _logprob(op.inner, [*values[:-1], value], *inputs, **kwargs)
        return without_checks(logps if isinstance(logps, Variable) else logps[-1], inputs)

    if not isinstance(op.inner, PartialObservedRV):
        return _zero_where_undefined(of_missing(values[0]), values[0], of_missing)
    if op.inner.ndim_supp:
        return _without_undefined_entries(op.inner, values, *inputs)
    observed = with_local_checks(_logprob(op.inner, values, *inputs, **kwargs)[0], inputs)
    return observed, _zero_where_undefined(of_missing(values[1]), values[1], of_missing)


@_support_point.register(_MissingValues)
def _finite_start(op: _MissingValues, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """Return PyMC's own starting value, with a finite number wherever that has none."""
    start = support_point(op.inner.make_node(*inputs).outputs[rv.index])
    return pt.switch(pt.abs(start) < np.inf, start, _START).astype(rv.dtype)


def _may_be_undefined(node: Apply, name: str | None) -> bool:
    """Tell whether a node makes missing entries that depend on a process, in a known way."""
    if _UNOBSERVED not in (name or "") or not isinstance(
        node.op, RandomVariable | PartialObservedRV
    ):
        return False
    if isinstance(node.op, PartialObservedRV) and node.op.ndim_supp != 0:
        dist, mask = node.inputs
        if not (isinstance(dist.owner.op, MvNormalRV) and mask.ndim == dist.ndim):
            return False
    return any(v.owner and isinstance(v.owner.op, ProcessRV) for v in ancestors(node.inputs))


def _wrapped(fgraph: Any, rv: Variable, name: str | None) -> dict | None:
    """Return the replacements that put `_MissingValues` around a variable, or None if it needs
    none.
    """
    if (node := rv.owner) is None or not _may_be_undefined(node, name):
        return None
    pairs = zip(node.outputs, _MissingValues(node.op).make_node(*node.inputs).outputs, strict=True)
    return {old: new for old, new in pairs if fgraph.clients[old]}


@node_rewriter([ValuedRV])
def _find_in_density(fgraph: Any, node: Apply) -> dict | None:
    """Mark missing entries in the graph from which PyMC derives the density."""
    return _wrapped(fgraph, node.inputs[0], node.inputs[1].name)


@node_rewriter([InitialPoint])
def _find_in_start(fgraph: Any, node: Apply) -> dict | None:
    """Mark missing entries in the graph from which PyMC computes the starting point."""
    return _wrapped(fgraph, node.inputs[0], node.inputs[0].name or node.outputs[0].name)


measurable_ir_rewrites_db.register("find_missing_values", _find_in_density, "basic")
initial_point_rewrites_db.register("find_missing_values", in2out(_find_in_start), "basic")
