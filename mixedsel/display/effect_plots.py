"""Marginal means along one column, over the data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core import Array
from ..tables import label, match
from .canvas import GREY, PALETTE, axes_for, distinct_texts, plain_text

_MOST_POINTS = 5000


class Points(NamedTuple):
    """The data: their x, their response, and their level of the factor that has a line for each."""

    x: Any
    y: Array
    lines: Any


def effects(
    table: pd.DataFrame,
    levels: bool,
    several: bool,
    points: Points | None,
    response: str,
    given: Axes | None,
) -> Axes:
    """The table's first column is x, which may have `levels`; with `several` lines, by the next."""
    ax, x = axes_for(given, 1, (7.0, 4.5)), table.iloc[:, 0]
    lines = pd.Index(table.iloc[:, 1].unique() if several else [""])
    ticks = pd.Index(x.unique())
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * 0.6 / len(lines)
    colours = np.take(PALETTE, range(len(lines)), mode="wrap")
    if points is not None:
        rng = np.random.default_rng(0)
        rows = rng.permutation(len(points.y))[:_MOST_POINTS]
        which = np.full(len(rows), -1) if points.lines is None else match(points.lines[rows], lines)
        across = np.asarray(points.x[rows])
        if levels:
            across = np.where((places := match(points.x[rows], ticks)) < 0, np.nan, places)
            across += np.append(shifts, 0.0)[which] + rng.uniform(-0.15, 0.15, len(rows)) / len(
                lines
            )
        shade = min(0.8, max(0.08, 5 / len(rows) ** 0.5))
        ax.scatter(
            across,
            points.y[rows],
            9 + 10 * shade,
            np.append(colours, GREY)[which],
            alpha=shade,
            linewidths=0,
        )
    handles = []
    for number, (colour, shift) in enumerate(zip(colours, shifts, strict=True)):
        own = table.iloc[
            number * len(table) // len(lines) : (number + 1) * len(table) // len(lines)
        ]
        along = np.arange(len(own)) + shift if levels else own.iloc[:, 0].to_numpy()
        if levels:
            ax.vlines(along, own["conf_low"], own["conf_high"], colour, linewidth=2)
        else:
            ax.fill_between(
                along, own["conf_low"], own["conf_high"], color=colour, alpha=0.18, linewidth=0
            )
        handles += ax.plot(along, own["estimate"], "o" if levels else "-", color=colour)
    if levels:
        names = distinct_texts([label(own) for own in ticks], 20)
        slanted = {"rotation": 40, "ha": "right"} if len("".join(names)) > 45 else {}
        ax.set_xticks(range(len(ticks)), names, **slanted)
    if several:
        names = distinct_texts([f"{own:.3g}" if isinstance(own, float) else own for own in lines])
        ax.legend(handles, names, title=plain_text(table.columns[1]), frameon=False)
    ax.set(xlabel=plain_text(table.columns[0], 60), ylabel=plain_text(response, 60))
    return ax
