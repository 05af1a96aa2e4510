"""Reading a formula with bars, and statsmodels' options for the same, into a `Formula`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...errors import FormulaError
from .formula import Bar, Factor, Formula, NoiseTerms, Term, ZeroTerms, column_of, term_name
from .syntax import outline
from .terms import bracketed, expand, piece_terms, split, summands

_Written = tuple[tuple[str, ...], str, bool]  # A bar's keys, its left side, and if it correlates.


def _group_keys(text: str) -> list[tuple[str, ...]]:
    """`a/b` is the two factors a and a:b."""
    result = []
    for added, piece in summands(text):
        for term in piece_terms(piece):
            keys = [key for factor in term if (key := column_of(factor)) is not None]
            if not added or not keys or len(keys) < len(term):
                raise FormulaError(
                    f"After the bar, write column names such as g, a:b or a/b, not {text!r}."
                )
            result.append(tuple(dict.fromkeys(keys)))
    return result


def _read_bar(piece: str, added: bool = True) -> list[_Written] | None:
    parts = split(piece[1:-1], r"\|\|?") if bracketed(piece) else []
    if len(parts) < 3:
        return None
    if len(parts) > 3 or not added or not all(parts):
        raise FormulaError(f"A random part is added as + (x | g); cannot read {piece!r}.")
    return [(keys, parts[0], parts[1] == "|") for keys in _group_keys(parts[2])]


def _after_tilde(text: object, option: str) -> str:
    if not isinstance(text, str):
        raise FormulaError(f"{option} must be a string such as '~x', not {text!r}.")
    return text.strip().removeprefix("~")


def component_refusal(name: str, group: str) -> FormulaError:
    return FormulaError(
        f"vc_formula[{name!r}] must be one product of factors and plain numbers without an "
        f"intercept, such as '0 + C(a)', '0 + x' or '0 + C(a):x'. Make a column of a computed "
        f"factor, and write other structures with bars, as (1 | {group}) + (x || {group}:a)."
    )


def _variance_component(
    name: str, text: str, group: str, labels_of: Callable[[Factor], str | None]
) -> Bar:
    """statsmodels' `vc_formula` entry: one variance, shared by the levels of its factors."""
    terms = expand(summands(_after_tilde(text, "vc_formula")), list)
    if len(terms) != 1:
        raise component_refusal(name, group)
    inner = {factor: key for factor in terms[0] if (key := labels_of(factor)) is not None}
    slope = tuple(factor for factor in terms[0] if factor not in inner)
    return Bar(tuple(dict.fromkeys([group, *inner.values()])), (slope,), True)


def _is_offset(factor: Factor) -> bool:
    return factor.computed and factor.text.startswith("offset(") and bracketed(factor.text[6:])


def parse(
    formula: str,
    unused: Callable[[Sequence[Factor], set[str]], Sequence[str]] = lambda *_: [],
    group: str | None = None,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    correlated: bool = True,
    labels_of: Callable[[Factor], str | None] = lambda _: None,
) -> Formula:
    """The bars of `vc_formula` come last.

    `unused(left side, grouping columns)` gives the columns that `.` stands for, and
    `labels_of(factor)` the column whose values are that factor's levels, if there is one.
    """
    sides = split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 3 or not sides[0] or not sides[2]:
        raise FormulaError(f"A formula looks like 'y ~ x1 + x2 + (x1 | g)', not {formula!r}.")
    if "|" in outline(sides[2]):
        raise FormulaError(f"Put each random part of {formula!r} in its own brackets, as (x | g).")
    if vc_formula is not None and not isinstance(vc_formula, Mapping):
        raise FormulaError("vc_formula must be a dict, such as {'a': '0 + C(a)'}.")
    left = [(added, term) for added, piece in summands(sides[0]) for term in piece_terms(piece)]
    if len(left) != 1 or not left[0][0] or len(left[0][1]) != 1:
        raise FormulaError(
            f"The left side must be one response, not {sides[0]!r}; put arithmetic in I(...)."
        )
    response = left[0][1][0]

    fixed, written = [], list[_Written]()
    for added, piece in summands(sides[2]):
        if (bars := _read_bar(piece, added)) is not None:
            written += bars
        elif added or not any(_is_offset(f) for term in piece_terms(piece) for f in term):
            fixed.append((added, piece))
        else:
            raise FormulaError(f"An offset is always added; for - {piece}, write + offset(-...).")

    if written:
        other_group = group and (group,) not in [keys for keys, _, _ in written]
        if re_formula is not None or vc_formula or other_group:
            raise FormulaError(
                "Give the random effects either as bars in the formula or with groups= and "
                "re_formula=, not both."
            )
    elif group is None:
        raise FormulaError(
            "The model has no grouping factor; pass groups='g', or add (1 | g) to the formula."
        )
    elif re_formula is not None or not vc_formula:
        written.append(((group,), _after_tilde(re_formula or "1", "re_formula"), True))
    components = [
        _variance_component(*item, group or "", labels_of) for item in (vc_formula or {}).items()
    ]
    grouping = {key for keys, _, _ in written for key in keys}
    grouping |= {key for bar in components for key in bar.keys}

    def dot() -> Sequence[str]:
        return unused([response], grouping)

    spelling: dict[frozenset[str], tuple[str, ...]] = {}  # a:b and b:a are one factor.
    random = [Bar(keys, expand(summands(t), dot), full and correlated) for keys, t, full in written]
    random = [
        replace(bar, keys=spelling.setdefault(frozenset(bar.keys), bar.keys))
        for bar in (*random, *components)
    ]
    terms = expand(fixed, dot)
    offsets = tuple(term[0] for term in terms if len(term) == 1 and _is_offset(term[0]))
    terms = tuple(term for term in terms if len(term) != 1 or term[0] not in offsets)
    result = Formula(response, terms, tuple(random), offsets)
    _check(result)
    return result


