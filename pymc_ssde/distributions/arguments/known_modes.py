"""This module reads what is known of the modes: `observed` and `entered` of a jump process."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_ssde.distributions.arguments.mode_order import mode_indices
from pymc_ssde.distributions.arguments.timeline import Timeline, as_constant, first_row
from pymc_ssde.frames.columns import axis_labels, read_column, read_floats
from pymc_ssde.frames.comparing import few, find_labels, read_positions

_log = logging.getLogger("pymc.ssde")


@dataclass(frozen=True, eq=False)
class KnownModes:
    """This record holds what is known of the mode at each row, in the user's order of the rows."""

    allowed: np.ndarray  # (N, K) whether each row allows each mode
    as_sets: bool  # whether the user gave such a table, and not one mode for each row
    entered: np.ndarray  # (N,) the mode that a row has just entered; -1 for none
    complete: bool  # whether there is no other jump
    names: list  # the label of each mode
    argument: str  # the name under which the user gave them, for messages

    @property
    def rows(self) -> np.ndarray:
        """Return the rows that rule out at least one mode."""
        return np.flatnonzero(~self.allowed.all(axis=1))

    def describe(self, row: int) -> str:
        """Return the modes that a row allows, as text for an error message."""
        return f"mode {' or '.join(repr(self.names[k]) for k in np.flatnonzero(self.allowed[row]))}"


def _read_sets(argument: str, observed: Any, timeline: Timeline, names: list) -> np.ndarray:
    """Read the modes that each row allows from a table with a column of booleans for each mode."""
    cure = "Where nothing is known, let all be true."
    trouble = f"`{argument}` has a column for each mode, so it must be true or false throughout"
    try:
        given = read_floats(observed)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{trouble} ({error}). {cure}") from None
    if (wrong := ~np.isin(given, [0, 1])).any():
        row = first_row(wrong)
        raise ValueError(
            f"{trouble}, but {timeline.describe_row(row)} is {given[row].tolist()}. {cure}"
        )
    allowed, columns = given.astype(bool), axis_labels(observed).get(1)
    indices = None if columns is None else mode_indices(argument, columns, names, "columns")
    allowed = allowed if indices is None else allowed[:, indices]
    if (empty := ~allowed.any(axis=1)).any():
        raise ValueError(
            f"`{argument}` allows no mode in {timeline.describe_row(first_row(empty))}. Where "
            "nothing is known, allow them all."
        )
    return allowed


def _refuse_codes_from_one(argument: str, values: list, names: list) -> None:
    """Refuse numbers for named modes if they could as well count from 1 as from 0."""
    are_positions = (find_labels(values, names) < 0).all()
    if are_positions and len(values) > 1 and (lowest := int(min(values))) > 0:
        raise ValueError(
            f"`{argument}` holds the numbers {few(sorted(values))} but no 0, so {lowest} may "
            f"mean {names[lowest]!r} or, if you count from 1, {names[lowest - 1]!r}. Give the "
            f"modes by their names, which are {few(names)}."
        )


def _read_modes(argument: str, observed: Any, timeline: Timeline, names: list) -> np.ndarray:
    """Read the modes that each row allows from a column of their positions or their names."""
    given = read_column(observed)
    modes, unknown = read_positions(argument, given, names), given.isna().to_numpy()
    if (strange := (modes < 0) & ~unknown).any():
        row = first_row(strange)
        value = given.tolist()[row]
        named = "" if names == list(range(len(names))) else f", which are called {names}"
        cure = (
            'Count the modes from 0, or list your codes as the model\'s coordinate "mode". Use '
            "NaN where the mode is unknown."
        )
        if isinstance(value, str) or (named and not isinstance(names[0], str)):
            cure = "Use one of those names, and NaN where the mode is unknown."
        if isinstance(value, str) and not named:
            cure = f'Give the model a coordinate "mode" with {len(names)} names, or use numbers.'
        raise ValueError(
            f"`{argument}` is {value!r} in {timeline.describe_row(row)}, but `rates` has the "
            f"modes 0 to {len(names) - 1}{named}. {cure}"
        )
    _refuse_codes_from_one(argument, given[~unknown].unique().tolist(), names)
    return unknown[:, None] | (modes[:, None] == np.arange(len(names)))


