"""Large models of the kind that users select from, on tables that R's packages ship."""

import subprocess
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import OUTPUT


def from_r(package: str, name: str, labels: tuple[str, ...] = ()) -> pd.DataFrame:
    """The columns of `labels` hold numbers that only name something."""
    if not (path := OUTPUT / f"{name}.csv").exists():
        OUTPUT.mkdir(exist_ok=True)
        code = f"data({name}, package = '{package}'); write.csv({name}, commandArgs(TRUE))"
        subprocess.run(["Rscript", "-e", code, path], check=True)
    text = dict.fromkeys(labels, str)
    return pd.read_csv(path, index_col=0, dtype=text, keep_default_na=False, na_values=["NA"])


def nested_logistic(seed: int = 0) -> pd.DataFrame:
    """6,000 children in 2,000 families in 150 villages. Half of the twelve predictors are real."""
    rng = np.random.default_rng(seed)
    family = rng.integers(2000, size=6000)
    village = rng.integers(150, size=2000)[family]
    x = rng.standard_normal((6000, 12))
    x[:, 4:8] = rng.standard_normal((2000, 4))[family]
    x[:, 8:] = rng.standard_normal((150, 4))[village]
    eta = x[:, ::2] @ rng.uniform(0.1, 0.4, 6)
    eta += rng.standard_normal(2000)[family] + 0.7 * rng.standard_normal(150)[village]
    y = (eta + rng.logistic(size=6000) > 0).astype(int)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, family=family, village=village)


class Maximal(NamedTuple):
    table: Callable[[], pd.DataFrame]
    formula: str
    family: str = "gaussian"


MAXIMAL = {
    "fhch2010": Maximal(
        partial(from_r, "afex", "fhch2010"),
        "log_rt ~ task * stimulus * density * frequency"
        " + (stimulus * density * frequency | id) + (task | item)",
    ),
    "VerbAgg": Maximal(
        partial(from_r, "lme4", "VerbAgg"),
        "r2 ~ (Anger + Gender + btype + situ + mode) ** 2"
        " + (btype + situ + mode | id) + (Anger + Gender | item)",
        "binomial",
    ),
    "star": Maximal(
        partial(from_r, "mlmRev", "star", ("gr",)),
        "math ~ C(gr) * cltype + sx + eth + ses + schtype + exp + hdeg"
        " + (1 | id) + (1 | tch) + (cltype | sch)",
    ),
    "egsingle": Maximal(
        partial(from_r, "mlmRev", "egsingle"),
        "math ~ year * (female + black + hispanic + size + lowinc + mobility) + retained"
        " + (year | schoolid/childid)",
    ),
    "guImmun": Maximal(
        partial(from_r, "mlmRev", "guImmun", ("ord",)),
        "immun ~ kid2p + mom25p + C(ord) + ethn + momEd + husEd + momWork + rural + pcInd81"
        " + (1 | comm/mom)",
        "binomial",
    ),
    "guPrenat": Maximal(
        partial(from_r, "mlmRev", "guPrenat", ("birthOrd",)),
        "prenat ~ childAge + motherAge + C(birthOrd) + indig + momEd + husEd + husEmpl + toilet"
        " + TV + pcInd81 + ssDist + (1 | cluster/mom)",
        "binomial",
    ),
    "nested_logistic": Maximal(
        nested_logistic,
        f"y ~ {' + '.join(f'x{j}' for j in range(12))} + (1 | village/family)",
        "binomial",
    ),
}
