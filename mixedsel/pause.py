"""Pausing the garbage collector, which only slows down importing and compiling."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """The collector belongs to the whole process, so it is left alone if other threads run."""
    enabled = gc.isenabled() and threading.active_count() == 1
    if enabled:
        gc.disable()
    try:
        yield
    finally:
        if enabled:
            if not gc.get_freeze_count():  # The new objects are here to stay: make them old unseen.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
