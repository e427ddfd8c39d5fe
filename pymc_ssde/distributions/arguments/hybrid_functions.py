"""This module calls the drift, noise and rates of a HybridSDE, and refuses those that cannot work.

The user writes them for many points at once, but kernels evaluate them at one point at a
time. So they are tried on examples here, to show that no point's result depends on another point.
"""

import bisect
import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.callbacks.field import NO_GRADIENT, Point, Term, slopes
from pymc_ssde.callbacks.index_guards import HiddenIndex, guarded
from pymc_ssde.distributions.arguments.capacity import MAX_MODES
from pymc_ssde.distributions.arguments.hybrid_inputs import named_inputs
from pymc_ssde.distributions.arguments.parameters import lopsided
from pymc_ssde.kernels.hybrid.scheme import FUNCTIONS, IndexOutOfRange
from pymc_ssde.symbolic.evaluation import is_fixed, prior_draws, shape_of, value_of
from pymc_ssde.symbolic.graph import is_random, substitute
from pymc_ssde.symbolic.named_axes import as_plain

_COUNT = 37  # points in a trial; a prime that no axis of the model is likely to have
_ALONE = 0, 1, 17, _COUNT - 1  # the points that are also tried alone
_MOST_TIMES = 20_000  # Indices are tried at so many times. The kernels check them at all others.
_BY_POINT = (
    f"It is called at points of its own, here {_COUNT}, not at the rows, and must return a value "
    "for each. Use `inputs` for values by row or by series, b[mode] for a parameter by mode, "
    "y[:, 0] for a component (y is a vector if `init_cov` is a matrix), dose[:, None] beside a "
    "vector, pt.full_like(t, b) for a constant beside others, pt.constant(array) for an array to "
    "index, and PyTensor's functions in place of NumPy's and of `if`."
)


class Domain(NamedTuple):
    """Holds what the user's functions are called with."""

    state_shape: tuple[int, ...]  # of y at one point
    clock: np.ndarray  # the time of each step
    rows: np.ndarray  # the user's row whose inputs hold in each step
    inputs: dict[str, TensorVariable]  # by row
    point: Point  # the arguments of the field
    entries: dict[str, TensorVariable]  # the inputs of `point` by name


