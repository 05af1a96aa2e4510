"""What goes on the page that `report` writes."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from ..core.correlations import CORRELATIONS
from ..design import Design
from ..display import Picture, table_html
from .figures import WithPlots

_MOST_EFFECTS, _MOST_STUDIES = 8, 100


def tall(rows: int) -> tuple[float, float]:
    """The size of a picture with so many named rows."""
    return 7.0, 1.4 + 0.22 * min(rows, 100)


def effect_parts(results: WithPlots) -> Iterator[str]:
    spec, digest = results._spec, results._fit.digest
    if not any(column.term for column in spec.fixed):
        return
    tests = results.anova().set_axis(["F", "df", "denominator df", "p"], axis=1)
    yield table_html("Type III tests", tests.astype({"df": "Int64"}))
    own = set(results.tidy()["term"]) <= set(spec.fixed_names())  # Selective ones may be recoded.
    draw = partial(results.plot_coefficients, standardize=digest is not None and own)
    yield Picture("The coefficients.", draw, tall(len(spec.fixed))).as_html() + "<br>"
    covariates, shown = {} if digest is None else digest.covariates, dict[str, str | None]()
    for term in sorted({column.term: None for column in spec.fixed}, key=len, reverse=True):
        names = [name for factor in term for name in spec.variables[factor].expression.columns]
        names = sorted(
            dict.fromkeys(n for n in names if n in covariates),
            key=lambda n: covariates[n].levels is not None,
        )
        if names and not {*names} <= {*shown, *shown.values()}:
            few = len(names) > 1 and len(covariates[names[1]].values) <= 8
            shown.setdefault(names[0], names[1] if few else None)
    for x, by in list(shown.items())[:_MOST_EFFECTS]:
        caption = f"Marginal means by {x}{f' and {by}' if by else ''}, with 95% intervals."
        yield Picture(caption, partial(results.plot_effects, x, by, None)).as_html()


def study_parts(results: WithPlots) -> Iterator[str]:
    if results._spec.noise.known and isinstance(results._rows, Design):
        if results.nobs <= _MOST_STUDIES:
            yield Picture(
                "The studies.", partial(results.plot_forest, None), tall(results.nobs + 2)
            ).as_html()
        yield Picture("The funnel.", results.plot_funnel).as_html()


def check_parts(results: WithPlots) -> Iterator[str]:
    if not isinstance(results._rows, Design):
        yield "<p>The model's rows are not at hand, so there are no residuals to show.</p>"
    else:
        yield Picture(
            "The residuals should form a level band, and follow the line.",
            results.plot_residuals,
            (10.0, 3.8),
            2,
        ).as_html()
        if (correlation := results._spec.formula.noise.correlation) and (
            "coordinates" in CORRELATIONS[correlation].options
        ):
            draw = partial(results.plot_variogram, None, 12, None)
            yield Picture("The residuals' variogram should follow the curve.", draw).as_html()
        elif correlation:
            yield Picture(
                "What correlation the noise model leaves.",
                partial(results.plot_autocorrelation, 10, None),
            ).as_html()
        if results._spec.family.transformed or not results._spec.family.linear:
            yield table_html("Tests of the residuals", results.check_residuals())
    for group, effects in results.ranef.items():
        for term in effects.columns[:2]:
            size = (5.6, tall(len(effects))[1] if len(effects) <= 45 else 3.8)
            draw = partial(results.plot_random_effects, term, group)
            yield Picture(f"The random effects of {term}, by {group}.", draw, size).as_html()
    if len(inflation := results.vif()) > 1:
        yield table_html("Variance inflation", pd.DataFrame({"VIF": inflation}))
