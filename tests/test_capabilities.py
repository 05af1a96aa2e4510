"""Each pair of features works, or is refused as the table says; the manual shows that table."""

from itertools import combinations
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from mixedsel import MixedModel, MixedSelError, capabilities

RNG, ROWS = np.random.default_rng(0), np.arange(120)
DATA = pd.DataFrame({"g": ROWS // 4, "top": ROWS // 12, "t": ROWS % 4, "h": ROWS % 7})
DATA = DATA.assign(x=RNG.standard_normal(120), v=RNG.uniform(1, 2, 120))
DATA["count"] = RNG.poisson(np.exp(0.5 * DATA.x + RNG.standard_normal(30)[DATA.g]))
DATA["size"] = DATA["count"] + DATA.v
DATA["yes"] = 1 * (DATA["count"] > 0)

CALLS = (
    "fit_many",
    "fit_regularized",
    "value_function",
    "check_residuals",
    "influence",
    "to_statsmodels",
)
KINSHIP = pd.DataFrame(0.6 ** abs(np.subtract.outer(range(30), range(30))))
# How to ask for each feature, and what it then needs or implies.
EXAMPLES = {
    "family": {"family": "poisson"},
    "binomial": {"family": "binomial", "implies": ["family"]},
    "lognormal": {"family": "lognormal"},
    "auto": {"listed": True},
    "priors": {"priors": "weak"},
    "trials": {"trials": 3},
    "weights": {"weights": "v"},
    "known": {"obs_var": "v"},
    "obs_cov": {"obs_cov": dict.fromkeys(range(30), np.eye(4) + 0.1)},
    "correlation": {"correlation": "ar1", "time": "t", "within": "g"},
    "level_cov": {"level_cov": {"g": KINSHIP}},
    "noise_formula": {"noise_formula": "~x"},
    "several": {"nested": " + (1 | top)"},
    "crossed": {"crossing": " + (1 | h)", "implies": ["several"]},
    "split": {"crossing": " + (1 | h)", "implies": ["several", "crossed", "correlation"]},
    "many_effects": {"slopes": " + (0 + x + v + t || g)"},
    "dask": {"dask": True},
    "quadrature": {"quadrature": 3},
    "ml": {"reml": False},
    **{name: {"tests": name} for name in ("kenward-roger", "cr2", "knapp-hartung")},
    **{name: {"criterion": name} for name in ("cv", "jones_bic")},
    **{name: {"call": name} for name in CALLS},
}


def attempt(features):
    """A number from the analysis that has these features."""
    options = {key: value for name in features for key, value in EXAMPLES[name].items()}
    if options.pop("listed", False):
        options["family"] = [options.get("family", "gaussian")]
    bars = "".join(options.pop(key, "") for key in ("nested", "crossing", "slopes"))
    response = "yes" if "binomial" in features else "size" if "lognormal" in features else "count"
    formula = f"{response} ~ x + (1 | g){bars}"
    data = dd.from_pandas(DATA, 2) if options.pop("dask", False) else DATA
    call, criterion, _ = (options.pop(key, None) for key in ("call", "criterion", "implies"))
    fitting = {key: options.pop(key) for key in ("quadrature", "reml", "tests") if key in options}
    model = MixedModel.from_formula(formula, data, **options)
    results = model.fit(**fitting)
    if criterion:
        results = model.select(criterion=criterion, polish=False, resample_by="g", **fitting)
    if call == "fit_many":
        return model.fit_many(DATA[[response]]).std_error[0]
    if call == "fit_regularized":
        return model.fit_regularized("l1", 0.1).objective
    if call == "to_statsmodels":
        return results.to_statsmodels().llf
    if call == "influence":
        return results.influence(max_refits=1).leverage.sum()
    if call == "value_function":
        return model.value_function(1.0).value(np.ones(2 + sum(map(len, results.varcorr.values()))))
    return results.check_residuals(5).ratio.iloc[0] if call else results.bse.iloc[0]


def completed(features):
    """With what the features need and imply, in the order of the table."""
    features = set(features)
    for need in capabilities.NEEDS:
        if need.feature in features and not features & set(need.others):
            features.add(need.others[0])
    features.update(more for name in list(features) for more in EXAMPLES[name].get("implies", ()))
    return tuple(name for name in capabilities.FEATURES if name in features)


ALTERNATIVES = ("tests", "criterion", "call")  # Two values of one option cannot be asked for.
CASES = {
    completed(pair)
    for pair in combinations(capabilities.FEATURES, 2)
    if not any(all(key in EXAMPLES[name] for name in pair) for key in ALTERNATIVES)
}
CASES = {case for case in CASES if not {"family", "lognormal"} <= set(case)}
CASES |= {(need.feature,) for need in capabilities.NEEDS}
CASES |= {completed([c.feature, c.others[0], *c.beside]) for c in capabilities.CONFLICTS}


@pytest.mark.filterwarnings("ignore::mixedsel.MixedSelWarning")
@pytest.mark.parametrize("features", sorted(CASES), ids="+".join)
def test_a_combination_works_or_is_refused(features):
    if capabilities.refusal(capabilities.given(*features)) is None:
        assert np.isfinite(attempt(features))
    else:
        with pytest.raises(MixedSelError, match=r"cannot go with|needs"):
            attempt(features)


def named(features, joint=", "):
    words = (capabilities.FEATURES[name].replace("'", '"') for name in features)
    return joint.join(map(as_code, words))


def as_code(words):
    options = words.split(" or ")
    return words if " " in options[0] else " or ".join(f"`{option}`" for option in options)


def test_the_manual_has_the_table():
    rows = ["| Feature | Needs | Cannot go with |", "|---|---|---|"]
    for name in capabilities.FEATURES:
        needs = [named(n.others, ", or ") for n in capabilities.NEEDS if n.feature == name]
        refused = [
            named([other, *conflict.beside], " together with ")
            for conflict in capabilities.CONFLICTS
            for other in conflict.others
            if conflict.feature == name
        ]
        if needs or refused:
            rows.append(f"| {named([name])} | {''.join(needs)} | {'; '.join(refused)} |")
    table = "\n".join(rows)
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")
    assert table in page, f"docs/limits.md should have:\n{table}"
