"""The space of candidate models, and the criteria that compare them."""

from .information import (
    CRITERIA,
    REPORTED,
    SIZE_PENALTIES,
    CriterionInputs,
    Fold,
    criterion,
    effective_size,
    integrated_penalty,
)
from .scaling import termwise_coordinates
from .space import Candidate, ModelSpace, Rules, bits, columns_of

__all__ = [
    "CRITERIA",
    "REPORTED",
    "SIZE_PENALTIES",
    "Candidate",
    "CriterionInputs",
    "Fold",
    "ModelSpace",
    "Rules",
    "bits",
    "columns_of",
    "criterion",
    "effective_size",
    "integrated_penalty",
    "termwise_coordinates",
]
