"""This module has `kinetics`, which reports what the rates imply for each draw.

`chosen_rates` finds the rates that the user asks about, and `markov_chains` has the mathematics.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.frames.durations import read_lengths
from pymc_ssde.kernels.densities.stationary import stationary_shares
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.posterior.summaries.chosen_rates import rates_at_inputs, rates_of_groups
from pymc_ssde.posterior.summaries.markov_chains import evolve, mean_first_passage
from pymc_ssde.posterior.summaries.merging import read_merge
from pymc_ssde.posterior.summaries.modes import require_free_modes
from pymc_ssde.posterior.trace.fit import Fit, with_progress

_MAX_BYTES = 2**31
_NUMBERS_AT_ONCE = 50_000
_PAIR = "from_mode", "to_mode"
_DIMS = {
    "rates": _PAIR,
    "transition_probabilities": ("horizon", *_PAIR),
    "time_in_mode": ("horizon", *_PAIR),
    "expected_entries": ("horizon", *_PAIR),
    "first_passage_probability": ("horizon", *_PAIR),
    "mean_first_passage": _PAIR,
    "mean_stay": ("mode",),
    "stationary_share": ("mode",),
}


def _read_horizons(horizon: Any, timeline: Timeline) -> np.ndarray:
    """Return the horizons in the model's unit."""
    lengths = read_lengths("horizon", horizon, timeline.unit)
    if not (len(lengths) and ((lengths >= 0) & (lengths < np.inf)).all()):
        unit = (
            "the unit of `times`"
            if timeline.unit is None
            else '`time_unit`, or as durations of fixed length, such as "30D"'
        )
        raise ValueError(
            f"`horizon` is {horizon!r}, but must be a length of time, or a list of them, that is "
            f"finite and not negative. Give it in {unit}."
        )
    return lengths


def _implied(rates: np.ndarray, horizons: np.ndarray, members: np.ndarray) -> dict[str, np.ndarray]:
    """Return the variables of `kinetics` for a stack of rate matrices with a zero diagonal.

    `members` has a row for each mode and a column for each merged state, true where it lies in it.
    """
    exits, sums = rates.sum(axis=-1), members.astype(np.float64)
    probabilities, times = evolve(rates, horizons)
    # A first passage is an arrival in the chain that cannot leave the destination.
    passages = [evolve(rates * ~own[:, None], horizons)[0] @ own for own in members.T]
    with np.errstate(divide="ignore"):
        stays = 1 / exits
    return {
        "rates": (rates - exits[..., None] * np.eye(len(members))) @ sums,
        "transition_probabilities": probabilities @ sums,
        "time_in_mode": times @ sums,
        "expected_entries": times @ (rates @ sums * ~members)[:, None],
        "first_passage_probability": np.where(members, 1, np.stack(passages, -1).clip(max=1)),
        "mean_first_passage": np.stack([mean_first_passage(rates, own) for own in members.T], -1),
        "mean_stay": stays,
        "stationary_share": stationary_shares(size_of(1), rates),
    }


