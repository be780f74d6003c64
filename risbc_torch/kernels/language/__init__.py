"""What the kernels add to Numba: vector registers, array views and mutable records.

Numba's own arrays count references at every call, and its loops over a dozen numbers are not
vectorized. The types here are bare pointers and registers, so a small function costs nothing:

    @compiled
    def scale(x: Vector, factor: float) -> None:
        for b in blocks(x):  # b selects as many elements as one register holds
            x[b] = factor * x[b]

Kernels allocate nothing and raise nothing. Indices are checked only with NUMBA_BOUNDSCHECK=1.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])

# Products and sums may fuse. The other fast-math flags would assume that there is no NaN.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}

# Marks a function that is given the types of its arguments, and returns a signature and LLVM code.
primitive: Callable[[Callable[..., Any]], Any] = intrinsic


class _Part(JITCodeLibrary):
    """The code of an inner function, which is optimized and assembled only within its kernel.

    `numba.njit` would do both again at every level of calls, which doubles the time to compile.
    """

    def add_ir_module(self, module: ir.Module) -> None:
        # Most loops run a few times, so LLVM's unrolled copies would only cost their preambles.
        names = "llvm.loop.unroll.runtime.disable", "llvm.loop.isvectorized"
        hints = module.add_metadata([names[0]]), module.add_metadata([names[1], ir.IntType(32)(1)])
        for function in module.functions:
            earlier = set()
            for block in function.blocks:
                earlier.add(block)
                if earlier.intersection(block.terminator.operands):
                    loop = ir.MDValue(module, hints, str(len(module.metadata)))
                    loop.operands = (loop, *hints)
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _register(function: Function, inline: bool) -> Function:
    @cache
    def version(*kinds: types.Type) -> Any:
        flags: Any = Flags()
        typing, target = cpu_target.typing_context, cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, {"nopython": True, **OPTIONS})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.forceinline = inline
        library = _Part(target.codegen(), function.__qualname__)
        return compile_extra(typing, target, function, kinds, None, flags, {}, library)

    class Call(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return None if keywords else version(*map(types.unliteral, kinds)).signature

    infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = version(*signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    return function


def compiled(function: Function) -> Function:
    """Make `function` callable from kernels. It is compiled with the first kernel that calls it."""
    return _register(function, inline=False)


def inlined(function: Function) -> Function:
    """As `compiled`, for a function so short that a call would cost as much as its work."""
    return _register(function, inline=True)
