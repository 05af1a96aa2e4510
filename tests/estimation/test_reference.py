"""Agreement with lme4, lmerTest and metafor; see ../reference/README.md."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedsel

FOLDER = Path(__file__).parents[1] / "reference"
CASES = {case["name"]: case for case in json.loads((FOLDER / "reference.json").read_text())}


@cache
def fitted(name):
    case = CASES[name]
    shipped = case["data"] in mixedsel.datasets.names()
    data = (
        mixedsel.datasets.load(case["data"])
        if shipped
        else pd.read_csv(FOLDER / "data" / f"{case['data']}.csv.gz")
    )
    model = mixedsel.MixedModel.from_formula(case["formula"], data, **(case["options"] or {}))
    return model.fit(reml=case["reml"])


def check_estimates(results, case):
    assert results.converged
    assert results.nobs == case["nobs"]
    assert results.llf >= case["llf"] - 1e-5
    assert results.llf <= case["llf"] + 1e-3
    assert results.singular == case["singular"]
    assert sorted(results.params.index) == sorted(case["params"])
    names = list(case["params"])
    assert_allclose(results.params[names], list(case["params"].values()), rtol=1e-4, atol=1e-10)
    assert_allclose(results.bse[names], [case["bse"][name] for name in names], rtol=1e-4)
    assert_allclose(results.scale, case["scale"], rtol=1e-4)
    assert list(results.varcorr) == list(case["varcorr"])
    for group, expected in case["varcorr"].items():
        own = results.varcorr[group].loc[expected["names"], expected["names"]]
        assert_allclose(
            own, expected["cov"], rtol=1e-3, atol=1e-5 * max(np.max(expected["cov"]), case["scale"])
        )


def check_tests(results, case):
    for name, df in (case["df"] or dict.fromkeys(case["params"])).items():
        assert_allclose(results.df[name], np.inf if df is None else df, rtol=1e-2)
    for kind in (3, 2):
        table = results.anova(kind)
        assert sorted(table.index) == sorted(case[f"anova{kind}"])
        for term, row in dict(case[f"anova{kind}"]).items():
            assert_allclose(table.loc[term, "fvalue"], row["F"], rtol=1e-3, atol=1e-8)
            assert table.loc[term, "df_num"] == row["num_df"]
            assert_allclose(table.loc[term, "df_denom"], row["den_df"] or np.inf, rtol=1e-2)
            assert_allclose(table.loc[term, "pvalue"], row["p"], rtol=1e-2, atol=1e-6)


def check_random_effects(results, case):
    for group, expected in case["ranef"].items():
        names = case["varcorr"][group]["names"]
        unit = max(np.max(case["varcorr"][group]["cov"]), 1e-2 * case["scale"])
        labels = {str(level): level for level in results.ranef[group].index}
        for level, mean, cov in zip(
            expected["levels"], expected["values"], expected["cov"], strict=True
        ):
            assert_allclose(
                results.ranef[group].loc[labels[level], names],
                mean,
                rtol=1e-3,
                atol=1e-4 * unit**0.5,
            )
            assert_allclose(
                results.ranef_cov[group][labels[level]].loc[names, names],
                cov,
                rtol=1e-3,
                atol=1e-4 * unit,
            )
    assert_allclose(
        results.fittedvalues.loc[case["fitted_rows"]], case["fitted"], rtol=1e-4, atol=1e-5
    )
    if case.get("r2"):
        assert_allclose(results.rsquared[list(case["r2"])], list(case["r2"].values()), atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_r(name):
    for check in (check_estimates, check_tests, check_random_effects):
        check(fitted(name), CASES[name])


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.get("profile")])
def test_profile_intervals_agree_with_lme4(name):
    table = fitted(name).conf_int_re()
    assert len(table) == len(CASES[name]["profile"])
    for row in CASES[name]["profile"]:
        label = (
            "sigma"
            if row["kind"] == "sigma"
            else f"{row['kind']}({', '.join(row['names'])} | {row['factor']})"
        )
        assert_allclose(
            table.loc[label, ["lower", "upper"]], [row["lower"], row["upper"]], rtol=2e-3, atol=1e-3
        )


def test_reml_profile_agrees_with_metafor():
    """confint(rma(yi ~ ablat, vi, data = bcg), type = "PL")"""
    model = mixedsel.MixedModel.from_formula(
        "yi ~ ablat + (1 | trial)", mixedsel.datasets.load("bcg"), obs_var="vi"
    )
    assert_allclose(model.fit().conf_int_re().iloc[0, 1:], [0.076, 0.666], atol=1e-3)
