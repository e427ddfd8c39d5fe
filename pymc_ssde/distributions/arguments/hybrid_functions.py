"""This module calls the `drift` and `rates` of a HybridSDE, and refuses those that cannot work.

The user writes them for many points (t, y) at once, but kernels evaluate them at one point at a
time. So they are tried on examples here, to show that no point's result depends on another point.
"""

import bisect
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.callbacks.field import NO_GRADIENT, Term, slopes
from pymc_ssde.callbacks.index_guards import HiddenIndex, guarded
from pymc_ssde.distributions.arguments.capacity import MAX_MODES
from pymc_ssde.kernels.hybrid.scheme import FUNCTIONS, IndexOutOfRange
from pymc_ssde.symbolic.evaluation import is_fixed, prior_draws, shape_of, value_of
from pymc_ssde.symbolic.graph import is_random, substitute
from pymc_ssde.symbolic.named_axes import as_plain

_COUNT = 37  # points in a trial; a prime that no axis of the model is likely to have
_ALONE = 0, 1, 17, _COUNT - 1  # the points that are also tried alone
_MOST_TIMES = 20_000  # Indices are tried at so many times. The kernels check them at all others.
_BY_POINT = (
    f"It is called at points of its own, here {_COUNT}, not at the rows, and must return a value "
    "for each. Use pt.interp(t, ...) for an input that changes over time, b[mode] for a parameter "
    "by mode, y[:, 0] for a component (y is a vector if `init_cov` is a matrix), "
    "pt.full_like(t, b) for a constant beside others, and PyTensor's functions in place of NumPy's "
    "and of `if`."
)


class PointwiseFunction:
    """This class tests a user's function of times (M,) and states (M, *state_shape).

    `call` is how a call of the function is written in error messages.
    """

    def __init__(self, call: str, function: Callable, state_shape: tuple[int, ...]) -> None:
        self._call, self._function, self._state_shape = call, function, state_shape
        self._name = call.partition("(")[0]
        self._time = pt.tensor("t", dtype="float64", shape=(_COUNT,))
        self._state = pt.tensor("y", dtype="float64", shape=(_COUNT, *state_shape))
        declared = pm.modelcontext(None).named_vars
        count = len(declared)
        self._result, self._guards = self._of(self._time, self._state)
        if names := list(declared)[count:]:
            raise self._refusal(f"declares {names[0]}. Declare it in the model, outside of it.")

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"`{self._name}` is refused: {self._call} {cause}")

    def _failure(self, error: Exception) -> ValueError:
        """Return the error that explains an exception raised by the user's function."""
        text = str(error).strip().partition("\n")[0]
        return self._refusal(
            f"fails for y of shape {self._state.type.shape} ({type(error).__name__}: {text:.200}). "
            f"{_BY_POINT}"
        )

    def _of(self, time: TensorVariable, state: TensorVariable) -> Term:
        """Call the function, and return its result with the guards that check its indices."""
        try:
            result = self._function(time, state)
            if isinstance(result, Variable):
                [result] = as_plain([result])
            result = pt.as_tensor(result).astype("float64")
            return Term(*guarded(result, set(pm.modelcontext(None).named_vars.values())))
        except HiddenIndex:
            raise self._refusal(
                "indexes an array within a loop such as scan, where its range cannot be checked. "
                "Index it outside of the loop."
            ) from None
        except Exception as error:
            raise self._failure(error) from error

    def _examples(self, rng: np.random.Generator) -> Iterator[dict]:
        """Yield values for the model's variables: first numbers up to 1, and then prior draws."""
        rvs = pm.modelcontext(None).basic_RVs
        used = [rv for rv in ancestors([self._result], rvs) if rv in rvs]
        mild = {rv: np.ceil(rng.uniform(0.3, 0.9, shape_of(rv)) * 99) / 99 for rv in used}
        yield {rv: own if "float" in rv.dtype else np.ceil(own) for rv, own in mild.items()}
        draws = {rv: prior_draws(rv, 2) for rv in used}
        yield {rv: mild[rv] if own is None else own[0] for rv, own in draws.items()}

    def _trials(self, clock: np.ndarray) -> Iterator[tuple[dict, np.ndarray]]:
        """Yield example inputs with the result for each, and skip those at which the function
        fails.
        """
        rng, shape, errors, count = np.random.default_rng(0), self._state.type.shape, [], 0
        for example in self._examples(rng):
            known = {rv: np.asarray(own, rv.dtype) for rv, own in example.items()}
            for states in (rng.random(shape), 3 * rng.normal(size=shape), 1e3 ** rng.random(shape)):
                known |= {self._time: rng.choice(clock, _COUNT), self._state: states}
                try:
                    result = np.asarray(value_of(self._result, dict(known)))
                except Exception as error:
                    errors.append(error)
                    continue
                count += 1
                yield known, result
        if not count:
            raise self._failure(errors[0]) from errors[0]

    def checked_shape(self, clock: np.ndarray, fits: Callable[[tuple], bool], wanted: str) -> tuple:
        """Run all checks on the function, and return the shape of its result at one point.

        `clock` holds the times at which it will be called. `fits` tells whether a shape is allowed,
        and `wanted` describes the allowed ones for an error message.
        """
        rvs = pm.modelcontext(None).basic_RVs
        [bare] = substitute([self._result], {rv: rv.type() for rv in rvs})
        if is_random(bare):
            raise self._refusal("draws random numbers. Declare them in the model, outside of it.")
        shape = next(self._trials(clock))[1].shape
        if shape[:1] != (_COUNT,) or not fits(shape[1:]):
            cure = "Broadcast what is the same at all points, as pt.full_like(y, b) does"
            if _COUNT in shape:
                cure = "Put the points first, as pt.stack([first, second], axis=1) does"
            raise self._refusal(
                f"has shape {shape} for y of shape {self._state.type.shape}, in a trial at "
                f"{_COUNT} points, but must have {wanted}. {cure}."
            )
        self._require_no_mixing(clock)
        self._require_indices_in_range(clock)
        try:
            slopes(self._result.sum(), [self._state])
        except NO_GRADIENT as error:
            raise self._refusal(
                f"has no gradient in y ({str(error).strip():.200}). Write it with PyTensor's own "
                "functions, or give your Op a gradient."
            ) from None
        return shape[1:]

    def _require_no_mixing(self, clock: np.ndarray) -> None:
        """Refuse a function whose result at a point changes when that point is passed alone."""
        time = pt.tensor(dtype="float64", shape=(1,))
        state = pt.tensor(dtype="float64", shape=(1, *self._state_shape))
        mixes = self._refusal(
            "mixes different points, but each entry may depend on its own t and y alone. Sum or "
            "index along the last axis of y, never along its first, and draw no random numbers."
        )
        try:
            alone = self._of(time, state).value
        except ValueError as error:
            raise mixes from error
        for known, result in self._trials(clock):
            for point in _ALONE:
                own = {time: known[self._time][[point]], state: known[self._state][[point]]}
                found = np.zeros(0)
                with contextlib.suppress(Exception):
                    found = np.asarray(value_of(alone, known | own))
                expected = result[[point]]
                largest = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
                if found.shape != expected.shape or not np.allclose(
                    found, expected, 1e-5, 1e-9 * largest, True
                ):
                    raise mixes

    def _require_indices_in_range(self, clock: np.ndarray) -> None:
        """Try the indices that follow from the time and data alone, at the times of the steps."""
        if not self._guards:
            return
        times = np.unique(clock)
        times = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).astype(int)]
        time = pytensor.shared(times, shape=times.shape)
        state = pt.tensor(dtype="float64", shape=(len(times), *self._state_shape))
        flags = [guard.is_broken for guard in self._of(time, state).guards if is_fixed(guard.of)]
        example = next(self._trials(clock))[0] | {state: np.zeros(state.type.shape)}

        def fails_by(last: int) -> bool:
            known = example | {time: np.minimum(times, times[last])}
            return any(value_of(flag, known) for flag in flags)

        if fails_by(-1):
            first = bisect.bisect_left(range(len(times)), True, key=fails_by)
            raise IndexOutOfRange(1 + FUNCTIONS.index(self._name), times[first])

    def at(self, time: TensorVariable, state: TensorVariable, size: int) -> Term:
        """Return the flat result, of this size, at one time (1,) and one state (n,)."""
        value, guards = self._of(time, state[None] if self._state_shape else state)
        return Term(pt.specify_shape(value.ravel(), (size,)), guards)


