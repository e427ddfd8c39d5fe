"""This module translates a program of `kernels.jit.programs` into machine code, with LLVM.

The interpreter spends a few nanoseconds on deciding what each line is. That is too much for the
drift of a `HybridSDE`, which runs several times in every step of every gradient. A program has no
loops and no branches, so each line becomes one instruction, and LLVM compiles a few hundred of them
in hundredths of a second. Nothing is reordered, so the results are those of the interpreter.

A program can also be compiled in part, for a caller that reads only some of its results, or knows
some of its arguments to be zero. LLVM then drops the lines that are no longer needed.
"""

import functools
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as binding
import numpy as np
from llvmlite import ir

import pymc_ssde.kernels.jit.programs as codes

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
_ZERO = _DOUBLE(0.0)  # This very object stands for a zero that no factor, however bad, can change.
_PREDICTABLE = ["branch_weights", ir.IntType(32)(2000), ir.IntType(32)(1)]
_MOST_OPTIMISED = 4_000  # lines; the time to optimise more grows faster than their number

_INSTRUCTIONS = {
    codes.ADD: "fadd",
    codes.SUBTRACT: "fsub",
    codes.MULTIPLY: "fmul",
    codes.DIVIDE: "fdiv",
    codes.REMAINDER: "frem",
}
_COMPARISONS = {codes.LESS: "<", codes.AT_MOST: "<=", codes.EQUAL: "=="}
_FUNCTIONS = {
    codes.EXP: "llvm.exp.f64",
    codes.LOG: "llvm.log.f64",
    codes.LOG1P: "log1p",
    codes.EXPM1: "expm1",
    codes.SQRT: "llvm.sqrt.f64",
    codes.ABS: "llvm.fabs.f64",
    codes.POWER: "llvm.pow.f64",
    codes.SIN: "llvm.sin.f64",
    codes.COS: "llvm.cos.f64",
    codes.TANH: "tanh",
    codes.ARCTAN: "atan",
    codes.ERF: "erf",
    codes.FLOOR: "llvm.floor.f64",
}


def _folded(code: int, a: Any, b: Any, c: Any) -> Any:
    """Return the result of a line if an operand that is `_ZERO` settles it, and otherwise None."""
    if a is _ZERO and code in (codes.MULTIPLY, codes.DIVIDE, codes.ADD):
        return b if code == codes.ADD else a
    if b is _ZERO and code in (codes.MULTIPLY, codes.SUBTRACT, codes.ADD):
        return b if code == codes.MULTIPLY else a
    is_nothing = code == codes.SWITCH and (b is _ZERO or c is _ZERO) and b == c
    return _ZERO if is_nothing else None


