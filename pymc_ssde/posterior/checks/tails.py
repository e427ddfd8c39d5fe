"""This module writes the probabilities below, at and above a value as expressions.

For a distribution with the cumulative distribution function F, they are

    P(X < x) = F(x⁻),    P(X = x) = F(x) - F(x⁻),    P(X > x) = 1 - F(x).

The middle one is zero unless x is a count or an atom, such as the zero of a hurdle or the limit at
which a value is censored. PyMC gives F for most families, but not F(x⁻), so mixtures and censored
distributions are taken apart here. All three are logarithms, which keeps both tails precise.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ssde._compat import AnyMixtureRV

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_NEGLIGIBLE = 40.0  # nats; a density so far below another adds nothing to an integral
_AT_THE_CUT, _OFF_THE_CUT = 1e-6, 1e-3  # radians


class Tails(NamedTuple):
    """Holds the log-probabilities of a smaller value, of the value itself, and of a larger one."""

    below: TensorVariable
    at: TensorVariable
    above: TensorVariable


def _never(like: TensorVariable) -> TensorVariable:
    return pt.full(like.shape, -np.inf, "float64")


def _of_mixture(dist: TensorVariable, value: TensorVariable) -> Tails:
    """Weight the tails of the components. Hurdles and zero-inflated counts are mixtures too."""
    _, weights, *components = dist.owner.inputs
    if len(components) == 1:  # Its last axis then runs over the components.
        stacked = list(tails_of(components[0], value[..., None]))
    else:
        parts = zip(*(tails_of(component, value) for component in components), strict=True)
        stacked = [pt.stack(pt.broadcast_arrays(*own), axis=-1) for own in parts]
    return Tails(*(pt.log((weights * pt.exp(own)).sum(axis=-1)) for own in stacked))


def _of_censored(dist: TensorVariable, value: TensorVariable) -> Tails:
    """Move the probability beyond a limit onto a value that lies at that limit."""
    base, lower, upper = dist.owner.inputs
    (below, at, above), is_low, is_high = tails_of(base, value), value <= lower, value >= upper
    atom = pt.exp(at) + pt.switch(is_low, pt.exp(below), 0) + pt.switch(is_high, pt.exp(above), 0)
    return Tails(
        pt.switch(is_low, -np.inf, below), pt.log(atom), pt.switch(is_high, -np.inf, above)
    )


def _arc_beyond(angle: TensorVariable, kappa: TensorVariable) -> TensorVariable:
    """Return the integral of exp(κ (cos t - 1)) from an angle to π, by Gauss-Legendre's rule."""
    end = pt.arccos(pt.maximum(pt.cos(angle) - _NEGLIGIBLE / kappa, -1))
    half = pt.maximum(end - angle, 0) / 2
    points = angle[..., None] + half[..., None] * (1 + _NODES)
    return half * (_WEIGHTS * pt.exp(kappa[..., None] * (pt.cos(points) - 1))).sum(axis=-1)


def _of_von_mises(dist: TensorVariable, value: TensorVariable) -> Tails:
    """Cut the circle at ±π, the same in every mode, and integrate the arcs on either side."""
    mu, kappa = dist.owner.op.dist_params(dist.owner)
    # An exact reversal is a matter of rounding, and must not look like an infinite outlier.
    at_cut = abs(value) > np.pi - _AT_THE_CUT
    value = pt.switch(at_cut, pt.sign(value) * (np.pi - _OFF_THE_CUT), value)

    def from_trough(angle: TensorVariable) -> TensorVariable:
        """Return the signed mass from the density's lowest point, by the shorter way."""
        turned = (angle - mu + np.pi) % (2 * np.pi) - np.pi
        return pt.switch(turned < 0, 1, -1) * _arc_beyond(abs(turned), kappa)

    whole = 2 * _arc_beyond(0 * kappa, kappa)
    share = (from_trough(value) - from_trough(pt.constant(-np.pi, dtype="float64"))) / whole
    below, above = pt.switch(share > 0, share, 1 + share), pt.switch(share > 0, 1 - share, -share)
    return Tails(pt.log(below), _never(value), pt.log(above))


def tails_of(dist: TensorVariable, value: TensorVariable) -> Tails:
    """Return the tails of a univariate distribution at each entry of `value`.

    Raise NotImplementedError if the distribution has no distribution function.
    """
    op = dist.owner.op
    if getattr(op, "ndim_supp", 0):
        raise NotImplementedError
    if isinstance(op, AnyMixtureRV):
        return _of_mixture(dist, value)
    if isinstance(op, pm.Censored.rv_type):
        return _of_censored(dist, value)
    if getattr(op, "name", None) == "vonmises":
        return _of_von_mises(dist, value)
    if isinstance(op, pm.DiracDelta.rv_type):
        point = dist.owner.inputs[-1]
        sides = point < value, pt.eq(point, value), point > value
        return Tails(*(pt.switch(side, np.float64(0), -np.inf) for side in sides))
    above = pm.logccdf(dist, value, warn_rvs=False)
    # Where F has rounded to more than 1, its complement has no logarithm.
    above = pt.switch(pt.isnan(above), -np.inf, above)
    if dist.dtype.startswith("float"):
        return Tails(pm.logcdf(dist, value, warn_rvs=False), _never(value), above)
    count = value.astype("int64")
    below = pm.logcdf(dist, count - 1, warn_rvs=False)
    return Tails(below, pm.logp(dist, count, warn_rvs=False), above)
