"""This module reads an offset of the log-rates, and finds the rows in which it is the same.

Two rows of `spread * frailty[patient]` are equal for all values of the parameters if they belong to
one patient. That is read off the graph, since rows that merely agree in some draws may differ in
others, as those of `t > change_point` do.
"""

from typing import Any

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_ssde._compat import index_entries
from pymc_ssde.distributions.arguments.parameters import as_parameter, known_value
from pymc_ssde.symbolic.named_axes import as_plain


def read_offset(offset: Any, n_transitions: int) -> TensorVariable:
    """Check `offset`, and return it with an axis for the rows and one for the transitions.

    Either has length 1 if the offset does not vary along it.
    """
    tensor = as_parameter(
        "offset", as_plain([offset])[0] if isinstance(offset, Variable) else offset
    )
    if tensor.ndim > 2 or tensor.type.shape[1:] not in [(), (1,), (n_transitions,)]:
        raise ValueError(
            f"`offset` has shape {tensor.type.shape}. Give it one entry for each row, as "
            f"frailty[patient] has, or shape (rows, {n_transitions}) for one by transition."
        )
    known_value("offset", tensor)
    return tensor.dimshuffle([0, 1][: tensor.ndim] + ["x"] * (2 - tensor.ndim))


def row_keys(tensor: Variable, n_rows: int) -> list[np.ndarray]:
    """Return columns of numbers such that rows which agree in all of them are equal in a tensor."""
    node, op = tensor.owner, getattr(tensor.owner, "op", None)
    if tensor.type.shape[0] == 1:
        return []
    if isinstance(tensor, Constant):
        return list(tensor.data.reshape(n_rows, -1).T)
    if isinstance(op, Elemwise):
        return [key for item in node.inputs for key in row_keys(item, n_rows)]
    if isinstance(op, SpecifyShape | ViewOp) or (
        isinstance(op, DimShuffle) and op.new_order[0] == 0
    ):
        return row_keys(node.inputs[0], n_rows)
    if isinstance(op, AdvancedSubtensor):
        first, *others = index_entries(node)
        is_list = isinstance(first, Constant) and first.ndim == 1 and first.dtype != "bool"
        if is_list and not any(getattr(other, "ndim", 0) for other in others):
            return [first.data]
    return [np.arange(n_rows)]
