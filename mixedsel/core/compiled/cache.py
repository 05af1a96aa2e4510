"""numba's cache of compiled kernels, made so that no state of its files can stop a fit."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.core.serialize import dumps


class _CheckedFile(IndexDataCacheFile):
    """Machine code with a changed byte would still load, so each entry carries a checksum."""

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (None, b"")
        return pickle.loads(content) if checksum == zlib.crc32(content) else None


class ForgivingCache(FunctionCache):
    """A damaged entry is compiled and written again; one that cannot be written is not."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFile
        self._load = self._load_overload  # If numba has lost it, that must show here.

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import its whole library of functions, which only compiling needs.
            rtsys.initialize(target_context)
            return self._load(sig, target_context)
        except Exception:  # Unpickling can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
