"""Draw y given z on the grid, by the backward information filter and the posterior SDE.

This is section 3.1 of Köhs, Alt and Koeppl (ICML 2022). The likelihood of later data, as a function
of y, has the form log β(y) = aᵀy - yᵀI y / 2 + constant. Going backward, an observation x with the
noise covariance R adds R⁻¹ to I and R⁻¹ x to a. An Euler step with F = 1 + A h gives

    a ← Gᵀ (a - I b h),    I ← Fᵀ I G,    where G = C (D h)⁻¹ F,    C = ((D h)⁻¹ + I)⁻¹.

Given the data, y obeys an SDE with the drift A y + b + D (a - I y). Going forward, its step of
length h is taken implicitly in that last term, with a and I from the step's end:

    y' ~ N(C ((D h)⁻¹ (y + (A y + b) h) + a), C).

This agrees with the explicit step to first order, is stable however precise the data are, and is
the exact conditional of the Euler-Maruyama chain, on which the other updates rest. The code calls I
`information` and a `shift`.
"""

import math

import numpy as np

from ..jit.compilation import inline, kernel, loop
from ..linalg.arrays import Path, store_triple, triple_at
from ..linalg.gaussian import colour, split_off
from ..linalg.matrix import (
    Size,
    Value,
    identity,
    matrix_at,
    store,
    unit,
    vector_at,
    zero_matrix,
    zero_vector,
)
from .arrays import GridProblem, GridWorkspace


@inline
def _invert(size: Size, matrix: Value) -> tuple[Value, Value]:
    """Return the inverse of a positive definite matrix, and a triangular R with inverse = R Rᵀ."""
    rest, undone = matrix, identity(size)
    inverse, root = zero_matrix(size), zero_matrix(size)
    for axis in range(len(size)):
        column, line = rest @ unit(size, axis), undone.T @ unit(size, axis)
        reciprocal = 1.0 / column[axis]
        inverse = inverse + line @ line.T * reciprocal
        root = root + line @ unit(size, axis).T * math.sqrt(reciprocal)
        rest, undone = rest - column @ column.T * reciprocal, undone - column @ line.T * reciprocal
    return inverse, root


@inline
def _normals(size: Size, rng: np.random.Generator) -> Value:
    """Draw a vector of independent standard normal numbers."""
    noise = zero_vector(size)
    for axis in range(len(size)):
        noise = noise + unit(size, axis) * rng.standard_normal()
    return noise


@inline
def _seen(size: Size, x: np.ndarray, row: int) -> tuple[Value, Value, int]:
    """Return a row of x with 0 for NaN, the projection on its observed entries, and their count."""
    value, projection, count = zero_vector(size), zero_matrix(size), 0
    for axis in range(len(size)):
        if not math.isnan(x[row, axis]):
            direction = unit(size, axis)
            value = value + direction * x[row, axis]
            projection, count = projection + direction @ direction.T, count + 1
    return value, projection, count


@loop
def _partial_precision(size: Size, cov: Value, projection: Value) -> Value:
    """Return the precision matrix of the observed entries, with zeros for the others."""
    unseen = identity(size) - projection
    return _invert(size, projection @ cov @ projection + unseen)[0] - unseen


