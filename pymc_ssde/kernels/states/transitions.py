"""Exact transitions of dY = (A Y + b) dt + Q dW over a time h, and their derivatives.

Y(h) given Y(0) = y is N(F y + m, V), with F = exp(A h), m = ∫ exp(A s) b ds and
V = ∫ exp(A s) D exp(A s)ᵀ ds. All three are power series in h whose coefficients depend on the
mode alone, so they are computed once. A long h is halved until the series converge fast, and the
result is composed with itself. Nothing is inverted or diagonalised, so any A will do; carrying
F - I instead of F keeps the slow directions of a stiff A accurate. One dimension has a closed form.
On a regular grid the usual gap has one transition for each mode, and one pull-back.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Cadence, Dynamics, add_triple, store_triple, triple_at
from ..base.compilation import (
    choice,
    inline,
    inner_kernel,
    kernel,
    loop,
    shared_kernel,
    shared_loop,
)
from ..base.matrix import (
    Size,
    Value,
    add_to,
    dot,
    identity,
    size_of,
    store,
    vector_at,
    zero_matrix,
    zero_vector,
)

_MAX_HALVINGS = 128
_REACH = 2.0  # the largest |A| h for which the series are summed
_SMALL_EXPONENT = 0.03  # below it, (exp(x) - 1) / x cancels and its series takes over
# Covariances in several dimensions cannot hold directions whose variances differ by more.
_MAX_SQUARED_GROWTH = 1e12
_NORM, _LIMIT, _EXTRA = range(3)  # columns of `series`: |A|, the largest |A| h, and further terms
_FAINT = 1e-3  # of the largest diffusion; a coordinate with less may get its noise through others
_BLOCK = size_of(12)  # numbers of a series that are summed at once, in registers
_STEPS = 32  # of the table below, per unit of the root of |A| h


def _terms_needed(x: float) -> int:
    """For double precision. The series of V grows like that of exp(2 x)."""
    return next(k for k in range(2, 99) if (2 * x) ** k / math.factorial(k + 1) < 5e-17)


_TERMS = np.array(
    [_terms_needed(((i + 1) / _STEPS) ** 2) for i in range(int(_STEPS * _REACH**0.5) + 1)]
)
_MOST_TERMS = int(_TERMS[-1])


class DynamicsBar(NamedTuple):
    """The gradient in a `Dynamics`, and the room needed to compute it."""

    coefficients: np.ndarray
    initial: np.ndarray
    taylor: np.ndarray
    usual: np.ndarray
    ladder: np.ndarray  # a transition before each of its doublings


@inner_kernel
def blank_bar(dynamics: Dynamics) -> DynamicsBar:
    count, width = dynamics.coefficients.shape
    return DynamicsBar(
        np.empty((count, width)),
        np.empty((len(dynamics.initial), width)),
        np.empty(dynamics.taylor.shape),
        np.empty((len(dynamics.usual), width)),
        np.empty((_MAX_HALVINGS, width)),
    )


@inline
def _room(size: Size) -> int:
    """For the terms of one series. Each coordinate that noise passes through delays it by two."""
    return 0 if len(size) == 1 else _MOST_TERMS + 2 * (len(size) - 1)


@inline
def _n_terms(dynamics: Dynamics, index: int, x: float) -> int:
    if not 0.0 <= x <= _REACH or dynamics.series[index, _NORM] == 0.0:
        return 2  # Where A is zero the second term vanishes, but its derivative does not.
    return _TERMS[int(math.sqrt(x) * _STEPS)] + int(dynamics.series[index, _EXTRA])


@inline
def _terms_kept(dynamics: Dynamics, index: int) -> int:
    return _n_terms(dynamics, index, dynamics.series[index, _LIMIT])


@inline
def _time_scale(norm: float) -> float:
    return norm if norm > 0.0 else 1.0


@shared_kernel
def blank_dynamics(
    size: Size, n_modes: int, coefficients: np.ndarray, initial: np.ndarray, cadence: Cadence
) -> Dynamics:
    """For `expand_series` to fill."""
    count, width = coefficients.shape
    series, padded = np.empty((count, 3)), width + -width % len(_BLOCK)
    taylor = np.empty((count * _room(size) + 1, padded))
    usual = np.empty((count if cadence.usual > 0.0 else 0, width))
    return Dynamics(size, n_modes, coefficients, initial, cadence, series, taylor, usual)


@kernel
def prepare_dynamics(
    size: Size, n_modes: int, coefficients: np.ndarray, initial: np.ndarray
) -> Dynamics:
    dynamics = blank_dynamics(size, n_modes, coefficients, initial, Cadence(np.inf, np.nan, 0.0))
    expand_series(dynamics)
    return dynamics


@inline
def _norm(A: Value) -> float:
    """A close bound on the largest singular value."""
    whole = math.sqrt(dot(A, A))
    A = A * (1.0 / _time_scale(whole))
    square = A.T @ A
    square = square.T @ square
    return whole * math.sqrt(math.sqrt(math.sqrt(dot(square, square))))


@inline
def _n_faint(size: Size, D: Value) -> int:
    largest, count = 0.0, 0
    for axis in range(len(size)):
        largest = max(largest, D[axis * (len(size) + 1)])
    for axis in range(len(size)):
        count += D[axis * (len(size) + 1)] < _FAINT * largest
    return count


@loop
def _expand(dynamics: Dynamics) -> None:
    """In powers of |A| h, and only as far as the longest gap needs."""
    size, last_block = dynamics.size, dynamics.taylor.shape[1] - len(_BLOCK)
    for index in range(len(dynamics.series)):
        A, b, D = triple_at(size, dynamics.coefficients, index)
        dynamics.series[index, _NORM] = norm = _norm(A)
        dynamics.series[index, _LIMIT] = min(_REACH, 1.001 * norm * dynamics.cadence.longest)
        dynamics.series[index, _EXTRA] = 2 * min(_n_faint(size, D), len(size) - 1)
        scale = 1.0 / _time_scale(norm)
        A = A * scale
        E, m, V, first = A, b * scale, D * scale, index * _room(size)
        for term in range(_terms_kept(dynamics, index)):
            store(zero_vector(_BLOCK), dynamics.taylor, (first + term, last_block))  # its padding
            store_triple(size, (E, m, V), dynamics.taylor, first + term)
            step = A * (1.0 / (term + 2))
            drifted = step @ V
            E, m, V = step @ E, step @ m, drifted + drifted.T


@inline
def _plan(dynamics: Dynamics, index: int, h: float) -> tuple[float, int, int]:
    """The argument of the series, how many terms to sum, and how often to double afterwards."""
    norm, limit = dynamics.series[index, _NORM], dynamics.series[index, _LIMIT]
    if norm == 0.0:
        return h, 2, 0
    x, halvings = norm * h, 0
    while x > limit and halvings < _MAX_HALVINGS:
        x, halvings = 0.5 * x, halvings + 1
    x = x if x <= limit else np.nan
    return x, _n_terms(dynamics, index, x), halvings


@inline
def _sum_series(dynamics: Dynamics, index: int, x: float, terms: int) -> tuple:
    taylor, first = dynamics.taylor, index * _room(dynamics.size)
    for cell in range(0, taylor.shape[1], len(_BLOCK)):
        total, power = zero_vector(_BLOCK), x
        for term in range(first, first + terms):
            total, power = total + vector_at(_BLOCK, taylor, (term, cell)) * power, power * x
        store(total, taylor, (len(taylor) - 1, cell))
    return triple_at(dynamics.size, taylor, len(taylor) - 1)


@inline
def _double(size: Size, E: Value, m: Value, V: Value) -> tuple:
    F = E + identity(size)
    return E + F @ E, m + F @ m, V + F @ V @ F.T


@loop
def _series_transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    size = dynamics.size
    x, terms, halvings = _plan(dynamics, index, h)
    E, m, V = _sum_series(dynamics, index, x, terms)
    for _ in range(halvings):
        E, m, V = _double(size, E, m, V)
    if halvings > 0 and abs(dot(E, E.T)) > _MAX_SQUARED_GROWTH:
        V = V * np.nan
    return E + identity(size), m, V


@loop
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
    taylor, first = bars.taylor, index * _room(size)
    store_triple(size, (E_bar, m_bar, V_bar), taylor, len(taylor) - 1)
    for cell in range(0, taylor.shape[1], len(_BLOCK)):
        block, power = vector_at(_BLOCK, taylor, (len(taylor) - 1, cell)), x
        for term in range(first, first + terms):
            add_to(block * power, taylor, (term, cell))
            power *= x


@inline
def _integrated_growth(a: float, h: float, growth: float) -> float:
    """∫ exp(a s) ds over [0, h], given growth = exp(a h)."""
    x = a * h
    if abs(x) > _SMALL_EXPONENT:
        return (growth - 1.0) / a
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
    return h * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))


@inline
def _scalar_transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    A, b, D = triple_at(dynamics.size, dynamics.coefficients, index)
    growth = math.exp(A[0] * h) if A[0] != 0.0 else 1.0
    integral = _integrated_growth(A[0], h, growth)
    return identity(dynamics.size) * growth, b * integral, D * (integral * 0.5 * (growth + 1.0))


@inline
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


@loop
def _pull_back_expansion(dynamics: Dynamics, bars: DynamicsBar) -> None:
    size, room = dynamics.size, _room(dynamics.size)
    for index in range(len(dynamics.series)):
        scale, terms = (
            1.0 / _time_scale(dynamics.series[index, _NORM]),
            _terms_kept(dynamics, index),
        )
        A = triple_at(size, dynamics.coefficients, index)[0] * scale
        A_bar = zero_matrix(size)
        E_bar, m_bar, V_bar = triple_at(size, bars.taylor, index * room + terms - 1)
        for term in range(terms - 2, -1, -1):
            E, m, V = triple_at(size, dynamics.taylor, index * room + term)
            drifted_bar = V_bar + V_bar.T
            A_bar = A_bar + (E_bar @ E.T + m_bar @ m.T + drifted_bar @ V) * (1.0 / (term + 2))
            back = A * (1.0 / (term + 2))
            dE, dm, dV = triple_at(size, bars.taylor, index * room + term)
            E_bar, m_bar, V_bar = (
                dE + back.T @ E_bar,
                dm + back.T @ m_bar,
                dV + back.T @ drifted_bar,
            )
        triple = ((A_bar + E_bar) * scale, m_bar * scale, (V_bar + V_bar.T) * (0.5 * scale))
        add_triple(size, triple, bars.coefficients, index)


@inline
def _no_series(dynamics: Dynamics, *bars: DynamicsBar) -> None:
    pass


def _by_dimension(scalar: Callable, general: Callable) -> Any:
    return choice(lambda dynamics, *args: scalar if dynamics[0].count == 1 else general)


_expansion = _by_dimension(_no_series, _expand)
_computed = _by_dimension(_scalar_transition, _series_transition)
_pulled_back = _by_dimension(_pull_back_scalar_transition, _pull_back_series_transition)
_expansion_pulled_back = _by_dimension(_no_series, _pull_back_expansion)


@shared_loop
def expand_series(dynamics: Dynamics) -> None:
    """Bring all else up to date with the coefficients."""
    _expansion(dynamics)
    for index in range(len(dynamics.usual)):
        triple = _computed(dynamics, index, dynamics.cadence.usual)
        store_triple(dynamics.size, triple, dynamics.usual, index)


@inline
def _is_usual(dynamics: Dynamics, h: float) -> bool:
    return abs(h - dynamics.cadence.usual) <= dynamics.cadence.slack


@inline
def transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    """(F, m, V) over a time h under coefficient set `index`; not finite if it overflows."""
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
    for triples in (bars.coefficients, bars.initial, bars.usual):
        _clear(triples, 0, len(triples))
    _clear(bars.taylor, len(bars.taylor) - 1, len(bars.taylor))
    room = _room(dynamics.size)
    for index in range(len(dynamics.series) if room else 0):
        _clear(bars.taylor, index * room, index * room + _terms_kept(dynamics, index))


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
    """Reverse `expand_series`."""
    size = dynamics.size
    for index in range(len(dynamics.usual)):
        F, cotangent = triple_at(size, dynamics.usual, index)[0], triple_at(size, bars.usual, index)
        # A set that no gap uses may overflow, which must not spoil the gradient.
        if dot(cotangent[1], cotangent[1]) + dot(cotangent[2], cotangent[2]) != 0.0:
            _pulled_back(dynamics, index, dynamics.cadence.usual, F, cotangent, bars)
    _expansion_pulled_back(dynamics, bars)
