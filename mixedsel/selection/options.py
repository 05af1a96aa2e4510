"""The options of a selection, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import check_count, check_flags, check_number
from ..core.penalties import Penalty
from ..core.solvers import SOLVERS
from ..errors import OptionError, check_choice
from .criteria import CRITERIA
from .space import Rules


@dataclass(frozen=True)
class Options:
    """Everything that decides which model is chosen; see `MixedModel.select`."""

    penalty: Penalty
    rules: Rules
    criterion: str
    solver: str
    etas: tuple[float, ...] | None
    lams: tuple[float, ...] | None
    polish: bool
    resample_by: str | None

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, CRITERIA)
        check_choice("solver", self.solver, SOLVERS)
        rules = self.rules
        check_flags(
            polish=self.polish,
            select_intercepts=rules.select_intercepts,
            marginality=rules.marginality,
            random_needs_fixed=rules.random_needs_fixed,
        )
        for option, cap in (("max_fixed", rules.max_fixed), ("max_random", rules.max_random)):
            if cap is not None:
                check_count(option, cap)


def term_names(option: str, names: Any) -> Any:
    """One name or several, as a tuple; for `keep_re`, perhaps a dict of them."""
    if isinstance(names, Mapping) and option == "keep_re":
        return {group: term_names(f"keep_re[{group!r}]", own) for group, own in names.items()}
    if names is None or isinstance(names, str):
        return () if names is None else (names,)
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise OptionError(f"{option} must be a term's name or a list of names, not {names!r}.")
    return tuple(map(str, names))


def grid(option: str, values: Any, positive: bool) -> tuple[float, ...] | None:
    """One number or several, as a tuple."""
    if values is None:
        return None
    listed = np.atleast_1d(values).tolist()
    if not listed:
        raise OptionError(
            f"{option} is empty; give at least one value, or None to choose from the data."
        )
    return tuple(check_number(option, value, positive) for value in listed)
