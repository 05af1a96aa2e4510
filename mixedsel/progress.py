"""A progress bar that appears only once the work has taken a while.

The outermost `Progress` has the bar. The numerical loops call `tick` for each evaluation of a
likelihood, so that no work can run long without it, and none of them needs to be given the bar.
"""

import sys
import time
from contextvars import ContextVar
from typing import Any, Self

from .checks import check_flags

_DELAY = 2.0
_current: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """`show` is True for a bar at once, False for none, None for one on long interactive work.

    With no `unit`, it counts the ticks.
    """

    def __init__(
        self, show: bool | None, label: str, unit: str = "", total: int | None = None
    ) -> None:
        if show is not None:
            check_flags(progress=show)
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        wait = 0.0 if show else _DELAY if show is None and interactive else float("inf")
        self._due, self._done, self.per_tick = time.monotonic() + wait, 0, int(not unit)
        unit = f" {unit or 'evaluations'}"
        self._options = {"desc": label, "unit": unit, "total": total, "leave": bool(show)}
        self._bar: Any = None

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done, miniters=0, **self._options)

    def __enter__(self) -> Self:
        if (outer := _current.get()) is not None:
            self._due = float("inf")
        self._token = _current.set(outer or self)
        return self

    def __exit__(self, *exception: object) -> None:
        _current.reset(self._token)
        if self._bar is not None:
            self._bar.close()


def tick(evaluations: int = 1) -> None:
    """Count some work, and show the bar if that is due."""
    if (progress := _current.get()) is not None:
        progress.advance(evaluations * progress.per_tick)
