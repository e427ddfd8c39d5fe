"""Where a chain's path starts, and the checks that it can go anywhere from there."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.distributions.timeline import first_row
from pymc_ssde.kernels.paths import jump_law, path_statistics, simulate_path
from pymc_ssde.kernels.sites import EXACT
from pymc_ssde.kernels.structures import LOADING, Path, System, constant_path
from pymc_ssde.steps.process_view import ProcessView
from pymc_ssde.steps.reading.layout import channel_rows
from pymc_ssde.steps.reading.routes import Route
from pymc_ssde.steps.reading.singularities import NO_NOISE, TIED_ROWS, singular_rows

_ROWS_PER_JUMP = 8  # at the least, in a starting path
_SOFTEST = 50.0  # nats; how much a mode that a row rules out costs while the path looks for a start


def lenient(system: System, max_entries: int) -> System:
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


def path_from_prior(system: System, max_entries: int, rng: np.random.Generator) -> Path | None:
    path, fits = simulate_path(system.law, system.rows, rng.random((max_entries, 2)))
    return path if fits else None


def require_density(view: ProcessView, system: System) -> None:
    """Refuse exact observations of a state that some mode cannot move: they have no density."""
    layout, process = view.layout, view.process
    exact = np.flatnonzero(layout.kinds == EXACT)
    if not len(exact):
        return
    seen = np.zeros(view.wired.hidden.shape, bool)
    rows = channel_rows(layout)[exact]
    seen[rows, system.sites.channels[0, exact, LOADING : LOADING + process.n].argmax(1)] = True
    for mode in range(process.n_modes):
        singular = singular_rows(system.dynamics, system.rows, system.sites, seen, mode)
        if singular.any():
            cause = TIED_ROWS if view.route is Route.HELD else NO_NOISE
            raise cause.error(process.name, mode, process.timeline.order[first_row(singular)])


def require_finite(view: ProcessView, values: np.ndarray, what: str) -> None:
    """`values` has the sorted rows on its first axis."""
    if not np.isfinite(values).all():
        row = view.process.timeline.order[first_row(~np.isfinite(values))]
        raise SamplingError(f"No start was found for {view.process.name}: at row {row}, {what}")
