"""Compute the exact transitions of a linear SDE, and their derivatives.

While z stays in one mode, dy = (A y + b) dt + Q dW. With D = Q Qᵀ, the state after a time h is
y' ~ N(F y + m, V), where

    F = exp(A h),    m = ∫₀ʰ exp(A s) b ds,    V = ∫₀ʰ exp(A s) D exp(A s)ᵀ ds.

In one dimension, with g = (F - 1) / A, these are m = b g and V = D g (F + 1) / 2. In several, they
come from the power series of `series`. The `pull_back_*` functions turn a gradient in (F, m, V),
called a cotangent, into one in (A, b, D).

If many gaps between rows have the same length, that *usual* gap gets one transition for each mode.
Its cotangents are summed, and pulled back once.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..jit.compilation import choice, inline, kernel, loop, shared_kernel, shared_loop
from ..linalg.arrays import Cadence, Dynamics, add_triple, store_triple, triple_at
from ..linalg.matrix import Size, Value, dot, identity
from .series import (
    BLOCK,
    DynamicsBar,
    expand,
    max_terms,
    pull_back_expansion,
    pull_back_series_transition,
    series_transition,
    terms_kept,
)

_SMALL_EXPONENT = 0.03  # below it, (exp(x) - 1) / x cancels and its series takes over


@shared_kernel
def blank_dynamics(
    size: Size, n_modes: int, coefficients: np.ndarray, initial: np.ndarray, cadence: Cadence
) -> Dynamics:
    """Allocate a `Dynamics` around these coefficients, for `expand_series` to fill."""
    count, width = coefficients.shape
    series, padded = np.empty((count, 3)), width + -width % len(BLOCK)
    taylor = np.empty((count * max_terms(size) + 1, padded))
    usual = np.empty((count if cadence.usual > 0.0 else 0, width))
    return Dynamics(size, n_modes, coefficients, initial, cadence, series, taylor, usual)


@kernel
def prepare_dynamics(
    size: Size, n_modes: int, coefficients: np.ndarray, initial: np.ndarray
) -> Dynamics:
    """Return a `Dynamics` that is ready to give transitions over any time."""
    dynamics = blank_dynamics(size, n_modes, coefficients, initial, Cadence(np.inf, np.nan, 0.0))
    expand_series(dynamics)
    return dynamics


@inline
def _integrated_growth(a: float, h: float, growth: float) -> float:
    """Return the integral of exp(a s) over [0, h], given growth = exp(a h)."""
    x = a * h
    if abs(x) > _SMALL_EXPONENT:
        return (growth - 1.0) / a
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
    return h * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))


@inline
def _scalar_transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    """Return (F, m, V) for a scalar state, in closed form."""
    A, b, D = triple_at(dynamics.size, dynamics.coefficients, index)
    growth = math.exp(A[0] * h) if A[0] != 0.0 else 1.0
    integral = _integrated_growth(A[0], h, growth)
    return identity(dynamics.size) * growth, b * integral, D * (integral * 0.5 * (growth + 1.0))


@inline
def _pull_back_scalar_transition(
    dynamics: Dynamics, index: int, h: float, F: Value, cotangent: tuple, bars: DynamicsBar
) -> None:
    """Add the gradient in (A, b, D) of one scalar transition to `bars.coefficients`."""
    F_bar, m_bar, V_bar = cotangent
    A, b, D = triple_at(dynamics.size, dynamics.coefficients, index)
    growth, x = F[0], A[0] * h
    integral = _integrated_growth(A[0], h, growth)
    if abs(x) > _SMALL_EXPONENT:
        slope = (h * growth - integral) / A[0]
    else:
        tail = 1 / 30 + x * (1 / 144 + x * (1 / 840 + x * (1 / 5760)))
        slope = h * h * (1 / 2 + x * (1 / 3 + x * (1 / 8 + x * tail)))
    mean_growth = 0.5 * (growth + 1.0)
    A_bar = F_bar * (h * growth) + m_bar * (b[0] * slope)
    A_bar = A_bar + V_bar * (D[0] * (slope * mean_growth + 0.5 * integral * h * growth))
    triple = (A_bar, m_bar * integral, V_bar * (integral * mean_growth))
    add_triple(dynamics.size, triple, bars.coefficients, index)


@inline
def _no_series(dynamics: Dynamics) -> None:
    pass


@inline
def _pull_back_no_series(dynamics: Dynamics, bars: DynamicsBar) -> None:
    pass


def _by_dimension(scalar: Callable, general: Callable) -> Any:
    """Return a kernel that compiles to `scalar` for a scalar state, and else to `general`."""
    return choice(lambda dynamics, *args: scalar if dynamics[0].count == 1 else general)


_expansion = _by_dimension(_no_series, expand)
_computed = _by_dimension(_scalar_transition, series_transition)
_pulled_back = _by_dimension(_pull_back_scalar_transition, pull_back_series_transition)
_expansion_pulled_back = _by_dimension(_pull_back_no_series, pull_back_expansion)


@shared_loop
def expand_series(dynamics: Dynamics) -> None:
    """Recompute the power series and the usual transitions from the current coefficients."""
    _expansion(dynamics)
    for index in range(len(dynamics.usual)):
        triple = _computed(dynamics, index, dynamics.cadence.usual)
        store_triple(dynamics.size, triple, dynamics.usual, index)


@inline
def _is_usual(dynamics: Dynamics, h: float) -> bool:
    """Tell whether h is the usual gap, to within the rounding of the times."""
    return abs(h - dynamics.cadence.usual) <= dynamics.cadence.slack


@inline
def transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    """Return (F, m, V) over a time h for coefficient set `index`; an overflow is not finite."""
    if _is_usual(dynamics, h):
        return triple_at(dynamics.size, dynamics.usual, index)
    return _computed(dynamics, index, h)


@loop
def _clear(triples: np.ndarray, low: int, high: int) -> None:
    for index in range(low, high):
        for cell in range(triples.shape[1]):
            triples[index, cell] = 0.0


@loop
def clear_bars(dynamics: Dynamics, bars: DynamicsBar) -> None:
    """Zero every part of `bars` that a reverse pass adds to."""
    for triples in (bars.coefficients, bars.initial, bars.usual):
        _clear(triples, 0, len(triples))
    _clear(bars.taylor, len(bars.taylor) - 1, len(bars.taylor))
    stride = max_terms(dynamics.size)
    for index in range(len(dynamics.series) if stride else 0):
        _clear(bars.taylor, index * stride, index * stride + terms_kept(dynamics, index))


@inline
def pull_back_transition(
    dynamics: Dynamics, index: int, h: float, F: Value, cotangent: tuple, bars: DynamicsBar
) -> None:
    """Add the cotangent of one transition to `bars`; `pull_back_series` finishes the job."""
    if _is_usual(dynamics, h):
        add_triple(dynamics.size, cotangent, bars.usual, index)
    else:
        _pulled_back(dynamics, index, h, F, cotangent, bars)


@loop
def pull_back_series(dynamics: Dynamics, bars: DynamicsBar) -> None:
    """Reverse `expand_series`, which completes the gradient in `bars.coefficients`."""
    size = dynamics.size
    for index in range(len(dynamics.usual)):
        F, cotangent = triple_at(size, dynamics.usual, index)[0], triple_at(size, bars.usual, index)
        # A set that no gap uses may overflow, which must not spoil the gradient.
        if dot(cotangent[1], cotangent[1]) + dot(cotangent[2], cotangent[2]) != 0.0:
            _pulled_back(dynamics, index, dynamics.cadence.usual, F, cotangent, bars)
    _expansion_pulled_back(dynamics, bars)