def _require_callable(name: str, function: Any, example: str) -> None:
    if not callable(function):
        raise ValueError(f"`{name}` must be a function, such as {example}, not {function!r:.80}.")


def read_drifts(
    drift: Any, n_modes: int, shape: tuple, clock: np.ndarray, time: TensorVariable, state: Any
) -> list[Term]:
    """Return the drift of each mode at a point, after trying it at the times in `clock`."""
    _require_callable("drift", drift, "lambda t, y, mode: b[mode] - y**3")
    drifts = []
    for mode in range(n_modes):
        own = PointwiseFunction(f"drift(t, y, {mode})", lambda t, y, k=mode: drift(t, y, k), shape)
        own.checked_shape(clock, shape.__eq__, "the shape of y")
        drifts.append(own.at(time, state, state.type.shape[0]))
    return drifts


def _modes_in(shape: tuple) -> int:
    """Return the number of modes that rates of this shape have, or 0 if the shape is invalid."""
    if len(shape) == 1:
        n_modes = round(0.5 + np.sqrt(0.25 + shape[0]))
        return n_modes * (shape[0] == n_modes * (n_modes - 1))
    return shape[0] if len(shape) == 2 and shape[0] == shape[1] else 0


def read_rates(
    rates: Callable, shape: tuple, clock: np.ndarray, time: TensorVariable, state: Any
) -> tuple[Term, int]:
    """Return the K² rates at one point as a flat matrix with a zero diagonal, and then K."""
    own = PointwiseFunction("rates(t, y)", rates, shape)
    wanted = f"({_COUNT}, K, K) or ({_COUNT}, K(K - 1)), for up to {MAX_MODES} modes"
    found = own.checked_shape(clock, lambda shape: 0 < _modes_in(shape) <= MAX_MODES, wanted)
    n_modes, size = _modes_in(found), int(np.prod(found))
    cells, moves = np.zeros((n_modes, n_modes), np.int64), ~np.eye(n_modes, dtype=bool)
    numbers = 1 + np.arange(size).reshape(found)
    cells[moves] = numbers if len(found) == 1 else numbers[moves]
    value, guards = own.at(time, state, size)
    return Term(pt.concatenate([np.zeros(1), value])[cells.ravel()], guards), n_modes
