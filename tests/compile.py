"""Fill the kernels' cache once, so that the tests' workers do not each compile them."""

import mixedsel.model  # noqa: F401  (declares every kernel)
from mixedsel.core.compiled import compile_kernels

compile_kernels(on_demand_too=True)
