"""This module inverts and multiplies stacks of small matrices, in graphs that compile quickly."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_ssde._compat import DifferentiableOp, compiles_op
from pymc_ssde.callbacks.kernel_calls import call_from_graph
from pymc_ssde.kernels.linalg.cholesky import invert_covariances


def small_product(left: Any, right: Any) -> TensorVariable:
    """Return `left @ right`, computed without a call to BLAS for each matrix of the stack."""
    return (pt.expand_dims(left, -1) * pt.expand_dims(right, -3)).sum(-2)


class InvertCovariances(DifferentiableOp):
    """Computes the inverses and log-determinants of a (count, n, n) stack of covariances.

    Both are NaN for a matrix that is not positive definite.
    """

    __props__ = ()

    def make_node(self, stack: TensorVariable) -> Apply:
        return Apply(
            self, [stack], [stack.type(), pt.tensor(dtype=stack.dtype, shape=stack.type.shape[:1])]
        )

    def perform(self, node: Apply, inputs: Sequence, storage: Sequence) -> None:
        storage[0][0], storage[1][0] = invert_covariances(np.array(inputs[0], order="C"))

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        """Return the gradient, from d(C⁻¹) = -C⁻¹ dC C⁻¹ and d(log det C) = tr(C⁻¹ dC)."""
        inverse, (inverse_bar, log_det_bar), terms = outputs[0], cotangents, []
        if not isinstance(inverse_bar.type, DisconnectedType):
            terms.append(-small_product(small_product(inverse, inverse_bar), inverse))
        if not isinstance(log_det_bar.type, DisconnectedType):
            terms.append(log_det_bar[:, None, None] * inverse)
        return [sum(terms[1:], terms[0])]


@compiles_op(InvertCovariances)
def _compile_inversion(op: InvertCovariances, node: Apply, **kwargs: Any) -> tuple[Callable, int]:
    return call_from_graph(invert_covariances, node)


def invert(cov: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return the inverses and log-determinants of the covariances along the last two axes."""
    if cov.type.shape[-1] == 1:
        return 1 / cov, pt.log(cov[..., 0, 0])
    if cov.ndim == 2:
        inverse, log_det = invert(cov[None])
        return inverse[0], log_det[0]
    if cov.ndim > 3:
        inverse, log_det = invert(cov.reshape((-1, cov.shape[-2], cov.shape[-1])))
        return inverse.reshape(cov.shape), log_det.reshape(tuple(cov.shape)[:-2])
    inverse, log_det = InvertCovariances()(cov.astype("float64"))
    return inverse.astype(cov.dtype), log_det.astype(cov.dtype)
