"""Time mixedsel beside its peers on the same data, and print ratios of medians."""

import statistics
import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mixedsel
from benchmarks import designs, peers
from benchmarks.common import accuracy_of, arguments, duration, header, model_of, row, timed
from benchmarks.maximal import MAXIMAL
from mixedsel.core.compiled import serial_blas

DATA = Path(__file__).parents[1] / "tests" / "reference" / "data"
TALL = "y ~ x1 + x2 + x3 + (x1 | g)"


def report(work: str, ours: float, peer: str, theirs: float, target: str, check: str) -> None:
    ratio = ours / theirs if target.startswith("≤") else theirs / ours
    row(work, duration(ours), peer, duration(theirs), f"{ratio:.3g}×", target, check)


def against_fits(
    work: str, formula: str, data: pd.DataFrame, targets: dict[str, float], repeats: int
) -> None:
    for peer, target in targets.items():
        if not peers.available(peer):
            row(work, "", peer, "not installed", "", "", "")
            continue
        theirs = peers.fit(
            peer, data, formula, repeats=repeats if peer == "mixedlm-rs" else max(repeats // 3, 1)
        )
        ours, results = timed(
            lambda: mixedsel.MixedModel.from_formula(formula, data).fit(), max(repeats, 3)
        )
        gap = results.llf - theirs.llf
        if gap < -1e-4 or not results.converged:
            raise SystemExit(f"{work}: our log-likelihood is {-gap:.2g} below {peer}'s.")
        report(work, ours, peer, theirs.median, f"≥ {target}×", f"log-likelihood {gap:+.0e}")


def one_fit() -> None:
    ours, theirs, gaps = [], [], []
    for problem in map(designs.stated, range(10)):
        peer, model = peers.pysr3_fit(problem, lam=1.0, eta=1.0, tol=1e-5), model_of(problem)
        seconds, results = timed(
            lambda m=model: m.fit_regularized("l1", 1.0, standardize=False, tol=1e-5), 21
        )
        w = np.r_[peer.beta, peer.gamma]
        gaps.append(results.objective - model.value_function(1.0).value(w) - np.abs(w).sum())
        ours.append(seconds)
        theirs.append(peer.median)
    lower, higher = np.sum(np.less(gaps, -1e-2)), np.sum(np.greater(gaps, 1e-2))
    check = f"of 10, Φ lower in {lower} and higher in {higher}"
    report(
        "One MSR3-fast fit, `stated`",
        *(statistics.median(ours), "pysr3", statistics.median(theirs)),
        "≥ 30×",
        check,
    )


def selection() -> None:
    ours, theirs, scores = [], [], []
    for problem in map(designs.stated, range(5)):
        [peer] = peers.pysr3_tune([problem])
        seconds, results = timed(lambda p=problem: model_of(p).select())
        ours.append(seconds)
        theirs.append(peer.median)
        scores.append([accuracy_of(problem, results), problem.accuracy(peer.fixed, peer.random)])
    check = "accuracy {:.3f} against {:.3f}".format(*np.mean(scores, axis=0))
    report(
        "Whole selection, `stated`",
        statistics.median(ours),
        "pysr3's L0 tuning",
        statistics.median(theirs),
        "≥ 100×",
        check,
    )


def fits() -> None:
    sleep, chem = mixedsel.datasets.load("sleepstudy"), pd.read_csv(DATA / "chem97.csv.gz")
    against_fits("sleepstudy", "Reaction ~ Days + (Days | Subject)", sleep, {"mixedlm-rs": 1}, 51)
    formula = "score ~ gcsecnt + gender + age + (gcsecnt | school)"
    against_fits("Chem97", formula, chem, {"mixedlm-rs": 4, "statsmodels": 100}, 11)
    data = designs.tall(1_000_000, 100_000, 3, 1)
    against_fits("1,000,000 rows, 100,000 groups", TALL, data, {"mixedlm-rs": 1.5, "lme4": 50}, 5)


def factors() -> None:
    chem, lectures = pd.read_csv(DATA / "chem97.csv.gz"), pd.read_csv(DATA / "insteval.csv.gz")
    against_fits(
        "Chem97, nested", "score ~ gcsecnt + gender + age + (1 | lea/school)", chem, {"lme4": 4}, 11
    )
    against_fits("InstEval, crossed", "y ~ service + (1 | s) + (1 | d)", lectures, {"lme4": 4}, 5)


def fit_of(formula: str, data: pd.DataFrame, reml: bool = True, **options: Any) -> Any:
    return mixedsel.MixedModel.from_formula(formula, data, **options).fit(reml)


def against_call(work: str, fit: Callable[[], Any], peer: str, theirs: Any, target: float) -> None:
    ours, results = timed(fit, max(len(theirs.seconds), 5))
    if (gap := results.llf - theirs.llf) < -1e-4 or not results.converged:
        raise SystemExit(f"{work}: our log-likelihood is {-gap:.2g} below {peer}'s.")
    report(work, ours, peer, theirs.median, f"≥ {target}×", f"log-likelihood {gap:+.0e}")


def serial_noise() -> None:
    def fit(data: pd.DataFrame) -> Any:
        options = {"correlation": "ar1", "time": "t"}
        return mixedsel.MixedModel.from_formula("y ~ x + t + (1 | g)", data, **options).fit()

    data, more = designs.visits(2_000), designs.visits(20_000)
    if peers.available("nlme"):
        call = "lme(y ~ x + t, table, ~ 1 | g, corAR1(form = ~ t | g))"
        [theirs] = peers.r_fits("nlme", call, [data])
        against_call("AR(1), 2,000 subjects × 10 visits", lambda: fit(data), "lme", theirs, 10)
    after, before = timed(lambda: fit(more))[0], timed(lambda: fit(data))[0]
    report("AR(1), 10× the subjects", after, "the smaller", before, "≤ 12×", "")


def families() -> None:
    load, answers = mixedsel.datasets.load, pd.read_csv(DATA / "verbagg.csv.gz")
    ticks = "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)"
    tall = designs.tall_logistic(200_000, 20_000)
    for work, formula, data, family in (
        (
            "Contraception",
            "use ~ age + livch + urban + (urban | district)",
            load("contraception"),
            "binomial",
        ),
        (
            "VerbAgg",
            "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
            answers,
            "binomial",
        ),
        ("grouseticks", ticks, load("grouseticks"), "poisson"),
        ("200,000 rows, logistic", TALL, tall, "binomial"),
    ):
        fit = partial(
            fit_of,
            formula,
            data,
            family=family,
        )
        if peers.available("glmmTMB"):
            call = f"glmmTMB({formula}, table, {family})"
            [theirs] = peers.r_fits("glmmTMB", call, [data], 1 if data is tall else 5)
            against_call(work, fit, "glmmTMB", theirs, 10)
    if peers.available("glmm"):
        against_call(
            work, fit, "glmm", peers.glmm_fit(tall, TALL.replace("(x1", "(1 + x1"), family), 1.5
        )


def corrections() -> None:
    chem, formula = pd.read_csv(DATA / "chem97.csv.gz"), "score ~ gcsecnt + gender + age + "
    for bar in ("(gcsecnt | school)", "(1 | lea/school)"):
        times = {
            tests: timed(
                lambda b=bar, t=tests: (
                    mixedsel.MixedModel.from_formula(formula + b, chem).fit(tests=t).tidy()
                )
            )[0]
            for tests in ("z", "kenward-roger", "cr2")
        }
        for tests in ("kenward-roger", "cr2"):
            work = f"Chem97, {'nested' if '/' in bar else 'a slope'}, {tests}"
            report(work, times[tests], "our fit", times["z"], "≤ 20×", "")


def small_fit() -> None:
    sleep, formula = mixedsel.datasets.load("sleepstudy"), "Reaction ~ Days + (1 + Days | Subject)"
    if peers.available("glmm"):
        theirs = peers.glmm_fit(sleep, formula, "gaussian", 51)
        against_call("sleepstudy", partial(fit_of, formula, sleep), "glmm", theirs, 0.5)


def many_responses() -> None:
    if not peers.available("glmm"):
        return
    data, channels = designs.channels(2000)
    for name, bar in {"an intercept": "(1 | g)", "a slope": "(1 + x | g)"}.items():
        model = mixedsel.MixedModel.from_formula(formula := f"y ~ x + f + {bar}", data)
        theirs = peers.glmm_loop(data.join(channels), formula, list(channels))
        ours, table = timed(partial(model.fit_many, channels))
        gaps = table.groupby("response", sort=False).llf.first() - [own.llf for own in theirs]
        total, check = (
            sum(own.median for own in theirs),
            f"log-likelihood {gaps.min():+.0e} at worst",
        )
        report(f"2,000 responses, {name}", ours, "a loop of glmm", total, "≥ 10×", check)

        results = model.fit()
        draws = results.simulate(2000, 0).add_prefix("draw")
        total = sum(own.median for own in peers.glmm_loop(data.join(draws), formula, list(draws)))
        ours, table = timed(partial(results.bootstrap, 2000))
        check = f"{table.isna().any(axis=1).sum()} fits failed"
        report(f"2,000 bootstrap fits, {name}", ours, "a loop of glmm", total, "≥ 10×", check)


def crossed() -> None:
    if not peers.available("glmm"):
        return
    lectures, star = pd.read_csv(DATA / "insteval.csv.gz"), MAXIMAL["star"].table()
    star = star[["math", "exp", "id", "tch", "sch"]].dropna()
    for work, formula, data in (
        ("InstEval", "y ~ service + (1 | s) + (1 | d)", lectures),
        ("star", "math ~ exp + (1 | id) + (1 | tch) + (1 | sch)", star),
    ):
        theirs = peers.glmm_fit(data, formula, "gaussian")
        against_call(work, partial(fit_of, formula, data), "glmm", theirs, 2)


def large_crossed() -> None:
    if not peers.available("gpboost"):
        return
    for work, data in {
        "500,000 rows, 20,000 × 5,000 levels": designs.crossed(500_000, 20_000, 5_000),
        "2,000,000 rows, 200,000 × 50,000 locally": designs.pupils_and_teachers(200_000, 50_000),
    }.items():
        fit = partial(fit_of, "y ~ x + (1 | a) + (1 | b)", data, False)
        (ours, results), theirs = timed(fit, 1), peers.gpboost_fit(data, ["x"], ["a", "b"])
        gap, peak = theirs.llf - results.llf, peak_memory(fit) / 1e9
        check = f"its log-likelihood is off by {gap:+.1g}; our arrays peak at {peak:.1f} GB"
        report(work, ours, "gpboost", theirs.median, "≥ 1×", check)


def peak_memory(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def tall_selection() -> None:
    data = designs.tall(1_000_000, 10_000, 50, 10)
    formula = "y ~ . + (" + " + ".join(f"x{j}" for j in range(1, 11)) + " | g)"
    full, _ = timed(
        lambda: mixedsel.MixedModel.from_formula(formula, data, re_cov="diagonal").fit(), 3
    )
    ours, results = timed(lambda: mixedsel.from_formula(formula, data), 3)
    size = data.memory_usage().sum()
    memory = 1 + peak_memory(lambda: mixedsel.from_formula(formula, data)) / size
    exact = (len(results.selected_fixed), len(results.selected_random["g"])) == (17, 6)
    check = f"{'true' if exact else 'WRONG'} model; peak memory {memory:.1f}× the table"
    report("Selection, 1,000,000 rows", ours, "our full fit", full, "≤ 5×", check)


def wide_selection() -> None:
    from sklearn.linear_model import lasso_path

    data, real = designs.wide(0)
    x, y = np.asfortranarray(data.filter(like="x")), data["y"].to_numpy()
    theirs, _ = timed(lambda: lasso_path(x, y))
    ours, results = timed(lambda: mixedsel.from_formula("y ~ .", data, groups="g"))
    exact = set(results.selected_fixed) == real | {"Intercept"}
    report(
        "Selection, 2,000 candidates",
        ours,
        "`lasso_path`",
        theirs,
        "≤ 20×",
        f"{'true' if exact else 'WRONG'} model",
    )


def resampling() -> None:
    results = model_of(designs.typical(0)).select()
    ours, first = timed(lambda: results.stability(100, n_jobs=2), 3)
    theirs, second = timed(lambda: results.stability(100, n_jobs=1), 3)
    check = "same answer" if first.equals(second) else "DIFFERENT answers"
    report("100 stability resamples, 2 workers", ours, "1 worker", theirs, "≥ 1.6×", check)


def scaling() -> None:
    def cost(rows: int, groups: int, formula: str) -> tuple[float, int]:
        data = designs.tall(rows, groups, 3, 1).eval("outer = g // 10")

        def work() -> Any:
            return mixedsel.MixedModel.from_formula(formula, data).fit()

        return timed(work)[0], peak_memory(work)

    nested = "y ~ x1 + x2 + x3 + (1 | outer/g)"
    for work, small, large in (
        ("10× the rows", (100_000, 1_000, TALL), (1_000_000, 1_000, TALL)),
        ("10× the groups and rows", (100_000, 10_000, TALL), (1_000_000, 100_000, TALL)),
        (
            "10× the groups and rows, nested",
            (100_000, 10_000, nested),
            (1_000_000, 100_000, nested),
        ),
    ):
        (before, memory_before), (after, memory_after) = cost(*small), cost(*large)
        report(
            work,
            after,
            "the smaller",
            before,
            "≤ 12×",
            f"memory {memory_after / memory_before:.1f}×",
        )


def selection_scaling() -> None:
    def cost(rows: int) -> float:
        data = designs.tall(rows, rows // 100, 20, 3).sample(frac=1, random_state=0)
        return timed(lambda: mixedsel.from_formula("y ~ . + (x1 + x2 + x3 | g)", data), 3)[0]

    before, after = cost(300_000), cost(3_000_000)
    report("Selection, 3,000,000 shuffled rows", after, "a tenth", before, "≤ 12×", "")


def kernel() -> None:
    """The rate of the whitening kernel, which dominates an evaluation, against that of BLAS."""
    from mixedsel.core.compiled import kernels

    q, width, packs = 10, 61, 32
    rng = np.random.default_rng(0)
    packed, starts = rng.standard_normal((width, packs * q * 8)), np.arange(packs + 1) * q
    out, square = np.empty_like(packed), rng.standard_normal((500, 500))
    model_of(designs.stated(0)).fit_regularized("l1", 1.0)
    with serial_blas():
        ours = timed(lambda: kernels.whiten(packed, starts, np.eye(q), out), 201)[0]
        theirs = timed(lambda: square @ square, 21)[0]
    rates = 8 * packs * (4 * q**3 / 3 + q * q * width) / ours / 1e9, 2 * 500**3 / theirs / 1e9
    row(
        "Main kernel, one core",
        f"{rates[0]:.0f} GFlop/s",
        "BLAS",
        f"{rates[1]:.0f} GFlop/s",
        f"{rates[0] / rates[1]:.0%}",
        "",
        "",
    )


def start_up() -> None:
    import os
    import tempfile
    import time

    script = Path(__file__).parent / "demo.py"
    with tempfile.TemporaryDirectory() as cache:
        for run, target in (("First", "≤ 10 s"), ("Second", "≤ 2 s")):
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            done = subprocess.run(
                [sys.executable, script], env=environment, capture_output=True, check=True
            )
            said = "compiles" if b"compiling" in done.stderr else "compiles nothing"
            row(
                f"{run} run of the README's example",
                duration(time.perf_counter() - start),
                "",
                "",
                "",
                target,
                said,
            )


PARTS = {
    part.__name__: part
    for part in (
        one_fit,
        selection,
        fits,
        factors,
        serial_noise,
        families,
        corrections,
        small_fit,
        many_responses,
        crossed,
        large_crossed,
        tall_selection,
        wide_selection,
        resampling,
        scaling,
        selection_scaling,
        kernel,
        start_up,
    )
}

if __name__ == "__main__":
    chosen = arguments(__doc__, PARTS).parse_args().parts
    header("Work", "mixedsel", "Against", "Its time", "Ratio", "Target", "Check")
    for name in chosen:
        PARTS[name]()
