"""Simulate z and y, and evaluate their log-densities, from plain arrays.

These are the kernels behind the PyTensor Ops of `MarkovJumpProcess` and `SwitchingSDE`. A path with
Nⱼₖ jumps from mode j to k, and the total time Tⱼ in mode j, has the density

    init_probs[first mode] Π rates[j, k] ^ Nⱼₖ exp(-rates[j, k] Tⱼ).

Given the path, y at the rows is a Gaussian Markov chain. Its density is computed as the Kalman
filter's evidence for observing y without noise.

PyMC needs a variable of fixed shape, so a path is *stored* in an array of `slots`; see
`ctmc.paths.encode`. Each kernel starts with the same four arguments: `size`, and the times, series
starts and groups of `Rows`. The arrays may be read-only or strided, and are copied so that the
kernels below them are compiled only once.
"""

import math

import numpy as np

from ..ctmc.entries import bind_transitions, keeps_entries
from ..ctmc.mode_transitions import log_transitions
from ..ctmc.packed_modes import listed_path, pack_modes, stored_modes
from ..ctmc.paths import (
    choose,
    decode,
    encode,
    is_jump_law,
    jump_law,
    path_log_density,
    path_statistics,
    path_through,
    require_jump_law,
)
from ..ctmc.simulation import simulate_path
from ..exposures.occupancy import shares_in_exposures
from ..jit.compilation import inner_kernel, kernel
from ..kalman.bridges import draw_bridges
from ..kalman.evidence import are_dynamics, has_starts, lay_tape, log_evidence
from ..kalman.sampling import draw_states
from ..kalman.sites import Readings
from ..kalman.transitions import blank_bar, prepare_dynamics
from ..linalg.arrays import LOADING, JumpLaw, Rows, Sites
from ..linalg.matrix import Size

Array = np.ndarray
_ANY_MODES = 128  # The int8 of z can hold so many modes.


@kernel
def _rows(times: Array, first: Array, group: Array) -> Rows:
    """Build `Rows` from an Op's arrays, with one grouping for both the rates and the SDE."""
    group = group.copy()
    return Rows(times.copy(), first.copy(), group, group, group[:0], False, 0.0, np.empty(0))


@kernel
def _averaged_rows(times: Array, first: Array, group: Array, coupling: Array) -> Rows:
    """Build `Rows` as `_rows` does, for a state that may carry its own time average."""
    group = group.copy()
    return Rows(
        times.copy(), first.copy(), group, group, group[:0], False, coupling[0], np.empty(0)
    )


@kernel
def modes_of(size: Size, times: Array, first: Array, group: Array, slots: Array) -> Array:
    """Return the mode of a stored path at each row."""
    rows = _rows(times, first, group)
    return stored_modes(slots.copy(), rows, _ANY_MODES).astype(np.int8)


@kernel
def shares_of(
    size: Size, times: Array, first: Array, group: Array, reach: Array, modes: Array, slots: Array
) -> Array:
    """Return what `shares_in_exposures` does, for a stored path.

    Only the length of `modes` is used, as the number of modes.
    """
    rows = _rows(times, first, group)
    return shares_in_exposures(listed_path(slots.copy(), rows, len(modes)), rows, reach, len(modes))


@kernel
def slots_through(size: Size, times: Array, first: Array, group: Array, modes: Array) -> Array:
    """Return the stored path that holds each row's mode until the next row."""
    for mode in modes:
        if mode < 0:
            raise ValueError(
                "pm.do has given z a negative mode, but it must fix the mode of every row. For "
                "modes that are known at some rows, or that are to inform the rates, declare the "
                "MarkovJumpProcess with `observed`, and NaN where the mode is unknown."
            )
    path = path_through(modes.astype(np.int64), _rows(times, first, group))
    return encode(path, np.zeros((len(path.times) + 1, 2)))


@kernel
def slots_agreeing(
    size: Size, times: Array, first: Array, group: Array, anchors: Array, slots: Array, modes: Array
) -> Array:
    """Return `slots` if that path has `modes` at the rows `anchors`, and else a path that has."""
    own = modes_of(size, times, first, group, slots)
    for row in range(len(own)):
        if own[anchors[row]] != modes[row]:
            return slots_through(size, times, first, group, modes)
    return slots.copy()


