"""Draw the parameters given z and y on the grid, from their conjugate conditionals.

This is section 3.3 and appendix C of Köhs, Alt and Koeppl (ICML 2022). With Nⱼₖ jumps from j to k
and the time Tⱼ in mode j, a Gamma(s, r) prior of that rate becomes Gamma(s + Nⱼₖ, r + Tⱼ). The
Dirichlet prior of `init_probs` gains the counts of the first modes.

The drift, the initial state and the observation noise are all Gaussian regressions
v ~ N(Γ u, Σ / w), and share one update. For the drift, v = Δy / h, u = [y, 1], Γ = [A, b], Σ = D
and w = h. Under a matrix-normal prior with the mean M and the column precision P, Γ is
matrix-normal with

    P' = P + Σ w u uᵀ,    M' = (M P + Σ w v uᵀ) P'⁻¹.

The scale matrix of an inverse-Wishart covariance gains

    Σ w (v - Γ u)(v - Γ u)ᵀ + (Γ - M) P (Γ - M)ᵀ,

and its degrees of freedom gain the number of terms and of columns of Γ. Entries of Γ may instead be
constant, shared, or independently normal. D is either drawn from its conditional or, as in the
paper, moved by a Metropolis-adjusted Langevin step for its Cholesky factor Q.

Each `*_conditional` gives a full conditional, and each `draw_*` samples one in place.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.paths import path_statistics
from ..jit.compilation import inner_kernel, kernel, loop
from ..linalg.arrays import Path, Rows
from ..linalg.cholesky import factorise, invert_covariances, invert_lower, product
from .arrays import Priors, Regression

_MAX_DRIFT = 3.0  # The drift of a Langevin step is capped at so many deviations of its noise.


class Moments(NamedTuple):
    """Holds the sufficient statistics of a `Regression`."""

    gram: np.ndarray  # (B, n + m, n + m) weighted outer products of [response, regressors]
    counts: np.ndarray  # (B,)


class Conditionals(NamedTuple):
    """Holds `Priors.totals` and `Priors.weights` after conditioning."""

    totals: np.ndarray
    weights: np.ndarray


@inner_kernel
def jump_conditional(priors: Priors, path: Path, rows: Rows) -> Conditionals:
    """Add the first modes to the Dirichlets, and the jumps and dwell times to the Gammas."""
    totals, weights, n_modes = priors.totals.copy(), priors.weights.copy(), len(priors.rates)
    for series in range(len(priors.init_probs)):
        totals[priors.init_probs[series] + path.modes[path.first[series]]] += 1.0
    statistics = path_statistics(path, rows, 1, n_modes)[0]
    for mode in range(n_modes):
        for other in range(n_modes):
            if other != mode:
                totals[priors.rates[mode, other]] += statistics[mode, other]
                weights[priors.rates[mode, other]] += statistics[mode, mode]
    return Conditionals(totals, weights)


@inner_kernel
def draw_jump_parameters(
    priors: Priors, given: Conditionals, values: np.ndarray, rng: np.random.Generator
) -> None:
    """Draw the free rates and initial probabilities into `values`."""
    # A Gamma draw of small shape can underflow, and a zero has no unconstrained value.
    for cell in priors.gammas:
        values[cell] = max(rng.standard_gamma(given.totals[cell]), 1e-200) / given.weights[cell]
    for start in priors.dirichlets:
        total, cells = 0.0, range(start, start + len(priors.rates))
        for cell in cells:
            values[cell] = max(rng.standard_gamma(given.totals[cell]), 1e-200)
            total += values[cell]
        for cell in cells:
            values[cell] /= total


@inner_kernel
def _square_at(values: np.ndarray, start: int, n: int) -> np.ndarray:
    """Return a copy of the n-by-n matrix whose first cell is `start`."""
    matrix = np.empty((n, n))
    for cell in range(n * n):
        matrix[cell // n, cell % n] = values[start + cell]
    return matrix


@kernel
def coefficient_conditional(
    priors: Priors, regression: Regression, moments: Moments, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the conditional precision of the free coefficients, and that times their mean."""
    (n_blocks, n, m), n_free = regression.coefficients.shape, len(regression.free)
    precision, linear = np.zeros((n_free, n_free)), np.empty(n_free)
    positions = np.full(len(values), -1)
    for position, cell in enumerate(regression.free):
        positions[cell] = position
        precision[position, position], linear[position] = priors.weights[cell], priors.totals[cell]
    for block in range(n_blocks if n_free else 0):
        cov = _square_at(values, regression.covariance[block], n).reshape((1, n, n))
        inverse, cells = invert_covariances(cov)[0][0], regression.coefficients[block]
        for entry in range(n * m):
            i, j = divmod(entry, m)
            position = positions[cells[i, j]]
            for k in range(n if position >= 0 else 0):
                linear[position] += inverse[i, k] * moments.gram[block, n + j, k]
                for column in range(m):
                    prior = inverse[i, k] * regression.prior_precision[block, j, column]
                    linear[position] += prior * regression.prior_mean[block, k, column]
                    coupling = prior + inverse[i, k] * moments.gram[block, n + j, n + column]
                    if positions[cells[k, column]] >= 0:
                        precision[position, positions[cells[k, column]]] += coupling
                    else:
                        linear[position] -= coupling * values[cells[k, column]]
    return precision, linear


