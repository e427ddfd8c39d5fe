"""The two processes as distributions: densities and simulation from plain arrays.

These are the kernels behind the PyTensor Ops. Each starts with the same four arguments: `size`,
and the times, series starts and groups of `Rows`. The arrays may be read-only or strided, and
are copied so that the kernels below them are compiled only once.
"""

import math

import numpy as np

from ..base.arrays import LOADING, Rows, Sites
from ..base.compilation import kernel
from ..base.matrix import Size
from ..states.bridges import draw_bridges
from ..states.evidence import are_dynamics, has_starts, lay_tape, log_evidence
from ..states.sampling import draw_states
from ..states.series import blank_bar
from ..states.sites import Readings
from ..states.transitions import prepare_dynamics
from .entries import keeps_entries
from .mode_transitions import log_transitions
from .occupancy import shares_in_gaps
from .paths import (
    choose,
    decode,
    encode,
    jump_law,
    modes_at_rows,
    path_log_density,
    path_statistics,
    path_through,
    require_jump_law,
    simulate_path,
)

Array = np.ndarray
_ANY_MODES = 128  # what the int8 of z can hold


@kernel
def _rows(times: Array, first: Array, group: Array) -> Rows:
    group = group.copy()
    return Rows(times.copy(), first.copy(), group, group, group[:0], False, 0.0)


@kernel
def _averaged_rows(times: Array, first: Array, group: Array, coupling: Array) -> Rows:
    group = group.copy()
    return Rows(times.copy(), first.copy(), group, group, group[:0], False, coupling[0])


@kernel
def modes_of(size: Size, times: Array, first: Array, group: Array, slots: Array) -> Array:
    rows = _rows(times, first, group)
    return modes_at_rows(decode(slots.copy(), rows, _ANY_MODES), rows).astype(np.int8)


@kernel
def shares_of(
    size: Size, times: Array, first: Array, group: Array, modes: Array, slots: Array
) -> Array:
    """Of the gap before each row. `modes` lists them."""
    rows = _rows(times, first, group)
    return shares_in_gaps(decode(slots.copy(), rows, len(modes)), rows, len(modes))


@kernel
def slots_through(size: Size, times: Array, first: Array, group: Array, modes: Array) -> Array:
    """The stored path that holds each row's mode until the next row."""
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
    """`slots` if that path has `modes` at the rows `anchors`, and otherwise one that has."""
    own = modes_of(size, times, first, group, slots)
    for row in range(len(own)):
        if own[anchors[row]] != modes[row]:
            return slots_through(size, times, first, group, modes)
    return slots.copy()


@kernel
def simulate_slots(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    rates: Array,
    init_probs: Array,
    uniforms: Array,
) -> Array:
    """A draw of the path, from uniforms of shape (2, slots, 2)."""
    law = jump_law(rates.copy(), init_probs.copy())
    path, fits = simulate_path(law, _rows(times, first, group), uniforms[0, 1:].copy())
    if not fits:
        raise ValueError(
            "A simulated path of the MarkovJumpProcess has more jumps than `max_jumps`. Declare it "
            "with a larger `max_jumps`, or give the rates a prior with less weight on high rates."
        )
    return encode(path, uniforms[1].copy())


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
    """A draw of z at the rows alone, which needs no room for jumps."""
    law, modes = jump_law(rates.copy(), init_probs.copy()), np.empty(len(times), np.int8)
    require_jump_law(law)
    logs, chances = log_transitions(law, _rows(times, first, group)), np.empty(rates.shape[1])
    for series in range(len(first) - 1):
        modes[first[series]] = choose(law.init_probs[series], uniforms[first[series]])
        for row in range(first[series] + 1, first[series + 1]):
            for mode in range(len(chances)):
                chances[mode] = math.exp(logs[row, modes[row - 1], mode])
            modes[row] = choose(chances, uniforms[row])
    return modes


@kernel
def slots_log_density(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    slots: Array,
    rates: Array,
    init_probs: Array,
) -> tuple[Array, Array, Array]:
    """The log-density of a stored path, and its gradients in the rates and `init_probs`."""
    rows, (n_groups, n_modes, _) = _rows(times, first, group), rates.shape
    path = decode(slots.copy(), rows, n_modes)
    starts = np.empty(len(first) - 1, np.int64)
    for series in range(len(starts)):
        starts[series] = path.modes[path.first[series]]
    law = jump_law(rates.copy(), init_probs.copy())
    bar = jump_law(np.zeros(rates.shape), np.zeros(init_probs.shape))
    value = path_log_density(starts, path_statistics(path, rows, n_groups, n_modes), law, bar)
    return np.array(value), bar.rates, bar.init_probs


@kernel
def entries_log_density(
    size: Size,
    times: Array,
    first: Array,
    group: Array,
    slots: Array,
    entered: Array,
    complete: Array,
) -> Array:
    """0 if a stored path jumps where it is known to, and otherwise minus infinity."""
    own = _rows(times, first, group)
    rows = Rows(
        own.times, own.first, own.rate_group, own.sde_group, entered.copy(), complete[0], 0.0
    )
    return np.array(0.0 if keeps_entries(decode(slots.copy(), own, _ANY_MODES), rows) else -np.inf)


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
    """A draw of y given a stored path. `coefficients` has shape (G, K, triple)."""
    rows, (_, n_modes, width) = _rows(times, first, group), coefficients.shape
    triples = coefficients.copy().reshape((-1, width))
    dynamics = prepare_dynamics(size, n_modes, triples, initial.copy())
    if not has_starts(dynamics):
        raise ValueError(
            "SwitchingSDE cannot be simulated: `init_mean` or `init_cov` is NaN. If it is "
            '"stationary", a mode has no stationary law, since its `A` is not stable. Give `A` a '
            "prior that keeps it so, as A=-decay does for a positive decay."
        )
    if not are_dynamics(dynamics):
        raise ValueError(
            "SwitchingSDE cannot be simulated: `D` and `init_cov` must be symmetric and positive "
            "semi-definite. Give them priors that ensure it, or pass `Q` in place of `D`."
        )
    channels, mode_terms = np.empty((1, 0, LOADING + len(size))), np.empty((0, n_modes))
    sites = Sites(np.zeros(len(times) + 1, np.int64), channels, mode_terms)
    return draw_states(dynamics, rows, sites, decode(slots.copy(), rows, n_modes), noise.copy())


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
    """A draw of the state where `known` is NaN, given the rest."""
    rows, (_, n_modes, width) = _averaged_rows(times, first, group, coupling), coefficients.shape
    triples = coefficients.copy().reshape((-1, width))
    dynamics = prepare_dynamics(size, n_modes, triples, initial.copy())
    path = decode(slots.copy(), rows, n_modes)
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
    """The log-density of the `seen` entries of the state given the path, and its three gradients.

    It is the evidence of observing them exactly.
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
    readings = Readings(own, own, own, own[0], values, channels, *bars)  # Each row leads itself.
    path, bar = decode(slots.copy(), rows, n_modes), blank_bar(dynamics)
    tape = lay_tape(dynamics, rows, path, site_first, readings, True)
    value, states_bar = log_evidence(dynamics, readings, tape, bar), np.zeros(states.shape)
    if value == -np.inf:
        return np.array(value), np.zeros(coefficients.shape), np.zeros(initial.shape), states_bar
    for channel in range(count):
        states_bar.flat[cells[channel]] = readings.values_bar[channel]
    return np.array(value), bar.coefficients.reshape(coefficients.shape), bar.initial, states_bar
