"""This module holds the inverse-Wishart distribution and its unconstraining transform.

An n-by-n covariance X with nu degrees of freedom and the scale matrix Ψ has the density

    det(Ψ / 2)^(nu / 2) det(X)^(-(nu + n + 1) / 2) exp(-trace(Ψ X⁻¹) / 2) / Γₙ(nu / 2),

where Γₙ is the multivariate gamma function. It is the conjugate prior of a normal covariance.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV, NormalRV
from pytensor.tensor.random.utils import normalize_size_param

from pymc_ssde._compat import _default_transform
from pymc_ssde.distributions.arguments.parameters import as_parameter, check_covariance, known_value
from pymc_ssde.ops.covariance import invert, small_product


def check_definite(name: str, matrices: np.ndarray | None) -> None:
    """Require symmetric positive definite matrices along the last two axes."""
    if matrices is None:
        return
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` must be positive definite, but is singular or has a negative direction. "
            "Give every diagonal entry a positive value, and keep the correlations below 1."
        ) from None
    check_covariance(name, matrices)


def check_dof(name: str, dof: np.ndarray | None, n: int) -> None:
    """Require degrees of freedom above n - 1, if their values are known."""
    if dof is not None and (dof <= n - 1).any():
        raise ValueError(
            f"`{name}` is {dof.min()}, but the degrees of freedom of a {n}-by-{n} matrix must "
            f"exceed {n - 1}. With {n + 2}, the mean is the scale matrix."
        )


class InverseWishartRV(SymbolicRandomVariable):
    """This Op draws inverse-Wishart matrices by Bartlett's decomposition."""

    name = "inverse_wishart"
    extended_signature = "[rng],[size],(),(n,n)->[rng],(n,n)"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    @classmethod
    def rv_op(cls, nu: Any, scale: Any, *, size: Any = None, rng: Any = None) -> TensorVariable:
        """Return a new random variable with these parameters."""
        rng, size, n = normalize_rng_param(rng), normalize_size_param(size), scale.type.shape[-1]
        batch = size
        if rv_size_is_none(size):
            batch = implicit_size_from_params(nu, scale, ndims_params=(0, 2))
        # Bartlett's decomposition: bartlett @ bartlett.T is a standard Wishart draw.
        halves = (nu[..., None] - np.arange(n)) / 2
        after, squares = GammaRV().make_node(rng, (*batch, n), halves, 2.0).outputs
        after, normals = NormalRV().make_node(after, (*batch, n, n), 0.0, 1.0).outputs
        bartlett = np.tri(n, k=-1) * normals + np.eye(n) * pt.sqrt(squares)[..., None]
        root = pt.linalg.solve_triangular(bartlett, pt.linalg.cholesky(scale).mT, lower=True)
        draw = pt.specify_shape(small_product(root.mT, root), (*[None] * (root.ndim - 2), n, n))
        inputs = [rng, size, nu, scale]
        return cls(inputs, [after, draw.astype(normals.dtype)])(*inputs)


