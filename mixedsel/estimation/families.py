"""Comparing families: their table, and the choice among them for a whole formula."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..design import Contender, Design
from ..design.formulas import Formula
from ..errors import ModelError
from .fitted import FittedModel
from .full_rank import FullRankModel


class Standing(NamedTuple):
    """A family's best model. The score is infinite if none of its fits converged."""

    contender: Contender
    formula: Formula
    deviance: float
    score: float


def family_table(standings: Sequence[Standing], criterion: str) -> pd.DataFrame:
    """The first standing is the winner's; the others follow in the order of their scores."""
    first, *others = standings
    rows = [first, *sorted(others, key=lambda standing: standing.score)]
    scores = np.array([standing.score for standing in rows])
    deltas = np.where(scores < inf, scores - scores.min() * (scores.min() < inf), inf)
    columns = {
        "family": [standing.contender.distribution.name for standing in rows],
        "zero": [standing.formula.zero.kind or "" for standing in rows],
        "formula": [str(standing.formula) for standing in rows],
        "zero_formula": [s.formula.zero.formula() if s.formula.zero else "" for s in rows],
        "llf": [-0.5 * standing.deviance for standing in rows],
        criterion: scores,
        "delta": deltas,
        "weight": special.softmax(-0.5 * np.minimum(deltas, 1e300)),
    }
    return pd.DataFrame(columns)


def best_family(
    design: Design, contenders: Sequence[Contender], quadrature: int
) -> tuple[FittedModel, pd.DataFrame]:
    """The formula's model under the family with the lowest BIC, and the table of them all."""
    found, failure = list[tuple[Standing, FittedModel | None]](), None
    for contender in contenders:
        own = design.as_contender(contender)
        try:
            model = FittedModel(FullRankModel.of(own), None, quadrature)
            settled = model.without_priors.solution().optimum.converged
            scores = model.deviance(), model.criterion("bic") if settled else inf
            found.append((Standing(contender, own.spec.formula, *scores), model))
        except (
            ModelError
        ) as error:  # As when a group for each row suits counts, but not the Gaussian.
            failure = failure or error
            found.append((Standing(contender, own.spec.formula, np.nan, inf), None))
    found.sort(key=lambda pair: (pair[0].score, pair[1] is None))
    if (winner := found[0][1]) is None:
        assert failure is not None
        raise failure
    return winner, family_table([standing for standing, _ in found], "bic")
