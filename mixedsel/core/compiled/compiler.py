"""Compiling the kernels: all that are imported, on first use, into a cache on disk."""

import hashlib
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from ...errors import MixedSelError
from ...pause import collector_paused
from .cache import ForgivingCache
from .pipeline import Pipeline, VectorisingPipeline, link_by_name

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "pipeline_class": Pipeline,
}
_pending: list[tuple[Any, str]] = []
_lock = threading.Lock()


@cache
def _source_digest(folder: Path) -> str:
    """Of a kernel's own folder and of this one, which hold all that it calls or reads."""
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return "_" + hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def kernel(
    signature: str, long_loops: bool = False, inner: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Declare a compiled function with the one signature that it is ever compiled for.

    Only `long_loops` are vectorised by LLVM: on short ones that costs compile time for nothing.
    An `inner` one can be called by kernels alone. In any, a variable index must not be negative.
    """
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": inner}
    if long_loops:
        options |= {"fastmath": {"contract", "reassoc"}, "pipeline_class": VectorisingPipeline}

    def declare(function: Callable[..., Any]) -> Any:
        # numba notices changes to a kernel's own file only, not to what it calls or reads.
        function.__qualname__ += _source_digest(Path(function.__code__.co_filename).parent)
        compiled = numba.njit(**options)(function)
        with suppress(RuntimeError, OSError):  # With no writable folder, each process compiles.
            compiled._cache = ForgivingCache(function)
        _pending.append((compiled, signature))
        return compiled

    return declare


def leaf(function: Callable[..., Any]) -> Any:
    """Declare a function that is compiled into the kernels that call it, and makes no arrays."""
    return numba.njit(**{**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False})(function)


class _Announcer(event.Listener):
    """Says once that this thread has begun to compile; numba reports those of all threads."""

    def __init__(self) -> None:
        self.announced, self._thread = False, threading.get_ident()

    def on_start(self, event: Any) -> None:
        if not self.announced and threading.get_ident() == self._thread:
            self.announced = True
            print("mixedsel: compiling its kernels, to be cached for later runs.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


def compile_kernels() -> None:
    """Load every declared kernel from the cache, or compile it and say so."""
    if not _pending:
        return
    settings: Any = numba.config
    if settings.DISABLE_JIT:
        raise MixedSelError(
            "NUMBA_DISABLE_JIT is set, but mixedsel's kernels use vector types that exist only in "
            "compiled code; unset it."
        )
    with _lock, event.install_listener("numba:compile", _Announcer()), collector_paused():
        while _pending:
            compiled, signature = _pending[0]
            compiled.compile(signature)
            compiled.disable_compile()
            link_by_name(compiled)
            del _pending[0]
