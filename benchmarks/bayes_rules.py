"""What each hand-set rule of the criterion `bayes` is worth: the accuracy that is lost without it.

Each study is selected once. For each rule, the models that the search fitted are then scored
without it, and the local search goes on from the best. The second table does the same for the
mean squared error of the terms' probabilities among those models. Whether a bar's effects are
correlated counts as one more decision.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from importlib import import_module
from math import inf, log
from types import FunctionType
from typing import Any
from unittest import mock

import numba
import numpy as np
from scipy import special

import mixedsel
from benchmarks import designs, studies
from benchmarks.common import arguments, each, header, row
from benchmarks.studies import Study
from mixedsel.core.compiled import compile_kernels, evidence
from mixedsel.core.engines import LaplaceEngine
from mixedsel.core.families import binomial
from mixedsel.criteria import bayes, priors
from mixedsel.design.formulas import term_name
from mixedsel.selection.scoring import ScoredModel, Scorer
from mixedsel.selection.search import Search

POOL, WITHIN = 100, 25.0  # So many models are scored again, if their criterion is so near the best.


@cache
def kernel_with(name: str, value: Any) -> Any:
    """`occam_factor`, compiled with another value for one of the names that it reads."""
    compile_kernels()
    source = evidence.occam_factor.py_func
    value = numba.njit(value) if callable(value) else value
    return numba.njit(FunctionType(source.__code__, source.__globals__ | {name: value}))


def normal_prior(size: int, square: float, noise: float, scale: float, positive: bool) -> float:
    """In place of z⁴ N(z; 0, s²), the normal with the same mean square."""
    variance = noise + scale * (size + 4) / size
    return -0.5 * (size * log(variance) + abs(square) / variance)


def in_kernel(name: str, value: Any) -> list[tuple[Any, str, Any]]:
    return [(bayes, "occam_factor", lambda *given: kernel_with(name, value)(*given))]


SCALES = len(bayes._WEIGHTS)
SHARED_ONLY = np.eye(len(bayes._STEPS))[bayes._SHARED]
SEPARATING_SLOPES = "No model whose slopes separate"
# For each rule, the attributes whose replacement takes it out.
RULES: dict[str, list[tuple[Any, str, Any]]] = {
    "No prior mass at zero": in_kernel("_log_density", normal_prior),
    "A scale learnt from the terms": [(bayes, "_WEIGHTS", np.eye(SCALES)[0] + 1e-300)],
    "Small scales are likelier": [(bayes, "_WEIGHTS", np.full(SCALES, 1 / SCALES))],
    "Terms with a scale of their own": [(bayes, "_MIXTURE", SHARED_ONLY)],
    "Smaller scales for variances": [(bayes, "_VARIANCE_SCALES", bayes._FIXED_SCALES)],
    "A wider prior for collinear terms": in_kernel("_MOST_INFLATION", inf),
    "Likelihood ratios for flat terms": [
        (LaplaceEngine, name, lambda *_: []) for name in ("flat_terms", "flat_variances")
    ],
    SEPARATING_SLOPES: [(binomial, "_SEPARATING", 1e300)],
    "Variances on the log scale": [
        (bayes.VarianceSizes, "sizes", lambda self: np.sqrt(self.levels / 2) * self.reliability)
    ],
    "Shrinkage of correlations": [(bayes, "_after_shrinkage", lambda *_: 1.0)],
    "The bias of ML correlations": [(bayes, "_after_bias", lambda *_: 1.0)],
    "A least size for correlated variances": [(bayes, "_LEAST_SIZE", 0.0)],
    "Odds of ½ for correlations": [(priors, "_CORRELATED_ODDS", 1.0)],
    "Slopes follow fixed effects": [(priors, "_WITHOUT_FIXED", priors._WITH_FIXED)],
    "Rates near ½": [(priors, "_WITH_FIXED", (1, 1)), (priors, "_DESIGNED", (1, 1))],
    "Designed experiments": [(priors, "_KINDS", (0.9375, 1e-300, 0.0625))],
    "Studies in which all vary": [(priors, "_KINDS", (0.79, 0.21, 1e-300))],
    "At most 90% of the fixed terms": [(priors, "_MOST_FIXED", 1.0)],
}


def of_the_paper(design: Callable[[int], designs.Problem], seed: int) -> Study:
    data, beta, gamma = problem = design(seed)
    sides = (dict(zip(problem.terms, side != 0, strict=True)) for side in (beta, gamma))
    return Study(data, *sides)


def with_time(seed: int) -> Study:
    """Half of these have AR(1) noise."""
    data, fixed, random = studies.ordinary(seed, noise=["normal", "ar1"][seed % 2])
    return Study(data, fixed | {"t": False}, random | {"t": False})


BINOMIAL, PAPER = {"family": "binomial"}, {"obs_var": "v"}
# Each design, its options, and the share of the seeds that it gets.
DESIGNS: dict[str, tuple[Callable[[int], Study], dict[str, Any], float]] = {
    "ordinary": (studies.ordinary, {}, 1),
    "dense": (partial(studies.ordinary, share=0.8), {}, 1),
    "sparse": (partial(studies.ordinary, share=0.15), {}, 1),
    "factorial": (studies.factorial, {}, 1),
    "dominant": (studies.dominant, {}, 0.5),
    "many_levels": (studies.many_levels, {}, 1),
    "collinear": (studies.collinear, {}, 1),
    "correlated": (studies.correlated, {}, 1),
    "serial": (with_time, {"correlation": "ar1", "time": "t"}, 0.3),
    "binomial": (partial(studies.ordinary, family="binomial"), BINOMIAL, 0.3),
    "poisson": (partial(studies.ordinary, family="poisson"), {"family": "poisson"}, 0.3),
    "rare_events": (studies.rare_events, BINOMIAL, 0.5),
    **{name: (partial(of_the_paper, make), PAPER, 0.3) for name, make in designs.DESIGNS.items()},
}


@contextmanager
def without(rule: str) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(priors._log_kinds.cache_clear)
        for replacement in RULES.get(rule, ()):
            stack.enter_context(mock.patch.object(*replacement))
        priors._log_kinds.cache_clear()
        yield


def searched(study: Study, options: dict[str, Any]) -> Scorer:
    formula = study.formula
    if options is PAPER:  # Its designs have no intercept.
        formula = formula.replace("~ ", "~ 0 + ").replace("(", "(0 + ")
    results = mixedsel.from_formula(formula, study.data, **options)
    return results._selection.tables._searched.scorer


def rescored(old: Scorer, study: Study) -> tuple[float, float]:
    """The accuracy and the mean squared error of the probabilities, under the rules in force."""
    fitted = {m.support: m for m in (*old.visited.values(), *old._weighed.values()) if m.fit}
    nearest = sorted(fitted.values(), key=lambda model: model.score)[:POOL]
    scorer, pool = Scorer(old.models, "bayes"), []
    for model in (model for model in nearest if model.score < old.lowest + WITHIN):
        pool.append(ScoredModel(model.support, model.gamma, scorer.judge(model.fit), model.fit))
        if old.models.without_zeros(model.fit) == model.support:
            scorer._record(model.support, pool[-1])
    if (best := scorer.ranked()[0]).support != old.ranked()[0].support:
        Search(scorer).descend(best)
    entries = [entry for entry in old.space.entries if entry.term]
    real = [(study.random if e.side else study.fixed)[term_name(e.term)] for e in entries]
    real += [study.data.attrs.get("correlated", False)] * len(old.space.bars)
    decisions = [*entries, *old.space.bars]
    supports = [model.support for model in (scorer.ranked()[0], *pool)]
    chosen, *inside = ([bool(e.bit & support) for e in decisions] for support in supports)
    probabilities = special.softmax([-0.5 * model.score for model in pool]) @ np.array(inside)
    return np.mean(np.equal(chosen, real)), np.mean((probabilities - real) ** 2)


def worths(seed: int, name: str) -> np.ndarray:
    """For each rule: the accuracy that it adds, and the squared error that it takes away."""
    design, options, _ = DESIGNS[name]
    study, found = design(seed), []
    with warnings.catch_warnings(action="ignore"):
        scorer = searched(study, options)
        for rule in ("", *RULES):
            with without(rule):
                again = rule == SEPARATING_SLOPES and options is BINOMIAL  # It changes the fits.
                found.append(rescored(searched(study, options) if again else scorer, study))
    return (found[0] - np.array(found[1:])) * [1, -1]


def main() -> None:
    parser = arguments(__doc__, DESIGNS)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=5000)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    runs = [each(worths, seeds[: int(len(seeds) * DESIGNS[n][2])], n) for n in given.parts]
    means = np.array([run.mean(axis=0) for run in runs])
    errors = np.array([run.std(axis=0, ddof=1) / np.sqrt(len(run)) for run in runs])
    for measure, title in enumerate(["Accuracy, in thousandths", "Squared error, in thousandths"]):
        header(title, *given.parts, "Most")
        for number, rule in enumerate(RULES):
            worth, error = 1000 * means[:, number, measure], 1000 * errors[:, number, measure]
            most = f"{worth.max():.1f} ± {error[worth.argmax()]:.1f}"
            row(rule, *(f"{value:.1f}" for value in worth), most)


if __name__ == "__main__":
    # The workers must find these functions in a module, or they would patch mere copies.
    import_module(__spec__.name).main()
