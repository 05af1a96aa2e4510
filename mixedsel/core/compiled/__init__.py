"""numba: the compiler and its cache, kernels, small linear algebra, and threads."""

from . import kernels, lapack, linalg
from .arrays import empty, integers, zeros
from .compiler import compile_kernels, kernel, kernel_on_demand, leaf
from .evidence import occam_factor
from .gamma_functions import log_gamma, log_rising
from .lanes import WIDTH, as_lanes
from .linalg import (
    append_noise,
    bounded_step,
    descent_step,
    least_squares,
    mend_noise_entry,
    schur_complement,
)
from .threads import computing, interruptibly, serial_blas, spread, threaded_blas
from .workspace import aligned, give_back

__all__ = [
    "WIDTH",
    "aligned",
    "append_noise",
    "as_lanes",
    "bounded_step",
    "compile_kernels",
    "computing",
    "descent_step",
    "empty",
    "give_back",
    "integers",
    "interruptibly",
    "kernel",
    "kernel_on_demand",
    "kernels",
    "lapack",
    "leaf",
    "least_squares",
    "linalg",
    "log_gamma",
    "log_rising",
    "mend_noise_entry",
    "occam_factor",
    "schur_complement",
    "serial_blas",
    "spread",
    "threaded_blas",
    "zeros",
]
