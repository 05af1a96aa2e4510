"""The criteria side by side on ordinary studies, and how far the probabilities can be trusted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import mixedsel
from benchmarks import studies
from benchmarks.common import arguments, each, header, mean_and_error, row
from benchmarks.studies import Study

CRITERIA = ("bayes", "adaptive_bic", "bic", "ebic", "jones_bic", "aic")
STUDIES: dict[str, Callable[[int], Study]] = {
    "`ordinary`": studies.ordinary,
    "`share=0.8`": partial(studies.ordinary, share=0.8),
    "`share=0.15`": partial(studies.ordinary, share=0.15),
    "`factorial`": studies.factorial,
}


def accuracies(
    seed: int, design: Callable[[int], Study], names: Any, **options: Any
) -> list[float]:
    study = design(seed)
    model = mixedsel.MixedModel.from_formula(study.formula, study.data, **options)
    chosen = (model.select(criterion=name) for name in names)
    return [study.accuracy(own.selected_fixed, own.selected_random["g"]) for own in chosen]


def criteria(seeds: range) -> None:
    header("Design", *(f"`{name}`" for name in CRITERIA))
    for name, design in STUDIES.items():
        first, *others = each(accuracies, seeds, design, CRITERIA).T
        row(name, mean_and_error(first), *(f"{own.mean():.3f}" for own in others))


def judged_terms(seed: int) -> list[tuple[float, bool, bool]]:
    """Each term's probability, whether `fdr=0.1` selects it, and whether it is real."""
    study = studies.ordinary(seed)
    table = mixedsel.from_formula(study.formula, study.data, fdr=0.1).inclusion
    return [
        (own.probability, own.selected, (study.random if own.group else study.fixed)[own.term])
        for own in table.query("term != 'Intercept'").itertuples()
    ]


def calibration(seeds: range) -> None:
    found = [np.array(own) for own in Parallel(-1)(map(delayed(judged_terms), seeds))]
    probability, selected, real = np.vstack(found).T
    tenths = np.minimum(probability * 10, 9).astype(int)
    header("Probability", *(f"{low / 10:g}–" for low in range(10)))
    row("Terms", *np.bincount(tenths))
    for name, values in (("Mean probability", probability), ("Share that are real", real)):
        row(name, *(f"{own:.2f}" for own in np.bincount(tenths, values) / np.bincount(tenths)))
    header("With `fdr=0.1`", "Share")
    row("False among all selected terms", f"{1 - real[selected > 0].mean():.3f}")
    shares = [(own[:, 1] * (1 - own[:, 2])).sum() / max(own[:, 1].sum(), 1) for own in found]
    row("The same, study by study", mean_and_error(shares))


NOISE_MODELS = {"ar1": {"correlation": "ar1", "time": "t"}, "unequal": {"noise_formula": "~x0"}}


def noise_outcome(seed: int, noise: str, offered: str | None) -> list[float]:
    """Accuracy; a false slope on t, and on x0; whether noise terms are kept; whether advised."""
    data, fixed, random = studies.ordinary(seed, noise=noise)
    study = Study(data, fixed | {"t": False}, random | {"t": False})
    results = mixedsel.from_formula(study.formula, data, **NOISE_MODELS.get(offered, {}))
    slopes = results.selected_random["g"]
    return [
        study.accuracy(results.selected_fixed, slopes),
        "t" in slopes,
        np.nan if random["x0"] else "x0" in slopes,
        bool(results.selected_noise),
        bool(results._selection.tables.advice),
    ]


def noise(seeds: range) -> None:
    header("Noise", "Offered", "Accuracy", "False slope", "Noise model kept", "Note shown")
    for kind, offered in [
        *(("normal", own) for own in (None, *NOISE_MODELS)),
        *((own, offered) for own in NOISE_MODELS for offered in (None, own)),
    ]:
        accuracy, on_t, on_x, kept, noted = each(noise_outcome, seeds, kind, offered).T
        false = on_x if "unequal" in (kind, offered) else on_t
        noted = noted if kind == "normal" else noted[false == 1]
        shares = (f"{kept.mean():.1%}", "") if offered else ("", f"{noted.mean():.1%}")
        row(kind, offered or "none", mean_and_error(accuracy), f"{np.nanmean(false):.1%}", *shares)


PARTS = {part.__name__: part for part in (criteria, calibration, noise)}

if __name__ == "__main__":
    parser = arguments(__doc__, PARTS)
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=1000)
    given = parser.parse_args()
    for part in given.parts:
        PARTS[part](range(given.first_seed, given.first_seed + given.seeds))