@inner_kernel
def _simulate_later_modes(
    law: JumpLaw, rows: Rows, start: int, modes: Array, uniforms: Array
) -> None:
    """Draw the modes of the rows from `start` on, given the mode at the row before."""
    logs, chances = log_transitions(law, rows), np.empty(law.exits.shape[1])
    for series in range(len(rows.first) - 1):
        for row in range(max(start, rows.first[series]), rows.first[series + 1]):
            for mode in range(len(chances)):
                chances[mode] = law.init_probs[series, mode]
                if row > rows.first[series]:
                    chances[mode] = math.exp(logs[row, modes[row - 1], mode])
            modes[row] = choose(chances, uniforms[row])


@inner_kernel
def _modes_beyond(law: JumpLaw, rows: Rows, times: Array, visited: Array, uniforms: Array) -> Array:
    """Return the modes at all rows, for a simulation that was stopped after these entries.

    The process starts afresh at the last entry. That takes changing the times of `rows`.
    """
    modes, series, row = np.empty(len(rows.times), np.int64), -1, 0
    for entry in range(len(times)):
        starts = times[entry] == 0.0
        while entry > 0 and row < rows.first[series + 1]:
            if not starts and rows.times[row] >= times[entry]:
                break
            modes[row], row = visited[entry - 1], row + 1
        series += starts
    if times[-1] == 0.0:
        modes[row], row = visited[-1], row + 1
    earlier = modes[row - 1]
    modes[row - 1], rows.times[row - 1] = visited[-1], times[-1]
    _simulate_later_modes(law, rows, row, modes, uniforms)
    modes[row - 1] = earlier
    return modes


