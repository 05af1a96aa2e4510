"""New arrays inside kernels. numba's `np.empty` would itself be compiled for each kind of shape."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Callable[[Callable[..., Any]], Any] = _intrinsic


def _maker(dtype: Any, cleared: bool) -> Any:
    @intrinsic
    def make(typing_context: Any, shape: Any) -> Any:
        several = isinstance(shape, types.BaseTuple)
        kind = types.Array(dtype, len(shape) if several else 1, "C")

        def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            lengths = cgutils.unpack_tuple(builder, args[0]) if several else list(args)
            spans = [context.get_constant(types.intp, 8)]
            for length in reversed(lengths):
                spans.insert(0, builder.mul(spans[0], length))
            memory = context.nrt.meminfo_alloc_aligned(builder, spans[0], 64)
            data = context.nrt.meminfo_data(builder, memory)
            if cleared:
                cgutils.memset(builder, data, spans[0], 0)
            array = context.make_array(kind)(context, builder)
            data = builder.bitcast(data, array.data.type)
            context.populate_array(
                array,
                data=data,
                shape=lengths,
                strides=spans[1:],
                itemsize=spans[-1],
                meminfo=memory,
            )
            return array._getvalue()

        return kind(types.UniTuple(types.intp, kind.ndim) if several else types.intp), lower

    return make


empty = _maker(types.float64, cleared=False)
zeros = _maker(types.float64, cleared=True)
integers = _maker(types.int64, cleared=False)
