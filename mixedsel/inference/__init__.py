"""Functions of a fit: tests, intervals, prediction and simulation."""

from .anova import anova_table, second_hypotheses, third_hypotheses
from .binned_checks import binned_checks
from .comparison import comparison_table
from .components import components, family_parameters, further_parameters
from .contrasts import adjusted, chosen_adjustment, contrast_weights, transformed
from .deletions import ratio_tests, without_fixed, without_random
from .expectation import Parameters
from .further import coefficient_tables, family_intervals
from .grid import Functions, Grid
from .heterogeneity import heterogeneity_of, q_profile
from .hypothesis_text import read_hypotheses
from .influence import Influence, inflation
from .intervals import prediction_intervals
from .linear import TIDY, critical_value, degrees_of_freedom, f_row, t_columns, t_table, tidy_tests
from .many import many_table
from .prediction import (
    by_level,
    effect_variance,
    is_average,
    mean_of,
    noise_of,
    predicted,
    rows_for,
    training_rows,
    variance_ratios,
)
from .profiles import profile_interval
from .residuals import autocorrelations, places_of, semivariances
from .response_scale import contrast_scale, response_means
from .simulated_checks import group_total_checks, quantile_residuals, spread_checks
from .simulation import bootstrap_rows, bootstrapped, draw_responses

__all__ = [
    "TIDY",
    "Functions",
    "Grid",
    "Influence",
    "Parameters",
    "adjusted",
    "anova_table",
    "autocorrelations",
    "binned_checks",
    "bootstrap_rows",
    "bootstrapped",
    "by_level",
    "chosen_adjustment",
    "coefficient_tables",
    "comparison_table",
    "components",
    "contrast_scale",
    "contrast_weights",
    "critical_value",
    "degrees_of_freedom",
    "draw_responses",
    "effect_variance",
    "f_row",
    "family_intervals",
    "family_parameters",
    "further_parameters",
    "group_total_checks",
    "heterogeneity_of",
    "inflation",
    "is_average",
    "many_table",
    "mean_of",
    "noise_of",
    "places_of",
    "predicted",
    "prediction_intervals",
    "profile_interval",
    "q_profile",
    "quantile_residuals",
    "ratio_tests",
    "read_hypotheses",
    "response_means",
    "rows_for",
    "second_hypotheses",
    "semivariances",
    "spread_checks",
    "t_columns",
    "t_table",
    "third_hypotheses",
    "tidy_tests",
    "training_rows",
    "transformed",
    "variance_ratios",
    "without_fixed",
    "without_random",
]
