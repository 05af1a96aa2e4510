"""Reading a formula with bars into terms. formulaic parses whatever is more than a plain name."""

import ast
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from ..errors import FormulaError

_QUOTED = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
INTERCEPT_NAME = "Intercept"


class Factor(NamedTuple):
    """A column's name or, if `computed`, a Python expression."""

    text: str
    computed: bool = False

    @property
    def name(self) -> str:
        return f"`{self.text}`" if ":" in self.text and not self.computed else self.text

    @property
    def source(self) -> str:
        """How a formula writes it."""
        if not self.computed:
            return quote(self.text)
        bare = re.fullmatch(r"[\w.]+\(\s*\)", _outline(self.text))
        return self.text if bare else f"{{{self.text}}}"


Term = tuple[Factor, ...]  # The product of its factors; the intercept has none.


def quote(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or INTERCEPT_NAME


def _sum_source(terms: Sequence[Term]) -> str:
    written = [":".join(factor.source for factor in term) for term in terms if term]
    return " + ".join(["1" if () in terms else "0", *written])


@dataclass(frozen=True)
class Bar:
    """Random effects of `terms` for each combination of the columns `keys`."""

    keys: tuple[str, ...]
    terms: tuple[Term, ...]
    correlated: bool

    @property
    def group(self) -> str:
        return ":".join(self.keys)

    def __str__(self) -> str:
        bar = "|" if self.correlated or self.terms in ((), ((),)) else "||"
        return f"({_sum_source(self.terms)} {bar} {':'.join(map(quote, self.keys))})"


@dataclass(frozen=True)
class Formula:
    response: Factor
    fixed: tuple[Term, ...]
    bars: tuple[Bar, ...]

    def factors(self) -> list[Factor]:
        """Those on the right-hand side, each once."""
        terms = [*self.fixed, *(term for bar in self.bars for term in bar.terms)]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    def diagonal(self) -> "Formula":
        """The same, with no correlations."""
        return replace(self, bars=tuple(replace(bar, correlated=False) for bar in self.bars))

    def __str__(self) -> str:
        fixed = _sum_source(self.fixed).removeprefix("1 + ")
        return " + ".join([f"{self.response.source} ~ {fixed}", *map(str, self.bars)])


def _outline(text: str) -> str:
    """The text with everything inside quotes and brackets blanked, at the same length."""
    masked = _QUOTED.sub(lambda match: "_" * len(match.group()), text)
    if stray := re.search("[`\"']", masked):
        raise FormulaError(f"The quote {stray.group()} in {text!r} is never closed.")
    expected: list[str] = []
    pieces, done = [], 0
    for match in re.finditer(r"[][(){}]", masked):
        if match.group() in _CLOSERS:
            if not expected:
                pieces.append(masked[done : match.end()])
                done = match.end()
            expected.append(_CLOSERS[match.group()])
        elif not expected or expected.pop() != match.group():
            raise FormulaError(f"The bracket {match.group()!r} in {text!r} has no partner.")
        elif not expected:
            pieces.append(" " * (match.start() - done))
            done = match.start()
    if expected:
        raise FormulaError(f"A bracket in {text!r} is never closed; add {expected[-1]!r}.")
    return "".join(pieces) + masked[done:]


def _split(text: str, pattern: str) -> list[str]:
    """Split where the pattern matches outside quotes and brackets, keeping the separators."""
    cuts = [edge for match in re.finditer(pattern, _outline(text)) for edge in match.span()]
    return [text[a:b].strip() for a, b in zip([0, *cuts], [*cuts, len(text)], strict=True)]


def _summands(text: str) -> Iterator[tuple[bool, str]]:
    """Each piece of a sum, and whether it is added or taken away."""
    pieces = _split(text, r"[+-]")
    if not pieces[-1]:
        raise FormulaError(f"A term is missing at the end of {text!r}; write 1 for the intercept.")
    added = True
    for sign, piece in zip(["+", *pieces[1::2]], pieces[::2], strict=True):
        added = added == (sign == "+")
        if piece:
            yield added, piece
            added = True


@lru_cache(maxsize=1024)
def _parse_piece(piece: str, others: tuple[str, ...]) -> tuple[Term, ...]:
    from formulaic.parser import DefaultFormulaParser

    try:
        parsed = DefaultFormulaParser(include_intercept=False).get_terms(
            piece, context={"__formulaic_variables_available__": others}
        )
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise FormulaError(
            f"Cannot read {piece!r} in the formula: {reason} Put a column name that has spaces or "
            "symbols in `backticks`, and arithmetic in I(...)."
        ) from error
    root = getattr(parsed, "root", parsed)
    if isinstance(root, tuple) or "|" in _outline(piece):
        raise FormulaError(f"Put each random part in its own brackets, as (x | g), not {piece!r}.")
    terms = []
    for term in root:
        kinds = [(factor.expr, factor.eval_method.value) for factor in term.factors]
        if any(kind == "literal" and text != "1" for text, kind in kinds):
            raise FormulaError(f"{piece!r} has a constant in it; put arithmetic in I(...).")
        terms.append(tuple(Factor(t, kind == "python") for t, kind in kinds if kind != "literal"))
    return tuple(terms)


def _piece_terms(piece: str, others: Callable[[], Sequence[str]]) -> Iterable[Term]:
    if piece == "1":
        return [()]
    if piece == ".":
        return [(Factor(name),) for name in others()]
    if piece.isidentifier() or re.fullmatch("`[^`]+`", piece):
        return [(Factor(piece.strip("`")),)]
    has_dot = re.search(r"(?<![\w.`)\]])\.(?![\w.])", _QUOTED.sub("", piece))
    return _parse_piece(piece, tuple(others()) if has_dot else ())


def _terms(
    summands: Iterable[tuple[bool, str]], others: Callable[[], Sequence[str]]
) -> tuple[Term, ...]:
    terms: dict[frozenset[Factor], Term] = {frozenset(): ()}
    for added, piece in summands:
        if piece == "0":
            added, piece = not added, "1"
        for term in _piece_terms(piece, others):
            if added:
                terms.setdefault(frozenset(term), term)
            else:
                terms.pop(frozenset(term), None)
    return tuple(sorted(terms.values(), key=len))


def column_of(factor: Factor) -> str | None:
    """The column that a plain name or C(name) refers to."""
    if not factor.computed:
        return factor.text
    match = re.fullmatch(r"(?:C|factor)\(\s*(\w+|`[^`]+`)\s*\)", factor.text)
    return match.group(1).strip("`") if match else None


def _group_keys(text: str) -> list[tuple[str, ...]]:
    """`a/b` is the two factors a and a:b."""
    result = []
    for _, piece in _summands(text):
        for term in _piece_terms(piece, list):
            keys = tuple(key for factor in term if (key := column_of(factor)) is not None)
            if not keys or len(keys) < len(term):
                raise FormulaError(
                    f"After the bar, write column names such as g, a:b or a/b, not {text!r}."
                )
            result.append(keys)
    return result


def _after_tilde(text: object, option: str) -> str:
    if not isinstance(text, str):
        raise FormulaError(f"{option} must be a string such as '~x', not {text!r}.")
    return text.strip().removeprefix("~")


def _variance_component(name: str, text: str, group: str) -> Bar:
    """statsmodels' `vc_formula` entry: one variance, shared by the levels of a factor."""
    terms = _terms(_summands(_after_tilde(text, "vc_formula")), list)
    if len(terms) == 1:
        inner = {f: key for f in terms[0] if f.computed and (key := column_of(f)) is not None}
        slope = tuple(factor for factor in terms[0] if factor not in inner)
        return Bar((group, *inner.values()), (slope,), True)
    raise FormulaError(
        f"vc_formula[{name!r}] must be a single term without an intercept, such as '0 + C(a)', "
        f"'0 + x' or '0 + C(a):x'; write other structures with bars, as (x | {group}:a)."
    )


def parse(
    formula: str,
    unused: Callable[[Factor, set[str]], Sequence[str]],
    group: str | None = None,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    correlated: bool = True,
) -> Formula:
    """Read the formula and the statsmodels-style options into one `Formula`.

    `unused(response, grouping columns)` gives the columns that `.` stands for.
    """
    sides = _split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 3 or not sides[0] or not sides[2]:
        raise FormulaError(f"A formula looks like 'y ~ x1 + x2 + (x1 | g)', not {formula!r}.")
    if "|" in _outline(sides[2]):
        raise FormulaError(f"Put each random part of {formula!r} in its own brackets, as (x | g).")
    left = [term for _, piece in _summands(sides[0]) for term in _piece_terms(piece, list)]
    if len(left) != 1 or len(left[0]) != 1:
        raise FormulaError(
            f"The left side must be one response, not {sides[0]!r}; put arithmetic in I(...)."
        )
    response = left[0][0]

    fixed, written = [], []
    for added, piece in _summands(sides[2]):
        bracketed = re.fullmatch(r"\(\s*\)", _outline(piece))
        parts = _split(piece[1:-1], r"\|\|?") if bracketed else []
        if len(parts) < 3:
            fixed.append((added, piece))
        elif len(parts) > 3 or not added or not all(parts):
            raise FormulaError(f"A random part is added as + (x | g); cannot read {piece!r}.")
        else:
            written += [(keys, parts[0], parts[1] == "|") for keys in _group_keys(parts[2])]

    if written:
        if (
            re_formula is not None
            or vc_formula
            or (group and (group,) not in [w[0] for w in written])
        ):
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
    components = [_variance_component(*item, group or "") for item in (vc_formula or {}).items()]
    grouping = {
        key for keys in [w[0] for w in written] + [b.keys for b in components] for key in keys
    }

    def others() -> Sequence[str]:
        return unused(response, grouping)

    spelling: dict[frozenset[str], tuple[str, ...]] = {}  # a:b and b:a are one factor.
    bars = [
        Bar(
            spelling.setdefault(frozenset(keys), keys),
            _terms(_summands(text), others),
            full and correlated,
        )
        for keys, text, full in written
    ]
    result = Formula(response, _terms(fixed, others), (*bars, *components))
    _check(result)
    return result


def _check(formula: Formula) -> None:
    if formula.response in formula.factors():
        raise FormulaError(
            f"The response {formula.response.name!r} is also a predictor; remove it."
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
        wanted = {frozenset(term) for term in _piece_terms(text.strip(), list)}
    except FormulaError:
        return []
    return [term for term in terms if frozenset(term) in wanted]


def syntax_tree(factor: Factor) -> tuple[ast.Expression, dict[str, str]]:
    """The expression with identifiers for its `quoted names`, and what those stand for."""
    aliases: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if not match.group().startswith("`"):
            return match.group()
        return aliases.setdefault(match.group()[1:-1], f"_quoted{len(aliases)}")

    try:
        tree = ast.parse(_QUOTED.sub(replace, factor.text).strip(), mode="eval")
    except SyntaxError as error:
        raise FormulaError(f"{factor.text!r} is not a valid expression: {error.msg}.") from error
    return tree, {alias: name for name, alias in aliases.items()}
