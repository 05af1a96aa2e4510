"""Simulated selection problems with a known answer.

Each design maps a seed to a Problem. Every x column is a candidate fixed effect and a candidate
random effect, with no intercept; column `v` holds the known noise variance.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.studies import noise_of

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


def wide(seed: int, candidates: int = 2000) -> tuple[pd.DataFrame, set[str]]:
    """50 groups of 8 with a random intercept, and the 10 candidates that are real."""
    rng = np.random.default_rng(seed)
    x, groups = rng.standard_normal((400, candidates)), np.repeat(np.arange(50), 8)
    real = rng.choice(candidates, 10, replace=False)
    y = x[:, real] @ rng.choice([-1.0, 1.0], 10) + rng.standard_normal(50)[groups]
    labels = pd.DataFrame({"g": groups, "y": y + rng.standard_normal(400)})
    return pd.concat([pd.DataFrame(x).add_prefix("x"), labels], axis=1), {f"x{j}" for j in real}


def tall(rows: int, groups: int, fixed: int, slopes: int, seed: int = 0) -> pd.DataFrame:
    """Rows in random order. The first third of x1, x2, ... are real, as are half of the slopes."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(groups, size=rows)
    data = {f"x{j}": rng.standard_normal(rows) for j in range(1, fixed + 1)}
    y = 1 + rng.standard_normal(groups)[codes] + rng.standard_normal(rows)
    for j in range(1, max(fixed // 3, 1) + 1):
        y += data[f"x{j}"] / j
    for j in range(1, (slopes + 1) // 2 + 1):
        y += 0.5 * rng.standard_normal(groups)[codes] * data[f"x{j}"]
    return pd.DataFrame({**data, "g": codes, "y": y}, copy=False)


FACTORIAL = ("a", "b", "c", "ab", "ac", "bc", "abc")


def experiment(
    seed: int, subjects: int = 40, items: int = 32, terms: Sequence[str] = FACTORIAL
) -> tuple[pd.DataFrame, dict[str, set[str]]]:
    """Subjects crossed with items in a 2 × 2 × 2 Latin square, and the real terms of each side.

    The contrasts are ±1 columns. Each fixed effect and each slope is real with probability ½.
    """
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(subjects * items), items)
    cell = (subject + item) % 8
    signs = {name: 2.0 * (cell >> bit & 1) - 1 for bit, name in enumerate("abc")}
    data = pd.DataFrame({term: np.prod([signs[f] for f in term], axis=0) for term in FACTORIAL})
    real = {side: {t for t in terms if rng.random() < 0.5} for side in ("fixed", "subject", "item")}
    y = rng.standard_normal(len(data)) + sum(0.25 * data[term] for term in sorted(real["fixed"]))
    for side, codes in (("subject", subject), ("item", item)):
        y += 0.7 * rng.standard_normal(codes.max() + 1)[codes]
        for term in sorted(real[side]):
            y += 0.3 * rng.standard_normal(codes.max() + 1)[codes] * data[term]
    return data.assign(subject=subject, item=item, y=y), real


def visits(subjects: int, count: int = 10) -> pd.DataFrame:
    """Repeated measures with a random intercept and AR(1) noise."""
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(subjects), count), np.tile(np.arange(count), subjects)
    x = rng.standard_normal(len(g))
    y = x + 0.1 * t + rng.standard_normal(subjects)[g] + noise_of(rng, "ar1", x, t)
    return pd.DataFrame({"y": y, "x": x, "t": t, "g": g})


def tall_logistic(rows: int, groups: int) -> pd.DataFrame:
    """Three predictors, and a random intercept and slope on the first."""
    rng = np.random.default_rng(0)
    g, x = rng.integers(groups, size=rows), rng.standard_normal((rows, 3))
    effects = rng.standard_normal((groups, 2))[g] * [1.0, 0.5]
    eta = x @ [0.5, -0.3, 0.1] + effects[:, 0] + effects[:, 1] * x[:, 0]
    y = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=g, y=y)


def channels(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A design of 24 groups of 10 rows, and responses with variances of all sizes."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(24), 10)
    x, sizes = rng.standard_normal(240), rng.choice([0, 0.3, 1.0], (2, 1, count))
    sizes[:, :, 0] = 1.0
    intercepts, slopes = (sizes * rng.standard_normal((2, 24, count)))[:, g]
    responses = pd.DataFrame(
        intercepts + (0.5 + slopes) * x[:, None] + rng.standard_normal((240, count))
    )
    columns = {"x": x, "f": rng.choice(list("abc"), 240), "w": rng.uniform(0.5, 2, 240), "g": g}
    return pd.DataFrame(columns).assign(y=responses[0]), responses.add_prefix("y")


def pupils_and_teachers(pupils: int, teachers: int, rows_each: int = 10) -> pd.DataFrame:
    """Schools of 50 teachers lie along a line. One pupil in 20 moves to a school nearby."""
    rng, schools = np.random.default_rng(0), teachers // 50
    pupil, year = np.indices((pupils, rows_each)).reshape(2, -1)
    moves = (rng.random(pupils) < 0.05) * rng.integers(-3, 4, pupils)
    school = (pupil * schools // pupils + moves[pupil] * (2 * year >= rows_each)) % schools
    teacher, x = 50 * school + rng.integers(50, size=len(pupil)), rng.standard_normal(len(pupil))
    y = x + rng.standard_normal(pupils)[pupil] + 0.5 * rng.standard_normal(teachers)[teacher]
    labels = {"a": rng.permutation(pupils)[pupil], "b": rng.permutation(teachers)[teacher]}
    table = pd.DataFrame({"y": y + rng.standard_normal(len(y)), "x": x, **labels})
    return table.sample(frac=1, random_state=0, ignore_index=True)


def crossed(rows: int, first: int, second: int) -> pd.DataFrame:
    """Two factors whose levels meet at random."""
    rng = np.random.default_rng(0)
    a, b, x = (
        rng.integers(first, size=rows),
        rng.integers(second, size=rows),
        rng.standard_normal(rows),
    )
    y = x + rng.standard_normal(first)[a] + 0.5 * rng.standard_normal(second)[b]
    return pd.DataFrame({"y": y + rng.standard_normal(rows), "x": x, "a": a, "b": b})