def with_noise_terms(formula: Formula, noise: NoiseTerms, noise_formula: str | None) -> Formula:
    """`noise` has plain columns for its places, and its `within` as the user spelled it.

    If no bar has that grouping factor, it gets an empty one.
    """
    terms = tuple(term for term in _listed_terms(noise_formula, "noise_formula") if term)
    places = [Factor(f"C({f.source})", True) if noise.by_visit else f for f in noise.places]
    bars, within = formula.bars, noise.within
    if within is not None:
        keys = {within} if any(bar.keys == (within,) for bar in bars) else set(within.split(":"))
        if (named := next((bar for bar in bars if set(bar.keys) == keys), None)) is None:
            bars = (*bars, named := Bar(tuple(within.split(":")), (), True))
        within = named.group
    noise = replace(noise, places=tuple(places), terms=terms, within=within)
    _check(result := replace(formula, bars=bars, noise=noise))
    return result


def with_zero_terms(formula: Formula, kind: str | None, zero_formula: str | None) -> Formula:
    if kind is None:
        return formula
    terms = _listed_terms("~1" if zero_formula is None else zero_formula, "zero_formula")
    if () not in terms:
        raise FormulaError(
            f"zero_formula needs its intercept; take the 0 or -1 out of {zero_formula!r}."
        )
    result = replace(formula, zero=ZeroTerms(kind, tuple(terms)))
    _check(result)
    return result


def _listed_terms(given: str | None, option: str) -> Sequence[Term]:
    if given is None:
        return ()
    text = _after_tilde(given, option)
    pieces = split(text, r"[-+]")
    barred = any("|" in outline(piece[1:-1]) for piece in pieces if bracketed(piece))
    if barred or "|" in outline(text) or len(split(text, "~")) > 1 or "." in pieces:
        raise FormulaError(
            f"{option} lists terms without random effects, as '~sex + log(x)', not {text!r}."
        )
    return expand(summands(text), list)


def _check(formula: Formula) -> None:
    if formula.response in formula.factors():
        raise FormulaError(
            f"The response {formula.response.name!r} is also a predictor; remove it."
        )
    if misplaced := [f.text for f in replace(formula, offsets=()).factors() if _is_offset(f)]:
        raise FormulaError(
            f"{misplaced[0]!r} has no coefficient, so it stands by itself among the fixed terms, "
            "not in an interaction or a bar."
        )
    seen = set()
    for bar in formula.bars:
        for term in bar.terms:
            if (key := (bar.keys, frozenset(term))) in seen:
                raise FormulaError(
                    f"The random effect {term_name(term)!r} of {bar.group!r} is given twice; a bar "
                    f"has an intercept unless it starts with 0, as (0 + x | {bar.group})."
                )
            seen.add(key)


def find_terms(text: str, terms: Sequence[Term]) -> list[Term]:
    """The terms that a user's name refers to, whatever its spacing or order of factors."""
    if found := [term for term in terms if term_name(term) == text]:
        return found
    try:
        wanted = {frozenset(term) for term in piece_terms(text.strip().removeprefix("~"))}
    except FormulaError:
        return []
    return [term for term in terms if frozenset(term) in wanted]


def named_bars(text: str) -> list[tuple[frozenset[str], list[str]]]:
    """For text such as (x | g), each grouping factor's columns and the terms written for it."""
    try:
        pieces = (
            [f"({text})"] if "|" in outline(text) else [summand for _, summand in summands(text)]
        )
        bars: list[Any] = [_read_bar(piece) for piece in pieces]
    except FormulaError:
        return []
    return [
        (
            frozenset(keys),
            [summand for added, summand in summands(left) if added and summand != "0"],
        )
        for written in (bars if all(bars) else ())
        for keys, left, _ in written
    ]
