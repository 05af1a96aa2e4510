"""Fill the kernels' cache once, so that the tests' workers do not each compile them."""

from importlib import import_module

from mixedsel.core.compiled import compile_kernels

for name in ("model", "core.families.modes", "core.likelihoods.scattered"):
    import_module(f"mixedsel.{name}")
compile_kernels()
