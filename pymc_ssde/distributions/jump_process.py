"""The Markov jump process."""

import functools
import types
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import UniformRV

from pymc_ssde._compat import is_being_optimised, missing_from_predicted_trace
from pymc_ssde.distributions.arguments import as_parameter, known_value, read_group
from pymc_ssde.distributions.capacity import MAX_MODES, default_max_jumps, read_max_jumps
from pymc_ssde.distributions.labels import Dims, by_group, by_series, declare_dims, series_first
from pymc_ssde.distributions.timeline import Timeline
from pymc_ssde.kernels.jumps.paths import NOT_A_PATH
from pymc_ssde.ops.processes import Grid, modes_of, simulate_slots, slots_log_density


class ProcessRV(SymbolicRandomVariable):
    """A process on a timeline. Its first input is its generator and its last output its value."""

    timeline: Timeline
    grid: Grid

    @classmethod
    def declare(
        cls, timeline: Timeline, grid: Grid, inputs: list, draw: Any, signature: str
    ) -> TensorVariable:
        """`draw` maps a generator and the inputs to the next generator and the value."""
        inputs = [pytensor.shared(np.random.default_rng()), *inputs]
        inner = [value.type() for value in inputs]
        op = cls(inner, list(draw(*inner)), extended_signature=signature)
        op.timeline, op.grid = timeline, grid
        return op(*inputs)

    def update(self, node: Any) -> dict:
        """PyMC asks for the generator's update whenever it compiles a draw of the process."""
        if missing_from_predicted_trace(rv := node.outputs[-1]):
            warnings.warn(
                f"The trace has no draws of {rv.name}, so pm.sample_posterior_predictive draws it "
                "from its prior given the parameters: the result is a new recording, which does "
                f"not follow the observed one. To predict that one, keep {rv.name} among "
                "`var_names` of pm.sample, or use the draws of ssde.compute_log_likelihood.",
                stacklevel=2,
            )
        return super().update(node)


def register(model: pm.Model, rv: TensorVariable, name: str, **options: Any) -> TensorVariable:
    """Add a variable to a model as `pm.Distribution` does."""
    rv = model.register_rv(rv, name, **options)
    if rv in model.basic_RVs:
        rv.str_repr = types.MethodType(str_for_dist, rv)
        rv._repr_latex_ = types.MethodType(functools.partial(str_for_dist, formatting="latex"), rv)
    return rv


class JumpPathRV(ProcessRV):
    """The stored path, given rates (G, K, K) with a zero diagonal and init_probs (S, K)."""

    name = "jump_path"
    _print_name = ("MarkovJumpProcess", "\\operatorname{MarkovJumpProcess}")


def warn_of_fitted_modes(asked: list[TensorVariable], kept: list[TensorVariable]) -> None:
    """z is computed from its path, so asking for z anew changes nothing while the path is kept."""
    for path in (v for v in kept if isinstance(getattr(v.owner, "op", None), JumpPathRV)):
        if (name := path.name.removesuffix("_path")) in [variable.name for variable in asked]:
            warnings.warn(
                f"{name} is computed from {path.name}, which comes from the trace, so these are "
                "the fitted modes and not new ones. To simulate new recordings, pass "
                f'ssde.parameters(idata) as the trace, with var_names=["{name}", ...].',
                stacklevel=4,
            )


@_logprob.register(JumpPathRV)
def _path_logp(
    op: JumpPathRV, values: list, rng: Any, rates: Any, init_probs: Any, **kwargs: Any
) -> TensorVariable:
    if is_being_optimised(values[0].name):
        raise ValueError(NOT_A_PATH)
    return slots_log_density(op.grid, values[0], rates, init_probs)


@_support_point.register(JumpPathRV)
def _path_without_jumps(
    op: JumpPathRV, rv: TensorVariable, rng: Any, rates: Any, init_probs: TensorVariable
) -> TensorVariable:
    starts = pt.stack([pt.zeros(op.timeline.n_series), init_probs.argmax(axis=1)], axis=1)
    return pt.set_subtensor(pt.full(rv.type.shape, -1.0, "float64")[: op.timeline.n_series], starts)


