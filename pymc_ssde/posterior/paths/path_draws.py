"""This module draws z and y at the requested times, for each draw of a fit.

The process is Markov. So given z and y at the rows, each gap between two rows depends only on its
two ends, and a forecast only on the last row. `PathDraws` loops over the draws and collects the
results. How a gap is crossed depends on the `Dynamics`, which are linear or nonlinear.
"""

import warnings
from typing import NamedTuple, Protocol

import numpy as np

from pymc_ssde.kernels.kalman.sampling import draw_states
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.posterior.paths.hybrid_paths import NonlinearDynamics
from pymc_ssde.posterior.paths.inputs import Scenario
from pymc_ssde.posterior.paths.linear_paths import LinearDynamics
from pymc_ssde.posterior.paths.new_exposures import NewExposures
from pymc_ssde.posterior.paths.segments import DrawnSegments, Forecasts, Segments, divide
from pymc_ssde.posterior.trace.evaluation import GaussianModel
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import Request
from pymc_ssde.reading.terms import Kind, names_of


class StatesAtRows:
    """Supplies y at the model's nodes, for each draw of a fit.

    If the trace lacks some of y, all of it is drawn again from the data, given the path of z. That
    needs linear dynamics and a Gaussian likelihood.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, diffusions = fit, fit.process.diffusions
        self._data = {
            d.observed: fit.data(d.observed) for d in diffusions if d.observed is not None
        }
        absent = [
            d.name
            for d in diffusions
            if (d.free is not None and d.free.name not in fit.draws)
            or np.isnan(self._data.get(d.observed, 0.0)).any()
        ]
        absent += [rv.name for rv in fit.process.free_parts if rv.name not in fit.draws]
        self._gaussian = None
        if absent and fit.process.hybrid is None:
            self._gaussian = GaussianModel(fit)
            terms = self._gaussian.terms
            others = terms.of_kind(Kind.BY_ROW, Kind.BY_EXPOSURE, Kind.ACROSS_ROWS)
            if names := names_of([term for term in others if terms.uses_states(term)]):
                raise ValueError(
                    f"`idata` has no draws of {absent[0]}, and they cannot be made up exactly, "
                    f"since {names} is not normal around an affine function of one row of it. "
                    f"Sample again with {absent[0]} among `var_names`."
                )

    def at(self, index: int, path: Path, rng: np.random.Generator) -> np.ndarray:
        """Return the states of all SDEs side by side, at each node, for one draw."""
        fit, data = self._fit, self._data
        if self._gaussian is None:
            return fit.process.joint_states(
                lambda rv: data[rv] if rv in data else fit.array(rv.name)[index]
            )
        rows, _, dynamics, sites = self._gaussian.at(index)
        noise = rng.standard_normal((len(rows.times), fit.process.n))
        return draw_states(dynamics, rows, sites, path, noise)


class DrawnPaths(NamedTuple):
    """Holds z and y in arrays whose first two axes run over the draws and the requested times."""

    modes: np.ndarray
    states: np.ndarray  # of all SDEs side by side
    averages: np.ndarray | None = None  # over each exposure: of y, then of each mode's indicator


class Dynamics(Protocol):
    """Describes what `PathDraws` asks of linear or nonlinear dynamics.

    `index` numbers a draw of the fit, `path` is its whole path of z, and `stored` is its y at the
    model's nodes. `stored` is None unless `needs_states` is true.
    """

    needs_states: bool

    def bridge(
        self,
        index: int,
        part: Segments,
        path: Path,
        stored: np.ndarray | None,
        rng: np.random.Generator,
    ) -> DrawnSegments:
        """Draw the process within gaps between observation times, given both ends of each."""

    def forecast(
        self,
        index: int,
        part: Forecasts,
        path: Path,
        stored: np.ndarray | None,
        rng: np.random.Generator,
    ) -> DrawnSegments:
        """Draw the process after the last observation time of some series."""

    def complaint(self) -> str | None:
        """Return a warning about the accuracy of the draws so far, or None if there is none."""


class PathDraws:
    """Draws z and y at the times of a request, once for each draw of a fit.

    The constructor raises a ValueError if the request needs a forecast that cannot be made.
    """

    def __init__(self, fit: Fit, request: Request, scenario: Scenario, with_states: bool) -> None:
        self._fit, self._request, process = fit, request, fit.process
        self._parts = divide(process.rows, request)
        if isinstance(self._parts[-1], Forecasts) and not process.is_free:
            raise ValueError(
                f"`times` reach past the data, but the modes of {process.name} are fixed and have "
                "no rates to go on with. Forecast from a model in which they are free."
            )
        kind = LinearDynamics if process.hybrid is None else NonlinearDynamics
        self._dynamics: Dynamics = kind(fit, self._parts, scenario, with_states)

    def draw(
        self, exposures: NewExposures | None, progressbar: bool, rng: np.random.Generator
    ) -> DrawnPaths:
        """Return all draws. If `exposures` is given, the request must be `exposures.request`."""
        fit, dynamics = self._fit, self._dynamics
        n_modes, width = fit.process.n_modes, fit.process.width
        count, n_times = len(self._request.elapsed), len(self._request.times)
        shape, at_rows = (len(fit), n_times), StatesAtRows(fit) if dynamics.needs_states else None
        found = DrawnPaths(
            np.empty(shape, np.int8),
            np.zeros((*shape, width)),
            np.empty((*shape, width + n_modes)) if exposures else None,
        )
        modes, states = np.empty(count, np.int8), np.zeros((count, width))
        integrals = np.zeros((count, width + n_modes))
        for index in fit.each("Sampling paths" if progressbar else None):
            path = fit.path(index)
            stored = None if at_rows is None else at_rows.at(index, path, rng)
            for part in self._parts:
                if isinstance(part, Forecasts):
                    drawn = dynamics.forecast(index, part, path, stored, rng)
                else:
                    drawn = dynamics.bridge(index, part, path, stored, rng)
                segments, indices = drawn.segments, drawn.indices
                modes[indices] = segments.modes(drawn.path)
                if drawn.states is not None:
                    states[indices] = drawn.states
                if exposures:
                    integrals[indices, width:] = segments.time_in_modes(drawn.path, n_modes)
                    if drawn.integrals is not None:
                        integrals[indices, :width] = drawn.integrals
            found.modes[index], found.states[index] = modes[:n_times], states[:n_times]
            if exposures and found.averages is not None:
                instants = np.hstack([states, np.eye(n_modes)[modes]])[:n_times]
                found.averages[index] = own = exposures.means(integrals, instants)
                found.averages[index, :, width:] /= own[:, width:].sum(axis=1, keepdims=True)
        if complaint := dynamics.complaint():
            warnings.warn(complaint, stacklevel=4)
        return found
