"""A progress bar that appears only once the work has taken a while."""

import sys
import time
from typing import Any, Self

from .checks import check_flags

_DELAY = 2.0


class Progress:
    """`show` is True for a bar at once, False for none, None for one on long interactive work."""

    def __init__(self, show: bool | None, label: str, unit: str, total: int | None = None) -> None:
        if show is not None:
            check_flags(progress=show)
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        wait = 0.0 if show else _DELAY if show is None and interactive else float("inf")
        self._due, self._done = time.monotonic() + wait, 0
        self._options = {"desc": label, "unit": f" {unit}", "total": total, "leave": bool(show)}
        self._bar: Any = None

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done, **self._options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
