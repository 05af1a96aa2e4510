"""Summaries as text, HTML or LaTeX, and plots."""

from . import after_selection, report
from .page import Picture, page, table_html
from .summary import Summary, SummaryTable, number

__all__ = [
    "Picture",
    "Summary",
    "SummaryTable",
    "after_selection",
    "number",
    "page",
    "report",
    "table_html",
]
