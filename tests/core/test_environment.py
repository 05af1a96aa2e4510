"""Caches, threads and workers that are not as they should be."""

import os
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest

import mixedsel
from mixedsel.core.compiled import compile_kernels, kernels

KERNEL = """
from mixedsel.core.compiled import compiler, kernel

@kernel("f8(f8)")
def double(x):
    return 2 * x

compiler._pending[:-1] = []  # The package's own would take long.
compiler.compile_kernels()
print(double(21.0))
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"


def python(folder, code, **environment):
    (script := folder / "script.py").exists() or script.write_text(code)
    command, environment = [sys.executable, str(script)], {**os.environ, **environment}
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=200)


def test_a_damaged_cache_is_compiled_and_written_again(tmp_path):
    def compiles():
        run = python(tmp_path, KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
        assert run.stdout == "42.0\n", run.stderr
        return "compiling" in run.stderr

    assert compiles()
    (index,), (code,) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.nbc")
    index.write_bytes(b"")
    assert compiles()
    content = code.read_bytes()
    code.write_bytes(content[:900] + bytes(50 * [255]) + content[950:])
    assert compiles()
    assert not compiles()


def test_a_cached_kernel_finds_one_that_was_compiled_again(tmp_path):
    code = """
import os, numba
from mixedsel.core.compiled import compiler, kernel

compiler._pending.clear()
if os.environ["SHIFT"]:  # numba numbers its symbols in the order of compiling.
    numba.njit(lambda: 0)()

@kernel("f8(f8)", inner=True)
def double(x):
    return 2 * x

@kernel("f8(f8)")
def quadruple(x):
    return double(double(x))

compiler.compile_kernels()
print(quadruple(10.5))
"""
    for shift in ("", "yes"):
        run = python(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path), SHIFT=shift)
        assert run.stdout == "42.0\n", run.stderr
        (index,) = tmp_path.rglob("*double*.nbi")
        index.unlink()


def test_a_cache_that_cannot_be_written(tmp_path):
    run = python(tmp_path, FULL_DISK + KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    assert run.stdout == "42.0\n", run.stderr


def test_disabled_compilation_is_named(tmp_path):
    code = "import mixedsel as m; m.from_formula('yi ~ (1 | alloc)', m.datasets.load('bcg'))"
    run = python(tmp_path, code, NUMBA_DISABLE_JIT="1")
    assert "MixedSelError: NUMBA_DISABLE_JIT is set" in run.stderr


def test_a_large_fit_in_a_thread_that_outlives_the_main_one(tmp_path):
    code = """
import threading, mixedsel

def work():
    threading.main_thread().join()
    import numpy as np
    x, y = np.random.default_rng(0).standard_normal((2, 300_000))
    table = {"x": x, "y": y, "g": np.arange(300_000) % 100_000}
    print(mixedsel.MixedModel.from_formula("y ~ x + (x | g)", table).fit().converged)

threading.Thread(target=work).start()
"""
    run = python(tmp_path, code)
    assert run.stdout == "True\n", run.stderr


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_joblib_backends(backend, sleep):
    results = mixedsel.from_formula("Reaction ~ Days + (1 | Subject)", sleep)
    with joblib.parallel_config(backend):
        draws = results.bootstrap(4, n_jobs=2)
    pd.testing.assert_frame_equal(draws, results.bootstrap(4))


def test_compiling_changes_no_setting_that_another_thread_can_see(tmp_path):
    code = """
import gc, threading, numba
from numba.core import event
from mixedsel.core.compiled import compiler, kernel

compiler._pending.clear()

@kernel("f8(f8)")
def double(x):
    return 2 * x

def settings():
    return gc.isenabled(), {k: v for k, v in vars(numba.config).items() if k.isupper()}

class Watcher(event.Listener):
    def on_start(self, event):
        seen.append(settings())

    on_end = on_start

before, seen = settings(), []
with event.install_listener("numba:compile", Watcher()):
    (thread := threading.Thread(target=compiler.compile_kernels)).start()
    thread.join()
print(len(seen) > 0, all(own == before for own in seen))
"""
    run = python(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path))
    assert run.stdout == "True True\n", run.stderr


@pytest.mark.parametrize(
    "damage",
    [
        "del untyped_passes.WithLifting, caching.IndexDataCacheFile",  # Missed on import.
        "del llvm.create_pass_builder",  # Missed only while compiling.
    ],
)
def test_numbas_public_compiler_takes_over_from_private_parts_that_are_gone(damage, tmp_path):
    code = f"""
import sys, types
import llvmlite.binding, numba
from numba.core import caching, untyped_passes

numba.njit(lambda: 0)()  # numba itself goes on using the originals.
llvm, caching, untyped_passes = copies = [
    types.SimpleNamespace(**vars(module)) for module in (llvmlite.binding, caching, untyped_passes)
]
{damage}
llvmlite.binding, sys.modules["numba.core.caching"], numba.core.untyped_passes = copies
"""
    run = python(tmp_path, code + KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    assert run.stdout == "42.0\n", run.stderr
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="`make test` runs it apart")
def test_bounds_are_checked():
    compile_kernels()
    with pytest.raises(IndexError):
        kernels.order_by_group(np.array([5]), np.array([0]))
