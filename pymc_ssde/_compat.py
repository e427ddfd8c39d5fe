"""The only place that knows PyMC 5 (PyTensor 2, ArviZ 0) from PyMC 6 (PyTensor 3, ArviZ 1)."""

import inspect
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.graph.op import Op


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 knows as `L_op`."""

    def L_op(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        return self.pullback(inputs, outputs, cotangents)


def model_being_assigned() -> pm.Model | None:
    """The model whose variables `pm.sample` is handing to step methods just now.

    `competence` is given the variable alone, and the model need not be the one in context, so it
    is read from the calling frame. Without one nothing extra is claimed, which is still exact.
    """
    frame: Any = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "assign_step_methods" and "model" in frame.f_locals:
            return frame.f_locals["model"]
        frame = frame.f_back
    return pm.Model.get_context(error_if_none=False)
