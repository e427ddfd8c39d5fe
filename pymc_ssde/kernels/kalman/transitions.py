"""Compute the exact transitions of a linear SDE, and their derivatives.

While z stays in one mode, dy = (A y + b) dt + Q dW. With D = Q Qᵀ, the state after a time h is
y' ~ N(F y + m, V), where

    F = exp(A h),    m = ∫₀ʰ exp(A s) b ds,    V = ∫₀ʰ exp(A s) D exp(A s)ᵀ ds.

In one dimension, with g = (F - 1) / A, these are m = b g and V = D g (F + 1) / 2. In several, they
come from the power series of `series`, unless the SDE splits into smaller `components`. The
`pull_back_*` functions turn a gradient in (F, m, V), called a cotangent, into one in (A, b, D).

If many gaps between rows have the same length, that *usual* gap gets one transition for each mode.
Its cotangents are summed, and pulled back once.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..jit.compilation import choice, inline, inner_kernel, kernel, loop, shared_kernel, shared_loop
from ..linalg.arrays import Cadence, Components, Dynamics, add_triple, store_triple, triple_at
from ..linalg.matrix import Size, Value, dot, identity
from .components import Split, gather, place
from .series import (
    MAX_HALVINGS,
    DynamicsBar,
    block_of,
    expand,
    max_terms,
    pull_back_expansion,
    pull_back_series_transition,
    series_transition,
    terms_kept,
    unless_overgrown,
)

_SMALL_EXPONENT = 0.03  # below it, (exp(x) - 1) / x cancels and its series takes over


@shared_kernel
def blank_dynamics(
    size: Size, n_modes: int, coefficients: np.ndarray, initial: np.ndarray, cadence: Cadence
) -> Dynamics:
    """Allocate a `Dynamics` around these coefficients, for `expand_series` to fill."""
    count, width = coefficients.shape
    series, padded = np.empty((count, 3)), width + -width % len(block_of(size))
    taylor = np.empty((count * max_terms(size) + 1, padded))
    usual = np.empty((count if cadence.usual > 0.0 else 0, width))
    return Dynamics(size, n_modes, coefficients, initial, cadence, series, taylor, usual, None)


@inner_kernel
def _unsplit(whole: Dynamics, split: None) -> Dynamics:
    return whole


@inner_kernel
def _split(whole: Dynamics, split: Split) -> Dynamics:
    size, n_modes, coefficients, initial, cadence, series, taylor, usual, _ = whole
    width, gaps = len(split.size) * (2 * len(split.size) + 1), Cadence(cadence.longest, np.nan, 0.0)
    triples = np.empty((len(coefficients) * split.n_distinct, width))
    parts = blank_dynamics(split.size, n_modes, triples, triples[:0], gaps)
    work = np.zeros((3, coefficients.shape[1])), np.empty((2, width))
    unused, components = (series[:0], taylor[:1]), Components(parts, split.n_distinct, *work)
    return Dynamics(size, n_modes, coefficients, initial, cadence, *unused, usual, components)


@choice
def with_split(whole: Any, split: Any) -> Callable:
    """Pick the kernel that gives a blank `Dynamics` the components of any `Split`."""
    return _split if hasattr(split, "fields") else _unsplit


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


@inline
def _expand_components(dynamics: Dynamics) -> None:
    parts, n_distinct, _, _ = dynamics.components
    sizes = dynamics.size, parts.size
    for own in range(len(parts.coefficients)):
        whole = dynamics.coefficients[own // n_distinct]
        gather(sizes, own % n_distinct, 1, whole, parts.coefficients[own])
    _expansion(parts)


@loop
def _joined_transition(dynamics: Dynamics, index: int, h: float) -> tuple[Value, Value, Value]:
    """Return (F, m, V) from the transitions of the components."""
    parts, n_distinct, whole, part = dynamics.components
    for component in range(len(dynamics.size) // len(parts.size)):
        if component < n_distinct:
            store_triple(parts.size, _computed(parts, index * n_distinct + component, h), part, 0)
        place((dynamics.size, parts.size), component, whole[0], part[0])
    F, m, V = triple_at(dynamics.size, whole, 0)
    return F, m, unless_overgrown(F, V)


@loop
def _pull_back_parts(
    dynamics: Dynamics, index: int, h: float, F: Value, cotangent: tuple, bars: DynamicsBar
) -> None:
    """Hand each component its part of a cotangent. Components that are alike get their sum."""
    size, (parts, n_distinct, whole, part) = dynamics.size, dynamics.components
    store_triple(size, cotangent, whole, 1)
    store_triple(size, (F, cotangent[1], F), whole, 2)
    for component in range(n_distinct):
        n_alike = len(size) // (len(parts.size) * n_distinct)
        gather((size, parts.size), component, n_alike, whole[1], part[0])
        gather((size, parts.size), component, 1, whole[2], part[1])
        own = triple_at(parts.size, part, 1)[0], triple_at(parts.size, part, 0)
        _pulled_back(parts, index * n_distinct + component, h, *own, bars.components)


@inline
def _pull_back_components(dynamics: Dynamics, bars: DynamicsBar) -> None:
    """Reverse `_expand_components`. Of components that are alike, the first gets the gradient."""
    parts, n_distinct, _, _ = dynamics.components
    _expansion_pulled_back(parts, bars.components)
    for own in range(len(parts.coefficients)):
        whole, part = bars.coefficients[own // n_distinct], bars.components.coefficients[own]
        place((dynamics.size, parts.size), own % n_distinct, whole, part)


@loop
def _clear(triples: np.ndarray, low: int, high: int) -> None:
    for index in range(low, high):
        for cell in range(triples.shape[1]):
            triples[index, cell] = 0.0


@inline
def _clear_series(dynamics: Dynamics, bars: DynamicsBar) -> None:
    _clear(bars.taylor, len(bars.taylor) - 1, len(bars.taylor))
    stride = max_terms(dynamics.size)
    for index in range(len(dynamics.series) if stride else 0):
        _clear(bars.taylor, index * stride, index * stride + terms_kept(dynamics, index))


@inline
def _clear_components(dynamics: Dynamics, bars: DynamicsBar) -> None:
    clear_bars(dynamics.components.dynamics, bars.components)


@inner_kernel
def _no_bar(dynamics: Dynamics) -> None:
    return None


@inner_kernel
def _bar_of_components(dynamics: Dynamics) -> DynamicsBar:
    return blank_bar(dynamics.components.dynamics)


def _by_form(scalar: Callable, general: Callable, split: Callable) -> Any:
    """Return a kernel that compiles to one of three, by the form of a `Dynamics`."""

    def pick(dynamics: Any, *_: Any) -> Callable:
        if hasattr(dynamics[dynamics.fields.index("components")], "fields"):
            return split
        return scalar if dynamics[0].count == 1 else general

    return choice(pick)


_expansion = _by_form(_no_series, expand, _expand_components)
_computed = _by_form(_scalar_transition, series_transition, _joined_transition)
_pulled_back = _by_form(_pull_back_scalar_transition, pull_back_series_transition, _pull_back_parts)
_expansion_pulled_back = _by_form(_pull_back_no_series, pull_back_expansion, _pull_back_components)
_cleared = _by_form(_clear_series, _clear_series, _clear_components)
_inner_bar = _by_form(_no_bar, _no_bar, _bar_of_components)


@inner_kernel
def blank_bar(dynamics: Dynamics) -> DynamicsBar:
    """Allocate the gradient in `dynamics`, without initialising it."""
    count, width = dynamics.coefficients.shape
    return DynamicsBar(
        np.empty((count, width)),
        np.empty((len(dynamics.initial), width)),
        np.empty(dynamics.taylor.shape),
        np.empty((len(dynamics.usual), width)),
        np.empty((MAX_HALVINGS, width)),
        _inner_bar(dynamics),
    )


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
def clear_bars(dynamics: Dynamics, bars: DynamicsBar) -> None:
    """Zero every part of `bars` that a reverse pass adds to."""
    for triples in (bars.coefficients, bars.initial, bars.usual):
        _clear(triples, 0, len(triples))
    _cleared(dynamics, bars)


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
