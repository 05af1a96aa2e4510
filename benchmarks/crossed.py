"""Selection from the maximal model of a crossed experiment, beside lmerTest's `step`."""

import statistics
import time
from collections.abc import Mapping, Sequence

import numpy as np

import mixedsel
from benchmarks import designs, peers
from benchmarks.common import arguments, duration, header, mean_and_error, row

TERMS = " + ".join(designs.FACTORIAL)
# With || each slope is a term of its own for `step`, which is also much its faster case.
MAXIMAL = f"y ~ {TERMS} + ({TERMS} || subject) + ({TERMS} || item)"


def accuracy(
    real: dict[str, set[str]], fixed: Sequence[str], random: Mapping[str, Sequence[str]]
) -> float:
    """The share of the 21 in-or-out decisions that are right."""
    found = {"fixed": fixed, **random}
    return float(
        np.mean(
            [
                (t in found.get(side, ())) == (t in real[side])
                for side in real
                for t in designs.FACTORIAL
            ]
        )
    )


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--alone", action="store_true", help="leave lmerTest out")
    given = parser.parse_args()
    runs: dict[str, list[tuple[float, float]]] = {"mixedsel": [], "lmerTest's `step`": []}
    ours, theirs = runs.values()
    mixedsel.from_formula("y ~ a + (1 | item)", designs.experiment(0)[0])
    for data, real in map(designs.experiment, range(given.seeds)):
        start = time.perf_counter()
        results = mixedsel.from_formula(MAXIMAL, data)
        ours.append(
            (
                accuracy(real, results.selected_fixed, results.selected_random),
                time.perf_counter() - start,
            )
        )
        if not given.alone:
            peer = peers.lmertest_step(data, MAXIMAL)
            theirs.append((accuracy(real, peer.fixed, peer.random), peer.median))
            print(f"(accuracy, seconds): ours {ours[-1]}, theirs {theirs[-1]}", flush=True)
    header("40 subjects × 32 items", "Accuracy", "Median time", "Ratio")
    base = statistics.median(seconds for _, seconds in ours)
    for name, own in runs.items():
        if own:
            scores, times = zip(*own, strict=True)
            row(
                name,
                mean_and_error(scores),
                duration(statistics.median(times)),
                f"{statistics.median(times) / base:.0f}×",
            )
