"""Selection from the maximal model of a crossed experiment, beside lmerTest's `step`.

On the full design `step` takes very long, so its rule is also run with mixedsel's fits. On a
smaller design the two are checked to choose the same terms.
"""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import chi2

import mixedsel
from benchmarks import designs, peers
from benchmarks.common import arguments, duration, header, mean_and_error, row

Terms = Mapping[str, Sequence[str]]  # For "fixed" and for each grouping factor.
GROUPS = ("subject", "item")


def formula_of(terms: Terms) -> str:
    """With || each slope is a term of its own for `step`, which is also its faster case."""

    def written(side: str) -> str:
        slopes = [term for term in terms[side] if term != "Intercept"]
        return " + ".join(["1" if "Intercept" in terms[side] else "0", *slopes])

    return f"y ~ {written('fixed')}" + "".join(f" + ({written(g)} || {g})" for g in GROUPS)


def by_mixedsel(data: pd.DataFrame, maximal: Terms, criterion: str = "bayes") -> Terms:
    results = mixedsel.from_formula(formula_of(maximal), data, criterion=criterion)
    return {"fixed": results.selected_fixed, **results.selected_random}


def by_step(data: pd.DataFrame, maximal: Terms) -> Terms:
    stepped = peers.lmertest_step(data, formula_of(maximal))
    return {"fixed": stepped.fixed, **stepped.random}


def by_steps_rule(data: pd.DataFrame, maximal: Terms) -> Terms:
    """Drop random terms by REML likelihood ratios at 0.1, then fixed ones by t tests at 0.05."""

    def fit(terms: Terms) -> mixedsel.MixedResults:
        return mixedsel.MixedModel.from_formula(formula_of(terms), data).fit()

    def without(side: str, term: str) -> Terms:
        return {**current, side: [other for other in current[side] if other != term]}

    current = maximal
    while smaller := [without(group, term) for group in GROUPS for term in current[group]]:
        llfs = [fit(terms).llf for terms in smaller]
        if chi2.sf(2 * (fit(current).llf - max(llfs)), 1) <= 0.1:
            break
        current = smaller[np.argmax(llfs)]
    while (pvalues := fit(current).pvalues.drop("Intercept")).max() > 0.05:
        current = without("fixed", pvalues.idxmax())
    return current


def compare(
    title: str,
    methods: dict[str, Callable[..., Terms]],
    terms: Sequence[str],
    seeds: range,
    *size: int,
) -> None:
    """The first method is the one that the others' times are divided by."""
    maximal = dict.fromkeys(["fixed", *GROUPS], ("Intercept", *terms))
    problems = [designs.experiment(seed, *size, terms=terms) for seed in seeds]
    header(title, "Accuracy", "Median time", "Ratio", "Same terms as the row above")
    medians, above = [], None
    for name, method in methods.items():
        seconds, chosen = [], []
        for data, _ in problems:
            start = time.perf_counter()
            found = method(data, maximal)
            seconds.append(time.perf_counter() - start)
            chosen.append([[term in found.get(side, ()) for term in terms] for side in maximal])
        truth = [
            [[term in real[side] for term in terms] for side in maximal] for _, real in problems
        ]
        medians.append(statistics.median(seconds))
        same = (
            ""
            if above is None
            else f"{np.equal(chosen, above).all(axis=(1, 2)).sum()} of {len(seeds)}"
        )
        accuracy = mean_and_error(np.equal(chosen, truth).mean(axis=(1, 2)))
        row(name, accuracy, duration(medians[-1]), f"{medians[-1] / medians[0]:.0f}×", same)
        above = chosen


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="of the full design")
    parser.add_argument("--step-seeds", type=int, default=10, help="for lmerTest itself")
    parser.add_argument("--full-step", action="store_true", help="run lmerTest on the full design")
    given = parser.parse_args()
    names = ("bayes", "adaptive_bic", "bic", "ebic", "jones_bic", "aic")
    ours = {f"`{name}`": partial(by_mixedsel, criterion=name) for name in names}
    rule = {"`step`'s rule, with mixedsel's fits": by_steps_rule}
    real = {"lmerTest's `step`": by_step}
    mixedsel.from_formula("y ~ a + (1 | item)", designs.experiment(0)[0])
    small, title = ("a", "b", "ab"), "24 subjects × 16 items, 2 × 2"
    compare(title, {"`bayes`": by_mixedsel} | rule, small, range(1000, 1100), 24, 16)
    compare(
        "40 subjects × 32 items, 2 × 2 × 2",
        ours | rule | (real if given.full_step else {}),
        designs.FACTORIAL,
        range(1000, 1000 + given.seeds),
    )
    if given.step_seeds:
        compare(title, rule | real, small, range(given.step_seeds), 24, 16)
