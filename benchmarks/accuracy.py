"""How well the default selection finds the truth, and how far its intervals can be trusted."""

import itertools
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import mixedsel
from benchmarks import designs, peers
from benchmarks.common import accuracy_of, arguments, each, header, mean_and_error, model_of, row
from benchmarks.designs import Problem
from mixedsel.core.relaxation.penalties import PENALTIES
from mixedsel.criteria import CandidateModels, ModelSpace, Rules
from mixedsel.selection.scoring import Scorer


def problem_sets(options: Any) -> dict[str, list[Problem]]:
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    sets = {"published": list(designs.published(options.published))} if options.published else {}
    return sets | {name: list(map(design, seeds)) for name, design in designs.DESIGNS.items()}


def accuracy(problem: Problem, known: bool, **options: Any) -> float:
    return accuracy_of(problem, model_of(problem, known).select(**options))


def recovery(options: Any) -> None:
    """For `null`, the figure is the share of runs that give the empty model."""
    header("Design", "Known variances", "σ² estimated", "pysr3, known variances")
    for name, problems in problem_sets(options).items():
        scores = [each(accuracy, problems, known) for known in (True, False)]
        if options.peer_seeds and name != "null":  # Its budgets start at 1, so it is never empty.
            some = problems[: options.peer_seeds]
            halves = Parallel(2, prefer="threads")(
                delayed(peers.pysr3_tune)(half, (0.1, 1, 10)) for half in (some[::2], some[1::2])
            )
            pairs = zip(some[::2] + some[1::2], halves[0] + halves[1], strict=True)
            scores.append(
                np.array([problem.accuracy(peer.fixed, peer.random) for problem, peer in pairs])
            )
        row(name, *(mean_and_error(own == 1 if name == "null" else own) for own in scores))


def penalties(options: Any) -> None:
    sets = {
        name: own
        for name, own in problem_sets(options).items()
        if name not in ("null", "published")
    }
    header("Penalty", *(f"{name}, path alone" for name in sets), "Mean", "Mean after the search")
    for penalty in PENALTIES:
        alone, searched = (
            [
                each(accuracy, own, True, penalty=penalty, polish=polish).mean()
                for own in sets.values()
            ]
            for polish in (False, True)
        )
        row(penalty, *(f"{value:.3f}" for value in [*alone, np.mean(alone), np.mean(searched)]))


def wide_is_exact(seed: int) -> bool:
    data, real = designs.wide(seed)
    return set(mixedsel.from_formula("y ~ .", data, groups="g").selected_fixed) == real | {
        "Intercept"
    }


def wide(options: Any) -> None:
    header("2,000 candidates, 10 real", "Share")
    row("Exactly the true set", mean_and_error(each(wide_is_exact, range(options.seeds))))


def search_is_optimal(seed: int) -> bool:
    """Against all 4ᵖ supports, with effects near the limit of detection and correlated columns."""
    rng = np.random.default_rng(seed)
    p, sizes = int(rng.integers(3, 7)), [designs.PAPER_SIZES, [8] * 20, [4] * 15][seed % 3]
    beta, gamma = (rng.choice([0, 0, 0.2, 0.4, 1], p) for _ in range(2))
    problem = designs.simulate(rng, sizes, beta, gamma, 1.0, rho=rng.choice([0, 0.5, 0.8]))
    model, criterion = (
        model_of(problem, seed % 2 == 0, re_cov="diagonal"),
        ["bayes", "bic"][seed // 6 % 2],
    )
    space = ModelSpace(model._design.spec, Rules())
    models = CandidateModels(model._design, model._full_rank.likelihood, space)
    scorer = Scorer(models, criterion)
    for states in itertools.product(*([0, entry.bit] for entry in space.entries)):
        scorer.score(sum(states), np.ones(p))
    return model.select(criterion=criterion).candidates[criterion][0] <= scorer.lowest + 1e-2


def enumeration(options: Any) -> None:
    header("p = q ≤ 6", "Share")
    row(
        "The search finds the optimum",
        mean_and_error(each(search_is_optimal, range(6 * options.seeds))),
    )


def covered(seed: int) -> list[int]:
    """For each kind of inference: the intervals that cover, and all that were reported."""
    beta = np.r_[np.full(10, 0.08), np.zeros(10)]
    problem = designs.simulate(np.random.default_rng(seed), [6] * 60, beta, np.zeros(20), 1.0)
    data = problem.data.assign(
        y=problem.data.y + np.random.default_rng([seed, 1]).standard_normal(60)[problem.data.g]
    )
    counts = []
    for inference in ("naive", "split"):
        results = mixedsel.from_formula(
            "y ~ . - v + (1 | g)", data, criterion="aic", inference=inference, random_state=seed
        )
        limits = results.conf_int().drop("Intercept")
        truth = beta[[problem.terms.index(name) for name in limits.index]]
        counts += [int(((limits[0] <= truth) & (truth <= limits[1])).sum()), len(truth)]
    return counts


def coverage(options: Any) -> None:
    header("Inference after selection by AIC", "95% intervals that cover", "Intervals")
    totals = each(covered, range(5 * options.seeds)).sum(axis=0).reshape(2, 2)
    for name, (hits, count) in zip(("naive", "split"), totals, strict=True):
        row(name, mean_and_error(np.arange(count) < hits), int(count))


def covering(seed: int, groups: int, bar: str, tests: str) -> list[bool]:
    """Unbalanced groups with a random slope on x; z is a property of the group."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rng.integers(3, 16, groups))
    x, noise = rng.standard_normal((2, len(g)))
    z, intercepts, slopes = rng.standard_normal((3, groups))[:, g]
    data = {"y": intercepts + 0.7 * slopes * x + noise, "x": x, "z": z, "g": g}
    model = mixedsel.MixedModel.from_formula(f"y ~ x + z + {bar}", data)
    limits = (model.fit(tests=own).conf_int() for own in (tests, "z"))
    return [low < 0 < high for own in limits for low, high in own.to_numpy()]


def corrections(options: Any) -> None:
    header("Design", "`tests`", "Intercept", "x", "z")
    for name, given in {
        "8 groups": (8, "(x | g)", "kenward-roger"),
        "30 groups, the slope left out": (30, "(1 | g)", "cr2"),
    }.items():
        shares = each(covering, range(20 * options.seeds), *given).mean(axis=0).reshape(2, 3)
        for tests, own in zip((given[-1], "z"), shares, strict=True):
            row(name, f'`"{tests}"`', *(f"{share:.1%}" for share in own))


PARTS = {
    own.__name__: own for own in (recovery, wide, enumeration, coverage, corrections, penalties)
}

if __name__ == "__main__":
    parser = arguments(__doc__, PARTS)
    parser.add_argument("--published", help="the authors' problems as one table; see designs.py")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--peer-seeds", type=int, default=30, help="0 leaves pysr3 out")
    given = parser.parse_args()
    for part in given.parts:
        PARTS[part](given)
