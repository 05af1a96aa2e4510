"""One design's fits: by ML or REML, or with a penalty."""

from .digest import Cells, Covariate, Digest, cochran_q
from .families import Standing, best_family, family_table
from .fit import (
    UNBOUNDED,
    Effects,
    Estimates,
    Fit,
    LiveFit,
    StoredFit,
    VarianceShares,
    digest_of,
    fit_for,
    fit_like,
    plain_fit,
    refitted,
    stored,
)
from .fitted import FittedModel, check_quadrature
from .full_rank import FullRankModel, alias_coefficients
from .many import fit_to, responses_for, side_by_side
from .parallel import run_all
from .penalised import PenalisedFit, PenalisedProblem, Strength, solver_options
from .standard_errors import TESTS, check_tests
from .term_penalty import TermPenalty

__all__ = [
    "TESTS",
    "UNBOUNDED",
    "Cells",
    "Covariate",
    "Digest",
    "Effects",
    "Estimates",
    "Fit",
    "FittedModel",
    "FullRankModel",
    "LiveFit",
    "PenalisedFit",
    "PenalisedProblem",
    "Standing",
    "StoredFit",
    "Strength",
    "TermPenalty",
    "VarianceShares",
    "alias_coefficients",
    "best_family",
    "check_quadrature",
    "check_tests",
    "cochran_q",
    "digest_of",
    "family_table",
    "fit_for",
    "fit_like",
    "fit_to",
    "plain_fit",
    "refitted",
    "responses_for",
    "run_all",
    "side_by_side",
    "solver_options",
    "stored",
]
