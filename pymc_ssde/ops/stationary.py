"""Symbolic stationary distributions of the jump process and of the state."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ssde.ops.kernel_op import StationaryOp
from pymc_ssde.ops.processes import _like, _stacked, _triples


def stationary_shares(rates: TensorVariable, groups: np.ndarray) -> TensorVariable:
    """(len(groups), K) under the rates of each of these groups."""
    (distinct, which), n_modes = np.unique(groups, return_inverse=True), rates.type.shape[1]
    op = StationaryOp("stationary_shares", 1, (("float64", (len(distinct), n_modes)),))
    own = pt.specify_shape(rates[distinct], (len(distinct), n_modes, n_modes))
    return pt.specify_shape(op(own)[which], (len(groups), n_modes))


def stationary_law(
    A: TensorVariable, b: TensorVariable, D: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """The means (G, K, n) and the covariances (G, K, n, n)."""
    n, triples = b.type.shape[2], _stacked(_triples(A, b, D))
    moments = StationaryOp("stationary_moments", n, _like(triples))(triples)
    return moments[:, n * n : -n * n].reshape(b.type.shape), moments[:, -n * n :].reshape(
        D.type.shape
    )
