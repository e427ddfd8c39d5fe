"""Symbolic stationary distributions of the jump process and of the state."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ssde.ops.kernel_op import MomentsOp, StationaryOp


def stationary_shares(rates: TensorVariable, groups: np.ndarray) -> TensorVariable:
    """(len(groups), K) under the rates of each of these groups."""
    (distinct, which), n_modes = np.unique(groups, return_inverse=True), rates.type.shape[1]
    op = StationaryOp("stationary_shares", 1, (("float64", (len(distinct), n_modes)),))
    own = pt.specify_shape(rates[distinct], (len(distinct), n_modes, n_modes))
    return pt.specify_shape(op(own)[which], (len(groups), n_modes))


def stationary_law(
    rates: TensorVariable, A: TensorVariable, b: TensorVariable, D: TensorVariable
) -> list[TensorVariable]:
    """Return the long-run means (G, K, n) and covariances (G, K, n, n) of y given its mode.

    All four arguments have the same groups. The moments are NaN for a group in which some mode has
    no share, or whose process is not stable in mean square.
    """
    shares = stationary_shares(rates, np.arange(rates.type.shape[0]))
    backwards = pt.specify_shape(rates.mT * shares[:, None] / shares[:, :, None], rates.type.shape)
    outputs = ("float64", b.type.shape), ("float64", D.type.shape)
    return MomentsOp("stationary_moments", 1, outputs)(backwards, A, b, D)
