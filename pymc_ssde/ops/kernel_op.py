"""This module has the Ops that call a kernel, both from Python and from compiled graphs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply, Variable

import pymc_ssde.kernels.densities.processes as densities
import pymc_ssde.kernels.densities.stationary as stationary
import pymc_ssde.kernels.densities.stationary_moments as stationary_moments
import pymc_ssde.kernels.kalman.conditioning as conditioning
from pymc_ssde._compat import DifferentiableOp, compiles_op
from pymc_ssde.callbacks.kernel_calls import call_from_graph
from pymc_ssde.kernels.ctmc.paths import NOT_A_PATH
from pymc_ssde.kernels.linalg.matrix import size_of


class KernelOp(DifferentiableOp):
    """Calls the kernel of `module` that is named `kernel`, for a state of n dimensions.

    `outputs` holds a (dtype, shape) for each output. If there are several, the first is a
    log-density and the others are its gradients in as many trailing inputs.
    """

    __props__ = ("kernel", "n", "outputs")
    module = densities

    def __init__(self, kernel: str, n: int, outputs: tuple) -> None:
        self.kernel, self.n, self.outputs = kernel, n, outputs

    def __str__(self) -> str:
        return self.kernel

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        tensors = [t.astype("float64") if t.dtype.startswith("float") else t for t in tensors]
        outputs = [pt.tensor(dtype=dtype, shape=shape) for dtype, shape in self.outputs]
        return Apply(self, tensors, outputs)

    def perform(self, node: Apply, inputs: Sequence, storage: Sequence) -> None:
        arrays = [np.require(value, requirements=["C", "W"]) for value in inputs]
        results = getattr(self.module, self.kernel)(size_of(self.n), *arrays)
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        """Return the gradients of the log-density, which the kernel has already computed."""
        if any(not isinstance(bar.type, DisconnectedType) for bar in cotangents[1:]):
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        n_fixed = len(inputs) - len(outputs) + 1
        fixed = [grad_undefined(self, i, inputs[i], NOT_A_PATH) for i in range(n_fixed)]
        return fixed + [cotangents[0] * gradient for gradient in outputs[1:]]


class StationaryOp(KernelOp):
    """Calls a kernel of float arrays, whose gradient is the kernel `pull_back_<kernel>`.

    That second kernel takes the inputs, the outputs and the gradients in the outputs.
    """

    module = stationary

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        """Return the gradients in the inputs, by a call of the second kernel."""
        if self.kernel.startswith("pull_back_"):
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        bars = [
            pt.zeros(output.type.shape, "float64")
            if isinstance(bar.type, DisconnectedType)
            else bar
            for output, bar in zip(outputs, cotangents, strict=True)
        ]
        gradients = tuple(("float64", value.type.shape) for value in inputs)
        op = type(self)(f"pull_back_{self.kernel}", self.n, gradients)
        return op(*inputs, *outputs, *bars, return_list=True)


class MomentsOp(StationaryOp):
    """Calls a kernel for the stationary moments of y."""

    module = stationary_moments


class ConditioningOp(StationaryOp):
    """Calls a kernel for the start of one SDE given the first values of others."""

    module = conditioning


@compiles_op(KernelOp)
def _compile_kernel_op(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Callable, int]:
    return call_from_graph(getattr(op.module, op.kernel), node, size_of(op.n))
