"""Functions of a fit: tests, intervals, prediction and simulation."""

from .anova import anova_table
from .comparison import comparison_table
from .components import components, further_parameters
from .intervals import prediction_intervals
from .linear import critical_value, f_row, read_hypotheses, t_table
from .prediction import (
    by_level,
    effect_variance,
    is_average,
    mean_of,
    noise_of,
    on_scale,
    rows_for,
    spread_out,
    variance_ratios,
)
from .profiles import dispersion_interval, profile_interval
from .residuals import autocorrelations, whitened
from .simulated_checks import quantile_residuals, spread_checks
from .simulation import draw_response, refit_to_draw

__all__ = [
    "anova_table",
    "autocorrelations",
    "by_level",
    "comparison_table",
    "components",
    "critical_value",
    "dispersion_interval",
    "draw_response",
    "effect_variance",
    "f_row",
    "further_parameters",
    "is_average",
    "mean_of",
    "noise_of",
    "on_scale",
    "prediction_intervals",
    "profile_interval",
    "quantile_residuals",
    "read_hypotheses",
    "refit_to_draw",
    "rows_for",
    "spread_checks",
    "spread_out",
    "t_table",
    "variance_ratios",
    "whitened",
]
