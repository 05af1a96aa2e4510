"""Draw the pictures of the README and the manual.

Each page's examples are run, and a picture is the figure that the example before it left open.
"""

import io
import re
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1] / "docs"
STEP = re.compile(
    r"^```python\n(.*?)^```$|^!\[[^]]*\]\((images/[\w.-]+)\)", re.MULTILINE | re.DOTALL
)


def draw(page: Path) -> None:
    names: dict[str, Any] = {}
    for code, picture in STEP.findall(page.read_text("utf-8")):
        if code:
            plt.close("all")
            exec(code, names)
        elif plt.get_fignums():
            plt.gcf().savefig(DOCS / picture, dpi=90)
    plt.close("all")


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.glob("*.md"))
    with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        for page in pages:
            draw(page)
