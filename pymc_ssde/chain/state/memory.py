"""All that changes along a chain, but for the tuning that each step keeps for its own moves.

PyMC builds the steps of a chain apart, and never introduces them to one another. All that passes
between them is the point. So in a chain's first draw each step marks the arrays that it returns
with its `ChainState`, and the next one takes that state for its own. A step that finds no mark has
a state to itself: its moves are as exact, but it knows nothing of what the others do.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.state.approximation import FittedSites
from pymc_ssde.kernels.hybrid.guided_proposals import NO_LINEARISATION, Linearisation
from pymc_ssde.kernels.linalg.arrays import Path, count_jumps
from pymc_ssde.kernels.moves.windows import OUT_OF_ROOM
from pymc_ssde.symbolic.graph import Point


@dataclass
class ProcessMemory(DataClassState):
    """What a chain has learnt and counted about one process."""

    sites: FittedSites
    precisions: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of Student's t noise
    proposal_intervals: np.ndarray | None = None  # as `kernels.exposures.candidates` takes them
    started: bool = False
    redrawn: bool = False  # whether a step has just moved z and drawn y, so that BFFB need not
    block_sweeps: int = 0
    log_block_width: float = np.log(16.0)
    # Tallies since the last report, in the columns that `kernels.moves.windows` names.
    windows: np.ndarray = field(default_factory=lambda: np.zeros(3))
    blocks: np.ndarray = field(default_factory=lambda: np.zeros(2))
    collapsed: frozenset[str] = frozenset()  # the variables that move without holding y fixed
    # The last path, and the array that stores it in the point, which is slow to read back.
    path: Path | None = None
    slots: np.ndarray | None = None
    unlisted_jumps: int = 0  # as in `long_paths.LongPath`
    capacity: int = 0  # entries that the moves allocate for a path, which grows with the paths
    # The first draw shows whether any step, or the moves of another process, see only the point.
    has_other_steps: bool = True
    must_fit: bool = False  # whether one of those steps reads the jumps of the stored path
    # Of a `HybridSDE`: y at its nodes and the noise behind that, as the last step left them.
    nodes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    noise: np.ndarray | None = None
    linear: Linearisation = NO_LINEARISATION
    log_renewed: float = 0.0  # the share of the noise's variance, in a move of a whole series

    @property
    def n_jumps(self) -> int:
        assert self.path is not None
        return self.unlisted_jumps or count_jumps(self.path)

    def clear_tallies(self) -> None:
        self.windows[:], self.blocks[:] = 0, 0


@dataclass
class OpenPoint:
    """A point with one process unpacked, whose own entries are stale until `Route.close`."""

    point: Point
    path: Path
    states: np.ndarray  # (N, n) at the sorted rows; stale too while y is integrated out
    memory: ProcessMemory
    has_new_states: bool = False  # whether they were drawn given all else, for `close` to use
    noise: np.ndarray | None = None  # behind y at the nodes of a `HybridSDE`


class _Marked(np.ndarray):
    chain: "ChainState | None" = None


def unmarked(point: Point) -> Point:
    return {name: np.asarray(value) for name, value in point.items()}


class ChainState:
    """A memory for each process, which the steps of one chain share."""

    def __init__(self, memories: list[ProcessMemory]) -> None:
        self.memories = memories
        self.in_first_draw = True
        self._moved: set[str] = set()
        self.reports: dict[int, tuple[dict[str, Any], int]] = {}
        """By process: the statistics that hold its number of jumps, and that number."""

    def joined(self, point: Point, names: Collection[str]) -> "ChainState":
        """The state for a step that gets this point in its first draw, and alone moves `names`."""
        marks = (value.chain for value in point.values() if isinstance(value, _Marked))
        found = (c for c in marks if c and c.in_first_draw and c._moved.isdisjoint(names))
        chain = next(found, self)
        chain._moved.update(names)
        return chain

    def marking(self, point: Point, names: Collection[str]) -> Point:
        marked = {name: np.asarray(point[name]).view(_Marked) for name in names}
        for array in marked.values():
            array.chain = self
        return point | marked

    def report(self, process: int, stats: dict[str, Any] | None = None) -> None:
        """Count a process's jumps, and its want of room, in the statistics of a draw.

        Without `stats`, bring the last ones up to date: PyMC records them once all steps have run.
        """
        stats, counted = self.reports[process] if stats is None else (stats, 0)
        memory = self.memories[process]
        self.reports[process] = stats, memory.n_jumps
        stats["n_jumps"] += memory.n_jumps - counted
        stats["out_of_room"] |= bool(memory.windows[OUT_OF_ROOM])
