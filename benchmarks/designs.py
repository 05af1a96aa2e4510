"""Simulated selection problems with a known answer.

Each design maps a seed to a Problem. Every x column is a candidate fixed effect and a candidate
random effect, with no intercept; column `v` holds the known noise variance.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

PAPER_SIZES = [10, 15, 4, 8, 3, 5, 18, 9, 6]
STATED_TRUTH = np.r_[np.arange(1, 11) / 2, np.zeros(10)]
AUTHORS_TRUTH = np.array([1, 0] * 10) * np.linspace(0, 9.5, 20)


class Problem(NamedTuple):
    """A table with columns x0, x1, ..., g, v and y, and the true effects behind it."""

    data: pd.DataFrame
    beta: np.ndarray
    gamma: np.ndarray

    @property
    def terms(self) -> list[str]:
        return [f"x{j}" for j in range(len(self.beta))]

    def accuracy(self, fixed: list[str], random: list[str]) -> float:
        """Share of the p + q in-or-out decisions that are right, as in the paper."""
        chosen = np.r_[np.isin(self.terms, fixed), np.isin(self.terms, random)]
        return float(np.mean(chosen == (np.r_[self.beta, self.gamma] != 0)))


def simulate(
    rng: np.random.Generator,
    sizes: list[int],
    beta: np.ndarray,
    gamma: np.ndarray,
    noise_sd: float,
    rho: float = 0.0,
    constant_x0: bool = False,
) -> Problem:
    """Draw one problem; columns j and k of X have correlation rho ** |j - k|."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    n, p = len(groups), len(beta)
    lags = abs(np.subtract.outer(range(p), range(p)))
    x = rng.standard_normal((n, p)) @ np.linalg.cholesky(rho**lags).T
    if constant_x0:
        x[:, 0] = 1.0
    effects = rng.standard_normal((len(sizes), p)) * np.sqrt(gamma)
    y = x @ beta + (x * effects[groups]).sum(axis=1) + noise_sd * rng.standard_normal(n)
    data = pd.DataFrame(x).add_prefix("x").assign(g=groups, v=noise_sd**2, y=y)
    return Problem(data, beta, gamma)


def stated(seed: int) -> Problem:
    """The experiment as the paper's text states it."""
    return simulate(np.random.default_rng(seed), PAPER_SIZES, STATED_TRUTH, STATED_TRUTH, 0.3)


def authors(seed: int) -> Problem:
    """The design of the problems that the authors published with their table."""
    rng = np.random.default_rng(seed)
    return simulate(rng, PAPER_SIZES, AUTHORS_TRUTH, AUTHORS_TRUTH, 0.3**0.5, constant_x0=True)


def untied(seed: int) -> Problem:
    """As `stated`, but which effects are random is unrelated to which are fixed."""
    rng = np.random.default_rng(seed)
    return simulate(rng, PAPER_SIZES, STATED_TRUTH, rng.permutation(STATED_TRUTH), 0.3)


def typical(seed: int) -> Problem:
    """A longitudinal study: 30 groups of 8, correlated covariates, modest effects."""
    beta = np.r_[0.8, 0.6, 0.5, 0.4, 0.4, 0.3, 0.3, np.zeros(13)]
    gamma = np.r_[0.6, 0, 0.4, 0, 0, 0.3, np.zeros(14)]
    return simulate(np.random.default_rng(seed), [8] * 30, beta, gamma, 1.0, rho=0.5)


def null(seed: int) -> Problem:
    """Pure noise: the right answer is the empty model."""
    return simulate(np.random.default_rng(seed), [8] * 30, np.zeros(20), np.zeros(20), 1.0)


def published(path: str | Path) -> Iterator[Problem]:
    """The authors' 100 problems, from a table with columns problem, g, x0 ... x19, v and y.

    The problems are published under the GPL at github.com/aksholokhov/pysr3, and are not shipped.
    """
    table = pd.read_csv(path)
    columns = [f"x{j}" for j in range(len(AUTHORS_TRUTH))] + ["g", "v", "y"]
    for _, rows in table.groupby("problem"):
        yield Problem(rows[columns].reset_index(drop=True), AUTHORS_TRUTH, AUTHORS_TRUTH)


DESIGNS: dict[str, Callable[[int], Problem]] = {
    design.__name__: design for design in (stated, authors, untied, typical, null)
}