class PointwiseFunction:
    """This class tests a user's function of times (M,), states (M, ...) and inputs (M, ...).

    `name` is the argument that it was given as, and `mode` is passed on unless it is None.
    """

    def __init__(self, name: str, function: Callable, mode: int | None, domain: Domain) -> None:
        self._name, self._function, self._domain = name, function, domain
        self._modes = () if mode is None else (mode,)
        leading = ("t", "y", "mode")[: 2 + len(self._modes)]
        self.named = named_inputs(name, function, leading, domain.inputs)
        self._call = f"{name}({', '.join(map(str, ['t', 'y', *self._modes, *self.named]))})"
        self._time = pt.tensor("t", dtype="float64", shape=(_COUNT,))
        self._state = pt.tensor("y", dtype="float64", shape=(_COUNT, *domain.state_shape))
        self._rows = pt.tensor(dtype="int64", shape=(_COUNT,))
        declared = pm.modelcontext(None).named_vars
        count = len(declared)
        self._indices: list[str] = []
        try:
            trial = self._at_rows(self._time, self._state, self._rows)
        except ValueError:
            # Whole numbers are passed as such only where they must be, since floats run faster.
            self._indices = [key for key in self.named if domain.inputs[key].dtype == "int64"]
            trial = self._at_rows(self._time, self._state, self._rows)
        self._result, self._guards = trial.value, trial.guards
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

    def _at_rows(
        self, time: TensorVariable, state: TensorVariable, rows: TensorVariable | slice
    ) -> Term:
        """Call the function with the inputs of some rows, or of all if `rows` is a full slice."""
        return self._of(time, state, {key: self._domain.inputs[key][rows] for key in self.named})

    def _of(self, time: TensorVariable, state: TensorVariable, inputs: dict) -> Term:
        """Call the function, and return its result with the guards that check its indices."""
        types = {key: "int64" if key in self._indices else "float64" for key in inputs}
        inputs = {key: value.astype(types[key]) for key, value in inputs.items()}
        try:
            result = self._function(time, state, *self._modes, **inputs)
            if isinstance(result, Variable):
                [result] = as_plain([result])
            result = pt.as_tensor(result).astype("float64")
            outside = {*pm.modelcontext(None).named_vars.values(), *inputs.values()}
            return Term(*guarded(result, outside), self._name)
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

    def _trials(self) -> Iterator[tuple[dict, np.ndarray]]:
        """Yield example inputs with the result for each, and skip those at which the function
        fails.
        """
        rng, shape, errors, count = np.random.default_rng(0), self._state.type.shape, [], 0
        for example in self._examples(rng):
            known = {rv: np.asarray(own, rv.dtype) for rv, own in example.items()}
            for states in (rng.random(shape), 3 * rng.normal(size=shape), 1e3 ** rng.random(shape)):
                steps = rng.integers(len(self._domain.clock), size=_COUNT)
                known[self._time], known[self._state] = self._domain.clock[steps], states
                known[self._rows] = self._domain.rows[steps]
                try:
                    result = np.asarray(value_of(self._result, dict(known)))
                except Exception as error:
                    errors.append(error)
                    continue
                count += 1
                yield known, result
        if not count:
            raise self._failure(errors[0]) from errors[0]

    def checked_shape(self, fits: Callable[[tuple], bool], wanted: str) -> tuple:
        """Run all checks on the function, and return the shape of its result at one point.

        `fits` tells whether a shape is allowed, and `wanted` describes those for an error message.
        """
        rvs = pm.modelcontext(None).basic_RVs
        [bare] = substitute([self._result], {rv: rv.type() for rv in rvs})
        if is_random(bare):
            raise self._refusal("draws random numbers. Declare them in the model, outside of it.")
        shape = next(self._trials())[1].shape
        if shape[:1] != (_COUNT,) or not fits(shape[1:]):
            cure = "Broadcast what is the same at all points, as pt.full_like(y, b) does"
            if _COUNT in shape:
                cure = "Put the points first, as pt.stack([first, second], axis=1) does"
            if self._name in ("D", "Q") and shape == self._state.type.shape:
                cure = "For independent noise, put it on a diagonal: noise[:, None] * np.eye(n)"
            raise self._refusal(
                f"has shape {shape} for y of shape {self._state.type.shape}, in a trial at "
                f"{_COUNT} points, but must have {wanted}. {cure}."
            )
        self._require_no_mixing()
        self._require_indices_in_range()
        try:
            slopes(self._result.sum(), [self._state])
        except NO_GRADIENT as error:
            raise self._refusal(
                f"has no gradient in y ({str(error).strip():.200}). Write it with PyTensor's own "
                "functions, or give your Op a gradient."
            ) from None
        return shape[1:]

    def _require_no_mixing(self) -> None:
        """Refuse a function whose result at a point changes when that point is passed alone."""
        time = pt.tensor(dtype="float64", shape=(1,))
        state = pt.tensor(dtype="float64", shape=(1, *self._domain.state_shape))
        row = pt.tensor(dtype="int64", shape=(1,))
        mixes = self._refusal(
            "mixes different points, but each entry may depend on its own t and y alone. Sum or "
            "index along the last axis of y, never along its first, and draw no random numbers."
        )
        try:
            alone = self._at_rows(time, state, row).value
        except ValueError as error:
            raise mixes from error
        for known, result in self._trials():
            for point in _ALONE:
                pairs = (time, self._time), (state, self._state), (row, self._rows)
                own = {single: known[many][[point]] for single, many in pairs}
                found = np.zeros(0)
                with contextlib.suppress(Exception):
                    found = np.asarray(value_of(alone, known | own))
                expected = result[[point]]
                largest = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
                if found.shape != expected.shape or not np.allclose(
                    found, expected, 1e-5, 1e-9 * largest, True
                ):
                    raise mixes

    def _require_indices_in_range(self) -> None:
        """Try the indices that follow from the time and data alone, at the times of the steps."""
        if not self._guards:
            return
        steps = np.argsort(self._domain.clock, kind="stable")
        steps = steps[np.linspace(0, len(steps) - 1, min(len(steps), _MOST_TIMES)).astype(int)]
        times, rows = self._domain.clock[steps], self._domain.rows[steps]
        time, row = (pytensor.shared(own, shape=own.shape) for own in (times, rows))
        state = pt.tensor(dtype="float64", shape=(len(times), *self._domain.state_shape))
        flags = [
            own.is_broken for own in self._at_rows(time, state, row).guards if is_fixed(own.of)
        ]
        example = next(self._trials())[0] | {state: np.zeros(state.type.shape)}

        def fails_by(last: int) -> bool:
            kept = np.minimum(np.arange(len(times)), last)
            known = example | {time: times[kept], row: rows[kept]}
            return any(value_of(flag, known) for flag in flags)

        if fails_by(len(times)):
            first = bisect.bisect_left(range(len(times)), True, key=fails_by)
            if self._indices:
                raise IndexOutOfRange(
                    f"`{self._name}` of a HybridSDE uses an index that is out of range in row "
                    f"{rows[first]}. An input that serves as an index must count from 0."
                )
            raise IndexOutOfRange(1 + FUNCTIONS.index(self._name), times[first])

    def results(self) -> np.ndarray:
        """Return the function's results at all the points at which it has been tried."""
        return np.concatenate([result for _, result in self._trials()])

    def at_point(self, size: int) -> Term:
        """Return the flat result, of this size, at the one point at which the field takes it."""
        domain, (time, state, *_) = self._domain, self._domain.point
        inputs = {key: domain.entries[key] for key in self.named}
        term = self._of(time, state[None] if domain.state_shape else state, inputs)
        return term._replace(value=pt.specify_shape(term.value.ravel(), (size,)))

    def by_row(self, n_rows: int) -> TensorVariable:
        """Return the result at each of the user's rows, if it depends on neither t nor y."""
        time, state = (
            pt.zeros(n_rows, "float64"),
            pt.zeros((n_rows, *self._domain.state_shape), "float64"),
        )
        return self._at_rows(time, state, slice(None)).value


