"""Find which free variable of a model stands behind each entry of a parameter.

A conjugate update is valid only if the parameter is the random variable itself, perhaps indexed,
reshaped or stacked with constants, and no other function of it. `Cells` checks that, and gives each
entry a *cell*: its index in the grid sampler's vector of values.
"""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor import TensorVariable

from pymc_ssde.symbolic.evaluation import shape_of, value_of
from pymc_ssde.symbolic.graph import (
    Graph,
    is_elemwise,
    is_product,
    is_sum,
    moved_inputs,
    substitute,
)

_TOLERANCE = 1e-5  # A variance and the square of its root must agree in single precision.
_SIZES = [1e9, 1e-9, -1e-9, -1.0, -1e9]
_FACTORS = ps.Mul, ps.TrueDiv, ps.Sqr, ps.Reciprocal, ps.Neg, ps.Exp, ps.Cast, ps.Switch
_KINKED = ps.Pow, ps.Sqrt, ps.Abs, ps.Sign  # These have a kink only at zero.
_LINEAR_ALGEBRA = ("IncSubtensor", "AdvancedIncSubtensor", "FillDiagonal", "MatrixInverse")


def refuse(name: str, cause: str) -> NoReturn:
    """Raise the error that says why `GridGibbs` cannot handle the variable `name`."""
    raise ValueError(
        f"GridGibbs cannot handle `{name}`: {cause}. Change that, or leave `step` out to use the "
        "exact sampler, which takes any model."
    )


def agree(left: Any, right: Any) -> np.ndarray:
    """Tell, entry by entry, whether two arrays are equal to within single precision."""
    return np.isclose(left, right, rtol=_TOLERANCE, atol=0.0)


def _is_analytic(
    graph: Graph, tensor: TensorVariable, positive: set, nonzero: bool = False
) -> bool:
    """Tell whether an expression provably has no kink or step, nor with `nonzero` crosses zero."""

    def inputs(item: TensorVariable) -> list | None:
        op = item.owner.op if item.owner and graph.needs(item) else None
        return [graph.inlined(item)] if isinstance(op, OpFromGraph) else op and item.owner.inputs

    def is_harmless(item: TensorVariable) -> bool:
        if (node := item.owner) is None:
            return not nonzero or item in positive
        if isinstance(node.op, OpFromGraph) or moved_inputs(node) or is_elemwise(node, *_FACTORS):
            return True
        if is_elemwise(node, *_KINKED):
            return _is_analytic(graph, node.inputs[0], positive, nonzero=True)
        adds = is_elemwise(node, ps.Add, ps.Sub, ps.Log) or is_sum(node) or is_product(node)
        name = type(getattr(node.op, "core_op", node.op)).__name__
        return not nonzero and (adds or name in _LINEAR_ALGEBRA)

    varying = [item for item in walk([tensor], inputs) if graph.needs(item)]
    # An index or a condition that varies is not of a float type.
    return all("float" in getattr(item, "dtype", "") and is_harmless(item) for item in varying)


class Cells:
    """Lays the free variables, all but the path, end to end, and constants behind them.

    An expression is evaluated in a few *trials*, at random values of very different size. Each
    entry must come out the same every time, or equal to one cell every time. Once the expression is
    proved to be analytic, that holds at all values. In the first trial each cell holds its own
    index plus 1, so an entry's value names its cell.

    `spans` maps each free variable to its cells, `n_free` counts those, and `constants` lists the
    values of the later cells.
    """

    def __init__(self, model: pm.Model, path: TensorVariable) -> None:
        self._model, self._path = model, path
        self.spans: dict[TensorVariable, np.ndarray] = {}
        self.n_free = 0
        for rv in model.free_RVs:
            if rv is not path:
                shape = shape_of(rv)
                self.spans[rv] = self.n_free + np.arange(np.prod(shape, dtype=int)).reshape(shape)
                self.n_free += self.spans[rv].size
        random = np.random.default_rng(0).uniform(1, 2, (len(_SIZES), self.n_free))
        self._probes = np.vstack([np.arange(1, self.n_free + 1), random * np.c_[_SIZES]])
        self._stand_ins, self._positive = {rv: rv.type() for rv in self.spans}, set()
        for rv, span in self.spans.items():
            if getattr(model.rvs_to_transforms[rv], "name", None) == "log":
                self._probes[:, span] = np.abs(self._probes[:, span])
                self._positive.add(self._stand_ins[rv])
        self._known = [
            {rv: np.asarray(probe[span], rv.dtype) for rv, span in self.spans.items()}
            for probe in self._probes
        ]
        self._graph = Graph({self._stand_ins[rv]: value for rv, value in self._known[0].items()})
        self.constants: list[float] = []

    def sources(self, *tensors: TensorVariable) -> list[TensorVariable]:
        """Return the model's random variables from which the tensors are computed directly."""
        random = self._model.basic_RVs
        return [item for item in ancestors(tensors, blockers=random) if item in random]

    def trials(self, name: str, tensor: TensorVariable) -> np.ndarray:
        """Return the value of a tensor in every trial, along a new first axis."""
        for source in self.sources(tensor):
            if source not in self.spans:
                cause = "the mode" if source is self._path else f"`{source.name}`"
                refuse(name, f"it depends on {cause}")
        try:
            return np.array([value_of(tensor, known) for known in self._known], np.float64)
        except (ValueError, AssertionError, IndexError):
            self._refuse_function(name, tensor)

    def require_analytic(self, name: str, tensor: TensorVariable) -> None:
        """Refuse the model unless the tensor is provably analytic in the free variables."""
        if not _is_analytic(self._graph, substitute([tensor], self._stand_ins)[0], self._positive):
            self._refuse_function(name, tensor)

    def _refuse_function(self, name: str, tensor: TensorVariable) -> NoReturn:
        names = "`, `".join(source.name for source in self.sources(tensor))
        refuse(
            names, f"{name} is a function of it, not the variable itself, so it is not conjugate"
        )

    def fixed(self, rv: TensorVariable, tensor: TensorVariable) -> np.ndarray:
        """Return the value of a hyperparameter of `rv`, and refuse one that is not constant."""
        trials = self.trials(rv.name, tensor)
        if self._graph.needs(*substitute([tensor], self._stand_ins)):
            parents = "`, `".join(source.name for source in self.sources(tensor))
            refuse(rv.name, f"its prior depends on `{parents}`, but must be constant")
        return trials[0]

    def matching(self, trials: np.ndarray) -> np.ndarray:
        """Return the free cell that each entry equals in all trials, or -1 if there is none."""
        cells = np.clip(np.nan_to_num(trials[0]).round() - 1, 0, self.n_free - 1).astype(np.int64)
        return np.where(agree(trials, self._probes[:, cells]).all(0), cells, -1)

    def locate(
        self, name: str, tensor: TensorVariable, trials: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the cell of each entry of a tensor, or of `trials` that were derived from it.

        Constant entries get new cells. An entry that is neither constant nor a free cell is
        refused.
        """
        trials = self.trials(name, tensor) if trials is None else trials
        constant = (trials == trials[0]).all(0)
        cells = self.matching(trials)
        if not (constant | (cells >= 0)).all():
            self._refuse_function(name, tensor)
        self.require_analytic(name, tensor)
        cells[constant] = self.n_free + len(self.constants) + np.arange(constant.sum())
        self.constants.extend(trials[0][constant])
        return cells

    def owners(self, cells: np.ndarray) -> Iterator[TensorVariable]:
        """Yield the free variables to which any of these cells belong."""
        return (rv for rv, span in self.spans.items() if np.isin(cells, span).any())
