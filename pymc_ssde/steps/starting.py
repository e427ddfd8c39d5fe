"""Where a chain's path starts, and the checks that it can go anywhere from there."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_ssde.distributions.timeline import first_row
from pymc_ssde.kernels.paths import jump_law, path_statistics, simulate_path
from pymc_ssde.kernels.sites import EXACT
from pymc_ssde.kernels.states import state_moments
from pymc_ssde.kernels.structures import LOADING, Path, System
from pymc_ssde.steps.process_view import ProcessView
from pymc_ssde.steps.reading.routes import Route

_ROWS_PER_JUMP = 8  # at the least, in a starting path
_SOFTEST = 50.0  # nats; how much a mode that a row rules out costs while the path looks for a start


def _constant_path(n_series: int, mode: int) -> Path:
    return Path(np.zeros(n_series), np.full(n_series, mode), np.arange(n_series + 1))


def lenient(system: System, max_entries: int) -> System:
    """A system in which paths have few jumps and none is ruled out by the data.

    A vague prior's mean can be a rate that the data reject, and a path that starts with that many
    jumps sheds them slowly.
    """
    law, rows, table = system.law, system.rows, system.sites.mode_terms
    n_groups, n_modes = law.exits.shape
    still = _constant_path(len(law.init_probs), 0)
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


def is_singular(covs: np.ndarray) -> np.ndarray:
    """For each of a stack of covariances, whatever the units of their axes."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.einsum("nii->ni", covs))
        correlations = np.nan_to_num(covs / scale[:, :, None] / scale[:, None, :])
    return np.linalg.eigvalsh(correlations)[:, 0] < 1e-12


def require_density(view: ProcessView, system: System) -> None:
    """Refuse exact observations of a state that some mode cannot move: they have no density."""
    layout, process = view.layout, view.process
    exact = np.flatnonzero(layout.kinds == EXACT)
    if not len(exact):
        return
    seen = np.zeros(view.wired.hidden.shape, bool)
    rows = np.searchsorted(layout.site_first, exact, side="right") - 1
    seen[rows, system.sites.channels[0, exact, LOADING : LOADING + process.n].argmax(1)] = True
    for mode in range(process.n_modes):
        path = _constant_path(process.timeline.n_series, mode)
        covs = state_moments(system.dynamics, system.rows, system.sites, path, False, False)[1]
        covs = np.where(seen[:, :, None] & seen[:, None, :], covs, np.eye(process.n))
        singular = is_singular(covs) & np.isfinite(covs).all(axis=(1, 2))
        if singular.any():
            cause = "is observed without noise"
            cure = "Give it a Normal likelihood with a little noise instead of `observed`"
            if view.route is Route.HELD:
                cause = "enters a likelihood that ties several times together"
                cure = "Write that likelihood so that each entry depends on one time"
            raise ValueError(
                f"The state of {process.name} {cause}, but in mode {mode} it has no variance at "
                f"row {process.timeline.order[first_row(singular)]}, because of tied `times` or a "
                f"singular `D` or `init_cov`. {cure}, or remove the singularity."
            )


def require_finite(view: ProcessView, values: np.ndarray, what: str) -> None:
    """`values` has the sorted rows on its first axis."""
    if not np.isfinite(values).all():
        row = view.process.timeline.order[first_row(~np.isfinite(values))]
        raise SamplingError(f"No start was found for {view.process.name}: at row {row}, {what}")
