"""This module rewrites a model's expressions so that the modes of one process are an input.

A model computes z from the stored path, which lists the jumps. The samplers must instead evaluate a
likelihood at modes of their own choosing, and must see which time each of its entries uses. So two
symbolic inputs, the *stand-ins*, replace what the model computes from the path: the mode at each
node, and the share of time spent in each mode during each exposure. An exposure goes by the node
after its row's, which is where it ends unless exposures overlap.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.exposures.occupancy import shares_in_exposures
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.ops.processes import modes_in, shares_in
from pymc_ssde.reading.processes import Process
from pymc_ssde.symbolic.graph import substitute
from pymc_ssde.symbolic.named_axes import as_plain


class StandIns:
    """Holds the inputs `modes` (N,) and `shares` (N, K) that replace the path of one process.

    `path` is the value variable of the stored path, or None if the path is not free.
    """

    def __init__(self, process: Process, path: Variable | None) -> None:
        self._process, self.path = process, path
        shape = process.timeline.n_nodes, process.n_modes
        self.modes = pt.tensor(f"{process.name} by row", dtype="int8", shape=shape[:1])
        self.shares = pt.tensor(f"{process.name} by gap", dtype="float64", shape=shape)

    def in_mode(self, mode: int) -> dict[Variable, np.ndarray]:
        """Return the values of the stand-ins for a path that stays in one mode."""
        n_nodes, n_modes = self.shares.type.shape
        found = {self.modes: np.full(n_nodes, mode, np.int8)}
        if self._process.timeline.ends is not None:
            found[self.shares] = np.tile(np.eye(n_modes)[mode], (n_nodes, 1))
        return found

    def along(self, path: Path) -> dict[Variable, np.ndarray]:
        """Return the values of the stand-ins for the given path."""
        process = self._process
        found = {self.modes: modes_at_rows(path, process.rows).astype(np.int8)}
        if process.timeline.ends is not None:
            reach = process.timeline.reach
            found[self.shares] = shares_in_exposures(path, process.rows, reach, process.n_modes)
        return found

    def _replacements(self, tensors: list[Variable]) -> dict[Variable, Variable]:
        """Map the modes and shares that `tensors` compute from the path to their stand-ins."""
        modes, shares = self.modes, self.shares
        own, declared = self._process.timeline, self._process.declared
        if own is not declared:
            nodes = own.rank[declared.order]
            modes, shares = modes[nodes + declared.added], shares[np.roll(nodes, 1) + 1]
        found = dict.fromkeys(modes_in(tensors, self.path), modes)
        for item, path in shares_in(tensors).items():
            # A path that pm.do has fixed, or that of another process, keeps its own shares.
            fixed = item.owner.op(*item.owner.inputs[:-1], path)
            found[item] = shares if path is self.path else substitute([fixed], found)[0]
        return found

    def translate(
        self, model: pm.Model, inputs: list[Variable], logps: list[Variable]
    ) -> tuple[dict[Variable, Variable], dict[Variable, Variable]]:
        """Express tensors in the model's value variables, with and without the stand-ins.

        `inputs` are expressions in random variables, and `logps` are in value variables already.
        Both results map each of these tensors to its translation. The first uses the stand-ins,
        and the second uses the stored path, as the model was written.
        """
        originals = [*inputs, *logps]
        written = as_plain([*model.replace_rvs_by_values(inputs), *logps])
        final = substitute(written, self._replacements(written))
        return dict(zip(originals, final, strict=True)), dict(zip(originals, written, strict=True))
