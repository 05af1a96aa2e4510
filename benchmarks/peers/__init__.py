"""Other mixed-model software, set up on demand and run in subprocesses.

Each function times only the peer's own work. Starting the process, importing, reading the table
and a warm-up on a small problem all come before the clock starts.
"""

import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.designs import Problem
from benchmarks.peers.process import PeerError, PeerUnavailableError, available, run

__all__ = [
    "FIT_PEERS",
    "Fit",
    "PeerError",
    "PeerUnavailableError",
    "PenalizedFit",
    "Stepped",
    "Timed",
    "Tuned",
    "available",
    "fit",
    "glmm_fit",
    "glmm_loop",
    "gpboost_fit",
    "lmertest_step",
    "pysr3_fit",
    "pysr3_tune",
    "r_fits",
]

FIT_PEERS = ("mixedlm-rs", "statsmodels", "lme4")
AUTHORS_ETAS = tuple(np.logspace(-2, 1, 10))
AUTHORS_BUDGETS = range(1, 19)
_ONE_BAR = re.compile(r"([^|]+)\+\s*\(([^|]+)\|\s*(\w+)\s*\)\s*")


@dataclass(frozen=True)
class Timed:
    """The wall-clock time of each repeat."""

    seconds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)


@dataclass(frozen=True)
class Run(Timed):
    """`llf` is −1e300 if the peer failed."""

    llf: float


@dataclass(frozen=True)
class Fit(Timed):
    """An unpenalised fit; `params` has formulaic's names, in the peer's own order."""

    llf: float
    params: pd.Series
    converged: bool


@dataclass(frozen=True)
class PenalizedFit(Timed):
    """Sparse estimates in the order of `Problem.terms`; `converged` is the peer's own claim."""

    beta: np.ndarray
    gamma: np.ndarray
    converged: bool


@dataclass(frozen=True)
class Tuned(Timed):
    """The best point of a grid, and how many of the grid's fits gave no criterion."""

    fixed: list[str]
    random: list[str]
    eta: float
    budget: int
    failures: int


@dataclass(frozen=True)
class Stepped(Timed):
    """The terms left by backward elimination, with "Intercept" listed where it stays."""

    fixed: list[str]
    random: dict[str, list[str]]
    formula: str


def fit(
    peer: str,
    data: pd.DataFrame,
    formula: str,
    re_formula: str | None = None,
    *,
    groups: str | None = None,
    reml: bool = True,
    repeats: int = 3,
) -> Fit:
    """Fit one model with a peer's default settings, timing its formula handling too.

    Give either `groups` (with `re_formula`, as in statsmodels) or bars in the formula. lme4 takes
    any bars; the Python peers take one, written last, with a full covariance.
    """
    if peer not in FIT_PEERS:
        raise ValueError(f"peer must be one of {FIT_PEERS}, not {peer!r}.")
    if ("|" in formula) == (groups is not None) or (re_formula and groups is None):
        raise ValueError("Give either bars in the formula, or groups and re_formula.")
    if peer == "lme4" and groups is not None:
        formula += f" + ({(re_formula or '1').lstrip('~ ')} | {groups})"
    elif peer != "lme4" and groups is None:
        match = _ONE_BAR.fullmatch(formula)
        if match is None:
            raise ValueError(f"{peer} takes one final term like (x | g), not {formula!r}.")
        formula, re_formula, groups = match[1], f"~{match[2]}", match[3]
    model = {"formula": formula, "re_formula": re_formula, "groups": groups, "reml": reml}
    [answer] = run(peer, "fit", [data], repeats, model)
    return Fit(**answer | {"params": pd.Series(answer["params"], dtype=float)})


def r_fits(package: str, call: str, tables: Sequence[pd.DataFrame], repeats: int = 3) -> list[Run]:
    """Time a call to an R package, in which the data are `table`."""
    settings = {"package": package, "call": call}
    return [Run(**answer) for answer in run(package, "call", tables, repeats, settings)]


def glmm_fit(data: pd.DataFrame, formula: str, family: str, repeats: int = 5) -> Run:
    [answer] = run("glmm", "glmm_fit", [data], repeats, {"formula": formula, "family": family})
    return Run(**answer)


def glmm_loop(data: pd.DataFrame, formula: str, responses: Sequence[str]) -> list[Run]:
    """One Gaussian fit for each of these columns, as the formula's response y."""
    settings = {"formula": formula, "responses": list(responses)}
    [answer] = run("glmm", "glmm_loop", [data], 1, settings)
    return [Run(**own) for own in answer["runs"]]


def gpboost_fit(data: pd.DataFrame, fixed: Sequence[str], groups: Sequence[str]) -> Run:
    """Random intercepts for y by ML, with its default iterative solver."""
    [answer] = run("gpboost", "gpboost_fit", [data], 1, {"fixed": fixed, "groups": groups})
    return Run(**answer)


def pysr3_fit(
    problem: Problem, lam: float, eta: float, tol: float = 1e-5, *, repeats: int = 5
) -> PenalizedFit:
    """Run pysr3's MSR3-fast once with the L1 penalty, on a problem that it has already built."""
    settings = {"lam": lam, "eta": eta, "tol": tol}
    [answer] = run("pysr3", "l1_fit", [_pysr3_table(problem)], repeats, settings)
    return PenalizedFit(**answer | {name: np.array(answer[name]) for name in ("beta", "gamma")})


def pysr3_tune(
    problems: Iterable[Problem],
    etas: Sequence[float] = AUTHORS_ETAS,
    budgets: Sequence[int] = AUTHORS_BUDGETS,
    *,
    repeats: int = 1,
) -> list[Tuned]:
    """Tune pysr3's L0 MSR3-fast by Jones' BIC, with one budget for fixed and random effects."""
    grid = {"etas": [float(eta) for eta in etas], "budgets": [int(k) for k in budgets]}
    tables = [_pysr3_table(problem) for problem in problems]
    return [Tuned(**answer) for answer in run("pysr3", "l0_tuning", tables, repeats, grid)]


def lmertest_step(
    data: pd.DataFrame,
    formula: str,
    *,
    alpha_fixed: float = 0.05,
    alpha_random: float = 0.1,
    repeats: int = 1,
) -> Stepped:
    """Fit the maximal model and prune it with lmerTest's `step`; the time covers both."""
    settings = {"formula": formula, "alpha_fixed": alpha_fixed, "alpha_random": alpha_random}
    [answer] = run("lme4", "step", [data], repeats, settings)
    return Stepped(**answer)


def _pysr3_table(problem: Problem) -> pd.DataFrame:
    return problem.data[[*problem.terms, "g", "v", "y"]]
