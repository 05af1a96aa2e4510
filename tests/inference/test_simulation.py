"""Simulated responses and the bootstrap."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mixedsel import MixedModel

DATA = oracles.study(groups=15, size=6)


def fit(formula="y ~ x1 + x2 + (x1 | g)", data=DATA, reml=True, **options):
    return MixedModel.from_formula(formula, data, **options).fit(reml)


@pytest.mark.parametrize("blocks", [False, True])
def test_simulated_responses_have_the_models_moments(blocks):
    data = DATA[:36].sample(frac=1, random_state=0)
    by_group, whole = oracles.noise_blocks(data)
    results = fit(data=data, **({"obs_cov": by_group} if blocks else {"weights": "v"}))
    noise = whole if blocks else results.scale / data.v.to_numpy()
    cov = oracles.omega(
        oracles.columns(data, "1", "x1"), data.g.to_numpy(), results.cov_re.to_numpy(), noise
    )
    draws = results.simulate(4000, random_state=0)
    white = np.linalg.solve(
        np.linalg.cholesky(cov), draws.sub(results.predict(random=False), axis=0)
    )
    assert_allclose(white @ white.T / 4000, np.eye(36), atol=0.08)
    assert_allclose(
        results.simulate(2000, 0, conditional=True).mean(axis=1), results.fittedvalues, atol=0.15
    )


def test_bootstrap_spreads_as_the_standard_errors_say(sleep):
    results = fit("Reaction ~ Days + (1 | Subject)", sleep)
    draws = results.bootstrap(300, random_state=1)
    assert_allclose(draws[results.params.index].std(), results.bse, rtol=0.15)
    assert_allclose(
        results.conf_int_re(method="bootstrap", n_resamples=300), results.conf_int_re(), rtol=0.15
    )
    pd.testing.assert_frame_equal(results.bootstrap(6, n_jobs=2), results.bootstrap(6))
