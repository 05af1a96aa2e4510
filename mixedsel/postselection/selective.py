"""Estimates and intervals for the chosen fixed terms, given that each of them was chosen."""

from collections.abc import Iterator
from contextlib import suppress
from math import nan, sqrt

import numpy as np
import pandas as pd

from ..checks import check_alpha
from ..core import Array
from ..criteria import Candidate
from ..design import Column, Rounding, Spec, with_implied_terms
from ..design.formulas import Factor, term_name
from ..errors import ModelError, listing
from ..estimation import (
    Estimates,
    Fit,
    FullRankModel,
    alias_coefficients,
    fit_like,
)
from ..inference import TIDY, critical_value, degrees_of_freedom, f_row, t_columns
from ..progress import Progress
from ..selection import Choice, SelectedModel
from .line import NO_GAP, Line, gap_of, line_through, selected_at
from .meaning import held_at_origin
from .truncated import Truncated, truncated_f

_NUMBERS = ["effect", "sd", "df", "low", "high", "term_p_value"]
GAP_COLUMNS = ["term", *_NUMBERS, "status", "estimand", "whole_term"]
FULL_MODEL = "the coefficient in the full model"
_NEGLIGIBLE = 1e-8  # A p-value that would lead to the same conclusion if it were 1,000 times more.
_OTHER_WAYS = 'Use average(), or select again with inference="split".'


def gaps_of(outcome: SelectedModel, reported: Estimates, progress: bool | None) -> pd.DataFrame:
    """For each chosen coefficient, the full model's estimate and its gap in standard errors.

    `reported` are the chosen model's estimates, whose method and tests the full model takes.
    """
    full = _FullModel(outcome, reported)
    space = outcome.searched.scorer.space
    chosen = [entry for entry in space.fixed if entry.bit & outcome.choice.support]
    chosen = chosen[space.spec.family.has_thresholds :]  # The thresholds hold the intercept.
    rows: list[tuple] = []
    with Progress(progress, "Selective intervals", "lines") as bar:
        for entry in chosen:
            for row in full.rows(entry):
                rows.append((*row, term_name(entry.term)))
                bar.advance()
    return pd.DataFrame(rows, columns=GAP_COLUMNS).astype(dict.fromkeys(_NUMBERS, float))


def selective_table(gaps: pd.DataFrame, alpha: float) -> pd.DataFrame:
    effect, sd, df = (gaps[name].to_numpy() for name in ("effect", "sd", "df"))
    table = t_columns(effect, sd, df, 0.0, check_alpha(alpha)).set_axis(TIDY, axis=1)
    for j in np.flatnonzero(gaps["low"] < gaps["high"]).tolist():
        law = Truncated(effect[j] / sd[j], df[j], gaps["low"][j], gaps["high"][j])
        shares = {"estimate": 0.5, "conf_low": alpha / 2, "conf_high": alpha / 2}
        for name, share in shares.items():
            table.loc[j, name] = sd[j] * law.mean_with(share, larger=name != "conf_high")
        table.loc[j, "p_value"] = law.p_value()
    term_p_values = gaps["term_p_value"].fillna(table["p_value"])
    parts = [gaps["term"], table, gaps["whole_term"], term_p_values, gaps[["status", "estimand"]]]
    return pd.concat(parts, axis=1)


