"""One design's fits: by ML or REML, or with a penalty."""

from .fit import (
    UNBOUNDED,
    Effects,
    Estimates,
    Fit,
    LiveFit,
    StoredFit,
    VarianceShares,
    refitted,
    stored,
)
from .fitted import ComparisonSet, FittedModel, folds_of
from .full_rank import FullRankModel, alias_coefficients
from .parallel import run_all
from .penalised import PenalisedFit, PenalisedProblem, Strength, solver_options
from .term_penalty import TermPenalty

__all__ = [
    "UNBOUNDED",
    "ComparisonSet",
    "Effects",
    "Estimates",
    "Fit",
    "FittedModel",
    "FullRankModel",
    "LiveFit",
    "PenalisedFit",
    "PenalisedProblem",
    "StoredFit",
    "Strength",
    "TermPenalty",
    "VarianceShares",
    "alias_coefficients",
    "folds_of",
    "refitted",
    "run_all",
    "solver_options",
    "stored",
]
