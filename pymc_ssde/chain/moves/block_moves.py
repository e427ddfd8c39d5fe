"""Moves for terms that the sites leave out or only approximate: propose in blocks, then correct."""

from dataclasses import replace

import numpy as np

from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.linalg.arrays import Dynamics, Path, SwitchingSystem
from pymc_ssde.kernels.moves.blocks import propose_blocks, splice
from pymc_ssde.kernels.moves.proposals import WHOLE_SERIES
from pymc_ssde.kernels.moves.spacing import visit_lengths
from pymc_ssde.kernels.moves.windows import OUT_OF_ROOM
from pymc_ssde.reading.singularities import is_singular

_BLOCK_PASSES = 3
_UNPINNED_SHARE = 0.1
_BLOCK_ACCEPTANCE = 0.6  # what the widest blocks are tuned to
_MAX_TRIES_PER_BLOCK = 24
_MAX_JUDGED_BLOCKS = 16  # per pass, where each needs its own evaluation of the whole model
_WIDENINGS = 2.0, 16.0  # the range of factors on the sites' spread, in the pass for the tails


def can_pin(dynamics: Dynamics, width: int) -> bool:
    """Whether y has a density at the end of a block: noise reaches all directions or none."""
    n = len(dynamics.size)
    A, D = (
        dynamics.coefficients[:, at].reshape(-1, n, n) for at in (slice(n * n), slice(-n * n, None))
    )
    A, D = A[:, :width, :width], D[:, :width, :width]  # A mean of y is never pinned.
    A = A / np.maximum(np.abs(A).max(axis=(1, 2), keepdims=True), 1e-300)
    reached = D
    for _ in range(width - 1):
        reached = D + A @ reached @ A.mT
    noisy = reached[reached.any(axis=(1, 2))]
    return len(noisy) > 0 and not is_singular(noisy).any()


def move_in_blocks(
    route: Route, current: OpenPoint, system: SwitchingSystem, rng: np.random.Generator, tune: bool
) -> None:
    memory = current.memory
    pinnable = not route.indices.diffuses or can_pin(system.dynamics, route.process.width)
    weights, memory.block_sweeps = route.log_weights(current), memory.block_sweeps + 1
    for turn in range(_BLOCK_PASSES):
        width, tries = np.exp(memory.log_block_width), 2
        if turn > 0 or not pinnable:
            width, tries = _blocks_for_path(route, system, width if pinnable else None, rng)
        if route.across_terms:
            tries = int(rng.integers(tries)) + 1 if tries else 1
        size = max(2, int(width + rng.random())), tries if route.moves_path else 0
        accepted, tally = _pass(route, current, system, weights, size, rng)
        memory.blocks += tally
        if tune and pinnable and turn == 0:  # It serves y, with blocks as wide as often succeed.
            change = (accepted.mean() - _BLOCK_ACCEPTANCE) * 3 / (10 + memory.block_sweeps) ** 0.6
            limits = np.log(2), np.log(4 * route.spacing.longest)
            memory.log_block_width = np.clip(memory.log_block_width + change, *limits)
    if pinnable and route.approximated:
        _reach_tails(route, current, rng)


def _blocks_for_path(
    route: Route, system: SwitchingSystem, widest: float | None, rng: np.random.Generator
) -> tuple[float, int]:
    """A width about that of a visit, and the number of window moves in each block.

    Whole series come up now and then, since pinning y can freeze a stretch that no noise reaches.
    They always do without a `widest`.
    """
    if widest is None:
        return WHOLE_SERIES, int(rng.integers(_MAX_TRIES_PER_BLOCK))
    visit = visit_lengths(system.law, route.spacing, rng.random(2))[1]
    width = min(widest, visit * 4 ** rng.uniform(-0.5, 0.5))
    if rng.random() < _UNPINNED_SHARE:
        return WHOLE_SERIES, int(rng.integers(4))
    return width, min(2 + int(width), _MAX_TRIES_PER_BLOCK)


def widened_sites(current: OpenPoint, rng: np.random.Generator) -> OpenPoint:
    sites = current.memory.sites.widened(np.exp(rng.uniform(*np.log(_WIDENINGS))))
    return replace(current, memory=replace(current.memory, sites=sites))


def _reach_tails(route: Route, current: OpenPoint, rng: np.random.Generator) -> None:
    """Move y at every other row, under sites that are too wide.

    The tails of a likelihood such as Student's are far heavier than a site's. Fitted sites alone
    would hardly ever propose them, and then hardly ever get away again.
    """
    wide = widened_sites(current, rng)
    _pass(route, wide, route.system(wide), route.log_weights(wide), (2, 0), rng)
    current.path, current.states = wide.path, wide.states


def _pass(
    route: Route,
    current: OpenPoint,
    system: SwitchingSystem,
    weights: np.ndarray,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Update `current` and its `weights`. `size` is a block's width and its number of window moves.

    Returns the blocks that the weights accepted, and the tally of those proposed and taken.
    """
    noise, rows = rng.standard_normal(current.states.shape), route.process.rows
    room = route.storage.capacity(current)
    path, states, block_of, tally = propose_blocks(
        system, current.path, current.states, noise, *size, room, rng
    )
    current.memory.windows += tally
    proposed = route.log_weights(OpenPoint(current.point, path, states, current.memory))
    slack = np.bincount(block_of, proposed - weights)
    taken = accepted = slack + rng.standard_exponential(len(slack)) > 0
    counted = np.ones(len(slack), bool)
    if route.across_terms and size[1] > 0:
        taken, counted = _judge_in_turn(route, current, path, block_of, accepted, rng)
    if not route.approximated:
        # A block that leaves z at the rows alone puts nothing to the test.
        old, new = (modes_at_rows(own, rows) for own in (current.path, path))
        counted &= np.bincount(block_of, old != new) > 0
    changed = taken[block_of]
    merged = splice(rows, current.path, path, changed)
    if len(merged.times) > room:
        current.memory.windows[OUT_OF_ROOM] += 1
        return accepted, np.array([counted.sum(), 0])
    current.path, weights[changed] = merged, proposed[changed]
    current.states = np.where(changed[:, None], states, current.states)
    return accepted, np.array([counted.sum(), taken[counted].sum()])


def _judge_in_turn(
    route: Route,
    current: OpenPoint,
    path: Path,
    block_of: np.ndarray,
    offered: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Accept some of the offered blocks, one by one, on the terms that tie rows together.

    Returns those, and all that had their turn.
    """
    accepted, judged = np.zeros((2, len(offered)), bool)

    def log_density() -> float:
        assert route.across_rows is not None
        merged = splice(route.process.rows, current.path, path, accepted[block_of])
        if len(merged.times) > route.storage.capacity(current):
            current.memory.windows[OUT_OF_ROOM] += 1
            return -np.inf
        return float(route.across_rows(route.showing(current.point, merged)).sum())

    standing = log_density()
    for block in rng.permutation(len(offered))[:_MAX_JUDGED_BLOCKS]:
        judged[block] = True
        if offered[block]:
            accepted[block] = True
            candidate = log_density()
            accepted[block] = candidate + rng.standard_exponential() >= standing
            standing = candidate if accepted[block] else standing
    return accepted, judged
