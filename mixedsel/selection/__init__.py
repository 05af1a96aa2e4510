"""The search for the best model: paths, criteria, local moves and resampling."""

from .options import SelectionOptions
from .record import CandidateTerms, Selection, StoredTables, Tables
from .resampling import partition, resampled_factor
from .select import resampled_terms, select

__all__ = [
    "CandidateTerms",
    "Selection",
    "SelectionOptions",
    "StoredTables",
    "Tables",
    "partition",
    "resampled_factor",
    "resampled_terms",
    "select",
]
