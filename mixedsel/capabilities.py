"""What goes with what: the one source of the refusals, the manual's table and the pairs' tests.

Any features that no rule names together can be combined.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

from .errors import MixedSelError, ModelError, OptionError, listing

# Each feature that a call asks for, with the words in which an error names it.
Features = dict[str, str]

FEATURES: Features = {
    "family": "a family other than the Gaussian and the lognormal",
    "lognormal": "family='lognormal'",
    "binomial": "family='binomial' or 'beta_binomial'",
    "auto": "a choice of family",
    "priors": "priors",
    "trials": "trials",
    "weights": "weights",
    "known": "obs_var or obs_se",
    "obs_cov": "obs_cov",
    "correlation": "correlation",
    "noise_formula": "noise_formula",
    "several": "several grouping factors",
    "crossed": "crossed grouping factors",
    "split": "a grouping factor that changes inside the levels of within",
    "level_cov": "level_cov",
    "many_effects": "more than three random effects for each group",
    "dask": "a Dask DataFrame",
    "quadrature": "quadrature",
    "ml": "reml=False",
    "kenward-roger": "tests='kenward-roger'",
    "cr2": "tests='cr2'",
    "knapp-hartung": "tests='knapp-hartung'",
    "cv": "criterion='cv'",
    "jones_bic": "criterion='jones_bic'",
    "fit_many": "fit_many",
    "fit_regularized": "fit_regularized",
    "value_function": "value_function",
    "check_residuals": "check_residuals",
    "influence": "influence",
    "to_statsmodels": "to_statsmodels",
}


class Conflict(NamedTuple):
    """The `feature` cannot go with any of the `others`, if the features `beside` are there too."""

    feature: str
    others: tuple[str, ...]
    cure: str
    error: type[MixedSelError] = OptionError
    beside: tuple[str, ...] = ()


class Need(NamedTuple):
    """The `feature` needs one of the `others`."""

    feature: str
    others: tuple[str, ...]
    cure: str
    error: type[MixedSelError] = OptionError


_ONE_NOISE = "Each of these describes the noise; give only one."
_IN_ONE_PLACE = "That needs the rows in one place, so pass data.compute()."
_INDEPENDENT = "That test needs independent clusters here; use tests='satterthwaite'."
_NOISE_MODELS, _KNOWN = ("correlation", "noise_formula"), ("known", "obs_cov")
_PENALISED = "fit_regularized", "value_function"

CONFLICTS = [
    *(Conflict(a, (b,), _ONE_NOISE) for a, b in combinations(("weights", *_KNOWN), 2)),
    Conflict("trials", _KNOWN, _ONE_NOISE),
    Conflict(
        "family",
        _KNOWN,
        "The family has its own variance. Give a binomial's totals as trials, and allow for more "
        "spread by a random effect for each row.",
    ),
    Conflict(
        "family",
        _NOISE_MODELS,
        "Let random slopes carry the change over time, or keep the noise model with a Gaussian "
        "family and tests='cr2'.",
    ),
    Conflict("lognormal", _KNOWN, "Model log(y) as Gaussian, with the variances of log(y)."),
    *(
        Conflict(
            known,
            _NOISE_MODELS,
            "Known variances leave nothing to estimate. If they are known only up to a factor, use "
            "weights.",
        )
        for known in _KNOWN
    ),
    Conflict("obs_cov", ("several",), "It needs a single grouping column; use obs_var instead."),
    Conflict("level_cov", ("obs_cov",), "Give the known variances as obs_var."),
    Conflict("level_cov", ("quadrature",), "It takes only quadrature=1, Laplace's approximation."),
    Conflict("level_cov", ("cr2",), _INDEPENDENT),
    Conflict("level_cov", ("cv",), "Related levels cannot be held out; use another criterion."),
    Conflict("influence", ("split",), "Refit without the rows that are in doubt.", ModelError),
    Conflict("dask", ("family", *_NOISE_MODELS, "several", "obs_cov", "jones_bic"), _IN_ONE_PLACE),
    Conflict("dask", ("lognormal", "auto", "priors", "level_cov"), _IN_ONE_PLACE),
    Conflict(
        "dask", ("cr2", "cv", "fit_many", "influence", "to_statsmodels"), _IN_ONE_PLACE, ModelError
    ),
    Conflict(
        "quadrature",
        ("several", "many_effects"),
        "This model takes only quadrature=1, which is Laplace's approximation.",
    ),
    Conflict(
        "family",
        ("kenward-roger", "cr2", "knapp-hartung"),
        "That test is for Gaussian models; see drop1() and bootstrap().",
    ),
    Conflict("kenward-roger", ("ml",), "That test is defined for REML; pass reml=True."),
    Conflict("cr2", ("crossed",), _INDEPENDENT),
    *(
        Conflict("kenward-roger", ("crossed", "level_cov"), _INDEPENDENT, beside=(model,))
        for model in _NOISE_MODELS
    ),
    Conflict("cv", _NOISE_MODELS, "Use another criterion."),
    Conflict(
        "auto", ("fit_many", *_PENALISED), "Name one family, such as the one that fit() chooses."
    ),
    Conflict("priors", _PENALISED, "The penalty takes the place of a prior; leave priors out."),
    Conflict(
        "priors",
        ("kenward-roger", "cr2", "knapp-hartung"),
        "That test is for estimates without a prior; use tests='satterthwaite'.",
    ),
    Conflict("value_function", ("family",), "It is the paper's, for a Gaussian response."),
    Conflict(
        "to_statsmodels",
        ("family", "lognormal", "priors", "weights", *_KNOWN, *_NOISE_MODELS, "level_cov"),
        "MixedLM has no such model. See r_call for a check in R.",
        ModelError,
    ),
]
NEEDS = [
    Need("trials", ("binomial",), "For counts, see exposure."),
    Need("quadrature", ("family",), "A Gaussian likelihood is exact."),
    Need("knapp-hartung", _KNOWN, "Without known variances, use tests='kenward-roger'."),
    Need(
        "check_residuals",
        ("family", "lognormal"),
        "For a Gaussian model, see plot_residuals.",
        ModelError,
    ),
]


def given(*names: str, **flags: Any) -> Features:
    """The features of these names, and those whose flags are true. Other names are ignored."""
    wanted = [*names, *(name for name, flag in flags.items() if flag)]
    return {name: FEATURES[name] for name in wanted if name in FEATURES}


def crossed(factors: Iterable[str]) -> Features:
    return {"crossed": f"the crossed grouping factors {listing(factors)}"}


def refusal(features: Features) -> MixedSelError | None:
    """The error for the first rule that these features break."""
    for conflict in CONFLICTS:
        if conflict.feature in features and features.keys() >= set(conflict.beside):
            for other in (other for other in conflict.others if other in features):
                both = " and ".join(features[name] for name in (other, *conflict.beside))
                start = features[conflict.feature]
                start = start if " " not in start else start[0].upper() + start[1:]
                return conflict.error(f"{start} cannot go with {both}. {conflict.cure}")
    for need in NEEDS:
        if need.feature in features and not any(other in features for other in need.others):
            wanted = ", or ".join(FEATURES[other] for other in need.others)
            return need.error(f"{features[need.feature]} needs {wanted}. {need.cure}")
    return None


def check(features: Features) -> None:
    if (error := refusal(features)) is not None:
        raise error
