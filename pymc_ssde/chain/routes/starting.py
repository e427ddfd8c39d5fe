"""This module finds the path from which a chain starts, and checks that the chain can leave it.

The first path is drawn under rates that are slowed down until it has few jumps, and a few sweeps
then fit it to the data. None of this affects the validity of the draws, since it only chooses where
the exact moves begin.
"""

from dataclasses import replace

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.moves.path_moves import move_path
from pymc_ssde.chain.moves.route import Route, mode_terms_along, random_states
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.distributions.arguments.timeline import first_row
from pymc_ssde.kernels.ctmc.entries import keeps_entries
from pymc_ssde.kernels.ctmc.paths import jump_law, path_statistics
from pymc_ssde.kernels.ctmc.simulation import simulate_path
from pymc_ssde.kernels.hmm.summing import ModeChain, draw_path
from pymc_ssde.kernels.kalman.sites import EXACT
from pymc_ssde.kernels.linalg.arrays import (
    LOADING,
    JumpLaw,
    Path,
    Rows,
    Sites,
    SwitchingSystem,
    constant_path,
    count_jumps,
)
from pymc_ssde.kernels.moves.uniformization import uniformization_move
from pymc_ssde.packing.packed_process import channel_rows
from pymc_ssde.reading.singularities import NO_NOISE, singular_rows

_STARTING_SWEEPS = 12
_MAX_FIRST_FITS = 100
_ROWS_PER_JUMP = 8  # A starting path is meant to have at least so many rows for each jump.
_SLOWINGS = 7  # The rates are slowed by a factor of 10, then by 100 more, and so on.
_MISMATCH_PENALTY = 6.0  # the log-odds at each row against a mode other than the guessed one
_UNIFORMIZATION_MOVES, _CANDIDATES_PER_GAP = 2, 3.0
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
    """Prepare `current` for a chain's first moves, unless another step already has.

    With `disperse`, the path and y are drawn at random, so that chains start apart. Raise a
    `SamplingError` if no start of positive density is found.
    """
    if current.memory.started:
        return
    current.memory.started = True
    capacity = route.storage.max_entries
    require_density(route, system := route.system(current))
    is_bound = len(system.rows.entered) or system.rows.complete
    if is_bound and not keeps_entries(current.path, system.rows):
        raise SamplingError(
            f"The starting path of {route.process.name} does not jump where `entered` says. Leave "
            "it out of `initvals`."
        )
    is_partial = route.across_terms or route.has_nodes  # `system` then lacks much of the model.
    randomises_path = disperse and route.moves_path and not (is_partial or route.sums_modes)
    if randomises_path and count_jumps(current.path) == 0:
        law = _slowed(system.law, system.rows, capacity)
        drawn, fits = simulate_path(law, system.rows, rng.random((capacity, 2)))
        current.path = drawn if fits else current.path
    if route.sums_modes:
        if disperse or not route.kernel_density(current) > -np.inf:
            current.path = possible_path(route, current, route.mode_chain(current), rng)
        return
    for _ in range(_MAX_FIRST_FITS):
        if route.fit_sites(current, weight=1.0):
            break
    for sweep in range(_STARTING_SWEEPS):
        route.fit_sites(current, weight=0.7)
        if sweep == 0 or route.approximated:
            system = route.system(current)
            system = system._replace(law=_slowed(system.law, system.rows, capacity))
        if system.rows.complete:
            _require_finite(route, mode_terms_along(system, current.path), _IMPOSSIBLE)
        if not np.isfinite(mode_terms_along(system, current.path)).all():
            current.path = possible_path(route, current, route.mode_chain(current), rng)
        if randomises_path:
            move_path(route, current, system, rng)
    if route.exposed is not None and route.moves_path:
        shown = route.showing(current.point, current.path)
        if randomises_path or not np.isfinite(route.exposed(shown)).all():
            slowed = route.system(current)._replace(law=system.law)
            route.exposures(current, slowed).find_path(current, capacity, rng)
    _require_finite(route, states := random_states(system, current, rng), _OVERFLOW)
    if disperse and route.moves_states:
        possible = np.isfinite(route.log_weights(replace(current, states=states))).all()
        current.states = states if possible else current.states
    route.settle(current, rng)
    weights, lasting = route.log_weights(current), route.terms.uses_exposures(*route.terms.related)
    # An exposure belongs to the row before the node at which it ends.
    _require_finite(route, np.roll(weights, -lasting), _IMPOSSIBLE)
    current.memory.clear_tallies()


