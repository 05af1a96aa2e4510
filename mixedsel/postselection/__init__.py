"""Numbers that allow for a selection: selective intervals, and averages over the models."""

from .average import Average, average_of
from .meaning import held_at_origin
from .mixture import mixed_intervals
from .selective import FULL_MODEL, GAP_COLUMNS, gaps_of, selective_table

__all__ = [
    "FULL_MODEL",
    "GAP_COLUMNS",
    "Average",
    "average_of",
    "gaps_of",
    "held_at_origin",
    "mixed_intervals",
    "selective_table",
]
