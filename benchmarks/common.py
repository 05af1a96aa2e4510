"""What the benchmark commands share."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import mixedsel
from benchmarks.designs import Problem

OUTPUT = Path(__file__).parent / "output"


def arguments(description: str | None, parts: Iterable[str] = ()) -> argparse.ArgumentParser:
    """A parser that takes the names of the parts to run, all by default."""
    parser = argparse.ArgumentParser(description=description)
    if names := list(parts):
        parser.add_argument("parts", nargs="*", default=names, help=f"any of {', '.join(names)}")
    return parser


def model_of(problem: Problem, known: bool = True, **options: Any) -> mixedsel.MixedModel:
    """Every column is a candidate on both sides, with no intercept."""
    terms = "0 + " + " + ".join(problem.terms)
    noise = {"obs_var": "v"} if known else {}
    return mixedsel.MixedModel.from_formula(
        f"y ~ {terms}", problem.data, terms, groups="g", **noise, **options
    )


def accuracy_of(problem: Problem, results: Any) -> float:
    return problem.accuracy(results.selected_fixed, results.selected_random["g"])


def each(
    function: Callable[..., Any], items: Iterable[Any], *shared: Any, **options: Any
) -> np.ndarray:
    return np.array(
        Parallel(-1)(delayed(function)(item, *shared, **options) for item in items), dtype=float
    )


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median time of the work after one run to warm up, and its result."""
    result, seconds = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def mean_and_error(values: Sequence[float]) -> str:
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def row(*cells: object) -> None:
    """A row of a Markdown table, printed at once."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