@kernel
def euler_coefficients(problem: GridProblem, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triple (A, b, D⁻¹) of each mode, and -log det D / 2 of each."""
    size, drift, n = problem.size, problem.priors.drift, len(problem.size)
    n_modes = len(drift.covariance)
    triples, log_scales = np.empty((n_modes, 2 * n * n + n)), np.zeros(n_modes)
    for mode in range(n_modes):
        inverse, root = _invert(size, matrix_at(size, values, (drift.covariance[mode],)))
        store(inverse, triples, (mode, n * n + n))
        for i in range(n):
            log_scales[mode] += math.log(root[i * (n + 1)])
            triples[mode, n * n + i] = values[drift.coefficients[mode, i, n]]
            for j in range(n):
                triples[mode, i * n + j] = values[drift.coefficients[mode, i, j]]
    return triples, log_scales


@loop
def mark_modes(problem: GridProblem, path: Path, modes: np.ndarray) -> None:
    """Write into `modes` the mode of the path at the start of each step of the grid."""
    rows, nodes = problem.rows, problem.nodes
    for series in range(len(rows.first) - 1):
        entry, last = path.first[series], path.first[series + 1] - 1
        for row in range(rows.first[series], rows.first[series + 1] - 1):
            count = nodes[row + 1] - nodes[row]
            h = (rows.times[row + 1] - rows.times[row]) / count
            for step in range(count):
                while entry < last and path.times[entry + 1] <= rows.times[row] + step * h:
                    entry += 1
                modes[nodes[row] + step] = path.modes[entry]


@loop
def filter_backward(
    problem: GridProblem, series: int, triples: np.ndarray, obs_cov: Value, work: GridWorkspace
) -> tuple[Value, Value]:
    """Filter one series backward, store its posterior steps, and return (I, a) at its start."""
    size, rows, nodes = problem.size, problem.rows, problem.nodes
    information, shift = zero_matrix(size), zero_vector(size)
    obs_precision = _invert(size, obs_cov)[0]
    for row in range(rows.first[series + 1] - 1, rows.first[series] - 1, -1):
        value, projection, n_seen = _seen(size, problem.x, row)
        if n_seen > 0:
            complete = n_seen == len(size)
            precision = obs_precision if complete else _partial_precision(size, obs_cov, projection)
            information, shift = information + precision, shift + precision @ value
        if row == rows.first[series]:
            break
        h = (rows.times[row] - rows.times[row - 1]) / (nodes[row] - nodes[row - 1])
        for node in range(nodes[row] - 1, nodes[row - 1] - 1, -1):
            A, b, D_inverse = triple_at(size, triples, work.modes[node])
            F, m, step_precision = identity(size) + A * h, b * h, D_inverse * (1.0 / h)
            cov, root = _invert(size, step_precision + information)
            weighted = step_precision @ F
            forward = cov @ weighted
            step = (forward, cov @ (step_precision @ m + shift), root)
            store_triple(size, step, work.steps, node)
            shift = forward.T @ (shift - information @ m)
            information = F.T @ information @ forward
            if len(size) > 1:
                information = (information + information.T) * 0.5
    return information, shift


@inline
def _draw_start(size: Size, mean: Value, cov: Value, message: tuple, noise: Value) -> Value:
    """Draw the first y, whose density is N(mean, cov) times the backward message (I, a).

    The draw goes through a square root of `cov`, which may therefore be singular.
    """
    information, shift = message
    factor, rest = zero_matrix(size), cov
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, cov, axis)
        factor = factor + direction @ unit(size, axis).T * math.sqrt(pivot)
    inner, root = _invert(size, identity(size) + factor.T @ information @ factor)
    return mean + factor @ (inner @ (factor.T @ (shift - information @ mean)) + root @ noise)


@loop
def draw_grid_states(
    problem: GridProblem,
    values: np.ndarray,
    triples: np.ndarray,
    work: GridWorkspace,
    rng: np.random.Generator,
) -> None:
    """Draw y at all nodes into `work.states`, given `work.modes` and the data."""
    size, first, initial = problem.size, problem.rows.first, problem.priors.initial
    obs_cov = matrix_at(size, values, (problem.priors.noise.covariance[0],))
    for series in range(len(first) - 1):
        message = filter_backward(problem, series, triples, obs_cov, work)
        mean = zero_vector(size)
        for axis in range(len(size)):
            mean = mean + unit(size, axis) * values[initial.coefficients[series, axis, 0]]
        cov = matrix_at(size, values, (initial.covariance[series],))
        state = _draw_start(size, mean, cov, message, _normals(size, rng))
        start, stop = problem.nodes[first[series]], problem.nodes[first[series + 1] - 1]
        store(state, work.states, (start, 0))
        for node in range(start, stop):
            F, m, root = triple_at(size, work.steps, node)
            state = F @ state + (m + root @ _normals(size, rng))
            store(state, work.states, (node + 1, 0))


@loop
def draw_missing(
    problem: GridProblem, values: np.ndarray, work: GridWorkspace, rng: np.random.Generator
) -> None:
    """Draw the missing values of x given y and the observed channels of the same row."""
    size = problem.size
    cov = matrix_at(size, values, (problem.priors.noise.covariance[0],))
    for row in range(len(problem.x)):
        value, projection, n_seen = _seen(size, problem.x, row)
        if n_seen < len(size):
            state = vector_at(size, work.states, (problem.nodes[row], 0))
            draw = colour(size, state, cov, _normals(size, rng))
            draw = draw + cov @ (_partial_precision(size, cov, projection) @ (value - draw))
            store(value + (identity(size) - projection) @ draw, work.completed, (row, 0))
