"""The functions that kernels are made of.

Numba would optimise each one and make machine code for it, and then do both again inside every caller. These go only
as far as LLVM's intermediate form, which saves about a quarter of the first compilation. That takes Numba's internals.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core import codegen, compiler, registry, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])


def declare(symbol: Any, result: Callable[..., types.Type | None]) -> None:
    """Give a function or an operator its `result` type, from those of its arguments, or None if they do not suit."""

    class Template(AbstractTemplate):
        key = symbol
        # Numba tries this target's templates first, and has hundreds of general ones for the operators.
        metadata = {"target": "cpu"}  # noqa: RUF012

        def generic(self, arguments: tuple[types.Type, ...], keywords: Any) -> Any:
            found = result(*arguments)
            return None if found is None else found(*arguments)

    infer_global(symbol, types.Function(Template))


class _Unoptimised(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _FewPasses(compiler.CompilerBase):
    """Parts have no closures, contexts or references to count, so most of Numba's passes would find nothing to do."""

    def define_pipelines(self) -> list[PassManager]:
        manager, self.state.type_annotation = PassManager("part"), None
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


def _define(function: Function, forceinline: bool) -> Function:
    @functools.cache
    def compiled(arguments: tuple[types.Type, ...]) -> Any:
        flags, target = compiler.Flags(), registry.cpu_target
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
        flags.error_model, flags.forceinline = "numpy", forceinline
        library = _Unoptimised(target.target_context.codegen(), function.__name__)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, _FewPasses)

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = compiled(tuple(map(types.unliteral, signature.args)))
        context.add_linking_libs([found.library])
        # No part raises, so there is no status to check.
        return context.call_internal_no_propagate(builder, found.fndesc, found.signature, values)[1]

    declare(function, lambda *arguments: compiled(tuple(map(types.unliteral, arguments))).signature.return_type)
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


def part(function: Function) -> Function:
    """A function that kernels call, with positional arguments."""
    return _define(function, forceinline=False)


def inline(function: Function) -> Function:
    """A part that is too small to be worth a call."""
    return _define(function, forceinline=True)
