"""Compiling each kernel to machine code once, and calling that code by its address.

This is the only module that relies on private parts of Numba. It changes nothing in Numba: our
functions ask for it through the option `pipeline_class`, and Numba's own passes type and lower
them. Only the last step differs.

Numba links a copy of every callee into each caller, optimises the whole, and makes machine code of
it. A function that is six calls deep is so compiled six times. Here a function is of two kinds:

- An *inlined* one is kept as unoptimised LLVM code, and is compiled within the kernels that use it.
- A *separate* one is optimised and compiled once. Its callers link a stub that jumps to it.

`benchmarks/first_fit.py` measures the first fit with and without this module, and the result is in
`docs/explanation/performance.md`.
"""

import hashlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as binding
from llvmlite import ir as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import intrinsic

VECTOR = types.float64[::1]
VECTOR_RESULT = types.UniTuple(VECTOR, 1)


class _Library(JITCodeLibrary):
    """Holds LLVM code that is not optimised as it is added."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def add_linking_library(self, library: Any) -> None:
        super().add_linking_library(library)
        self._reload_init.update(library._reload_init)
        if isinstance(library, _InlinedLibrary):
            self._linking_libraries += dict.fromkeys(library._linking_libraries)

    def _link_callees(self, module: Any, linkage: str) -> None:
        """Add all that this code calls to a module, with a linkage that lets LLVM drop the rest."""
        own = {function.name for function in module.functions if not function.is_declaration}
        for library in dict.fromkeys(self._linking_libraries):
            is_inlined = isinstance(library, _InlinedLibrary)
            callee = library._final_module if is_inlined else library._get_module_for_linking()
            module.link_in(callee, preserve=True)
        for function in module.functions:
            is_shared = function.linkage != binding.Linkage.internal
            if is_shared and not (function.is_declaration or function.name in own):
                function.linkage = linkage


class _InlinedLibrary(_Library):
    """Holds the code of a function that gets no machine code of its own."""

    _shared_module: Any
    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # It has no address to set.

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """Return the code with all its callees, for a caller that plain `numba.njit` compiles."""
        if self._shared_module is None:
            self._link_callees(module := self._final_module.clone(), "linkonce_odr")
            for function in module.functions:
                if not function.is_declaration and function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"
            self._shared_module = module
        return self._shared_module


class _SeparateLibrary(_Library):
    """Holds the code of a function that is optimised once, with all that it inlines."""

    level = 1

    def finalize(self) -> None:
        # Reference counts are pruned by the names of their functions, which inlining would lose.
        self._link_callees(self._final_module, "internal")
        first = binding.create_new_module_pass_manager()
        first.add_global_dead_code_eliminate_pass()
        first.add_sroa_pass()
        first.add_simplify_cfg_pass()
        first.add_instruction_combine_pass()
        first.add_refprune_pass()
        first.run(self._final_module, self._codegen._pass_builder())
        builder = self._codegen._pass_builder(opt=self.level)
        builder.getModulePassManager().run(self._final_module, builder)
        self._final_module.verify()
        self._finalize_final_module()


class InlinedPipeline(Compiler):
    """Compiles a function that becomes a part of its callers."""

    def compile_extra(self, function: Callable) -> Any:
        self.state.library = _InlinedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class SeparatePipeline(Compiler):
    """Compiles a function to machine code that all its callers share."""

    def compile_extra(self, function: Callable) -> Any:
        self.state.library = _SeparateLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        if not self.state.flags.nrt:  # Only the loops that cannot allocate gain by more.
            self.state.library.level = 2
        return super().compile_extra(function)


def _address(compiled: Any) -> int:
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


class Stub(_InlinedLibrary):
    """Stands for a separately compiled function in the code of its callers.

    `load` must make this stub again in another process, and its `repr` must identify the function.
    Numba calls it before it loads a caller from the disk cache.
    """

    def __init__(self, compiled: Any, load: Callable[[], Any]) -> None:
        symbol = f"pymc_ssde_{hashlib.sha256(repr(load).encode()).hexdigest()[:24]}"
        super().__init__(compiled.target_context.codegen(), symbol)
        self._target, self._reload_init = compiled, {load}
        binding.add_symbol(symbol, _address(compiled))

    def finalize(self) -> None:
        module = self.create_ir_module(self.name)
        stub = self._target.target_context.declare_function(module, self._target.fndesc)
        # The stub has the function's own name, and would be taken for it if it were not inlined.
        stub.attributes.add("alwaysinline")
        builder = llvm.IRBuilder(stub.append_basic_block())
        builder.ret(builder.call(llvm.Function(module, stub.function_type, self.name), stub.args))
        self.add_ir_module(module)
        super().finalize()


def write_call(
    context: Any, builder: Any, compiled: Any, stub: Stub | None, values: Any, borrows: bool
) -> Any:
    """Write the LLVM code that calls a compiled function, and return its result.

    `borrows` says that the callee counts no references, and so only lends the arrays it returns.
    """
    context.add_linking_libs([stub or compiled.library])
    result = context.call_internal(builder, compiled.fndesc, compiled.signature, values)
    if borrows and context.enable_nrt:
        context.nrt.incref(builder, compiled.signature.return_type, result)
    return result


def address_of(function: Any) -> int:
    """Return the address of a Numba function whose one signature is `VECTOR_RESULT(VECTOR)`."""
    [compiled] = function.overloads.values()
    assert compiled.signature.return_type == VECTOR_RESULT, compiled.signature
    return _address(compiled)


@intrinsic
def call_by_address(typing: Any, address: Any, argument: Any) -> Any:
    """Call the function at an address from `address_of`. If it raises, return an empty array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(VECTOR_RESULT, [VECTOR])
        function = builder.inttoptr(args[0], function_type.as_pointer())
        # Numba's helper expects a declared function; a pointer needs only this to pass for one.
        function.args = [kind(None) for kind in function_type.args]
        status, result = convention.call_function(
            builder, function, VECTOR_RESULT, [VECTOR], [args[1]]
        )
        with builder.if_then(status.is_python_exc, likely=False):
            context.get_python_api(builder).err_clear()
        array = builder.extract_value(result, 0)
        return builder.select(status.is_error, array.type(None), array)

    return VECTOR(types.intp, VECTOR), generate
