"""Keep the path of a chain in PyMC's point, where `<name>_path` has a fixed length.

The chain holds the whole path in its own memory, however long that is. If it does not fit in the
point, the point gets the modes at the rows alone. So `max_jumps` restricts the moves only where
something outside the chain's memory reads the jumps: a deterministic, a term of the model, or a
step of PyMC's own. Tuning then has to show that the path keeps well within it.
"""

from collections.abc import Sequence

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ssde.chain.state.memory import OpenPoint, ProcessMemory
from pymc_ssde.distributions.arguments.capacity import MAX_JUMPS
from pymc_ssde.kernels.ctmc.packed_modes import (
    lacks_jumps,
    pack_modes,
    slots_for_modes,
    stored_modes,
)
from pymc_ssde.kernels.ctmc.paths import decode, encode, modes_at_rows, path_through
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.reading.terms import ProcessTerms

# Local moves change the number of jumps by about its square root, so no draw gets near this.
_HEADROOM, _SPARE_ENTRIES = 4, 256


class PathStorage:
    """Writes the path of one process into the point, and reads it back."""

    def __init__(self, terms: ProcessTerms) -> None:
        self._terms, self._process = terms, terms.process
        self.max_entries = 0 if terms.path is None else terms.graph.shape(terms.path)[0] - 1
        self.max_jumps = self.max_entries - self._process.timeline.n_series
        self.is_read_by_terms = terms.path in terms.needs(*terms.all)
        needed = slots_for_modes(self._process.timeline.n_nodes, self._process.n_modes)
        self._must_always_fit = (
            self.is_read_by_terms or terms.records_jumps or self.max_entries + 1 < needed
        )

    @property
    def is_default(self) -> bool:
        """Tell whether the user left `max_jumps` to its default."""
        return self._process.is_hidden and self._process.path.owner.op.has_default_capacity

    def may_overflow(self, memory: ProcessMemory) -> bool:
        """Tell whether the chain may hold a path that does not fit in the point."""
        return not (self._must_always_fit or memory.must_fit)

    def capacity(self, current: OpenPoint) -> int:
        """Return the most entries that the next moves may give the path."""
        memory, entries = current.memory, len(current.path.times)
        if self._terms.path is None:
            return 2 * entries
        if not self.may_overflow(memory):
            return self.max_entries
        wanted = min(_HEADROOM * entries + _SPARE_ENTRIES, self.max_entries + MAX_JUMPS)
        memory.capacity = max(memory.capacity, self.max_entries, wanted)
        return memory.capacity

    def allow_for(self, others: set[Variable], memory: ProcessMemory) -> None:
        """Keep the path within the point if the steps that move `others` need its jumps."""
        terms, process = self._terms, self._process
        if process.diffusions or process.timeline.ends is not None:
            memory.must_fit = memory.has_other_steps  # Each evaluates the whole model.
        else:
            rates = terms.graph.needs(*(terms.inputs[tensor] for tensor in process.law))
            memory.must_fit = not others.isdisjoint(rates)
        if memory.must_fit and memory.slots is not None and lacks_jumps(memory.slots):
            raise SamplingError(self.too_small(memory.n_jumps))

    def read(self, slots: np.ndarray, memory: ProcessMemory) -> Path:
        """Return the path that a point stands for."""
        rows, n_modes = self._process.rows, self._process.n_modes
        if memory.path is not None and slots is memory.slots:
            return memory.path
        slots = np.array(slots, np.float64)
        if not lacks_jumps(slots):
            memory.unlisted_jumps = 0
            return decode(slots, rows, n_modes)
        # PyMC's worker processes hand back a copy of the last point.
        if memory.path is not None and np.array_equal(slots, np.asarray(memory.slots)):
            return memory.path
        memory.unlisted_jumps = 0  # Such a point is only a place to start from.
        return path_through(stored_modes(slots, rows, n_modes), rows)

    def written(
        self, path: Path, rng: np.random.Generator | None = None, modes_only: bool = False
    ) -> np.ndarray:
        """Return the stored form of a path.

        With a generator, its position in the slots is random.
        """
        shape, process = (self.max_entries + 1, 2), self._process
        if modes_only or len(path.times) > self.max_entries:
            return pack_modes(modes_at_rows(path, process.rows), process.n_modes, shape[0])
        return encode(path, np.zeros(shape) if rng is None else rng.random(shape))

    def require_enough(self, counts: Sequence[int], memory: ProcessMemory) -> None:
        """Stop unless paths with these numbers of jumps, as met in tuning, suit `max_jumps`."""
        longest = max(counts)
        if not self._process.is_hidden:
            return
        if not self.may_overflow(memory) and self.is_default:
            # A later path that did not fit would be refused, so the default must leave a margin.
            longest += longest - int(np.median(counts))
        if longest > self.max_jumps:
            raise SamplingError(self.too_small(longest))

    def too_small(self, longest: int = 0) -> str:
        """Word the request for a larger `max_jumps`, given the most jumps that a path has had."""
        advised = min(max(4 * self.max_jumps, 3 * longest, 100), MAX_JUMPS)
        return (
            f"{self._process.name} needs room for more than {self.max_jumps} jumps. Declare it "
            f"with max_jumps={advised}, and sample again; if you expect fewer jumps, check the "
            "prior and the unit of `rates`."
        )
