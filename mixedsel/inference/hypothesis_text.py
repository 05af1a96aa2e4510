"""Reading the linear hypotheses that a user writes."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..design.formulas import normalised, outline
from ..errors import FormulaError, OptionError, did_you_mean


def read_hypotheses(
    hypotheses: Any, names: Sequence[str], dropped: Sequence[str] = ()
) -> tuple[Array, Array, list[str]]:
    """The contrasts, their null values and labels: from strings, a matrix, or (matrix, values).

    `dropped` has the terms that a selection left out, for the message if one is named.
    """
    if isinstance(hypotheses, str):
        return _from_text(hypotheses, names, dropped)
    if (
        isinstance(hypotheses, list | tuple)
        and hypotheses
        and all(isinstance(h, str) for h in hypotheses)
    ):
        return _from_text(", ".join(hypotheses), names, dropped)
    null: Any = 0.0
    if isinstance(hypotheses, Mapping | pd.Series):
        if unknown := [name for name in dict(hypotheses) if name not in names]:
            raise _unknown(unknown[0], names, dropped)
        hypotheses = [hypotheses.get(name, 0.0) for name in names]
    elif isinstance(hypotheses, tuple) and len(hypotheses) == 2 and np.ndim(hypotheses[0]):
        hypotheses, null = hypotheses
    try:
        contrasts = np.atleast_2d(np.asarray(hypotheses, dtype=float))
        null = np.broadcast_to(np.ravel(null).astype(float), len(contrasts))
    except (TypeError, ValueError) as error:
        raise OptionError(
            "Give hypotheses as text, such as 'x1 - x2 = 0', or as a matrix."
        ) from error
    if contrasts.shape[1:] != (len(names),) or not contrasts.any(axis=1).all():
        raise OptionError(
            f"Each contrast needs {len(names)} weights, one for each coefficient, not all zero."
        )
    return contrasts, null, [f"c{row}" for row in range(len(contrasts))]


def _unknown(name: str, names: Sequence[str], dropped: Sequence[str]) -> OptionError:
    hint = did_you_mean(name, names)
    if (term := re.sub(r"\[[^]]*\]", "", str(name))) in dropped:
        hint = f" The selection dropped it; to test it, select again with keep={term!r}."
    return OptionError(f"The model has no coefficient {name!r}.{hint}")


def _respelt(text: str, names: Sequence[str]) -> str:
    """The text with calls such as I(x^2) spelt as the coefficients' names have them."""
    with suppress(FormulaError):
        for call in reversed(list(re.finditer(r"[\w.]+\(\s*\)", outline(text)))):
            standard = normalised(text[call.start() : call.end()])
            if any(standard in name for name in names):
                text = text[: call.start()] + standard + text[call.end() :]
    return text


def _from_text(
    text: str, names: Sequence[str], dropped: Sequence[str]
) -> tuple[Array, Array, list[str]]:
    from formulaic.utils.constraints import LinearConstraints

    text = _respelt(text, names)
    # Coefficient names hold brackets, commas and colons, so they are set aside before parsing.
    aliases = {name: f"_b{j}" for j, name in enumerate(names)}
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True)) or "$^"
    masked = re.sub(rf"`?(?<![\w.])({known})(?![\w.\[:])`?", lambda m: aliases[m.group(1)], text)
    if stray := re.search(r"(?<![\w.])(?!_b\d)[^\W\d][^\s=,+*/-]*", masked):
        raise _unknown(_unmasked(stray.group(), names), names, dropped)
    try:
        parsed = LinearConstraints.from_spec(masked, list(aliases.values()))
    except Exception as error:
        raise OptionError(
            f"Cannot read {text!r}; write linear hypotheses such as 'x1 - x2 = 0'."
        ) from error
    contrasts, null, _ = read_hypotheses(
        (parsed.constraint_matrix, parsed.constraint_values), names
    )
    return contrasts, null, [_unmasked(part.strip(), names) for part in masked.split(",")]


def _unmasked(text: str, names: Sequence[str]) -> str:
    return re.sub(r"_b(\d+)", lambda match: names[int(match.group(1))], text)
