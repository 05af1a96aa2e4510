"""The table of `MixedModel.fit_many`."""

from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..design import Design
from ..errors import ConvergenceWarning, MixedSelError, listing, warn
from ..estimation import FullRankModel, fit_to, responses_for, run_all, side_by_side
from ..progress import Progress
from .linear import TIDY, degrees_of_freedom, t_columns


def _one(design: Design, reml: bool, response: Array) -> Array | str:
    """For each coefficient: its estimate, variance and df, then converged, nobs and llf."""
    try:
        fit = fit_to(design, reml, 1, response)
    except MixedSelError as error:
        return str(error)
    estimates = fit.estimates
    columns = (
        estimates.beta,
        estimates.cov.diagonal(),
        degrees_of_freedom(fit, np.eye(len(estimates.beta))),
    )
    table = pd.DataFrame(np.column_stack(columns), fit.spec.fixed_names()).reindex(
        design.spec.coefficient_names()
    )
    return table.assign(
        converged=float(estimates.converged), nobs=estimates.nobs, llf=estimates.llf
    ).to_numpy()


def many_table(
    full_rank: FullRankModel, responses: Any, reml: bool, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    design, terms = full_rank.design, full_rank.design.spec.coefficient_names()
    names, values = responses_for(design, responses)
    rows = np.full((len(names), len(terms), 6), np.nan)
    rows[..., 3], rows[..., 4] = 0.0, np.isfinite(values).sum(axis=1)[:, None]
    (complete,) = np.nonzero(~np.isnan(values).any(axis=1))
    if (found := side_by_side(full_rank, values[complete], reml)) is not None:
        rows[complete, :, :3] = np.stack([found.beta, found.variances, found.df], axis=2)
        rows[complete, :, 3], rows[complete, :, 5] = found.converged[:, None], -found.value[:, None]
    left, failures = np.flatnonzero(~rows[..., 3].any(axis=1)), {}
    with Progress(progress, "Fitting", "responses", len(left)) as bar:
        others = run_all(_one, (design.bare(), reml), values[left], n_jobs, bar)
    for place, outcome in zip(left, others, strict=True):
        if isinstance(outcome, str):
            failures[names[place]], rows[place, :, :3], rows[place, :, 5] = outcome, np.nan, np.nan
        else:
            rows[place] = outcome
    if len(unsettled := np.flatnonzero(~rows[..., 3].all(axis=1))):
        reason = "".join(f" For {name!r}: {text}" for name, text in list(failures.items())[:1])
        warn(
            f"The fit to {listing(names[j] for j in unsettled)} failed or did not "
            f"converge.{reason}",
            ConvergenceWarning,
        )
    estimate, variance, df, converged, nobs, llf = rows.reshape(-1, 6).T
    table = t_columns(estimate, np.sqrt(variance), df, 0.0, 0.05).set_axis(TIDY, axis=1)
    table.insert(0, "term", terms * len(names))
    table.insert(0, "response", pd.Index(names).to_flat_index().repeat(len(terms)))
    return table.assign(llf=llf, nobs=nobs.astype(int), converged=converged > 0)
