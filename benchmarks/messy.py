"""Selections on messy studies: under the usual family, under the right one, and with "auto"."""

import time
import warnings
from typing import Any

import numpy as np

import mixedsel
from benchmarks import studies
from benchmarks.common import arguments, each, header, mean_and_error, row
from benchmarks.studies import Study

GAUSSIAN, POISSON = {"family": "gaussian"}, {"family": "poisson"}
# For each kind of noise: the family that a user would name, and the one that suits it best.
KINDS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "normal": ("normal", GAUSSIAN, GAUSSIAN),
    "outliers": ("outliers", GAUSSIAN, {"family": "student_t"}),
    "skewed": ("skewed", GAUSSIAN, {"family": "lognormal"}),
    "poisson": ("normal", POISSON, POISSON),
    "overdispersed": ("overdispersed", POISSON, {"family": "negative_binomial"}),
    "zeros": ("zeros", POISSON, POISSON | {"zero_formula": "~1", "keep_zero": True}),
}


def selection(study: Study, **options: Any) -> tuple[mixedsel.SelectionResults, list[float]]:
    """The results; and their accuracy, their count of false slopes, and their time."""
    start = time.process_time()
    results = mixedsel.from_formula(study.formula, study.data, **options)
    seconds, slopes = time.process_time() - start, results.selected_random["g"]
    false = sum(not study.random[term] for term in slopes[1:])
    return results, [study.accuracy(results.selected_fixed, slopes), false, seconds]


def outcome(seed: int, kind: str) -> list[float]:
    noise, usual, best = KINDS[kind]
    study = studies.ordinary(seed, family=usual["family"], noise=noise)
    with warnings.catch_warnings(action="ignore"):
        auto, as_auto = selection(study, family="auto")
        winner = {"family": auto.family, "zero": auto.zero, "keep_zero": bool(auto.zero)}
        as_winner = selection(study, **winner)[1]
        told = {"zero": "inflated" if "keep_zero" in best else None, "family": best["family"]}
        right = told.items() <= winner.items()
        as_best = as_winner if right else selection(study, **best)[1]
        named, as_usual = selection(study, **usual)
        noted = 'family="auto"' in named.summary().notes[0]
    nulls = sum(not real for real in study.random.values())
    return [
        *as_usual[:2],
        *as_best[:2],
        *as_auto[:2],
        nulls,
        right,
        as_auto[2] / as_winner[2],
        noted,
    ]


def main() -> None:
    parser = arguments(__doc__, KINDS)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=20_000)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    header(
        *("Noise", "Usual family", "Best family", "`auto`", "False slopes: usual, best, `auto`"),
        *("`auto` takes the best", "Its time: median, 95%", "Note shown", "If a slope was false"),
    )
    for kind in given.parts:
        *columns, nulls, right, ratio, noted = each(outcome, seeds, kind).T
        row(
            kind,
            *map(mean_and_error, columns[::2]),
            ", ".join(f"{false.sum() / nulls.sum():.1%}" for false in columns[1::2]),
            f"{right.mean():.0%}",
            ", ".join(f"{value:.1f}×" for value in np.quantile(ratio, [0.5, 0.95])),
            f"{noted.mean():.1%}",
            f"{noted[columns[1] > 0].mean():.1%}",
        )


if __name__ == "__main__":
    main()
