"""Spatial and ARMA noise and related levels: the speed of their fits, and the false terms."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import mixedsel
from benchmarks import peers
from benchmarks.against_commit import DATA, table
from benchmarks.common import arguments, duration, each, header, mean_and_error, row, timed
from benchmarks.speed import fit_of

CANDIDATES = [f"x{j}" for j in range(8)]  # The first two are real.
# Each design gives draws with its dependence, the rows' other columns, and the random part. Then
# come the options that offer the dependence, and the random part of a model that ignores it.
Design = tuple[Callable[[], np.ndarray], dict[str, Any], str, dict[str, Any], str]


def field(rng: np.random.Generator, kind: str, power: int) -> Design:
    """200 scattered plots, with a nugget of 0.2."""
    places = rng.uniform(0, 10, (200, 2))
    root = np.linalg.cholesky(
        0.8 * np.exp(-((cdist(places, places) / 2) ** power)) + 0.2 * np.eye(200)
    )
    options = {"correlation": kind, "coordinates": ["u", "v"], "nugget": True}
    columns = {"u": places[:, 0], "v": places[:, 1], "all": 0}
    return lambda: root @ rng.standard_normal(200), columns, "", options, " + (0 | all)"


def arma_draws(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    """Series with φ = 0.7 and θ = 0.4, scaled to a variance of 1."""
    return (
        lfilter([1, 0.4], [1, -0.7], rng.standard_normal((count, length + 50)))[:, 50:].ravel()
        / 1.84
    )


def series(rng: np.random.Generator) -> Design:
    options = {"correlation": "arma", "order": (1, 1), "time": "t"}
    return (
        partial(arma_draws, rng, 1, 300),
        {"t": range(300), "all": 0},
        "",
        options,
        " + (0 | all)",
    )


def panel(rng: np.random.Generator) -> Design:
    """20 states in 15 years."""
    (state, year), bars = np.indices((20, 15)).reshape(2, -1), " + (1 | state) + (1 | year)"

    def draw() -> np.ndarray:
        return arma_draws(rng, 20, 15) + 0.5 * rng.standard_normal(15)[year]

    options = {"correlation": "arma", "order": (1, 1), "time": "year", "within": "state"}
    return draw, {"state": state, "year": year}, bars, options, bars


def phylogeny(rng: np.random.Generator) -> Design:
    """Two rows for each species of a real tree."""
    tree = mixedsel.datasets.load("offspring_tree").set_index("species")
    root, codes = np.linalg.cholesky(tree + 1e-9 * np.eye(120)), np.arange(240) // 2

    def draw() -> np.ndarray:
        return (root @ rng.standard_normal(120))[codes] + 0.5 * rng.standard_normal(240)

    columns = dict.fromkeys(["species", "phylogeny"], tree.index[codes])
    bars = " + (1 | species) + (1 | phylogeny)"
    return draw, columns, bars, {"level_cov": {"phylogeny": tree}}, " + (1 | species)"


DESIGNS: dict[str, Callable[[np.random.Generator], Design]] = {
    "Exponential field": partial(field, kind="exponential", power=1),
    "Gaussian field": partial(field, kind="gaussian", power=2),
    "ARMA series": series,
    "Panel": panel,
    "Phylogeny": phylogeny,
}


def kept(seed: int, name: str) -> list[float]:
    """The shares of false and of real terms that are kept: without the offer, and with it.

    The candidates have the same dependence as the noise, which is what makes false ones look real.
    """
    draw, columns, bars, options, plain = DESIGNS[name](np.random.default_rng(seed))
    data = pd.DataFrame({x: draw() for x in CANDIDATES} | columns)
    data["y"], shares = 0.35 * data.x0 - 0.25 * data.x1 + draw(), []
    for random, offered in (plain, {}), (bars, options):
        with warnings.catch_warnings(action="ignore"):
            results = mixedsel.from_formula(
                f"y ~ {' + '.join(CANDIDATES)}{random}", data, **offered
            )
        chosen = np.isin(CANDIDATES, results.selected_fixed)
        shares += [chosen[2:].mean(), chosen[:2].mean()]
    return shares


def false_terms(seeds: int) -> None:
    header("Design", "False terms, ignored", "Real", "False terms, offered", "Real")
    for name in DESIGNS:
        row(name, *map(mean_and_error, each(kept, range(5000, 5000 + seeds), name).T))


def against(name: str, package: str, call: str, data: pd.DataFrame, fit: Callable[[], Any]) -> None:
    repeats = 5 if package == "nlme" else 1
    [theirs], (ours, results) = peers.r_fits(package, call, [data], repeats), timed(fit, repeats)
    ratio, gap = f"{theirs.median / ours:.1f}×", f"{results.llf - theirs.llf:+.0e}"
    row(name, duration(ours), duration(theirs.median), ratio, gap)


def nlme() -> None:
    header("Model", "mixedsel", "nlme", "Ratio", "Our log-likelihood less theirs")
    for case in json.loads((DATA.parent / "dependence.json").read_text())["nlme"]:
        if case["reml"]:
            fit = partial(
                fit_of, case["formula"], data := table(case["data"]), True, **case["options"]
            )
            against(case["name"].removesuffix(" REML"), "nlme", case["call"], data, fit)


def metafor() -> None:
    """2,000 levels whose correlation falls with their distance on a line. metafor takes long."""
    rng, levels = np.random.default_rng(0), np.arange(2000)
    matrix, variances = 0.99 ** abs(levels[:, None] - levels), rng.uniform(0.05, 0.3, 2000)
    y = rng.multivariate_normal(
        np.zeros(2000), 0.3 * matrix + np.diag(variances + 0.1), method="cholesky"
    )
    data = pd.DataFrame({"y": y, "v": variances, "species": levels, "phylogeny": levels})
    call = (
        "rma.mv(y, v, random = list(~ 1 | species, ~ 1 | phylogeny), data = table, method = "
        "'ML', R = list(phylogeny = outer(setNames(nm = 0:1999), setNames(nm = 0:1999), \\(a, b) "
        "0.99^abs(a - b))))"
    )
    options = {"obs_var": "v", "level_cov": {"phylogeny": pd.DataFrame(matrix)}}
    fit = partial(fit_of, "y ~ 1 + (1 | species) + (1 | phylogeny)", data, False, **options)
    header("Model", "mixedsel", "metafor", "Ratio", "Our log-likelihood less theirs")
    against("2,000 related levels", "metafor", call, data, fit)


PARTS = {part.__name__: part for part in (false_terms, nlme, metafor)}

if __name__ == "__main__":
    parser = arguments(__doc__, PARTS)
    parser.add_argument("--seeds", type=int, default=40, help="for each design of false_terms")
    given = parser.parse_args()
    for part in given.parts:
        PARTS[part](*[given.seeds] * (part == "false_terms"))