@kernel
def simulate_slots(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    rates: Array,
    init_probs: Array,
    uniforms: Array,
    by_row: Array,
) -> Array:
    """Draw a stored path from uniforms of shape (2, slots, 2), and one more for each row.

    A path that does not fit in the slots is stored as its modes at the rows.
    """
    law, rows = jump_law(rates.copy(), init_probs.copy()), _rows(times, first, group)
    n_slots, numbers = uniforms.shape[1], uniforms[0].copy()
    for cell in range(numbers.size):
        numbers.flat[cell] = uniforms[0, (cell // 2 + 1) % n_slots, cell % 2]
    path = simulate_path(law, rows, numbers)[0]
    if len(path.times) < n_slots:
        return encode(path, uniforms[1].copy())
    modes = _modes_beyond(law, rows, path.times, path.modes, by_row.copy())
    return pack_modes(modes, rates.shape[1], n_slots)


@kernel
def simulate_modes(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    rates: Array,
    init_probs: Array,
    uniforms: Array,
) -> Array:
    """Draw z at the rows alone, which needs no storage for jumps."""
    law, modes = jump_law(rates.copy(), init_probs.copy()), np.empty(len(times), np.int64)
    require_jump_law(law)
    _simulate_later_modes(law, _rows(times, first, group), 0, modes, uniforms.copy())
    return modes.astype(np.int8)


@inner_kernel
def _modes_log_density(law: JumpLaw, rows: Rows, modes: Array) -> float:
    """Return the log-density of the modes at the rows, with the jumps between them summed out."""
    if not is_jump_law(law):
        return -np.inf
    logs, total = bind_transitions(law, rows, log_transitions(law, rows)), 0.0
    for series in range(len(rows.first) - 1):
        total += math.log(law.init_probs[series, modes[rows.first[series]]])
        for row in range(rows.first[series] + 1, rows.first[series + 1]):
            total += logs[row, modes[row - 1], modes[row]]
    return total


@kernel
def slots_log_density(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    entered: Array,
    complete: Array,
    slots: Array,
    rates: Array,
    init_probs: Array,
) -> tuple[Array, Array, Array]:
    """Return the log-density of a stored path, and its gradients in the rates and `init_probs`.

    The path must jump where `entered` says. A draw that holds only the modes at the rows gets their
    density and no gradient: the chain stores none beside a step that would use the gradient.
    """
    own, (n_groups, n_modes, _) = _rows(times, first, group), rates.shape
    rows = Rows(
        own.times,
        own.first,
        own.rate_group,
        own.sde_group,
        entered.copy(),
        complete[0],
        0.0,
        np.empty(0),
    )
    law = jump_law(rates.copy(), init_probs.copy())
    bar = jump_law(np.zeros(rates.shape), np.zeros(init_probs.shape))
    if slots[0, 1] <= -2.0:
        value = _modes_log_density(law, rows, stored_modes(slots.copy(), rows, n_modes))
        return np.array(value), bar.rates, bar.init_probs
    path = decode(slots.copy(), rows, n_modes)
    starts = np.empty(len(first) - 1, np.int64)
    for series in range(len(starts)):
        starts[series] = path.modes[path.first[series]]
    value = path_log_density(starts, path_statistics(path, rows, n_groups, n_modes), law, bar)
    if len(entered) and not keeps_entries(path, rows):
        value = -np.inf
    return np.array(value), bar.rates, bar.init_probs


@kernel
def simulate_states(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    slots: Array,
    coefficients: Array,
    initial: Array,
    noise: Array,
) -> Array:
    """Draw y at the rows, given a stored path. `coefficients` has shape (G, K, triple)."""
    rows, (_, n_modes, width) = _rows(times, first, group), coefficients.shape
    triples = coefficients.copy().reshape((-1, width))
    dynamics = prepare_dynamics(size, n_modes, triples, initial.copy())
    if not has_starts(dynamics):
        raise ValueError(
            "SwitchingSDE cannot be simulated: `init_mean` or `init_cov` is NaN. If it is "
            '"stationary", z and y together have no stationary law at these parameters. Give `A` a '
            "prior that keeps it stable, as A=-decay does for a positive decay."
        )
    if not are_dynamics(dynamics):
        raise ValueError(
            "SwitchingSDE cannot be simulated: `D` and `init_cov` must be symmetric and positive "
            "semi-definite. Give them priors that ensure it, or pass `Q` in place of `D`."
        )
    channels, mode_terms = np.empty((1, 0, LOADING + len(size))), np.empty((0, n_modes))
    sites = Sites(np.zeros(len(times) + 1, np.int64), channels, mode_terms)
    path = listed_path(slots.copy(), rows, n_modes)
    return draw_states(dynamics, rows, sites, path, noise.copy())


@kernel
def simulate_between(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    slots: Array,
    coupling: Array,
    coefficients: Array,
    initial: Array,
    known: Array,
    noise: Array,
) -> Array:
    """Draw the state where `known` is NaN, given its other entries and a stored path."""
    rows, (_, n_modes, width) = _averaged_rows(times, first, group, coupling), coefficients.shape
    triples = coefficients.copy().reshape((-1, width))
    dynamics = prepare_dynamics(size, n_modes, triples, initial.copy())
    path = listed_path(slots.copy(), rows, n_modes)
    return draw_bridges(dynamics, rows, path, known.copy(), noise.copy())


@kernel
def states_log_density(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    slots: Array,
    coupling: Array,
    seen: Array,
    coefficients: Array,
    initial: Array,
    states: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return the log-density of the `seen` entries of the state, given a stored path.

    Its gradients in `coefficients`, `initial` and `states` follow it.
    """
    rows, (_, n_modes, width) = _averaged_rows(times, first, group, coupling), coefficients.shape
    n, count = len(size), 0
    triples = coefficients.copy().reshape((-1, width))
    dynamics = prepare_dynamics(size, n_modes, triples, initial.copy())
    cells, site_first = np.empty(states.size, np.int64), np.zeros(len(times) + 1, np.int64)
    for cell in range(states.size):
        cells[count] = cell
        count = site_first[cell // n + 1] = count + seen[cell // n, cell % n]
    values, channels = np.empty((1, count)), np.zeros((1, count, LOADING + n))
    for channel in range(count):
        values[0, channel] = states[cells[channel] // n, cells[channel] % n]
        channels[0, channel, LOADING + cells[channel] % n] = 1.0
    own = np.empty((1, len(times)), np.int64)
    for row in range(len(times)):
        own[0, row] = row
    bars = np.empty(count), np.zeros((count, LOADING + n))
    # Each row is its own representative.
    readings = Readings(own, own, own, own, values, channels, *bars)
    path, bar = listed_path(slots.copy(), rows, n_modes), blank_bar(dynamics)
    tape = lay_tape(dynamics, rows, path, site_first, readings, True)
    value, states_bar = log_evidence(dynamics, readings, tape, bar), np.zeros(states.shape)
    if value == -np.inf:
        return np.array(value), np.zeros(coefficients.shape), np.zeros(initial.shape), states_bar
    for channel in range(count):
        states_bar.flat[cells[channel]] = readings.values_bar[channel]
    return np.array(value), bar.coefficients.reshape(coefficients.shape), bar.initial, states_bar
