"""A numba number type that holds eight floats, one for each of eight groups.

Groups are small and independent, so the way to use a processor's vector unit is to work on
several at once. With this type a kernel is written as for one group and runs for eight. LLVM
splits the vectors to suit whichever processor it compiles for.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from .arrays import intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    )


def _define(operation: Callable[..., Any], instruction: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    cases = [signature(_LANES, *pair) for pair in operands]
    infer_global(operation)(type("Arithmetic", (ConcreteTemplate,), {"cases": cases}))

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        left, right = (_broadcast(builder, value) for value in args)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for pair in operands:
        lower_builtin(operation, *pair)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, args)


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _LANES(types.float64), lambda _, builder, __, args: _broadcast(builder, args[0])


@intrinsic
def pivot_root(typing_context: Any, value: Any) -> Any:
    """√max(value, 1): a pivot of I plus a semi-definite matrix is below 1 only by rounding."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        one = _broadcast(builder, ir.DoubleType()(1.0))
        below = builder.fcmp_ordered("<", args[0], one)
        return _call(builder, "sqrt", builder.select(below, one, args[0]))

    return _LANES(_LANES), lower


@intrinsic
def log(typing_context: Any, value: Any) -> Any:
    """The logarithm of each lane."""
    return _LANES(_LANES), lambda _, builder, __, args: _call(builder, "log", args[0])


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        value, lanes = args[0], ir.VectorType(ir.IntType(32), WIDTH)
        for distance in (4, 2, 1):
            partners = ir.Constant(lanes, [lane ^ distance for lane in range(WIDTH)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, partners))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(_LANES), lower


@intrinsic
def as_lanes(typing_context: Any, array: Any) -> Any:
    """View a C-ordered float array as lanes, taking its last axis eight entries at a time."""
    view_type = types.Array(_LANES, array.ndim, "C", aligned=False)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_array(view_type)(context, builder)
        shape = cgutils.unpack_tuple(builder, source.shape)
        strides = cgutils.unpack_tuple(builder, source.strides)
        size = context.get_constant(types.intp, 8 * WIDTH)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, _VECTOR.as_pointer()),
            shape=[*shape[:-1], builder.udiv(shape[-1], shape[-1].type(WIDTH))],
            strides=[*strides[:-1], size],
            itemsize=size,
            meminfo=source.meminfo,
            parent=source.parent,
        )
        context.nrt.incref(builder, view_type, view._getvalue())
        return view._getvalue()

    return view_type(array), lower
