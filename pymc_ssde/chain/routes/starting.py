"""This module finds the path from which a chain starts, and checks that the chain can leave it.

The first path is drawn under rates that are slowed down until it has few jumps, and a few sweeps
then fit it to the data. None of this affects the validity of the draws, since it only chooses where
the exact moves begin.
"""

from dataclasses import replace

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood, random_states
from pymc_ssde.chain.likelihood.occupancy import Occupancy
from pymc_ssde.chain.likelihood.tables import mode_terms_along
from pymc_ssde.chain.likelihood.term import Moments
from pymc_ssde.chain.moves.exposure_moves import Exposures
from pymc_ssde.chain.moves.overlap_moves import OverlapMoves
from pymc_ssde.chain.moves.path_moves import move_path
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.distributions.arguments.timeline import first_row
from pymc_ssde.kernels.ctmc.entries import keeps_entries
from pymc_ssde.kernels.ctmc.paths import jump_law, path_statistics
from pymc_ssde.kernels.ctmc.simulation import simulate_path
from pymc_ssde.kernels.hmm.backward_sampling import draw_path
from pymc_ssde.kernels.hmm.summing import ModeChain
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


def begin(likelihood: ProcessLikelihood, current: OpenPoint) -> bool:
    """Mark a chain as started and check its first point. Return False if that was done before."""
    if current.memory.started:
        return False
    current.memory.started = True
    require_density(likelihood.layout, system := likelihood.system(current))
    is_bound = len(system.rows.entered) or system.rows.complete
    if is_bound and not keeps_entries(current.path, system.rows):
        raise SamplingError(
            f"The starting path of {likelihood.layout.process.name} does not jump where `entered` "
            "says. Leave it out of `initvals`."
        )
    return True


def find_start(
    likelihood: ProcessLikelihood, current: OpenPoint, rng: np.random.Generator, disperse: bool
) -> None:
    """Find a first path, sites and y for a linear system, at random if they are to `disperse`."""
    randomises = disperse and not likelihood.across_terms  # The system knows nothing of those.
    system = first_path(likelihood, likelihood.moments, current, rng, randomises)
    first_states(likelihood, system, current, rng, disperse)
    finish(likelihood, current)


def first_path(
    likelihood: ProcessLikelihood,
    moments: Moments,
    current: OpenPoint,
    rng: np.random.Generator,
    randomises: bool,
) -> SwitchingSystem:
    """Fit any sites, and find a path that the data allow. Return the system with its rates slowed.

    The path stays as it is if it is possible, unless the search `randomises` it.
    """
    layout, system = likelihood.layout, likelihood.system(current)
    capacity, randomises = layout.storage.max_entries, randomises and layout.process.is_hidden
    if randomises and count_jumps(current.path) == 0:
        law = _slowed(system.law, system.rows, capacity)
        drawn, fits = simulate_path(law, system.rows, rng.random((capacity, 2)))
        current.path = drawn if fits else current.path
    for _ in range(_MAX_FIRST_FITS):
        if likelihood.fit(current, moments, weight=1.0):
            break
    for sweep in range(_STARTING_SWEEPS):
        likelihood.fit(current, moments, weight=0.7)
        if sweep == 0 or likelihood.replaced:
            system = likelihood.system(current)
            system = system._replace(law=_slowed(system.law, system.rows, capacity))
        if system.rows.complete:
            _require_finite(layout, mode_terms_along(system, current.path), _IMPOSSIBLE)
        if not np.isfinite(mode_terms_along(system, current.path)).all():
            current.path = possible_path(layout, current, likelihood.mode_chain(current), rng)
        if randomises:
            move_path(layout, current, system, rng)
    # Whichever way the moves treat the occupancy, the system knows nothing of it.
    occupancy = Occupancy(layout)
    if occupancy.terms and layout.process.is_hidden:
        is_possible = np.isfinite(occupancy.log_ratio(current)).all()
        if randomises or not is_possible:
            slowed = likelihood.system(current)._replace(law=system.law)
            if layout.process.timeline.overlaps:
                OverlapMoves(likelihood, occupancy).find_path(current, slowed, rng)
            else:
                diffuses = layout.indices.diffuses
                exposures = Exposures(slowed, occupancy.by_row, current.point, diffuses)
                exposures.find_path(current, capacity, rng)
    return system


def first_states(
    likelihood: ProcessLikelihood,
    system: SwitchingSystem,
    current: OpenPoint,
    rng: np.random.Generator,
    disperse: bool,
) -> None:
    """Check that y can be drawn under `system`, and to `disperse` it keep a possible draw."""
    _require_finite(likelihood.layout, states := random_states(system, current, rng), _OVERFLOW)
    if disperse and not likelihood.layout.held:
        possible = np.isfinite(likelihood.log_ratio(replace(current, states=states))).all()
        current.states = states if possible else current.states


