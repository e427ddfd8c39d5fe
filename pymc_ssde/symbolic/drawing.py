"""This module draws from a distribution whose parameters are undefined in some entries."""

import warnings

import numpy as np
from pytensor.tensor.random.op import RandomVariable


def draw_where_defined(
    op: RandomVariable, parameters: list, shape: tuple, name: str, rng: np.random.Generator
) -> np.ndarray:
    """Draw the entries that can be drawn and mark the rest, since an error would lose all of them.

    An entry that has a NaN among its parameters is NaN, or -1 if it is an integer. One that NumPy
    cannot draw, such as a count that is too large, is NaN or the largest integer, with a warning.
    """
    batch = shape[: len(shape) - op.ndim_supp]
    if not any(np.isnan(values).any() for values in parameters):
        try:
            return op.rng_fn(rng, *parameters, batch or None)
        except ValueError:
            pass
    is_float = op.dtype.startswith("float")
    draw, defined = np.full(shape, np.nan if is_float else -1, op.dtype), np.ones(batch, bool)
    parameters = [
        np.broadcast_to(values, batch + np.shape(values)[np.ndim(values) - core :])
        for values, core in zip(parameters, op.ndims_params, strict=True)
    ]
    for values in parameters:
        defined &= ~np.isnan(values).reshape(*batch, -1).any(axis=-1)
    try:
        draw[defined] = op.rng_fn(rng, *(own[defined] for own in parameters), (defined.sum(),))
        return draw
    except ValueError:
        pass
    for index in map(tuple, np.argwhere(defined)):
        try:
            draw[index] = op.rng_fn(rng, *(values[index] for values in parameters), None)
        except ValueError as error:
            draw[index] = mark = np.nan if is_float else np.iinfo(op.dtype).max
            warnings.warn(
                f"Some values of {name} cannot be drawn ({error}) and are stored as {mark}. They "
                "play no part in the fit. Far from the data, y can take extreme values: drop such "
                "rows, or give the drift and diffusion tighter priors.",
                stacklevel=1,
            )
    return draw
