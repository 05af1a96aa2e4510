"""LAPACK's Cholesky routines for kernels. Each works in place on the lower triangle of a matrix.

numba's `np.linalg` copies its argument, is slow to compile, and raises where these return a code.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from .arrays import intrinsic


def _routine(name: str) -> Any:
    # A cached kernel finds the routine by this name, wherever the process has loaded it.
    symbol = f"mixedsel.{name}"
    llvm.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_lapack", name))

    @intrinsic
    def call(typing_context: Any, matrix: Any) -> Any:
        def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            array, integer = context.make_array(matrix)(context, builder, args[0]), ir.IntType(32)
            length = builder.trunc(builder.extract_value(array.shape, 0), integer)
            # Fortran's upper triangle is the lower one of a C-ordered matrix.
            triangle, size, status = (
                cgutils.alloca_once_value(builder, value)
                for value in (ir.IntType(8)(ord("U")), length, integer(0))
            )
            arguments = [triangle, size, array.data, size, status]
            kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)
            return builder.load(status)

        return types.int32(matrix), lower

    return call


dpotrf, dpotri = _routine("dpotrf"), _routine("dpotri")
