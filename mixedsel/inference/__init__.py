"""Functions of a fit: tests, intervals, prediction and simulation."""

from .anova import anova_table
from .comparison import comparison_table
from .components import components, profile_interval
from .linear import critical_value, f_row, read_hypotheses, t_table
from .prediction import (
    by_level,
    noise_of,
    predicted,
    prediction_intervals,
    rows_for,
    variance_ratios,
)
from .residuals import autocorrelations, whitened
from .simulation import draw_response, refit_to_draw

__all__ = [
    "anova_table",
    "autocorrelations",
    "by_level",
    "comparison_table",
    "components",
    "critical_value",
    "draw_response",
    "f_row",
    "noise_of",
    "predicted",
    "prediction_intervals",
    "profile_interval",
    "read_hypotheses",
    "refit_to_draw",
    "rows_for",
    "t_table",
    "variance_ratios",
    "whitened",
]
