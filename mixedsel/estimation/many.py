"""One design fitted to many responses: side by side where it can be, and else one by one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..core.fitting import Coordinates, Covariance, ManyFits, ManyResponses, scant
from ..core.likelihoods import overparameterised
from ..design import Design, checked_response
from ..errors import DataError, listing
from ..tables import Table
from .fit import LiveFit, plain_fit
from .full_rank import FullRankModel

_MOST_EFFECTS, _MOST_COLUMNS = 4, 40  # Beyond these one fit is mostly arithmetic anyway.


def responses_for(design: Design, responses: Any) -> tuple[list[Any], Array]:
    """Their names, and a row of values for each on the design's rows."""
    frame = responses.to_frame() if isinstance(responses, pd.Series) else responses
    whole = design.index if design.source is None else design.source.index
    if not isinstance(frame, pd.DataFrame):
        if isinstance(frame, np.ndarray):
            frame = pd.DataFrame(frame)
        else:
            table = Table(frame)
            frame = pd.DataFrame({name: table.column(name) for name in table.names})
        if len(frame) != len(whole):
            raise DataError(f"responses has {len(frame):,} rows, but the data had {len(whole):,}.")
        frame = frame.set_axis(whole)
    if not frame.index.equals(design.index):
        if not (frame.index.is_unique and design.index.isin(frame.index).all()):
            raise DataError(
                "The index of responses must be unique, and hold that of the model's rows."
            )
        frame = frame.loc[design.index]
    if text := [name for name, kind in frame.dtypes.items() if kind.kind not in "fiub"]:
        raise DataError(f"Every response must be numbers, and {listing(text)} is not; drop it.")
    values = frame.to_numpy(float, na_value=np.nan).T
    if not len(values):
        raise DataError("responses has no column.")
    if (infinite := np.isinf(values).any(axis=1)).any():
        raise DataError(f"The response {listing(frame.columns[infinite])} has an infinite value.")
    return list(frame.columns), values


def side_by_side(full_rank: FullRankModel, responses: Array, reml: bool) -> ManyFits | None:
    """Fit complete responses all at once, in the data's units; None if the model is not plain."""
    design, likelihood, spec = full_rank.design, full_rank.likelihood, full_rank.design.spec
    gaussian = spec.family.linear and not spec.family.transformed
    plain = (
        gaussian
        and not (spec.formula.noise or spec.priors or spec.related)
        and len(spec.random) == 1
    )
    small = 0 < likelihood.widths[0] <= _MOST_EFFECTS and 0 < likelihood.n_fixed <= _MOST_COLUMNS
    if not (plain and small and len(responses)) or overparameterised(likelihood) > likelihood.known:
        return None
    covariance = Covariance(spec.blocks)
    coordinates, data = Coordinates.orthonormal(likelihood, covariance), design.data
    basis, mixing = coordinates.fixed[:-1, :-1], coordinates.random
    problem = ManyResponses(coordinates.apply(data).whitened(), covariance, reml, basis)
    starts = [variance / covariance.q for variance in (0.5, 100.0, 0.01) if scant(likelihood)]
    found = problem.fit(data.whiten(responses - design.offset), starts)
    value = (
        found.value + 0.5 * likelihood.log_det_noise - reml * np.log(np.abs(basis.diagonal())).sum()
    )
    return found._replace(
        value=value, beta=found.beta @ basis.T, gamma=mixing @ found.gamma @ mixing.T
    )


def fit_to(design: Design, reml: bool, quadrature: int, response: Array) -> LiveFit:
    """Fit the design to another response, on the rows where that is not missing."""
    present, design = ~np.isnan(response), replace(design, response=response)
    if not present.all():
        if design.noise.blocks is not None or present.sum() < 2:
            raise DataError("A response has no values, or lacks some that obs_cov describes.")
        design = design.take(np.flatnonzero(present))
    trials = design.trials if design.spec.noise.option == "trials" else None
    response = checked_response(design.spec, "The response", design.response, trials, design.index)
    spec = design.spec.fitted_to(response)
    return plain_fit(replace(design, spec=spec, response=response), reml, quadrature)
