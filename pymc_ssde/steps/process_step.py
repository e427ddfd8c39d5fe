"""What the steps of this package have in common as PyMC step methods."""

import contextlib
import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator

from pymc_ssde.kernels.interrupts import holding_interrupts
from pymc_ssde.steps.audit import Audit
from pymc_ssde.steps.path_sampler import PathSampler, path_samplers
from pymc_ssde.steps.reading.neighbours import Point
from pymc_ssde.steps.reading.routes import Reading, read

_AUDITED_STEPS = (8, 64, 512)  # of tuning


class KeptStats(dict):
    """Statistics that keep `model_logp`, which PyMC takes from all but the last step of a draw
    and then records as an `lp` of zero.
    """

    def pop(self, key: str, *default: Any) -> Any:
        return self.get(key) if key == "model_logp" else super().pop(key, *default)


class ProcessStep(BlockedStep):
    """A step built on the reading of a model. It follows `pm.set_data`, and each chain that
    PyMC starts on it begins from nothing, so that a seed decides the draws.
    """

    _state_class = StepMethodState
    _in_chain = False  # whether PyMC runs this step, with others for all other variables

    def _attach(self, model: pm.Model | None, rng: Any) -> Reading:
        self._model, self.rng, self.tune = pm.modelcontext(model), get_random_generator(rng), True
        self._reading = read(self._model)
        if not self._reading.structures:
            raise ValueError(
                f"{type(self).__name__} needs a model with a MarkovJumpProcess. Leave `step` out, "
                "and PyMC will choose."
            )
        return self._reading

    def _build(self) -> None:
        self._samplers: list[PathSampler] = path_samplers(self._reading)
        self._restart()

    def _restart(self) -> None:
        self._steps_done = 0
        for sampler in self._samplers:
            sampler.reset()

    def _rehearse(self, point: Point | None) -> None:
        """Compile everything now, once, and not in each chain's process while its clock runs."""
        self._audit_around(point or self._reading.point)
        rng, self.rng = self.rng, np.random.default_rng(0)
        # A step made by hand does not know `initvals` yet, which may mend a bad default start.
        with contextlib.suppress(*([SamplingError] if point is None else [])):
            self.step(point or self._reading.point)
        self.rng = rng
        self._restart()

    def _audits(self) -> list[Audit]:
        """The comparisons with the model's own density that this step's moves rest on."""
        return []

    @holding_interrupts
    def _audit_around(self, point: Point) -> None:
        for audit in self._audits():
            audit.around(point, self._reading.neighbours)

    def _follow_data(self, point: Point | None) -> None:
        if not self._reading.has_current_data():
            self._reading = read(self._model, point)
            self._build()
            self._audit_around(point or self._reading.point)

    def set_rng(self, rng: Any) -> None:
        self.rng, self._in_chain = get_random_generator(rng, copy=False), True
        # Before any step of the chain runs, since rebuilding resets what the steps share.
        self._follow_data(None)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)

    def reset_tuning(self, start: Any = None) -> None:
        self.tune = True
        self._restart()

    @holding_interrupts
    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self._follow_data(point)
        point, stats = self._advance(point)
        self._steps_done += 1
        due = self.tune and self._steps_done in _AUDITED_STEPS
        if due and 0 in [audit.at(point) for audit in self._audits()]:
            warnings.warn(
                "The sampler's density could not be checked against the model's own, since the "
                "model cannot be evaluated near the chain. Try model.debug().",
                stacklevel=2,
            )
        return point, [stats]

    @abstractmethod
    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]: ...
