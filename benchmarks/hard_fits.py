"""Hard problems for each family, fitted beside glmmTMB or clmm.

They have rare events, counts near 10⁶, large offsets, groups of one row, zero variances, columns in
extreme units, and parameters at the limits where the family becomes a simpler one.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

import mixedsel
from benchmarks import peers
from benchmarks.common import arguments, each, header, row

FORMULAS = [f"y ~ x + z + offset(o) + {bar}" for bar in ("(1 | g)", "(x | g)", "(1 | g) + (1 | h)")]
Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]
TRIALS = 12


def poisson(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.poisson(np.exp(eta))


def counts(size: Callable[[np.random.Generator, np.ndarray], Any]) -> Draw:
    """Poisson counts whose rates are gamma, with this size."""
    return lambda rng, eta: rng.poisson(rng.gamma(k := size(rng, np.exp(eta)), np.exp(eta) / k))


def with_zeros(draw: Draw) -> Draw:
    return lambda rng, eta: draw(rng, eta) * (rng.random(len(eta)) > rng.choice([0.02, 0.3, 0.6]))


def shares(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    shapes = rng.choice([2, 20, 1e4]) * special.expit([eta, -eta])
    return np.clip(rng.beta(*shapes), 1e-12, 1 - 1e-12)


def amounts(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.gamma(shape := rng.choice([0.5, 5, 1e3]), np.exp(eta) / shape)


def ratings(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    cuts = np.sort(rng.normal(0, 1.5, rng.choice([2, 4, 9])))
    return np.digitize(eta + rng.logistic(size=len(eta)), cuts)


class Kind(NamedTuple):
    """`levels` are the intercepts to draw from, and `theirs` is the rest of glmmTMB's call."""

    options: dict[str, Any]
    levels: tuple[float, ...]
    draw: Draw
    theirs: str


NBINOM2 = counts(lambda rng, mean: rng.choice([0.5, 5, 1e4]))
RATES, MODEST = (-2.5, 1, 13.8), (0, 1, 4)
KINDS = {
    "binomial": Kind({}, (0, -3), lambda rng, eta: rng.binomial(1, special.expit(eta)), "binomial"),
    "poisson": Kind({}, RATES, poisson, "poisson"),
    "negative_binomial": Kind({}, RATES, NBINOM2, "nbinom2"),
    "nbinom1": Kind(
        {}, RATES, counts(lambda rng, mean: mean / rng.choice([1e-3, 1, 20])), "nbinom1"
    ),
    "beta_binomial": Kind(
        {"trials": TRIALS},
        (0, -3),
        lambda rng, eta: rng.binomial(TRIALS, shares(rng, eta)),
        "betabinomial",
    ),
    "beta": Kind({}, (0, -2), shares, "beta_family"),
    "gamma": Kind({}, RATES, amounts, 'Gamma("log")'),
    "student_t": Kind(
        {},
        (0, 1e3),
        lambda rng, eta: eta + rng.standard_t(rng.choice([2, 5, 1e4]), len(eta)),
        "t_family",
    ),
    "ordinal": Kind({}, (0, -2), ratings, ""),
    "poisson inflated": Kind({}, MODEST, with_zeros(poisson), "poisson, ~1"),
    "negative_binomial inflated": Kind({}, MODEST, with_zeros(NBINOM2), "nbinom2, ~1"),
    "poisson hurdle": Kind({}, MODEST, with_zeros(poisson), "truncated_poisson, ~1"),
    "negative_binomial hurdle": Kind({}, MODEST, with_zeros(NBINOM2), "truncated_nbinom2, ~1"),
    "gamma hurdle": Kind({}, RATES, with_zeros(amounts), 'ziGamma("log"), ~1'),
    "beta hurdle": Kind({}, (0, -2), with_zeros(shares), "beta_family, ~1"),
}


