"""Pausing the garbage collector, which only slows down importing and compiling."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            if not gc.get_freeze_count():  # The new objects are here to stay: make them old unseen.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
