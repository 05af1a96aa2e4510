"""Each family's fit beside its R peer's, on real data. The target is ten times as fast."""

from functools import partial
from pathlib import Path

import pandas as pd

import mixedsel
from benchmarks import peers
from benchmarks.common import duration, header, row, timed

SITES = "salamanders", "count ~ mined + spp + (1 | site)"
CALLS = (
    "owls",
    "SiblingNegotiation ~ FoodTreatment + ArrivalTime + offset(log(BroodSize)) + (1 | Nest)",
)
RATES = "owls", "I(SiblingNegotiation / BroodSize) ~ FoodTreatment + ArrivalTime + (1 | Nest)"
DAYS = "sleepstudy", "Reaction ~ Days + (Days | Subject)"
HERDS = "cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
ANGLES = "cake", "I(angle / 90) ~ recipe + temp + (1 | replicate) + (1 | replicate:recipe)"
MINED, HURDLE = {"zero_formula": "~mined"}, {"zero_formula": "~mined", "zero": "hurdle"}
# The data, the formula, our family with its options, and the rest of glmmTMB's call.
CASES = [
    (*DAYS, "student_t", {}, "t_family"),
    (*DAYS, "lognormal", {}, "gaussian"),
    (*DAYS, "gamma", {}, 'Gamma("log")'),
    (*ANGLES, "beta", {}, "beta_family"),
    (*HERDS, "beta_binomial", {}, "betabinomial"),
    (*SITES, "nbinom1", {}, "nbinom1"),
    (*SITES, "poisson", MINED, "poisson, ~mined"),
    (*SITES, "negative_binomial", MINED, "nbinom2, ~mined"),
    (*CALLS, "nbinom1", {"zero_formula": "~1"}, "nbinom1, ~1"),
    (*SITES, "poisson", HURDLE, "truncated_poisson, ~mined"),
    (*SITES, "negative_binomial", HURDLE, "truncated_nbinom2, ~mined"),
    (*RATES, "gamma", {"zero_formula": "~1"}, 'ziGamma("log"), ~1'),
    ("wine", "rating ~ temp + contact + (1 | judge)", "ordinal", {}, ""),
    ("soup", "SURENESS ~ PROD + DAY + (1 | RESP) + (1 | PRODID)", "ordinal", {}, ""),
]


def table(name: str) -> pd.DataFrame:
    if name in mixedsel.datasets.names():
        return mixedsel.datasets.load(name)
    return pd.read_csv(Path(__file__).parents[1] / f"tests/reference/data/{name}.csv.gz")


def our_fit(formula: str, data: pd.DataFrame, **options: str) -> mixedsel.MixedResults:
    return mixedsel.MixedModel.from_formula(formula, data, **options).fit(reml=False)


def peer_call(formula: str, family: str, theirs: str) -> tuple[str, str]:
    response, right = formula.split(" ~ ")
    if family == "ordinal":
        return "ordinal", f"clmm(ordered({response}) ~ {right}, table)"
    response = f"log({response})" if family == "lognormal" else response
    return "glmmTMB", f"glmmTMB({response} ~ {right}, table, {theirs})"


if __name__ == "__main__":
    header("Family", "Data", "mixedsel", "Peer", "Its time", "Ratio")
    for name, formula, family, options, theirs in CASES:
        data, (package, call) = table(name), peer_call(formula, family, theirs)
        [run] = peers.r_fits(package, call, [data], 5)
        ours, results = timed(partial(our_fit, formula, data, family=family, **options))
        if not results.converged or (family != "lognormal" and results.llf < run.llf - 1e-3):
            raise SystemExit(f"{family} on {name}: our log-likelihood is below {package}'s.")
        times = duration(ours), package, duration(run.median), f"{run.median / ours:.0f}×"
        row(f"{family} {results.zero or ''}".strip(), name, *times)
