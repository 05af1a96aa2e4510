"""Models whose `r_call` R has run. Run this file to run them again and write r_calls.json."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from mixedsel import MixedModel

FILE = Path(__file__).with_name("r_calls.json")


def _table():
    rng, rows = np.random.default_rng(7), np.arange(360)
    g, item = rows // 12, rows % 12
    f = rng.choice(["low", "mid", "high"], 360)
    x, z = rng.normal(5, 2, 360), rng.normal(size=360)
    slopes = rng.normal(size=(4, 30))[:, g]
    eta = 0.3 * (x - 5) + 0.6 * slopes[0] + 0.4 * slopes[1] * z + 0.6 * slopes[2] * (f == "mid")
    eta += 0.5 * rng.normal(size=12)[item] + 0.6 * rng.normal(size=10)[g // 3]
    y, n = eta + np.convolve(rng.normal(size=361), [1, 0.6], "valid"), rng.integers(3, 12, 360)
    chance, spread = 1 / (1 + np.exp(-eta - rng.normal(0, 0.7, 360))), rng.gamma(3, 1 / 3, 360)
    count = rng.poisson(np.exp(1 + eta / 2) * spread) * (rng.random(360) > 0.2)
    table = pd.DataFrame({"g": g, "item": item, "top": g // 3, "x": x, "z": z, "y": y, "n": n})
    table = table.assign(
        f=pd.Categorical(f, ["low", "mid", "high"]),
        a=rng.choice(["p", "q", "r"], 360),
        code=pd.Categorical(rng.integers(1, 4, 360)),
        flag=z > 0.3,
        v=rng.uniform(0.5, 2, 360),
        count=count,
        amount=np.exp(eta / 2) * spread,
        share=rng.beta(8 * chance + 0.5, 8.5 - 8 * chance),
        wins=rng.binomial(n, chance),
        answer=np.where(rng.random(360) < chance, "yes", "no"),
        rating=pd.cut(y, [-99, -1, 0, 1, 99], labels=["poor", "fair", "good", "best"]),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(item, "D"),
        week=7.0 * item + g,
        moment=item + rng.uniform(0, 0.9, 360),
        visit=item % 4,
        spell=rows // 4,
    )
    return table.assign(
        **{"body mass": x, "rat id": g, "body.length": table.amount},
        rate=table.wins / n,
        rain=table.amount * (count > 0),
        heavy=eta + rng.standard_t(3, 360),
        gappy=np.where(rows % 9 == 0, np.nan, rng.normal(size=360)),
        label=table.a.where(rows % 11 > 0),
        some=table.v * (rows % 7 > 0),
        b=np.where(table.a == "r", "u", rng.choice(["u", "w"], 360)),
    )


DATA = _table()
AR1 = {"correlation": "ar1", "time": "item"}
CASES = {
    "slopes": ("y ~ x * f + (z | g)", {}),
    "ml": ("y ~ x + a + code + flag + (1 | top / g) + (1 | item)", {"reml": False}),
    "independent": ("y ~ x + (f + centred(x, 5) + z || g)", {}),
    "contrasts": (
        "y ~ C(a, contr.sum) * C(f, contr.poly) + C(code, contr.treatment(2)) + (1 | g)",
        {},
    ),
    "contrasts apart": ("y ~ C(item) + (C(f, contr.sum) || g)", {}),
    "no margins": ("y ~ 0 + x:a + a:f + (0 + a | g)", {}),
    "empty cell": ("y ~ a * b + (1 | g)", {}),
    "transforms": (
        "y ~ scale(x) + center(z) + I(x**2 / -3) + np.log(v) + I((z > 1) | (a == 'p')) + (1 | g)",
        {},
    ),
    "curves": ("y ~ poly(x, 2) + ns(z, df=3) + bs(v, df=4) + (poly(z, 2) || g)", {}),
    "odd names": ("log(body.length) ~ `body mass` + ave(x, g) + day + (1 | g)", {}),
    "missing": ("y ~ scale(x) + gappy + label + (1 | g)", {}),
    "chosen": ("y ~ x + gappy + label + (x + z | g)", {"select": True}),
    "weights": ("y ~ x + offset(z) + (1 | g)", {"weights": "some"}),
    "crowded": ("y ~ x + (x + z + v + n || spell)", {}),
    "no groups": ("y ~ x + (0 | g)", {"weights": "v"}),
    "variances": ("y ~ x + (1 | g) + (1 | item)", {"noise_formula": "~f + z"}),
    "ar1": ("y ~ x + (z || g) + (1 | top)", {**AR1, "noise_formula": "~f + z", "weights": "v"}),
    "ar1 by weeks": ("y ~ x + offset(z) + (0 | g) + (1 | top)", {**AR1, "time": "week"}),
    "ar1 by dates": ("y ~ x + (1 | top:g)", {**AR1, "time": "day"}),
    "ar1 uneven": ("y ~ x + (1 | g)", {**AR1, "time": "moment"}),
    "ar1 with odd names": ("y ~ `body mass` + (`body mass` || `rat id`)", AR1),
    "arma": ("y ~ x + (1 | g)", {**AR1, "correlation": "arma", "order": (0, 2)}),
    "unstructured": ("y ~ x + (0 | spell)", {"correlation": "unstructured", "time": "visit"}),
    "spatial": (
        "y ~ x",
        {"correlation": "exponential", "coordinates": ["g", "item"], "nugget": True},
    ),
    "studies": ("y ~ x + f", {"obs_var": "v"}),
    "multilevel studies": ("y ~ x + (z | g) + (1 | item)", {"obs_se": "v"}),
    "lognormal": ("amount ~ x + (1 | g)", {"family": "lognormal"}),
    "labels": ("answer ~ x + (1 | g)", {"family": "binomial", "link": "probit"}),
    "booleans": ("flag ~ y + (1 | g)", {"family": "binomial"}),
    "trials": ("wins ~ x + (1 | g)", {"family": "binomial", "trials": "n", "weights": "v"}),
    "proportions": ("rate ~ x + (1 | g)", {"family": "binomial", "weights": "n"}),
    "beta-binomial": ("cbind(wins, n - wins) ~ x + (1 | g)", {"family": "beta_binomial"}),
    "quadrature": ("answer ~ x + (1 | g)", {"family": "binomial", "quadrature": 9}),
    "exposure": ("count ~ x + (z || g)", {"family": "poisson", "exposure": "v"}),
    "inflated": ("count ~ x + (1 | g)", {"family": "negative_binomial", "zero_formula": "~f"}),
    "hurdle": ("count ~ x + (1 | g)", {"family": "nbinom1", "zero": "hurdle"}),
    "gamma": ("rain ~ x + (1 | g)", {"family": "gamma", "zero": "hurdle"}),
    "beta": ("share ~ x + (1 | g)", {"family": "beta"}),
    "student": ("heavy ~ x + (1 | g)", {"family": "student_t"}),
    "ordinal": ("rating ~ x + f + (z || g) + (1 | item)", {"family": "ordinal"}),
    "ordinal alone": ("rating ~ x + (0 | g)", {"family": "ordinal", "link": "probit"}),
}


def fitted(name):
    formula, options = CASES[name][0], dict(CASES[name][1])
    fitting = {key: options.pop(key) for key in ("reml", "quadrature") if key in options}
    select = options.pop("select", False)
    with warnings.catch_warnings(action="ignore"):
        model = MixedModel.from_formula(formula, DATA, **options)
        return model.select() if select else model.fit(**fitting)


if __name__ == "__main__":
    from benchmarks.r_calls import run_in_r

    calls = {name: fitted(name).r_call for name in CASES}
    found = run_in_r([(line, DATA) for line in calls.values()])
    records = {
        name: {"call": calls[name], "llf": llf} for name, llf in zip(calls, found, strict=True)
    }
    FILE.write_text(json.dumps(records, indent=1) + "\n")
