"""The pictures. Each draws on the axes that it is given, or on a new figure, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from ..core import Array
from .canvas import BLUE, GREY, MOST_LABELS, PALETTE, RED, axes_for, named_rows, plain_text
from .report import term_labels


def forest(tables: Mapping[str, pd.DataFrame], label: str, given: Axes | None) -> Axes:
    """Each table has `effect`, `lower` and `upper`. Several stand side by side, with a legend."""
    names = pd.Index(list(dict.fromkeys(name for table in tables.values() for name in table.index)))
    ax = named_rows(given, list(names), 0.1 + 0.12 * len(tables))
    ax.axvline(0, color=GREY, linewidth=0.8)
    for j, (kind, tests) in enumerate(tables.items()):
        rows = names.get_indexer(tests.index) + 0.24 * (j - (len(tables) - 1) / 2)
        ax.hlines(rows, tests["lower"], tests["upper"], color=PALETTE[j])
        ax.plot(tests["effect"], rows, "osD"[j], color=PALETTE[j], markersize=5, label=kind)
    if len(tables) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(tables), frameon=False)
    ax.set_xlabel(label)
    return ax


def caterpillar(means: pd.Series, margins: Array, given: Axes | None) -> Axes:
    order, few = np.argsort(-means.to_numpy(), kind="stable"), len(means) <= MOST_LABELS
    ax = named_rows(given, list(means.index[order])) if few else axes_for(given, 1, (7.0, 6.0))
    values, rows = means.to_numpy()[order], np.arange(len(means))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(
        rows,
        values - margins[order],
        values + margins[order],
        color=BLUE,
        alpha=min(1, 0.1 + 50 / len(means)),
    )
    ax.plot(values, rows, "o", color=BLUE, markersize=4 if few else 2)
    ax.set_ylim(len(means) - 0.4, -0.6)
    ax.set_xlabel(f"Random effect of {plain_text(means.name)}")
    ax.set_ylabel(plain_text(means.index.name) + ("" if few else ", by rank"))
    return ax


def term_bars(table: pd.DataFrame, column: str, label: str, given: Axes | None) -> Axes:
    table = table.sort_values(column, ascending=False, kind="stable").head(2 * MOST_LABELS)
    table = table.sort_values(["effect", "group"], kind="stable")
    ax = named_rows(given, term_labels(table))
    for selected, colour, name in ((True, BLUE, "selected"), (False, "#bbbbbb", "dropped")):
        (rows,) = np.nonzero(table["selected"].to_numpy() == selected)
        if len(rows):
            ax.barh(rows, table[column].iloc[rows], color=colour, label=name)
    ax.axvline(0.5, color=GREY, linewidth=0.8, linestyle=":")
    ax.set(xlim=(0, 1), xlabel=label)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def residuals(fitted: Array, scaled: Array, given: Any, label: str = "Scaled residual") -> Any:
    axes = axes_for(given, 2, (9.0, 4.0))
    left, right = np.ravel(axes)
    n = len(scaled)
    style = {
        "color": BLUE,
        "markersize": 3,
        "alpha": min(0.8, max(0.05, 20 / n**0.5)),
        "rasterized": n > 5000,
    }
    left.axhline(0, color=GREY, linewidth=0.8)
    left.plot(fitted, scaled, "o", **style)
    left.set(xlabel="Fitted value", ylabel=label)
    right.axline((0, 0), slope=float(np.std(scaled)), color=GREY, linewidth=0.8)
    right.plot(special.ndtri((np.arange(n) + 0.5) / n), np.sort(scaled), "o", **style)
    right.set(xlabel="Normal quantile", ylabel=label)
    return axes


def autocorrelation(table: pd.DataFrame, critical: float, given: Axes | None) -> Axes:
    ax, band = axes_for(given, 1, (6.0, 3.6)), critical / np.sqrt(table["n_pairs"])
    ax.bar(table.index, 2 * band, bottom=-band, width=1.0, color="#e6e6e6", linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.vlines(table.index, 0, table["autocorrelation"], color=BLUE)
    ax.plot(table.index, table["autocorrelation"], "o", color=BLUE)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Lag", ylabel="Autocorrelation of whitened residuals")
    return ax


def variogram(table: pd.DataFrame, distances: Array, fitted: Array, given: Axes | None) -> Axes:
    ax, sizes = axes_for(given, 1, (6.0, 3.8)), 12 + 60 * table["n_pairs"] / table["n_pairs"].max()
    ax.scatter(table["distance"], table["semivariance"], sizes, BLUE, label="Residuals", zorder=3)
    if np.isfinite(fitted).any():
        ax.plot(distances, fitted, color=RED, label="Fitted")
    ax.set(xlabel="Distance", ylabel="Semivariance of the scaled residuals")
    ax.set(xlim=(0, None), ylim=(0, 1.15 * ax.get_ylim()[1]))
    ax.legend(frameon=False, loc="lower right")
    return ax
