"""Print mixedsel's fit beside that of statsmodels' MixedLM on the shipped data sets."""

import warnings

import pandas as pd
import statsmodels.formula.api as smf

import mixedsel

# MixedLM cannot take known variances, so the meta-analyses are not here.
MODELS = {
    "sleepstudy": ("Reaction ~ Days", {"groups": "Subject", "re_formula": "~Days"}),
    "exam": ("normexam ~ standLRT + sex + intake", {"groups": "school", "re_formula": "~standLRT"}),
    "pastes": (
        "strength ~ 1",
        {"groups": "batch", "re_formula": "1", "vc_formula": {"cask": "0 + C(cask)"}},
    ),
    "cake": ("angle ~ recipe + temp", {"groups": "replicate"}),
    "penicillin": ("diameter ~ sample", {"groups": "plate"}),
}


def column(results: mixedsel.MixedResults, variances: list[float]) -> pd.Series:
    rows = {
        "log-likelihood": results.llf,
        **results.fe_params,
        **results.bse_fe.add_prefix("s.e. of "),
    }
    return pd.Series(
        rows | {f"variance {j}": v for j, v in enumerate(variances, 1)} | {"scale": results.scale}
    )


def table(name: str) -> pd.DataFrame:
    (formula, options), data = MODELS[name], mixedsel.datasets.load(name)
    ours = mixedsel.MixedModel.from_formula(formula, data, **options).fit()
    with warnings.catch_warnings(record=True):
        theirs = smf.mixedlm(formula, data, **options).fit()
    our_variances = [v for cov in ours.varcorr.values() for v in cov.to_numpy().diagonal()]
    their_variances = [*theirs.cov_re.to_numpy().diagonal(), *theirs.vcomp]
    first = column(ours, our_variances)
    return pd.DataFrame(
        {"mixedsel": first, "MixedLM": column(theirs, their_variances)}, index=first.index
    )


if __name__ == "__main__":
    for name, (formula, options) in MODELS.items():
        print(f"\n{name}: {formula}, {options}\n{table(name).to_string(float_format='%.6f')}")
