"""Summaries as text, HTML or LaTeX, and plots."""

from . import report
from .page import Picture, page, table_html
from .summary import Summary, SummaryTable, number

__all__ = ["Picture", "Summary", "SummaryTable", "number", "page", "report", "table_html"]
