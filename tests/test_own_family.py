"""A user's own family, against the package's and against a dense formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_families import HeavyTailed, OwnGamma
from scipy import optimize, stats

import mixedsel
from mixedsel import DataError, FileError, MixedModel, ModelError, OptionError

FORMULA = "Reaction ~ Days + (Days | Subject)"


def fit(data, family, formula=FORMULA, **options):
    return MixedModel.from_formula(formula, data, family=family).fit(**options)


@pytest.mark.parametrize("quadrature", [1, 5])
def test_differences_give_what_written_derivatives_do(sleep, quadrature):
    ours, theirs = (fit(sleep, family, quadrature=quadrature) for family in ("Gamma", OwnGamma))
    assert theirs.converged
    assert theirs.llf == pytest.approx(ours.llf, abs=1e-6)
    assert_allclose(theirs.bse, ours.bse, rtol=1e-3)
    assert theirs.family_params["shape"] == pytest.approx(ours.dispersion**-2, rel=1e-4)
    assert "Shape" in str(theirs.summary())


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_a_density_that_is_not_concave_in_any_unit(sleep, unit):
    data = sleep.assign(Reaction=unit * sleep.Reaction)
    results = fit(data, HeavyTailed(), "Reaction ~ Days + (1 | Subject)")
    assert results.converged
    residuals = (data.Reaction - results.predict(random=False)).to_numpy().reshape(18, 10) / unit
    scale, deviation = (
        results.family_params["scale"] / unit,
        results.cov_re.iloc[0, 0] ** 0.5 / unit,
    )
    total = 0.0
    for rows in residuals:

        def loss(u, rows=rows):
            return 0.5 * u**2 - stats.t.logpdf(rows, 5, deviation * u, scale).sum()

        mode = optimize.minimize_scalar(loss, bounds=(-4, 4), options={"xatol": 1e-8}).x
        curvature = (loss(mode + 1e-3) - 2 * loss(mode) + loss(mode - 1e-3)) / 1e-6
        total -= loss(mode) + 0.5 * np.log(curvature)
    assert results.llf + 180 * np.log(unit) == pytest.approx(total, abs=1e-4)
    assert results.params["Days"] / unit == pytest.approx(10.5, abs=0.5)


def test_a_file_needs_the_family_again(sleep, tmp_path):
    (results := fit(sleep, OwnGamma())).save(path := tmp_path / "model")
    with pytest.raises(FileError, match=r"context=\{'own_gamma': YourFamily"):
        mixedsel.load(path)
    with pytest.raises(FileError, match="needs the family 'own_gamma' with the log link"):
        mixedsel.load(path, {"own_gamma": HeavyTailed()})
    again = mixedsel.load(path, {"own_gamma": OwnGamma})
    assert_allclose(again.predict(sleep), results.fittedvalues)
    with pytest.raises(ModelError, match="a method cdf"):
        again.get_prediction(sleep)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"name": None}, "needs a name"),
        ({"name": "Poisson"}, "give yours another name"),
        ({"parameters": "shape"}, "parameters must be names"),
        ({"links": ("inverse",)}, "not 'inverse'"),
        ({"draw": mixedsel.Family.draw}, "lacks the method 'draw'"),
    ],
)
def test_mistakes_in_a_family_are_named(sleep, members, message):
    with pytest.raises(OptionError, match=message):
        fit(sleep, type("Mistaken", (OwnGamma,), members))


@pytest.mark.parametrize(("family", "rule"), [("gamma", "positive"), (OwnGamma, "not a finite")])
def test_an_impossible_response_is_named(sleep, family, rule):
    sleep.loc[7, "Reaction"] = 0.0
    with pytest.raises(DataError, match=f"is 0 in row 7, but .*{rule}"):
        fit(sleep, family)
