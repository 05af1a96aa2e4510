"""The correlations of a subject's noise, one in each file."""

from ..registry import parts_in
from .correlation import MOST_VISITS, Correlation, Places, Settings, delta_errors
from .steps import Gaps

CORRELATIONS: dict[str, type[Correlation]] = parts_in(__name__, Correlation)

__all__ = [
    "CORRELATIONS",
    "MOST_VISITS",
    "Correlation",
    "Gaps",
    "Places",
    "Settings",
    "delta_errors",
]
