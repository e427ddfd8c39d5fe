"""This module has the moves of a `HybridSDE`, whose y cannot be integrated out.

Given y at closely spaced nodes, its roughness would all but fix the diffusion. So y is written as a
function of the parameters, the path and standard normal noise: the guided proposal of
`kernels.hybrid.guided_proposals`. The parameters move with that noise held fixed, which is a
non-centred parametrisation, and z and y move in blocks at fixed parameters. Any fitted sites
only steer the proposals of y, so a trajectory sees the true likelihood.

While a point is open, the noise stands for y. Between steps, the memory keeps y at the nodes.
"""

import operator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.likelihood.combined import ProcessLikelihood
from pymc_ssde.chain.moves.block_moves import BlockMoves
from pymc_ssde.chain.moves.hybrid_moves import HybridPasses
from pymc_ssde.chain.moves.linearisation import GuidedSampler
from pymc_ssde.chain.routes.corrected import CorrectedMoves
from pymc_ssde.chain.routes.route import Carrier, ParameterBlock
from pymc_ssde.chain.routes.starting import finish, first_path, first_states
from pymc_ssde.chain.state.approximation import WARY_SWEEPS
from pymc_ssde.chain.state.costs import Costs, hybrid_costs
from pymc_ssde.chain.state.memory import Drawn, OpenPoint, ProcessMemory
from pymc_ssde.kernels.ctmc.paths import log_prior
from pymc_ssde.kernels.densities.assembly import SystemIndices
from pymc_ssde.kernels.densities.hybrid_density import Likelihood, OnNoise
from pymc_ssde.kernels.hybrid.linear import evidence_along
from pymc_ssde.kernels.hybrid.scheme import PointFunction, Scheme
from pymc_ssde.kernels.hybrid.transition import LINEAR
from pymc_ssde.kernels.jit.foreign import NO_FUNCTION
from pymc_ssde.kernels.kalman.sampling import state_moments
from pymc_ssde.kernels.linalg.arrays import count_jumps
from pymc_ssde.kernels.smc.particles import filter_particles
from pymc_ssde.reading.gradients import density_and_gradients
from pymc_ssde.reading.terms import Kind, names_of

_PARTICLES = 16
_FIRST_GAPS = 4  # the width of a block before tuning, in gaps between rows
_FORGETTING, _LEAST_WEIGHT = 3.0, 0.005  # these set the weight of a new draw in the linear model
_EVERY_DRAW, _THINNING = 200, 3  # After so many draws it takes one in so many, as they are alike.
_NOTHING = np.zeros(0, np.int64)
# Crossing a threshold costs energy at any step size, so tuning would shrink that without end.
_DEPTH_WITH_THRESHOLDS = 4


