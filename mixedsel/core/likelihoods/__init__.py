"""The Gaussian likelihood at a given Γ: its protocol, for one factor and for several."""

from .build import build_likelihood
from .effects import ConditionalEffects, conditional_effects, less_random_fit
from .one_factor import SMALL, GroupedLikelihood
from .packing import group_order, triangular_root
from .protocol import Likelihood, Moments, paired_traces, with_noise
from .rank import Basis, fits_exactly, inverse_root, lengths, overparameterised, redundant, repeated
from .several_factors import effect_variances

__all__ = [
    "SMALL",
    "Basis",
    "ConditionalEffects",
    "GroupedLikelihood",
    "Likelihood",
    "Moments",
    "build_likelihood",
    "conditional_effects",
    "effect_variances",
    "fits_exactly",
    "group_order",
    "inverse_root",
    "lengths",
    "less_random_fit",
    "overparameterised",
    "paired_traces",
    "redundant",
    "repeated",
    "triangular_root",
    "with_noise",
]
