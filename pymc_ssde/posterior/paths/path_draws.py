"""Drawing z and y at the times of a request, for each draw of a fit."""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.kalman.sampling import draw_states
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.posterior.paths.futures import Wishes, future_parameters, invalid_draws
from pymc_ssde.posterior.paths.new_exposures import NewExposures
from pymc_ssde.posterior.paths.segments import Forecasts, Segments, divide
from pymc_ssde.posterior.trace.evaluation import GaussianModel, Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import Request
from pymc_ssde.reading.processes import Diffusion, Process


class StatesAtRows:
    """The joint state at the nodes: as stored, or drawn again if some of it was left out."""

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
            self._gaussian = GaussianModel(
                fit,
                f"`idata` has no draws of {absent[0]}, and they cannot be made up exactly, since "
                "{terms} is not normal around an affine function of one row of it. Sample again "
                f"with {absent[0]} among `var_names`.",
            )

    def at(self, index: int, path: Path, rng: np.random.Generator) -> np.ndarray:
        fit, data = self._fit, self._data
        if self._gaussian is None:
            return fit.process.joint_states(
                lambda rv: data[rv] if rv in data else fit.array(rv.name)[index]
            )
        rows, _, dynamics, sites = self._gaussian.at(index)
        noise = rng.standard_normal((len(rows.times), fit.process.n))
        return draw_states(dynamics, rows, sites, path, noise)


class _StateDraws:
    """Of one SDE."""

    def __init__(
        self, fit: Fit, diffusion: Diffusion, parts: list[Segments], wishes: Wishes
    ) -> None:
        self._diffusion, self._process, name = diffusion, fit.process, diffusion.name
        past = np.array(diffusion.rv.owner.op.grid.group)
        tensor = diffusion.parameters.as_triples()[0]
        self._dynamics = {
            part: future_parameters(fit, part, name, tensor, past, wishes)
            if isinstance(part, Forecasts)
            else (Parameters(fit, [tensor]), part.continued(past))
            for part in parts
        }

    def _means(self, stored: np.ndarray) -> np.ndarray | None:
        if self._diffusion.means is None:
            return None
        means = np.full((len(stored), self._diffusion.parameters.n), np.nan)
        ends = self._process.timeline.rank + 1
        means[ends] = stored[ends, self._process.width :][:, self._diffusion.axes]
        return means

    def draw(
        self,
        index: int,
        paths: dict[Segments, Path],
        stored: np.ndarray,
        found: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        """Write its columns of the joint state and of the integrals; see `Stretches.states`."""
        name, axes, n = self._diffusion.name, self._diffusion.axes, self._diffusion.parameters.n
        means = self._means(stored)
        for part, path in paths.items():
            parameters, groups = self._dynamics[part]
            [coefficients] = parameters.at(index)
            if (coefficients[..., n * n + n :: n + 1] < 0).any():
                raise invalid_draws(parameters, f"{name} a negative D")
            states, integrals = part.states(path, coefficients, groups, stored[:, axes], means, rng)
            found[0][part.places, axes] = states
            if means is not None:
                found[1][part.places, axes] = integrals
        if not np.isfinite(found[0][:, axes]).all():
            raise ValueError(
                f"{name} overflows at these `times`, since some draws of A are unstable. "
                "Forecast less far, or give A a prior that keeps it stable."
            )


class DrawnPaths(NamedTuple):
    """By draw and time."""

    modes: np.ndarray
    states: np.ndarray  # of all SDEs side by side
    lasting: np.ndarray | None = None  # over an exposure: their means, and the shares of the modes


def require_rates(process: Process) -> None:
    if not process.is_free:
        raise ValueError(
            f"`times` reach past the data, but the modes of {process.name} are fixed and have no "
            "rates to go on with. Forecast from a model in which they are free."
        )


class PathDraws:
    """Refuses, as it is made, what cannot be forecast."""

    def __init__(self, fit: Fit, request: Request, wishes: Wishes, with_states: bool) -> None:
        self._fit, self._request, process = fit, request, fit.process
        self._parts = parts = divide(process.rows, request)
        if isinstance(future := parts[-1], Forecasts):
            require_rates(process)
            tensor, past = process.path.owner.inputs[1], process.rows.rate_group
            self._rates = future_parameters(fit, future, process.name, tensor, past, wishes)
        self._states = [
            _StateDraws(fit, d, parts, wishes) for d in process.diffusions if with_states
        ]

    def _pieces(self, index: int, path: Path, rng: np.random.Generator) -> dict[Segments, Path]:
        paths = {part: part.cut(path) for part in self._parts if not isinstance(part, Forecasts)}
        if isinstance(future := self._parts[-1], Forecasts):
            rates, group = self._rates
            [matrices], name = rates.at(index), self._fit.process.name
            if not ((matrices >= 0) & (matrices < np.inf)).all():
                raise invalid_draws(rates, f"{name} a rate that is negative or not finite")
            paths[future] = future.simulate(path, matrices, group, rng)
        return paths

    def draw(
        self, exposures: NewExposures | None, progressbar: bool, rng: np.random.Generator
    ) -> DrawnPaths:
        """`exposures` must be those that the request came from."""
        fit, n_modes, width = self._fit, self._fit.process.n_modes, self._fit.process.width
        count, n_times = len(self._request.elapsed), len(self._request.times)
        shape, at_rows = (len(fit), n_times), StatesAtRows(fit) if self._states else None
        found = DrawnPaths(
            np.empty(shape, np.int8),
            np.zeros((*shape, width)),
            np.empty((*shape, width + n_modes)) if exposures else None,
        )
        modes, states = np.empty(count, np.int8), np.zeros((count, width))
        integrals = np.zeros((count, width + n_modes))
        for index in fit.each("Sampling paths" if progressbar else None):
            paths = self._pieces(index, path := fit.path(index), rng)
            for part, piece in paths.items():
                modes[part.places] = part.modes(piece)
                if exposures:
                    integrals[part.places, width:] = part.time_in_modes(piece, n_modes)
            if at_rows is not None:
                stored = at_rows.at(index, path, rng)
                for draws in self._states:
                    draws.draw(index, paths, stored, (states, integrals), rng)
                found.states[index] = states[:n_times]
            found.modes[index] = modes[:n_times]
            if exposures and found.lasting is not None:
                instants = np.hstack([states, np.eye(n_modes)[modes]])[:n_times]
                found.lasting[index] = own = exposures.means(integrals, instants)
                found.lasting[index, :, width:] /= own[:, width:].sum(axis=1, keepdims=True)
        return found
