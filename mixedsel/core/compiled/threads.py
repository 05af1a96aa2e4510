"""Sharing large work among the cores without oversubscribing them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any, TypeVar

from ...progress import Progress, tick
from .workspace import keep_spares

T = TypeVar("T")
R = TypeVar("R")


def thread_count() -> int:
    """The usable cores, or the smaller limit that the user, joblib or Dask has set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return max(1, min([cores or 1, *(int(limit) for limit in limits if limit.isdigit())]))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads its own BLAS, which the controller must see)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_lock = threading.Lock()
_holders: list[Any] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, and large work arrays for reuse, while the block runs.

    Our matrices are thin, and BLAS's idle threads would spin on the cores that `spread` uses.
    """
    nested = keep_spares(True)
    with _lock:
        # Not `limit`, which describes the libraries anew and so costs as much as a small step.
        libraries = [] if _holders else _blas().lib_controllers
        counts = [(library, library.get_num_threads()) for library in libraries]
        _holders.append([(library, count) for library, count in counts if count > 1])
        for controller, _ in _holders[-1]:
            controller.set_num_threads(1)
    try:
        yield
    finally:
        keep_spares(nested)
        with _lock:
            for controller, count in _holders.pop():
                controller.set_num_threads(count)


def threaded_blas(wanted: bool) -> AbstractContextManager[Any]:
    """Give BLAS the cores back, for one large matrix."""
    return _blas().limit(limits=thread_count()) if wanted else nullcontext()


@cache
def _pool(process: int, threads: int) -> Any:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="mixedsel")


def spread(function: Callable[[T], R], parts: Sequence[T]) -> list[R]:
    """Map over the parts on all the cores. The parts, and so the sums, do not depend on them."""
    if len(parts) == 1 or (threads := thread_count()) == 1:
        return [function(part) for part in parts]
    with serial_blas():
        tasks = []
        with suppress(RuntimeError):  # Once the main thread has ended, pools take no more work.
            for part in parts:
                tasks.append(_pool(os.getpid(), threads).submit(function, part))
        rest = [function(part) for part in parts[len(tasks) :]]
        return [task.result() for task in tasks] + rest


def interruptibly(kernel: Callable[..., R], *arguments: Any) -> R:
    """Call a long kernel so that Ctrl-C returns at once. It then runs to its end unheeded."""
    outcome: Future[R] = Future()

    def run() -> None:
        try:
            outcome.set_result(kernel(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run, name="mixedsel").start()
    except RuntimeError:  # No thread can start once the main one has ended.
        run()
    while not wait([outcome], 0.2).done:  # On Windows an endless wait ignores Ctrl-C.
        tick(0)
    return outcome.result()


@contextmanager
def computing(label: str, progress: bool | None = None) -> Iterator[None]:
    """Work that may be long: it runs under `serial_blas`, with a bar that has this label."""
    with serial_blas(), Progress(progress, label):
        yield
