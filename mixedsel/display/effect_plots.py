"""Marginal means along one column, over the data."""

from collections.abc import Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core import Array
from ..errors import OptionError
from ..tables import as_numbers, kind_of, label, match
from .canvas import GREY, PALETTE, axes_for, distinct_texts, plain_text

_MOST_POINTS, _MOST_PANELS, _PANELS_ACROSS = 5000, 24, 4


class Points(NamedTuple):
    """The data. `columns` has x and then each column of `by`, or None for one without levels."""

    columns: Sequence[Any]
    y: Array


def effects(
    table: pd.DataFrame, levels: bool, n_by: int, points: Points | None, response: str, given: Any
) -> Any:
    """The table's first column is x, which may have `levels`.

    Of the `n_by` columns after it, the first has a line for each value, and the others a panel.
    """
    x, *by = table.columns[: 1 + n_by]
    across = x
    if not levels and kind_of(table[x]) == "m":  # matplotlib has no axis of durations.
        table, across = table.assign(**{x: as_numbers(table[x])}), f"{x}, in days"
        points = points and Points([as_numbers(points.columns[0]), *points.columns[1:]], points.y)
    ticks = pd.Index(table[x].unique()) if levels else None
    lines = pd.Index(table[by[0]].unique() if by else [""])
    panels = list(table.groupby(by[1:], sort=False, observed=True)) if by[1:] else [((), table)]
    axes = _axes(given, len(panels))
    for ax, (values, panel) in zip(axes, panels, strict=True):
        if points is not None:
            _scatter(ax, _in_panel(points, values), ticks, lines)
        handles = _means(ax, panel, x, match(panel[by[0]], lines) if by else 0, ticks, len(lines))
        title = ", ".join(f"{name} = {_shown(v)}" for name, v in zip(by[1:], values, strict=True))
        ax.set(xlabel=plain_text(across, 60), title=plain_text(title, 50))
        if given is not None or ax.get_subplotspec().is_first_col():
            ax.set_ylabel(plain_text(response, 60))
    if by:  # Beside the first row of panels, where it covers nothing.
        axes[: None if given is not None else _PANELS_ACROSS][-1].legend(
            handles,
            distinct_texts([_shown(line) for line in lines]),
            title=plain_text(by[0]),
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=ceil(len(lines) / 14),
        )
    return axes if n_by > 1 else axes[0]


def _shown(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) and value % 1 else label(value)


def _axes(given: Any, count: int) -> Any:
    if count > _MOST_PANELS:
        raise OptionError(f"by would need {count:,} panels; choose up to {_MOST_PANELS} with at.")
    if given is None and count > 1:
        import matplotlib.pyplot as plt

        across, down = min(count, _PANELS_ACROSS), ceil(count / _PANELS_ACROSS)
        size = 1.5 + 3.2 * across, 0.6 + 3.0 * down
        _, grid = plt.subplots(down, across, figsize=size, sharey=True, layout="constrained")
        given = np.ravel(grid)[:count]
        for spare in np.ravel(grid)[count:]:
            spare.remove()
    return np.ravel(axes_for(given, count, (7.0, 4.5)))


def _in_panel(points: Points, values: Sequence[Any]) -> Points:
    """Some of the rows at these values of the columns that make panels."""
    inside = np.ones(len(points.y), dtype=bool)
    for column, value in zip(points.columns[2:], values, strict=True):
        inside &= True if column is None else match(column, pd.Index([value])) == 0
    rows = np.random.default_rng(0).permutation(np.flatnonzero(inside))[:_MOST_POINTS]
    return Points(
        [None if column is None else column[rows] for column in points.columns], points.y[rows]
    )


def _style(count: int) -> tuple[Array, Array]:
    """Each line's shift from a level's tick, and its colour."""
    shifts = (np.arange(count) - (count - 1) / 2) * 0.6 / count
    return shifts, np.take(PALETTE, range(count), mode="wrap")


def _scatter(ax: Axes, points: Points, ticks: pd.Index | None, lines: pd.Index) -> None:
    (x, by, *_), count = [*points.columns, None], len(points.y)
    (shifts, colours), across = _style(len(lines)), np.asarray(x)
    which = np.full(count, -1) if by is None else match(by, lines)
    if ticks is not None:
        jitter = np.random.default_rng(0).uniform(-0.15, 0.15, count) / len(lines)
        across = np.where((places := match(x, ticks)) < 0, np.nan, places)
        across += np.append(shifts, 0.0)[which] + jitter
    shade = min(0.8, max(0.08, 5 / max(count, 1) ** 0.5))
    colours = np.append(colours, GREY)[which]
    ax.scatter(across, points.y, 9 + 10 * shade, colours, alpha=shade, linewidths=0)


def _means(
    ax: Axes, table: pd.DataFrame, x: str, which: Any, ticks: pd.Index | None, count: int
) -> list[Any]:
    """Draw `count` lines, of which `which` has each row's; it returns their handles."""
    handles = []
    for number, (shift, colour) in enumerate(zip(*_style(count), strict=True)):
        line = table[np.broadcast_to(which == number, len(table))]
        along = line[x].to_numpy() if ticks is None else match(line[x], ticks) + shift
        low, high = line["conf_low"], line["conf_high"]
        if ticks is None:
            ax.fill_between(along, low, high, color=colour, alpha=0.18, linewidth=0)
        else:
            ax.vlines(along, low, high, colour, linewidth=2)
        handles += ax.plot(along, line["estimate"], "-" if ticks is None else "o", color=colour)
    if ticks is not None:
        names = distinct_texts([label(tick) for tick in ticks], 20)
        slanted: Any = {"rotation": 40, "ha": "right"} if len("".join(names)) > 45 else {}
        ax.set_xticks(range(len(ticks)), names, **slanted)
    return handles
