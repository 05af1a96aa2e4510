"""The space of candidate models, and the criteria that compare them."""

from .candidates import CandidateFit, CandidateModels
from .information import (
    COUNTING_TERMS,
    CRITERIA,
    REPORTED,
    SIZE_PENALTIES,
    ComparisonSet,
    Fold,
    criterion,
    folds_of,
    held_out_deviance,
    integrated_penalty,
)
from .overlaps import overlapping
from .priors import TermPrior
from .scaling import termwise_coordinates
from .space import BarChoice, Candidate, ModelSpace, Rules, bits, columns_of

__all__ = [
    "COUNTING_TERMS",
    "CRITERIA",
    "REPORTED",
    "SIZE_PENALTIES",
    "BarChoice",
    "Candidate",
    "CandidateFit",
    "CandidateModels",
    "ComparisonSet",
    "Fold",
    "ModelSpace",
    "Rules",
    "TermPrior",
    "bits",
    "columns_of",
    "criterion",
    "folds_of",
    "held_out_deviance",
    "integrated_penalty",
    "overlapping",
    "termwise_coordinates",
]
