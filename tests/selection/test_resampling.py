"""Splits, stability and their workers."""

import re
import warnings

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study import DATA, FORMULA

import mixedsel
from benchmarks import designs
from mixedsel import MixedModel


def test_split_inference_estimates_on_the_groups_that_did_not_select():
    results = mixedsel.from_formula(FORMULA, DATA, inference="split", random_state=1)
    used = DATA.g.isin(results.ranef["g"].index)
    assert results.nobs == used.sum() == 120
    pd.testing.assert_series_equal(
        results.bse, MixedModel.from_formula(results.formula, DATA[used]).fit().bse
    )
    assert results.formula == mixedsel.from_formula(FORMULA, DATA[~used]).formula
    assert "ignore the selection" not in str(results.summary())


def test_stability_is_the_same_for_any_workers():
    from dask.distributed import Client, LocalCluster

    results = mixedsel.from_formula(FORMULA, DATA)
    table = results.stability(12, random_state=3)
    assert ((table.frequency > 0.5) == table.selected).all()
    pd.testing.assert_frame_equal(results.stability(12, random_state=3, n_jobs=2), table)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        pd.testing.assert_frame_equal(results.stability(12, random_state=3), table)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_progress_bar(capsys):
    mixedsel.from_formula(FORMULA, DATA).stability(2)
    assert not re.search("Select|Stab", capsys.readouterr().err)
    mixedsel.from_formula(FORMULA, DATA, progress=True).stability(2, progress=True)
    assert re.search("(?s)Selecting.*Stability.*2/2", capsys.readouterr().err)


def test_crossed_selection_and_resampling():
    data, real = designs.experiment(0)
    terms = " + ".join(designs.FACTORIAL)
    results = mixedsel.from_formula(f"y ~ {terms} + ({terms} | subject) + ({terms} || item)", data)
    found = {"fixed": results.selected_fixed, **results.selected_random}
    assert {side: set(terms) - {"Intercept"} for side, terms in found.items()} == real
    with pytest.raises(mixedsel.OptionError, match="resample_by"):
        results.stability(2)
    assert set(results.stability(1, resample_by="item").group) == {"", "subject", "item"}
    penalised = results.model.fit_regularized("l1", 0.0)
    assert_allclose(penalised.predict(data), penalised.refit(reml=False).fittedvalues, atol=1e-4)


def test_nested_resampling_holds_out_the_outermost_factor():
    results = mixedsel.from_formula(
        "y ~ x1 + x2 + (1 | outer/g)", DATA.assign(outer=DATA.g // 3), inference="split"
    )
    assert [len(table) for table in results.ranef.values()] == [5, 15]


def test_a_rare_level():
    data = DATA.assign(f=DATA.f.where(DATA.index != 0, "rare"))
    assert (
        "f" in mixedsel.from_formula("y ~ x1 + f + (x1 | g)", data, criterion="cv").selected_fixed
    )
    # The level falls in one half or the other, and neither passes silently.
    outcomes = set()
    for seed in range(6):
        with warnings.catch_warnings(), pytest.raises(Exception, match="cannot estimate") as caught:
            warnings.simplefilter("error")
            mixedsel.from_formula(
                "y ~ f + (1 | g)", data, keep="f", inference="split", random_state=seed
            )
        outcomes.add(caught.type)
    assert outcomes == {mixedsel.MixedSelWarning, mixedsel.ModelError}
