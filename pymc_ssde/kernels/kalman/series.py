"""Sum the exact transitions in several dimensions as power series in h, with their derivatives.

Let E = F - I. The transition (F, m, V) over a time h, which `transitions` defines, has the series

    E = Σ Aᵏ hᵏ / k!,    m = Σ Aᵏ⁻¹ b hᵏ / k!,    V = Σ Lᵏ⁻¹(D) hᵏ / k!,

over k ≥ 1, where L(X) = A X + X Aᵀ. The coefficients depend on the mode alone, so they are computed
once. A long h is halved until the series converge fast, and the result is then composed with itself
as often (scaling and squaring):

    E ← E + F E,    m ← m + F m,    V ← V + F V Fᵀ.

Nothing is inverted or diagonalised, so any A will do. Carrying E instead of F keeps the slow
directions of a stiff A accurate. The `pull_back_*` functions run these steps in reverse, to turn a
gradient in (F, m, V) into one in (A, b, D).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..jit.compilation import inline, loop
from ..linalg.arrays import Dynamics, add_triple, store_triple, triple_at
from ..linalg.matrix import (
    Size,
    Value,
    add_to,
    dot,
    identity,
    store,
    vector_at,
    zero_matrix,
    zero_vector,
)

MAX_HALVINGS = 128
_MAX_ARGUMENT = 2.0  # the largest |A| h for which the series are summed
# Covariances in several dimensions cannot hold directions whose variances differ by more.
_MAX_SQUARED_GROWTH = 1e12
_NORM, _LIMIT, _EXTRA = range(3)  # columns of `series`: |A|, the largest |A| h, and further terms
_FAINT = 1e-3  # With less of the largest diffusion, a coordinate may get its noise from others.
_MOST_REGISTERS = 12  # of four numbers each, in which a series is summed
_STEPS = 32  # The table below has so many entries per unit of the root of |A| h.


def _terms_needed(x: float) -> int:
    """Return how many terms give double precision at |A| h = x.

    The series of V is the slowest, since it grows like that of exp(2 x).
    """
    return next(k for k in range(2, 99) if (2 * x) ** k / math.factorial(k + 1) < 5e-17)


_TERMS = np.array(
    [_terms_needed(((i + 1) / _STEPS) ** 2) for i in range(int(_STEPS * _MAX_ARGUMENT**0.5) + 1)]
)
_MOST_TERMS = int(_TERMS[-1])


class DynamicsBar(NamedTuple):
    """Holds the gradient in a `Dynamics`, and the workspace needed to compute it."""

    coefficients: np.ndarray
    initial: np.ndarray
    taylor: np.ndarray
    usual: np.ndarray
    ladder: np.ndarray  # a transition before each of its doublings
    components: Any  # None, or the `DynamicsBar` of the components


@intrinsic
def block_of(typing: Any, size: Any) -> Any:
    """Return the `Size` of a block, the part of a series' coefficients that is summed at once.

    The blocks are as few as the registers allow, since each addition has to wait for the last.
    """
    registers = math.ceil(size.count * (2 * size.count + 1) / 4)
    n_blocks = math.ceil(registers / _MOST_REGISTERS)
    block = types.UniTuple(types.intp, 4 * math.ceil(registers / n_blocks))
    return block(size), lambda context, *_: context.get_constant_null(block)


@inline
def max_terms(size: Size) -> int:
    """Return the most terms that one series can need, which is 0 for a scalar state.

    Each coordinate that noise has to pass through delays the series of V by two terms.
    """
    return 0 if len(size) == 1 else _MOST_TERMS + 2 * (len(size) - 1)


@inline
def _n_terms(dynamics: Dynamics, index: int, x: float) -> int:
    """Return how many terms to sum for coefficient set `index` at |A| h = x."""
    if not 0.0 <= x <= _MAX_ARGUMENT or dynamics.series[index, _NORM] == 0.0:
        return 2  # Where A is zero the second term vanishes, but its derivative does not.
    return _TERMS[int(math.sqrt(x) * _STEPS)] + int(dynamics.series[index, _EXTRA])


@inline
def terms_kept(dynamics: Dynamics, index: int) -> int:
    """Return how many terms `expand` stores for coefficient set `index`."""
    return _n_terms(dynamics, index, dynamics.series[index, _LIMIT])


@inline
def _time_scale(norm: float) -> float:
    """Return the factor that turns h into the argument of the series: |A|, or 1 if A is zero."""
    return norm if norm > 0.0 else 1.0


@inline
def _norm(A: Value) -> float:
    """Return a close upper bound on the largest singular value of A."""
    frobenius = math.sqrt(dot(A, A))
    A = A * (1.0 / _time_scale(frobenius))
    square = A.T @ A
    square = square.T @ square
    return frobenius * math.sqrt(math.sqrt(math.sqrt(dot(square, square))))


@inline
def _n_faint(size: Size, D: Value) -> int:
    """Count the coordinates that have little or no noise of their own."""
    largest, count = 0.0, 0
    for axis in range(len(size)):
        largest = max(largest, D[axis * (len(size) + 1)])
    for axis in range(len(size)):
        count += D[axis * (len(size) + 1)] < _FAINT * largest
    return count


@loop
def expand(dynamics: Dynamics) -> None:
    """Store the coefficients of each series, in powers of |A| h, as far as any gap needs."""
    size, block = dynamics.size, block_of(dynamics.size)
    last_block = dynamics.taylor.shape[1] - len(block)
    for index in range(len(dynamics.series)):
        A, b, D = triple_at(size, dynamics.coefficients, index)
        dynamics.series[index, _NORM] = norm = _norm(A)
        dynamics.series[index, _LIMIT] = min(_MAX_ARGUMENT, 1.001 * norm * dynamics.cadence.longest)
        dynamics.series[index, _EXTRA] = 2 * min(_n_faint(size, D), len(size) - 1)
        time_unit = 1.0 / _time_scale(norm)
        A = A * time_unit
        E, m, V, first = A, b * time_unit, D * time_unit, index * max_terms(size)
        for term in range(terms_kept(dynamics, index)):
            store(zero_vector(block), dynamics.taylor, (first + term, last_block))  # its padding
            store_triple(size, (E, m, V), dynamics.taylor, first + term)
            step = A * (1.0 / (term + 2))
            drifted = step @ V
            E, m, V = step @ E, step @ m, drifted + drifted.T


@inline
def _plan(dynamics: Dynamics, index: int, h: float) -> tuple[float, int, int]:
    """Return the argument of the series, the number of terms, and the number of doublings."""
    norm, limit = dynamics.series[index, _NORM], dynamics.series[index, _LIMIT]
    if norm == 0.0:
        return h, 2, 0
    x, halvings = norm * h, 0
    while x > limit and halvings < MAX_HALVINGS:
        x, halvings = 0.5 * x, halvings + 1
    x = x if x <= limit else np.nan
    return x, _n_terms(dynamics, index, x), halvings


@inline
def _sum_series(dynamics: Dynamics, index: int, x: float, terms: int) -> tuple:
    """Return (E, m, V) from the first `terms` terms of the series at the argument x."""
    taylor, first = dynamics.taylor, index * max_terms(dynamics.size)
    block = block_of(dynamics.size)
    for cell in range(0, taylor.shape[1], len(block)):
        total, power = zero_vector(block), x
        for term in range(first, first + terms):
            total, power = total + vector_at(block, taylor, (term, cell)) * power, power * x
        store(total, taylor, (len(taylor) - 1, cell))
    return triple_at(dynamics.size, taylor, len(taylor) - 1)


@inline
def _double(size: Size, E: Value, m: Value, V: Value) -> tuple:
    """Return (E, m, V) over twice the time."""
    F = E + identity(size)
    return E + F @ E, m + F @ m, V + F @ V @ F.T


@inline
def unless_overgrown(growth: Value, V: Value) -> Value:
    """Return V, or NaN if F, for which `growth` stands, grows too much for V to be accurate."""
    return V * np.nan if abs(dot(growth, growth.T)) > _MAX_SQUARED_GROWTH else V


@loop
def series_transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    """Return (F, m, V) over a time h. V is NaN if F grows too much for V to be accurate."""
    size = dynamics.size
    x, terms, halvings = _plan(dynamics, index, h)
    E, m, V = _sum_series(dynamics, index, x, terms)
    for _ in range(halvings):
        E, m, V = _double(size, E, m, V)
    return E + identity(size), m, unless_overgrown(E, V) if halvings > 0 else V


@loop
def pull_back_series_transition(
    dynamics: Dynamics, index: int, h: float, F: Value, cotangent: tuple, bars: DynamicsBar
) -> None:
    """Turn the gradient in one transition into that in the series, and add it to `bars.taylor`."""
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
        V_bar_half = V_bar @ half
        E_bar = E_bar @ half.T + half.T @ E_bar + m_bar @ m.T + V_bar_half @ V * 2.0
        m_bar, V_bar = m_bar + half.T @ m_bar, V_bar + half.T @ V_bar_half
    taylor, first = bars.taylor, index * max_terms(size)
    store_triple(size, (E_bar, m_bar, V_bar), taylor, len(taylor) - 1)
    for cell in range(0, taylor.shape[1], len(block_of(size))):
        block, power = vector_at(block_of(size), taylor, (len(taylor) - 1, cell)), x
        for term in range(first, first + terms):
            add_to(block * power, taylor, (term, cell))
            power *= x


@loop
def pull_back_expansion(dynamics: Dynamics, bars: DynamicsBar) -> None:
    """Reverse `expand`, adding the gradient in (A, b, D) to `bars.coefficients`."""
    size, stride = dynamics.size, max_terms(dynamics.size)
    for index in range(len(dynamics.series)):
        time_unit, terms = (
            1.0 / _time_scale(dynamics.series[index, _NORM]),
            terms_kept(dynamics, index),
        )
        A = triple_at(size, dynamics.coefficients, index)[0] * time_unit
        A_bar = zero_matrix(size)
        E_bar, m_bar, V_bar = triple_at(size, bars.taylor, index * stride + terms - 1)
        for term in range(terms - 2, -1, -1):
            E, m, V = triple_at(size, dynamics.taylor, index * stride + term)
            drifted_bar = V_bar + V_bar.T
            A_bar = A_bar + (E_bar @ E.T + m_bar @ m.T + drifted_bar @ V) * (1.0 / (term + 2))
            back = A * (1.0 / (term + 2))
            dE, dm, dV = triple_at(size, bars.taylor, index * stride + term)
            E_bar, m_bar, V_bar = (
                dE + back.T @ E_bar,
                dm + back.T @ m_bar,
                dV + back.T @ drifted_bar,
            )
        triple = (
            (A_bar + E_bar) * time_unit,
            m_bar * time_unit,
            (V_bar + V_bar.T) * (0.5 * time_unit),
        )
        add_triple(size, triple, bars.coefficients, index)
