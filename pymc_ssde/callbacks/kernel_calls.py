"""This module lets a graph that PyTensor compiles with Numba call a kernel."""

import hashlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply

from pymc_ssde.kernels.jit.caching import source_digest
from pymc_ssde.kernels.jit.compilation import Kernel


def call_from_graph(kernel: Kernel, node: Apply, *leading: Any) -> tuple[Callable, int]:
    """Return a Numba function that passes `leading` and the inputs of a node to a kernel.

    The second result is a key for PyTensor's cache of that function.
    """
    arrays = [numba.typeof(np.empty((2,) * item.ndim, item.dtype)) for item in node.inputs]
    # A graph from PyTensor's cache jumps to the kernel's machine code without loading it, so that
    # is done here. The copies give each array the type that it is loaded for.
    compiled, _ = kernel.compiled((*map(numba.typeof, leading), *arrays))
    names = [f"input_{index}" for index in range(len(arrays))]
    arguments = [*map(repr, leading), *(f"{name}.copy()" for name in names)]
    source = f"def call_kernel({', '.join(names)}): return kernel({', '.join(arguments)})"
    exec(source, scope := dict[str, Any](kernel=kernel, __name__=__name__))
    modules = __name__, kernel.__module__  # Loading the function imports both.
    version = source, modules, compiled.signature, source_digest(Kernel.__module__)
    key = int(hashlib.sha256(repr(version).encode()).hexdigest(), 16)
    return numba.njit(scope["call_kernel"]), key
