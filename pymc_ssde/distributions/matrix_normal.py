"""This module holds the matrix-normal prior of the conjugate model.

PyMC's own takes no stack of matrices, and the model needs one matrix for each mode.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.utils import normalize_size_param

from pymc_ssde.ops.covariance import invert, small_product


class MatrixNormalRV(SymbolicRandomVariable):
    """This Op draws a stack of matrices from `MatrixNormal`."""

    name = "stacked_matrix_normal"
    extended_signature = "[rng],[size],(n,m),(n,n),(m,m)->[rng],(n,m)"
    _print_name = ("MatrixNormal", "\\operatorname{MatrixNormal}")

    @classmethod
    def rv_op(
        cls, mean: Any, rowcov: Any, root: Any, *, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        """Return a new random variable with these parameters."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        after, noise = NormalRV().make_node(rng, mean.type.shape, 0.0, 1.0).outputs
        factor = pt.sqrt(rowcov) if mean.type.shape[-2] == 1 else pt.linalg.cholesky(rowcov)
        draw = mean + small_product(small_product(factor, noise), pt.linalg.inv(root))
        inputs = [rng, size, mean, rowcov, root]
        return cls(inputs, [after, draw.astype(noise.dtype)])(*inputs)


class MatrixNormal(Continuous):
    """This distribution makes the columns of (X - mean) root independent and N(0, rowcov).

    X has the shape of `mean`. The precision across its columns is root rootᵀ. The root stays well
    conditioned where the precision itself would not, as for the drift of data that lie far from
    zero.
    """

    rv_type = MatrixNormalRV
    rv_op = MatrixNormalRV.rv_op

    @classmethod
    def dist(cls, mean: Any, rowcov: Any, root: Any, **kwargs: Any) -> TensorVariable:
        """Return a matrix-normal variable that belongs to no model."""
        return super().dist([pt.as_tensor(value) for value in (mean, rowcov, root)], **kwargs)

    def support_point(rv: Any, size: Any, mean: Any, rowcov: Any, root: Any) -> TensorVariable:
        """Return the mean, as a value to start from."""
        return mean

    def logp(value: Any, mean: Any, rowcov: Any, root: Any) -> TensorVariable:
        """Return the log-density of each matrix in the stack `value`."""
        n, m = mean.type.shape[-2:]
        (inverse, log_det), white = invert(rowcov), small_product(value - mean, root)
        misfit = m * log_det + (inverse * small_product(white, white.mT)).sum((-2, -1))
        constant = n * pt.log(pt.abs(pt.linalg.det(root))) - n * m * np.log(2 * np.pi) / 2
        return pt.where(pt.abs(log_det) < np.inf, constant - misfit / 2, -np.inf)


class Standardise(Transform):
    """Map a `MatrixNormal` variable X to (X - mean) root / units, which has no units or offset.

    `units` holds typical square roots of the diagonal of `rowcov`.
    """

    name = "standard"
    ndim_supp = 2

    def __init__(self, units: np.ndarray) -> None:
        self.units = units[..., None]

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the standardised form of a stack of matrices."""
        mean, _, root = inputs[-3:]
        return (small_product(value - mean, root) / self.units).astype(value.dtype)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the matrices that have this standardised form."""
        mean, _, root = inputs[-3:]
        return (mean + small_product(value * self.units, pt.linalg.inv(root))).astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the logarithm of the Jacobian determinant of `backward`."""
        mean, _, root = inputs[-3:]
        n, m = mean.type.shape[-2:]
        return m * np.log(self.units).sum((-2, -1)) - n * pt.log(pt.abs(pt.linalg.det(root)))
