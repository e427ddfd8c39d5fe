"""Reading the curves and the bands of a plot back from its axes."""

import numpy as np

_DATA = "data", "residuals", "autocorrelation"


def curve(ax, *labels):
    """The points of the first line with one of these labels, by default that of the data."""
    for line in ax.lines:
        if line.get_label() in (labels or _DATA):
            return line.get_xydata().T
    heights, edges, _ = ax.patches[0].get_data()
    return (edges[1:] + edges[:-1]) / 2, heights


def band(ax):
    """The lower and the upper edge of the band, at the points of the data."""
    at = curve(ax)[0]
    if any(line.get_label() == "2.5%" for line in ax.lines):
        return [np.interp(at, *curve(ax, label)) for label in ("2.5%", "97.5%")]
    if ax.patches:
        high, _, low = ax.patches[0].get_data()
        return low, high
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return [np.array([pick(y[x == own]) for own in at]) for pick in (np.min, np.max)]


def outside(ax):
    """The share of the horizontal axis along which the data leave the band."""
    (at, values), (low, high) = curve(ax), band(ax)
    return np.average((values < low - 1e-12) | (values > high + 1e-12), weights=np.gradient(at))
