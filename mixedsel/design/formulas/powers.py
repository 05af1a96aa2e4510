"""Terms as products of powers, so that x is known to be a lower term of I(x**2)."""

import ast
import re
from collections import Counter
from collections.abc import Container, Iterator
from functools import lru_cache
from itertools import product

from .formula import Factor, Term
from .syntax import parse_expression

Monomial = frozenset[tuple[Factor, int]]

_MOST_DEGREE = 12
_HINT = re.compile(r"[*^]|power|square")


def _power(node: ast.AST) -> tuple[str, int]:
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
            return _power(inner)
        case ast.Call(func=ast.Attribute(attr="square"), args=[inner]):
            base, degree = _power(inner)
            return base, 2 * degree
        case (
            ast.BinOp(left=inner, op=ast.Pow(), right=ast.Constant(value=exponent))
            | ast.Call(func=ast.Attribute(attr="power"), args=[inner, ast.Constant(value=exponent)])
        ) if exponent in range(2, _MOST_DEGREE + 1):
            base, degree = _power(inner)
            return base, degree * round(exponent)  # type: ignore[arg-type]
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            (base, first), (other, second) = _power(left), _power(right)
            if base == other:
                return base, first + second
    return ast.unparse(node), 1


@lru_cache(maxsize=4096)
def power_of(factor: Factor) -> tuple[Factor, int]:
    """The base and the degree: x and 2 for I(x**2), and itself and 1 for most factors."""
    if not (factor.computed and _HINT.search(factor.text)):
        return factor, 1
    base, degree = _power(parse_expression(factor.text).body)
    if not 1 < degree <= _MOST_DEGREE:
        return factor, 1
    if re.fullmatch(r"[\w.]+|`[^`]+`", base):
        return Factor(base.strip("`")), degree
    return Factor(base, True) if Factor(base, True).source == base else Factor(
        f"I({base})", True
    ), degree


def monomial(term: Term) -> Monomial:
    degrees = Counter[Factor]()
    for base, degree in map(power_of, term):
        degrees[base] += degree
    return frozenset(degrees.items())


def divisors(term: Term, fixed: Container[Factor] = ()) -> Iterator[Monomial]:
    """The lower products of the term's bases, the intercept included; those `fixed` stay."""
    bases, powers = list(monomial(term)), monomial(term)
    ranges = [[degree] if base in fixed else range(degree + 1) for base, degree in bases]
    for degrees in product(*ranges):
        lower = frozenset((b, d) for (b, _), d in zip(bases, degrees, strict=True) if d)
        if lower != powers:
            yield lower
