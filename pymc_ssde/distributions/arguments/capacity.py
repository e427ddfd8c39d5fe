"""This module limits the size of a process, and chooses how many jumps its stored path can list.

That number is the path's *capacity*. Every draw stores an array of that length, so the default
weighs what the prior of the rates makes plausible against the memory that it takes.
"""

from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.kernels.ctmc.packed_modes import slots_for_modes
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.symbolic.evaluation import is_fixed, non_finite_arrays, prior_draws, value_of

MAX_MODES, MAX_DIMENSIONS, MAX_JUMPS = 64, 24, 5_000_000
_IMPLAUSIBLE = 1_000_000  # jumps; more than this is nearly always a mistake in the units
_PER_KNOWN_JUMP = 3  # capacity that is added for each jump that the known modes need
MAX_STEPS, _MAX_BYTES = 2_000_000, 2**32  # limits on the steps of a HybridSDE, and their memory


def read_max_jumps(max_jumps: Any) -> int:
    """Check `max_jumps`, and return it as an integer."""
    whole = isinstance(max_jumps, int | float | np.number) and float(max_jumps).is_integer()
    if not whole or not 0 <= max_jumps <= MAX_JUMPS:
        raise ValueError(
            f"`max_jumps` must be an integer from 0 to {MAX_JUMPS:,}, not {max_jumps!r}. Every "
            "draw stores 16 bytes per jump; fit a longer recording in parts."
        )
    return int(max_jumps)


def count_slots(timeline: Timeline, n_modes: int, max_jumps: int) -> int:
    """Return the length of `<name>_path`, which can always hold the modes at the rows."""
    listed = timeline.n_series + max_jumps + 1
    return max(listed, slots_for_modes(timeline.n_nodes, n_modes)) if n_modes > 1 else listed


def affordable_jumps(n_rows: int, needed: int = 0) -> int:
    """Return a capacity whose memory is modest, for so many rows and jumps that are known."""
    return min(500 + 8 * n_rows, 2500 + n_rows // 10) + _PER_KNOWN_JUMP * needed


def require_few_nodes(steps: float, dt: float, n_modes: int, n: int) -> None:
    """Refuse a HybridSDE with so many steps that one chain would need too much memory."""
    # A chain keeps several transitions, each of two matrices and a vector, for each step and mode.
    # In more than one dimension it also keeps their power series.
    triples = 12 + n_modes * (5 + (26 + 2 * n) * (n > 1))
    most = min(MAX_STEPS, _MAX_BYTES // (8 * (triples * (2 * n * n + n) + 6 * n_modes**2)))
    if steps > most:
        raise ValueError(
            f"`dt` is {dt:.3g}, which cuts the gaps between `times` into {steps:.3g} steps. With "
            f"{n_modes} modes and {n} dimensions, at most {most:,} are supported. Check that `dt` "
            "is in the unit of `times`; then take a longer one, or fit the recording in parts."
        )


def _prior_exit_rates(rates: TensorVariable) -> np.ndarray | None:
    """Return prior draws (draws, G, K) of the rate of leaving each mode.

    The result is None if the prior cannot be drawn from.
    """
    if any(np.isposinf(own).any() for own in non_finite_arrays([rates]).values()):
        return None  # Sampling names the array and its row.
    if is_fixed(rates):
        return value_of(rates).sum(-1)[None]
    draws = int(np.clip(2e6 // np.prod(rates.type.shape), 10, 200))
    exits = prior_draws(rates.sum(-1), draws)
    return None if exits is None else np.nan_to_num(np.abs(exits, dtype=float), posinf=1e100)


def default_max_jumps(rates: TensorVariable, rows: Rows, known: int) -> int:
    """Return the capacity of a path for which the user gave no `max_jumps`.

    The data show `known` jumps. Each of those counts several times, as a sign of others that did
    not show.
    """
    return min(_capacity_for_prior(rates, rows) + _PER_KNOWN_JUMP * known, max(MAX_JUMPS, known))


def _capacity_for_prior(rates: TensorVariable, rows: Rows) -> int:
    """Return a capacity for the number of jumps that the prior of the rates makes plausible.

    It exceeds `affordable_jumps` only if the prior makes more jumps than that nearly certain.
    """
    n_groups, n_modes, _ = rates.type.shape
    if n_modes == 1:
        return 0
    n_rows = len(rows.times)
    affordable = affordable_jumps(n_rows)
    exits = _prior_exit_rates(rates)
    if exits is None:
        return affordable
    gaps = np.maximum(np.diff(rows.times), 0)
    spans = np.bincount(rows.rate_group[:-1], gaps, minlength=n_groups)
    exits = np.sort(exits, axis=-1)
    # At least every other jump leaves a mode other than the fastest.
    fewest, most = exits[..., 0] @ spans, np.minimum(exits[..., -1], 2 * exits[..., -2]) @ spans
    if np.median(fewest) > _IMPLAUSIBLE:
        raise ValueError(
            f"`rates` imply about {np.median(fewest):.2g} jumps in the {spans.sum():.3g} units of "
            "time that `times` span. Rates are per unit of `times`: rescale one of them, or pass "
            "`max_jumps` if that many jumps are meant."
        )
    median, high = np.quantile(most, [0.5, 0.99])
    plausible = high * ((1 + high) / (1 + median)) ** 0.7  # extrapolates beyond the draws
    certain = np.quantile(most if np.median(fewest) > 0 or len(most) == 1 else fewest, 0.05)
    surprise = min(n_rows // 2, 100 + n_rows // 50)  # for data that switch more than the prior
    wanted, needed = (
        count + 10 * np.sqrt(count) + surprise + 20
        for count in (plausible, min(1.5 * certain, 2 * _IMPLAUSIBLE))
    )
    return int(min(wanted, max(affordable, needed)))