def read_drifts(drift: Callable, n_modes: int, domain: Domain) -> list[Term]:
    """Check `drift`, and return its value in each mode at one point."""
    functions = [PointwiseFunction("drift", drift, mode, domain) for mode in range(n_modes)]
    for own in functions:
        own.checked_shape(domain.state_shape.__eq__, "the shape of y")
    return [own.at_point(domain.point.state.type.shape[0]) for own in functions]


def _require_covariance(own: PointwiseFunction, term: Term, domain: Domain, mode: int) -> None:
    """Refuse a function `D` that is not symmetric, or is negative whatever y is."""
    n = domain.point.state.type.shape[0]
    matrices = own.results().reshape(-1, n, n)
    if lopsided(matrices, 1e-6).any():
        raise ValueError(
            f"`D` must be a covariance, but is not symmetric in mode {mode}. If it is a factor L, "
            "pass it as `Q`."
        )
    variances = np.einsum("mii->mi", matrices)
    is_known = not set(pm.modelcontext(None).basic_RVs) & set(ancestors([term.value]))
    is_steady = (variances == variances[0]).all(axis=0)
    if is_known and (negative := is_steady & (variances[0] < 0)).any():
        raise ValueError(
            f"`D` must be a variance or a covariance, but has the constant negative variance "
            f"{variances[0, negative][0]} in mode {mode}. Use zero for no noise."
        )


def read_noises(name: str, noise: Callable, n_modes: int, domain: Domain) -> list[Term]:
    """Check the function `D` or `Q`, and return its value in each mode at one point."""
    shape, terms = domain.state_shape, []
    last = "any number" if name == "Q" else shape and shape[0]
    wanted = f"({_COUNT}, {shape[0]}, {last})" if shape else "the shape of y"

    def fits(found: tuple) -> bool:
        if name == "D" or not shape:
            return found == 2 * shape
        return len(found) == 2 and found[0] == shape[0] and found[1] > 0

    for mode in range(n_modes):
        own = PointwiseFunction(name, noise, mode, domain)
        terms.append(own.at_point(int(np.prod(own.checked_shape(fits, wanted)))))
        if name == "D":
            _require_covariance(own, terms[-1], domain, mode)
    return terms


def _modes_in(shape: tuple) -> int:
    """Return the number of modes that rates of this shape have, or 0 if the shape is invalid."""
    if len(shape) == 1:
        n_modes = round(0.5 + np.sqrt(0.25 + shape[0]))
        return n_modes * (shape[0] == n_modes * (n_modes - 1))
    return shape[0] if len(shape) == 2 and shape[0] == shape[1] else 0


class RateFunction:
    """Checks a function `rates`, and gives its values as matrices with a zero diagonal."""

    def __init__(self, rates: Callable, domain: Domain) -> None:
        self._function = own = PointwiseFunction("rates", rates, None, domain)
        wanted = f"({_COUNT}, K, K) or ({_COUNT}, K(K - 1)), for up to {MAX_MODES} modes"
        found = own.checked_shape(lambda shape: 0 < _modes_in(shape) <= MAX_MODES, wanted)
        self.named = own.named
        self.n_modes, self._size = _modes_in(found), int(np.prod(found))
        moves, numbers = ~np.eye(self.n_modes, dtype=bool), 1 + np.arange(self._size).reshape(found)
        self._cells = np.zeros(moves.shape, np.int64)
        self._cells[moves] = numbers if len(found) == 1 else numbers[moves]

    def at_point(self) -> Term:
        """Return the K² rates at the one point at which the field takes them."""
        term = self._function.at_point(self._size)
        return term._replace(value=pt.concatenate([np.zeros(1), term.value])[self._cells.ravel()])

    def by_row(self, n_rows: int) -> TensorVariable:
        """Return the rates (N, K, K) at the user's rows, if they depend on neither t nor y."""
        flat = self._function.by_row(n_rows).reshape((n_rows, self._size))
        padded = pt.concatenate([np.zeros((n_rows, 1)), flat], axis=1)
        return pt.specify_shape(padded[:, self._cells], (n_rows, *self._cells.shape))

    def seen_positive(self) -> np.ndarray:
        """Return a mask (K, K) of the rates that were not zero at some point that was tried."""
        found = self._function.results()
        return np.r_[False, (found != 0).reshape(len(found), -1).any(axis=0)][self._cells]
