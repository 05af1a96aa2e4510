"""The space of candidate models, and the criteria that compare them."""

from .candidates import CandidateFit, CandidateModels
from .information import (
    COUNTING_TERMS,
    CRITERIA,
    REPORTED,
    SIZE_PENALTIES,
    CriterionInputs,
    Fold,
    criterion,
    effective_size,
    integrated_penalty,
)
from .overlaps import overlapping
from .priors import TermPrior
from .scaling import termwise_coordinates
from .space import BarChoice, Candidate, ModelSpace, Rules, Shape, bits, columns_of

__all__ = [
    "COUNTING_TERMS",
    "CRITERIA",
    "REPORTED",
    "SIZE_PENALTIES",
    "BarChoice",
    "Candidate",
    "CandidateFit",
    "CandidateModels",
    "CriterionInputs",
    "Fold",
    "ModelSpace",
    "Rules",
    "Shape",
    "TermPrior",
    "bits",
    "columns_of",
    "criterion",
    "effective_size",
    "integrated_penalty",
    "overlapping",
    "termwise_coordinates",
]
