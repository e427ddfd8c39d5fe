"""Summarise the data by k-means, for the conjugate model to take its priors from.

Each cluster stands for a mode. Its centre and covariance say where y lies in that mode, the changes
of cluster say how often z jumps, and the decay of deviations from the centre suggests the drift.
The use of k-means follows appendix D.1 of Köhs, Alt and Koeppl (ICML 2022). Everything here is in
standard units: each column of the data has mean 0 and variance 1.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2, vq

_RESTARTS = 8
_MAX_CLUSTERED = 5_000  # More rows would only slow k-means down.
_MIN_VARIANCE = 1e-6  # A cluster needs some variance even if the data take a few exact values.
_CLEAR_CHANGE = 0.5  # The lag is long enough once deviations change by this share over it.


class Clusters(NamedTuple):
    """Holds the clusters of the data, in ascending order of their centres."""

    labels: np.ndarray  # (N,)
    centres: np.ndarray  # (K, n)
    covariances: np.ndarray  # (K, n, n), positive definite


def _centres(points: np.ndarray, n_modes: int) -> np.ndarray:
    """Return the centres from the best of several runs of k-means.

    The seed is fixed, so equal data give equal priors.
    """
    rng = np.random.default_rng(0)
    if len(points) > _MAX_CLUSTERED:
        _, distinct = np.unique(points, axis=0, return_index=True)
        chosen = [*rng.choice(len(points), _MAX_CLUSTERED), *rng.permutation(distinct)[:n_modes]]
        points = points[chosen]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        runs = [kmeans2(points, n_modes, 30, minit="++", rng=rng)[0] for _ in range(_RESTARTS)]
    return min(runs, key=lambda centres: np.square(vq(points, centres)[1]).sum())


def find_clusters(points: np.ndarray, n_modes: int) -> Clusters:
    """Cluster (N, n) points without missing values."""
    n = points.shape[1]
    # Rounding keeps the last bits, which depend on the user's units, from deciding ties.
    rounded = np.round(points, 6)
    if (distinct := len(np.unique(rounded, axis=0))) < n_modes:
        raise ValueError(
            f"`n_modes` is {n_modes}, but `x` has only {distinct} distinct values, too few to "
            "place that many modes. Ask for fewer modes."
        )
    centres = _centres(rounded, n_modes)
    centres = centres[np.lexsort(centres.T[::-1])]
    labels = vq(rounded, centres)[0]
    residuals = points - centres[labels]
    pooled = np.diag(np.maximum(np.square(residuals).mean(0), _MIN_VARIANCE))
    members = [residuals[labels == mode] for mode in range(n_modes)]
    # n + 1 imaginary points at the pooled variance keep a small or flat cluster non-singular.
    covariances = [(r.T @ r + (n + 1) * pooled) / (len(r) + n + 1) for r in members]
    return Clusters(labels, centres, np.array(covariances))


def count_switches(labels: np.ndarray, linked: np.ndarray) -> int:
    """Count the changes of label, leaving out the one-row visits that noise causes.

    `linked` says which pairs of adjacent rows belong to the same series.
    """
    labels = labels.copy()
    flickers = np.flatnonzero(linked[:-1] & linked[1:] & (labels[:-2] == labels[2:]))
    labels[flickers + 1] = labels[flickers]
    return int((linked & (labels[1:] != labels[:-1])).sum())


def relaxation(
    white: np.ndarray, members: np.ndarray, ahead: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate a cluster's stable drift matrix A, and return its damping and its rotation.

    These are symmetric and antisymmetric, and A = rotation - damping, with one row as the unit of
    time.

    `white` holds whitened deviations from the centre of the cluster with the rows `members`, and
    `ahead` says how many rows follow each row in its series. The deviation some rows on is
    regressed on the present one, doubling the lag until the change stands out. Least squares would
    mistake observation noise for fast decay, so the row before serves as an instrumental variable.
    """
    n, lag = white.shape[1], 1
    while True:
        starts = members[ahead[members] > lag]
        count, present = max(len(starts), 1), white[starts + 1]
        now, later = (rows.T @ white[starts] / count for rows in (present, white[starts + 1 + lag]))
        # The ridge is the size of sampling error: without any memory, the decay is immediate.
        ridge = np.eye(n) * max(np.square(present).sum() / count, n) / count
        change = later @ now.T @ np.linalg.inv(now @ now.T + ridge) - np.eye(n)
        if (
            np.linalg.norm(change, 2) > _CLEAR_CHANGE
            or 2 * (ahead[members] > 2 * lag).sum() < count
        ):
            break
        lag *= 2
    speeds, axes = np.linalg.eigh(-(change + change.T) / 2)
    # A decay too slow to be told from none counts as the slowest that could be.
    speeds = np.clip(speeds, min(np.sqrt(lag / count), 1.0), 1.0)
    return axes * speeds @ axes.T / lag, (change - change.T) / (2 * lag)
