"""This module has the tests by which a term of the log-density is classified.

They answer two questions about its expressions. Which nodes of the process does each entry depend
on? Is the distribution of a form that the kernels can integrate out? A test that cannot prove its
claim fails, which costs speed and not exactness. `reading.terms` draws the conclusions.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_ssde._compat import _logprob
from pymc_ssde.reading.processes import Process
from pymc_ssde.reading.translation import StandIns
from pymc_ssde.symbolic.affine import linear_part
from pymc_ssde.symbolic.graph import Graph, fully_inlined, has_nan
from pymc_ssde.symbolic.rows import RowFinder


def _has_density_of(op: Any, *kinds: type) -> bool:
    """Tell whether an Op has the density of one of these classes, which a subclass may not."""
    return _logprob.dispatch(type(op)) in map(_logprob.dispatch, kinds)


def is_normal(op: Any) -> bool:
    """Tell whether an Op has the density of a univariate or multivariate normal distribution."""
    return _has_density_of(op, NormalRV, MvNormalRV)


def is_student_t(op: Any) -> bool:
    """Tell whether an Op has the density of a univariate Student's t distribution."""
    return _has_density_of(op, pm.StudentT.rv_type)


def is_affine(graph: Graph, states: Collection[Variable], mean: Variable, spread: Variable) -> bool:
    """Tell whether `mean` is affine in the `states`, and `spread` does not depend on them."""
    slope = linear_part(graph, mean, dict.fromkeys(states, np.ones(())))
    return slope is not None and graph.needs(spread).isdisjoint(states)


def can_draw(graph: Graph, op: Any, parameters: Sequence[Variable], draw: Variable | None) -> bool:
    """Tell whether a distribution can be sampled, which a `CustomDist` need not allow.

    `draw` is the expression of the variable if PyMC builds it from others, and else None.
    """
    try:
        if draw is not None:
            graph.value(fully_inlined(draw))
        else:
            op.rng_fn(np.random.default_rng(0), *map(graph.value, parameters), None)
    except NotImplementedError:
        return False
    except ValueError:
        pass  # Only the example's parameters are at fault.
    return True


def _joined(rows: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Flatten and concatenate some arrays, or return None if any of them is None."""
    found = [own.ravel() for own in rows if own is not None]
    return np.concatenate(found) if len(found) == len(rows) else None


class Dependence:
    """Finds the nodes of one process on which the entries of an expression depend.

    `values` maps each random variable of the process to its value variable.
    """

    def __init__(
        self, graph: Graph, process: Process, stand_ins: StandIns, values: dict[Variable, Variable]
    ) -> None:
        self._graph, self._stand_ins, self._n_modes = graph, stand_ins, process.n_modes
        modes, shares = stand_ins.modes, stand_ins.shares
        nodes = np.arange(process.timeline.n_nodes)
        sources: dict[Variable, np.ndarray | None] = {modes: nodes}
        if stand_ins.path is not None:
            sources[stand_ins.path] = None
        if process.timeline.ends is not None:
            sources[shares] = np.broadcast_to(nodes[:, None], shares.type.shape)
        for rv in process.free_parts:
            sources[values[rv]] = process.cells[rv].nodes.reshape(graph.shape(values[rv]))
        self.sources = frozenset(sources)
        """These are the inputs through which an expression can depend on the process."""
        self._by_node = RowFinder(graph, sources, modes, process.n_modes)
        # An exposure goes by the node after its start, so z and y there count as one node later.
        at_starts = {modes, *(values.get(d.free) for d in process.diffusions)}
        ends = {v: own + 1 for v, own in sources.items() if v in at_starts and own is not None}
        self._by_exposure = RowFinder(graph, sources | ends, modes, process.n_modes)

    def nodes(self, logps: Sequence[Variable]) -> np.ndarray | None:
        """Return the one node behind each entry of `logps`, or None if an entry has several."""
        return _joined([self._by_node.rows(self._graph.shape(p), (p, 0)) for p in logps])

    def exposures(self, logps: Sequence[Variable]) -> np.ndarray | None:
        """Return the node that each entry's one exposure goes by, or None if one has several."""
        return _joined([self._by_exposure.rows(self._graph.shape(p), (p, 0)) for p in logps])

    def pairs(self, logps: Sequence[Variable]) -> np.ndarray | None:
        """Return the last node behind each entry, or None unless each uses at most two adjacent."""
        return _joined([self._by_node.pairs(logp) for logp in logps])

    def normal_nodes(
        self, shape: tuple[int, ...], core: int, mean: Variable, spread: Variable
    ) -> np.ndarray | None:
        """Return the one node behind each draw of a normal variable, or None if one has several.

        `core` is 0 for a univariate variable, and 1 for one whose last axis holds a vector.
        """
        return self._by_node.rows(shape[: len(shape) - core], (mean, core), (spread, 2 * core))

    def are_defined_in_each_mode(self, parameters: Sequence[Variable]) -> bool:
        """Tell whether the parameters of a distribution are free of NaN in every mode.

        A NaN rules its mode out, which a table can express and a Kalman filter cannot.
        """
        if not has_nan(parameters):
            return True
        examples = map(self._stand_ins.in_mode, range(self._n_modes))
        graphs = map(self._graph.with_examples, examples)
        return not any(np.isnan(own.value(p)).any() for own in graphs for p in parameters)
