"""This module declares the Markov jump process z, which says in what mode the system is.

The process starts in mode k with probability pₖ, and jumps from mode j to mode k at the rate qⱼₖ. A
path that starts in mode s, spends the time Tⱼ in mode j and makes nⱼₖ jumps from j to k has the
log-density

    log pₛ + Σⱼ Σₖ (nⱼₖ log qⱼₖ - qⱼₖ Tⱼ),    with k ≠ j.

A path has any number of jumps, but a PyMC variable has a fixed shape. So the free variable is an
array of *slots*, each of which holds a time and a mode or is spare. `kernels.ctmc.paths` defines
that layout. The modes at the observation times are computed from it.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import UniformRV

from pymc_ssde._compat import _logprob, _support_point, is_being_optimised
from pymc_ssde.distributions.arguments.capacity import (
    count_slots,
    default_max_jumps,
    read_max_jumps,
)
from pymc_ssde.distributions.arguments.exposures import read_exposure
from pymc_ssde.distributions.arguments.keywords import explains_arguments
from pymc_ssde.distributions.arguments.known_modes import KnownModes, read_known_modes
from pymc_ssde.distributions.arguments.labels import (
    Dims,
    by_series,
    declare_dims,
    mode_labels,
    series_first,
)
from pymc_ssde.distributions.arguments.mode_order import by_mode
from pymc_ssde.distributions.arguments.parameters import (
    as_parameter,
    is_stationary,
    known_value,
    read_group,
)
from pymc_ssde.distributions.arguments.reachability import (
    Possible,
    can_be_positive,
    first_path,
    stationary_support,
)
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.observed_modes import observe_modes
from pymc_ssde.distributions.rates.covariates import Covariates
from pymc_ssde.distributions.rates.matrices import RateMatrices, read_rates, refuse_group
from pymc_ssde.distributions.refusals import check_sampling_request
from pymc_ssde.distributions.variables import ProcessRV, register
from pymc_ssde.kernels.ctmc.paths import NOT_A_PATH, encode
from pymc_ssde.kernels.linalg.arrays import Path, count_jumps
from pymc_ssde.ops.processes import (
    modes_of,
    simulate_modes,
    simulate_slots,
    slots_behind,
    slots_log_density,
)
from pymc_ssde.ops.stationary import stationary_shares


class JumpPathRV(ProcessRV):
    """This Op draws the stored path, given the rates (G, K, K) and `init_probs` (S, K).

    Its `rows` have the jumps whose time is known, which its density demands but a draw ignores.
    """

    name = "jump_path"
    _print_name = ("MarkovJumpProcess", "\\operatorname{MarkovJumpProcess}")

    known: KnownModes | None
    start: Path | None  # a first path that agrees with the known modes
    groups: list  # the label of each group of rates
    covariates: Covariates | None  # what those groups follow from, for a `TransitionRates`
    has_default_capacity = True  # whether `max_jumps` was left out

    def new_modes(self, path: TensorVariable, rng: Any) -> TensorVariable:
        """Return the modes at the nodes of another path, drawn with the parameters of `path`."""
        uniforms = UniformRV(dtype="float64").make_node(rng, self.rows.times.shape, 0, 1).outputs[1]
        return simulate_modes(self.rows, path.owner.inputs[1], path.owner.inputs[2], uniforms)


def path_of(z: Any) -> TensorVariable | None:
    """Return the stored path if `z` is the very variable that `MarkovJumpProcess` gave, or else
    None.
    """
    path = slots_behind(z) if isinstance(z, Variable) and z.name else None
    declared = path is not None and path.owner is not None and path.name == f"{z.name}_path"
    return path if path is not None and declared and isinstance(path.owner.op, JumpPathRV) else None


@_logprob.register(JumpPathRV)
def _path_logp(
    op: JumpPathRV, values: list, rng: Any, rates: Any, init_probs: Any, *rest: Any, **kwargs: Any
) -> TensorVariable:
    """Return the log-density of a stored path, unless the caller is sure to misuse it."""
    if is_being_optimised(values[0].name):
        raise ValueError(NOT_A_PATH)
    check_sampling_request()  # `pm.sample` asks for this density whichever steps it is given.
    return slots_log_density(op.rows, values[0], rates, init_probs)


@_support_point.register(JumpPathRV)
def _simplest_path(
    op: JumpPathRV, rv: TensorVariable, rng: Any, rates: Any, init_probs: Any, *rest: Any
) -> TensorVariable:
    """Return a path to start from, which has no jumps unless the known modes need some."""
    if op.start is not None:
        return pt.constant(encode(op.start, np.zeros(rv.type.shape)))
    starts = pt.stack([pt.zeros(op.timeline.n_series), init_probs.argmax(axis=1)], axis=1)
    return pt.set_subtensor(pt.full(rv.type.shape, -1.0, "float64")[: op.timeline.n_series], starts)


def initial_probabilities(init_probs: Any, timeline: Timeline, n_modes: int) -> TensorVariable:
    """Check `init_probs`, and return them in the shape (S, K). By default they are uniform."""
    given = np.full(n_modes, 1 / n_modes) if init_probs is None else init_probs
    given, n_series = series_first(given, timeline), timeline.n_series
    probs = as_parameter("init_probs", given)
    if probs.type.shape not in [(n_modes,), (n_series, n_modes)]:
        raise ValueError(
            f"`init_probs` has shape {probs.type.shape}, but `rates` has {n_modes} modes. Give it "
            f"shape ({n_modes},), or ({n_series}, {n_modes}) for one row per series."
        )
    probs = by_series("init_probs", given, probs, timeline) if probs.ndim == 2 else probs
    probs = by_mode("init_probs", given, probs, [probs.ndim - 1])
    value = known_value("init_probs", probs)
    if value is not None and ((value < 0).any() or np.abs(value.sum(-1) - 1).max() > 5e-5):
        raise ValueError(
            f"`init_probs` must be non-negative and sum to 1, but is {value}. Divide by the sum."
        )
    return pt.broadcast_to(probs, (n_series, n_modes))


class PathLaw:
    """Holds the rates (G, K, K) of a jump process, and declares a path that follows them.

    `group` has the group of each of the user's rows, and `groups` has any label of each group.
    """

    covariates: Covariates | None = None

    def __init__(
        self, rates: TensorVariable, timeline: Timeline, group: np.ndarray, groups: list
    ) -> None:
        self.rates, self.timeline, self.group, self.groups = rates, timeline, group, groups
        self.rows = timeline.nodes(group)

    @classmethod
    def of(cls, rates: RateMatrices, timeline: Timeline) -> "PathLaw":
        """Return the law of a path under rates that `read_rates` gave."""
        law = cls(rates.matrices, timeline, rates.groups, rates.labels)
        law.covariates = rates.covariates
        return law

    def possible_jumps(self) -> np.ndarray:
        """Return a mask of the rates that are not always zero."""
        return can_be_positive(self.rates)

    def default_capacity(self, needed: int) -> int:
        """Return how many jumps the path can list by default, if the known modes need so many."""
        return default_max_jumps(self.rates, self.rows, needed)

    def declare(self, init_probs: TensorVariable, n_slots: int) -> TensorVariable:
        """Return the random variable of the stored path."""
        rows = self.rows

        def draw(rng: Any, rates: TensorVariable, init_probs: TensorVariable) -> tuple:
            rng, uniforms = UniformRV(dtype="float64").make_node(rng, (2, n_slots, 2), 0, 1).outputs
            rng, by_row = UniformRV(dtype="float64").make_node(rng, rows.times.shape, 0, 1).outputs
            return rng, simulate_slots(rows, rates, init_probs, uniforms, by_row)

        signature = "[rng],(g,k,k),(s,k)->[rng],(slot,field)"
        return JumpPathRV.declare(self.timeline, rows, [self.rates, init_probs], draw, signature)


def _capacity(max_jumps: Any, law: PathLaw, known: KnownModes | None, start: Path | None) -> int:
    """Return how many jumps the stored path can list, which is at least those of `start`."""
    needed = 0 if start is None else count_jumps(start)
    if max_jumps is None:
        return law.default_capacity(needed)
    capacity = read_max_jumps(max_jumps)
    if known is not None and capacity < needed:
        raise ValueError(
            f"`max_jumps` is {capacity}, but `{known.argument}` takes {needed} jumps, and more may "
            "lie between the rows. Raise it, or leave it out."
        )
    return capacity


def _register_path(name: str, path: TensorVariable, dims: Dims) -> TensorVariable:
    """Add a stored path and its modes at the rows to the model, and return those modes."""
    model, timeline, rows = pm.modelcontext(None), path.owner.op.timeline, path.owner.op.rows
    dims = declare_dims(model, dims, timeline, (timeline.n_rows,), name)
    path = register(model, path, f"{name}_path")
    stored = pm.Deterministic(name, timeline.to_user(modes_of(rows, path)), dims=dims)
    # The trace takes one byte for each row, but arithmetic on so narrow a type would wrap around.
    z = stored.astype("int64")
    z.name = stored.name
    return z


def declare_modes(
    name: str, law: PathLaw, init_probs: Any, known: KnownModes | None, max_jumps: Any, dims: Dims
) -> TensorVariable:
    """Add a jump process to the model, with any known modes, and return its modes at the rows."""
    model, timeline, rows, start = pm.modelcontext(None), law.timeline, law.rows, None
    names = mode_labels(model, law.rates.type.shape[1])
    stationary = is_stationary("init_probs", init_probs)
    jumps = law.possible_jumps() if known or stationary else np.zeros(0)
    if stationary:
        starts = stationary_support(jumps, rows.rate_group[rows.first[:-1]], names)
        probs = stationary_shares(law.rates, rows.rate_group[rows.first[:-1]])
    else:
        probs = initial_probabilities(init_probs, timeline, len(names))
    if known is not None:
        rows = timeline.nodes(law.group, entered=known.entered, complete=known.complete)
        possible = Possible(jumps, starts if stationary else can_be_positive(probs))
        start = first_path(known, possible, timeline, rows)
    capacity = _capacity(max_jumps, law, known, start)
    path = law.declare(probs, count_slots(timeline, len(names), capacity))
    op = path.owner.op
    op.rows, op.known, op.start, op.groups = rows, known, start, law.groups
    op.has_default_capacity, op.covariates = max_jumps is None, law.covariates
    z = _register_path(name, path, dims)
    if known is not None:
        observe_modes(model, name, z, known)
    return z


class MarkovJumpProcess:
    """Declare a continuous-time Markov chain z on the modes 0, ..., K - 1.

    This adds two variables to the model. The free variable `<name>_path` holds the exact jump times
    and modes. The deterministic `<name>` is the mode at each of the N `times`, which are called
    rows. Known modes add the observed variable `<name>_observed`, for the rows that have any.

    Parameters
    ----------
    name : str
        The name of z in the model.
    rates : tensor_like or TransitionRates
        The rates of jumping, per unit of `times` or per `time_unit`. Give a K-by-K matrix whose
        entry [j, k] is the rate from mode j to mode k, or its K(K - 1) off-diagonal entries in row
        order. The diagonal is ignored, a zero forbids a jump, and [[0]] is a single mode. With
        `group`, the shape is (G, K, K).
    times : array_like of shape (N,)
        The observation times, as constant numbers or datetimes that never decrease within a series.
        The process runs from a series' first time to its last, or to the end of its last exposure.
    init_probs : tensor_like or "stationary", optional
        The probabilities of the first mode, which are equal by default. The shape is (K,), or
        (S, K) for S series. Labelled entries (pandas, xarray, or a variable with `dims`) are
        matched with `series`. Others follow the sorted labels, or the order of the categories if
        `series` is a Categorical. "stationary" means the long-run share of each mode under the
        rates of the series' first row.
    series : array_like of shape (N,), optional
        The label of each row's series. Series are independent, and their rows may be interleaved.
    group : array_like of int, of shape (N,), optional
        For each row, the index of the rates that hold from it to the next row of its series.
    max_jumps : int, optional
        How many jumps `<name>_path` can list, for all series together. The default follows the
        prior of the rates and the number of rows. It does not limit the posterior: if the model
        needs a larger number, sampling stops at the end of tuning and names it.
    time_unit : str, optional
        The duration that rates are per, such as "D", "h" or "365.25D". Datetimes require it.
    dims : str, optional
        The dimension of the rows. If the model lacks it, it is added.
    observed : array_like, optional
        The mode at each row, as a number from 0 or a name in the coordinate "mode", with NaN
        where it is unknown. Booleans of shape (N, K) say instead which modes each row allows.
    entered : array_like of bool, or True, optional
        For each row, whether the process jumped into its mode at exactly that time, as with a
        recorded death. The mode that it came from need not be known. A single True says that the
        rows list every jump, so that the whole path is known. An array says so too if it marks a
        change of mode at every row but the series' first ones, and some series has several.
    exposure : float, duration or array_like of shape (N,), optional
        How long each row was observed for, as a camera frame or a bin of counts is, in the unit of
        the rates. It starts at the row's time. `occupancy` and `average` then say what happened
        during it, while z and y stay the values at its start. It may last past later rows, unless
        `average` is used.

    Returns
    -------
    TensorVariable
        The mode at each row, as integers of shape (N,). Use it as an index, as in `sigma[z]`, or
        pass it to `SwitchingSDE`.

    Examples
    --------
    A hidden Markov model in continuous time, with a level for each mode:

    >>> with pm.Model(coords={"mode": ["off", "on"]}):
    ...     rates = pm.Gamma("rates", 2, 10, shape=2)  # off to on, and on to off
    ...     level = pm.Normal("level", [0, 1], 0.3, dims="mode")
    ...     z = ssde.MarkovJumpProcess("z", rates, times=t, series=cell)
    ...     pm.Normal("x", level[z], 0.2, observed=x)
    >>> pm.draw(z).shape
    (150,)

    Modes that were seen on some dates, with rates per day:

    >>> dates = pd.to_datetime(["2024-01-01", "2024-01-09", "2024-02-01"])
    >>> with pm.Model(coords={"mode": ["well", "ill"]}):
    ...     rates = pm.Gamma("rates", 2, 20, shape=2)
    ...     ssde.MarkovJumpProcess(
    ...         "z", rates, times=dates, time_unit="D", observed=["well", "ill", "well"]
    ...     )
    """

    @explains_arguments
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
        observed: Any = None,
        entered: Any = None,
        exposure: Any = None,
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        timeline = instants = Timeline.read(times, series, time_unit)
        if exposure is not None:
            timeline = read_exposure(exposure, times, instants)
        refuse_group(rates, group)
        law = PathLaw.of(read_rates(rates, timeline, group), timeline)
        if not law.groups:
            read_group(group, timeline.n_rows, None)
        names = mode_labels(model, law.rates.type.shape[1])
        known = read_known_modes("observed", observed, entered, instants, names)
        return declare_modes(name, law, init_probs, known, max_jumps, dims)
