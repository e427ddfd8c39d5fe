"""This module gives one interface to all the forms in which the rates of z can come.

Rates are constant from one row to the next. Each form is a named tuple, and each function here
picks its implementation by that type while compiling, so a loop over rates pays nothing for the
forms that it does not use. A new form needs one implementation of each of the three functions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..jit.compilation import choice, inline
from ..linalg.arrays import JumpLaw, Rows


class TableRates(NamedTuple):
    """Looks the rates of each gap up in a table."""

    rates: np.ndarray  # (G, K, K) with a zero diagonal
    exits: np.ndarray  # (G, K) the row sums of the rates
    groups: np.ndarray  # (0 or N,) which hold after each row; if empty, each row has its own
    entered: np.ndarray  # (0 or N,) the mode that a known jump enters at each row; -1 for none


class FunctionRates(NamedTuple):
    """Holds the value that a function of time and y took on entering the current step."""

    rates: np.ndarray  # (K²,) row by row, with a zero diagonal; not yet checked
    n_modes: int
    least: float  # a positive exit rate that is below this one is raised to it


JumpRates = TableRates | FunctionRates


@inline
def prior_rates(law: JumpLaw, rows: Rows) -> TableRates:
    """Return the rates of a law in the gaps between these rows, with the rows' known jumps."""
    return TableRates(law.rates, law.exits, rows.rate_group, rows.entered)


@inline
def _table_rates_from(table: TableRates, row: int, mode: int) -> tuple[float, np.ndarray]:
    group = table.groups[row] if len(table.groups) else row
    return table.exits[group, mode], table.rates[group, mode]


@inline
def _function_rates_from(function: FunctionRates, row: int, mode: int) -> tuple[float, np.ndarray]:
    own, total = function.rates[mode * function.n_modes : (mode + 1) * function.n_modes], 0.0
    for target in range(len(own)):
        total += own[target] if 0.0 <= own[target] < np.inf else np.nan
    return max(total, function.least) if total > 0.0 else total, own


@choice
def rates_from(rates: Any, row: Any, mode: Any) -> Callable:
    """Return the rate of leaving `mode` in the gap after `row`, and the weight (K,) of each target.

    The rate is NaN if a function gave a negative or non-finite value.
    """
    kinds = {TableRates: _table_rates_from, FunctionRates: _function_rates_from}
    return kinds[rates.instance_class]


@inline
def _table_known_jump(table: TableRates, row: int) -> int:
    return table.entered[row] if len(table.entered) else -1


@inline
def _no_known_jump(function: FunctionRates, row: int) -> int:
    return -1


@choice
def known_jump(rates: Any, row: Any) -> Callable:
    """Return the mode that the path must jump into at the time of `row`, or -1 if none."""
    return {TableRates: _table_known_jump, FunctionRates: _no_known_jump}[rates.instance_class]


@inline
def _table_is_homogeneous(table: TableRates) -> bool:
    return len(table.exits) == 1 and len(table.entered) == 0


@inline
def _never_homogeneous(function: FunctionRates) -> bool:
    return False


@choice
def is_homogeneous(rates: Any) -> Callable:
    """Tell whether all gaps are known to have the same rates, and no known jump."""
    kinds = {TableRates: _table_is_homogeneous, FunctionRates: _never_homogeneous}
    return kinds[rates.instance_class]
