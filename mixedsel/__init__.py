"""Find which fixed and random effects belong in a mixed model."""

# Our dependencies import this on first use, which fails once the main thread has ended.
import concurrent.futures.thread  # noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import legacy
from ._version import __version__
from .errors import (
    ConvergenceWarning,
    DataError,
    FileError,
    FormulaError,
    MissingDependencyError,
    MixedSelError,
    MixedSelWarning,
    ModelError,
    OptionError,
    TooLargeError,
)
from .pause import collector_paused

if TYPE_CHECKING:
    from . import datasets
    from .core.families import Family
    from .core.relaxation import CAD, L0, L1, MCP, SCAD, AdaptiveLasso, Penalty, ValueFunction
    from .display import ModelTable, Summary
    from .estimator import MixedClassifier as MixedClassifier
    from .estimator import MixedSelector as MixedSelector
    from .files import read_folder, read_table
    from .loading import load
    from .model import MixedModel, from_formula
    from .results import (
        AveragedResults,
        MixedResults,
        RegularizedResults,
        SelectionPath,
        SelectionResults,
        compare,
        table,
    )

legacy.install()

# Each name's module is imported when the name is first used, which keeps start-up short.
_HOMES = {
    ".core.families": ("Family",),
    ".core.relaxation": (
        "CAD",
        "L0",
        "L1",
        "MCP",
        "SCAD",
        "AdaptiveLasso",
        "Penalty",
        "ValueFunction",
    ),
    ".display": ("ModelTable", "Summary"),
    ".estimator": ("MixedClassifier", "MixedSelector"),
    ".files": ("read_folder", "read_table"),
    ".loading": ("load",),
    ".model": ("MixedModel", "from_formula"),
    ".results": (
        "AveragedResults",
        "MixedResults",
        "RegularizedResults",
        "SelectionPath",
        "SelectionResults",
        "compare",
        "table",
    ),
}

# The estimators are left out, so that a star import does not need scikit-learn.
__all__ = [
    "CAD",
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "AveragedResults",
    "ConvergenceWarning",
    "DataError",
    "Family",
    "FileError",
    "FormulaError",
    "MissingDependencyError",
    "MixedModel",
    "MixedResults",
    "MixedSelError",
    "MixedSelWarning",
    "ModelError",
    "ModelTable",
    "OptionError",
    "Penalty",
    "RegularizedResults",
    "SelectionPath",
    "SelectionResults",
    "Summary",
    "TooLargeError",
    "ValueFunction",
    "__version__",
    "compare",
    "datasets",
    "from_formula",
    "load",
    "read_folder",
    "read_table",
    "table",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        with collector_paused():
            return import_module(".datasets", __name__)
    for home, names in _HOMES.items():
        if name in names:
            with collector_paused():
                return globals().setdefault(name, getattr(import_module(home, __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_HOMES[".estimator"]]
