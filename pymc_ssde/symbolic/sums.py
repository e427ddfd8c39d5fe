"""This module takes apart a potential that the user has summed over observation times.

The sum depends on all times at once, whereas each of its summands may depend on only one.
"""

import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_ssde.symbolic.graph import is_elemwise, is_product, is_sum

_LINEAR = ps.Add, ps.Sub, ps.Neg, ps.Mul, ps.TrueDiv


def summands(logp: Variable) -> list[Variable]:
    """Return tensors whose entries add up to `logp`.

    Sums, inner products and linear combinations of them are split. Anything else stays whole.
    """
    if (node := logp.owner) is None or not logp.dtype.startswith("float"):
        return [logp]
    if is_sum(node):
        return [node.inputs[0] if node.inputs[0].dtype == logp.dtype else logp]
    if not all(logp.type.broadcastable):
        return [logp]
    if is_product(node):
        return [node.inputs[0].ravel() * node.inputs[1].ravel()]
    if not (isinstance(node.op, DimShuffle) or is_elemwise(node, *_LINEAR)):
        return [logp]
    parts = [summands(item) for item in node.inputs]
    split = [i for i, own in enumerate(parts) if own != [node.inputs[i]]]
    if not split or (is_elemwise(node, ps.TrueDiv) and split[0] > 0):
        return [logp]
    if is_elemwise(node, ps.Mul, ps.TrueDiv):
        before, after = (
            [v.sum() for v in own] for own in (node.inputs[: split[0]], node.inputs[split[0] + 1 :])
        )
        return [node.op(*before, item, *after) for item in parts[split[0]]]
    if is_elemwise(node, ps.Sub, ps.Neg):
        parts[-1] = [-item for item in parts[-1]]
    return [item for part in parts for item in part]
