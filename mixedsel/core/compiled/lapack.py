"""BLAS and LAPACK for kernels, in place and with Fortran's column-major layout.

numba's `np.linalg` copies its argument, is slow to compile, and raises where these return a code.
Each routine takes one tuple: the Fortran arguments that follow the letters in its name here.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from .arrays import intrinsic


def _routine(library: str, name: str, letters: str) -> Any:
    # A cached kernel finds the routine by this name, wherever the process has loaded it.
    symbol = f"mixedsel.{name}"
    llvm.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    @intrinsic
    def call(typing_context: Any, given: Any) -> Any:
        def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            def address(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Integer):
                    value = builder.trunc(value, ir.IntType(32))
                return cgutils.alloca_once_value(builder, value)

            options = [cgutils.alloca_once_value(builder, ir.IntType(8)(ord(c))) for c in letters]
            status = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
            values = map(address, given, cgutils.unpack_tuple(builder, args[0]))
            arguments = [*options, *values, *[status] * (library == "lapack")]
            kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)
            return builder.load(status)

        return types.int32(given), lower

    return call


dpotrf_l, dpotri_l = _routine("lapack", "dpotrf", "L"), _routine("lapack", "dpotri", "L")
dgemm_tn = _routine("blas", "dgemm", "TN")
dsymm_ll = _routine("blas", "dsymm", "LL")
dsyrk_ln = _routine("blas", "dsyrk", "LN")
dtrsm_rlnn, dtrsm_rltn = _routine("blas", "dtrsm", "RLNN"), _routine("blas", "dtrsm", "RLTN")
