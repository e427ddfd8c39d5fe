"""This module draws the bridges and forecasts of a process whose SDEs, if any, are linear.

The jumps of z do not depend on y, so the path of z comes first: it is cut out of the stored path
for a bridge, and simulated for a forecast. Given that path each SDE is Gaussian and independent of
the others, so it is drawn exactly.
"""

import numpy as np

from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.posterior.paths.futures import future_parameters, invalid_draws
from pymc_ssde.posterior.paths.inputs import Scenario
from pymc_ssde.posterior.paths.segments import DrawnSegments, Forecasts, Segments
from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.processes import Diffusion


class _StateDraws:
    """Draws the state of one linear SDE, given the path of z."""

    def __init__(
        self, fit: Fit, diffusion: Diffusion, parts: list[Segments], scenario: Scenario
    ) -> None:
        self.diffusion, self._process, name = diffusion, fit.process, diffusion.name
        past = diffusion.rv.owner.op.rows.sde_group
        tensor = diffusion.parameters.as_triples()[0]
        self._coefficients = {
            part: future_parameters(fit, part, name, tensor, past, scenario)
            if isinstance(part, Forecasts)
            else (Parameters(fit, [tensor]), part.continued(past))
            for part in parts
        }

    def _means(self, stored: np.ndarray) -> np.ndarray | None:
        """Return the average of y over the exposure that ends at each node, or NaN if none does.

        The result is None if the model does not use this SDE's averages.
        """
        if self.diffusion.means is None:
            return None
        means = np.full((len(stored), self.diffusion.parameters.n), np.nan)
        ends = self._process.timeline.rank + 1
        means[ends] = stored[ends, self._process.width :][:, self.diffusion.axes]
        return means

    def draw(
        self, index: int, part: Segments, path: Path, stored: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return this SDE's y at the requested times, and its integrals if it is averaged."""
        name, axes, n = self.diffusion.name, self.diffusion.axes, self.diffusion.parameters.n
        (parameters, groups), means = self._coefficients[part], self._means(stored)
        [coefficients] = parameters.at(index)
        if (coefficients[..., n * n + n :: n + 1] < 0).any():
            raise invalid_draws(parameters, f"{name} a negative D")
        states, integrals = part.states(path, coefficients, groups, stored[:, axes], means, rng)
        if not np.isfinite(states).all():
            raise ValueError(
                f"{name} overflows at these `times`, since some draws of A are unstable. "
                "Forecast less far, or give A a prior that keeps it stable."
            )
        return states, None if means is None else integrals


class LinearDynamics:
    """Draws exact bridges and forecasts for `PathDraws`, whose `Dynamics` describes the methods."""

    def __init__(
        self, fit: Fit, parts: list[Segments], scenario: Scenario, with_states: bool
    ) -> None:
        self._process = process = fit.process
        if isinstance(future := parts[-1], Forecasts):
            tensor, past = process.path.owner.inputs[1], process.rows.rate_group
            self._rates = future_parameters(fit, future, process.name, tensor, past, scenario)
        self._sdes = [
            _StateDraws(fit, d, parts, scenario) for d in process.diffusions if with_states
        ]
        self.needs_states = bool(self._sdes)

    def bridge(
        self,
        index: int,
        part: Segments,
        path: Path,
        stored: np.ndarray | None,
        rng: np.random.Generator,
    ) -> DrawnSegments:
        """Cut the gaps out of the stored path, and draw y along them between its stored values."""
        return self._along(index, part, part.cut(path), stored, rng)

    def forecast(
        self,
        index: int,
        part: Forecasts,
        path: Path,
        stored: np.ndarray | None,
        rng: np.random.Generator,
    ) -> DrawnSegments:
        """Simulate z from the end of the stored path, and then y along it."""
        rates, group = self._rates
        [matrices], name = rates.at(index), self._process.name
        if not ((matrices >= 0) & (matrices < np.inf)).all():
            raise invalid_draws(rates, f"{name} a rate that is negative or not finite")
        return self._along(index, part, part.simulate(path, matrices, group, rng), stored, rng)

    def complaint(self) -> str | None:
        """Return None, since exact draws have no error of discretisation to warn of."""
        return None

    def _along(
        self,
        index: int,
        part: Segments,
        path: Path,
        stored: np.ndarray | None,
        rng: np.random.Generator,
    ) -> DrawnSegments:
        """Draw every SDE given the path of z in the segments, and put their states side by side."""
        if stored is None:
            return DrawnSegments(part, path, part.indices)
        states, integrals = np.zeros((2, len(part.indices), self._process.width))
        for sde in self._sdes:
            states[:, sde.diffusion.axes], own = sde.draw(index, part, path, stored, rng)
            if own is not None:
                integrals[:, sde.diffusion.axes] = own
        return DrawnSegments(part, path, part.indices, states, integrals)
