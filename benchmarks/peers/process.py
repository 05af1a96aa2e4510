"""Install a peer if need be, and pass one request to its worker.

A worker gets the paths of a JSON request and of the JSON file to write: one answer for each table.
"""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).resolve().parent
ENVIRONMENTS = HERE.parent / ".peers"
REQUIREMENTS = {
    "pysr3": ["pysr3==0.3.5", "numpy<2", "scikit-learn<1.4", "pandas<2.2", "scipy<1.13"],
    "mixedlm-rs": ["mixedlm-rs==0.2.0"],
    "glmm": ["glmm==0.6.2", "pandas"],
    "gpboost": ["gpboost>=1.6,<2", "pandas"],
}
R_PACKAGES = ("lme4", "nlme", "glmmTMB", "ordinal", "metafor")
PEERS = (*REQUIREMENTS, "statsmodels", *R_PACKAGES)


class PeerError(RuntimeError):
    """A peer failed."""


class PeerUnavailableError(PeerError):
    """A peer cannot be set up on this machine."""


def available(peer: str) -> bool:
    """Set the peer up if it is not yet, and say whether it can run."""
    try:
        _worker_command(peer)
    except PeerUnavailableError as error:
        print(error, file=sys.stderr)
        return False
    return True


def run(
    peer: str, task: str, tables: Sequence[pd.DataFrame], repeats: int, settings: dict[str, Any]
) -> list[dict[str, Any]]:
    """Run a task on each table in one process, and return the answers."""
    if repeats < 1:
        raise ValueError(f"repeats must be at least 1, not {repeats}.")
    command = _worker_command(peer)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        request = {
            "peer": peer,
            "task": task,
            "repeats": repeats,
            "settings": settings,
            "tables": [_write(table, folder / f"{i}.csv") for i, table in enumerate(tables)],
        }
        asked, answered = folder / "request.json", folder / "answer.json"
        asked.write_text(json.dumps(request), encoding="utf-8")
        _call([*command, asked, answered], PeerError, f"{peer} failed")
        return json.loads(answered.read_text(encoding="utf-8"))


def _write(table: pd.DataFrame, path: Path) -> dict[str, Any]:
    """Write a table, noting the levels that CSV would lose."""
    table.to_csv(path, index=False)
    levels = {name: list(table[name].cat.categories) for name in table.select_dtypes("category")}
    return {"path": str(path), "levels": levels}


@functools.cache
def _worker_command(peer: str) -> tuple[str | Path, ...]:
    if peer not in PEERS:
        raise ValueError(f"peer must be one of {PEERS}, not {peer!r}.")
    if peer in R_PACKAGES:
        needs = f"{peer} needs R with that package, lmerTest and jsonlite"
        if shutil.which("Rscript") is None:
            raise PeerUnavailableError(f"{needs}, and Rscript is not on the PATH.")
        check = f"for (name in c('{peer}', 'lmerTest', 'jsonlite')) find.package(name)"
        _call(["Rscript", "-e", check], PeerUnavailableError, needs)
        return ("Rscript", HERE / "worker.R")
    python = _environment(peer) if peer in REQUIREMENTS else sys.executable
    return (python, "-P", HERE / "worker.py")


def _environment(peer: str) -> Path:
    """Return the Python of the peer's own environment, which is built again if its pins change."""
    folder, pins = ENVIRONMENTS / peer, REQUIREMENTS[peer]
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    record = folder / "installed.txt"
    if not (python.exists() and record.exists() and record.read_text().split() == pins):
        print(f"Installing {peer} in {folder}", file=sys.stderr)
        failure = f"{peer} could not be installed"
        _call([sys.executable, "-m", "venv", "--clear", folder], PeerUnavailableError, failure)
        _call([python, "-m", "pip", "install", "--quiet", *pins], PeerUnavailableError, failure)
        record.write_text("\n".join(pins))
    return python


def _call(command: Sequence[str | Path], error: type[PeerError], failure: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise error(f"{failure} (exit status {done.returncode}):\n{done.stderr[-2000:]}")