class _FullModel:
    """The fit with every fixed candidate, and the lines through the data that it defines."""

    def __init__(self, outcome: SelectedModel, reported: Estimates) -> None:
        self._searched, self._fit = outcome.searched, _full_fit(outcome, reported)
        self._candidates = self._searched.scorer.models.design.spec.fixed
        self._places = {column: j for j, column in enumerate(self._fit.spec.fixed)}
        self._among_candidates = [self._candidates.index(column) for column in self._places]
        dropped = [column for column in self._candidates if column not in self._places]
        assert self._fit.design is not None
        spanning = alias_coefficients(self._fit.design.sample(), dropped)
        self._estimable = {column for column, j in self._places.items() if not spanning[:, j].any()}

    def _line(self, entry: Candidate, direction: Array, observed: float) -> Line:
        change = np.zeros(len(self._candidates))
        change[self._among_candidates] = direction
        return line_through(self._searched, entry.bit, change, observed)

    def rows(self, entry: Candidate) -> Iterator[tuple]:
        """The term's rows of `gaps_of`, up to the `estimand`."""
        columns = [self._candidates[j] for j in entry.columns]
        if not self._estimable.issuperset(columns):
            why = "undefined, because other candidates span the term"
            yield from ((column.name, *[nan] * 6, "spanned", why) for column in columns)
            return
        beta, cov = self._fit.estimates.beta, self._fit.estimates.cov
        places = [self._places[column] for column in columns]
        contrasts = np.eye(len(beta))[places]
        status, p_value = self._term_test(entry, contrasts)
        dfs = degrees_of_freedom(self._fit, contrasts)
        for column, j, df in zip(columns, places, dfs, strict=True):
            sd, gap = sqrt(cov[j, j]), NO_GAP
            if status == "adjusted":
                gap = gap_of(self._line(entry, cov[j] / sd, beta[j] / sd))
            own = "certain" if status == "adjusted" and gap == NO_GAP else status
            yield (
                column.name,
                beta[j],
                sd,
                df,
                *gap,
                p_value,
                own,
                _estimand(self._fit.spec, column),
            )

    def _term_test(self, entry: Candidate, contrasts: Array) -> tuple[str, float]:
        """The term's status; and for several coefficients, their joint p-value.

        The line for that scales them all together, which leaves their direction as it is.
        """
        beta, cov, count = self._fit.estimates.beta, self._fit.estimates.cov, len(contrasts)
        test = f_row(self._fit, contrasts, np.zeros(count))
        ordinary = test["pvalue"] if count > 1 else nan
        if entry.bit & self._searched.scorer.space.kept:
            return "kept", ordinary
        weights = (
            contrasts.T @ np.linalg.lstsq(contrasts @ cov @ contrasts.T, contrasts @ beta, None)[0]
        )
        size = sqrt(max(weights @ beta, 1e-18))
        line = self._line(entry, cov @ weights / size, size)
        # A gap that is further away than this moves no end of an interval by 0.01 standard errors.
        reach = float(sum(critical_value(np.array(test["df_denom"]), a) for a in (0.01, 0.02)))
        if test["pvalue"] < _NEGLIGIBLE and selected_at(line, max(size - reach, 0.0)):
            return "certain", ordinary
        if count == 1:
            return "adjusted", nan
        low, high = test["fvalue"] * (np.maximum(gap_of(line), 0.0) / size) ** 2
        return "adjusted", truncated_f(test["fvalue"], count, test["df_denom"], low, high)


def _full_fit(outcome: SelectedModel, reported: Estimates) -> Fit:
    """It has every random term too, so that a slope that was missed still counts.

    A singular fit of few groups has errors that are far too small. It gives way to one with only
    the chosen correlations; and if that cannot be fitted either, to the chosen random part.
    """
    models = outcome.searched.scorer.models
    design, space = models.design, models.space
    if design.spec.priors:
        raise ModelError(f"Selective intervals are for estimates without priors. {_OTHER_WAYS}")
    if len(design.spec.fixed) >= design.nobs:
        raise ModelError(
            f"Selective intervals need the model with every fixed candidate, and its "
            f"{len(design.spec.fixed):,} columns are too many for {design.nobs:,} rows. Select "
            'again with inference="split".'
        )

    def with_every_fixed_term(support: int) -> Fit:
        choice = Choice(models, support | sum(entry.bit for entry in space.fixed), Rounding.SHORT)
        whole = with_implied_terms(choice.design(choice.formula(), design))
        return fit_like(reported, FullRankModel.of(whole))

    with suppress(ModelError):
        fit: Fit = fit_like(reported, FullRankModel.of(design, models.source))
        if _is_proper(fit) and not (fit.estimates.singular and _has_few_groups(fit)):
            return fit
    chosen, random = outcome.choice.support, sum(entry.bit for entry in space.random)
    with suppress(ModelError):
        fit = with_every_fixed_term(models.allowed(space.close(chosen | random) | space.all_extras))
        if _is_proper(fit):
            return fit
    fit = with_every_fixed_term(chosen)
    if not fit.estimates.converged:
        needed = "Selective intervals need the model with every fixed candidate, which"
        if separated := fit.estimates.separated:
            raise ModelError(
                f"{needed} has infinite estimates for {listing(separated)}. Leave that out, or "
                'select again with priors="weak" and use average().'
            )
        raise ModelError(f"{needed} does not converge. {_OTHER_WAYS}")
    return fit


def _is_proper(fit: Fit) -> bool:
    return fit.estimates.converged and not fit.estimates.unbounded


def _has_few_groups(fit: Fit) -> bool:
    """Whether a factor has fewer than the customary ten levels for each of its random effects."""
    return any(len(fit.spec.levels[p.name]) < 10 * len(p.columns) for p in fit.spec.random)


def _estimand(spec: Spec, column: Column) -> str:
    def origin(factor: Factor) -> str:
        variable = spec.variables.get(factor)
        if variable is None or variable.contrasts is None:
            return "0"
        return (
            "averaged over its levels"
            if variable.contrasts.any(axis=0).all()
            else "at its baseline"
        )

    places = [f"{factor.name} is {origin(factor)}" for factor in held_at_origin(spec, column.term)]
    return FULL_MODEL + f", where {' and '.join(places)}" * bool(places)
