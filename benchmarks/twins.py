"""What each fast twin of a general piece of code saves: the same work, with it and without it."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import mixedsel
from benchmarks import designs, studies
from benchmarks.common import duration, header, model_of, row, timed
from mixedsel.core.engines import profiled
from mixedsel.core.fitting import Profile, Refit, local_optimum
from mixedsel.core.likelihoods import one_factor
from mixedsel.inference import many


def general_refit(
    likelihood: Any, fixed: Any, random: Any, covariance: Any, theta: Any, needed: float
) -> Refit:
    start = Profile(likelihood.restrict(fixed, random), covariance, False, theta)
    return Refit.of(local_optimum(start, 1e-8, 60, needed))


def compare(twin: str, title: str, work: Callable[[], Any], *replacement: Any) -> None:
    fast = timed(work, 3)[0]
    with mock.patch.object(*replacement):
        general = timed(work, 3)[0]
    row(twin, title, duration(fast), duration(general), f"{general / fast:.1f}×")


if __name__ == "__main__":
    header("Twin", "Work", "With it", "Without it", "Ratio")
    selection = model_of(designs.stated(0)).select
    compare("`refit`", "A selection on `stated`", selection, profiled, "refit", general_refit)

    data, responses = designs.channels(200)
    model = mixedsel.MixedModel.from_formula("y ~ x + f + (x | g)", data)
    one_by_one = many, "side_by_side", lambda *_: None
    compare("`ManyResponses`", "200 responses", lambda: model.fit_many(responses), *one_by_one)

    study = studies.ordinary(0)
    selection = mixedsel.MixedModel.from_formula(study.formula, study.data).select
    general = one_factor, "SmallPoint", one_factor.GroupedPoint
    compare("`SmallPoint`", "A selection on `ordinary`", selection, *general)
