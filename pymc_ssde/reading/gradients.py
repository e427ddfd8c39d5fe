"""This module differentiates a model's terms so that an entry without weight adds nothing.

The gradient of Σᵢ wᵢ ℓᵢ is Σᵢ wᵢ ∇ℓᵢ, and an entry with wᵢ = 0 should drop out. But a table of
log-densities has entries for modes that the data rule out, and a missing value may have a covariate
that is NaN. Their ∇ℓᵢ is infinite or NaN, and zero times that would spoil the whole gradient.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Apply, Variable

from pymc_ssde.reading.terms import Term
from pymc_ssde.symbolic.graph import (
    Graph,
    has_nan,
    is_elemwise,
    is_product,
    rebuild,
    rewrite,
    substitute,
)
from pymc_ssde.symbolic.named_axes import plain_gradients


def _finite(tensor: Variable) -> Variable:
    """Return a tensor with 0 in place of each entry that is infinite or NaN."""
    return pt.switch(pt.abs(tensor) < np.inf, tensor, 0).astype(tensor.dtype)


def _sparing_zeros(
    graph: Graph, gradients: Sequence[Variable], weights: Sequence[Variable]
) -> list[Variable]:
    """Rewrite the gradients of a weighted sum, so that zero times anything is zero."""

    def spare_zeros(node: Apply, inputs: list[Variable]) -> list[Variable]:
        weighted = [
            new
            for old, new in zip(node.inputs, inputs, strict=True)
            if not graph.needs(old).isdisjoint(weights)
        ]
        if len(weighted) == 1 and is_product(node):
            return rebuild(node, [v if v is weighted[0] else _finite(v) for v in inputs])
        if len(weighted) == 1 and is_elemwise(node, ps.Mul, ps.TrueDiv):
            [product] = rebuild(node, inputs)
            return [pt.switch(pt.eq(weighted[0], 0), 0, product).astype(product.dtype)]
        return rebuild(node, inputs)

    return rewrite(gradients, spare_zeros)


def density_and_gradients(
    graph: Graph,
    terms: Sequence[Term],
    variables: Sequence[Variable],
    weighted: Sequence[tuple[Variable, Variable]] = (),
    rules_out_modes: bool = False,
) -> list[Variable]:
    """Return the log-density of some terms, and then its gradient in each variable.

    `weighted` pairs weights with further tensors, whose weighted entries add to the gradients.
    """
    logps, zero = [logp for term in terms for logp in term.logps], np.float64(0)
    total = pt.add(zero, *(logp.sum() for logp in logps), zero)
    products = [(weight * tensor).sum() for weight, tensor in weighted]
    weights, one = [weight for weight, _ in weighted], pt.dscalar()
    masked = any(term.summed_out for term in terms) or has_nan([total, *products])
    cost = rewrite_pregrad(pt.add(one * total if masked else total, *products, zero))
    gradients = plain_gradients(cost, variables)
    if masked or rules_out_modes:
        gradients = _sparing_zeros(graph, gradients, [*weights, one])
    return [total, *substitute(gradients, {one: pt.constant(np.float64(1))})]