def _read_flags(entered: Any, known: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Read `entered` as a boolean for each row. It may be missing where the mode is not known."""
    cure = "Pass a comparison, such as state == death, that is false where the mode is unknown."
    if np.shape(entered) != (timeline.n_rows,):
        raise ValueError(
            f"`entered` has shape {np.shape(entered)}, but must be true or false for each of the "
            f"{timeline.n_rows} rows. {cure}"
        )
    column = read_column(entered).astype(object)
    if (wrong := ~(column.isin([0, 1]) | (column.isna() & ~known)).to_numpy()).any():
        row = first_row(wrong)
        raise ValueError(
            f"`entered` must be true or false, but is {column[row]} in "
            f"{timeline.describe_row(row)}. {cure}"
        )
    return column.isin([1]).to_numpy()


def _require(fine: np.ndarray, timeline: Timeline, trouble: str) -> None:
    """Refuse `entered` in the first row that is not `fine`, with `trouble` as the reason."""
    if not fine.all():
        raise ValueError(
            f"`entered` is true in {timeline.describe_row(first_row(~fine))}, {trouble}"
        )


def _read_entries(
    argument: str, entered: Any, allowed: np.ndarray, timeline: Timeline
) -> tuple[np.ndarray, bool]:
    """Return whether the path jumps at the time of each row, and whether it has no other jumps."""
    before, modes = timeline.previous, allowed.argmax(axis=1)
    known, later = allowed.sum(axis=1) == 1, before >= 0
    changes = later & (modes != modes[before])
    everywhere = isinstance(entered, bool | np.bool_)
    flags = changes if everywhere else _read_flags(entered, known, timeline)
    cure = "give `entered` for each row, and false there" if everywhere else "make it false there"
    _require(
        later | ~flags,
        timeline,
        "which is its first, so nothing shows where it came from. Make it false there. If the "
        "rows list every jump, pass entered=True.",
    )
    _require(
        known | ~(flags | everywhere),
        timeline,
        f"where `{argument}` does not give a single mode. Give that mode, or {cure}.",
    )
    _require(
        (timeline.times > timeline.times[before]) | ~flags,
        timeline,
        "but the row before has the same time, and so the same mode. Drop that row, or give it an "
        "earlier time. If the rows are of several individuals, pass `series`.",
    )
    # A start and a death alone are no list of jumps, whatever lies between them.
    listed = known.all() and (flags | ~changes).all() and (flags & flags[before]).any()
    complete = everywhere or bool(listed and (flags == later).all() and (changes == later).all())
    if complete and not everywhere:
        _log.warning(
            "`entered` is true in all rows but the series' first, so they are taken to list every "
            "jump, as with entered=True. To allow other jumps, add a row whose mode is NaN."
        )
    elif listed and not complete:
        warnings.warn(
            "`entered` marks every change of mode, but a row repeats the mode before it, so other "
            "jumps may still lie between the rows. If the rows list every jump, pass entered=True.",
            stacklevel=5,
        )
    return flags, complete


def read_known_modes(
    argument: str, observed: Any, entered: Any, timeline: Timeline, names: list
) -> KnownModes | None:
    """Check `observed` and `entered`, and return what they say, or None if they say nothing.

    `argument` is the name under which the user gave `observed`.
    """
    observed, entered = as_constant(argument, observed), as_constant("entered", entered)
    if isinstance(observed, xr.DataArray) and "mode" in observed.dims:
        observed = observed.transpose(..., "mode")
    shapes = (timeline.n_rows,), (timeline.n_rows, len(names))
    observed = np.full(shapes[0], np.nan) if observed is None else observed
    try:
        shape: Any = np.shape(observed)
    except ValueError:
        shape = "that varies by row"
    if shape not in shapes:
        raise ValueError(
            f"`{argument}` has shape {shape}. Give it shape {shapes[0]}, for a mode or NaN in each "
            f"row, or {shapes[1]}, for whether each row allows each mode."
        )
    as_sets = shape == shapes[1]
    allowed = (_read_sets if as_sets else _read_modes)(argument, observed, timeline, names)
    flags, complete = np.zeros(timeline.n_rows, bool), False
    if entered is not None and not (isinstance(entered, bool | np.bool_) and not entered):
        flags, complete = _read_entries(argument, entered, allowed, timeline)
    if allowed.all() and not flags.any():
        return None
    modes = np.where(flags, allowed.argmax(1), -1)
    return KnownModes(allowed, as_sets, modes, complete, names, argument)
