"""The best models that a search saw, each as its own formula would be fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..criteria import CandidateModels, folds_of
from ..design import Rounding
from .choice import Choice
from .scoring import ScoredModel, Scorer
from .select import SelectedModel

_MOST = 20


def candidate_table(outcome: SelectedModel) -> pd.DataFrame:
    searched, reported = outcome.searched, outcome.selecting
    scorer, chosen = searched.scorer, searched.chosen
    exact, name = scorer.models, scorer.name
    rounded = (
        CandidateModels(exact.design, exact.source, exact.space, Rounding.PLAIN)
        if exact.centres
        else exact
    )
    rounded.folds = folds_of(rounded.engine, searched.held_out)
    first = reported.criterion(name), reported.deviance()

    def stated(model: ScoredModel) -> tuple[float, float, Choice]:
        """The model with rounded centres, and fitted from several starts as its formula would be.

        Either could make it seem to beat the chosen model, and is then left undone.
        """
        for models, rounding in ((rounded, Rounding.PLAIN), (exact, Rounding.NONE)):
            fit = models.thorough_fit(model.support, model.gamma)
            score = model.score + fit.deviance - model.deviance
            if name != "bayes":
                score = Scorer(models, name).judge(fit)
            if fit.refit.converged and (score >= first[0] or model.score < chosen.score):
                return score, fit.deviance, Choice(exact, model.support, rounding)
        return model.score, model.deviance, Choice(exact, model.support, Rounding.NONE)

    others = [model for model in searched.ranked if model.support != chosen.support][: _MOST - 1]
    rows = sorted(map(stated, others), key=lambda row: round(row[0], 6))
    scores, deviances, choices = zip((*first, replace(outcome.choice, more=())), *rows, strict=True)
    deltas = np.array(scores) - min(scores)
    counts = np.array([exact.space.counts(choice.stated) for choice in choices])
    columns = {
        "formula": [str(choice.formula()) for choice in choices],
        "n_fixed": counts[:, 0],
        "n_random": counts[:, 1],
        "llf": -0.5 * np.array(deviances),
        name: scores,
        "delta": deltas,
        "weight": special.softmax(-0.5 * deltas),
    }
    table = pd.DataFrame(columns)
    if exact.space.extras:
        extras = [" + ".join(exact.space.extra_names(choice.support)) for choice in choices]
        table.insert(1, exact.space.extra_effect, extras)
    return table