def kinetics(
    idata: Any,
    horizon: Any = 1,
    *,
    group: Any = None,
    inputs: Any = None,
    merge: Any = None,
    thin: int = 1,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Compute transition probabilities, times in each mode and first passages for each draw.

    They follow from the rates alone, and describe a process in which one set of rates holds
    throughout. For the stays that occurred during the recording, use `dwell_times`.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        Pass the trace of a fit. It need hold only the parameters.
    horizon : number or array_like, default 1
        The process is followed for this length of time, in the unit of the rates. With datetimes it
        may be a duration, such as "30D".
    group : int, str or array_like, optional
        Choose groups of the rates, by label or by position. By default all are used. A number that
        could be either a label or a position is refused: give that label as text. The groups of a
        `TransitionRates` are its distinct covariates, with labels such as "age=40, sex=F".
    inputs : dict or data frame, optional
        In place of `group`, this gives values for the columns of a formula, or for the `pm.Data` or
        the inputs of a `HybridSDE` behind the rates: one value each, or arrays of one length. It
        must name all that vary in the data. An `offset` that uses none of them counts as zero.
    merge : dict or sequence, optional
        This joins modes as for `mode_probabilities`, but only as destinations, since what follows
        depends on the very mode. A jump within a merged state is no entry.
    thin : int, default 1
        Only every `thin`-th draw is used.
    progressbar : bool, default True
        Whether work that takes more than two seconds shows its progress.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    xarray.Dataset
        Each variable starts with the dimensions chain, draw and, unless there is just one, group or
        input. A single `horizon` is no dimension either. The coordinate "mode" of the model names
        the modes. Rates are per unit of time, and times are in that unit.

        - `rates` (from_mode, to_mode) has minus the rate of leaving on its diagonal.
        - `transition_probabilities` (horizon, from_mode, to_mode) is the probability of being in
          one mode a horizon after being in another.
        - `time_in_mode` (horizon, from_mode, to_mode) is the expected time spent there until then.
        - `expected_entries` (horizon, from_mode, to_mode) is the expected number of jumps into it.
        - `first_passage_probability` (horizon, from_mode, to_mode) is the probability of having
          been in it by then, which is 1 for a start there.
        - `mean_first_passage` (from_mode, to_mode) is the expected time until it is first reached:
          0 for a start there, and infinite if it may never be.
        - `mean_stay` (mode) is the mean length of a stay, or infinite if the mode cannot be left.
        - `stationary_share` (mode) is the share of time in the long run. It is NaN if that depends
          on where the process starts, as it does with two causes of death.

    Examples
    --------
    >>> result = ssde.kinetics(idata, horizon=[1, 5], model=model)
    >>> result["transition_probabilities"].dims
    ('chain', 'draw', 'horizon', 'from_mode', 'to_mode')

    The median and a 95% interval of the mean stay in each mode:

    >>> table = result["mean_stay"].quantile([0.5, 0.025, 0.975], ("chain", "draw")).to_pandas()
    """
    fit = require_free_modes(Fit.read(idata, var_name, model, thin))
    if fit.process.has_rate_function:
        raise ValueError(
            f"The `rates` of {fit.process.name} depend on y or t, so it has no `kinetics`. "
            "Use ssde.dwell_times for the stays in the data, or sample_paths for a forecast."
        )
    if group is not None and inputs is not None:
        raise ValueError("`group` and `inputs` both say which rates are meant. Give one of them.")
    names, horizons = fit.mode_labels, _read_horizons(horizon, fit.process.timeline)
    state_of_mode, states = read_merge(merge, names)
    chosen = rates_of_groups(fit, group) if inputs is None else rates_at_inputs(fit, inputs)
    coords: dict = {"horizon": horizons, "from_mode": names, "to_mode": states, "mode": names}
    count = len(chosen.labels)
    shapes = {name: (count, *(len(coords[dim]) for dim in dims)) for name, dims in _DIMS.items()}
    numbers = sum(np.prod(shape, dtype=float) for shape in shapes.values())
    if 8 * len(fit) * numbers > _MAX_BYTES:
        raise ValueError(
            f"The kinetics of {count} sets of rates in {len(fit)} draws would take "
            f"{8e-9 * len(fit) * numbers:.1f} GB. Choose some with `inputs` or `group`, or use "
            "fewer draws with `thin`."
        )
    arrays = {name: np.empty((len(fit), *shape)) for name, shape in shapes.items()}
    members, step = (
        state_of_mode[:, None] == np.arange(len(states)),
        1 + int(_NUMBERS_AT_ONCE / numbers),
    )
    for batch in with_progress(-(-len(fit) // step), "Kinetics" if progressbar else None):
        some = range(len(fit))[batch * step : (batch + 1) * step]
        rates = np.array(chosen.at(some), np.float64, order="C").reshape(-1, len(names), len(names))
        if not ((rates >= 0).all() and rates.sum() * max(horizons.max(), 1) < np.inf):
            raise chosen.invalid
        for name, values in _implied(rates, horizons, members).items():
            arrays[name][some] = values.reshape(len(some), *shapes[name])
    coords[chosen.dim] = chosen.labels
    found = xr.Dataset()
    for name, values in arrays.items():
        dims = [chosen.dim, *_DIMS[name]]
        found[name] = fit.labelled(values, dims, **{dim: coords[dim] for dim in dims})
    found = chosen.finish(found)
    return found.isel(horizon=0) if np.ndim(horizon) == 0 else found