def hard_problem(seed: int, name: str) -> tuple[pd.DataFrame, str]:
    rng, formula, kind = np.random.default_rng(seed), FORMULAS[seed % 3], KINDS[name]
    m = int(rng.choice([6, 15, 40]))
    g = np.repeat(np.arange(m), np.where(rng.random(m) < 0.3, 1, rng.integers(3, 25, m)))
    h, (x, z) = rng.integers(5, size=len(g)), rng.standard_normal((2, len(g)))
    effects = rng.standard_normal((m + 5, 2)) * rng.choice([0, 0.3, 1.5], 2) * [1, 0.5]
    eta = rng.choice(kind.levels) + 0.5 * x + effects[g, 0] + effects[g, 1] * x * ("(x" in formula)
    eta += 0.5 * effects[m + h, 0] * ("h)" in formula)
    spread = rng.choice([0, 1.0]) * rng.standard_normal(len(g))
    y = kind.draw(rng, eta + spread)
    y[0] = y[0] or (y.max() or 1)
    columns = {"y": y, "x": x, "z": z, "o": spread + rng.choice([0, 20.0]), "g": g, "h": h}
    return pd.DataFrame(columns), formula


def hard_fit(seed: int, name: str) -> list[float]:
    """The log-likelihood; whether converged; whether separated; what another optimiser adds."""
    (data, formula), (family, *zero) = hard_problem(seed, name), name.split()
    if seed % 2:  # The same model, so the peer has the easier table.
        data = data.assign(x=1e6 * data.x + 1e7, z=1e-6 * data.z)
    options = {"family": family, "zero": zero[0] if zero else None, **KINDS[name].options}
    with warnings.catch_warnings(action="ignore"):
        results = mixedsel.MixedModel.from_formula(formula, data, **options).fit()
        best = results._fit.solution.best
        scales = np.sqrt(best.cov.diagonal())
        simplex = 0.1 * np.tri(len(scales) + 1, len(scales), -1)
        found = optimize.minimize(
            lambda step: best.point.moved(step * scales).value,
            0 * scales,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "maxfev": 300},
        )
    separated = bool(results._estimates.separated)
    return [results.llf, results.converged, separated, best.point.value - found.fun]


def peer_call(name: str, formula: str) -> tuple[str, str]:
    """The R package and its call. Past some size, glmmTMB's log-likelihood is rounding error."""
    if name == "ordinal":
        return "ordinal", f"clmm({formula.replace('y ~', 'ordered(y) ~')}, table)"
    if "trials" in KINDS[name].options:
        formula = formula.replace("y ~", f"cbind(y, {TRIALS} - y) ~")
    call = f"glmmTMB({formula}, table, {KINDS[name].theirs})"
    limits = {"nbinom2": "poisson", "nbinom1": "poisson", "betabinomial": "binomial"}
    for family, limit in limits.items():
        if family in call:
            call = f"if (abs(log10(sigma(m <- {call}))) < 7) m else {call.replace(family, limit)}"
    if name == "student_t":  # Its last parameter is the log of the degrees of freedom.
        call = f"if (tail((m <- {call})$fit$par, 1) < 16) m else glmmTMB({formula}, table)"
    if name.endswith("inflated"):  # It can run into a spike of Laplace's formula, and says so.
        call = f"{{m <- {call}; stopifnot(m$fit$convergence == 0); m}}"
    return "glmmTMB", call


def peer_fits(seeds: range, name: str) -> np.ndarray:
    problems, theirs = [hard_problem(seed, name) for seed in seeds], np.full(len(seeds), np.nan)
    for formula in FORMULAS:
        package, call = peer_call(name, formula)
        places = [j for j, problem in enumerate(problems) if problem[1] == formula]
        if places and peers.available(package):
            runs = peers.r_fits(package, call, [problems[j][0] for j in places], 1)
            theirs[places] = [run.llf for run in runs]
    return theirs


def main() -> None:
    parser = arguments(__doc__, KINDS)
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=1000)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    header(
        *(f"Of {len(seeds)} problems", "Converged", "Separated, and said so", "Neither"),
        *("Nelder-Mead gains 10⁻⁴", "10⁻³ below the peer", "10⁻³ above it"),
    )

    def listed(found: np.ndarray) -> str:
        return f"{found.sum()}" + f" {np.array(seeds)[found].tolist()}" * bool(found.any())

    for name in given.parts:
        llf, converged, separated, gain = each(hard_fit, seeds, name).T
        theirs = peer_fits(seeds, name)
        faults = converged + separated == 0, (converged > 0) & (gain > 1e-4), llf < theirs - 1e-3
        counted = int(converged.sum()), int(separated.sum())
        row(name, *counted, *map(listed, faults), np.sum(llf > theirs + 1e-3))


if __name__ == "__main__":
    main()