def possible_path(
    route: Route, current: OpenPoint, chain: ModeChain, rng: np.random.Generator
) -> Path:
    """Draw a path given a chain's tables, under rates that are slowed until it has few jumps."""
    rows, capacity = route.process.rows, route.storage.max_entries
    law = _slowed(chain.law, rows, capacity)
    if route.storage.may_overflow(current.memory):  # The data may call for a jump in every gap.
        capacity = max(capacity, len(rows.times) * route.process.n_modes)
    for slowing in range(_SLOWINGS):
        drawn = draw_path(chain._replace(law=law), rows, capacity, rng)
        if drawn.found:
            return drawn.path
        if drawn.impossible_row >= 0:
            raise _no_start(route, drawn.impossible_row, _IMPOSSIBLE)
        law = jump_law(law.rates * 10.0 ** -(2**slowing), law.init_probs)
    raise SamplingError(route.storage.too_small())


def path_near(
    route: Route, current: OpenPoint, modes: np.ndarray, rng: np.random.Generator
) -> Path:
    """Draw a path that is as near to these modes at the rows as the rates and the data allow."""
    guessed = np.where(modes[:, None] == np.arange(route.process.n_modes), 0.0, -_MISMATCH_PENALTY)
    if route.alternates and (path := _by_uniformization(route, current, guessed, rng)) is not None:
        return path
    chain = route.mode_chain(current)
    chain.table[:] = np.where(chain.table > -np.inf, guessed, -np.inf)
    chain.pairs[:] = np.where(chain.pairs > -np.inf, 0.0, -np.inf)
    return possible_path(route, current, chain, rng)


def _by_uniformization(
    route: Route, current: OpenPoint, table: np.ndarray, rng: np.random.Generator
) -> Path | None:
    """Draw a path nearly exactly given a table of log-weights, or return None if that fails.

    This spares most models the time to compile the exact draw.
    """
    system, path = route.system(current, collapsed=True), current.path
    capacity = route.storage.capacity(current)
    if len(system.rows.entered):
        return None
    table_only = Sites(
        np.zeros_like(system.sites.first), system.sites.channels[:1, :0].copy(), table
    )
    rows = system.rows._replace(coupling=0.0)
    law = _slowed(system.law, system.rows, route.storage.max_entries)
    # A start by mode would be judged on states that are not drawn here.
    initial = system.dynamics.initial[: len(rows.first) - 1].copy()
    system = SwitchingSystem(rows, law, system.dynamics._replace(initial=initial), table_only)
    settings = _CANDIDATES_PER_GAP, route.spacing.typical_gap, False, capacity, rng
    for _ in range(_UNIFORMIZATION_MOVES):
        path, refused = uniformization_move(system, path, *settings)
        if refused or np.shares_memory(path.times, current.path.times):
            return None
    return path


def _slowed(law: JumpLaw, rows: Rows, max_entries: int) -> JumpLaw:
    """Return `law` with its rates scaled down, if that is needed for paths to have few jumps.

    A vague prior's mean can be a rate that the data reject, and a path that starts with that many
    jumps sheds them slowly.
    """
    n_groups, n_modes = law.exits.shape
    still = constant_path(len(law.init_probs), 0)
    spans = path_statistics(still, rows, n_groups, n_modes)[:, 0, 0]
    max_jumps = max(max_entries - len(still.times), 0)  # This is 0 for a path that the user fixed.
    wanted = min(1 + len(rows.times) / _ROWS_PER_JUMP, max_jumps / 2)
    expected = spans @ law.exits.mean(axis=1)
    return jump_law(law.rates * (wanted / expected), law.init_probs) if expected > wanted else law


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
    """Raise an error that names the first row at which `values` is not finite, if there is one.

    `values` has the sorted rows on its first axis, and `what` explains the fault.
    """
    if not np.isfinite(values).all():
        raise _no_start(route, first_row(~np.isfinite(values)), what)


def _no_start(route: Route, sorted_row: int, what: str) -> SamplingError:
    where = route.process.timeline.place(route.process.timeline.order[sorted_row])
    return SamplingError(f"No start was found for {route.process.name}: at {where}, {what}")
