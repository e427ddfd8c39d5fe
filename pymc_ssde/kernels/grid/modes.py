"""Draw z given y on the grid, by a Wonham-type filter and backward sampling.

This is section 3.2 of Köhs, Alt and Koeppl (ICML 2022). The filter p(k, t) is the probability of
mode k given y so far. At each node it is weighted by the density of the step that leaves the node,
and between nodes it follows the master equation of the generator Λ:

    p(k) ∝ p(k) N(Δy; (Aₖ y + bₖ) h, Dₖ h),    dp/dt = p Λ.

Using the whole Gaussian density keeps p positive, and holds also where D differs by mode. The last
mode is drawn from p. Backward in time, z then leaves mode k for j at the rate

    Λ(j, k) p(j, t) / p(k, t).

That rate varies in time, so jumps are drawn by thinning: candidates come at a constant rate that
bounds it, and each is kept with the true rate over the bound. Jump times are not tied to nodes.
"""

import math

import numpy as np

from ..ctmc.mode_transitions import REACH, Switching, exponentiate, uniformize
from ..ctmc.paths import choose, jump_law
from ..jit.compilation import inline, kernel, loop
from ..linalg.arrays import Path, triple_at
from ..linalg.matrix import dot, vector_at
from .arrays import GridProblem, GridWorkspace


@inline
def _advance(switching: Switching, filtered: np.ndarray, node: int) -> None:
    """Set `switching.probs` to the filter at a node times the current transition matrix."""
    for j in range(len(switching.probs)):
        total = 0.0
        for i in range(len(switching.probs)):
            total += filtered[node, i] * switching.transition[0, i, j]
        switching.probs[j] = total


@loop
def filter_modes(
    problem: GridProblem,
    series: int,
    triples: np.ndarray,
    log_scales: np.ndarray,
    switching: Switching,
    work: GridWorkspace,
) -> None:
    """Run the filter through a series, from the initial probabilities in `switching.probs`."""
    size, rows, nodes, filtered = problem.size, problem.rows, problem.nodes, work.filtered
    probs, previous = switching.probs, 0.0
    for row in range(rows.first[series], rows.first[series + 1] - 1):
        h = (rows.times[row + 1] - rows.times[row]) / (nodes[row + 1] - nodes[row])
        if h > 0.0 and h != previous:
            exponentiate(switching, h, len(probs))
            previous = h
        half_precision = 0.5 / h
        for node in range(nodes[row], nodes[row + 1]):
            state = vector_at(size, work.states, (node, 0))
            change, best = vector_at(size, work.states, (node + 1, 0)) - state, -np.inf
            for mode in range(len(probs)):
                A, b, D_inverse = triple_at(size, triples, mode)
                residual = change - (A @ state + b) * h
                fit = log_scales[mode] - half_precision * dot(residual, D_inverse @ residual)
                filtered[node, mode] = fit
                best = fit if fit > best and probs[mode] > 0.0 else best
            total = 0.0
            for mode in range(len(probs)):
                fit = filtered[node, mode] - best
                filtered[node, mode] = probs[mode] * (1.0 if fit >= 0.0 else math.exp(fit))
                total += filtered[node, mode]
            normaliser = 1.0 / total
            for mode in range(len(probs)):
                filtered[node, mode] *= normaliser
            _advance(switching, filtered, node)


@inline
def _rate_bound(
    switching: Switching, filtered: np.ndarray, node: int, mode: int, h: float
) -> float:
    """Return a bound on the backward exit rate throughout a step, or infinity for a long step.

    With `speed` the rate of uniformization, no probability gains more than speed · h in the step,
    or loses more than that share of itself.
    """
    most_change, inflow = switching.speed * h, 0.0
    for other in range(len(switching.probs)):
        inflow += switching.rates[other, mode] * (filtered[node, other] + most_change)
    return inflow / (filtered[node, mode] * (1.0 - most_change)) if most_change <= REACH else np.inf


@loop
def _inflow_at(
    switching: Switching, filtered: np.ndarray, node: int, time: float, mode: int
) -> tuple[float, float]:
    """Return the probability flow into a mode at `time` after a node, and the mode's probability.

    The flow from each origin is left in `switching.probs`.
    """
    exponentiate(switching, time, len(switching.probs))
    _advance(switching, filtered, node)
    own, inflow = switching.probs[mode], 0.0
    for other in range(len(switching.probs)):
        switching.probs[other] *= switching.rates[other, mode]
        inflow += switching.probs[other]
    return inflow, own


