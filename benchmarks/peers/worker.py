"""Run one request on a Python peer. This runs in the peer's environment, without mixedsel."""

import importlib
import itertools
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Answer = dict[str, Any]
FORMULA_MODULES = {"mixedlm-rs": "mixedlm_rs", "statsmodels": "statsmodels.formula.api"}

ZERO = 0.01  # pysr3 leaves estimates such as 1e-20 for terms that it has dropped.


def timed(work: Callable[[], Any], repeats: int) -> tuple[list[float], Any]:
    """Return the time of each repeat and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return seconds, result


def warm_up_table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(8), 5), rng.standard_normal(40)
    return pd.DataFrame({"x": x, "g": g, "v": 1.0, "y": g + g * x + rng.standard_normal(40)})


def fit(
    peer: str,
    table: pd.DataFrame,
    repeats: int,
    formula: str,
    re_formula: str | None,
    groups: str,
    reml: bool,
) -> Answer:
    mixedlm = importlib.import_module(FORMULA_MODULES[peer]).mixedlm
    mixedlm("y ~ x", warm_up_table(), groups="g", re_formula="~x").fit()
    seconds, result = timed(
        lambda: mixedlm(formula, table, groups=groups, re_formula=re_formula).fit(reml=reml),
        repeats,
    )
    params = result.fe_params_labelled if peer == "mixedlm-rs" else result.fe_params
    return {
        "seconds": seconds,
        "llf": float(result.llf),
        "params": params.to_dict(),
        "converged": bool(result.converged),
    }


def glmm_fit(peer: str, table: pd.DataFrame, repeats: int, formula: str, family: str) -> Answer:
    import glmm

    glmm.fit(table.head(500), formula, family)
    seconds, result = timed(lambda: glmm.fit(table, formula, family), repeats)
    return {"seconds": seconds, "llf": float(result.loglik)}


def glmm_loop(
    peer: str, table: pd.DataFrame, repeats: int, formula: str, responses: list[str]
) -> Answer:
    import glmm

    design, runs = table.drop(columns=responses), []
    for name in [responses[0], *responses]:
        own = design.assign(y=table[name])
        seconds, result = timed(lambda own=own: glmm.fit(own, formula, "gaussian"), repeats)
        runs.append({"seconds": seconds, "llf": float(result.loglik)})
    return {"runs": runs[1:]}


def gpboost_fit(
    peer: str, table: pd.DataFrame, repeats: int, fixed: list[str], groups: list[str]
) -> Answer:
    import gpboost

    def work(own: pd.DataFrame) -> Any:
        model = gpboost.GPModel(group_data=own[groups].to_numpy(), likelihood="gaussian")
        model.fit(y=own["y"].to_numpy(), X=own[fixed].assign(one=1.0).to_numpy())
        return model

    work(table.head(500))
    seconds, model = timed(lambda: work(table), repeats)
    return {"seconds": seconds, "llf": -float(model.get_current_neg_log_likelihood())}


def pysr3_problem(table: pd.DataFrame) -> Any:
    """Build pysr3's problem from a table of candidates followed by g, v and y."""
    from pysr3.lme.problems import LMEProblem

    return LMEProblem.from_x_y(
        table.drop(columns="y").to_numpy(float),
        table["y"].to_numpy(float),
        columns_labels=["fixed+random"] * (table.shape[1] - 3) + ["group", "variance"],
        fit_fixed_intercept=False,
        fit_random_intercept=False,
    )


def l1_fit(
    peer: str, table: pd.DataFrame, repeats: int, lam: float, eta: float, tol: float
) -> Answer:
    from pysr3.lme.models import L1LmeModelSR3

    def solve(problem: Any) -> Any:
        model = L1LmeModelSR3(lam=lam, ell=eta, tol_oracle=tol, tol_solver=tol, practical=True)
        model.fit_problem(problem)
        return model

    solve(pysr3_problem(warm_up_table()))
    problem = pysr3_problem(table)
    seconds, model = timed(lambda: solve(problem), repeats)
    return {
        "seconds": seconds,
        "beta": model.coef_["beta"].tolist(),
        "gamma": model.coef_["gamma"].tolist(),
        "converged": bool(model.logger_.get("converged")),
    }


def l0_tuning(
    peer: str, table: pd.DataFrame, repeats: int, etas: list[float], budgets: list[int]
) -> Answer:
    from pysr3.lme.models import L0LmeModelSR3
    from pysr3.lme.oracles import LinearLMEOracle

    def tune(table: pd.DataFrame, grid: list[tuple[float, int]]) -> Answer:
        problem = pysr3_problem(table)
        oracle = LinearLMEOracle(problem)
        scored = []
        for eta, budget in grid:
            model = L0LmeModelSR3(nnz_tbeta=budget, nnz_tgamma=budget, ell=eta, practical=True)
            try:
                model.fit_problem(problem)
                beta, gamma = model.coef_["beta"], model.coef_["gamma"]
                # At its default tolerance of 0, the criterion counts exact zeros as parameters.
                criterion = oracle.jones2010bic(beta, gamma, tolerance=1e-12)
            except np.linalg.LinAlgError:
                continue
            if np.isfinite(criterion):
                scored.append((criterion, eta, budget, beta, gamma))
        _, eta, budget, beta, gamma = min(scored, key=lambda entry: entry[0])
        terms = table.columns[:-3]
        return {
            "fixed": list(terms[np.abs(beta) > ZERO]),
            "random": list(terms[gamma > ZERO]),
            "eta": eta,
            "budget": budget,
            "failures": len(grid) - len(scored),
        }

    tune(warm_up_table(), [(1.0, 1)])
    seconds, best = timed(lambda: tune(table, list(itertools.product(etas, budgets))), repeats)
    return {"seconds": seconds, **best}


def read(path: str, levels: dict[str, list[Any]]) -> pd.DataFrame:
    types = {name: pd.CategoricalDtype(values) for name, values in levels.items()}
    return pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])


def main(asked: str, answered: str) -> None:
    warnings.simplefilter("ignore")
    request = json.loads(Path(asked).read_text(encoding="utf-8"))
    tasks = {
        own.__name__: own for own in (fit, glmm_fit, glmm_loop, gpboost_fit, l1_fit, l0_tuning)
    }
    task = tasks[request["task"]]
    answers = [
        task(request["peer"], read(**table), request["repeats"], **request["settings"])
        for table in request["tables"]
    ]
    Path(answered).write_text(json.dumps(answers), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
