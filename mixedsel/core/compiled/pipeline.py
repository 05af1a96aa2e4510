"""numba's compiler, less the work that our kernels do not need, which is half of its time.

It rests on private parts of numba. The kernels mean the same under numba's own pipeline, so a
function that this one fails on goes to that. If this module cannot even be imported, all do.
"""

import copy
from contextlib import suppress
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import cgutils, codegen, compiler, cpu, ir, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

_UNUSED_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    typed_passes.NopythonRewrites,
)


class _Lower(lowering.Lower):
    """Entries of C-ordered arrays are addressed directly: a variable index is never negative."""

    def _entry(self, array: Any, index: Any) -> Any:
        kind, places = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(places, types.BaseTuple)
        places = list(places) if several else [places]
        if not (
            isinstance(kind, types.Array)
            and kind.dtype != types.boolean
            and (kind.layout, kind.ndim) == ("C", len(places))
            and all(types.unliteral(place) in (types.int64, types.uint64) for place in places)
        ):
            return None
        builder, model = self.builder, self.context.data_model_manager[kind]
        whole, given = self.loadvar(array.name), self.loadvar(index.name)
        offset = builder.extract_value(given, 0) if several else given
        for axis in range(1, kind.ndim):
            length = builder.extract_value(whole, [model.get_field_position("shape"), axis])
            offset = builder.mul(offset, length, flags=["nsw"])
            offset = builder.add(offset, builder.extract_value(given, axis), flags=["nsw"])
        return builder.gep(model.get(builder, whole, "data"), [offset], inbounds=True)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op == "getitem" and (entry := self._entry(expr.value, expr.index)) is not None:
            value = self.builder.load(entry, align=8)
            return self.context.cast(self.builder, value, self.typeof(expr.value.name).dtype, resty)
        if expr.op == "getiter" and resty == types.range_iter64_type:
            made = self.func_ir.get_definition(expr.value)
            if isinstance(made, ir.Expr) and made.op == "call" and len(made.args) < 3:
                return self._count(expr.value, resty)
        return super().lower_expr(resty, expr)

    def _count(self, span: Any, kind: Any) -> Any:
        """The iterator of a `range` in steps of one, whose length needs no division."""
        builder, iterator = self.builder, self.context.make_helper(self.builder, kind)
        start, stop, step = (builder.extract_value(self.loadvar(span.name), j) for j in range(3))
        iterator.iter = cgutils.alloca_once_value(builder, start)
        iterator.count = cgutils.alloca_once_value(builder, builder.sub(stop, start))
        iterator.step = step
        return iterator._getvalue()

    def delvar(self, name: str) -> None:
        """A number holds no memory to release."""
        if self.context.data_model_manager[self.typeof(name)].contains_nrt_meminfo():
            super().delvar(name)

    def lower_inst(self, inst: Any) -> Any:
        if isinstance(inst, ir.SetItem) and (entry := self._entry(inst.target, inst.index)):
            kinds = self.typeof(inst.value.name), self.typeof(inst.target.name).dtype
            value = self.context.cast(self.builder, self.loadvar(inst.value.name), *kinds)
            return self.builder.store(value, entry, align=8)
        return super().lower_inst(inst)


class _Library(codegen.JITCodeLibrary):
    """LLVM optimises once, not three times, and unrolls only the loops that it vectorises."""

    vectorise = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_unrolling = self.vectorise
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "mixedsel_lowering"
    lowering_class = _Lower

    def run_pass(self, state: Any) -> Any:
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.vectorise = state.vectorise
        state.library.enable_object_caching()
        return super().run_pass(state)


class Pipeline(compiler.CompilerBase):
    """It has its own switch for vectorising, since numba's is one for the whole process."""

    vectorise = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except Exception:  # A fault of the function's own is raised again by numba's pipeline.
            return compiler.Compiler(*self._arguments).compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        self.state.vectorise = self.vectorise
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in manager.passes
            if step not in _UNUSED_PASSES
        ]
        manager.finalize()
        return [manager]


class VectorisingPipeline(Pipeline):
    vectorise = True


def options(long_loops: bool, inner: bool, makes_arrays: bool = True) -> dict[str, Any]:
    """The options of `numba.njit` that choose this pipeline and leave out unused wrappers."""
    flags = {"no_cfunc_wrapper": True, "no_cpython_wrapper": inner, "_nrt": makes_arrays}
    known = {name: flag for name, flag in flags.items() if hasattr(cpu.CPUTargetOptions, name)}
    return {**known, "pipeline_class": VectorisingPipeline if long_loops else Pipeline}


def link_by_name(kernel: Any) -> None:
    """Have later kernels call this one's machine code, where each would compile a copy of it.

    numba's own symbol differs between processes, so a cached caller could not find that.
    """
    with suppress(Exception):  # Callers then compile their copies.
        (result,) = kernel.overloads.values()
        named, context = copy.copy(result.fndesc), result.target_context
        remove, insert = context.remove_user_function, context.insert_user_function
        named.mangled_name = f"{kernel.__module__}.{kernel.__qualname__}"
        address = result.library.get_pointer_to_function(result.fndesc.mangled_name)
        llvm.add_symbol(named.mangled_name, address)
        remove(result.entry_point)
        insert(result.entry_point, named)
