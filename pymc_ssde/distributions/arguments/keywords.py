"""This module explains a call of a process that does not fit its signature.

The processes share many arguments, so one that is given to the wrong process is usually a wish for
a feature that is found elsewhere. Python's own error would not say where.
"""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Declare = TypeVar("_Declare", bound=Callable)

_SIGNATURES: dict[str, inspect.Signature] = {}

_BY_ROW = "give {} a leading axis with one entry for each row, and pass `group`=np.arange(N)"
_IN_DRIFT = "Write the linear drift as `drift`, such as lambda t, y, mode: A[mode] * y + b[mode]."
# By default, an error only names the processes that take the argument.
_ADVICE = {
    ("MarkovJumpProcess", "inputs"): f"For known inputs here, {_BY_ROW.format('`rates`')}.",
    ("MarkovJumpProcess", "observed_modes"): "Here the known modes are called `observed`.",
    ("MarkovJumpProcess", "dt"): "This process is exact and takes no steps, so leave it out.",
    ("SwitchingSDE", "inputs"): f"For known inputs here, {_BY_ROW.format('`A`, `b` or `D`')}.",
    ("SwitchingSDE", "observed_modes"): "Give the known modes to `z`, as its `observed`.",
    ("SwitchingSDE", "dt"): "This process is exact and takes no steps, so leave it out.",
    ("SwitchingSDE", "drift"): "Give a drift that is linear in y as `A` and `b`.",
    ("HybridSDE", "A"): _IN_DRIFT,
    ("HybridSDE", "b"): _IN_DRIFT,
    ("HybridSDE", "z"): "It declares its own z, from `z_name` and `rates`.",
    ("HybridSDE", "name"): "Name its two variables with `z_name` and `y_name`.",
    ("HybridSDE", "observed"): (
        "Give known modes as `observed_modes`. Its y cannot be observed without noise, so give "
        "that a likelihood, such as `pm.Normal` with a small sigma."
    ),
}
# Only a HybridSDE takes a function, and it calls that by this name.
_FUNCTIONS = {"rates": "rates", "D": "D", "Q": "Q", "A": "drift", "b": "drift"}


def _unknown(process: str, name: str) -> str:
    """Return the error text for a keyword that a process does not have."""
    text, own = f"{process} takes no `{name}`", _SIGNATURES[process].parameters
    if owners := [key for key, other in _SIGNATURES.items() if name in other.parameters]:
        advice = f"Declare a {' or a '.join(owners)} to use it."
        if process == "SwitchingSDE" and "MarkovJumpProcess" in owners:
            advice = "Give it to the MarkovJumpProcess `z`, whose rows and modes the SDE shares."
        advice = _ADVICE.get((process, name), advice)
        return f"{text}, which is an argument of {' and '.join(owners)}. {advice}"
    names = {key.lower(): key for other in _SIGNATURES.values() for key in other.parameters}
    nearest = [names[key] for key in difflib.get_close_matches(name.lower(), names)]
    if not nearest:
        return f"{text}. Its arguments are {', '.join(own)}."
    meant = next((key for key in nearest if key in own), nearest[0])
    return f"{text}. Did you mean `{meant}`?" + (
        "" if meant in own else f" {_unknown(process, meant)}"
    )


def _check(process: str, args: tuple, kwargs: dict[str, Any]) -> None:
    """Raise a ValueError unless the process takes these arguments."""
    signature = _SIGNATURES[process]
    if unknown := [name for name in kwargs if name not in signature.parameters]:
        raise ValueError(_unknown(process, unknown[0]))
    try:
        given = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        required = [own for own in signature.parameters.values() if own.default is own.empty]
        call = ", ".join(own.name + "=..." * (own.kind is own.KEYWORD_ONLY) for own in required)
        raise ValueError(f"Call {process}({call}), with all else by name ({error}).") from None
    for name, there in () if process == "HybridSDE" else _FUNCTIONS.items():
        if callable(given.get(name)):
            raise ValueError(
                f"`{name}` is a function, which {process} does not take. A HybridSDE takes one as "
                f"its `{there}`. If it depends only on known inputs, "
                f"{_BY_ROW.format('its values')}."
            )


def explains_arguments(declare: _Declare) -> _Declare:
    """Decorate the `__new__` of a process, so that a call that does not fit gets a ValueError."""
    process, whole = declare.__qualname__.partition(".")[0], inspect.signature(declare)
    _SIGNATURES[process] = whole.replace(parameters=list(whole.parameters.values())[1:])

    @functools.wraps(declare)
    def checked(cls: type, /, *args: Any, **kwargs: Any) -> Any:
        _check(process, args, kwargs)
        return declare(cls, *args, **kwargs)

    return cast(_Declare, checked)
