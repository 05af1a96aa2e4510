"""Published models, fitted and selected as R spells them.

The folder has `models.jsonl`, with a line for each model: its `name`, `formula`, `family`, the
`levels` of its factors, and the `nobs` and ML `llf` that R gives. Its table is `NAME.csv.gz`.
"""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import mixedsel
from benchmarks.common import arguments

Case = dict[str, Any]


def cases(folder: Path) -> Iterator[tuple[Case, pd.DataFrame]]:
    for case in map(json.loads, (folder / "models.jsonl").read_text().splitlines()):
        text, response = dict.fromkeys(case["levels"], str), case["formula"].partition("~")[0]
        path = folder / f"{case['name']}.csv.gz"
        table = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=["NA"])
        factors = {
            name: pd.CategoricalDtype(levels, case["family"] == "ordinal" and name in response)
            for name, levels in case["levels"].items()
        }
        yield case, table.astype(factors)


def objections(case: Case, model: mixedsel.MixedModel, chosen: Any) -> Iterator[str]:
    offered, terms = model.fit(reml=False), chosen.inclusion
    if offered.nobs != case["nobs"] or offered.llf < case["llf"] - 2e-3:
        yield f"the log-likelihood is {offered.llf:.4f}, and R's {case['llf']:.4f}"
    for name, results in (("bayes", chosen), ("bic", model.select(criterion="bic"))):
        if results.ic[name] > offered.ic[name] + 1e-3:
            yield f"by {name}, the choice is worse than the model as offered"
    if (terms["probability"] - terms["selected"]).abs().max() > 0.9:
        yield "a probability contradicts the choice"
    if chosen.candidates["delta"][0] > 1e-3:
        yield "a candidate beats the choice"
    if len(offered.params) and not chosen.selected_fixed:
        yield "no mean is left"


def main(folder: Path, show: bool) -> None:
    sound = []
    for case, table in cases(folder):
        try:
            model = mixedsel.MixedModel.from_formula(case["formula"], table, family=case["family"])
            found = list(objections(case, model, chosen := model.select()))
            if show:
                print(f"{case['name']}\n  offered {case['formula']}\n  chosen  {chosen.formula}")
        except mixedsel.MixedSelError as error:
            found = [str(error)]
        for objection in found:
            print(f"{case['name']}: {objection}")
        sound.append(not found)
    print(f"{sum(sound)} of {len(sound)} are sound")


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--show", action="store_true", help="print each chosen model")
    warnings.simplefilter("ignore")
    main(**vars(parser.parse_args()))