def finish(likelihood: ProcessLikelihood, current: OpenPoint) -> None:
    """Refuse a start at which the likelihood is zero, and forget the moves that led there."""
    terms = likelihood.layout.terms
    weights, lasting = likelihood.log_ratio(current), terms.uses_exposures(*terms.related)
    # An exposure belongs to the row before the node that it goes by.
    _require_finite(likelihood.layout, np.roll(weights, -lasting), _IMPOSSIBLE)
    current.memory.clear_tallies()


def possible_path(
    layout: Layout, current: OpenPoint, chain: ModeChain, rng: np.random.Generator
) -> Path:
    """Draw a path given a chain's tables, under rates that are slowed until it has few jumps."""
    rows, capacity = layout.process.rows, layout.storage.max_entries
    law = _slowed(chain.law, rows, capacity)
    if layout.storage.may_overflow(current.memory):  # The data may call for a jump in every gap.
        capacity = max(capacity, len(rows.times) * layout.process.n_modes)
    for slowing in range(_SLOWINGS):
        drawn = draw_path(chain._replace(law=law), rows, capacity, rng)
        if drawn.found:
            return drawn.path
        if drawn.impossible_row >= 0:
            raise _no_start(layout, drawn.impossible_row, _IMPOSSIBLE)
        law = jump_law(law.rates * 10.0 ** -(2**slowing), law.init_probs)
    raise SamplingError(layout.storage.too_small())


def path_near(
    likelihood: ProcessLikelihood,
    current: OpenPoint,
    modes: np.ndarray,
    rng: np.random.Generator,
    uniformize: bool,
) -> Path:
    """Draw a path that is as near to these modes at the rows as the rates and the data allow.

    With `uniformize` that move is tried first, which suits only data that rule out no mode.
    """
    layout = likelihood.layout
    guessed = np.where(modes[:, None] == np.arange(layout.process.n_modes), 0.0, -_MISMATCH_PENALTY)
    if uniformize and (path := _by_uniformization(likelihood, current, guessed, rng)) is not None:
        return path
    chain = likelihood.mode_chain(current)
    chain.table[:] = np.where(chain.table > -np.inf, guessed, -np.inf)
    chain.pairs[:] = np.where(chain.pairs > -np.inf, 0.0, -np.inf)
    return possible_path(layout, current, chain, rng)


def _by_uniformization(
    likelihood: ProcessLikelihood, current: OpenPoint, table: np.ndarray, rng: np.random.Generator
) -> Path | None:
    """Draw a path nearly exactly given a table of log-weights, or return None if that fails.

    This spares most models the time to compile the exact draw.
    """
    layout, path = likelihood.layout, current.path
    system = likelihood.system(current, collapsed=True)
    capacity = layout.storage.capacity(current)
    if len(system.rows.entered):
        return None
    table_only = Sites(
        np.zeros_like(system.sites.first), system.sites.channels[:1, :0].copy(), table
    )
    rows = system.rows._replace(coupling=0.0)
    law = _slowed(system.law, system.rows, layout.storage.max_entries)
    # A start by mode would be judged on states that are not drawn here.
    initial = system.dynamics.initial[: len(rows.first) - 1].copy()
    system = SwitchingSystem(rows, law, system.dynamics._replace(initial=initial), table_only)
    settings = _CANDIDATES_PER_GAP, layout.spacing.typical_gap, False, capacity, rng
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


def require_density(layout: Layout, system: SwitchingSystem) -> None:
    """Refuse exact observations of a state that some mode cannot move: they have no density."""
    indices, process = layout.indices, layout.process
    exact = np.flatnonzero(indices.kinds == EXACT)
    if not len(exact):
        return
    seen = np.zeros(layout.packed.hidden.shape, bool)
    rows = channel_rows(indices)[exact]
    seen[rows, system.sites.channels[0, exact, LOADING : LOADING + process.n].argmax(1)] = True
    for mode in range(process.n_modes):
        singular = singular_rows(system.dynamics, system.rows, system.sites, seen, mode)
        if singular.any():
            cause = layout.needs_density or NO_NOISE
            raise cause.error(process.name, mode, process.timeline.order[first_row(singular)])


def _require_finite(layout: Layout, values: np.ndarray, what: str) -> None:
    """Raise an error that names the first row at which `values` is not finite, if there is one.

    `values` has the sorted rows on its first axis, and `what` explains the fault.
    """
    if not np.isfinite(values).all():
        raise _no_start(layout, first_row(~np.isfinite(values)), what)


def _no_start(layout: Layout, sorted_row: int, what: str) -> SamplingError:
    where = layout.process.timeline.describe_row(layout.process.timeline.order[sorted_row])
    return SamplingError(f"No start was found for {layout.process.name}: at {where}, {what}")
