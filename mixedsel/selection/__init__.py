"""The search for the best model: paths, criteria, local moves and resampling."""

from .choice import Choice
from .families import select_family
from .options import SelectionOptions
from .record import CandidateTerms, Selection, StoredTables, Tables
from .resampling import partition, resampled_factor
from .scoring import ScoredModel
from .search import Search
from .select import (
    Contest,
    SearchResult,
    SelectedModel,
    Selector,
    resampled_terms,
    run_search,
    selected,
)

__all__ = [
    "CandidateTerms",
    "Choice",
    "Contest",
    "ScoredModel",
    "Search",
    "SearchResult",
    "SelectedModel",
    "Selection",
    "SelectionOptions",
    "Selector",
    "StoredTables",
    "Tables",
    "partition",
    "resampled_factor",
    "resampled_terms",
    "run_search",
    "select_family",
    "selected",
]
