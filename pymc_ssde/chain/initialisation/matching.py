"""Compare two lists of the mode of each row, which may number the modes differently."""

import numpy as np
from scipy.optimize import linear_sum_assignment

_DISTINCT = 0.08  # the share of the rows on which distinct lists differ
_ALIKE = 0.7  # the least share of a mode's rows, in either list, on which alike lists agree


def renumbered(modes: np.ndarray, like: np.ndarray, n_modes: int) -> np.ndarray:
    """Return `modes` under the numbering that agrees best with the modes `like`."""
    overlap = np.bincount(modes * n_modes + like, minlength=n_modes**2).reshape(n_modes, n_modes)
    return linear_sum_assignment(overlap, maximize=True)[1][modes]


def are_alike(modes: np.ndarray, other: np.ndarray, n_modes: int) -> bool:
    """Tell whether two lists give each mode much the same rows, as they are numbered."""
    in_both = np.bincount(modes[modes == other], minlength=n_modes)
    in_either = np.bincount(np.r_[modes, other], minlength=n_modes) - in_both
    return bool((in_both >= _ALIKE * in_either).all())


def are_distinct(modes: np.ndarray, other: np.ndarray, n_modes: int) -> bool:
    """Tell whether two lists differ in more than a few rows, however they are numbered."""
    return bool((renumbered(modes, other, n_modes) != other).mean() > _DISTINCT)
