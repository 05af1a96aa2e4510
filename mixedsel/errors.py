"""The package's errors and warnings, and the helpers that word and raise them."""

import difflib
import functools
import inspect
import os
import warnings
from collections.abc import Iterable
from types import FrameType


class MixedSelError(Exception):
    """Base of every error that mixedsel raises on purpose."""


class DataError(MixedSelError, ValueError):
    """The table cannot be used as it is."""


class FormulaError(MixedSelError, ValueError):
    """The formula cannot be read or evaluated."""


class OptionError(MixedSelError, ValueError, TypeError):
    """An option is unknown, or has a value that makes no sense."""


class ModelError(MixedSelError, ValueError):
    """The model cannot be estimated from these data."""


class TooLargeError(MixedSelError, ValueError):
    """The problem would not fit in memory."""


class FileError(MixedSelError, ValueError):
    """A table or a saved model cannot be read or written."""


class MissingDependencyError(MixedSelError, ImportError):
    """An optional package is needed and not installed."""


class MixedSelWarning(UserWarning):
    """Base of every warning that mixedsel gives."""


class ConvergenceWarning(MixedSelWarning):
    """A fit ended without reaching an optimum."""


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or "" if none is near."""
    by_folded = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    shown = [repr(str(item)) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of the named choices."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise OptionError(
            f"{option}={value!r} is not known; choose from {listing(names, len(names))}."
            + did_you_mean(value, names)
        )


def user_frame() -> tuple[FrameType | None, int]:
    """The first frame of the call stack outside this package, and how far up it is."""
    ours = os.path.dirname(__file__) + os.sep, functools.__file__
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = MixedSelWarning) -> None:
    """Warn, pointing at the user's own line."""
    warnings.warn(message, category, stacklevel=user_frame()[1])