class _Translator:
    """Writes the LLVM function `run`, which takes the address of a program's registers."""

    def __init__(self, constants: dict[int, float]) -> None:
        self.module = ir.Module()
        kind = ir.FunctionType(ir.VoidType(), [_DOUBLE.as_pointer()])
        function = ir.Function(self.module, kind, "run")
        self.builder, [self._registers] = ir.IRBuilder(function.append_basic_block()), function.args
        self.values: dict[int, Any] = {number: _DOUBLE(own) for number, own in constants.items()}
        self.inequalities: set[int] = set()  # the registers that hold the outcome of one

    def cell(self, number: Any) -> Any:
        """Return the address of a register."""
        return self.builder.gep(self._registers, [number])

    def _value(self, number: int) -> Any:
        """Return the value of a register, which is loaded once if it belongs to the argument."""
        if number not in self.values:
            self.values[number] = self.builder.load(self.cell(_INTEGER(number)))
        return self.values[number]

    def _call(self, name: str, operands: list) -> Any:
        if name not in self.module.globals:
            kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
            ir.Function(self.module, kind, name)
        return self.builder.call(self.module.globals[name], operands)

    def _branch(self, condition: Any, chosen: Any, other: Any) -> Any:
        """Return one of two values, by a branch if LLVM agrees.

        An inequality mostly comes out as it did in the step before. The processor can then guess
        a branch and run ahead, where a selection would make it wait, as at each level of a search.
        """
        result = self.builder.select(condition, chosen, other)
        result.set_metadata("prof", self.module.add_metadata(_PREDICTABLE))
        return result

    def _take(self, index: Any, first: int, last: int) -> Any:
        """Return the register `first` + `index`, or NaN if that is not one of those to `last`."""
        builder = self.builder
        inside = builder.and_(
            builder.fcmp_ordered(">=", index, _DOUBLE(0.0)),
            builder.fcmp_ordered("<=", index, _DOUBLE(float(last - first))),
        )
        offset = builder.fptosi(self._branch(inside, index, _DOUBLE(0.0)), _INTEGER)
        value = builder.load(self.cell(builder.add(offset, _INTEGER(first))))
        return self._branch(inside, value, _DOUBLE(np.nan))

    def line(self, code: int, *operands: int) -> Any:
        """Write the instructions for one line, and return its result."""
        builder, (a, b, c) = self.builder, map(self._value, operands)
        if (known := _folded(code, a, b, c)) is not None:
            return known
        if code in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[code])(a, b)
        if code in _COMPARISONS:
            return builder.uitofp(builder.fcmp_ordered(_COMPARISONS[code], a, b), _DOUBLE)
        if code == codes.SWITCH:
            select = self._branch if operands[0] in self.inequalities else builder.select
            return select(builder.fcmp_unordered("!=", a, _DOUBLE(0.0)), b, c)
        if code == codes.TAKE:
            return self._take(a, *operands[1:])
        return self._call(_FUNCTIONS[code], [a, b] if code == codes.POWER else [a])


def _translated(
    lines: np.ndarray,
    registers: np.ndarray,
    n_inputs: int,
    length: int,
    zeros: Sequence[int],
    unread: Sequence[int],
) -> str:
    """Return the LLVM code of a program, which writes only the registers that must be in memory."""
    first = len(registers) - len(lines)
    stored = np.arange(len(registers)) >= len(registers) - length
    stored[len(registers) - length :][list(unread)] = False
    for low, high in lines[lines[:, 0] == codes.TAKE, 2:]:
        stored[low : high + 1] = True
    translator = _Translator(dict(enumerate(registers[n_inputs:first].tolist(), n_inputs)))
    translator.values.update(dict.fromkeys(zeros, _ZERO))
    for number, line in enumerate(lines.tolist(), first):
        translator.values[number] = value = translator.line(*line)
        if line[0] in (codes.LESS, codes.AT_MOST):
            translator.inequalities.add(number)
        if stored[number]:
            translator.builder.store(value, translator.cell(_INTEGER(number)))
    translator.builder.ret_void()
    return str(translator.module)


@functools.lru_cache(maxsize=32)
def _engine(text: str, level: int) -> Any:
    """Compile LLVM code for this processor. A model that is declared again finds it here."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    features = binding.get_host_cpu_features().flatten()
    machine = target.create_target_machine(features=features, opt=level, jit=True)
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    options = binding.create_pipeline_tuning_options(speed_level=min(level, 1))
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def machine_code(
    lines: np.ndarray,
    registers: np.ndarray,
    n_inputs: int,
    length: int,
    zeros: Sequence[int] = (),
    unread: Sequence[int] = (),
) -> tuple[Any, int]:
    """Compile a program whose argument is its first `n_inputs` registers.

    Return an object that keeps the code alive, and the address for `run_machine_code`. Of the
    registers that the lines write, only the last `length` can be read afterwards, and not those
    among them that `unread` numbers from 0. The arguments that `zeros` numbers count as zero.
    """
    text = _translated(lines, registers, n_inputs, length, zeros, unread)
    engine = _engine(text, 2 if len(lines) <= _MOST_OPTIMISED else 0)
    return engine, engine.get_function_address("run")
