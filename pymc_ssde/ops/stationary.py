"""This module builds symbolic stationary distributions of the jump process and of the state.

The long-run shares π of the modes solve π Λ = 0 and sum to 1, where Λ is the generator with the
jump rates qⱼₖ off its diagonal. The moments of y in each mode solve linear equations in the
time-reversed rates rₖⱼ = πⱼ qⱼₖ / πₖ, which `kernels.densities.stationary_moments` states.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ssde.ops.kernel_op import ConditioningOp, MomentsOp, StationaryOp


def stationary_shares(rates: TensorVariable, groups: np.ndarray) -> TensorVariable:
    """Return the long-run shares of the modes under each listed group's rates, (len(groups), K)."""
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


class JointStart(NamedTuple):
    """Holds the start of several SDEs side by side, and the first values of all but the last."""

    mean: TensorVariable  # (S, K, m + n)
    cov: TensorVariable  # (S, K, m + n, m + n)
    values: TensorVariable  # (S, m)

    def conditional(self) -> list[TensorVariable]:
        """Return `init_mean` and `init_cov` of the last SDE, given the values."""
        *batch, total = self.mean.type.shape
        n = total - self.values.type.shape[1]
        outputs = ("float64", (*batch, n)), ("float64", (*batch, n, n))
        return ConditioningOp("conditional_start", 1, outputs)(*self)

    def marginal(self) -> list[TensorVariable]:
        """Return `init_mean` and `init_cov` of the last SDE on its own."""
        m = self.values.type.shape[1]
        return [self.mean[:, :, m:], self.cov[:, :, m:, m:]]


def joint_start_behind(conditional: TensorVariable) -> JointStart | None:
    """Return the joint start, if a tensor is a result of its method `conditional`."""
    node = conditional.owner
    return JointStart(*node.inputs) if node and isinstance(node.op, ConditioningOp) else None


def joint_cov_behind(marginal: TensorVariable) -> TensorVariable:
    """Return the joint covariance from which `JointStart.marginal` cut this one, or its copy."""
    return marginal.owner.inputs[0]
