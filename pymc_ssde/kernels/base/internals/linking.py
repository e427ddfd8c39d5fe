"""From LLVM code to machine code, with nothing optimised twice.

Numba optimises each function, and then again within each caller above it. Here a *part* waits, as
it was written, for the kernels that use it. A kernel is optimised once, and its callers get a stub
that jumps to its machine code.
"""

import contextlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as binding
from llvmlite import ir as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult
from numba.core.typed_passes import NativeLowering

from ..waiting import compiling
from .frontend import Frontend


class _Code(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _link_into(self, module: Any, linkage: str) -> None:
        """Add all that this code calls, and keep only what it needs of that."""
        own = {function.name for function in module.functions if not function.is_declaration}
        libraries = dict.fromkeys(self._linking_libraries)
        for library in libraries:
            is_part = isinstance(library, _Part)
            other = library._final_module if is_part else library._get_module_for_linking()
            module.link_in(other, preserve=True)
        for function in module.functions:
            is_shared = function.linkage != binding.Linkage.internal
            if is_shared and not (function.is_declaration or function.name in own):
                function.linkage = linkage

    def add_linking_library(self, library: Any) -> None:
        super().add_linking_library(library)
        self._reload_init.update(library._reload_init)
        if isinstance(library, _Part):
            self._linking_libraries += dict.fromkeys(library._linking_libraries)


class _Part(_Code):
    _shared_module: Any
    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # It has no address yet.

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """For a caller that Numba compiles. It must find all counting of references by name."""
        if self._shared_module is None:
            self._link_into(module := self._final_module.clone(), "linkonce_odr")
            for function in module.functions:
                if not function.is_declaration and function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"
            self._shared_module = module
        return self._shared_module


class _Whole(_Code):
    level = 1  # of optimisation

    def _run(self, *names: str) -> None:
        passes = binding.create_new_module_pass_manager()
        for name in names:
            getattr(passes, f"add_{name}_pass")()
        passes.run(self._final_module, self._codegen._pass_builder())

    def finalize(self) -> None:
        """Without Numba's pruning of reference counts, which cannot see those of records."""
        self._link_into(self._final_module, "internal")
        self._run("global_dead_code_eliminate", "sroa", "simplify_cfg")
        builder = self._codegen._pass_builder(opt=self.level)
        builder.getModulePassManager().run(self._final_module, builder)
        self._final_module.verify()
        self._finalize_final_module()


@contextlib.contextmanager
def _helpers_as_parts() -> Iterator[None]:
    """Numba's own functions, such as `np.empty`, need no machine code of their own either."""
    outer = NativeLowering.run_pass

    def run_pass(self: Any, state: Any) -> bool:
        if state.library is None and state.flags.no_cpython_wrapper:
            state.library = _Part(state.targetctx.codegen(), state.func_id.func_qualname)
        return outer(self, state)

    NativeLowering.run_pass = run_pass
    try:
        yield
    finally:
        NativeLowering.run_pass = outer


class ForCallersOnly(Frontend):
    """Compiles a part."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class ForMachine(Frontend):
    """Compiles a kernel."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        if not self.state.flags.nrt:  # Only the loops that cannot allocate gain by more.
            self.state.library.level = 2
        with compiling(), _helpers_as_parts():
            return super().compile_extra(function)


class Stub(_Part):
    """What callers link in place of a compiled kernel.

    `symbol` names its machine code in any process. A caller that comes from a disk cache runs
    `load` first, which must have the kernel make a stub again.
    """

    def __init__(self, compiled: Any, symbol: str, load: Callable[[], None]) -> None:
        super().__init__(compiled.target_context.codegen(), symbol)
        self._compiled_kernel, self._reload_init = compiled, {load}
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(symbol, address)

    def finalize(self) -> None:
        module = self.create_ir_module(self.name)
        compiled = self._compiled_kernel
        stub = compiled.target_context.declare_function(module, compiled.fndesc)
        # Under the kernel's own name, the stub would be taken for it if it were not inlined.
        stub.attributes.add("alwaysinline")
        builder = llvm.IRBuilder(stub.append_basic_block())
        builder.ret(builder.call(llvm.Function(module, stub.function_type, self.name), stub.args))
        self.add_ir_module(module)
        super().finalize()


def _rebuild_with_loaders(cls: type, *state: Any) -> Any:
    compiled = _rebuild(*state)
    compiled.library._reload_init.update(compiled.reload_init or ())
    return compiled


# Numba forgets to hand on the loaders of a function that it has loaded. PyTensor caches graphs
# around such functions, and those would then jump to a kernel that is not there.
_rebuild = CompileResult._rebuild
CompileResult._rebuild = classmethod(_rebuild_with_loaders)
