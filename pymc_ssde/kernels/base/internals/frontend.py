"""Numba's pipeline from Python to LLVM code, without the work that kernels have no use for."""

import copy
from typing import Any

from numba.core import types
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.typed_passes import NativeLowering

from .lowering import LeanLower

# For closures, `with`, `literal_unroll` and fused arithmetic on arrays, which kernels do without.
_SKIPPED = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
    "inline_overloads",
    "dump_parfor_diagnostics",
}
_RESOLVED: dict[tuple, Any] = {}


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "pymc_ssde_lowering"
    lowering_class = LeanLower


def _remembering(context: Any) -> Any:
    """A typing context that works out each operation on the same types only once."""

    def resolve(function: Any, args: tuple, kws: dict) -> Any:
        template = getattr(function, "templates", [None])[0]
        compiles = isinstance(function, types.Dispatcher | types.BoundFunction)
        of_types = not kws and all(isinstance(kind, types.Type) for kind in args)  # not of a slice
        if compiles or not of_types or hasattr(template, "_overload_func"):
            return context.resolve_function_type(function, args, kws)
        if (key := (function, tuple(args))) not in _RESOLVED:
            _RESOLVED[key] = context.resolve_function_type(function, args, kws)
        return _RESOLVED[key]

    twin = copy.copy(context)
    twin.resolve_function_type = resolve
    return twin


class _Passes(PassManager):
    def _runPass(self, index: int, step: Any, state: Any) -> None:
        """Without the timing, events and checks that Numba puts around each."""
        step.analysis = self._analysis
        step.run_pass(state)


class Frontend(Compiler):
    """Numba's own pipeline, with fewer passes and this way of lowering."""

    def define_pipelines(self) -> list:
        self.state.typingctx = _remembering(self.state.typingctx)
        pipeline = _Passes("pymc_ssde")
        for step, description in DefaultPassBuilder.define_nopython_pipeline(self.state).passes:
            if step.name() not in _SKIPPED:
                pipeline.add_pass(_Lowering if step is NativeLowering else step, description)
        pipeline.finalize()
        return [pipeline]
