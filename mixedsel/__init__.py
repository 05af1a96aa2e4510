"""Find which fixed and random effects belong in a linear mixed model."""

# Our dependencies import this on first use, which fails once the main thread has ended.
import concurrent.futures.thread  # noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    from .core.penalties import CAD, L0, L1, MCP, SCAD, AdaptiveLasso, Penalty
    from .core.relaxation import ValueFunction
    from .design.files import read_table
    from .estimator import MixedSelector as MixedSelector
    from .model import MixedModel, from_formula
    from .results.comparison import compare
    from .results.mixed import MixedResults
    from .results.record import SelectionPath
    from .results.regularized import RegularizedResults
    from .results.saving import load
    from .results.selected import SelectionResults
    from .results.summary import Summary

# Each name's module is imported when the name is first used, which keeps start-up short.
_HOMES = {
    ".core.penalties": ("CAD", "L0", "L1", "MCP", "SCAD", "AdaptiveLasso", "Penalty"),
    ".core.relaxation": ("ValueFunction",),
    ".design.files": ("read_table",),
    ".estimator": ("MixedSelector",),
    ".model": ("MixedModel", "from_formula"),
    ".results.comparison": ("compare",),
    ".results.mixed": ("MixedResults",),
    ".results.record": ("SelectionPath",),
    ".results.regularized": ("RegularizedResults",),
    ".results.saving": ("load",),
    ".results.selected": ("SelectionResults",),
    ".results.summary": ("Summary",),
}

# MixedSelector is left out, so that a star import does not need scikit-learn.
__all__ = [
    "CAD",
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "ConvergenceWarning",
    "DataError",
    "FileError",
    "FormulaError",
    "MissingDependencyError",
    "MixedModel",
    "MixedResults",
    "MixedSelError",
    "MixedSelWarning",
    "ModelError",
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
    "read_table",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        with collector_paused():
            return import_module(".datasets", __name__)
    for home, names in _HOMES.items():
        if name in names:
            with collector_paused():
                return getattr(import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "MixedSelector"]
