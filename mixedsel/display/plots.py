"""The pictures. Each draws on the axes that it is given, or on a new figure, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from ..core import Array
from ..errors import OptionError, listing
from ..selection import Tables
from .report import term_labels

_BLUE, _RED, _GREY = "#0072b2", "#d55e00", "#8c8c8c"
_PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b8860b", "#56398c", "#1b9ec4", "#a52a2a")
_LABELS = 45  # The most names on one pair of axes.


def _text(name: object, longest: int = 34) -> str:
    """A name as plain text: matplotlib reads what lies between dollar signs as mathematics."""
    text = str(name)
    return (text if len(text) <= longest else f"{text[: longest - 13]}…{text[-12:]}").replace(
        "$", r"\$"
    )


def _axes(given: Any, count: int, size: tuple[float, float]) -> Any:
    if given is None:
        import matplotlib.pyplot as plt

        given = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    if len(np.ravel(given)) != count:
        raise OptionError(f"This plot draws on {count} axes, not {len(np.ravel(given))}.")
    for ax in np.ravel(given):
        ax.spines[["top", "right"]].set_visible(False)
    return given


def _rows(given: Axes | None, names: Sequence[object]) -> Axes:
    """Axes with one named row for each name, from the top down."""
    ax = _axes(given, 1, (7.0, 1.5 + 0.22 * min(len(names), 100)))
    ax.set_yticks(range(len(names)), [_text(name) for name in names], fontsize=9)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return ax


def forest(tests: pd.DataFrame, alpha: float, given: Axes | None) -> Axes:
    ax, rows = _rows(given, list(tests.index)), np.arange(len(tests))
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.hlines(rows, tests["lower"], tests["upper"], color=_BLUE)
    ax.plot(tests["effect"], rows, "o", color=_BLUE, markersize=5)
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% interval")
    return ax


def caterpillar(means: pd.Series, margins: Array, given: Axes | None) -> Axes:
    order, few = np.argsort(-means.to_numpy(), kind="stable"), len(means) <= _LABELS
    ax = _rows(given, list(means.index[order])) if few else _axes(given, 1, (7.0, 6.0))
    values, rows = means.to_numpy()[order], np.arange(len(means))
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.hlines(
        rows,
        values - margins[order],
        values + margins[order],
        color=_BLUE,
        alpha=min(1, 0.1 + 50 / len(means)),
    )
    ax.plot(values, rows, "o", color=_BLUE, markersize=4 if few else 2)
    ax.set_ylim(len(means) - 0.4, -0.6)
    ax.set_xlabel(f"Random effect of {_text(means.name)}")
    ax.set_ylabel(_text(means.index.name) + ("" if few else ", by rank"))
    return ax


def term_bars(table: pd.DataFrame, column: str, label: str, given: Axes | None) -> Axes:
    table = table.sort_values(column, ascending=False, kind="stable").head(2 * _LABELS)
    table = table.sort_values(["effect", "group"], kind="stable")
    ax = _rows(given, term_labels(table))
    for selected, colour, name in ((True, _BLUE, "selected"), (False, "#bbbbbb", "dropped")):
        (rows,) = np.nonzero(table["selected"].to_numpy() == selected)
        if len(rows):
            ax.barh(rows, table[column].iloc[rows], color=colour, label=name)
    ax.axvline(0.5, color=_GREY, linewidth=0.8, linestyle=":")
    ax.set(xlim=(0, 1), xlabel=label)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def residuals(fitted: Array, scaled: Array, given: Any, label: str = "Scaled residual") -> Any:
    axes = _axes(given, 2, (9.0, 4.0))
    left, right = np.ravel(axes)
    n = len(scaled)
    style = {
        "color": _BLUE,
        "markersize": 3,
        "alpha": min(0.8, max(0.05, 20 / n**0.5)),
        "rasterized": n > 5000,
    }
    left.axhline(0, color=_GREY, linewidth=0.8)
    left.plot(fitted, scaled, "o", **style)
    left.set(xlabel="Fitted value", ylabel=label)
    right.axline((0, 0), slope=float(np.std(scaled)), color=_GREY, linewidth=0.8)
    right.plot(special.ndtri((np.arange(n) + 0.5) / n), np.sort(scaled), "o", **style)
    right.set(xlabel="Normal quantile", ylabel=label)
    return axes


def autocorrelation(table: pd.DataFrame, critical: float, given: Axes | None) -> Axes:
    ax, band = _axes(given, 1, (6.0, 3.6)), critical / np.sqrt(table["n_pairs"])
    ax.bar(table.index, 2 * band, bottom=-band, width=1.0, color="#e6e6e6", linewidth=0)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    ax.vlines(table.index, 0, table["autocorrelation"], color=_BLUE)
    ax.plot(table.index, table["autocorrelation"], "o", color=_BLUE)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Lag", ylabel="Autocorrelation of whitened residuals")
    return ax


def path(tables: Tables, criterion: str, eta: float | None, given: Any) -> Any:
    steps = tables.steps
    if eta is None:
        eta = steps["eta"].iloc[
            np.lexsort((-steps["eta"], steps[criterion].fillna(np.inf).round(6), ~steps["chosen"]))[
                0
            ]
        ]
    if not (shown := np.isclose(steps["eta"], eta)).any():
        raise OptionError(f"The path has no eta={eta}; it has {listing(steps['eta'].unique())}.")
    steps, columns = steps[shown], tables.columns
    sides = []
    for effect, values in (("fixed", tables.fe_params), ("random", tables.gamma)):
        own = columns[columns["effect"] == effect]
        scaled = values[shown] * own["unit"].to_numpy()
        keep = values.columns != "Intercept" if effect == "fixed" else slice(None)
        sides.append((scaled.loc[:, keep], own["chosen"].to_numpy(dtype=bool)[keep]))
    names = min(max(len(chosen) for _, chosen in sides), _LABELS)
    axes = _axes(given, 3, (14.0, max(4.0, 1.4 + 0.16 * names)))
    fixed, random, score = np.ravel(axes)
    lams = steps["lam"].to_numpy()
    # The local search may have left the path, and then its best step is marked instead.
    on_path = steps["chosen"].any()
    marked = np.argmax(steps["chosen"]) if on_path else np.argmin(steps[criterion].fillna(np.inf))
    style, label = ("--", None) if on_path else (":", "best step on the path")
    for ax in (fixed, random, score):
        ax.set_xscale("log" if (lams > 0).all() else "symlog")
        ax.set_xlabel(f"λ (η = {eta:g})")
        ax.axvline(lams[marked], color=_RED, linewidth=1, linestyle=style, label=label)
    _traces(fixed, lams, *sides[0])
    _traces(random, lams, *sides[1])
    fixed.set_title("Fixed effects, standardised")
    random.set_title("Variances, standardised")

    best = float(tables.candidates[criterion].iloc[0])
    score.plot(lams, steps[criterion] - best, "o-", color=_BLUE, markersize=4, label="path")
    score.axhline(0, color=_RED, linewidth=1, linestyle="--", label="chosen model")
    score.set_yscale("symlog", linthresh=10)
    score.set_ylim(bottom=min(-1.0, float(np.nanmin([0.0, *(steps[criterion] - best)])) - 1))
    score.set_title(f"Δ {criterion}")
    score.legend(frameon=False)
    return axes


def _traces(ax: Axes, lams: Array, values: pd.DataFrame, chosen: Array) -> None:
    """One line for each column, the chosen ones in colour, named on the left where they start."""
    lines = values.to_numpy()
    colours = np.where(chosen, np.take(_PALETTE, np.cumsum(chosen) - 1, mode="wrap"), _GREY)
    visible = np.flatnonzero(chosen | lines.any(axis=0))
    ax.axhline(0, color="black", linewidth=0.5)
    for j in visible:
        ax.plot(
            lams,
            lines[:, j],
            color=colours[j],
            linewidth=1.6 if chosen[j] else 0.7,
            zorder=2 + chosen[j],
        )
    named = visible[
        np.lexsort((-np.abs(lines[:, visible]).max(axis=0, initial=0), ~chosen[visible]))
    ][:_LABELS]
    named = named[np.argsort(lines[0, named], kind="stable")]
    low, high = ax.get_ylim()
    heights = _spaced((lines[0, named] - low) / (high - low), min(0.055, 1 / max(len(named), 1)))
    for j, height in zip(named, heights, strict=True):
        ax.annotate(
            _text(values.columns[j], 26),
            (lams[0], lines[0, j]),
            (-0.06, height),
            textcoords="axes fraction",
            ha="right",
            va="center",
            fontsize=8,
            color=colours[j],
            fontweight="bold" if chosen[j] else "normal",
            arrowprops={
                "arrowstyle": "-",
                "color": colours[j],
                "linewidth": 0.4,
                "relpos": (1, 0.5),
                "shrinkB": 0,
            },
        )
    ax.yaxis.tick_right()
    ax.spines["left"].set_visible(False)
    ax.spines["right"].set_visible(True)


def _spaced(heights: Array, gap: float) -> Array:
    """The nearest heights within [0, 1] that are `gap` apart; `heights` are ascending."""
    from scipy.optimize import isotonic_regression

    if not len(heights):
        return heights
    offsets = gap * np.arange(len(heights))
    return np.clip(isotonic_regression(heights - offsets).x, 0, 1 - offsets[-1]) + offsets
