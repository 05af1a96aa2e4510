"""Running many fits through joblib."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..core import Array
from ..core.compiled import serial_blas
from ..errors import OptionError
from ..progress import Progress
from ..tables import kind_of

T = TypeVar("T")


def _run_batch(
    function: Callable[..., T], shared: tuple[Any, ...], tasks: Sequence[Any]
) -> list[T]:
    with serial_blas():
        return [function(*shared, task) for task in tasks]


def run_all(
    function: Callable[..., T],
    shared: tuple[Any, ...],
    tasks: Sequence[Any] | Array,
    n_jobs: int | None,
    progress: Progress,
) -> list[T]:
    """`function(*shared, task)` for each task, in order. The tasks carry all the randomness."""
    from joblib import Parallel, delayed, effective_n_jobs

    if n_jobs is not None and (kind_of(n_jobs) not in "iu" or np.ndim(n_jobs) or not n_jobs):
        raise OptionError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
    workers = effective_n_jobs(n_jobs)
    # Batches spare the workers a copy of the data for every task.
    size = 1 if workers == 1 else max(1, len(tasks) // (8 * workers))
    batches = (
        delayed(_run_batch)(function, shared, tasks[i : i + size])
        for i in range(0, len(tasks), size)
    )
    if not len(tasks):
        return []
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # The multiprocessing backend returns everything at the end.
        parallel = Parallel(n_jobs=n_jobs, batch_size=1)
    results: list[T] = []
    for batch in parallel(batches):
        results += batch
        progress.advance(len(batch))
    return results
