"""Resampling whole groups, and running the resamples through joblib."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..core.elimination import parents
from ..core.threads import serial_blas
from ..core.types import Array
from ..design.columns import kind_of
from ..design.design import Design
from ..errors import ModelError, OptionError, check_choice, listing
from ..progress import Progress

T = TypeVar("T")


def resampled_factor(design: Design, name: str | None) -> str:
    """The grouping factor whose levels are held out: the named one, or else the outermost."""
    codes = design.codes
    if name is not None:
        check_choice("resample_by", name, codes)
        return name
    for outer in sorted(codes, key=lambda factor: len(design.spec.levels[factor])):
        if all(parents(inner, codes[outer]) is not None for inner in codes.values()):
            return outer
    raise OptionError(
        f"The grouping factors {listing(codes)} are crossed; say whose levels to hold out, as "
        f"resample_by={next(iter(codes))!r}."
    )


def partition(design: Design, factor: str, parts: int, rng: np.random.Generator) -> Array:
    """For each level of the factor, which of the near-equal parts it falls in."""
    levels = len(design.spec.levels[factor])
    if levels < 4:
        raise ModelError(
            f"Holding groups out needs at least 4 of them, and {factor!r} has {levels}."
        )
    return rng.permutation(levels) % min(parts, levels)


def rows_of(design: Design, factor: str, chosen: Array) -> Array:
    return np.flatnonzero(chosen[design.codes[factor]])


def _run_batch(
    function: Callable[..., T], shared: tuple[Any, ...], tasks: Sequence[Any]
) -> list[T]:
    with serial_blas():
        return [function(*shared, task) for task in tasks]


def run_all(
    function: Callable[..., T],
    shared: tuple[Any, ...],
    tasks: Sequence[Any],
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
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # The multiprocessing backend returns everything at the end.
        parallel = Parallel(n_jobs=n_jobs, batch_size=1)
    results: list[T] = []
    with progress:
        for batch in parallel(batches):
            results += batch
            progress.advance(len(batch))
    return results
