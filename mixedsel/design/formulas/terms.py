"""Expanding sums and products of factors into terms, by formulaic's grammar and in its order."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

from ...errors import FormulaError
from .formula import Factor, Term
from .syntax import QUOTED, normalised, outline

Dot = Callable[[], Sequence[str]]  # The columns that `.` stands for.

_MOST_TERMS = 250_000
_MOST_DEPTH = 50
_START = re.compile(rf"{QUOTED.pattern}|%in%|[\w.]+|\{{")
_CURE = "Put a column name that has spaces or symbols in `backticks`, and arithmetic in I(...)."


def split(text: str, pattern: str) -> list[str]:
    """Split where the pattern matches outside quotes and brackets, keeping the separators."""
    cuts = [edge for match in re.finditer(pattern, outline(text)) for edge in match.span()]
    return [text[a:b].strip() for a, b in zip([0, *cuts], [*cuts, len(text)], strict=True)]


def bracketed(piece: str) -> bool:
    return bool(re.fullmatch(r"\(\s*\)", outline(piece)))


def summands(text: str, depth: int = 0) -> Iterator[tuple[bool, str]]:
    """Each piece of a sum, and whether it is added or taken away.

    Brackets that only gather such pieces are opened, as in lme4's ((1 | g) + (0 + x | g)).
    """
    pieces = split(text, r"[+-]")
    if not pieces[-1]:
        raise FormulaError(f"A term is missing at the end of {text!r}; write 1 for the intercept.")
    if depth > _MOST_DEPTH:
        raise FormulaError(f"The formula has more than {_MOST_DEPTH} brackets inside each other.")
    added = True
    for sign, piece in zip(["+", *pieces[1::2]], pieces[::2], strict=True):
        added = added == (sign == "+")
        if not piece:
            continue
        inner = [(added, piece)]
        if added and bracketed(piece) and "|" not in outline(piece[1:-1]):
            inner = list(summands(piece[1:-1], depth + 1))
        yield from (
            inner if all(plus or summand == "1" for plus, summand in inner) else [(added, piece)]
        )
        added = True


def expand(pieces: Iterable[tuple[bool, str]], dot: Dot) -> tuple[Term, ...]:
    """The terms of a sum, with an intercept unless it is taken away, in order of degree."""
    terms: dict[frozenset[Factor], Term] = {frozenset(): ()}
    for added, piece in pieces:
        if piece == "0":
            added, piece = not added, "1"
        for term in piece_terms(piece, dot):
            if added:
                terms.setdefault(frozenset(term), term)
            else:
                terms.pop(frozenset(term), None)
    # Coding a term, and finding those that it needs, goes through every subset of its factors.
    _check_count(sum(2 ** len(term) for term in terms.values()) // 8)
    return tuple(sorted(terms.values(), key=len))


def piece_terms(piece: str, dot: Dot = list) -> list[Term]:
    """The terms of one product, such as a * (b + log(c))."""
    if piece.isidentifier():
        return [(Factor(piece),)]
    masked, atoms = _set_aside(piece, dot)
    if "|" in masked:
        raise FormulaError(
            f"Add each random part in its own brackets, as + (x | g), not {piece!r}."
        )
    # The commonest pieces, as a * b:c, do not wait for formulaic's import.
    words = [[word.strip() for word in part.split(":")] for part in masked.split("*")]
    if all(word in atoms for part in words for word in part):
        return reduce(_crossed, (reduce(_products, map(atoms.__getitem__, w)) for w in words))
    from formulaic.parser import DefaultFormulaParser

    try:
        tree = DefaultFormulaParser(include_intercept=False).get_ast(masked)
    except Exception as error:
        raise FormulaError(f"Cannot read {piece!r} in the formula. {_CURE}") from error
    try:
        return _walk(tree, atoms, piece)
    except RecursionError as error:
        raise FormulaError(f"{piece[:200]!r} is too long; write it as a sum of terms.") from error


def _set_aside(piece: str, dot: Dot) -> tuple[str, dict[str, list[Term]]]:
    """The text with a plain word for each factor, and the terms that the words stand for.

    So formulaic sees only operators and brackets, never a user's quotes or expressions.
    """
    atoms: dict[str, list[Term]] = {"1": [()]}
    blanked = QUOTED.sub(lambda match: "_" * len(match.group()), piece)
    masked, done = "", 0
    while found := _START.search(piece, done):
        word, (start, end) = found.group(), found.span()
        terms: list[Term]
        if word == "{":
            end = _closing(blanked, start)
            terms = [(Factor(normalised(piece[start + 1 : end - 1]), True),)]
        elif word == ".":
            terms = [(Factor(name),) for name in dot()]
        elif word[0] == "`" and len(word) > 2:
            terms = [(Factor(word[1:-1]),)]
        elif word[0] in "`'\"":
            raise FormulaError(f"{piece!r} has a constant in it. {_CURE}")
        elif re.fullmatch(r"%in%|[\d.]+", word):
            masked, done = masked + piece[done:end], end
            continue
        else:
            while more := re.match(r"[(\[]|\.[\w.]+", blanked[end : end + 200]):
                end = end + more.end() if more.group()[0] == "." else _closing(blanked, end)
            call = end > found.end()
            if word in ("diag", "us", "cs", "ar1", "toep") and call and "|" in blanked[start:end]:
                raise FormulaError(
                    f"For {word}(x | g), write (x || g) if diagonal, or else (x | g)."
                )
            terms = [(Factor(normalised(piece[start:end]) if call else word, call),)]
        masked, done = f"{masked}{piece[done:start]} f{len(atoms)} ", end
        atoms[f"f{len(atoms)}"] = terms
    return masked + piece[done:], atoms


def _closing(blanked: str, start: int) -> int:
    """Just past the partner of the bracket at `start`."""
    depth = 0
    for match in re.compile(r"[][(){}]").finditer(blanked, start):
        depth += 1 if match.group() in "([{" else -1
        if not depth:
            return match.end()
    raise FormulaError("A bracket in the formula is never closed.")


def _check_count(count: int) -> None:
    if count > _MOST_TERMS:
        raise FormulaError("The formula has too many interactions; lower their order.")


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())


def _products(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    _check_count(len(left) * len(right))
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _crossed(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    return _distinct([*left, *right, *_products(left, right)])


def _walk(node: Any, atoms: dict[str, list[Term]], piece: str) -> list[Term]:
    if not hasattr(node, "operator"):
        if str(node) not in atoms:
            raise FormulaError(f"{piece!r} has a constant or a gap in it. {_CURE}")
        return atoms[str(node)]
    symbol, args = node.operator.symbol, node.args
    if symbol == "~" or not args:
        raise FormulaError(f"Cannot read {piece!r} in the formula. {_CURE}")
    if symbol in ("**", "^"):
        if not re.fullmatch(r"0*[1-9]\d{0,5}", str(args[1])):
            raise FormulaError(f"In {piece!r}, a power must be a whole number. {_CURE}")
        result = base = _walk(args[0], atoms, piece)
        for _ in range(min(int(str(args[1])), len(base)) - 1):
            result = _products(result, base)
        return result
    sides = [_walk(arg, atoms, piece) for arg in args]
    left, right = sides if len(sides) == 2 else ([], sides[0])
    if symbol == "-":
        if () in right:
            raise FormulaError(f"Take the intercept out with a leading 0 +, not inside {piece!r}.")
        gone = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in gone]
    if symbol in ("/", "in"):
        outer, inner = (left, right) if symbol == "/" else (right, left)
        nested = _products([tuple(factor for term in outer for factor in term)], inner)
        return _distinct([*outer, *nested]) if symbol == "/" else nested
    if symbol == "+":
        return _distinct([*left, *right])
    return _products(left, right) if symbol == ":" else _crossed(left, right)
