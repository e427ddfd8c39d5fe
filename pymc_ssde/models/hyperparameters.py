"""Choose the conjugate model's hyperparameters from the data, and apply the user's overrides.

As in appendix D.1 of Köhs, Alt and Koeppl (ICML 2022), the defaults come from k-means. Take a
cluster with the centre μ and the covariance Σ, whose deviations decay at the rate γ. A linear SDE
settles in that cluster if

    b = -A μ,    D = 2 γ Σ.

The prior of the drift is centred on such a b, and the scale of D's prior is half that D, since
observation noise may explain the rest. The rates expect about as many jumps as there are changes of
cluster. Unlike the paper's, all defaults follow a change in the units of time or of the data.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtri

from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.inverse_wishart import check_definite, check_dof
from pymc_ssde.frames.columns import read_floats
from pymc_ssde.models.clusters import count_switches, find_clusters, relaxation

_SHARE = 0.5  # The diffusion and the noise each get this share of a cluster's variance.
_PRIOR_GAPS = 2.0  # The drift's prior is worth so many gaps; with less, it is often unstable.


class Hyperparameters(NamedTuple):
    """Holds the hyperparameters in the units of the data. `conjugate_model` explains each."""

    init_concentration: np.ndarray  # (K,)
    init_location: np.ndarray  # (n,)
    init_weight: np.ndarray  # ()
    init_scale: np.ndarray  # (n, n)
    init_dof: np.ndarray  # ()
    rate_shape: np.ndarray  # (K (K - 1),)
    rate_exposure: np.ndarray  # (K (K - 1),)
    drift_mean: np.ndarray  # (K, n, n + 1)
    drift_precision: np.ndarray  # (K, n + 1, n + 1), held as a root R of the precision R Rᵀ
    D_scale: np.ndarray  # (K, n, n), or (n, n) if shared
    D_dof: np.ndarray  # (K,), or () if shared
    obs_scale: np.ndarray  # (n, n)
    obs_dof: np.ndarray  # ()


def _mode_prior(
    centre: np.ndarray, factor: np.ndarray, damping: np.ndarray, rotation: np.ndarray, gap: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean of [A, b], the root of its precision, and the D that would fill the cluster.

    `factor` is the Cholesky factor of the cluster's covariance. A prior centred on too slow a decay
    rules out the true one, whereas one centred on too fast a decay is merely wide. So the mean lies
    midway, on a log scale, between the estimated decay and a decay within one row.
    """
    speeds, axes = np.linalg.eigh(damping)
    A = factor @ (rotation - axes * np.sqrt(speeds) @ axes.T) @ np.linalg.inv(factor) / gap
    root = block_diag(factor, 1.0)
    root[:-1, -1] = centre
    D = 2 * factor @ damping @ factor.T / gap
    return np.column_stack([A, -A @ centre]), root * np.sqrt(_PRIOR_GAPS * gap), D


