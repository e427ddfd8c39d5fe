"""Define the records of arrays that kernels exchange.

A *row* is one time of one series at which the process is looked at. A *channel* is one scalar
Gaussian observation of y, and the channels of a row are its *site*. The comments give shapes by
these letters: N rows, sorted by series and then time; S series; K modes; G groups of parameters; n
dimensions of the state; E channels.

An *affine triple* is a matrix, a vector and a matrix laid end to end in 2n² + n cells. It holds
either (A, b, D) of a mode, or (F, m, V) of a transition y' ~ N(F y + m, V).
"""

from typing import Any, NamedTuple

import numpy as np

from ..jit.compilation import inline
from .matrix import Size, Value, add_to, matrix_at, store, vector_at


class Rows(NamedTuple):
    """Lists the times at which the process is looked at, including the ends of exposures."""

    times: np.ndarray  # (N,) time since the first row of the row's series
    first: np.ndarray  # (S + 1,) where each series starts
    rate_group: np.ndarray  # (N,) which rates hold from this row to the next
    sde_group: np.ndarray  # (N,) which (A, b, D) hold from this row to the next
    entered: np.ndarray = np.zeros(0, np.int64)  # (0 or N,) the mode entered just then; -1 for none
    complete: bool = False  # whether those entries are all the jumps there are
    coupling: float = 0.0  # positive if the state carries its own mean; see `kalman.averaging`
    averaged_for: np.ndarray = np.zeros(0)  # (0 or N,) how long that mean has run; if empty, 0


class Path(NamedTuple):
    """Holds a path of the jump process. Each series has an entry at time 0, then one per jump."""

    times: np.ndarray  # (S + jumps,)
    modes: np.ndarray  # (S + jumps,) the mode from that time on
    first: np.ndarray  # (S + 1,) where each series starts


def constant_path(n_series: int, mode: int) -> Path:
    """Return the path on which every series stays in one mode."""
    return Path(np.zeros(n_series), np.full(n_series, mode), np.arange(n_series + 1))


def count_jumps(path: Path) -> int:
    """Return the number of jumps of a path, over all series."""
    return len(path.times) - (len(path.first) - 1)


class JumpLaw(NamedTuple):
    """Holds the rates and initial probabilities of the jump process."""

    rates: np.ndarray  # (G, K, K) with a zero diagonal
    exits: np.ndarray  # (G, K) row sums of the rates
    init_probs: np.ndarray  # (S, K)


class Cadence(NamedTuple):
    """Summarises the gaps between rows, so that kernels can reuse transitions."""

    longest: float = np.inf
    usual: float = np.nan  # a gap that many rows have
    slack: float = 0.0  # by which the rounding of the times can change it


def cadence_of(rows: Rows) -> Cadence:
    """Find the longest gap between rows, and the commonest one if it is worth caching."""
    gaps = np.sort(np.diff(rows.times))
    if not len(gaps := gaps[gaps > 0]):
        return Cadence()
    slacks = np.minimum(2 * np.spacing(rows.times.max()), 1e-9 * gaps)
    counts = np.searchsorted(gaps, gaps + 2 * slacks, "right") - np.arange(len(gaps))
    low = int(counts.argmax())
    if counts[low] < 2 * (rows.sde_group.max() + 1) + 8:  # too few to pay for a transition by mode
        return Cadence(float(gaps[-1]))
    return Cadence(float(gaps[-1]), float(gaps[low + counts[low] // 2]), float(slacks[low]))


class Dynamics(NamedTuple):
    """Holds the SDE's parameters and its power series; see `transitions.prepare_dynamics`."""

    size: Size
    n_modes: int
    coefficients: np.ndarray  # (G K, triple) A, b, D of mode k in group g at g K + k
    initial: np.ndarray  # (S or S K, triple) 0, init_mean, init_cov; see `initial_index`
    cadence: Cadence
    series: np.ndarray  # (G K, 3) how to sum each power series; see `kalman.series`
    taylor: np.ndarray  # (G K terms + 1, ≥ triple) those series, and workspace to sum one
    usual: np.ndarray  # (0 or G K, triple) the transitions over the usual gap
    components: Any  # None, or the `Components` that have the series instead


class Components(NamedTuple):
    """Holds the independent components of an SDE, as a smaller one; see `kalman.components`."""

    dynamics: Dynamics  # Set i of the whole SDE has the sets from i times `n_distinct` on.
    n_distinct: int
    whole: np.ndarray  # (3, triple) workspace, whose first row is zero between the components
    part: np.ndarray  # (2, a component's triple) workspace


class Sites(NamedTuple):
    """Holds the likelihood as independent scalar channels `value ~ N(loading · y, variance)`."""

    first: np.ndarray  # (N + 1,) where each row's channels start
    channels: np.ndarray  # (1 or K, E, ≥ 2 + n), by mode if the likelihood uses z
    mode_terms: np.ndarray  # (0 or N, K) log-likelihood that depends on the mode alone


VALUE, VARIANCE, LOADING = 0, 1, 2
"""These are a channel's columns. A variance of 0 is an exact observation, and infinity is none."""


class SwitchingSystem(NamedTuple):
    """Holds a switching SDE and its data, at fixed parameters."""

    rows: Rows
    law: JumpLaw
    dynamics: Dynamics
    sites: Sites


class Steps(NamedTuple):
    """Holds the transitions from row to row along one path.

    The step into the first row of a series is its initial distribution, with F = 0.
    """

    triples: np.ndarray  # (N, triple) the transition into each row
    modes: np.ndarray  # (N,) the mode at each row
    steady: np.ndarray  # (N,) the mode all through the gap before each row; -1 if it has jumps
    # These cache recent transitions over whole gaps, keyed by a row's low bits and the mode.
    known_rows: np.ndarray  # (2ᵏ K,)
    known: np.ndarray  # (2ᵏ K, triple)


@inline
def starts_by_mode(dynamics: Dynamics, rows: Rows) -> bool:
    """Tell whether the initial distribution of y depends on the first mode."""
    return len(dynamics.initial) >= len(rows.first)


@inline
def initial_index(dynamics: Dynamics, rows: Rows, series: int, mode: int) -> int:
    """Return the index in `dynamics.initial` for a series that starts in this mode."""
    return series * dynamics.n_modes + mode if starts_by_mode(dynamics, rows) else series


@inline
def triple_at(size: Size, array: np.ndarray, row: int) -> tuple[Value, Value, Value]:
    """Load the affine triple in one row of an array, as a matrix, a vector and a matrix."""
    n = len(size)
    return (
        matrix_at(size, array, (row, 0)),
        vector_at(size, array, (row, n * n)),
        matrix_at(size, array, (row, n * n + n)),
    )


@inline
def store_triple(size: Size, triple: tuple, array: np.ndarray, row: int) -> None:
    """Write an affine triple into one row of an array."""
    n = len(size)
    store(triple[0], array, (row, 0))
    store(triple[1], array, (row, n * n))
    store(triple[2], array, (row, n * n + n))


@inline
def add_triple(size: Size, triple: tuple, array: np.ndarray, row: int) -> None:
    """Add an affine triple to one row of an array."""
    n = len(size)
    add_to(triple[0], array, (row, 0))
    add_to(triple[1], array, (row, n * n))
    add_to(triple[2], array, (row, n * n + n))
