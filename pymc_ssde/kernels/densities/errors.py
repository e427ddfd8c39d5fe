"""Compute how far each observation lies from its mean, which is an affine function of y."""

import numpy as np

from ..jit.compilation import kernel
from ..kalman.sites import OBSERVATION, OFFSET
from ..linalg.arrays import LOADING


@kernel
def errors_and_scales(
    values: np.ndarray, indices: np.ndarray, rows: np.ndarray, modes: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's error in units of its scale, and that scale.

    `indices` (1 or K, E, 3 + n) locates the observation, the offset, the loadings and the scale in
    `values`. `rows` (E,) has each observation's row, and `modes` and `states` have z and y by row.
    """
    errors, scales = np.empty(len(rows)), np.empty(len(rows))
    for entry, row in enumerate(rows):
        layer, mean = modes[row] if len(indices) > 1 else 0, 0.0
        for axis in range(states.shape[1]):
            mean += values[indices[layer, entry, LOADING + axis]] * states[row, axis]
        mean += values[indices[layer, entry, OFFSET]]
        scales[entry] = values[indices[layer, entry, -1]]
        errors[entry] = (values[indices[layer, entry, OBSERVATION]] - mean) / scales[entry]
    return errors, scales