def _noise_bound(points: np.ndarray, series: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Return, for each column of the data, a variance that the noise cannot exceed by much.

    It is the smaller of the variance `within` clusters and a robust estimate of Var(Δx) / 2.
    """
    squares = pd.DataFrame(points).groupby(series).diff() ** 2
    return np.fmin(squares[squares > 0].median().to_numpy() / (2 * chdtri(1, 0.5)), within)


def empirical_hyperparameters(
    timeline: Timeline, x: np.ndarray, n_modes: int, shared_D: bool
) -> tuple[Hyperparameters, int]:
    """Return the defaults for (N, n) data with NaN, and the number of jumps that they expect."""
    elapsed, n = timeline.elapsed(timeline.times, timeline.series), x.shape[1]
    span = elapsed[timeline.order[timeline.first[1:] - 1]].sum()
    seen = timeline.order[~np.isnan(x[timeline.order]).all(1)]
    series, gaps = timeline.series[seen], np.diff(elapsed[seen])
    linked = np.diff(series) == 0
    if not (linked & (gaps > 0)).any():
        raise ValueError(
            "`times` must hold two different times at which `x` is observed within one series, "
            "or the data say nothing about a time scale. Check `times` and `series`."
        )
    gap = np.median(gaps[linked & (gaps > 0)])
    offset, unit = np.nanmean(x, 0), np.nanstd(x, 0)
    standard = (x[seen] - offset) / unit
    # For clustering only, a missing channel takes its nearest earlier value in the series.
    points = pd.DataFrame(standard).groupby(series).ffill().fillna(0.0).to_numpy()
    labels, centres, covariances = find_clusters(points, n_modes)

    by_mode, ahead = [], np.searchsorted(series, series, "right") - 1 - np.arange(len(series))
    for mode, (centre, covariance) in enumerate(zip(centres, covariances, strict=True)):
        factor = np.linalg.cholesky(covariance)
        white = np.linalg.solve(factor, (points - centre).T).T
        damping, rotation = relaxation(white, np.flatnonzero(labels == mode), ahead)
        level, spread = offset + unit * centre, unit[:, None] * factor
        by_mode.append(_mode_prior(level, spread, damping, rotation, gap))
    drift_mean, drift_root, D = (np.array(part) for part in zip(*by_mode, strict=True))
    noise = _noise_bound(standard, series, covariances.mean(0).diagonal()) * unit**2
    first_labels = labels[np.concatenate([[True], ~linked])]
    jumps, n_rates = 1 + count_switches(labels, linked), n_modes * (n_modes - 1)
    dof = np.array(n + 2.0)
    return Hyperparameters(
        init_concentration=1 + np.bincount(first_labels, minlength=n_modes) / len(first_labels),
        init_location=offset + unit * centres.mean(0),
        init_weight=np.array(1.0),
        init_scale=np.diag(unit**2),
        init_dof=dof,
        rate_shape=np.ones(n_rates),
        rate_exposure=np.full(n_rates, (n_modes - 1) * span / jumps),
        drift_mean=drift_mean,
        drift_precision=drift_root,
        D_scale=_SHARE * (D.mean(0) if shared_D else D),
        D_dof=dof if shared_D else np.full(n_modes, dof),
        obs_scale=_SHARE * np.diag(noise),
        obs_dof=dof,
    ), jumps


def _read_override(name: str, given: Any, shape: tuple[int, ...], n: int) -> np.ndarray:
    """Check one of the user's hyperparameters, and return it as `Hyperparameters` holds it."""
    square = name.endswith(("_scale", "_precision"))
    try:
        value = read_floats(given)
        if square and value.ndim < 2 and (value.ndim == 0 or shape[-1] == 1):
            value = value[..., None, None] * np.eye(shape[-1])
        elif name == "drift_mean" and n == 1 and value.ndim == 2:
            value = value[:, None]
        if square and value.shape[-2:] != shape[-2:]:
            raise ValueError("it is not a matrix of that size")
        value = np.broadcast_to(value, shape).copy()
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be numbers that broadcast to shape {shape}, not {given!r}. To give it "
            "a prior of its own, write the model with MarkovJumpProcess and SwitchingSDE."
        ) from None
    if not np.isfinite(value).all():
        raise ValueError(f"`{name}` must be finite, but is {given!r}. Omit it for the default.")
    if square:
        check_definite(name, value)
    elif name.endswith("_dof"):
        check_dof(name, value, n)
    elif name not in ("init_location", "drift_mean") and (value <= 0).any():
        raise ValueError(f"`{name}` must be positive, but is {given!r}. Omit it for the default.")
    return np.linalg.cholesky(value) if name == "drift_precision" else value


def override(defaults: Hyperparameters, overrides: dict[str, Any]) -> Hyperparameters:
    """Replace the named hyperparameters. A new `rate_shape` alone keeps the rates' prior mean."""
    if unknown := sorted(set(overrides) - set(defaults._fields)):
        raise ValueError(
            f"`{unknown[0]}` is not an argument of conjugate_model. Its hyperparameters are "
            f"{', '.join(defaults._fields)}."
        )
    n = len(defaults.init_location)
    given = {
        name: _read_override(name, value, getattr(defaults, name).shape, n)
        for name, value in overrides.items()
        if value is not None
    }
    if "rate_shape" in given:
        given.setdefault("rate_exposure", defaults.rate_exposure * given["rate_shape"])
    return defaults._replace(**given)