class ScaledCholesky(Transform):
    """Map a covariance to the entries of its Cholesky factor, with the logarithm on the diagonal.

    Each row is first divided by the root of the scale matrix's diagonal entry, so that the free
    values, and hence a sampler's first steps, do not depend on the units.
    """

    name = "cholesky"
    ndim_supp = 2

    def __init__(self, n: int) -> None:
        self.n = n
        self.rows, self.columns = np.tril_indices(n)
        self.on_diagonal = self.rows == self.columns

    def _units(self, inputs: tuple) -> TensorVariable:
        return pt.sqrt(pt.diagonal(inputs[-1], axis1=-2, axis2=-1))

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the unconstrained entries of a covariance."""
        factor = pt.linalg.cholesky(value) / self._units(inputs)[..., None]
        entries = factor[..., self.rows, self.columns]
        return pt.where(self.on_diagonal, pt.log(pt.abs(entries)), entries)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the covariance that has these unconstrained entries."""
        indices = np.zeros((self.n, self.n), np.int64)
        indices[self.rows, self.columns] = np.arange(len(self.rows))
        entries = pt.as_tensor(value)[..., indices]
        diagonal, below = np.eye(self.n, dtype=value.dtype), np.tri(self.n, k=-1, dtype=value.dtype)
        factor = diagonal * pt.exp(diagonal * entries) + below * entries
        factor = factor * self._units(inputs)[..., None].astype(value.dtype)
        return small_product(factor, factor.mT)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the logarithm of the Jacobian determinant of `backward`."""
        powers = self.on_diagonal * (self.n + 1 - self.rows)
        constant = self.n * np.log(2) + (self.n + 1) * pt.log(self._units(inputs)).sum(-1)
        return (powers * value).sum(-1) + constant


class InverseWishart(Continuous):
    """Declare an n-by-n covariance matrix with the inverse-Wishart distribution, as in SciPy.

    The density is proportional to det(X)^(-(nu + n + 1) / 2) exp(-trace(scale X⁻¹) / 2), and the
    mean is scale / (nu - n - 1). For n = 1 it is InverseGamma(nu / 2, scale / 2).

    Parameters
    ----------
    name : str
        The name of the variable. `InverseWishart.dist` makes one without a name.
    nu : tensor_like of float
        The degrees of freedom, which must exceed n - 1.
    scale : tensor_like of float
        The positive definite scale matrix, of shape (..., n, n) and in the units of X. Its
        leading axes broadcast with those of `nu`.
    **kwargs
        Any argument that PyMC's distributions take, such as `shape`, `dims` or `observed`.

    Examples
    --------
    A 2-by-2 noise covariance for each of three modes:

    >>> with pm.Model():
    ...     D = ssde.InverseWishart("D", nu=4, scale=0.1 * np.eye(2), shape=(3, 2, 2))
    >>> pm.draw(D).shape
    (3, 2, 2)
    """

    rv_type = InverseWishartRV
    rv_op = InverseWishartRV.rv_op

    @classmethod
    def dist(cls, nu: Any, scale: Any, **kwargs: Any) -> TensorVariable:
        """Return an inverse-Wishart variable that belongs to no model."""
        nu, scale = as_parameter("nu", nu), as_parameter("scale", scale)
        shape = scale.type.shape
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(
                f"`scale` has shape {shape}, but must be a square matrix or a stack of them. For "
                "a single variance use pm.InverseGamma(nu / 2, scale / 2)."
            )
        check_definite("scale", known_value("scale", scale))
        check_dof("nu", known_value("nu", nu), shape[-1])
        return super().dist([nu, scale], **kwargs)

    def support_point(rv: Any, size: Any, nu: Any, scale: Any) -> TensorVariable:
        """Return the inverse of the mean precision, which unlike the mean exists for every nu."""
        point = scale / nu[..., None, None]
        return point if rv_size_is_none(size) else pt.full((*size, *scale.type.shape[-2:]), point)

    def logp(value: Any, nu: Any, scale: Any) -> TensorVariable:
        """Return the log-density of `value`, or minus infinity if it is no covariance."""
        n = scale.type.shape[-1]
        (inverse, log_det), scale_log_det = invert(value), invert(scale)[1]
        log_gamma = pt.gammaln((nu[..., None] - np.arange(n)) / 2).sum(-1)
        constant = nu * (scale_log_det - n * np.log(2)) / 2 - n * (n - 1) * np.log(np.pi) / 4
        misfit = (nu + n + 1) * log_det + (inverse * scale).sum((-2, -1))
        inside = pt.abs(log_det) < np.inf
        # The transform gives symmetric values, so a sampler need not pay for this check.
        if value.owner is None or not isinstance(value.owner.op, TransformedValue):
            size = pt.sqrt(pt.abs(pt.diagonal(value, axis1=-2, axis2=-1)))
            slack = 1e-6 * size[..., None] * size[..., None, :]
            inside &= (pt.abs(value - value.mT) <= slack).all((-2, -1))
        return check_parameters(
            pt.where(inside, constant - log_gamma - misfit / 2, -np.inf),
            nu > n - 1,
            pt.abs(scale_log_det) < np.inf,
            msg="nu > n - 1, and scale is positive definite",
        )


@_default_transform.register(InverseWishartRV)
def _scaled_cholesky(op: InverseWishartRV, rv: TensorVariable) -> Transform:
    return ScaledCholesky(rv.owner.inputs[-1].type.shape[-1])
