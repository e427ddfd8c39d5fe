"""This module reads and checks the parameters and the data that the distributions are given."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.timeline import as_column, first_row
from pymc_ssde.frames.columns import read_floats, without_categories
from pymc_ssde.symbolic.evaluation import is_fixed, prior_draws, shape_of, value_of


def _has_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_tensor(item) for item in value)
    return isinstance(value, Variable)


def _stack(value: Any) -> TensorVariable:
    if isinstance(value, list | tuple):
        return pt.stack([_stack(item) for item in value])
    return pt.as_tensor_variable(value if isinstance(value, Variable) else read_floats(value))


def as_parameter(name: str, value: Any) -> TensorVariable:
    """Convert numbers, a tensor, or nested lists of both to a float tensor of known shape."""
    try:
        if value is None:
            raise TypeError("it is None")
        tensor = _stack(value) if _has_tensor(value) else pt.constant(read_floats(value))
    except (TypeError, ValueError) as error:
        message = f"`{name}` must be numbers or a PyTensor expression of one shape ({error})."
        if name in ("D", "Q") and isinstance(value, tuple):
            message += " Of what pm.LKJCholeskyCov returns, pass the first item as `Q`."
        raise ValueError(message) from None
    tensor = tensor if tensor.dtype.startswith("float") else tensor.astype("float64")
    return pt.specify_shape(tensor, shape_of(tensor)) if None in tensor.type.shape else tensor


def is_stationary(name: str, value: Any) -> bool:
    """Tell whether an argument is the word "stationary", and refuse any other text."""
    if isinstance(value, str) and value != "stationary":
        raise ValueError(f'`{name}` is {value!r}. Give numbers, or the word "stationary".')
    return isinstance(value, str)


def as_data(name: str, values: Any) -> np.ndarray:
    """Read observations as floats, with NaN for what is masked or missing."""
    try:
        values = read_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be numbers ({error}). Convert text with pandas.to_numeric, and use NaN "
            "for a missing value."
        ) from None
    if (infinite := np.isinf(np.atleast_1d(values))).any():
        raise ValueError(
            f"`{name}` is infinite in row {first_row(infinite)}. Use NaN for a missing value."
        )
    return values


def _where(flags: np.ndarray) -> str:
    """Say where the first flag is set, without the axes of length one that were added."""
    match np.argwhere(flags.squeeze())[0].tolist():
        case []:
            return ""
        case [row]:
            return f" in row {row}"
        case index:
            return f" at index {tuple(index)}"


def known_value(name: str, tensor: TensorVariable) -> np.ndarray | None:
    """Return the value of a parameter that is not random, and check that it is finite."""
    if not is_fixed(tensor):
        return None
    value = np.asarray(value_of(tensor))
    if (bad := ~np.isfinite(value)).any():
        raise ValueError(
            f"`{name}` must be finite, but holds {value[bad][0]}{_where(bad)}. Replace that value, "
            "or the one that it is computed from."
        )
    return value


def _not_symmetric(name: str, where: str = "") -> ValueError:
    cure = "pass it as `Q`" if name == "D" else "pass L @ L.T"
    return ValueError(
        f"`{name}` must be a covariance, but is not symmetric{where}. If it is a factor L, {cure}."
    )


def _scales(matrices: np.ndarray) -> np.ndarray:
    """Return the products of standard deviations, which bound the entries of a covariance."""
    variances = np.abs(np.einsum("...ii->...i", matrices))
    return np.sqrt(variances[..., :, None] * variances[..., None, :])


def lopsided(matrices: np.ndarray, tolerance: float) -> np.ndarray:
    """Return a mask of the entries that differ from their mirror image by more than a tolerance."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(matrices - matrices.mT) > tolerance * _scales(matrices)


def check_symmetric_prior(name: str, matrices: TensorVariable) -> None:
    """Refuse a random covariance that is asymmetric in all of a few draws from its prior.

    The model would have zero density wherever NUTS stepped.
    """
    draws = prior_draws(matrices, 8) if matrices.type.shape[-1] > 1 else None
    if draws is not None and all(own.any() for own in lopsided(draws, 1e-4)):
        raise _not_symmetric(name)


def check_covariance(name: str, matrices: np.ndarray | None) -> None:
    """Require symmetric positive semi-definite matrices along the last two axes."""
    if matrices is None:
        return
    variances = np.einsum("...ii->...i", matrices)
    if (negative := variances < 0).any():
        raise ValueError(
            f"`{name}` must be a variance or a covariance, but holds the negative variance "
            f"{variances[negative][0]}{_where(negative)}. Use zero for no noise."
        )
    if (unequal := lopsided(matrices, 1e-6)).any():
        raise _not_symmetric(name, _where(unequal))
    scales = _scales(matrices)
    correlations = matrices / np.where(scales > 0, scales, 1.0)
    indefinite = (np.abs(matrices) > 1.001 * scales).any(axis=(-2, -1))
    if not indefinite.any():
        indefinite = np.linalg.eigvalsh(correlations).min(axis=-1) < -1e-6
    if indefinite.any():
        raise ValueError(
            f"`{name}` must be a covariance, but is not positive semi-definite"
            f"{_where(indefinite)}. Check its off-diagonal entries, or build it as L @ L.T."
        )


def read_group(group: Any, n_rows: int, n_groups: int | None, name: str = "group") -> np.ndarray:
    """Check `group`, and return the group of each row as an integer.

    `n_groups` is None if no parameter has a group axis. All rows are then in group 0.
    """
    if group is None:
        return np.zeros(n_rows, np.int64)
    values = without_categories(as_column(name, group, n_rows)).to_numpy()
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"`{name}` must be integers, but row 0 is {values[0]!r}. Number the labels, for "
            "example with pandas.factorize."
        )
    bad = (values < 0) | (values != np.floor(values)) | (values >= (n_groups or np.inf))
    if bad.any():
        limit = "" if n_groups is None else f" to {n_groups - 1}"
        raise ValueError(
            f"`{name}` is {values[first_row(bad)]} in row {first_row(bad)}, but must be an integer "
            f"from 0{limit}: it indexes the leading axis of the grouped parameters."
        )
    if n_groups is None:
        warnings.warn(
            f"`{name}` has no effect, since no parameter has a leading group axis: that is "
            "(G, K, K) for rates, and (G, K), or (G, K, n) and (G, K, n, n), for A, b and D.",
            stacklevel=4,
        )
        return np.zeros(n_rows, np.int64)
    return values.astype(np.int64)
