"""This folder holds all that relies on parts of PyMC and PyTensor that are not meant for plugins.

It is also the only place that knows PyMC 5 (PyTensor 2, ArviZ 0) from PyMC 6 (PyTensor 3, ArviZ 1).
`variables` gives random variables their densities, `graphs` compiles and takes apart PyTensor's
graphs, `steps` follows PyMC's protocol for step methods, `callers` finds out what PyMC is doing,
`wrappers` extends two of its functions, and `traces` reads and writes both kinds of trace. The rest
of the package imports all of it from here, and `tests/test_compat.py` tests it.
"""

from pymc_ssde._compat.callers import (
    is_being_optimised,
    is_read_for_sampling,
    is_sampling_quietly,
    keep_density_uncached,
    missing_from_predicted_trace,
    model_being_assigned,
    model_being_predicted,
    predicted_trace_variables,
    prediction_request,
    sampling_request,
    variables_being_scored,
)
from pymc_ssde._compat.graphs import (
    DifferentiableOp,
    compile_to_numba,
    compiles_op,
    index_entries,
    inlined_outputs,
    keeps_first_axis,
    rewritten,
    runs_in_python,
)
from pymc_ssde._compat.steps import (
    KeptStats,
    WithProgressColumn,
    begin_chain,
    is_ideal_for,
    is_worker_for_a_chain,
)
from pymc_ssde._compat.traces import (
    new_trace,
    read_trace_group,
    update_trace_group,
    write_trace_group,
)
from pymc_ssde._compat.variables import (
    AnyMixtureRV,
    AnyModel,
    InitialPoint,
    ValuedRV,
    _default_transform,
    _logprob,
    _support_point,
    default_transform,
    initial_point_rewrites_db,
    measurable_ir_rewrites_db,
)
from pymc_ssde._compat.wrappers import amend_predictions, check_after_sampling

__all__ = [
    "AnyMixtureRV",
    "AnyModel",
    "DifferentiableOp",
    "InitialPoint",
    "KeptStats",
    "ValuedRV",
    "WithProgressColumn",
    "_default_transform",
    "_logprob",
    "_support_point",
    "amend_predictions",
    "begin_chain",
    "check_after_sampling",
    "compile_to_numba",
    "compiles_op",
    "default_transform",
    "index_entries",
    "initial_point_rewrites_db",
    "inlined_outputs",
    "is_being_optimised",
    "is_ideal_for",
    "is_read_for_sampling",
    "is_sampling_quietly",
    "is_worker_for_a_chain",
    "keep_density_uncached",
    "keeps_first_axis",
    "measurable_ir_rewrites_db",
    "missing_from_predicted_trace",
    "model_being_assigned",
    "model_being_predicted",
    "new_trace",
    "predicted_trace_variables",
    "prediction_request",
    "read_trace_group",
    "rewritten",
    "runs_in_python",
    "sampling_request",
    "update_trace_group",
    "variables_being_scored",
    "write_trace_group",
]
