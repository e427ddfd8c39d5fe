"""Update a discrete parameter by Metropolis steps, one entry at a time, with y integrated out.

Given y, a discrete parameter could hardly move: one that switches the noise off, for example, would
change the dimension of y's density. So the target is the density that NUTS uses for the continuous
parameters, p(parameters) p(path, data | parameters). Proposals are symmetric, so each is accepted
with the ratio of the new density to the old.
"""

from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_ssde.chain.parameters.marginal import Marginal, TermSum
from pymc_ssde.chain.routes.route import Carrier, Route
from pymc_ssde.chain.routes.starting import require_density
from pymc_ssde.chain.state.memory import ChainState, OpenPoint
from pymc_ssde.symbolic.graph import Point

_FEWEST_PROPOSALS = 4  # A draw plans at least so many, as they cost little beside a trajectory.
_ACCEPTANCE = 0.3  # The longest step of an integer is tuned to this rate of acceptance.
_LOG_REACHES = np.log([3.0, 1e9])  # The longest step stays within these bounds.


class DiscreteUpdates:
    """Makes one draw's worth of Metropolis updates for one discrete variable.

    A proposal is any other category, or for an integer a step of log-uniform length. Under an
    approximate likelihood, y is carried along with the noise behind it held fixed.
    """

    def __init__(self, routes: list[Route], variable: Variable) -> None:
        acted_on = [route for route in routes if variable in route.layout.discrete_parameters]
        self._name, self.marginal = variable.name, Marginal(acted_on, variable)
        [term] = [term for term in acted_on[0].terms.all if term.free is variable]
        graph, self._prior = acted_on[0].terms.graph, TermSum(acted_on[0], [term])
        shape = graph.shape(variable)
        self._size = int(np.prod(shape))
        self._categories = 2 if isinstance(term.op, BernoulliRV) else None
        if isinstance(term.op, CategoricalRV) and not graph.shape_needs(term.parameters[0]):
            self._categories = graph.shape(term.parameters[0])[-1]
        # The entries of a vector such as a multinomial may have to keep their sum.
        self._width = shape[-1] if term.logps[0].ndim < len(shape) else 1

    def new_reaches(self) -> np.ndarray:
        """Return the starting logarithm of each entry's longest step, which `run` tunes."""
        return np.full(self._size, _LOG_REACHES[0])

    def _propose(
        self, old: np.ndarray, entry: int, log_reach: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a copy of `old` with one entry changed, and perhaps another to keep their sum."""
        new = np.array(old)
        if self._categories is not None:
            shift = 1 + int(rng.random() * (self._categories - 1))
            new.flat[entry] = (old.flat[entry] + shift) % self._categories
            return new
        step = int(np.exp(rng.random() * log_reach)) * (1 - 2 * (rng.random() < 0.5))
        new.flat[entry] += step
        partner = entry - entry % self._width + int(rng.random() * self._width)
        if partner != entry:
            new.flat[partner] -= step
        return new

    def _density(
        self, point: Point, opened: list[OpenPoint], carriers: list[Carrier]
    ) -> tuple[float, list[OpenPoint]]:
        """Return the log-density at a proposed point, and the processes as they would be there."""
        routes = self.marginal.routes
        # The prior goes first, since the model may index with the variable.
        shown = routes[0].layout.showing(point, opened[0].path)
        if not self._prior.density_of_terms(shown) > -np.inf:
            return -np.inf, opened
        moved = [replace(own, point=point) for own in opened]
        density = self.marginal.given_paths(moved)
        if not density > -np.inf:
            return -np.inf, opened
        for i, (route, carried) in enumerate(zip(routes, carriers, strict=True)):
            if any(diffusion.observed is not None for diffusion in route.process.diffusions):
                require_density(route.layout, route.likelihood.system(moved[i], mode_terms=False))
            moved[i] = carried(moved[i])
        return density + self.marginal.correction(moved), moved

    def run(
        self,
        point: Point,
        chain: ChainState,
        log_reaches: np.ndarray,
        rng: np.random.Generator,
        tuning_step: int,
    ) -> tuple[Point, list[bool]]:
        """Return the next point, and whether each proposal was accepted.

        `tuning_step` counts the steps of tuning, in which `log_reaches` adapts. It is 0 afterwards.
        """
        routes, name, outcomes = self.marginal.routes, self._name, []
        for route in routes:
            memory = chain.memories[route.layout.number]
            memory.collapsed |= {name}
            if not memory.started:
                current = route.open(point, chain)
                route.start(current, rng, disperse=tuning_step > 0)
                point = route.close(current, rng)
        opened = [route.open(point, chain) for route in routes]
        carriers = [route.carrier(own, rng) for route, own in zip(routes, opened, strict=True)]
        log_density = self.marginal.given_paths(opened) + self.marginal.correction(opened)
        # The count is random, or a switch that makes no difference would alternate for ever.
        rounds = -(-_FEWEST_PROPOSALS // max(self._size, 1))
        entries = rng.permutation(np.repeat(np.arange(self._size), rounds))
        for entry in entries[: 1 + rng.binomial(max(len(entries) - 1, 0), 0.75)].tolist():
            value = self._propose(np.asarray(point[name]), entry, log_reaches[entry], rng)
            density, moved = self._density(proposal := {**point, name: value}, opened, carriers)
            outcomes.append(bool(density + rng.standard_exponential() > log_density))
            if outcomes[-1]:
                point, opened, log_density = proposal, moved, density
            if tuning_step:
                change = (outcomes[-1] - _ACCEPTANCE) * 3 / tuning_step**0.5
                log_reaches[entry] = np.clip(log_reaches[entry] + change, *_LOG_REACHES)
        for route, own in zip(routes, opened, strict=True):
            point = route.close(replace(own, point=point), rng)
        return point, outcomes