@kernel
def draw_coefficients(
    priors: Priors,
    regression: Regression,
    moments: Moments,
    values: np.ndarray,
    spread: float,
    rng: np.random.Generator,
) -> None:
    """Draw the free coefficients; with a `spread` of 0 rather than 1, set them to their mean."""
    precision, draw = coefficient_conditional(priors, regression, moments, values)
    lower = factorise(precision)
    for i in range(len(draw)):
        for j in range(i):
            draw[i] -= lower[i, j] * draw[j]
        draw[i] /= lower[i, i]
    for i in range(len(draw) - 1, -1, -1):
        draw[i] += spread * rng.standard_normal()
        for j in range(i + 1, len(draw)):
            draw[i] -= lower[j, i] * draw[j]
        values[regression.free[i]] = draw[i] = draw[i] / lower[i, i]


@loop
def add_scatter(
    regression: Regression, moments: Moments, values: np.ndarray, given: Conditionals
) -> None:
    """Condition a regression's covariances on its terms and on its matrix-normal coefficients."""
    n_blocks, n, m = regression.coefficients.shape
    for block in range(n_blocks):
        cells, start = regression.coefficients[block], regression.covariance[block]
        gram, mean = moments.gram[block], regression.prior_mean[block]
        given.weights[start] += moments.counts[block]
        if m > 0 and regression.prior_precision[block, 0, 0] > 0.0:
            given.weights[start] += m
        for entry in range(n * n):
            i, k = divmod(entry, n)
            total = gram[i, k]
            for j in range(m):
                left = values[cells[i, j]]
                total -= left * gram[n + j, k] + gram[n + j, i] * values[cells[k, j]]
                for column in range(m):
                    right = values[cells[k, column]]
                    deviations = (left - mean[i, j]) * (right - mean[k, column])
                    total += deviations * regression.prior_precision[block, j, column]
                    total += left * right * gram[n + j, n + column]
            given.totals[start + entry] += total


