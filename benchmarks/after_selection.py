"""How often the intervals after a selection cover, and how well an average of models predicts."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import mixedsel
from benchmarks import studies
from benchmarks.common import arguments, header, row

WEAK = 0.5, 4.0
Case = tuple[str, pd.DataFrame, dict[str, Any]]  # The formula, the table, and the options.


def ordinary(seed: int, family: str = "gaussian", **design: Any) -> Case:
    study = studies.ordinary(seed, family=family, **design)
    return study.formula, study.data, {"family": family}


def predictors(rng: np.random.Generator, n: int, errors: np.ndarray) -> pd.DataFrame:
    """Correlated columns, of which half have weak effects; `y` holds the sum of those."""
    p = len(errors)
    root = np.linalg.cholesky(0.4 ** abs(np.subtract.outer(range(p), range(p))))
    x = rng.standard_normal((n, p)) @ root.T
    beta = (rng.random(p) < 0.5) * rng.choice([-1, 1], p) * rng.uniform(*WEAK, p) * errors
    data = pd.DataFrame(x).add_prefix("x").assign(y=x @ beta)
    data.attrs["beta"] = beta.tolist()
    return data


def crossed(seed: int) -> Case:
    """24 subjects × 16 items, where x0 varies by subject."""
    rng, (subject, item) = np.random.default_rng(seed), np.indices((24, 16)).reshape(2, -1)
    data = predictors(rng, len(item), np.append(0.085, np.full(5, 0.055)))
    data["y"] += 0.7 * rng.standard_normal(24)[subject] + 0.5 * rng.standard_normal(16)[item]
    data["y"] += 0.3 * rng.standard_normal(24)[subject] * data.x0 + rng.standard_normal(len(item))
    formula = f"y ~ {' + '.join(data.columns[:-1])} + (x0 || subject) + (1 | item)"
    return formula, data.assign(subject=subject, item=item), {}


def known_variances(seed: int) -> Case:
    """A meta-regression of 60 studies."""
    rng = np.random.default_rng(seed)
    data, variances = predictors(rng, 60, np.full(6, 0.065)), rng.uniform(0.02, 0.3, 60)
    data["y"] += np.sqrt(variances + 0.09) * rng.standard_normal(60)
    return f"y ~ {' + '.join(data.columns[:-1])}", data.assign(v=variances), {"obs_var": "v"}


# Each design, with its number of seeds. The first two get more than 1,000 chosen terms.
DESIGNS: dict[str, tuple[Callable[[int], Case], int]] = {
    "ordinary": (ordinary, 500),
    "weak": (partial(ordinary, sizes=WEAK), 700),
    "binomial": (partial(ordinary, family="binomial", sizes=WEAK), 50),
    "poisson": (partial(ordinary, family="poisson", sizes=WEAK), 50),
    "crossed": (crossed, 120),
    "known": (known_variances, 200),
}


def processor_time(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def intervals(seed: int, design: str) -> pd.DataFrame:
    """A row for each interval of each kind. A selective one's error and df are the full model's."""
    formula, data, options = DESIGNS[design][0](seed)
    model = mixedsel.MixedModel.from_formula(formula, data, **options)
    with warnings.catch_warnings(action="ignore"):
        results, selecting = processor_time(model.select)
        try:
            selective, seconds = processor_time(results.selective)
        except mixedsel.ModelError:
            return pd.DataFrame({"kind": ["refused"]})
        tables = {"naive": results.tidy(), "selective": selective}
        if seed % 5 == 0:  # It has an interval for every candidate, and takes longest.
            tables["averaged"] = results.average().tidy()
    table = pd.concat(tables, names=["kind", "row"]).reset_index().query("term != 'Intercept'")
    truth = table.term.map(pd.Series(data.attrs["beta"]).add_prefix("x")).astype(float)
    return table.assign(
        covers=(table.conf_low <= truth) & (truth <= table.conf_high),
        length=(table.conf_high - table.conf_low)
        / (2 * stats.t.isf(0.025, table.df) * table.std_error),
        null=truth == 0,
        seed=seed,
        time=seconds / selecting,
    )


def main() -> None:
    parser = arguments(__doc__, DESIGNS)
    parser.add_argument("--share", type=float, default=1.0, help="of each design's seeds")
    parser.add_argument("--first-seed", type=int, default=40_000)
    given = parser.parse_args()
    header(
        *("Design", "Chosen terms", "Naive covers", "Selective covers", "Its length"),
        *("Chosen null terms with p < 0.05", "Median time", "Averaged covers", "Refused"),
    )
    for design in given.parts:
        # With the same seeds two designs would have the same noise, and so the same luck.
        first = given.first_seed + 1000 * list(DESIGNS).index(design)
        seeds = range(first, first + int(given.share * DESIGNS[design][1]))
        table = pd.concat(Parallel(-1)(delayed(intervals)(seed, design) for seed in seeds))
        naive, selective, averaged, refused = (
            table[table.kind == kind] for kind in ("naive", "selective", "averaged", "refused")
        )
        null = selective[selective.null.astype(bool)]
        row(
            *(design, len(selective), f"{naive.covers.mean():.1%}"),
            *(f"{selective.covers.mean():.1%}", f"{selective.length.mean():.2f}"),
            f"{(null.p_value < 0.05).sum()} of {len(null)}",
            f"{selective.groupby('seed').time.first().median():.1f}×",
            *(f"{averaged.covers.mean():.1%}", len(refused)),
        )


if __name__ == "__main__":
    main()
