"""The picture of a selection's path."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core import Array
from ..errors import OptionError, listing
from ..selection import Tables
from .canvas import BLUE, GREY, MOST_LABELS, PALETTE, RED, axes_for, distinct_texts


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
        side = columns[columns["effect"] == effect]
        scaled = values[shown] * side["unit"].to_numpy()
        keep = values.columns != "Intercept" if effect == "fixed" else slice(None)
        sides.append((scaled.loc[:, keep], side["chosen"].to_numpy(dtype=bool)[keep]))
    names = min(max(len(chosen) for _, chosen in sides), MOST_LABELS)
    axes = axes_for(given, 3, (14.0, max(4.0, 1.4 + 0.16 * names)))
    fixed, random, score = np.ravel(axes)
    lams = steps["lam"].to_numpy()
    # The local search may have left the path, and then its best step is marked instead.
    on_path = steps["chosen"].any()
    marked = np.argmax(steps["chosen"]) if on_path else np.argmin(steps[criterion].fillna(np.inf))
    style, label = ("--", None) if on_path else (":", "best step on the path")
    for ax in (fixed, random, score):
        ax.set_xscale("log" if (lams > 0).all() else "symlog")
        if 0 < lams.max() < 100 * lams.min():  # Too narrow for powers of ten.
            ticks = sorted(
                {f"{lam:.2g}" for lam in np.geomspace(lams.min(), lams.max(), 4)}, key=float
            )
            ax.set_xticks([float(tick) for tick in ticks], ticks)
            ax.minorticks_off()
        ax.set_xlabel(f"λ (η = {eta:g})")
        ax.axvline(lams[marked], color=RED, linewidth=1, linestyle=style, label=label)
    _traces(fixed, lams, *sides[0])
    _traces(random, lams, *sides[1])
    fixed.set_title("Fixed effects, standardised")
    random.set_title("Variances, standardised")

    best = float(tables.candidates[criterion].iloc[0])
    score.plot(lams, steps[criterion] - best, "o-", color=BLUE, markersize=4, label="path")
    score.axhline(0, color=RED, linewidth=1, linestyle="--", label="chosen model")
    if (steps[criterion] - best).max() > 100:
        score.set_yscale("symlog", linthresh=10)
    score.set_ylim(bottom=min(-1.0, float(np.nanmin([0.0, *(steps[criterion] - best)])) - 1))
    score.set_title(f"Δ {criterion}")
    score.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def _traces(ax: Axes, lams: Array, values: pd.DataFrame, chosen: Array) -> None:
    """One line for each column, the chosen ones in colour, named on the left where they start."""
    lines = values.to_numpy()
    colours = np.where(chosen, np.take(PALETTE, np.cumsum(chosen) - 1, mode="wrap"), GREY)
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
    ][:MOST_LABELS]
    named = named[np.argsort(lines[0, named], kind="stable")]
    low, high = ax.get_ylim()
    heights = _spaced((lines[0, named] - low) / (high - low), min(0.055, 1 / max(len(named), 1)))
    texts = distinct_texts(values.columns[named], 30)
    for j, text, height in zip(named, texts, heights, strict=True):
        ax.annotate(
            text,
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
