"""This module makes PyMC's checks of parameters apply to each entry of a log-density separately.

PyMC sets the log-density of a whole variable to minus infinity if a parameter is invalid in any one
entry. The samplers evaluate each observation time separately, also at modes and states that the
chain is not in, so each entry must fail on its own. The sum over entries stays what it was.
"""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All

import pymc_ssde.symbolic.evaluation as evaluation
from pymc_ssde.symbolic.graph import Graph, is_elemwise, rebuild, rewrite, unchanged


def _is_check(node: Apply | None) -> bool:
    """Tell whether a node is a check of parameters whose failure means a density of zero."""
    op = getattr(node, "op", None)
    return isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf


def _conditions(*flags: Variable) -> Iterator[Variable]:
    """Yield boolean tensors whose entries are all true exactly if the `flags` are.

    This undoes the `all` and `and` by which PyMC reduces its conditions to a single flag.
    """
    for flag in flags:
        node = flag.owner
        op = getattr(node, "op", None)
        if isinstance(op, Join):
            yield from _conditions(*(item for item in node.inputs if item.ndim))
        elif (
            isinstance(op, ScalarFromTensor | MakeVector)
            or (isinstance(op, All | DimShuffle) and all(flag.type.broadcastable))
            or (node is not None and is_elemwise(node, ps.AND) and flag.dtype == "bool")
        ):
            yield from _conditions(*node.inputs)
        else:
            yield pt.as_tensor_variable(flag)


def _local(shape_of: Callable, condition: Variable, logp: Variable) -> Variable:
    """Return a condition with the axes of `logp`, or one for all entries if it has other axes.

    `shape_of` gives the shape of a tensor, or None if that is not fixed.
    """
    if condition.ndim > logp.ndim:
        condition = condition.all(axis=tuple(range(logp.ndim, condition.ndim)))
    own, shape = shape_of(condition), shape_of(logp)
    if own is None or shape is None or 0 in shape:
        return condition.all()
    fits = all(size in (1, other) for size, other in zip(own[::-1], shape[::-1], strict=False))
    return condition if fits else condition.all()


def _by_entry(shape_of: Callable, logp: Variable, *flags: Variable) -> Variable:
    """Return `logp` with minus infinity in just those entries whose conditions fail."""
    checked = logp
    for condition in _conditions(*flags):
        checked = pt.switch(_local(shape_of, condition, logp), checked, -np.inf)
    return checked.astype(logp.dtype)


def _replace_checks(
    logps: Sequence[Variable], rule: Callable, blockers: Collection[Variable] = ()
) -> list[Variable]:
    """Rebuild graphs with each check replaced by `rule(logp, *flags)`, unless that is None.

    The `blockers` and their ancestors stay as they are.
    """

    def replace_check(node: Apply, inputs: list[Variable]) -> list[Variable]:
        replacement = rule(*inputs) if _is_check(node) else None
        return rebuild(node, inputs) if replacement is None else [replacement]

    return rewrite(logps, replace_check, unchanged(blockers))


def localise_checks(graph: Graph, logps: Sequence[Variable], sources: frozenset) -> list[Variable]:
    """Make each entry fail on its own, in the checks whose outcome depends on `sources`."""

    def shape_of(tensor: Variable) -> tuple | None:
        return None if graph.shape_needs(tensor) else graph.shape(tensor)

    def rule(logp: Variable, *flags: Variable) -> Variable | None:
        return _by_entry(shape_of, logp, *flags) if graph.needs(*flags) & sources else None

    return _replace_checks(logps, rule)


def _known_shape(tensor: Variable) -> tuple | None:
    """Return the shape of a tensor, or None if it cannot be found from constants and data."""
    try:
        return evaluation.shape_of(tensor)
    except AttributeError:  # It depends on a variable that has no value here.
        return None


def with_local_checks(logp: Variable, blockers: Collection[Variable]) -> Variable:
    """Return `logp` with each entry failing on its own, wherever the shapes are known.

    The `blockers` and their ancestors stay as they are.
    """
    return _replace_checks([logp], functools.partial(_by_entry, _known_shape), blockers)[0]


def without_checks(logp: Variable, blockers: Collection[Variable] = ()) -> Variable:
    """Return a log-density without its checks, except those among the ancestors of `blockers`."""
    return _replace_checks([logp], lambda checked, *flags: checked, blockers)[0]


def constraints(graph: Graph, logp: Variable, value: Variable) -> list[Variable]:
    """Return what is left of a variable's log-density once its `value` is integrated out.

    The density integrates to 1 if its parameters are valid. So each result is 0 where one of the
    checks on the parameters holds, and minus infinity where it fails.
    """
    checks = [item.owner for item in ancestors([logp]) if _is_check(item.owner)]
    conditions = [condition for node in checks for condition in _conditions(*node.inputs[1:])]
    return [
        pt.switch(condition, 0.0, -np.inf)
        for condition in conditions
        if graph.needs(condition) and value not in graph.needs(condition)
    ]
