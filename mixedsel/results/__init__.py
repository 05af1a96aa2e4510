"""The objects that users hold."""

from .averaged import AveragedResults
from .comparison import compare
from .mixed import MixedResults
from .path import SelectionPath
from .regularized import RegularizedResults
from .selected import SelectionResults
from .side_by_side import table

__all__ = [
    "AveragedResults",
    "MixedResults",
    "RegularizedResults",
    "SelectionPath",
    "SelectionResults",
    "compare",
    "table",
]
