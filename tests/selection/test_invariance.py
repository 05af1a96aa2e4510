"""The choice does not depend on units, origins, codings or order."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study import DATA, chosen

import mixedsel
from benchmarks import designs
from benchmarks.common import model_of
from mixedsel import MixedModel


def borderline(seed):
    """Weak effects, so that the choice is easily swayed."""
    data = oracles.study(seed, groups=20, size=6)
    slopes = np.random.default_rng(seed + 99).standard_normal((2, 20))[:, data.g]
    weak = (
        0.17 * data.x3
        + 0.17 * data.x1 * data.x2
        + 0.4 * slopes[0] * data.x2
        + slopes[1] * (data.f == "b")
    )
    return data.assign(y=data.y + weak + 0.3 * (data.h == "v"))


@pytest.mark.parametrize("seed", range(5))
def test_invariances(seed):
    data, formula = borderline(seed), "y ~ x1 * x2 + x3 * f + x4 + h + (x1 + x2 + x3 + f | g)"
    expected = chosen(mixedsel.from_formula(formula, data))
    variants = [
        data.assign(y=data.y * 1e6, x1=data.x1 * 1e-6, x3=data.x3 * 1e6),
        data.assign(y=data.y * 1e-6 + 100, x2=data.x2 * 1e6),
        data.assign(x1=data.x1 + 2000, x2=data.x2 - 50, x3=data.x3 + 1e4),
        data.sample(frac=1, random_state=0).assign(g=lambda d: -d.g),
        data.assign(
            f=pd.Categorical(data.f, ["c", "b", "a"]), h=pd.Categorical(data.h, list("wzuv"))
        ),
    ]
    assert [chosen(mixedsel.from_formula(formula, variant)) for variant in variants] == [
        expected
    ] * 5
    assert (
        chosen(
            mixedsel.from_formula("y ~ h + x4 + f * x3 + x2 * x1 + (f + x3 + x2 + x1 | g)", data)
        )
        == expected
    )


@pytest.mark.parametrize("seed", range(4))
def test_invariances_in_an_overparameterised_model_with_known_variances(seed):
    problem = designs.untied(seed)
    data = problem.data.assign(
        y=problem.data.y * 1e-6, v=problem.data.v * 1e-12, x3=problem.data.x3 * 1e6
    )
    terms = "0 + " + " + ".join(problem.terms[::-1])
    other = mixedsel.from_formula(f"y ~ {terms} + ({terms} | g)", data[::-1], obs_var="v")
    assert chosen(other) == chosen(model_of(problem).select())


@pytest.mark.parametrize("slopes", [["x1"], ["x1", "x2", "x3"]])
def test_an_off_centre_slope_is_reported_as_the_search_found_it(slopes):
    rng, terms = np.random.default_rng(0), " + ".join(slopes)
    data = DATA.assign(y=DATA.x1 + rng.standard_normal(30)[DATA.g] + 0.5 * rng.standard_normal(240))
    for name in slopes:
        data["y"] += 0.6 * rng.standard_normal(30)[data.g] * data[name]
    moved = data.assign(x1=data.x1 + 40)
    old, new = (mixedsel.from_formula(f"y ~ x1 + ({terms} | g)", own) for own in (data, moved))
    assert new.selected_random == old.selected_random == {"g": ["Intercept", *slopes]}
    assert_allclose(
        [new.bse["x1"], new.cov_re.iloc[1, 1]], [old.bse["x1"], old.cov_re.iloc[1, 1]], rtol=0.03
    )
    assert "centred(x1, " in new.formula
    assert "centred(x1" not in old.formula
    assert_allclose(MixedModel.from_formula(new.formula, moved).fit().llf, new.llf)
    assert_allclose(new.predict(moved[:3]), new.fittedvalues[:3])
    split = mixedsel.from_formula(f"y ~ x1 + ({terms} | g)", moved, inference="split")
    assert_allclose(split.predict(moved.loc[split.resid.index]), split.fittedvalues)