class HybridMoves(CorrectedMoves):
    """Proposes the y of a `HybridSDE` step by step, guided by a linear model of its drift."""

    spares_bffb = True

    def __init__(self, likelihood: ProcessLikelihood) -> None:
        super().__init__(likelihood)
        assert self.process.hybrid is not None
        self.hybrid = self.process.hybrid
        self._site_first = self.hybrid.mesh.by_node(self.layout.indices.site_first)
        self.passes = HybridPasses(self.layout, self.hybrid)
        self._bound: tuple[Scheme, PointFunction] | None = None
        self._most_depth = _DEPTH_WITH_THRESHOLDS if self.hybrid.field.has_thresholds else None
        if tied := names_of(self.terms.of_kind(Kind.ACROSS_ROWS)):
            raise ValueError(
                f"{tied} could not be shown to use one time per entry, as all that depends on the "
                f"HybridSDE {self.hybrid.name} must. Write it so that each entry uses one row, and "
                "leave any sum over the rows to PyMC."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_bound": None}  # It holds addresses in this process.

    def describe(self) -> str:
        count, longest = np.count_nonzero(self.hybrid.mesh.steps), self.hybrid.mesh.longest
        text = f"{self.process.name}: {count:,} steps of up to {longest:.3g}"
        if self.hybrid.field.has_thresholds:
            text += ". A hard threshold in `drift` or `rates` can slow mixing; a sigmoid does not"
        return text

    def costs(self, summed: bool = False) -> Costs:
        return hybrid_costs(self.hybrid)

    def new_memory(self) -> ProcessMemory:
        mesh = self.hybrid.mesh
        width = np.log(_FIRST_GAPS * len(mesh.clock) / len(mesh.nodes))
        return replace(super().new_memory(), log_block_width=width, log_path_width=width)

    def reserved(self) -> dict[str, str]:
        """Refuse to leave a parameter of the SDE to a step which cannot see y's density."""
        return {
            name: f"{name} acts on the HybridSDE {self.hybrid.name}, whose density only the "
            "steps that pm.sample() assigns can see. Leave `step` out for it. If continuous, "
            "it must have a gradient, and act on no other process: make those series of one."
            for name in sorted(variable.name for variable in self.terms.dynamics_need())
        }

    def _functions(self, current: OpenPoint) -> tuple[Scheme, PointFunction]:
        """Return the scheme and its gradient as workspace, which each user gives its parameters."""
        if self._bound is None:
            given = self.layout.packed.coefficients(self.likelihood.values(current))
            reverse = self.hybrid.field.reverse.bound(given.closure, self.hybrid.input_cells)
            self._bound = self.hybrid.scheme(given), reverse
        return self._bound

    def _guided_sampler(self, current: OpenPoint, mode_terms: bool = True) -> GuidedSampler:
        """Return the sampler of guided proposals at the current parameters and sites.

        It is valid until another sampler or a trajectory gives the scheme other parameters.
        """
        values, scheme = self.likelihood.values(current), self._functions(current)[0]
        system = self.likelihood.system(current, mode_terms, values=values)
        scheme.field.take(values[self.layout.packed.closure])
        scheme.initial[:] = system.dynamics.initial
        sites = self.hybrid.mesh.sites_of(system.sites, self._site_first)
        return GuidedSampler(self.hybrid, scheme, system.law, sites)

    def _guided_proposal(self, current: OpenPoint) -> tuple[np.ndarray, float]:
        """Return y at the nodes for the current noise, and its log weight."""
        assert current.noise is not None
        return self._guided_sampler(current, False).states(
            current.memory.linear, current.path, current.noise
        )

    def keep(self, current: OpenPoint, nodes: np.ndarray) -> None:
        """Note that the noise of `current` gives this y at the nodes, to spare drawing it again."""
        causes = current.path, current.noise, current.memory.linear
        current.drawn = Drawn(nodes, self.likelihood.values(current), causes)
        current.states = nodes[self.hybrid.mesh.nodes]

    def _kept(self, current: OpenPoint) -> np.ndarray | None:
        """Return the y that was last kept, or None if anything behind it has changed since."""
        drawn, causes = current.drawn, (current.path, current.noise, current.memory.linear)
        if drawn is None or not all(map(operator.is_, drawn.causes, causes)):
            return None
        is_same = drawn.values.tobytes() == self.likelihood.values(current).tobytes()
        return drawn.nodes if is_same else None

    def _moments(self, current: OpenPoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and covariances of y at the rows, under the linear model and sites."""
        if not len(current.memory.linear.points):
            return self.likelihood.moments(current)
        rows, _, dynamics, sites = self._guided_sampler(current, False).system(
            current.memory.linear
        )
        means, covs = state_moments(dynamics, rows, sites, current.path, True, True)
        return means[self.hybrid.mesh.nodes], covs[self.hybrid.mesh.nodes]

    def _causes(self, current: OpenPoint) -> bytes:
        """Return all that can change the y behind some noise while a point is closed."""
        return b"".join(own.tobytes() for own in (self.likelihood.values(current), *current.path))

    def recall(self, current: OpenPoint) -> None:
        if not (memory := current.memory).started or memory.noise is None:
            return
        shown = self.layout.showing({}, states=memory.nodes[self.hybrid.mesh.nodes])
        if not all(np.array_equal(current.point[name], own) for name, own in shown.items()):
            raise ValueError(
                f"{self.hybrid.name} is a HybridSDE, which only BFFB can move, and only in one "
                "chain at a time. Leave `step` out for it."
            )
        noise: np.ndarray | None = memory.noise
        if self._causes(current) != memory.causes:  # Another step has moved a parameter.
            sampler = self._guided_sampler(current, False)
            noise = sampler.noise(memory.linear, current.path, memory.nodes, memory.noise)
        current.noise = memory.noise if noise is None else noise
        if noise is not None:
            self.keep(current, memory.nodes)

    def remember(self, current: OpenPoint) -> None:
        memory, nodes = current.memory, self._kept(current)
        memory.nodes = self._guided_proposal(current)[0] if nodes is None else nodes
        memory.noise, memory.causes = current.noise, self._causes(current)
        current.states = memory.nodes[self.hybrid.mesh.nodes]

    def start(self, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> None:
        # The system lacks the drift, so a path that was fitted to it would mislead.
        system = first_path(self.likelihood, self._moments, current, rng, randomises=False)
        first_states(self.likelihood, system, current, rng, disperse)
        if self.hybrid.field.by_state and self.process.is_hidden and count_jumps(current.path):
            sampler, capacity = self._guided_sampler(current), self.layout.storage.max_entries
            with np.errstate(all="ignore"):
                current.path = sampler.allowed_path(current.path, capacity, rng)
        self.settle(current, rng)
        finish(self.likelihood, current)

    def settle(self, current: OpenPoint, rng: np.random.Generator) -> None:
        """Find a first linear model, and noise that gives a finite y, as a chain starts."""
        sampler, path, memory = self._guided_sampler(current), current.path, current.memory
        with np.errstate(all="ignore"):
            points = sampler.interpolation(path)
            memory.linear = sampler.settled(points, path)
        noise = rng.standard_normal(points.shape)
        for current.noise in (noise, 0 * noise):
            if (drawn := self._guided_proposal(current))[1] > -np.inf:
                break
        else:  # The steps may well follow the data where they cannot go by themselves.
            memory.linear = sampler.around(points)
            current.noise = sampler.noise(memory.linear, path, points, noise)
            if current.noise is None or (drawn := self._guided_proposal(current))[1] == -np.inf:
                raise self._no_start(sampler, points, drawn[0])
        current.states = drawn[0][self.hybrid.mesh.nodes]

    def _no_start(
        self, sampler: GuidedSampler, points: np.ndarray, states: np.ndarray
    ) -> SamplingError:
        """Return an error that says why, and at what time, no valid y was found."""
        outputs, mesh = sampler.outputs(points), self.hybrid.mesh
        outputs[mesh.steps == 0] = 0.0  # The functions need not be defined where a series ends.
        rates = self.hybrid.field.split(outputs).rates
        causes = {
            "`rates` gives a rate that is negative or not finite": ~(
                np.isfinite(rates) & (rates >= 0)
            ),
            "`drift` or the noise is not finite near the data": ~np.isfinite(outputs),
            "`drift` explodes": ~np.isfinite(np.roll(states, -1, axis=0)),
        }
        cause = "the starting path jumps where `rates` is zero"
        for text, flags in reversed(causes.items()):
            if flags.any():
                cause = f"at {mesh.time_at(int(np.argwhere(flags)[0, 0]))}, {text}"
        cure = (
            "Keep the rates positive with a link such as exp or sigmoid"
            if "`rates`" in cause
            else "Keep `init_mean` and `init_cov` to where it is defined, take a smaller `dt`"
        )
        return SamplingError(
            f"No start was found for {self.hybrid.name}: {cause}. {cure}, or start the parameters "
            "elsewhere with `initvals`."
        )

    def _learn(self, current: OpenPoint, states: np.ndarray) -> None:
        """Refit the linear model to a draw of y, and any sites, and find the noise behind it again.

        Nothing changes if there is no such noise.
        """
        memory, sweeps = current.memory, current.memory.block_sweeps
        later, skipped = divmod(max(sweeps - _EVERY_DRAW, 0), _THINNING)
        if skipped and not self.likelihood.replaced:
            return
        sampler, before = self._guided_sampler(current, False), (memory.linear, memory.sites)
        if not skipped:
            weight = _FORGETTING / (min(sweeps, _EVERY_DRAW) + later + _FORGETTING)
            with np.errstate(all="ignore"):
                weight, wary = max(_LEAST_WEIGHT, weight), sweeps < WARY_SWEEPS
                memory.linear = sampler.refitted(memory.linear, states, weight, wary)
        if self.likelihood.replaced:
            self.likelihood.adapt(current, self._moments, sweeps)
            sampler = self._guided_sampler(current, False)
        assert current.noise is not None
        if (noise := sampler.noise(memory.linear, current.path, states, current.noise)) is None:
            memory.linear, memory.sites = before
        else:
            current.noise = noise

    def prepare(self, current: OpenPoint, tune: bool, n_sweeps: int) -> np.ndarray:
        """Return y at the nodes as so many sweeps begin, and learn from it in tuning."""
        if (states := self._kept(current)) is None:
            states, weight = self._guided_proposal(current)
            if weight == -np.inf:
                sampler = self._guided_sampler(current)
                raise self._no_start(sampler, current.memory.linear.points, states)
        current.states = states[self.hybrid.mesh.nodes]
        current.memory.block_sweeps += n_sweeps
        if tune:
            self._learn(current, states)
        return states

    def _move(
        self,
        current: OpenPoint,
        sampler: GuidedSampler,
        states: np.ndarray,
        rng: np.random.Generator,
        tune: bool,
    ) -> np.ndarray:
        """Move the path of `current` and the `states` at the nodes, and return the new states."""
        linear = current.memory.linear
        transition, system = self.passes.transition(sampler.scheme), sampler.system(linear)
        moves = BlockMoves(self.likelihood, current, transition, system, states, rng)
        self.passes.make(moves, tune)
        if self.likelihood.replaced:
            moves.reach_tails(lambda wide: self._guided_sampler(wide).system(linear))
        return moves.states

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> None:
        states = self.prepare(current, tune, 1)
        sampler, before = self._guided_sampler(current), (current.path, current.states)
        states = self._move(current, sampler, states, rng, tune)
        spare = rng.standard_normal(states.shape)
        if (noise := sampler.noise(current.memory.linear, current.path, states, spare)) is None:
            current.path, current.states = before
        else:
            current.noise = noise
            self.keep(current, states)

    def carrier(self, current: OpenPoint, rng: np.random.Generator) -> Carrier:
        noise = current.noise

        def carried(moved: OpenPoint) -> OpenPoint:
            moved = replace(moved, noise=noise)
            if self.likelihood.replaced:  # Only these terms read y before the point is closed.
                moved.states = self._guided_proposal(moved)[0][self.hybrid.mesh.nodes]
            return moved

        return carried

    def log_marginal(self, current: OpenPoint) -> float:
        if current.noise is None:
            return -np.inf
        try:
            sampler, path = self._guided_sampler(current, False), current.path
        except SamplingError:
            return -np.inf
        weight = sampler.states(current.memory.linear, path, current.noise)[1]
        if not sampler.scheme.by_state:
            return weight + log_prior(sampler.law, self.process.rows, path)
        firsts = path.modes[path.first[:-1]]
        with np.errstate(divide="ignore"):
            return weight + np.log(sampler.law.init_probs[np.arange(len(firsts)), firsts]).sum()

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        """Estimate the log posterior density of the path, under the linear model."""
        system, path = self._guided_sampler(current).system(current.memory.linear), current.path
        joint = log_prior(system.law, system.rows, path) + evidence_along(system, path)
        return joint - filter_particles(LINEAR, system, _PARTICLES, rng)[0].sum()

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        terms, depth = self.likelihood.other_terms, self._most_depth
        return [ParameterBlock(variables, terms, most_depth=depth, settle=self.settle)]

    @cached_property
    def _plain_indices(self) -> SystemIndices:
        return self.layout.indices._replace(alike=_NOTHING, collapsed_rows=None)

    def _likelihood(self, current: OpenPoint, block: ParameterBlock) -> Likelihood:
        """Return the part of the likelihood that a trajectory must get from the model's graph."""
        if not self.likelihood.replaced:
            return Likelihood(NO_FUNCTION, _NOTHING, _NOTHING)
        graph, parts, nodes = self.terms.graph, self.terms.states, self.hybrid.mesh.nodes
        if (key := ("likelihood", *block.variables)) not in self.layout.compiled:
            moving = [*parts, *block.variables]
            function = FlatFunction(
                graph, density_and_gradients(graph, self.likelihood.replaced, moving)
            )
            sizes = {v.name: int(np.prod(graph.shape(v))) for v in block.variables}
            of_parts = {y.name: len(at.nodes) for y, at in parts.items()}
            self.layout.compiled[key] = function, function.cells(sizes), function.cells(of_parts)
        function, position, cells = self.layout.compiled[key]
        foreign = function.foreign(self.layout.showing(current.point, current.path), (), position)
        in_states = [nodes[at.nodes] * self.process.n + at.axes for at in parts.values()]
        return Likelihood(foreign, cells, np.concatenate(in_states))

    def target(self, current: OpenPoint, block: ParameterBlock) -> OnNoise:
        assert current.noise is not None
        return OnNoise(
            current.path,
            self._plain_indices,
            *self._functions(current),
            self.layout.packed.closure,
            current.memory.linear,
            current.noise,
            self.hybrid.mesh.nodes,
            self._site_first,
            self._likelihood(current, block),
        )
