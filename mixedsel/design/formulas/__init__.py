"""The text of a formula as terms and bars."""

from .formula import (
    INTERCEPT_NAME,
    NUGGET,
    Bar,
    Factor,
    Formula,
    NoiseTerms,
    Term,
    ZeroTerms,
    column_of,
    quote,
    term_name,
)
from .parser import (
    component_refusal,
    find_terms,
    named_bars,
    parse,
    with_noise_terms,
    with_zero_terms,
)
from .powers import divisors, monomial, power_of
from .syntax import normalised, outline, parse_expression
from .terms import bracketed, split

__all__ = [
    "INTERCEPT_NAME",
    "NUGGET",
    "Bar",
    "Factor",
    "Formula",
    "NoiseTerms",
    "Term",
    "ZeroTerms",
    "bracketed",
    "column_of",
    "component_refusal",
    "divisors",
    "find_terms",
    "monomial",
    "named_bars",
    "normalised",
    "outline",
    "parse",
    "parse_expression",
    "power_of",
    "quote",
    "split",
    "term_name",
    "with_noise_terms",
    "with_zero_terms",
]
