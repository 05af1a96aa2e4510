"""The forest and funnel plots, from a table of studies with their predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from .canvas import BLUE, GREY, RED, axes_for, named_rows, plain_text


def _pooled(table: pd.DataFrame) -> bool:
    return bool(np.ptp(table["mean"]) <= 1e-9 * table["error"].min())


def _diamond(ax: Axes, row: float, pooled: pd.Series, colour: str) -> None:
    across = pooled[["mean_ci_lower", "mean", "mean_ci_upper", "mean"]]
    ax.fill(across, row + np.array([0, 0.35, 0, -0.35]), color=colour, linewidth=0)


def forest(
    table: pd.DataFrame, names: Sequence[object], alpha: float, response: str, given: Axes | None
) -> Axes:
    pooled, rows = _pooled(table), np.arange(len(table))
    ax, margin = (
        named_rows(given, [*names, *["", "Pooled"] * pooled]),
        -special.ndtri(alpha / 2) * table["error"],
    )
    ends = np.column_stack([table["effect"], table["effect"] - margin, table["effect"] + margin])
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    if pooled:
        first, row = table.iloc[0], len(table) + 1
        ax.hlines(row, first["obs_ci_lower"], first["obs_ci_upper"], RED, "dotted")
        _diamond(ax, row, first, RED)
    for row in range(0 if pooled else len(table)):
        _diamond(ax, row, table.iloc[row], "#d0d0d0")
    ax.hlines(rows, ends[:, 1], ends[:, 2], BLUE, linewidth=1)
    ax.scatter(
        ends[:, 0],
        rows,
        60 * table["weight"] / table["weight"].max() + 3,
        BLUE,
        marker="s",
        zorder=3,
    )
    if pooled:
        ends = np.vstack([ends, first[["mean", "mean_ci_lower", "mean_ci_upper"]]])
    digits = int(np.clip(1 - np.floor(np.log10(margin.median())), 0, 8))
    texts = ["{:.{n}f} [{:.{n}f}, {:.{n}f}]".format(*numbers, n=digits) for numbers in ends]
    right = ax.secondary_yaxis("right")
    right.set_yticks([*rows, *[len(table) + 1] * pooled], texts, fontsize=9)
    for side, axis in (("left", ax), ("right", right)):
        axis.spines[side].set_visible(False)
        axis.tick_params(axis="y", length=0)
    ax.set_xlabel(f"{plain_text(response)}, with {100 * (1 - alpha):g}% intervals")
    return ax


def funnel(table: pd.DataFrame, alpha: float, response: str, given: Axes | None) -> Axes:
    ax, pooled = axes_for(given, 1, (6.0, 4.5)), _pooled(table)
    centre, depth = table["mean"].iloc[0] * pooled, 1.05 * table["error"].max()
    half = -special.ndtri(alpha / 2) * depth
    ax.fill([centre - half, centre, centre + half], [depth, 0, depth], color="#ececec")
    ax.axvline(centre, color=GREY, linewidth=0.8)
    ax.plot(table["effect"] - table["mean"] + centre, table["error"], "o", color=BLUE, markersize=4)
    ax.set(
        ylim=(depth, 0),
        xlabel=plain_text(response) if pooled else "Residual",
        ylabel="Standard error",
    )
    return ax
