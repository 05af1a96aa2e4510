"""The text of a formula as terms and bars."""

from .formula import INTERCEPT_NAME, Bar, Factor, Formula, Term, column_of, quote, term_name
from .parser import component_refusal, find_terms, named_bars, parse
from .syntax import parse_expression

__all__ = [
    "INTERCEPT_NAME",
    "Bar",
    "Factor",
    "Formula",
    "Term",
    "column_of",
    "component_refusal",
    "find_terms",
    "named_bars",
    "parse",
    "parse_expression",
    "quote",
    "term_name",
]
