"""One draw's worth of parameter updates for one process, alternating with moves of its path."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.kernels.nuts import Report
from pymc_ssde.steps.parameter_sampler import Options, ParameterSampler
from pymc_ssde.steps.path_sampler import WARY_SWEEPS, PathSampler
from pymc_ssde.steps.process_view import Draft
from pymc_ssde.steps.reading.neighbours import Point
from pymc_ssde.steps.reading.terms import Kind
from pymc_ssde.steps.tuning import slowest_autocorrelation_time

_MAX_SWEEPS = 32
_WORK_PER_DRAW = 30_000  # rows times state dimensions, over all sweeps of a draw
_THINNING = 0.75  # sweeps per draw over the autocorrelation time; the gain per second peaks near it


def share_out(
    samplers: list[PathSampler], variables: Sequence[Variable]
) -> list[tuple[PathSampler, list[Variable]]]:
    """Give each process the variables that act on it, and the first those that act on none."""
    touching = [sampler.view.structure.acted_on_by() for sampler in samplers]
    touching[0] |= frozenset(variables).difference(*touching)
    shares = [[variable for variable in variables if variable in own] for own in touching]
    return [(sampler, share) for sampler, share in zip(samplers, shares, strict=True) if share]


class ParameterUpdates:
    """With approximate sites there are two NUTS samplers. One moves what the sites' model
    depends on, carries y along, and is corrected; the other moves the likelihood's parameters
    given y.
    """

    def __init__(
        self, paths: PathSampler, variables: list[Variable], options: Options, sweeps: int | None
    ) -> None:
        view, structure = paths.view, paths.view.structure
        self.paths, self._view, self._fixed_sweeps = paths, view, sweeps
        self.variables = variables
        terms = structure.of_kind(Kind.UNRELATED, Kind.BY_ROW, Kind.ACROSS_ROWS)
        in_likelihood = structure.needs(*view.approximated)
        in_sites = structure.graph.needs(*view.wired.leaves)
        marginal = [v for v in variables if v in in_sites or v not in in_likelihood]
        given_states = [v for v in variables if v in in_likelihood]
        self.samplers: list[ParameterSampler] = []
        self._corrected = None
        if given_states:
            layout = view.wired.held_layout
            self.samplers.append(ParameterSampler(view, layout, given_states, terms, options))
        if marginal:
            exact, centred = (
                [t for t in terms if t not in view.approximated],
                bool(view.approximated),
            )
            self.samplers.append(
                ParameterSampler(view, view.layout, marginal, exact, options, centred)
            )
            self._corrected = self.samplers[-1] if centred else None
        self.sees_all = not view.approximated and self.samplers[0].terms == terms
        """Whether the density that a trajectory reports has every term of the model."""
        self._most_sweeps = int(np.clip(_WORK_PER_DRAW // view.wired.hidden.size, 1, _MAX_SWEEPS))
        self.reset()

    def reset(self) -> None:
        self._steps, self._sweeps, self._was_tuning = 0, self._fixed_sweeps or 1, False
        self._last_end: np.ndarray | None = None
        for sampler in self.samplers:
            sampler.reset()

    def run(
        self, point: Point, rng: np.random.Generator, tune: bool
    ) -> tuple[Point, dict[str, Any]]:
        draft = self._view.open(point)
        if self._steps == 0:
            self.paths.start(draft, rng, disperse=tune)
            for sampler in self.samplers:
                sampler.start(draft, rng, disperse=tune and sampler is not self._corrected)
        if self._was_tuning and not tune and self._fixed_sweeps is None:
            self._choose_sweeps()
        self._steps, self._was_tuning, diverging = self._steps + 1, tune, False
        self.failure: Exception | None = None
        for sweep in range(self._sweeps):
            if sweep > 0:
                self.paths.sweep(draft, rng, tune, skeleton=False)
            for sampler in self.samplers:
                report = self._move(sampler, draft, rng, tune)
                diverging |= report.diverging
                self.failure = self.failure or sampler.failure
        self.paths.revise_report(draft.path)
        stats = {
            **report._asdict(),
            "diverging": diverging,
            "reached_max_treedepth": report.reached_max_treedepth and not tune,
            "step_size": sampler.step_size,
            "step_size_bar": sampler.step_adapt.current(False),
            "sweeps": self._sweeps,
        }
        return self._view.close(draft, rng), stats

    def _trusts_sites(self) -> bool:
        """Whether the sites alone may lead the parameters to the posterior, early in tuning."""
        return self._steps < WARY_SWEEPS and self.paths.sweeps_done < WARY_SWEEPS

    def _choose_sweeps(self) -> None:
        histories = [sampler.recent_positions() for sampler in self.samplers]
        if min(map(len, histories)) >= 20:
            wanted = max(map(slowest_autocorrelation_time, histories)) * _THINNING
            self._sweeps = int(np.clip(np.ceil(wanted), 1, self._most_sweeps))

    def _move(
        self, sampler: ParameterSampler, draft: Draft, rng: np.random.Generator, tune: bool
    ) -> Report:
        end, report = sampler.transition(draft, rng, tune)
        if sampler is not self._corrected:
            sampler.place(end[0], draft.point)
        elif self._carry_states(sampler, end[0], draft, rng, tune and self._trusts_sites()):
            self._last_end = end
        elif self._last_end is not None:
            end = self._last_end
        if tune:
            sampler.learn(end)
        return report

    def _carry_states(
        self,
        sampler: ParameterSampler,
        position: np.ndarray,
        draft: Draft,
        rng: np.random.Generator,
        trusting: bool,
    ) -> bool:
        """Move to `position` with the noise behind y held fixed, if the true likelihood agrees.

        NUTS is reversible under the approximate marginal, and the noise is standard normal at any
        parameters, so only the weights and the tilt remain in the acceptance ratio.
        """
        view, point = self._view, dict(draft.point)
        sampler.place(position, point)
        moved = view.carried(draft, point, view.noise_behind(draft, rng))
        gain = view.log_weights(point, draft.path, moved.states)
        gain -= view.log_weights(draft.point, draft.path, draft.states)
        log_ratio = gain.sum() - sampler.tilt @ (position - sampler.position(draft.point))
        if not log_ratio > (-np.inf if trusting else -rng.standard_exponential()):
            return False
        draft.point, draft.states = point, moved.states
        return True