def _rate_matrices(rates: Any, timeline: Timeline, group: Any) -> tuple[TensorVariable, int | None]:
    """Rates as (G, K, K) with a zero diagonal, and G if they came with a group axis."""
    given, grouped = as_parameter("rates", rates), group is not None
    if grouped and given.ndim == 3:
        given = by_group("rates", rates, given, timeline, group)
    shape = given.type.shape
    n_modes = round(0.5 + np.sqrt(0.25 + shape[0])) if len(shape) == 1 else (shape or (0,))[-1]
    allowed = [(n_modes * (n_modes - 1),), (n_modes, n_modes), (*shape[:1], n_modes, n_modes)]
    if shape not in allowed[: 2 + grouped] or n_modes == 0:
        raise ValueError(
            f"`rates` has shape {shape}, but must be a K-by-K matrix or its K(K-1) off-diagonal "
            "entries in row order (2 for two modes, 6 for three), or (G, K, K) together with "
            "`group`."
        )
    if n_modes > MAX_MODES:
        raise ValueError(f"`rates` has {n_modes} modes; at most {MAX_MODES} are supported.")
    size, n_groups = int(np.prod(shape)), shape[0] if len(shape) == 3 else None
    cells = np.zeros((n_groups or 1, n_modes, n_modes), np.int64)
    moves, numbers = ~np.eye(n_modes, dtype=bool), 1 + np.arange(size).reshape(shape)
    cells[:, moves] = numbers if len(shape) == 1 else numbers[..., moves]
    matrices = pt.concatenate([pt.zeros(1, given.dtype), given.reshape((size,))])[cells]
    value = known_value("rates", matrices)
    if value is not None and (value < 0).any():
        _, source, target = np.argwhere(value < 0)[0]
        raise ValueError(
            f"`rates` must not be negative, but the rate from mode {source} to mode {target} is "
            f"{value[value < 0][0]}. Use zero to forbid a transition."
        )
    return pt.specify_shape(matrices, cells.shape), n_groups


def _initial_probabilities(init_probs: Any, timeline: Timeline, n_modes: int) -> TensorVariable:
    given = np.full(n_modes, 1 / n_modes) if init_probs is None else init_probs
    given, n_series = series_first(given, timeline), timeline.n_series
    probs = as_parameter("init_probs", given)
    if probs.type.shape not in [(n_modes,), (n_series, n_modes)]:
        raise ValueError(
            f"`init_probs` has shape {probs.type.shape}, but `rates` has {n_modes} modes. Give it "
            f"shape ({n_modes},), or ({n_series}, {n_modes}) for one row per series."
        )
    probs = by_series("init_probs", given, probs, timeline) if probs.ndim == 2 else probs
    value = known_value("init_probs", probs)
    if value is not None and ((value < 0).any() or np.abs(value.sum(-1) - 1).max() > 5e-5):
        raise ValueError(
            f"`init_probs` must be non-negative and sum to 1, but is {value}. Divide by the sum."
        )
    return pt.broadcast_to(probs, (n_series, n_modes))


class MarkovJumpProcess:
    """A continuous-time Markov chain on the modes 0, ..., K - 1.

    Declaring it adds two variables to the model: the free `<name>_path`, which holds the exact
    jump times and modes, and the deterministic `<name>`, the mode at each of `times`. The latter
    is returned, so `sigma[z]` works, and it is what `SwitchingSDE` takes.

    Parameters
    ----------
    name : str
    rates : tensor_like
        A K-by-K matrix (row = from; the diagonal is ignored; zero forbids a transition) or its
        K(K - 1) off-diagonal entries in row order. With `group`, shape (G, K, K).
    times : array_like
        Constant numbers or datetimes, non-decreasing within a series. The process runs from a
        series' first time to its last.
    init_probs : tensor_like, optional
        Shape (K,), or (S, K) for one row per series. Uniform by default. Labelled rows (pandas,
        xarray, or a variable with `dims`) are matched with `series`. Others follow the sorted
        labels, or the order of the categories if `series` is a Categorical.
    series : array_like, optional
        A label for each row. Series are independent, and their rows may be interleaved.
    group : array_like of int, optional
        For each row, which rates hold from that row to the next one of its series.
    max_jumps : int, optional
        Room in `<name>_path`, for all series together. The default follows the prior of the
        rates and the number of rows. Sampling tells you if it runs out.
    time_unit : str, optional
        Required with datetimes: the duration that rates are per, such as "D", "h" or "365.25D".
    dims : str, optional
        The dimension of the rows. If the model lacks it, it is added.
    """

    def __new__(
        cls,
        name: str,
        rates: Any,
        *,
        times: Any,
        init_probs: Any = None,
        series: Any = None,
        group: Any = None,
        max_jumps: int | None = None,
        time_unit: Any = None,
        dims: Dims = None,
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        timeline = Timeline.read(times, series, time_unit)
        matrices, n_groups = _rate_matrices(rates, timeline, group)
        grid = timeline.grid(read_group(group, timeline.n_rows, n_groups))
        probs = _initial_probabilities(init_probs, timeline, matrices.type.shape[1])
        room = default_max_jumps(matrices, grid) if max_jumps is None else read_max_jumps(max_jumps)
        row_dims = declare_dims(model, dims, timeline, (timeline.n_rows,), name)
        n_slots = timeline.n_series + room + 1

        def draw(rng: Any, rates: TensorVariable, init_probs: TensorVariable) -> tuple:
            rng, uniforms = UniformRV(dtype="float64").make_node(rng, (2, n_slots, 2), 0, 1).outputs
            return rng, simulate_slots(grid, rates, init_probs, uniforms)

        signature = "[rng],(g,k,k),(s,k)->[rng],(slot,field)"
        path = JumpPathRV.declare(timeline, grid, [matrices, probs], draw, signature)
        path = register(model, path, f"{name}_path")
        return pm.Deterministic(name, timeline.to_user(modes_of(grid, path)), dims=row_dims)