@inner_kernel
def _inverse_wishart_root(dof: float, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return the Cholesky factor of an inverse-Wishart draw whose scale matrix is dof times I."""
    bartlett = np.zeros((n, n))
    for i in range(n):
        bartlett[i, i] = math.sqrt(2.0 * rng.standard_gamma(0.5 * (dof - n + 1 + i)) / dof)
        for j in range(i):
            bartlett[i, j] = rng.standard_normal() / math.sqrt(dof)
    return invert_lower(bartlett)


@inner_kernel
def _langevin_mean(root: np.ndarray, dof: float, step: float) -> tuple[float, np.ndarray]:
    """Return the log-density of such a Cholesky factor, and the mean of a Langevin step from it.

    The density is that of `_inverse_wishart_root` up to a constant, and includes the Jacobian.
    """
    n, inverse = len(root), invert_lower(root)
    cubed = product(product(inverse, inverse, True), inverse, False)
    log_density, mean = 0.0, np.zeros((n, n))
    # Near a singular matrix the gradient is so steep that an uncapped step would never return.
    cap = _MAX_DRIFT * math.sqrt(2.0 * step)
    for i in range(n):
        log_density += (dof + 1 + i) * math.log(inverse[i, i])
        for j in range(i + 1):
            log_density -= 0.5 * dof * inverse[i, j] ** 2
            gradient = dof * cubed[j, i] - ((dof + 1 + i) * inverse[i, i] if i == j else 0.0)
            mean[i, j] = root[i, j] + min(max(step * gradient, -cap), cap)
    return log_density, mean


@kernel
def langevin_step(root: np.ndarray, dof: float, rng: np.random.Generator) -> np.ndarray:
    """Return `root` after a Metropolis-adjusted Langevin step.

    The step leaves the distribution of `_inverse_wishart_root` invariant.
    """
    n = len(root)
    step = 0.5 / (dof * n ** (2 / 3))
    log_density, mean = _langevin_mean(root, dof, step)
    proposal, log_ratio = np.zeros((n, n)), -log_density
    for i in range(n):
        for j in range(i + 1):
            noise = rng.standard_normal()
            proposal[i, j] = mean[i, j] + math.sqrt(2.0 * step) * noise
            log_ratio += 0.5 * noise**2
        if not proposal[i, i] > 0.0:
            return root
    log_density, mean = _langevin_mean(proposal, dof, step)
    for i in range(n):
        for j in range(i + 1):
            log_ratio -= (root[i, j] - mean[i, j]) ** 2 / (4.0 * step)
    return proposal if log_ratio + log_density > -rng.standard_exponential() else root


@inner_kernel
def draw_covariances(
    priors: Priors, given: Conditionals, values: np.ndarray, rng: np.random.Generator
) -> None:
    """Update each free covariance Q Qᵀ in `values`, by a direct draw or a Langevin step.

    Q is standardised by the Cholesky factor of the conditional's scale matrix over its degrees of
    freedom. That factor depends only on what is held fixed, and frees the step of units and tuning.
    """
    n = priors.drift.coefficients.shape[1]
    for index, start in enumerate(priors.wisharts):
        dof, centre = given.weights[start], _square_at(given.totals, start, n)
        for cell in range(n * n):
            centre[cell // n, cell % n] /= dof
        standard = factorise(centre)
        if priors.langevin[index]:
            root = product(invert_lower(standard), factorise(_square_at(values, start, n)), False)
            root = langevin_step(root, dof, rng)
        else:
            root = _inverse_wishart_root(dof, n, rng)
        Q = product(standard, root, False)
        cov = product(Q, Q, True)
        for cell in range(n * n):
            values[start + cell] = cov[cell // n, cell % n]


@kernel
def parameter_conditionals(
    priors: Priors,
    rows: Rows,
    path: Path,
    moments: tuple[Moments, Moments, Moments],
    values: np.ndarray,
    rng: np.random.Generator,
) -> Conditionals:
    """Return the conditionals of all parameters but the regression coefficients.

    `moments` are those of the drift, the initial state and the noise. An `init_mean` with a
    normal-inverse-Wishart prior is integrated out, and must be drawn again afterwards.
    """
    given = jump_conditional(priors, path, rows)
    if priors.initial.prior_precision[0, 0, 0] > 0.0:
        draw_coefficients(priors, priors.initial, moments[1], values, 0.0, rng)
        given.weights[priors.initial.covariance[0]] -= 1.0
    add_scatter(priors.drift, moments[0], values, given)
    add_scatter(priors.initial, moments[1], values, given)
    add_scatter(priors.noise, moments[2], values, given)
    return given


@inner_kernel
def draw_parameters(
    priors: Priors,
    rows: Rows,
    path: Path,
    moments: tuple[Moments, Moments, Moments],
    values: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Update all free parameters in `values`, given the path and the sufficient statistics of y."""
    draw_coefficients(priors, priors.drift, moments[0], values, 1.0, rng)
    given = parameter_conditionals(priors, rows, path, moments, values, rng)
    draw_jump_parameters(priors, given, values, rng)
    draw_covariances(priors, given, values, rng)
    draw_coefficients(priors, priors.initial, moments[1], values, 1.0, rng)
