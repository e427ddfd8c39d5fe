"""Running the graphs of a model without compiling them, so that a test can afford many models.

The kernels still call them by address, through a few functions that are compiled once.
"""

import functools
import itertools

import numba
import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_ssde.kernels.jit.linking import VECTOR, VECTOR_RESULT, address_of
from pymc_ssde.symbolic.evaluation import value_of

_GRAPHS = {}


def _interpret(slot, argument):
    flat, output = _GRAPHS[slot]
    return np.array(value_of(output, {flat: argument}))


@functools.cache
def _entry(slot):
    @numba.njit(VECTOR_RESULT(VECTOR))
    def call(argument):
        with numba.objmode(result="float64[::1]"):
            result = _interpret(slot, argument)
        return (result,)

    return call, address_of(call)


def interpreter():
    """A stand-in for `flat_function._compile`, which takes the place of any earlier one."""
    slots = itertools.count()

    def stand_in(flat, output, example):
        assert not any(isinstance(item, SharedVariable) for item in graph_inputs([output]))
        _GRAPHS[slot := next(slots)] = flat, output
        return _entry(slot)

    return stand_in
