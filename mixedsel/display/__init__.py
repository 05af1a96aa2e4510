"""Summaries as text, HTML or LaTeX, and plots."""

from . import report
from .summary import Summary, SummaryTable, number

__all__ = ["Summary", "SummaryTable", "number", "report"]
