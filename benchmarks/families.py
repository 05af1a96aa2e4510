"""Binary and count responses: hard fits beside glmmTMB's, and the accuracy of selections."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

import mixedsel
from benchmarks import peers, studies
from benchmarks.common import arguments, duration, each, header, mean_and_error, row
from benchmarks.ordinary import CRITERIA, accuracies

R_FAMILIES = {"binomial": "binomial", "poisson": "poisson", "negative_binomial": "nbinom2"}
FORMULAS = [f"y ~ x + z + offset(o) + {bar}" for bar in ("(1 | g)", "(x | g)", "(1 | g) + (1 | h)")]


def hard_problem(seed: int) -> tuple[pd.DataFrame, str, str]:
    """Rare events, counts near 10⁶, large offsets, groups of one row, and zero variances."""
    rng = np.random.default_rng(seed)
    family, formula = list(R_FAMILIES)[seed % 3], FORMULAS[seed // 3 % 3]
    m = int(rng.choice([6, 15, 40]))
    g = np.repeat(np.arange(m), np.where(rng.random(m) < 0.3, 1, rng.integers(3, 25, m)))
    h, (x, z) = rng.integers(5, size=len(g)), rng.standard_normal((2, len(g)))
    effects = rng.standard_normal((m + 5, 2)) * rng.choice([0, 0.3, 1.5], 2) * [1, 0.5]
    level = rng.choice([0, -3.0] if family == "binomial" else [-2.5, 1, 13.8])
    eta = level + 0.5 * x + effects[g, 0] + effects[g, 1] * x * ("(x" in formula)
    eta += 0.5 * effects[m + h, 0] * ("h)" in formula)
    spread = rng.choice([0, 1.0]) * rng.standard_normal(len(g))
    mu = np.exp(eta + spread)
    if family == "negative_binomial":
        mu *= rng.gamma(size := rng.choice([0.5, 5, 1e4]), 1 / size, len(g))
    y = rng.binomial(1, special.expit(eta + spread)) if family == "binomial" else rng.poisson(mu)
    y[0] = max(y[0], 1)
    columns = {"y": y, "x": x, "z": z, "o": spread + rng.choice([0, 20.0]), "g": g, "h": h}
    return pd.DataFrame(columns), formula, family


def hard_fit(seed: int) -> list[float]:
    """The log-likelihood; whether converged; whether separated; what another optimiser adds."""
    data, formula, family = hard_problem(seed)
    if seed % 2:  # The same model, so glmmTMB has the easier table.
        data = data.assign(x=1e6 * data.x + 1e7, z=1e-6 * data.z)
    with warnings.catch_warnings(action="ignore"):
        results = mixedsel.MixedModel.from_formula(formula, data, family=family).fit()
        point = results._fit.solution.best.point
        scales = np.sqrt(results._fit.solution.best.cov.diagonal())
        found = optimize.minimize(
            lambda step: point.moved(step * scales).value,
            0 * point.x,
            method="Nelder-Mead",
            options={
                "initial_simplex": 0.1 * np.tri(len(scales) + 1, len(scales), -1),
                "maxfev": 300,
            },
        )
    return [
        results.llf,
        results.converged,
        bool(results._estimates.separated),
        point.value - found.fun,
    ]


def hard(seeds: range) -> None:
    llf, converged, separated, gain = each(hard_fit, seeds).T
    problems, theirs = [hard_problem(seed) for seed in seeds], np.full(len(seeds), np.nan)
    for kind in {own[1:] for own in problems} if peers.available("glmmTMB") else ():
        places = [j for j, own in enumerate(problems) if own[1:] == kind]
        call = f"glmmTMB({kind[0]}, table, {R_FAMILIES[kind[1]]})"
        if kind[1] == "negative_binomial":  # Past this size its log-likelihood is rounding error.
            call = f"if (sigma(m <- {call}) < 1e7) m else glmmTMB({kind[0]}, table, poisson)"
        runs = peers.r_fits("glmmTMB", call, [problems[j][0] for j in places], 1)
        theirs[places] = [run.llf for run in runs]
    header(f"Of {len(seeds)} problems", "Count", "Seeds")
    for name, found in {
        "Converged": converged > 0,
        "Separated, and said so": separated > 0,
        "Neither": converged + separated == 0,
        "Converged, but Nelder-Mead gains 10⁻⁴": (converged > 0) & (gain > 1e-4),
        "More than 10⁻³ below glmmTMB": llf < theirs - 1e-3,
        "More than 10⁻³ above glmmTMB": llf > theirs + 1e-3,
    }.items():
        row(name, found.sum(), np.array(seeds)[found].tolist() if found.sum() < 12 else "")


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


PARTS = {
    part.__name__: (part, seeds) for part, seeds in ((hard, 500), (logistic, 100), (criteria, 100))
}

if __name__ == "__main__":
    parser = arguments(__doc__, PARTS)
    parser.add_argument(
        "--seeds", type=int, help="by default 500 hard problems, and 100 of the others"
    )
    parser.add_argument("--first-seed", type=int, default=1000)
    given = parser.parse_args()
    for part, count in map(PARTS.get, given.parts):
        part(range(given.first_seed, given.first_seed + (given.seeds or count)))
