"""Refusing at once what would not fit in memory."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .errors import TooLargeError

_SMALL = 2**20


@cache
def _machine_memory() -> float:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return float(min(sizes, default=16e9))


def memory_limit() -> float:
    """The limit in bytes: MIXEDSEL_MEMORY_GB, or else 80% of the memory."""
    with suppress(KeyError, ValueError):
        return 1e9 * float(os.environ["MIXEDSEL_MEMORY_GB"])
    return 0.8 * _machine_memory()


def check_memory(needed: float, cause: str, hopeless: bool = False) -> None:
    """Raise if `needed` bytes are above the `memory_limit`.

    A `hopeless` problem is refused whatever the memory.
    """
    if needed < _SMALL:
        return
    limit = memory_limit()
    if needed > limit or hopeless:
        reason = (
            f"the limit is {limit / 1e9:,.1f} GB" if needed > limit else "could not be estimated"
        )
        raise TooLargeError(
            f"This would need about {needed / 1e9:,.2f} GB of memory, and {reason}. {cause}"
        )
