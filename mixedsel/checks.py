"""Checks on the values of options."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import OptionError, did_you_mean, listing


def check_known(options: Iterable[str], known: Iterable[str], where: str) -> None:
    names = list(known)
    for name in options:
        if name not in names:
            hint = did_you_mean(name, names) or f" It takes {listing(names, len(names))}."
            raise OptionError(f"{where} has no option {name!r}.{hint}")


def check_number(option: str, value: Any, positive: bool = False) -> float:
    """A finite number that is at least 0 or, if `positive`, above it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not isfinite(value)
        or float(value) < 0
        or (positive and not value)
    ):
        raise OptionError(
            f"{option} must be a number {'above' if positive else 'of at least'} 0, not {value!r}."
        )
    return float(value)


def check_count(option: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_ | Integral) and value in (0, 1)


def check_flags(**options: Any) -> None:
    for option, value in options.items():
        if not is_flag(value):
            raise OptionError(f"{option} must be True or False, not {value!r}.")


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(f"alpha must lie between 0 and 1, as 0.05 for 95%, not {alpha!r}.")
    return float(alpha)


def generator(random_state: Any) -> np.random.Generator:
    """A generator from None, a seed, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"random_state must be a seed of at least 0 or a numpy generator, not {random_state!r}."
        ) from error


def term_names(option: str, names: Any) -> Any:
    """One name or several, as a tuple; for `keep_re`, perhaps a dict of them."""
    if isinstance(names, Mapping) and option == "keep_re":
        return {group: term_names(f"keep_re[{group!r}]", listed) for group, listed in names.items()}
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


def options_of(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.default is not p.empty]


def refuse_unknown(unknown: Mapping[str, Any], model: type, method: str) -> None:
    """Refuse the options that a method of the model does not have, naming any that has them."""
    where = f"MixedModel.{method}".removesuffix(".__init__")
    for name in unknown:
        for other in ("from_formula", "fit", "select", "fit_regularized"):
            if hasattr(model, other) and name in options_of(getattr(model, other)):
                raise OptionError(f"{where} has no option {name!r}; MixedModel.{other} takes it.")
        check_known([name], options_of(getattr(model, method)), where)
