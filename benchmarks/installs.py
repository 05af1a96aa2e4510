"""Install the last commit outside the checkout, and run the README's example there.

One environment gets a wheel with the newest dependencies. The other gets a git URL, with the
oldest that setup.cfg allows.
"""

import configparser
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MORE = """
results.selective(), mixedsel.table(results, results.to_statsmodels()).as_latex(), results.r_call
results.plot_inclusion()
mixedsel.MixedModel.from_formula(
    "diameter ~ 1 + (1 | plate) + (1 | sample)", mixedsel.datasets.load("penicillin")
).fit()
"""


def run(folder: Path, *command: object) -> str:
    return subprocess.check_output(list(map(str, command)), cwd=folder, text=True)


def check(folder: Path, name: str, *requirements: object) -> None:
    run(folder, sys.executable, "-m", "venv", name)
    python = folder / name / "bin" / "python"
    run(folder, python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements)
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S))
    if run(folder, python, "-I", "-c", blocks["python"] + MORE).split() != blocks["text"].split():
        sys.exit(f"{name}: the example prints something else than the README shows")
    print(f"{name}: the example prints what the README shows")


if __name__ == "__main__":
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    declared = setup["options"]["install_requires"].split()
    oldest = [line.partition(",")[0].replace(">=", "==") for line in declared]
    with tempfile.TemporaryDirectory() as name:
        folder, url = Path(name), f"git+{ROOT.as_uri()}"
        run(folder, sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", url)
        check(folder, "wheel", *folder.glob("*.whl"))
        check(folder, "oldest", url, *oldest)
