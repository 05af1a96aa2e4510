"""Passes over the partitions of a Dask DataFrame. Each gives something small, and these merge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np
import pandas as pd

from ..core import Array
from ..core.compiled import compile_kernels, serial_blas
from ..errors import DataError
from ..progress import Progress, tick
from ..tables import Table, is_missing, typed
from .assembly import complete_rows
from .noise import NoiseSource
from .source import NOISE

T = TypeVar("T")
_FAN = 4  # Results merged at a time.


class Kept(NamedTuple):
    """A partition's usable rows, their `typed` cells and noise, and how many were dropped."""

    frame: pd.DataFrame
    cells: dict[str, Any]
    variances: Array | None
    counts: Array  # Of all rows, the complete ones and the usable ones.


@dataclass(frozen=True)
class Reader:
    """Which rows of a partition the model uses."""

    names: Sequence[str]
    noise: NoiseSource
    missing: str

    def series(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        table = Table(frame)
        series = {name: table.column(name) for name in self.names}
        noise = self.noise.series(table, self.noise.source)
        return series if noise is None else series | {NOISE: noise}

    def __call__(self, frame: pd.DataFrame) -> Kept:
        series, kept = self.series(frame), np.ones(len(frame), dtype=bool)
        for column in series.values():
            kept &= ~is_missing(column)
        if self.missing == "raise" and not kept.all():
            complete_rows(series, frame.index, self.missing)
        complete, variances = int(kept.sum()), None
        if NOISE in series and complete:
            variances = self.noise.variances(series[NOISE][kept])
            kept[kept] = weighted = np.isfinite(variances)
            variances = variances[weighted]
        counts = np.array([len(frame), complete, kept.sum()])
        if not kept.all():
            frame, series = frame[kept], {name: values[kept] for name, values in series.items()}
        return Kept(
            frame, {name: typed(values) for name, values in series.items()}, variances, counts
        )


def _shared(value: Any) -> Any:
    """Wrap a value as one task, which Dask neither looks into nor hashes."""
    from dask import delayed

    return delayed(value, name=f"mixedsel-{uuid4().hex}", traverse=False)


def _apply(work: Sequence[Callable[[Any], T]], frame: pd.DataFrame) -> Any:
    with serial_blas():
        for step in work:
            frame = step(frame)
    return frame


def _merge(merge: Callable[[list[T]], T], *parts: T | None) -> T | None:
    present = [part for part in parts if part is not None]
    with serial_blas():
        return merge(present) if present else None


@dataclass(frozen=True)
class Partitions:
    frame: Any
    reader: Reader

    @property
    def token(self) -> str:
        from dask.base import tokenize

        return str(tokenize(self.frame))

    def fold(self, work: Callable[[Kept], T | None], merge: Callable[[list[T]], T]) -> T | None:
        """The order of the merges is fixed, so no scheduler or lost worker changes the result."""
        from dask import delayed
        from dask.callbacks import Callback

        compile_kernels()  # Once, so that the workers find them cached.
        wanted = {str(name).casefold() for name in (*self.reader.names, self.reader.noise.source)}
        frame = self.frame[
            [spelling for spelling in self.frame.columns if str(spelling).casefold() in wanted]
        ]
        steps = _shared((self.reader, work))
        tasks = [delayed(_apply)(steps, part) for part in frame.to_delayed()]
        while len(tasks) > 1:
            tasks = [
                delayed(_merge)(merge, *tasks[j : j + _FAN]) for j in range(0, len(tasks), _FAN)
            ]
        try:
            with Progress(None, "Reading the partitions"), Callback(posttask=lambda *_: tick()):
                return tasks[0].compute()
        except Exception as error:
            if not type(error).__module__.startswith("pyarrow"):
                raise
            raise DataError(
                f"Dask could not read a partition: {error}. For a folder of Parquet files, "
                "mixedsel.read_folder takes missing keys and files that differ in their types."
            ) from error


def by_partition(frame: Any, work: Callable[[pd.DataFrame], pd.Series]) -> Any:
    """A Dask Series of numbers. A mistake that shows without rows is raised at once."""
    import dask.dataframe as dd
    from dask import delayed

    empty, steps = work(dd.utils.make_meta(frame)), _shared((work,))
    tasks = [delayed(_apply)(steps, part) for part in frame.to_delayed()]
    return dd.from_delayed(tasks, empty, frame.divisions, verify_meta=False)
