"""Time this checkout beside an earlier commit, in two processes that take turns."""

import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import mixedsel
from benchmarks import designs, studies
from benchmarks.common import OUTPUT, arguments, duration, header, model_of, row
from benchmarks.maximal import MAXIMAL

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "reference" / "data"
Work = Callable[[], Any]


def table(name: str) -> pd.DataFrame:
    if name in mixedsel.datasets.names():
        return mixedsel.datasets.load(name)
    return pd.read_csv(DATA / f"{name}.csv.gz")


def fitting(formula: str, data: Any, quadrature: int = 1, **options: Any) -> Work:
    data = table(data) if isinstance(data, str) else data()
    build = partial(mixedsel.MixedModel.from_formula, formula, data, **options)
    return lambda: build().fit(quadrature=quadrature).llf


def selecting(design: Callable[[int], studies.Study], seeds: int, **options: Any) -> Work:
    drawn = [design(seed) for seed in range(seeds)]
    return lambda: [mixedsel.from_formula(s.formula, s.data, **options).summary() for s in drawn]


def maximal_selection(name: str) -> Work:
    table, formula, family = MAXIMAL[name]
    data = table()
    return lambda: mixedsel.from_formula(formula, data, family=family).summary()


def papers_selection() -> Work:
    problems = [designs.stated(seed) for seed in range(3)]
    return lambda: [model_of(problem).select() for problem in problems]


def penalised() -> Work:
    model = model_of(designs.stated(0))
    return lambda: model.fit_regularized("l1", 1.0, standardize=False, tol=1e-5)


def bootstrap() -> Work:
    results = mixedsel.MixedModel.from_formula("y ~ x + f + (x | g)", designs.channels(1)[0]).fit()
    return lambda: results.bootstrap(1000)


def family_selection(family: str) -> Work:
    return selecting(partial(studies.ordinary, family=family), 3, family=family)


TICKS = "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION)"
USE = "use ~ age + livch + urban + (urban | district)"
TALL = "y ~ x1 + x2 + x3 + (x1 | g)"
HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
ANSWERS = "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"
SERIAL = {"correlation": "ar1", "time": "t"}
CASES: dict[str, Callable[[], Work]] = {
    "sleepstudy": partial(fitting, "Reaction ~ Days + (Days | Subject)", "sleepstudy"),
    "nested": partial(fitting, "score ~ gcsecnt + gender + age + (1 | lea/school)", "chem97"),
    "crossed": partial(fitting, "y ~ service + (1 | s) + (1 | d)", "insteval"),
    "tall": partial(fitting, TALL, partial(designs.tall, 1_000_000, 100_000, 3, 1)),
    "ar1": partial(fitting, "y ~ x + t + (1 | g)", partial(designs.visits, 2_000), **SERIAL),
    "cbpp": partial(fitting, HERDS, "cbpp", family="binomial"),
    "contraception": partial(fitting, USE, "contraception", family="binomial"),
    "probit": partial(fitting, USE, "contraception", family="binomial", link="probit"),
    "quadrature": partial(fitting, USE, "contraception", 7, family="binomial"),
    "verbagg": partial(fitting, ANSWERS, "verbagg", family="binomial"),
    "poisson": partial(fitting, TICKS + " + (1 | INDEX)", "grouseticks", family="poisson"),
    "negative_binomial": partial(fitting, TICKS, "grouseticks", family="negative_binomial"),
    "tall_logistic": partial(
        fitting, TALL, partial(designs.tall_logistic, 200_000, 20_000), family="binomial"
    ),
    "penalised": penalised,
    "bootstrap": bootstrap,
    "select_stated": papers_selection,
    "select_ordinary": partial(selecting, studies.ordinary, 5),
    "select_ar1": partial(selecting, partial(studies.ordinary, noise="ar1"), 2, **SERIAL),
    "select_binomial": partial(family_selection, "binomial"),
    "select_poisson": partial(family_selection, "poisson"),
    **{f"select_{name}": partial(maximal_selection, name) for name in MAXIMAL},
}


def serve() -> None:
    """For each name on the standard input, print the seconds that one run of that case takes."""
    warnings.simplefilter("ignore")
    prepared = {name: CASES[name]() for name in ("cbpp", "crossed", "verbagg")}
    for work in prepared.values():  # This loads the kernels.
        work()
    print(flush=True)
    for name in map(str.strip, sys.stdin):
        if name not in prepared:
            prepared = {name: CASES[name]()}
        start = time.perf_counter()
        prepared[name]()
        print(time.perf_counter() - start, flush=True)


def server(checkout: Path) -> Any:
    """It takes the package from `checkout`, and the cases from this file."""
    code = f"import mixedsel, sys; sys.path[0] = {str(ROOT)!r}; "
    code += "from benchmarks.against_commit import serve; serve()"
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen([sys.executable, "-c", code], cwd=checkout, env=environment, **pipes)
    process.stdout.readline()
    return process


def seconds(process: Any, name: str) -> float:
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def checked_out(commit: str) -> Path:
    if not (folder := OUTPUT / commit).exists():
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, folder], check=True)
        subprocess.run(["git", "-C", folder, "checkout", "--quiet", commit], check=True)
    return folder


if __name__ == "__main__":
    parser = arguments(__doc__, CASES)
    parser.add_argument("--commit", required=True)
    parser.add_argument("--seconds", type=float, default=3.0, help="to spend on each case")
    given = parser.parse_args()
    header("Work", "This checkout", given.commit, "Ratio of times")
    with server(ROOT) as new, server(checked_out(given.commit)) as old:
        for name in given.parts:
            pairs = [(seconds(new, name), seconds(old, name))]
            if sum(pairs[0]) < 10 * given.seconds:  # The first run only warms up.
                pairs.clear()
            while sum(map(sum, pairs)) < given.seconds:
                pairs.append((seconds(new, name), seconds(old, name)))
            medians = (duration(statistics.median(side)) for side in zip(*pairs, strict=True))
            row(name, *medians, f"{statistics.median(a / b for a, b in pairs):.2f}")
