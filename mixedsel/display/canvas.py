"""What the pictures share: colours, axes, and names as plain text."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import OptionError

BLUE, RED, GREY = "#0072b2", "#d55e00", "#8c8c8c"
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b8860b", "#56398c", "#1b9ec4", "#a52a2a")
MOST_LABELS = 45  # The most names on one pair of axes.


def plain_text(name: object, longest: int = 34) -> str:
    """A name as plain text: matplotlib reads what lies between dollar signs as mathematics."""
    text = str(name)
    return (text if len(text) <= longest else f"{text[: longest - 13]}…{text[-12:]}").replace(
        "$", r"\$"
    )


def distinct_texts(names: Sequence[object], longest: int = 34) -> list[str]:
    """Shortened alike, first by leaving out the options of calls, and never until two are one."""
    whole = [str(name) for name in names]
    brief = [re.sub(r"(?<=\w)(\([^(),]+),[^()]*\)", r"\1)", text) for text in whole]
    if max(map(len, whole), default=0) <= longest or len(set(brief)) < len(set(whole)):
        brief = whole
    while len({plain_text(text, longest) for text in brief}) < len(set(brief)):
        longest += 4
    return [plain_text(text, longest) for text in brief]


def axes_for(given: Any, count: int, size: tuple[float, float]) -> Any:
    if given is None:
        import matplotlib.pyplot as plt

        given = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    if not all(isinstance(ax, Axes) for ax in np.ravel(given)):
        raise OptionError(
            f"A plot draws on matplotlib's axes, not on {given!r}. Pass other options by name."
        )
    if len(np.ravel(given)) != count:
        raise OptionError(f"This plot draws on {count} axes, not {len(np.ravel(given))}.")
    for ax in np.ravel(given):
        ax.spines[["top", "right"]].set_visible(False)
    return given


def named_rows(given: Axes | None, names: Sequence[object], inches: float = 0.22) -> Axes:
    """Axes with one named row for each name, from the top down."""
    ax = axes_for(given, 1, (7.0, 1.5 + inches * min(len(names), 100)))
    ax.set_yticks(range(len(names)), distinct_texts(names), fontsize=9)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return ax
