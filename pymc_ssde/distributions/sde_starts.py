"""This module reads an initial law of y that depends on the mode in which its series starts.

A user may write `init_mean=level[z[first_rows]]`. The samplers must know what that would be in
every mode, in order to change the first mode with y integrated out. So the expression becomes a
table with an entry for each series and mode.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.processes import modes_in
from pymc_ssde.symbolic.evaluation import shape_of, value_of
from pymc_ssde.symbolic.graph import Graph, is_random, substitute
from pymc_ssde.symbolic.rows import RowFinder


def _uses_first_mode_alone(
    tensor: TensorVariable, path: TensorVariable, rows: Rows, n_modes: int
) -> bool:
    """Tell whether each series' entries can be shown to use z at that series' first row alone."""
    model, nodes = pm.modelcontext(None), modes_in([tensor], path)
    reached = list(ancestors([tensor], [*nodes, *model.basic_RVs]))
    parents = [item for item in reached if item in model.basic_RVs]
    # A table would bypass a named expression of z, on which `pm.do` may yet intervene.
    named = [
        v for v in reached if v in model.deterministics and v.name != path.name[: -len("_path")]
    ]
    if not nodes or path in ancestors(parents + named):
        return False
    # Data count as unknown, since an index into z must not change later.
    data = [item for item in reached if isinstance(item, SharedVariable)]
    modes, unknown = nodes[0].type(), {item: item.type() for item in parents + data}
    [tensor] = substitute([tensor], unknown | dict.fromkeys(nodes, modes))
    if is_random(tensor):
        return False
    examples = {unknown[item]: np.zeros(shape_of(item), item.dtype) for item in parents}
    examples |= {unknown[item]: value_of(item) for item in data}
    graph = Graph({**examples, modes: np.zeros(len(rows.times), np.int8)})
    # The rows count from 1, since an entry that needs none is given a 0.
    finder = RowFinder(graph, {modes: 1 + np.arange(len(rows.times))}, modes, n_modes)
    used = finder.rows(tensor.type.shape[:1], (tensor, tensor.ndim - 1))
    return used is not None and bool(((used == 0) | (used == 1 + rows.first[:-1])).all())


def by_first_mode(
    tensor: TensorVariable, path: TensorVariable, rows: Rows, n_modes: int
) -> TensorVariable:
    """Return a tensor of shape (S, ...) with a new second axis for the first mode of the series.

    That axis has length K for an expression such as `level[z[first_rows]]`, and length 1 for
    others.
    """
    if not _uses_first_mode_alone(tensor, path, rows, n_modes):
        return tensor[:, None]
    constants = [pt.constant(np.full(len(rows.times), k, np.int8)) for k in range(n_modes)]
    nodes = modes_in([tensor], path)
    table = pt.stack([substitute([tensor], dict.fromkeys(nodes, k))[0] for k in constants], axis=1)
    return pt.specify_shape(table, (tensor.type.shape[0], n_modes, *tensor.type.shape[1:]))
