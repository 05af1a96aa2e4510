"""Whether R, given `r_call` and the table as a CSV file, reproduces each published model's choice.

The folder is that of `benchmarks.published`.
"""

import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import mixedsel
from benchmarks.common import arguments
from benchmarks.published import cases

TOLERANCE = 2e-3
SCRIPT = """
lines <- readLines("calls.txt")
for (i in seq_along(lines)) {
  data <- read.csv(paste0(i, ".csv"), check.names = FALSE)
  found <- tryCatch(
    sprintf("%.8f", as.numeric(logLik(eval(parse(text = lines[i]))))),
    error = function(e) gsub("\n", " ", conditionMessage(e))
  )
  cat(found, "\n", sep = "", file = "found.txt", append = TRUE)
}
"""


def run_in_r(jobs: Sequence[tuple[str, pd.DataFrame]]) -> list[float | str]:
    """For each line of R and its table, the log-likelihood or R's error."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for number, (_, table) in enumerate(jobs, 1):
            table.to_csv(folder / f"{number}.csv", index=False)
        (folder / "calls.txt").write_text("".join(line + "\n" for line, _ in jobs))
        (folder / "run.R").write_text(SCRIPT)
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        lines = (folder / "found.txt").read_text().splitlines()
    numbers = pd.to_numeric(pd.Series(lines), errors="coerce")
    return [line if pd.isna(n) else float(n) for line, n in zip(lines, numbers, strict=True)]


def main(folder: Path) -> None:
    names, fits, jobs = [], [], []
    for case, table in cases(folder):
        fits.append(mixedsel.from_formula(case["formula"], table, family=case["family"]))
        jobs.append((fits[-1].r_call, table))
        names.append(case["name"])
    agree = 0
    for name, fit, (line, _), found in zip(names, fits, jobs, run_in_r(jobs), strict=True):
        if isinstance(found, float) and abs(found - fit.llf) < TOLERANCE:
            agree += 1
        else:
            print(f"{name}: mixedsel has {fit.llf:.4f}, and R {found}\n  {line}")
    print(f"R reproduces {agree} of {len(names)} log-likelihoods within {TOLERANCE}")


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("ignore")
    main(**vars(parser.parse_args()))
