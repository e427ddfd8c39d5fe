"""Exact transitions of dY = (A Y + b) dt + Q dW over a time h, and their derivatives.

Y(h) given Y(0) = y is N(F y + m, V), with F = exp(A h), m = ∫ exp(A s) b ds and
V = ∫ exp(A s) D exp(A s)ᵀ ds. All three are power series in h whose coefficients depend on the
mode alone, so they are computed once. A long h is halved until the series converge fast, and the
result is composed with itself. Nothing is inverted or diagonalised, so any A will do; carrying
F - I instead of F keeps the slow directions of a stiff A accurate. One dimension has a closed form.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..base.arrays import Dynamics, add_triple, store_triple, triple_at
from ..base.compilation import INLINE_OPTIONS, inline, inner_kernel, kernel, loop
from ..base.matrix import Size, Value, dot, identity, zero_matrix, zero_vector

_MAX_HALVINGS = 128
_REACH = 0.25  # the largest |A| h for which the series are summed
_SMALL_EXPONENT = 0.03  # below it, (exp(x) - 1) / x cancels and its series takes over
# Covariances in several dimensions cannot hold directions whose variances differ by more.
_MAX_SQUARED_GROWTH = 1e12


class DynamicsBar(NamedTuple):
    """The gradient in a `Dynamics`, and the room needed to compute it."""

    coefficients: np.ndarray
    initial: np.ndarray
    taylor: np.ndarray
    ladder: np.ndarray  # a transition before each of its doublings


@inner_kernel
def blank_bar(dynamics: Dynamics) -> DynamicsBar:
    count, width = dynamics.coefficients.shape
    return DynamicsBar(
        np.empty((count, width)),
        np.empty((len(dynamics.initial), width)),
        np.empty((len(dynamics.taylor), width)),
        np.empty((_MAX_HALVINGS, width)),
    )


@inline
def _n_terms(size: Size) -> int:
    """Enough for double precision, also where noise reaches a coordinate only through others."""
    return 0 if len(size) == 1 else 12 + len(size)


@inline
def _time_scale(norm: float) -> float:
    return norm if norm > 0.0 else 1.0


@kernel
def prepare_dynamics(
    size: Size, n_modes: int, coefficients: np.ndarray, initial: np.ndarray
) -> Dynamics:
    count, width = coefficients.shape
    norms, taylor = np.empty(count), np.empty((count * _n_terms(size), width))
    dynamics = Dynamics(size, n_modes, coefficients, initial, norms, taylor)
    expand_series(dynamics)
    return dynamics


@loop
def expand_series(dynamics: Dynamics) -> None:
    """Bring the series up to date with the coefficients, in powers of |A| h."""
    size, terms = dynamics.size, _n_terms(dynamics.size)
    if terms == 0:
        return
    for index in range(len(dynamics.norms)):
        A, b, D = triple_at(size, dynamics.coefficients, index)
        dynamics.norms[index] = math.sqrt(dot(A, A))
        scale = 1.0 / _time_scale(dynamics.norms[index])
        A = A * scale
        E, m, V = A, b * scale, D * scale
        for term in range(terms):
            store_triple(size, (E, m, V), dynamics.taylor, index * terms + term)
            step = A * (1.0 / (term + 2))
            drifted = step @ V
            E, m, V = step @ E, step @ m, drifted + drifted.T


@inline
def _plan(dynamics: Dynamics, index: int, h: float) -> tuple[float, int, int]:
    """The argument of the series, how many terms to sum, and how often to double afterwards."""
    norm = dynamics.norms[index]
    if norm == 0.0:
        return h, 2, 0  # The second term vanishes, but its derivative does not.
    x, halvings = norm * h, 0
    while x > _REACH and halvings < _MAX_HALVINGS:
        x, halvings = 0.5 * x, halvings + 1
    return (x if x <= _REACH else np.nan), _n_terms(dynamics.size), halvings


@inline
def _sum_series(dynamics: Dynamics, index: int, x: float, terms: int) -> tuple:
    size = dynamics.size
    E, m, V = zero_matrix(size), zero_vector(size), zero_matrix(size)
    for term in range(terms - 1, -1, -1):
        dE, dm, dV = triple_at(size, dynamics.taylor, index * _n_terms(size) + term)
        E, m, V = (E + dE) * x, (m + dm) * x, (V + dV) * x
    return E, m, V


@inline
def _double(size: Size, E: Value, m: Value, V: Value) -> tuple:
    F = E + identity(size)
    return E + F @ E, m + F @ m, V + F @ V @ F.T


def _series_transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    size = dynamics.size
    x, terms, halvings = _plan(dynamics, index, h)
    E, m, V = _sum_series(dynamics, index, x, terms)
    for _ in range(halvings):
        E, m, V = _double(size, E, m, V)
    if halvings > 0 and abs(dot(E, E.T)) > _MAX_SQUARED_GROWTH:
        V = V * np.nan
    return E + identity(size), m, V


def _pull_back_series_transition(
    dynamics: Dynamics, index: int, h: float, F: Value, cotangent: tuple, bars: DynamicsBar
) -> None:
    size = dynamics.size
    E_bar, m_bar, V_bar = cotangent
    x, terms, halvings = _plan(dynamics, index, h)
    if halvings > 0:
        E, m, V = _sum_series(dynamics, index, x, terms)
        for level in range(halvings):
            store_triple(size, (E, m, V), bars.ladder, level)
            E, m, V = _double(size, E, m, V)
    for level in range(halvings - 1, -1, -1):
        E, m, V = triple_at(size, bars.ladder, level)
        half = E + identity(size)
        spread_bar = V_bar @ half
        E_bar = E_bar @ half.T + half.T @ E_bar + m_bar @ m.T + spread_bar @ V * 2.0
        m_bar, V_bar = m_bar + half.T @ m_bar, V_bar + half.T @ spread_bar
    for term in range(terms):
        E_bar, m_bar, V_bar = E_bar * x, m_bar * x, V_bar * x
        add_triple(size, (E_bar, m_bar, V_bar), bars.taylor, index * _n_terms(size) + term)


@inline
def _integrated_growth(a: float, h: float, growth: float) -> float:
    """∫ exp(a s) ds over [0, h], given growth = exp(a h)."""
    x = a * h
    if abs(x) > _SMALL_EXPONENT:
        return (growth - 1.0) / a
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
    return h * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))


def _scalar_transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    A, b, D = triple_at(dynamics.size, dynamics.coefficients, index)
    growth = math.exp(A[0] * h) if A[0] != 0.0 else 1.0
    integral = _integrated_growth(A[0], h, growth)
    return identity(dynamics.size) * growth, b * integral, D * (integral * 0.5 * (growth + 1.0))


def _pull_back_scalar_transition(
    dynamics: Dynamics, index: int, h: float, F: Value, cotangent: tuple, bars: DynamicsBar
) -> None:
    F_bar, m_bar, V_bar = cotangent
    A, b, D = triple_at(dynamics.size, dynamics.coefficients, index)
    growth, x = F[0], A[0] * h
    integral = _integrated_growth(A[0], h, growth)
    if abs(x) > _SMALL_EXPONENT:
        slope = (h * growth - integral) / A[0]
    else:
        tail = 1 / 30 + x * (1 / 144 + x * (1 / 840 + x * (1 / 5760)))
        slope = h * h * (1 / 2 + x * (1 / 3 + x * (1 / 8 + x * tail)))
    spread = 0.5 * (growth + 1.0)
    A_bar = F_bar * (h * growth) + m_bar * (b[0] * slope)
    A_bar = A_bar + V_bar * (D[0] * (slope * spread + 0.5 * integral * h * growth))
    triple = (A_bar, m_bar * integral, V_bar * (integral * spread))
    add_triple(dynamics.size, triple, bars.coefficients, index)


def _by_dimension(scalar: Callable, general: Callable) -> Callable:
    """Choose between two implementations when compiling, by the state dimension."""

    def choose(dynamics: Any, *args: Any) -> Callable:
        return scalar if dynamics[0].count == 1 else general

    overload(general, jit_options=INLINE_OPTIONS, strict=False)(choose)
    return general


transition = _by_dimension(_scalar_transition, _series_transition)
"""(F, m, V) over a time h under coefficient set `index`; not finite if it overflows."""

pull_back_transition = _by_dimension(_pull_back_scalar_transition, _pull_back_series_transition)
"""Add the cotangent of one transition to `bars`; `pull_back_series` finishes the job."""


@loop
def pull_back_series(dynamics: Dynamics, bars: DynamicsBar) -> None:
    """Reverse `expand_series`."""
    size, terms = dynamics.size, _n_terms(dynamics.size)
    if terms == 0:
        return
    for index in range(len(dynamics.norms)):
        scale = 1.0 / _time_scale(dynamics.norms[index])
        A = triple_at(size, dynamics.coefficients, index)[0] * scale
        A_bar = zero_matrix(size)
        E_bar, m_bar, V_bar = triple_at(size, bars.taylor, index * terms + terms - 1)
        for term in range(terms - 2, -1, -1):
            E, m, V = triple_at(size, dynamics.taylor, index * terms + term)
            drifted_bar = V_bar + V_bar.T
            A_bar = A_bar + (E_bar @ E.T + m_bar @ m.T + drifted_bar @ V) * (1.0 / (term + 2))
            back = A.T * (1.0 / (term + 2))
            dE, dm, dV = triple_at(size, bars.taylor, index * terms + term)
            E_bar, m_bar, V_bar = dE + back @ E_bar, dm + back @ m_bar, dV + back @ drifted_bar
        triple = ((A_bar + E_bar) * scale, m_bar * scale, (V_bar + V_bar.T) * (0.5 * scale))
        add_triple(size, triple, bars.coefficients, index)
