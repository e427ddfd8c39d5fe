"""This module reads the `inputs` of a `HybridSDE`, and finds those that each function names."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.parameters import as_parameter
from pymc_ssde.distributions.arguments.timeline import Timeline, first_row
from pymc_ssde.frames.columns import frame_columns, read_column
from pymc_ssde.symbolic.evaluation import is_fixed, non_finite_arrays, shape_of, value_of
from pymc_ssde.symbolic.named_axes import as_plain

_BY_KEYWORD = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
_BY_POSITION = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def _has_whole_type(value: Any) -> bool:
    """Tell whether an input was given as integers, and so may serve as an index."""
    if isinstance(value, Variable):
        return "int" in value.dtype
    return (read_column(value) if np.ndim(value) == 1 else np.asarray(value)).dtype.kind in "iu"


def _require_finite(name: str, tensor: TensorVariable, timeline: Timeline) -> None:
    """Refuse an input that is NaN or infinite in some row, whatever the parameters are."""
    rvs = pm.modelcontext(None).basic_RVs
    used = set(rvs).intersection(ancestors([tensor], rvs))

    def undefined(arrays: dict) -> np.ndarray:
        known = {rv: np.full(shape_of(rv), 0.7).astype(rv.dtype) for rv in used}
        return ~np.isfinite(value_of(tensor, known | arrays))

    if is_fixed(tensor):
        bad = undefined({})
    elif gaps := non_finite_arrays([tensor]):
        filled = {item: np.nan_to_num(own, True, 0.5, 0.5, 0.5) for item, own in gaps.items()}
        bad = undefined({}) & ~undefined(filled)
    else:
        return
    if bad.any():
        raise ValueError(
            f"`{name}` is NaN or infinite in {timeline.place(first_row(bad))}. An input holds from "
            "its row to the next, so fill that value in, for example with the one before it."
        )


def _read_input(key: Any, value: Any, timeline: Timeline) -> TensorVariable:
    """Check one input, and return it with an entry for each row, as int64 or float64."""
    if not (isinstance(key, str) and key.isidentifier()):
        raise ValueError(
            f"`inputs` has the key {key!r}, which no function can have as an argument. Use a plain "
            'name, such as "dose".'
        )
    name, n_rows = f'inputs["{key}"]', timeline.n_rows
    value = as_plain([value])[0] if isinstance(value, Variable) else value
    tensor = as_parameter(name, value).astype("float64")
    tensor = tensor if tensor.ndim else pt.broadcast_to(tensor, (n_rows,))
    if tensor.type.shape[0] != n_rows or 0 in tensor.type.shape:
        raise ValueError(
            f"`{name}` has shape {tensor.type.shape}, but `times` has {n_rows} rows. Give one "
            "entry for each row. Spread values by series over their rows, as gain[cell] does."
        )
    _require_finite(name, tensor, timeline)
    is_listed = isinstance(value, list | tuple) and not is_fixed(tensor)
    return tensor.astype("int64") if not is_listed and _has_whole_type(value) else tensor


def read_inputs(inputs: Any, timeline: Timeline) -> dict[str, TensorVariable]:
    """Check `inputs`, which may be a dict or a frame, and return a tensor for each."""
    if (columns := frame_columns(inputs)) is not None:
        inputs = dict(columns)
    if not (inputs is None or isinstance(inputs, Mapping)):
        raise ValueError(
            f'`inputs` must map names to values by row, as in {{"dose": dose}}, not {inputs!r:.60}.'
        )
    return {key: _read_input(key, value, timeline) for key, value in (inputs or {}).items()}


def named_inputs(name: str, function: Callable, leading: tuple[str, ...], given: Any) -> list[str]:
    """Return those of the `given` inputs that a function names after its `leading` arguments."""
    parameters = list(inspect.signature(function).parameters.values())
    taken = [own.name for own in parameters if own.kind in _BY_POSITION][: len(leading)]
    call = f"It is called as {name}({', '.join(leading)})"
    is_short = len(taken) < len(leading) and not any(p.kind is p.VAR_POSITIONAL for p in parameters)
    if is_short or any(
        own in given and own != usual for own, usual in zip(taken, leading, strict=False)
    ):
        raise ValueError(
            f"`{name}` takes ({', '.join(own.name for own in parameters)}). {call}, so give it all "
            "of those arguments first, even if it does not use them, and any inputs after them."
        )
    others = [own for own in parameters if own.name not in taken]
    for own in others:
        if own.kind in _BY_KEYWORD and own.default is own.empty and own.name not in given:
            raise ValueError(
                f"`{name}` has the argument {own.name!r}, but `inputs` has "
                f"{f'only {list(given)}' if given else 'nothing'}. {call}, and any further "
                "argument must be a key of `inputs`."
            )
    if any(own.kind is own.VAR_KEYWORD for own in others):
        return [key for key in given if key not in taken]
    return [own.name for own in others if own.kind in _BY_KEYWORD and own.name in given]
