"""The accuracy of selections for binary and count responses."""

import time
from functools import partial

import numpy as np

import mixedsel
from benchmarks import studies
from benchmarks.common import arguments, duration, each, header, mean_and_error, row
from benchmarks.ordinary import CRITERIA, accuracies


def logistic_outcome(seed: int, p: int) -> list[float]:
    study = studies.logistic(seed, p)
    mixedsel.MixedModel.from_formula("y ~ (1 | g)", study.data, family="binomial").fit()  # Warm up.
    start = time.perf_counter()
    results = mixedsel.from_formula(study.formula, study.data, family="binomial")
    seconds = time.perf_counter() - start
    sides = results.selected_fixed, results.selected_random["g"]
    found = np.array([[term in side for term in study.fixed] for side in sides])
    return [study.accuracy(*sides), seconds, *found[:, :2].mean(axis=1), *found[:, 2:].mean(axis=1)]


def logistic(seeds: range) -> None:
    header("p", "Accuracy", "Median time", "Longest", "Fixed: found, false", "Random: found, false")
    for p in (10, 50):
        accuracy, seconds, *shares = each(logistic_outcome, seeds, p).T
        rates = (f"{shares[j].mean():.1%}, {shares[j + 2].mean():.1%}" for j in range(2))
        row(
            p,
            mean_and_error(accuracy),
            duration(np.median(seconds)),
            duration(seconds.max()),
            *rates,
        )


def criteria(seeds: range) -> None:
    header("`ordinary`", *(f"`{name}`" for name in CRITERIA))
    for family in ("binomial", "poisson"):
        design = partial(studies.ordinary, family=family)
        first, *others = each(accuracies, seeds, design, CRITERIA, family=family).T
        row(family, mean_and_error(first), *(f"{own.mean():.3f}" for own in others))


PARTS = {part.__name__: part for part in (logistic, criteria)}

if __name__ == "__main__":
    parser = arguments(__doc__, PARTS)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    given = parser.parse_args()
    for part in given.parts:
        PARTS[part](range(given.first_seed, given.first_seed + given.seeds))
