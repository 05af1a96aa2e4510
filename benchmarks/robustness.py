"""Fit seeded hard problems with mixedsel and with statsmodels, and compare log-likelihoods."""

import warnings
from collections.abc import Sequence

import numpy as np
from joblib import Parallel, delayed

import mixedsel
from benchmarks.common import arguments, header, row


def hard_problem(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """y, X, groups and Z: few or tiny groups, vanishing variances, correlations near ±1."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, rng.choice([4, 10, 25]), rng.choice([3, 3, 5, 8, 20, 50]))
    sizes[0] += 8
    groups = np.repeat(np.arange(len(sizes)), sizes)
    x = np.column_stack([np.ones(len(groups)), rng.standard_normal((len(groups), 2))])
    z = x[:, : rng.integers(1, 4)]
    q, correlation = z.shape[1], rng.choice([0.0, 0.5, 0.99, 0.9999, 1.0])
    effects = np.sqrt(correlation) * rng.standard_normal((len(sizes), 1)) * rng.choice([-1, 1], q)
    effects = effects + np.sqrt(1 - correlation) * rng.standard_normal((len(sizes), q))
    effects *= rng.choice([0.0, 1e-4, 0.1, 1.0, 1.0, 30.0], q)
    y = x @ rng.standard_normal(3) + (z * effects[groups]).sum(axis=1)
    return y + rng.standard_normal(len(groups)), x, groups, z


def statsmodels_fits(
    y: np.ndarray,
    x: np.ndarray,
    groups: np.ndarray,
    z: np.ndarray,
    reml: bool,
    methods: Sequence[str | None],
) -> tuple[float, bool]:
    """The best log-likelihood of these optimisers, and whether the default fit says it converged.

    The values are worked out again by the dense formula, since its own can be infinite.
    """
    from statsmodels.regression.mixed_linear_model import MixedLM

    best, converged = -np.inf, False
    for method in methods:
        try:
            fit = MixedLM(y, x, groups, z).fit(reml=reml, method=method)
            omega = np.equal.outer(groups, groups) * (z @ fit.cov_re @ z.T) + fit.scale * np.eye(
                len(y)
            )
            root = np.linalg.cholesky(omega)
        except (np.linalg.LinAlgError, ValueError):
            continue
        white_x, residual = np.linalg.solve(root, x), np.linalg.solve(root, y - x @ fit.fe_params)
        terms = 2 * np.log(root.diagonal()).sum() + residual @ residual + len(y) * np.log(2 * np.pi)
        terms += reml * (np.linalg.slogdet(white_x.T @ white_x)[1] - x.shape[1] * np.log(2 * np.pi))
        best, converged = (
            np.nanmax([best, -terms / 2]),
            converged or (method is None and fit.converged),
        )
    return best, converged


def our_fit(seed: int) -> tuple[float, bool]:
    """Half of the problems get columns scaled by 1e±6 and y + 1e8, which the result undoes."""
    y, x, groups, z = hard_problem(seed)
    reml, units = seed % 2 == 1, np.array([1.0, 1e6, 1e-6]) ** (seed % 4 // 2)
    model = mixedsel.MixedModel(
        y + 1e8 * (seed % 4 // 2), x * units, groups, z * units[: z.shape[1]]
    )
    results = model.fit(reml=reml)
    results.summary()
    return results.llf + reml * np.log(units).sum(), results.converged


def compare(
    seed: int, methods: Sequence[str | None] = (None, "powell", "nm", "cg")
) -> tuple[float, bool, float, bool]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from statsmodels.tools.sm_exceptions import ModelWarning

        warnings.simplefilter("ignore", ModelWarning)
        return *our_fit(seed), *statsmodels_fits(*hard_problem(seed), seed % 2 == 1, methods)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--problems", type=int, default=1000)
    count = parser.parse_args().problems
    ours, converged, theirs, claimed = np.array(
        Parallel(-1)(delayed(compare)(s) for s in range(count))
    ).T
    header(f"Of {count:,} problems", "mixedsel", "statsmodels")
    row("Says it converged", int(converged.sum()), int(claimed.sum()))
    row(
        "More than 1e-4 below the other's best",
        np.sum(ours < theirs - 1e-4),
        np.sum(theirs < ours - 1e-4),
    )
