"""Finding which free variable of a model stands behind each entry of a parameter."""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.ops.evaluation import shape_of, value_of
from pymc_ssde.reading.graph import Graph, is_elemwise, is_product, substitute
from pymc_ssde.reading.packing import ONE, ZERO, ValuePacker

_TOLERANCE = 1e-5  # so that a square root and its square agree in single precision
_POWERS = ps.Mul, ps.TrueDiv, ps.Pow, ps.Sqrt, ps.Sqr, ps.Reciprocal, ps.Abs, ps.Sign, ps.Cast


def refuse(name: str, cause: str) -> NoReturn:
    raise ValueError(
        f"GridGibbs cannot handle `{name}`: {cause}. Change that, or leave `step` out to use the "
        "exact sampler, which takes any model."
    )


def agree(left: Any, right: Any) -> np.ndarray:
    return np.isclose(left, right, rtol=_TOLERANCE, atol=0.0)


class _PowerPacker(ValuePacker):
    """Gives a multiple of a power of a value that value's place, and any constant ZERO or ONE."""

    def constant(self, value: np.ndarray) -> np.ndarray:
        return np.where(value == 0, ZERO, ONE)

    def _rearranged(self, tensor: TensorVariable) -> np.ndarray | None:
        node, graph = tensor.owner, self._graph
        outer = is_product(node) and graph.shape(node.inputs[0])[-1] == 1
        if not (outer or is_elemwise(node, ps.Neg, *_POWERS)) or "float" not in tensor.dtype:
            return super()._rearranged(tensor)
        if is_elemwise(node, ps.Pow) and graph.needs(node.inputs[1]):
            return None
        factors = np.stack(np.broadcast_arrays(*map(self.locate, node.inputs)))
        places = np.where(graph.value(tensor) == 0, ZERO, np.maximum(factors.max(0), ONE))
        return places if ((factors <= ONE) | (factors == factors.max(0))).all() else None


class Cells:
    """Lays the free variables, all but the path, end to end, and constants behind them.

    An expression is evaluated in two *trials*, of opposite signs where a variable has both. Each
    entry must come out the same both times, or equal to one cell both times. That settles it for
    all values once the entry is proved to be a multiple of a power of one cell.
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
        random = np.random.default_rng(0).uniform(-20, -10, self.n_free)
        self._probes = np.vstack([np.arange(1, self.n_free + 1), random])
        for rv, span in self.spans.items():
            if getattr(model.rvs_to_transforms[rv], "name", None) == "log":
                self._probes[:, span] = np.abs(self._probes[:, span])
        self._known = [
            {rv: np.asarray(probe[span], rv.dtype) for rv, span in self.spans.items()}
            for probe in self._probes
        ]
        self.constants: list[float] = []
        self._stand_ins = {rv: rv.type() for rv in self.spans}
        self._graph = Graph({self._stand_ins[rv]: value for rv, value in self._known[0].items()})
        self._packer = _PowerPacker(self._graph)
        for stand_in in self._stand_ins.values():  # so that the cells take the first places
            self._packer.locate(stand_in)

    def sources(self, *tensors: TensorVariable) -> list[TensorVariable]:
        """The model's random variables from which tensors are computed directly."""
        random = self._model.basic_RVs
        return [item for item in ancestors(tensors, blockers=random) if item in random]

    def trials(self, name: str, tensor: TensorVariable) -> np.ndarray:
        """The values of a tensor, with the trials along a new first axis."""
        for source in self.sources(tensor):
            if source not in self.spans:
                cause = "the mode" if source is self._path else f"`{source.name}`"
                refuse(name, f"it depends on {cause}")
        try:
            return np.array([value_of(tensor, known) for known in self._known], np.float64)
        except (ValueError, AssertionError, IndexError):
            self._refuse_function(name, tensor)

    def require_powers(self, name: str, tensor: TensorVariable) -> None:
        if (self._packer.locate(*substitute([tensor], self._stand_ins)) > ONE + self.n_free).any():
            self._refuse_function(name, tensor)

    def _refuse_function(self, name: str, tensor: TensorVariable) -> NoReturn:
        names = "`, `".join(source.name for source in self.sources(tensor))
        refuse(
            names, f"{name} is a function of it, not the variable itself, so it is not conjugate"
        )

    def fixed(self, rv: TensorVariable, tensor: TensorVariable) -> np.ndarray:
        """The value of a hyperparameter of `rv`."""
        trials = self.trials(rv.name, tensor)
        if self._graph.needs(*substitute([tensor], self._stand_ins)):
            parents = "`, `".join(source.name for source in self.sources(tensor))
            refuse(rv.name, f"its prior depends on `{parents}`, but must be constant")
        return trials[0]

    def matching(self, trials: np.ndarray) -> np.ndarray:
        """The free cell that each entry equals in all trials; -1 for none."""
        cells = np.clip(np.nan_to_num(trials[0]).round() - 1, 0, self.n_free - 1).astype(np.int64)
        return np.where(agree(trials, self._probes[:, cells]).all(0), cells, -1)

    def locate(
        self, name: str, tensor: TensorVariable, trials: np.ndarray | None = None
    ) -> np.ndarray:
        """The cell of each entry of a tensor, or of `trials` that were derived from it."""
        trials = self.trials(name, tensor) if trials is None else trials
        constant = (trials == trials[0]).all(0)
        cells = self.matching(trials)
        if not (constant | (cells >= 0)).all():
            self._refuse_function(name, tensor)
        self.require_powers(name, tensor)
        cells[constant] = self.n_free + len(self.constants) + np.arange(constant.sum())
        self.constants.extend(trials[0][constant])
        return cells

    def owners(self, cells: np.ndarray) -> Iterator[TensorVariable]:
        return (rv for rv, span in self.spans.items() if np.isin(cells, span).any())