@loop
def _previous_jump(
    switching: Switching,
    filtered: np.ndarray,
    node: int,
    top: float,
    mode: int,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Draw the last jump into `mode` within `top` after a node; return its time and its origin.

    The time is 0 if there is none. The rate is unbounded towards a node where the mode is
    impossible, so the bound is renewed on shrinking intervals.
    """
    at_node = filtered[node, mode]
    while top > 0.0:
        inflow = _inflow_at(switching, filtered, node, top, mode)[0]
        low, least = 0.0, at_node
        if switching.speed * top > REACH or inflow * top > 2.0 * at_node:
            low = top - min(0.5 * top, REACH / switching.speed)
            least = _inflow_at(switching, filtered, node, low, mode)[1]
        bound = inflow / least * math.exp(2.0 * switching.speed * (top - low))
        candidate = top - rng.standard_exponential() / bound
        if candidate > low:
            inflow, own = _inflow_at(switching, filtered, node, candidate, mode)
            if rng.random() * bound * own < inflow:
                return candidate, choose(switching.probs, rng.random())
        top = candidate if candidate > low else low
    return 0.0, mode


@loop
def sample_modes(
    problem: GridProblem,
    series: int,
    switching: Switching,
    work: GridWorkspace,
    entry: int,
    rng: np.random.Generator,
) -> int:
    """Draw the path of one series backward, into the workspace just before index `entry`.

    Return the index of its first entry, or -1 if the workspace is full.
    """
    rows, nodes, filtered = problem.rows, problem.nodes, work.filtered
    mode, clock = choose(switching.probs, rng.random()), rng.standard_exponential()
    for row in range(rows.first[series + 1] - 2, rows.first[series] - 1, -1):
        h = (rows.times[row + 1] - rows.times[row]) / (nodes[row + 1] - nodes[row])
        for node in range(nodes[row + 1] - 1, nodes[row] - 1, -1):
            bound, top = _rate_bound(switching, filtered, node, mode, h), h
            if bound * h < 1.0:
                if clock >= bound * h:
                    clock -= bound * h
                    continue
                top, clock = h - clock / bound, rng.standard_exponential()
                inflow, own = _inflow_at(switching, filtered, node, top, mode)
                jumps = rng.random() * bound * own < inflow
                origin = choose(switching.probs, rng.random()) if jumps else mode
            else:
                origin = mode
            while top > 0.0:
                if origin != mode:
                    if entry == 0:
                        return -1
                    entry -= 1
                    work.jump_times[entry] = rows.times[row] + (node - nodes[row]) * h + top
                    work.jump_modes[entry], mode = mode, origin
                top, origin = _previous_jump(switching, filtered, node, top, mode, rng)
    if entry > 0:
        work.jump_times[entry - 1], work.jump_modes[entry - 1] = 0.0, mode
    return entry - 1


@kernel
def draw_grid_path(
    problem: GridProblem,
    values: np.ndarray,
    triples: np.ndarray,
    log_scales: np.ndarray,
    work: GridWorkspace,
    rng: np.random.Generator,
) -> Path:
    """Draw and return a path of z, given y in `work.states`."""
    n_modes = len(problem.priors.rates)
    rates = np.empty((1, n_modes, n_modes))
    for cell in range(rates.size):
        rates.flat[cell] = values[problem.priors.rates.flat[cell]]
    switching = uniformize(jump_law(rates, np.empty((0, n_modes))), 0)
    first, entry = problem.rows.first.copy(), len(work.jump_times)
    first[-1] = entry
    for series in range(len(first) - 2, -1, -1):
        for mode in range(len(switching.probs)):
            switching.probs[mode] = values[problem.priors.init_probs[series] + mode]
        filter_modes(problem, series, triples, log_scales, switching, work)
        if not switching.probs[0] >= 0.0:
            raise ValueError(
                "GridGibbs has overflowed: `dt` is too long for the drift, or the starting values "
                "are far from the data. Use a smaller `dt`, or other `initvals`."
            )
        first[series] = entry = sample_modes(problem, series, switching, work, entry, rng)
        if entry < 0:
            raise ValueError(
                "GridGibbs drew a path with more jumps than `max_jumps`. Declare the model with "
                "a larger `max_jumps`."
            )
    for series in range(len(first)):
        first[series] -= entry
    return Path(work.jump_times[entry:].copy(), work.jump_modes[entry:].copy(), first)
