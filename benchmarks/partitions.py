"""A selection from Parquet files on a local cluster of two workers with 1.5 GB each."""

import argparse
import os
import signal
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client

import mixedsel
from benchmarks.common import duration, header, row

ROWS, GROUPS, CANDIDATES = 500_000, 10_000, 20  # Rows are for one file.
FORMULA = "y ~ . + (x0 + x1 + x2 | g)"


def write(seed: int, folder: Path) -> None:
    """Groups in random order; x0 to x4 are real, and x0 has a slope."""
    rng, effects = (
        np.random.default_rng(seed + 1),
        np.random.default_rng(0).standard_normal((2, GROUPS)),
    )
    g, x = rng.integers(GROUPS, size=ROWS), rng.standard_normal((CANDIDATES, ROWS))
    y = x[:5].sum(axis=0) + effects[0, g] + 0.5 * effects[1, g] * x[0] + rng.standard_normal(ROWS)
    table = pd.DataFrame(x.T).add_prefix("x").assign(g=g, y=y)
    table.to_parquet(folder / f"{seed:04}.parquet", compression=None, use_dictionary=False)


def main(rows: int) -> None:
    options = {"threads_per_worker": 1, "memory_limit": "1.5GB", "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as name, Client(n_workers=2, **options) as client:
        client.gather(client.map(write, range(rows // ROWS), folder=Path(name)))
        files = sorted(map(str, Path(name).iterdir()))

        def select(count: int) -> tuple[float, mixedsel.SelectionResults]:
            start = time.perf_counter()
            results = mixedsel.from_formula(FORMULA, dd.read_parquet(files[:count]))
            return time.perf_counter() - start, results

        select(2)
        header("Rows", "Time", "Chosen")
        for count in (max(len(files) // 10, 1), len(files)):
            seconds, results = select(count)
            row(f"{count * ROWS:,}", duration(seconds), results.formula.replace("|", "&#124;"))
        victim = next(iter(client.run(os.getpid).values()))
        threading.Timer(seconds / 2, os.kill, (victim, signal.SIGKILL)).start()
        seconds, again = select(len(files))
        same = again.params.equals(results.params) and victim not in client.run(os.getpid).values()
        row(
            "The same, with a worker killed",
            duration(seconds),
            "the same, bit for bit" if same else "DIFFERENT",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000, help="each takes 176 bytes of disk")
    main(parser.parse_args().rows)
