"""Summaries as text, HTML or LaTeX, and plots."""

from . import after_selection, report
from .model_table import ModelTable
from .page import Picture, page, table_html
from .summary import Summary, SummaryTable, number, p_value

__all__ = [
    "ModelTable",
    "Picture",
    "Summary",
    "SummaryTable",
    "after_selection",
    "number",
    "p_value",
    "page",
    "report",
    "table_html",
]
