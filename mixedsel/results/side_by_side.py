"""`table`: the estimates of several models side by side."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from ..checks import check_alpha, check_count, check_flags
from ..display import ModelTable, after_selection, p_value, report
from ..errors import OptionError, check_choice, did_you_mean
from ..estimation import Fit
from .averaged import AveragedResults
from .mixed import MixedResults
from .selected import SelectionResults

_SECTIONS = {
    "fixed": "Fixed effects",
    "threshold": "Thresholds",
    "zero": "Zero part",
    "random": "Variation",
}
_BESIDE = {
    "se": "Standard errors are in brackets.",
    "ci": "{level}% confidence intervals are in brackets.",
    "p": "P-values are in brackets.",
}
_NAME = "\0"  # In a note, it stands for the name of the model.
_UNCONVERGED = f"The fit of {_NAME} did not converge."
_WHAT_IT_TAKES = "table takes results of fit or select, of average, or of MixedLM, as table(a, b)."
_RATIOS = {"logit": "odds ratios", "log": "ratios of means"}


class _Column(NamedTuple):
    """One model. `estimates` has the form of `tidy("all")`, and `facts` the last rows."""

    estimates: pd.DataFrame
    facts: Mapping[str, str]
    link: str
    notes: Sequence[str]


def _facts(
    response: str, family: str, method: str, nobs: int, levels: Mapping[str, int]
) -> dict[str, str]:
    counts = {f"Levels of {name}": f"{count:,}" for name, count in levels.items()}
    return {"Response": response, "Family": family, "Method": method, "Rows": f"{nobs:,}", **counts}


def _our_facts(fit: Fit) -> dict[str, str]:
    spec, family = fit.spec, fit.spec.distribution
    event = f" = {spec.outcomes[1]}" if spec.outcomes and not family.has_thresholds else ""
    name = family.name.replace("_", " ") + f", {family.link.name}" * (len(family.links) > 1)
    levels = {part.name: len(spec.levels[part.name]) for part in spec.random if part.columns}
    response = spec.formula.response.name + event
    return _facts(response, name, report.method(fit), fit.estimates.nobs, levels)


def _scores(results: Any, criteria: bool = True) -> dict[str, str]:
    scores = {"Log-likelihood": results.llf} | (
        {"AIC": results.aic, "BIC": results.bic} if criteria else {}
    )
    return {name: f"{value:.1f}" for name, value in scores.items()}


def _ours(results: MixedResults, alpha: float) -> _Column:
    notes = [_UNCONVERGED] * (not results.converged)
    if _is_selective(results):
        notes.append(
            f"The fixed effects of {_NAME} are those of the model with every candidate, and allow "
            "for the selection."
        )
        notes += after_selection.estimand_notes(results.selective(alpha))
    elif isinstance(results, SelectionResults) and results._terms.split is None:
        notes.append(f"The terms of {_NAME} were selected on these data; the brackets ignore that.")
    facts = _our_facts(results._fit) | _scores(results)
    return _Column(results.tidy("all", alpha), facts, results.link, notes)


def _is_selective(results: Any) -> TypeGuard[SelectionResults]:
    return isinstance(results, SelectionResults) and results._selection.gaps is not None


def _averaged(results: AveragedResults, alpha: float) -> _Column:
    members, estimates = results._average.members, results.tidy(alpha=alpha).assign(effect="fixed")
    note = f"{_NAME} is an average of {len(members):,} models, in which an absent term counts as 0."
    link = members[0].spec.family.link.name
    return _Column(estimates, _our_facts(members[0]), link, [note, *results._problems()])


def _theirs(results: Any, alpha: float) -> _Column:
    """With a formula, MixedLM names the random intercept after the groups."""
    from ..peers import free_covariances

    model, count = results.model, results.model.k_fe
    low, high = np.asarray(results.conf_int(alpha))[:count].T
    fixed = pd.DataFrame(
        {
            "effect": "fixed",
            "term": [
                "Intercept" if name == "const" else name.replace("[T.True]", "")
                for name in model.exog_names
            ],
            "estimate": np.asarray(results.fe_params),
            "std_error": np.asarray(results.bse_fe),
            "p_value": np.asarray(results.pvalues)[:count],
            "conf_low": low,
            "conf_high": high,
        }
    )
    names, group = list(model.data.exog_re_names or ()), "Group"
    if model.k_re and (model.exog_re[:, 0] == 1).all():
        group = group if names[0] in ("Intercept", "const") else names[0].removesuffix(" Var")
        names[0] = "Intercept"
    cov, free = np.asarray(results.cov_re), free_covariances(results)
    sds = np.sqrt(cov.diagonal())
    spread = {f"sd({name} | {group})": sd for name, sd in zip(names, sds, strict=True)}
    for i, j in combinations(range(len(names)), 2):
        if free[j, i]:
            both = sds[i] * sds[j] or np.nan
            spread[f"cor({names[i]}, {names[j]} | {group})"] = cov[i, j] / both
    for name, matrices, variance in zip(
        model.exog_vc.names, model.exog_vc.mats, results.vcomp, strict=True
    ):
        intercepts = all((matrix.sum(axis=1) == 1).all() for matrix in matrices)
        spread[f"sd({'Intercept | ' * intercepts}{name})"] = np.sqrt(variance)
    spread["sigma"] = np.sqrt(results.scale)
    random = pd.DataFrame({"effect": "random", "term": list(spread), "estimate": spread.values()})
    levels = {group: model.n_groups} if model.n_groups > 1 else {}
    method = f"{results.method}, MixedLM"
    facts = _facts(model.endog_names, "gaussian", method, int(results.nobs), levels)
    facts |= _scores(results, not results.reml)
    notes = [_UNCONVERGED] * (not results.converged)
    return _Column(pd.concat([fixed, random], ignore_index=True), facts, "identity", notes)


def _column(results: Any, alpha: float) -> _Column:
    from ..peers import is_mixedlm

    if isinstance(results, MixedResults):
        return _ours(results, alpha)
    if isinstance(results, AveragedResults):
        return _averaged(results, alpha)
    if is_mixedlm(results):
        return _theirs(results, alpha)
    raise OptionError(_WHAT_IT_TAKES)


def _merged(orders: Iterable[Iterable[str]]) -> list[str]:
    """All labels, with each new one before the next of its own list that is there already."""
    merged: list[str] = []
    for order in orders:
        place = len(merged)
        for label in reversed(list(order)):
            if label in merged:
                place = merged.index(label)
            else:
                merged.insert(place, label)
    return sorted(merged, key=lambda label: label != "Intercept")


def _number(value: float, digits: int) -> str:
    """A value that would show as 0, or fill the column, gets an exponent."""
    if np.isnan(value):
        return "n/a"
    if value and not 0.5 * 10.0**-digits <= abs(value) < 1e9:
        return f"{value:.1e}"
    return f"{value:.{digits}f}"


def _cell(row: Any, show: str, digits: int, exponentiate: bool) -> str:
    if row.effect == "random":
        return _number(row.estimate, digits)
    exponentiate &= row.effect != "threshold"
    with np.errstate(over="ignore"):
        values = np.array([row.estimate, row.conf_low, row.conf_high])
        estimate, low, high = np.exp(values) if exponentiate else values
    beside = {
        "se": _number(row.std_error * (estimate if exponentiate else 1.0), digits),
        "ci": f"{_number(low, digits)}, {_number(high, digits)}",
        "p": "n/a" if np.isnan(row.p_value) else p_value(row.p_value),
    }
    return f"{_number(estimate, digits)} ({beside[show]})"


def _checked_names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"Model {number + 1}" for number in range(count)]
    if len(listed := [names] if isinstance(names, str) else list(np.ravel(names))) != count:
        raise OptionError(f"names must have one name for each of the {count} models.")
    return list(map(str, listed))


def table(
    *results: Any,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    show: str = "ci",
    digits: int = 2,
    alpha: float = 0.05,
    exponentiate: bool = False,
) -> ModelTable:
    """Put the estimates of models side by side, for a paper.

    Parameters
    ----------
    *results : MixedResults, AveragedResults or MixedLMResults
        One or more results of `fit`, `select` or `average`, or of statsmodels' MixedLM.
    names : list of str, optional
        The heading of each model's column.
    labels : dict, optional
        Other words for some of the rows, such as `{"sex[T.M]": "Male"}`.
    show : {"ci", "se", "p"}, default "ci"
        Whether each coefficient has its confidence interval, standard error or p-value beside it.
    digits : int, default 2
        The number of decimals.
    alpha : float, default 0.05
        Intervals have the level 1 − alpha.
    exponentiate : bool, default False
        Whether to give the coefficients as odds ratios or rate ratios.

    Returns
    -------
    ModelTable
        It prints as text, and has `as_text`, `as_markdown`, `as_html` and `as_latex`.

    Examples
    --------
    >>> import mixedsel
    >>> data = mixedsel.datasets.load("sleepstudy")
    >>> results = mixedsel.MixedModel.from_formula("Reaction ~ Days + (1 | Subject)", data).fit()
    >>> mixedsel.table(results, show="se").as_markdown().splitlines()[4]
    '| Days | 10.47 (0.80) |'
    """
    if not results:
        raise OptionError(_WHAT_IT_TAKES)
    if not isinstance(labels := {} if labels is None else labels, Mapping):
        raise OptionError("labels must be a dict, as {'x': 'Dose'}.")
    check_choice("show", show, _BESIDE)
    check_flags(exponentiate=exponentiate)
    digits, alpha = check_count("digits", digits, 0), check_alpha(alpha)
    if show == "se" and any(map(_is_selective, results)):
        raise OptionError('Selective estimates have no standard errors; use show="ci" or "p".')
    headings = _checked_names(names, len(results))
    columns = [_column(result, alpha) for result in results]
    cells = {
        title: [
            {
                row.term: _cell(row, show, digits, exponentiate)
                for row in column.estimates.itertuples()
                if row.effect == effect
            }
            for column in columns
        ]
        for effect, title in _SECTIONS.items()
    } | {"Fit": [dict(column.facts) for column in columns]}
    known = _merged(own for section in cells.values() for own in section)
    for label in set(labels) - set(known):
        raise OptionError(
            f"labels names {label!r}, which is no row of the table.{did_you_mean(label, known)}"
        )
    sections = [
        (
            title,
            [[str(labels.get(row, row)), *(own.get(row, "") for own in section)] for row in rows],
        )
        for title, section in cells.items()
        if (rows := _merged(section))
    ]
    notes = [_BESIDE[show].format(level=f"{100 * (1 - alpha):g}")]
    if exponentiate:
        kinds = {_RATIOS.get(column.link, "exponentiated") for column in columns}
        notes.insert(0, f"Fixed effects are {kinds.pop() if len(kinds) == 1 else 'exponentiated'}.")
        notes[1:1] = ["Those of the zero part are odds ratios."] * any(cells[_SECTIONS["zero"]])
    if any(column.facts["Method"] == "REML" and "AIC" in column.facts for column in columns):
        notes.append("AIC and BIC are those of the ML fit.")
    for column, name in zip(columns, headings, strict=True):
        notes += [note.replace(_NAME, f"“{name}”") for note in column.notes]
    return ModelTable(headings, sections, notes)
