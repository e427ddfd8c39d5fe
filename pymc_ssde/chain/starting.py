"""Where a chain's path starts, and the checks that it can go anywhere from there."""

from dataclasses import replace

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.path_moves import move_path
from pymc_ssde.chain.route import Route, random_states
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.distributions.timeline import first_row
from pymc_ssde.kernels.base.arrays import LOADING, SwitchingSystem, constant_path, count_jumps
from pymc_ssde.kernels.jumps.paths import jump_law, modes_at_rows, path_statistics, simulate_path
from pymc_ssde.kernels.states.sites import EXACT
from pymc_ssde.reading.packed_process import channel_rows
from pymc_ssde.reading.singularities import NO_NOISE, singular_rows

_STARTING_SWEEPS = 12
_MAX_FIRST_FITS = 100
_ROWS_PER_JUMP = 8  # at the least, in a starting path
_SOFTEST = 50.0  # nats; how much a mode that a row rules out costs while the path looks for a start
_OVERFLOW = (
    "the state overflows. An unstable `A` grows too much over the gap before that row: start `A` "
    "elsewhere with `initvals`, or split the series there."
)
_IMPOSSIBLE = (
    "the likelihood is zero. Check that its parameters are valid there (y can be negative, so a "
    "rate or a scale needs a link such as exp), and that the observation is possible in some mode "
    "that the rates let the process reach. Or supply `initvals`."
)


def start(route: Route, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> None:
    """Prepare a chain's first moves, if no step has. With `disperse`, draw a start for it."""
    if current.memory.started:
        return
    current.memory.started, room = True, route.max_entries
    require_density(route, system := route.system(current))
    wanders = disperse and route.moves_path and not route.across_terms
    if wanders and count_jumps(current.path) == 0:
        drawn, fits = simulate_path(_lenient(system, room).law, system.rows, rng.random((room, 2)))
        current.path = drawn if fits else current.path
    for _ in range(_MAX_FIRST_FITS):
        if route.fit_sites(current, weight=1.0):
            break
    for _ in range(_STARTING_SWEEPS):
        route.fit_sites(current, weight=0.7)
        system = route.system(current)
        if wanders:
            move_path(route, current, _lenient(system, room), rng)
    _require_finite(route, states := random_states(system, current, rng), _OVERFLOW)
    if disperse and route.moves_states:
        possible = np.isfinite(route.log_weights(replace(current, states=states))).all()
        current.states = states if possible else current.states
    _require_finite(route, route.log_weights(current), _IMPOSSIBLE)
    if len(table := system.sites.mode_terms):

        def along_path() -> np.ndarray:
            return table[np.arange(len(table)), modes_at_rows(current.path, system.rows)]

        for _ in range(10 * _STARTING_SWEEPS):
            if np.isfinite(along_path()).all():
                break
            move_path(route, current, _lenient(system, room), rng)
        _require_finite(route, along_path(), _IMPOSSIBLE)
    current.memory.clear_tallies()


def _lenient(system: SwitchingSystem, max_entries: int) -> SwitchingSystem:
    """A system in which paths have few jumps and none is ruled out by the data.

    A vague prior's mean can be a rate that the data reject, and a path that starts with that many
    jumps sheds them slowly.
    """
    law, rows, table = system.law, system.rows, system.sites.mode_terms
    n_groups, n_modes = law.exits.shape
    still = constant_path(len(law.init_probs), 0)
    spans = path_statistics(still, rows, n_groups, n_modes)[:, 0, 0]
    wanted = min(1 + len(rows.times) / _ROWS_PER_JUMP, (max_entries - len(still.times)) / 2)
    expected = spans @ law.exits.mean(axis=1)
    if expected > wanted:
        law = jump_law(law.rates * (wanted / expected), law.init_probs)
    if len(table):
        table = np.maximum(table, np.nan_to_num(table.max(1, keepdims=True), neginf=0) - _SOFTEST)
    return system._replace(law=law, sites=system.sites._replace(mode_terms=table))


def require_density(route: Route, system: SwitchingSystem) -> None:
    """Refuse exact observations of a state that some mode cannot move: they have no density."""
    indices, process = route.indices, route.process
    exact = np.flatnonzero(indices.kinds == EXACT)
    if not len(exact):
        return
    seen = np.zeros(route.packed.hidden.shape, bool)
    rows = channel_rows(indices)[exact]
    seen[rows, system.sites.channels[0, exact, LOADING : LOADING + process.n].argmax(1)] = True
    for mode in range(process.n_modes):
        singular = singular_rows(system.dynamics, system.rows, system.sites, seen, mode)
        if singular.any():
            cause = route.needs_density or NO_NOISE
            raise cause.error(process.name, mode, process.timeline.order[first_row(singular)])


def _require_finite(route: Route, values: np.ndarray, what: str) -> None:
    """`values` has the sorted rows on its first axis."""
    if not np.isfinite(values).all():
        row = route.process.timeline.order[first_row(~np.isfinite(values))]
        raise SamplingError(f"No start was found for {route.process.name}: at row {row}, {what}")
