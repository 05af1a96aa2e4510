"""Dense textbook formulas and small simulated tables, that use none of mixedsel's numerics."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import mixedsel


def omega(z, groups, gamma, noise):
    """ZΓZᵀ + Λ, where `noise` is Λ or its diagonal."""
    noise = np.diag(noise * np.ones(len(z))) if np.ndim(noise) < 2 else noise
    return np.equal.outer(groups, groups) * (z @ gamma @ z.T) + noise


def loss(y, x, beta, cov):
    """The paper's L: the negative log-likelihood without its constant."""
    residual = y - x @ beta
    return 0.5 * (residual @ np.linalg.solve(cov, residual) + np.linalg.slogdet(cov)[1])


def gls(y, x, cov):
    solved = np.linalg.solve(cov, x)
    return np.linalg.solve(x.T @ solved, solved.T @ y)


def log_likelihood(y, x, cov, reml=False):
    value = -loss(y, x, gls(y, x, cov), cov) - 0.5 * (len(y) - reml * x.shape[1]) * np.log(
        2 * np.pi
    )
    return value - reml * 0.5 * np.linalg.slogdet(x.T @ np.linalg.solve(cov, x))[1]


def loss_gradient(y, x, z, groups, noise, point):
    """Of L in (β, γ), from the paper's appendix."""
    beta, gamma = np.split(point, [x.shape[1]])
    inverse = np.linalg.inv(omega(z, groups, np.diag(gamma), noise))
    solved, same = inverse @ (x @ beta - y), np.equal.outer(groups, groups)
    slopes = np.einsum("ij,ia,ja->a", (inverse - np.outer(solved, solved)) * same, z, z)
    return np.r_[x.T @ solved, slopes / 2]


def best_diagonal(y, x, z, groups, noise):
    """The maximum log-likelihood over a diagonal Γ, with known noise."""

    def objective(gamma):
        cov = omega(z, groups, np.diag(gamma), noise)
        slopes = loss_gradient(y, x, z, groups, noise, np.r_[gls(y, x, cov), gamma])
        return -log_likelihood(y, x, cov), slopes[x.shape[1] :]

    q = z.shape[1]
    if not q:
        return -objective(np.zeros(0))[0]
    options = {"ftol": 1e-14, "gtol": 1e-8}
    return -minimize(
        objective, np.full(q, 0.5), jac=True, bounds=[(0, None)] * q, options=options
    ).fun


def jacobian(function, point, step=1e-5):
    """By central differences; the last axis is that of `point`."""
    moves = step * np.eye(len(point))
    return np.stack(
        [(np.asarray(function(point + m)) - function(point - m)) / (2 * step) for m in moves],
        axis=-1,
    )


def study(seed=0, groups=30, size=8):
    """y depends on x1, x2 and the factor f, with a random intercept and a random slope of x1."""
    rng = np.random.default_rng(seed)
    n, g = groups * size, np.repeat(np.arange(groups), size)
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["x1", "x2", "x3", "x4"])
    data = data.assign(g=g, f=rng.choice(list("abc"), n), h=rng.choice(list("uvwz"), n))
    mean = 2 + data.x1 - 0.8 * data.x2 + data.f.map({"a": 0.0, "b": 1.0, "c": -1.0})
    effects = rng.standard_normal(groups)[g] + rng.standard_normal(groups)[g] * data.x1
    data["v"] = rng.uniform(0.3, 1.0, n)
    return data.assign(y=mean + effects + np.sqrt(data.v) * rng.standard_normal(n))


def noise_blocks(data, correlation=0.4):
    """Autocorrelated noise for `study`: by group, and as one matrix."""
    lags = np.abs(np.subtract.outer(np.arange(len(data)), np.arange(len(data))))
    whole = (
        np.equal.outer(*[data.g.to_numpy()] * 2)
        * correlation**lags
        * np.sqrt(np.outer(data.v, data.v))
    )
    return {g: whole[np.ix_(rows, rows)] for g, rows in data.groupby("g").indices.items()}, whole


def columns(data, *names):
    """A design matrix, with "1" for the intercept."""
    return np.column_stack([np.ones(len(data)) if name == "1" else data[name] for name in names])


def real(name):
    """A data set that mixedsel ships, or one of the reference fits', real or synthetic."""
    if name in mixedsel.datasets.names():
        return mixedsel.datasets.load(name)
    return pd.read_csv(next((Path(__file__).parent / "reference" / "data").glob(f"{name}.csv*")))


def thinned(name):
    """Without every seventh row, as the references for unbalanced data have it."""
    data = real(name)
    return data[(data.index + 1) % 7 > 0]


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
