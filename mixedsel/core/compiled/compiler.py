"""Compiling the kernels on first use, into a cache on disk.

`pipeline` and `cache` rest on private parts of numba. Where those have changed, and whenever numba
is asked to check bounds, numba's public compiler and cache take their place.
"""

import hashlib
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from ...errors import MixedSelError
from ...pause import collector_paused

Function = Callable[..., Any]


def _if_importable(name: str) -> Any:
    try:
        return import_module(name, __package__)
    except Exception:  # A private part that has changed can fail in any way.
        return None


_settings: Any = numba.config
_pipeline = None if _settings.BOUNDSCHECK else _if_importable(".pipeline")
_cache = _if_importable(".cache")
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# Kernels and their signatures: those that every fit needs, and those that wait for a first call.
_pending: list[tuple[Any, str]] = []
_on_demand: list[tuple[Any, str]] = []
_lock = threading.Lock()


@cache
def _source_digest(folder: Path) -> str:
    """A hash of all that a kernel may call or read, and of the way in which it is compiled."""
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    sources = b"".join(path.read_bytes() for path in paths)
    way = bytes([_pipeline is None, bool(_settings.BOUNDSCHECK)])
    return "_" + hashlib.sha256(sources + way).hexdigest()[:12]


def _dispatcher(function: Function, long_loops: bool, inner: bool, **private: Any) -> Any:
    options: Any = _OPTIONS | ({"fastmath": {"contract", "reassoc"}} if long_loops else {})
    if _pipeline is not None:
        options |= _pipeline.options(long_loops, inner, **private)
    return numba.njit(**options)(function)


def _cached(function: Function, long_loops: bool = False, inner: bool = False) -> Any:
    # numba notices changes to a kernel's own file only, not to what it calls or reads.
    function.__qualname__ += _source_digest(Path(function.__code__.co_filename).parent)
    compiled = _dispatcher(function, long_loops, inner)
    try:
        compiled._cache = _cache.ForgivingCache(function)
    except Exception:
        # With no writable folder, each process compiles. With no JIT there is nothing to cache.
        with suppress(RuntimeError, OSError, AttributeError):
            compiled.enable_caching()
    return compiled


def kernel(
    signature: str, long_loops: bool = False, inner: bool = False
) -> Callable[[Function], Any]:
    """Declare a compiled function with the one signature that it is ever compiled for.

    Only `long_loops` are vectorised by LLVM: on short ones that costs compile time for nothing.
    An `inner` one can be called by kernels alone. In any, a variable index must not be negative.
    """

    def declare(function: Function) -> Any:
        _pending.append((compiled := _cached(function, long_loops, inner), signature))
        return compiled

    return declare


def kernel_on_demand(signature: str) -> Callable[[Function], Function]:
    """Declare a kernel that only some models need. It is compiled when Python first calls it."""

    def declare(function: Function) -> Function:
        _on_demand.append(entry := (compiled := _cached(function), signature))

        @wraps(function)
        def call(*arguments: Any) -> Any:
            if not compiled.overloads:
                compile_kernels()
                _compile([entry])
            return compiled(*arguments)

        return call

    return declare


def leaf(function: Function) -> Any:
    """Declare a function that is compiled into its callers. It must not make or return arrays."""
    return _dispatcher(function, long_loops=False, inner=True, makes_arrays=False)


class _Announcer(event.Listener):
    """Says once that this thread has begun to compile; numba reports those of all threads."""

    announced = False

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, event: Any) -> None:
        if not _Announcer.announced and threading.get_ident() == self._thread:
            _Announcer.announced = True
            print("mixedsel: compiling its kernels, to be cached for later runs.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


def _compile(waiting: list[tuple[Any, str]]) -> None:
    """Empty the list, loading each kernel from the cache or else compiling it."""
    if _settings.DISABLE_JIT:
        raise MixedSelError(
            "NUMBA_DISABLE_JIT is set, but mixedsel's kernels use vector types that exist only in "
            "compiled code; unset it."
        )
    with _lock, event.install_listener("numba:compile", _Announcer()), collector_paused():
        while waiting:
            compiled, signature = waiting[0]
            if not compiled.overloads:
                compiled.compile(signature)
                compiled.disable_compile()
                if _pipeline is not None:
                    _pipeline.link_by_name(compiled)
            del waiting[0]


def compile_kernels(on_demand_too: bool = False) -> None:
    """Make the kernels that every fit needs ready to be called."""
    if _pending:
        _compile(_pending)
    if on_demand_too:
        _compile(list(_on_demand))
