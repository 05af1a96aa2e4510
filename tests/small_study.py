"""A study small enough for dense formulas, for the tests of inference."""

import oracles

from mixedsel import MixedModel

DATA = oracles.study(groups=15, size=6)
Y, GROUPS = DATA.y.to_numpy(), DATA.g.to_numpy()
X, Z = oracles.columns(DATA, "1", "x1", "x2"), oracles.columns(DATA, "1", "x1")


def fit(formula="y ~ x1 + x2 + (x1 | g)", data=DATA, reml=True, **options):
    return MixedModel.from_formula(formula, data, **options).fit(reml)
