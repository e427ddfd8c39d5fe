"""This module has the routes of a `HybridSDE`, whose y cannot be integrated out.

Given y at closely spaced nodes, its roughness would all but fix the diffusion. So y is written as a
function of the parameters, the path and standard normal noise: the guided proposal of
`kernels.hybrid.guided_proposals`. The parameters move with that noise held fixed, which is a
non-centred parametrisation, and z and y move in blocks at fixed parameters.

While a point is open, the noise stands for y. Between steps, the memory keeps y at the nodes.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.moves.block_moves import BlockMoves
from pymc_ssde.chain.moves.hybrid_moves import sweep_hybrid
from pymc_ssde.chain.moves.linearisation import GuidedSampler
from pymc_ssde.chain.moves.route import ParameterBlock, Route
from pymc_ssde.chain.routes.approximated import Approximated
from pymc_ssde.chain.state.approximation import WARY_SWEEPS
from pymc_ssde.chain.state.costs import Costs, hybrid_costs
from pymc_ssde.chain.state.memory import ChainState, OpenPoint, ProcessMemory
from pymc_ssde.kernels.ctmc.paths import log_prior
from pymc_ssde.kernels.densities.assembly import SystemIndices
from pymc_ssde.kernels.densities.hybrid_density import Likelihood, OnNoise
from pymc_ssde.kernels.hybrid.linear import evidence_along
from pymc_ssde.kernels.hybrid.transition import LINEAR, LocalTransition
from pymc_ssde.kernels.jit.foreign import NO_FUNCTION
from pymc_ssde.kernels.kalman.sampling import state_moments
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.kernels.moves.spacing import spacing_of
from pymc_ssde.kernels.smc.particles import filter_particles
from pymc_ssde.reading.gradients import density_and_gradients
from pymc_ssde.reading.terms import Kind, ProcessTerms, names_of
from pymc_ssde.symbolic.graph import Point

_PARTICLES = 16
_FIRST_GAPS = 4  # the width of a block before tuning, in gaps between rows
_FORGETTING, _LEAST_WEIGHT = 3.0, 0.005  # these set the weight of a new draw in the linear model
_NOTHING = np.zeros(0, np.int64)
# Crossing a threshold costs energy at any step size, so tuning would shrink that without end.
_DEPTH_WITH_THRESHOLDS = 4


class Stepped(Route):
    """Samples a `HybridSDE` whose likelihoods of y are all normal."""

    evidence_noise, has_nodes = 0.2, True

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        super().__init__(terms, number)
        assert self.process.hybrid is not None
        self.hybrid = self.process.hybrid
        self._node_spacing = spacing_of(self.hybrid.mesh.rows)
        self.most_depth = _DEPTH_WITH_THRESHOLDS if self.hybrid.field.has_thresholds else None
        if tied := names_of(terms.of_kind(Kind.ACROSS_ROWS)):
            raise ValueError(
                f"{tied} could not be shown to use one time per entry, as all that depends on the "
                f"HybridSDE {self.hybrid.name} must. Write it so that each entry uses one row, and "
                "leave any sum over the rows to PyMC."
            )

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        of_states = terms.uses_states(*terms.of_kind(Kind.BY_ROW))
        return terms.process.hybrid is not None and not of_states

    def describe(self, *reasons: str) -> str:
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
        return replace(super().new_memory(), log_block_width=width)

    def require_collapsed(self, collapsed: Collection[str]) -> None:
        """Refuse a parameter of the SDE that is left to a step which cannot see y's density."""
        if names := sorted(v.name for v in self.terms.dynamics_need() if v.name not in collapsed):
            raise ValueError(
                f"{names[0]} acts on the HybridSDE {self.hybrid.name}, whose density only the "
                "steps that pm.sample() assigns can see. Leave `step` out for it. If continuous, "
                "it must have a gradient, and act on no other process: make those series of one."
            )

    def _guided_sampler(self, current: OpenPoint, mode_terms: bool = True) -> GuidedSampler:
        """Return the sampler of guided proposals at the current parameters and sites."""
        system = self.system(current, mode_terms)
        given = self.packed.coefficients(self.values(current))
        sites = self.hybrid.mesh.sites_of(system.sites)
        return GuidedSampler(self.hybrid, self.hybrid.scheme(given), system.law, sites)

    def _guided_proposal(self, current: OpenPoint) -> tuple[np.ndarray, float]:
        """Return y at the nodes for the current noise, and its log weight."""
        assert current.noise is not None
        return self._guided_sampler(current, False).states(
            current.memory.linear, current.path, current.noise
        )

    def open(self, point: Point, chain: ChainState) -> OpenPoint:
        current = super().open(point, chain)
        if not (memory := current.memory).started or memory.noise is None:
            return current
        shown = self.showing({}, states=memory.nodes[self.hybrid.mesh.nodes])
        if not all(np.array_equal(point[name], own) for name, own in shown.items()):
            raise ValueError(
                f"{self.hybrid.name} is a HybridSDE, which only BFFB can move, and only in one "
                "chain at a time. Leave `step` out for it."
            )
        sampler = self._guided_sampler(current, False)
        noise = sampler.noise(memory.linear, current.path, memory.nodes, memory.noise)
        current.noise = memory.noise if noise is None else noise
        return current

    def close(
        self, current: OpenPoint, rng: np.random.Generator, system: SwitchingSystem | None = None
    ) -> Point:
        memory = current.memory
        memory.nodes, memory.noise = self._guided_proposal(current)[0], current.noise
        current.states = memory.nodes[self.hybrid.mesh.nodes]
        return super().close(current, rng)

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
        rates = self.hybrid.field.split(outputs)[2]
        causes = {
            "`rates` gives a rate that is negative or not finite": ~(
                np.isfinite(rates) & (rates >= 0)
            ),
            "`drift` is not finite near the data": ~np.isfinite(outputs),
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

    def _learn(
        self, current: OpenPoint, sampler: GuidedSampler, states: np.ndarray
    ) -> GuidedSampler:
        """Refit the linear model to a draw of y. Return the sampler to use from now on."""
        memory, sweeps = current.memory, current.memory.block_sweeps
        weight = max(_LEAST_WEIGHT, _FORGETTING / (sweeps + _FORGETTING))
        with np.errstate(all="ignore"):
            memory.linear = sampler.refitted(memory.linear, states, weight, sweeps < WARY_SWEEPS)
        return sampler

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
        transition = LocalTransition(sampler.scheme, self.hybrid.mesh.nodes)
        moves = BlockMoves(self, current, transition, sampler.system(linear), states, rng)
        sweep_hybrid(moves, sampler.scheme, self._node_spacing, sampler.lacks_noise(linear), tune)
        if self.approximated:
            moves.reach_tails(lambda wide: self._guided_sampler(wide).system(linear))
        return moves.states

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> None:
        memory, sampler = current.memory, self._guided_sampler(current)
        assert current.noise is not None
        states, weight = sampler.states(memory.linear, current.path, current.noise)
        if weight == -np.inf:
            raise self._no_start(sampler, memory.linear.points, states)
        current.states = states[self.hybrid.mesh.nodes]
        memory.block_sweeps += 1
        before = current.path, current.states, memory.linear, memory.sites
        sampler = self._learn(current, sampler, states) if tune else sampler
        states = self._move(current, sampler, states, rng, tune)
        spare = rng.standard_normal(states.shape)
        if (noise := sampler.noise(memory.linear, current.path, states, spare)) is None:
            current.path, current.states, memory.linear, memory.sites = before
        else:
            current.noise = noise

    def noise_behind(self, current: OpenPoint, rng: np.random.Generator) -> np.ndarray | None:
        return current.noise

    def carried(self, current: OpenPoint, noise: np.ndarray | None) -> OpenPoint:
        return replace(current, noise=noise)

    def kernel_density(self, current: OpenPoint) -> float:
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
        terms = [term for term in self.graph_terms if term not in self.approximated]
        return [ParameterBlock(variables, terms)]

    @cached_property
    def _plain_indices(self) -> SystemIndices:
        return self.indices._replace(alike=_NOTHING, collapsed_rows=None)

    def _likelihood(self, current: OpenPoint, block: ParameterBlock) -> Likelihood:
        """Return the part of the likelihood that a trajectory must get from the model's graph."""
        return Likelihood(NO_FUNCTION, _NOTHING, _NOTHING)

    def basis(self, current: OpenPoint, block: ParameterBlock, summed: bool) -> OnNoise:
        assert current.noise is not None
        given, mesh = self.packed.coefficients(self.values(current)), self.hybrid.mesh
        return OnNoise(
            current.path,
            self._plain_indices,
            self.hybrid.scheme(given),
            self.hybrid.field.reverse.bound(given.closure, self.hybrid.input_cells),
            self.packed.closure,
            current.memory.linear,
            current.noise,
            mesh.nodes,
            mesh.by_node(self.indices.site_first),
            self._likelihood(current, block),
        )


class SteppedAndApproximated(Stepped, Approximated):
    """Samples a `HybridSDE` with a likelihood of y that is not normal.

    The fitted sites only steer the proposals of y, so a trajectory sees the true likelihood.
    """

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        return terms.process.hybrid is not None

    def _moments(self, current: OpenPoint) -> tuple[np.ndarray, np.ndarray]:
        if not len(current.memory.linear.points):
            return super()._moments(current)
        rows, _, dynamics, sites = self._guided_sampler(current, False).system(
            current.memory.linear
        )
        means, covs = state_moments(dynamics, rows, sites, current.path, True, True)
        return means[self.hybrid.mesh.nodes], covs[self.hybrid.mesh.nodes]

    def _learn(
        self, current: OpenPoint, sampler: GuidedSampler, states: np.ndarray
    ) -> GuidedSampler:
        super()._learn(current, sampler, states)
        self._refit_sites(current, current.memory.block_sweeps)
        return self._guided_sampler(current)

    def carried(self, current: OpenPoint, noise: np.ndarray | None) -> OpenPoint:
        moved = replace(current, noise=noise)
        return replace(moved, states=self._guided_proposal(moved)[0][self.hybrid.mesh.nodes])

    def _likelihood(self, current: OpenPoint, block: ParameterBlock) -> Likelihood:
        graph, [(y, at)] = self.terms.graph, self.terms.states.items()
        if (key := ("likelihood", *block.variables)) not in self.compiled:
            outputs = density_and_gradients(graph, self.approximated, [y, *block.variables])
            function = FlatFunction(graph, outputs)
            sizes = {v.name: int(np.prod(graph.shape(v))) for v in block.variables}
            cells = function.cells(sizes), function.cells({y.name: len(at.nodes)})
            self.compiled[key] = function, *cells
        function, position, states = self.compiled[key]
        foreign = function.foreign(self.showing(current.point, current.path), (), position)
        return Likelihood(
            foreign, states, self.hybrid.mesh.nodes[at.nodes] * self.process.n + at.axes
        )
