"""The routes of a `HybridSDE`, on which y is a function of the parameters, the path and noise.

While a point is open, that noise stands for y at the nodes. The parameters move with it held
fixed, and z and y move in blocks. Between steps, the memory keeps y at the nodes.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ssde.chain.approximation import WARY_SWEEPS
from pymc_ssde.chain.costs import Costs, hybrid_costs
from pymc_ssde.chain.hybrid_moves import BlockMoves
from pymc_ssde.chain.linearisation import Walker
from pymc_ssde.chain.route import ParameterBlock, Route
from pymc_ssde.chain.routes.approximated import Approximated
from pymc_ssde.chain.state import ChainState, OpenPoint, ProcessMemory
from pymc_ssde.kernels.base.arrays import SwitchingSystem
from pymc_ssde.kernels.base.foreign import NO_FUNCTION
from pymc_ssde.kernels.hybrid.linear import evidence_along
from pymc_ssde.kernels.jumps.particles import filter_particles
from pymc_ssde.kernels.jumps.paths import log_prior
from pymc_ssde.kernels.parameters.assembly import SystemIndices
from pymc_ssde.kernels.parameters.hybrid_density import Likelihood, OnNoise
from pymc_ssde.kernels.states.sampling import state_moments
from pymc_ssde.ops.flat_function import FlatFunction
from pymc_ssde.ops.graph import Point
from pymc_ssde.reading.gradients import density_and_gradients
from pymc_ssde.reading.terms import Kind, ProcessTerms, names_of

_PARTICLES = 16
_FIRST_STEPS = 4  # gaps, in a block before tuning
_FORGETTING, _LEAST_NEWS = 3.0, 0.005  # the weight of a draw in the linear model
_NOTHING = np.zeros(0, np.int64)
# Crossing a threshold costs energy at any step size, so tuning would shrink that without end.
_DEPTH_WITH_THRESHOLDS = 4


class Stepped(Route):
    """For normal likelihoods."""

    evidence_noise, has_nodes = 0.2, True

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        super().__init__(terms, number)
        assert self.process.hybrid is not None
        self.hybrid = self.process.hybrid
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
        width = np.log(_FIRST_STEPS * len(mesh.clock) / len(mesh.nodes))
        return replace(super().new_memory(), log_block_width=width)

    def require_collapsed(self, collapsed: Collection[str]) -> None:
        """Any other step would move a parameter without seeing the density of y."""
        if names := sorted(v.name for v in self.terms.dynamics_need() if v.name not in collapsed):
            raise ValueError(
                f"{names[0]} acts on the HybridSDE {self.hybrid.name}, whose density only the "
                "steps that pm.sample() assigns can see. Leave `step` out for it. If continuous, "
                "it must have a gradient, and act on no other process: make those series of one."
            )

    def _walker(self, current: OpenPoint, mode_terms: bool = True) -> Walker:
        system = self.system(current, mode_terms)
        given = self.packed.coefficients(self.values(current))
        sites = self.hybrid.mesh.sites_of(system.sites)
        return Walker(self.hybrid, self.hybrid.scheme(given), system.law, sites)

    def _walk(self, current: OpenPoint) -> tuple[np.ndarray, float]:
        """y at the nodes, and the log weight of its walk."""
        assert current.noise is not None
        return self._walker(current, False).states(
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
        walker = self._walker(current, False)
        noise = walker.noise(memory.linear, current.path, memory.nodes, memory.noise)
        current.noise = memory.noise if noise is None else noise
        return current

    def close(
        self, current: OpenPoint, rng: np.random.Generator, system: SwitchingSystem | None = None
    ) -> Point:
        memory = current.memory
        memory.nodes, memory.noise = self._walk(current)[0], current.noise
        current.states = memory.nodes[self.hybrid.mesh.nodes]
        return super().close(current, rng)

    def settle(self, current: OpenPoint, rng: np.random.Generator) -> None:
        walker, path, memory = self._walker(current), current.path, current.memory
        with np.errstate(all="ignore"):
            points = walker.interpolation(path)
            memory.linear = walker.settled(points, path)
        noise = rng.standard_normal(points.shape)
        for current.noise in (noise, 0 * noise):
            if (walk := self._walk(current))[1] > -np.inf:
                break
        else:  # The steps may well follow the data where they cannot go by themselves.
            memory.linear = walker.around(points)
            current.noise = walker.noise(memory.linear, path, points, noise)
            if current.noise is None or (walk := self._walk(current))[1] == -np.inf:
                raise self._no_start(walker, points, walk[0])
        current.states = walk[0][self.hybrid.mesh.nodes]

    def _no_start(self, walker: Walker, points: np.ndarray, states: np.ndarray) -> SamplingError:
        outputs, mesh = walker.outputs(points), self.hybrid.mesh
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

    def _learn(self, current: OpenPoint, walker: Walker, states: np.ndarray) -> Walker:
        memory, sweeps = current.memory, current.memory.block_sweeps
        weight = max(_LEAST_NEWS, _FORGETTING / (sweeps + _FORGETTING))
        with np.errstate(all="ignore"):
            memory.linear = walker.refitted(memory.linear, states, weight, sweeps < WARY_SWEEPS)
        return walker

    def _move(self, moves: BlockMoves, walker: Walker, tune: bool) -> None:
        moves.run(walker, tune)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, skeleton: bool = True
    ) -> None:
        memory, walker = current.memory, self._walker(current)
        assert current.noise is not None
        states, weight = walker.states(memory.linear, current.path, current.noise)
        if weight == -np.inf:
            raise self._no_start(walker, memory.linear.points, states)
        current.states = states[self.hybrid.mesh.nodes]
        memory.block_sweeps += 1
        before = current.path, current.states, memory.linear, memory.sites
        walker = self._learn(current, walker, states) if tune else walker
        self._move(moves := BlockMoves(self, current, states, rng), walker, tune)
        spare = rng.standard_normal(states.shape)
        if (noise := walker.noise(memory.linear, current.path, moves.states, spare)) is None:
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
            walker, path = self._walker(current, False), current.path
        except SamplingError:
            return -np.inf
        weight = walker.states(current.memory.linear, path, current.noise)[1]
        if not walker.scheme.by_state:
            return weight + log_prior(walker.law, self.process.rows, path)
        firsts = path.modes[path.first[:-1]]
        with np.errstate(divide="ignore"):
            return weight + np.log(walker.law.init_probs[np.arange(len(firsts)), firsts]).sum()

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        """Under the linear model."""
        system, path = self._walker(current).system(current.memory.linear), current.path
        joint = log_prior(system.law, system.rows, path) + evidence_along(system, path)
        return joint - filter_particles(system, _PARTICLES, rng)[0].sum()

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        terms = [term for term in self.graph_terms if term not in self.approximated]
        return [ParameterBlock(variables, terms)]

    @cached_property
    def _plain_indices(self) -> SystemIndices:
        return self.indices._replace(alike=_NOTHING, crowds=None)

    def _likelihood(self, current: OpenPoint, block: ParameterBlock) -> Likelihood:
        return Likelihood(NO_FUNCTION, _NOTHING, _NOTHING)

    def basis(self, current: OpenPoint, block: ParameterBlock, summed: bool) -> OnNoise:
        assert current.noise is not None
        given, mesh = self.packed.coefficients(self.values(current)), self.hybrid.mesh
        return OnNoise(
            current.path,
            self._plain_indices,
            self.hybrid.scheme(given),
            self.hybrid.field.reverse.bound(given.closure),
            self.packed.closure,
            current.memory.linear,
            current.noise,
            mesh.nodes,
            mesh.by_node(self.indices.site_first),
            self._likelihood(current, block),
        )


class SteppedAndApproximated(Stepped, Approximated):
    """For other likelihoods. Fitted sites only steer y, so a trajectory sees the true ones."""

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        return terms.process.hybrid is not None

    def _moments(self, current: OpenPoint) -> tuple[np.ndarray, np.ndarray]:
        if not len(current.memory.linear.points):
            return super()._moments(current)
        rows, _, dynamics, sites = self._walker(current, False).system(current.memory.linear)
        means, covs = state_moments(dynamics, rows, sites, current.path, True, True)
        return means[self.hybrid.mesh.nodes], covs[self.hybrid.mesh.nodes]

    def _learn(self, current: OpenPoint, walker: Walker, states: np.ndarray) -> Walker:
        super()._learn(current, walker, states)
        self._refit_sites(current, current.memory.block_sweeps)
        return self._walker(current)

    def _move(self, moves: BlockMoves, walker: Walker, tune: bool) -> None:
        moves.run(walker, tune)
        moves.reach_tails(self._walker)

    def carried(self, current: OpenPoint, noise: np.ndarray | None) -> OpenPoint:
        moved = replace(current, noise=noise)
        return replace(moved, states=self._walk(moved)[0][self.hybrid.mesh.nodes])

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
