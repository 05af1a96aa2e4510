"""The paper's table and box plots: each penalty with each solver, tuned as the authors tune.

That is by Jones' BIC at the penalised estimates, over ten η and over λ or one L0 budget, with no
refit and no local search. The time is that of one fit at the chosen values.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mixedsel
from benchmarks import designs
from benchmarks.common import OUTPUT, accuracy_of, arguments, duration, header, model_of, row
from benchmarks.designs import Problem

PENALTIES = {"L0": "l0", "L1": "l1", "ALASSO": "alasso", "SCAD": mixedsel.SCAD(1.6, knot=0.3)}
SOLVERS = {"PGD": "pgd", "MSR3": "msr3", "MSR3-fast": "msr3-fast"}
# Accuracy and seconds, in the order of SOLVERS.
PAPER = {
    "L0": [(0.89, 41.68), (0.92, 88.54), (0.92, 0.13)],
    "L1": [(0.73, 38.39), (0.88, 9.13), (0.88, 0.13)],
    "ALASSO": [(0.88, 34.55), (0.92, 65.19), (0.91, 0.12)],
    "SCAD": [(0.71, 77.62), (0.93, 84.67), (0.92, 0.17)],
}
ETAS, POWERS, BUDGETS = np.logspace(-2, 1, 10), range(-2, 5), range(1, 19)


def jones_bic(problem: Problem) -> Callable[[Any], float]:
    """As a function of a penalised fit, by the dense formula."""
    data = problem.data
    x, y, same = (
        data[problem.terms].to_numpy(),
        data.y.to_numpy(),
        np.equal.outer(*[data.g.to_numpy()] * 2),
    )
    noise = np.diag(data.v)

    def of(results: Any) -> float:
        beta, gamma = results.fe_params.to_numpy(), results.gamma.to_numpy()
        omega = same * ((x * gamma) @ x.T) + noise
        vectors = np.column_stack([y - x @ beta, np.sqrt(omega.diagonal())])
        fit, size = (vectors * np.linalg.solve(omega, vectors)).sum(axis=0)
        return fit + np.linalg.slogdet(omega)[1] + np.count_nonzero([beta, gamma]) * np.log(size)

    return of


def tuned(problem: Problem, penalty: str, solver: str) -> tuple[float, float, bool]:
    """The accuracy, time and convergence of the fit with the lowest criterion."""
    model, criterion, fits = model_of(problem), jones_bic(problem), []

    def score(eta: float, **strength: Any) -> float:
        start = time.perf_counter()
        options = {"solver": SOLVERS[solver], "standardize": False, "tol": 1e-5, "max_iter": 1000}
        results = model.fit_regularized(PENALTIES[penalty], eta=eta, **strength, **options)
        seconds = time.perf_counter() - start
        fits.append((criterion(results), seconds, results))
        return fits[-1][0]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mixedsel.ConvergenceWarning)
        for eta in ETAS[:1] if solver == "PGD" else ETAS:
            if penalty == "L0":
                for k in BUDGETS:
                    score(eta, k=k, k_re=k)
                continue
            scores = {power: score(eta, lam=10.0**power) for power in POWERS}
            for gap in (0.5, 0.25, 0.125):  # Close in on the best power of ten.
                centre = min(scores, key=scores.get)
                nearby = (power for power in (centre - gap, centre + gap) if -2 < power < 4)
                scores |= {power: score(eta, lam=10.0**power) for power in nearby}
    _, seconds, best = min(fits, key=lambda fit: fit[0])
    return accuracy_of(problem, best), seconds, best.converged


def run(name: str, problems: list[Problem], slow: int, solvers: list[str]) -> pd.DataFrame:
    header(f"`{name}`", "Solver", "Accuracy", "The paper's", "Time", "The paper's", "Converged")
    runs = []
    for penalty in PENALTIES:
        for solver, (accuracy, seconds) in zip(SOLVERS, PAPER[penalty], strict=True):
            if solver not in solvers:
                continue
            some = problems if solver == "MSR3-fast" else problems[:slow]
            own = pd.DataFrame(
                Parallel(-1)(delayed(tuned)(p, penalty, solver) for p in some),
                columns=["accuracy", "seconds", "converged"],
            )
            ours = f"{own.accuracy.mean():.3f} ± {own.accuracy.sem():.3f}"
            row(
                penalty,
                solver,
                ours,
                accuracy,
                duration(own.seconds.mean()),
                f"{seconds} s",
                f"{own.converged.sum()}/{len(own)}",
            )
            runs.append(own.assign(problems=name, penalty=penalty, solver=solver))
    return pd.concat(runs)


def stop_rule(problem: Problem) -> None:
    """The lasso on the first published problem, where the printed rule stalls at Φ = 279."""
    header("λ", "η", "Φ", "Lowest known")
    for lam, eta, lowest in ((2, 10, 243.34), (1, 1, 177.323), (0.3, 0.1, 131.708)):
        results = model_of(problem).fit_regularized("l1", lam, eta=eta, standardize=False)
        row(lam, eta, f"{results.objective:.3f}", lowest)


def draw(runs: pd.DataFrame) -> None:
    import matplotlib.pyplot as plt

    sets = list(runs.groupby("problems", sort=False))
    figure, axes = plt.subplots(
        2, len(sets), figsize=(6 * len(sets), 6), sharey="row", squeeze=False, layout="constrained"
    )
    for column, (name, own) in zip(axes.T, sets, strict=True):
        for ax, measure in zip(column, ("accuracy", "seconds"), strict=True):
            for offset, (solver, part) in enumerate(own.groupby("solver", sort=False)):
                values = [part[measure][part.penalty == penalty] for penalty in PENALTIES]
                style = {
                    "boxprops": {"facecolor": f"C{offset}"},
                    "medianprops": {"color": "black"},
                    "flierprops": {"markersize": 3},
                }
                boxes = ax.boxplot(
                    values,
                    positions=np.arange(4) + 0.27 * (offset - 1),
                    widths=0.22,
                    patch_artist=True,
                    **style,
                )
                boxes["boxes"][0].set_label(solver)
            ax.set_xticks(range(4), list(PENALTIES))
        column[0].set(title=name, ylabel="Accuracy")
        column[1].set(yscale="log", ylabel="Seconds for one fit")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(OUTPUT / "paper.png", dpi=100)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--published", help="the authors' problems as one table; see designs.py")
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--slow-problems", type=int, default=20, help="for PGD and MSR3")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS))
    given = parser.parse_args()
    chosen = {"published": list(designs.published(given.published))} if given.published else {}
    if chosen:
        stop_rule(chosen["published"][0])
    chosen["stated"] = list(map(designs.stated, range(given.problems)))
    everything = pd.concat(
        run(name, own[: given.problems], given.slow_problems, given.solvers)
        for name, own in chosen.items()
    )
    OUTPUT.mkdir(exist_ok=True)
    everything.to_csv(OUTPUT / "paper.csv", index=False)
    draw(everything)
    print(f"\nThe box plots are in {OUTPUT / 'paper.png'}.")
