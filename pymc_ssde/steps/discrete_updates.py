"""One draw's worth of updates for one discrete variable, entry by entry."""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_ssde.steps.marginal import Marginal
from pymc_ssde.steps.path_sampler import PathSampler
from pymc_ssde.steps.process_view import Draft
from pymc_ssde.steps.reading.flat_function import FlatFunction
from pymc_ssde.steps.reading.neighbours import Point
from pymc_ssde.steps.reading.routes import discrete_parameters
from pymc_ssde.steps.starting import require_density

_FEWEST_PROPOSALS = 4  # per draw; they cost little beside a trajectory
_ACCEPTANCE = 0.3  # what the longest step of an integer is tuned to
_LOG_REACHES = np.log([3.0, 1e9])


class DiscreteUpdates:
    """Proposals are symmetric: any other category, or a step of log-uniform length.

    Under approximate sites, y is carried along with the noise behind it held fixed.
    """

    def __init__(self, samplers: list[PathSampler], variable: Variable) -> None:
        acted_on = [s for s in samplers if variable in discrete_parameters(s.view.structure)]
        self._variable, self.marginal = variable, Marginal([s.view for s in acted_on], variable)
        self._samplers = [s for s in acted_on if s.view in self.marginal.views]
        structure = acted_on[0].view.structure
        [term] = [term for term in structure.terms if term.free is variable]
        self._prior = FlatFunction(structure.graph, [logp.sum() for logp in term.logps])
        graph, shape = structure.graph, structure.graph.shape(variable)
        self._size = int(np.prod(shape))
        self._categories = 2 if isinstance(term.op, BernoulliRV) else None
        if isinstance(term.op, CategoricalRV) and not graph.shape_needs(term.parameters[0]):
            self._categories = graph.shape(term.parameters[0])[-1]
        # The entries of a vector such as a multinomial may have to keep their sum.
        self._width = shape[-1] if term.logps[0].ndim < len(shape) else 1
        self.reset()

    def reset(self) -> None:
        self._log_reach, self._steps = np.full(self._size, _LOG_REACHES[0]), 0

    def _propose(self, old: np.ndarray, entry: int, rng: np.random.Generator) -> np.ndarray:
        new = np.array(old)
        if self._categories is not None:
            shift = 1 + int(rng.random() * (self._categories - 1))
            new.flat[entry] = (old.flat[entry] + shift) % self._categories
            return new
        step = int(np.exp(rng.random() * self._log_reach[entry])) * (1 - 2 * (rng.random() < 0.5))
        new.flat[entry] += step
        partner = entry - entry % self._width + int(rng.random() * self._width)
        if partner != entry:
            new.flat[partner] -= step
        return new

    def _density(
        self, point: Point, drafts: list[Draft], noises: list[np.ndarray | None]
    ) -> tuple[float, list[Draft]]:
        """The log-density at other parameters, and the drafts there."""
        views = self.marginal.views
        # The prior goes first, since the model may index with the variable.
        if not self._prior(views[0].showing(point, drafts[0].path)).sum() > -np.inf:
            return -np.inf, drafts
        moved = [Draft(point, draft.path, draft.states) for draft in drafts]
        density = self.marginal.given_paths(moved)
        if not density > -np.inf:
            return -np.inf, drafts
        for i, (view, noise) in enumerate(zip(views, noises, strict=True)):
            if any(diffusion.observed is not None for diffusion in view.process.diffusions):
                require_density(view, view.system(moved[i], mode_terms=False))
            if noise is not None:
                moved[i] = view.carried(moved[i], point, noise)
        return density + self.marginal.correction(moved), moved

    def run(self, point: Point, rng: np.random.Generator, tune: bool) -> tuple[Point, list[bool]]:
        """The next point, and whether each proposal was accepted."""
        views, name, outcomes = self.marginal.views, self._variable.name, []
        for sampler in self._samplers:
            sampler.collapsed.add(self._variable)
            if not sampler.started:
                sampler.start(draft := sampler.view.open(point), rng, disperse=tune)
                point = sampler.view.close(draft, rng)
        drafts = [view.open(point) for view in views]
        noises = [
            view.noise_behind(draft, rng) if view.approximated else None
            for view, draft in zip(views, drafts, strict=True)
        ]
        current = self.marginal.given_paths(drafts) + self.marginal.correction(drafts)
        self._steps += 1
        # The count is random, or a switch that makes no difference would alternate for ever.
        rounds = -(-_FEWEST_PROPOSALS // max(self._size, 1))
        entries = rng.permutation(np.repeat(np.arange(self._size), rounds))
        for entry in entries[: 1 + rng.binomial(max(len(entries) - 1, 0), 0.75)].tolist():
            proposal = {**point, name: self._propose(np.asarray(point[name]), entry, rng)}
            density, moved = self._density(proposal, drafts, noises)
            outcomes.append(bool(density + rng.standard_exponential() > current))
            if outcomes[-1]:
                point, drafts, current = proposal, moved, density
            if tune:
                change = (outcomes[-1] - _ACCEPTANCE) * 3 / self._steps**0.5
                self._log_reach[entry] = np.clip(self._log_reach[entry] + change, *_LOG_REACHES)
        for view, draft in zip(views, drafts, strict=True):
            point = view.close(Draft(point, draft.path, draft.states), rng)
        return point, outcomes
