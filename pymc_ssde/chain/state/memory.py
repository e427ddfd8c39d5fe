"""Hold all that changes along a chain, but for the tuning that each step keeps for its own moves.

PyMC builds the steps of a chain apart, and never introduces them to one another. All that passes
between them is the point. So in a chain's first draw each step marks the arrays that it returns
with its `ChainState`, and the next one takes that state for its own. A step that finds no mark has
a state to itself: its moves are as exact, but it knows nothing of what the others do.
"""

import copy
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.state.approximation import FittedSites
from pymc_ssde.chain.state.jump_record import JumpRecord
from pymc_ssde.kernels.exposures.redrawing import Proposals
from pymc_ssde.kernels.hybrid.guided_proposals import NO_LINEARISATION, Linearisation
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Path, count_jumps
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.windows import OUT_OF_ROOM
from pymc_ssde.symbolic.graph import Point


@dataclass
class ProcessMemory(DataClassState):
    """Holds what a chain has learnt and counted about one process."""

    sites: FittedSites
    precisions: np.ndarray = field(default_factory=lambda: np.zeros(0))  # for Student's t noise
    proposals: Proposals | None = None  # of the jumps within exposures
    started: bool = False
    redrawn: bool = False  # whether a step has just moved z and drawn y, so that BFFB need not
    audited_at: int | None = None  # the last step of tuning in which its densities were checked
    block_sweeps: int = 0
    log_block_width: float = np.log(16.0)
    # Tallies since the last report, in the columns that `kernels.moves.windows` names.
    windows: np.ndarray = field(default_factory=lambda: np.zeros(3))
    blocks: np.ndarray = field(default_factory=lambda: np.zeros(2))
    collapsed: frozenset[str] = frozenset()  # the variables that move without holding y fixed
    # The last path, and the array that stores it in the point, which is slow to read back.
    path: Path | None = None
    slots: np.ndarray | None = None
    unlisted_jumps: int = 0  # the expected jumps of a path that is too long to list, or else 0
    capacity: int = 0  # entries that the moves allocate for a path, which grows with the paths
    # The first draw shows whether any step, or the moves of another process, see only the point.
    has_other_steps: bool = True
    must_fit: bool = False  # whether one of those steps reads the jumps of the stored path
    # A `HybridSDE` keeps y at its nodes and the noise behind that, as the last step left them.
    nodes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    noise: np.ndarray | None = None
    causes: bytes = b""  # the parameters and the path under which that noise gives that y
    linear: Linearisation = NO_LINEARISATION
    log_renewed: float = 0.0  # the log share of the noise's variance that a whole series renews
    log_path_width: float = np.log(16.0)  # of the blocks in which its z moves
    path_acceptance: float = 0.7  # the share of those blocks that tuning saw accepted
    momentum: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of its last trajectory
    jump_record: JumpRecord = JumpRecord()

    @property
    def has_parameters(self) -> bool:
        """Tell whether any of the package's steps has moved parameters of this process."""
        return bool(self.collapsed)

    @property
    def n_jumps(self) -> int:
        """Return the number of jumps of the last path, even if they are not all listed."""
        assert self.path is not None
        return self.unlisted_jumps or count_jumps(self.path)

    def clear_tallies(self) -> None:
        """Reset the counts of window and block proposals."""
        self.windows[:], self.blocks[:] = 0, 0


class Drawn(NamedTuple):
    """Holds y at the nodes of a `HybridSDE`, with all that it follows from."""

    nodes: np.ndarray
    values: np.ndarray  # of the parameters and the sites, as the kernels take them
    causes: tuple  # the path, the noise and the linear model, none of which is changed in place


@dataclass
class OpenPoint:
    """Holds a point of the model with the path and states of one process unpacked for the moves.

    The entries of that process in `point` are stale until `Route.close` writes them back.
    """

    point: Point
    path: Path
    states: np.ndarray  # (N, n) at the sorted rows; stale too while y is integrated out
    memory: ProcessMemory
    has_new_states: bool = False  # whether they were drawn given all else, for `close` to use
    noise: np.ndarray | None = None  # the standard normals behind y at the nodes of a `HybridSDE`
    drawn: Drawn | None = None  # what that noise was last found to give
    awaits_states: bool = False  # whether the next sweep is left to draw y for new parameters
    adapted_rates: JumpLaw = NO_ADAPTED_RATES  # from which the next sweep's windows are to propose


def twin(current: OpenPoint) -> OpenPoint:
    """Return a copy of a state with a memory of its own, to be changed freely."""
    return replace(current, memory=copy.deepcopy(current.memory))


def adopt(current: OpenPoint, other: OpenPoint) -> None:
    """Make `current` equal to another state of the same process."""
    current.point, current.path, current.states = other.point, other.path, other.states
    current.noise = other.noise
    current.memory.__dict__.update(vars(other.memory))  # in place, since other steps hold it


class _Marked(np.ndarray):
    """Extends an array to carry the state of the chain that made it."""

    chain: "ChainState | None" = None


def unmarked(point: Point) -> Point:
    """Return the point with plain arrays, which carry no chain's state."""
    return {name: np.asarray(value) for name, value in point.items()}


class ChainState:
    """Holds a memory for each process, which the steps of one chain share."""

    def __init__(self, memories: list[ProcessMemory]) -> None:
        self.memories = memories
        self.in_first_draw = True
        self._moved: set[str] = set()
        self.reports: dict[int, tuple[dict[str, Any], int]] = {}
        """This maps each process to the statistics that count its jumps, and to that count."""

    def joined(self, point: Point, names: Collection[str]) -> "ChainState":
        """Return the state that a step should adopt when it gets `point` in its first draw.

        That is the state marked on the point, if it is in its first draw and no other step of it
        moves the variables `names`. Otherwise it is this state.
        """
        marks = (value.chain for value in point.values() if isinstance(value, _Marked))
        found = (c for c in marks if c and c.in_first_draw and c._moved.isdisjoint(names))
        chain = next(found, self)
        chain._moved.update(names)
        return chain

    def marking(self, point: Point, names: Collection[str]) -> Point:
        """Return the point with this state marked on the arrays of the variables `names`."""
        marked = {name: np.asarray(point[name]).view(_Marked) for name in names}
        for array in marked.values():
            array.chain = self
        return point | marked

    def report(self, process: int, stats: dict[str, Any] | None = None) -> None:
        """Enter a process's jumps, and whether it ran out of capacity, in a draw's statistics.

        Without `stats`, bring the last ones up to date: PyMC records them once all steps have run.
        """
        stats, counted = self.reports[process] if stats is None else (stats, 0)
        memory = self.memories[process]
        self.reports[process] = stats, memory.n_jumps
        stats["n_jumps"] += memory.n_jumps - counted
        stats["out_of_room"] |= bool(memory.windows[OUT_OF_ROOM])
