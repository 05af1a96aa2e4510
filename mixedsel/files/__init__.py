"""A user's file as a table."""

from .folders import read_folder
from .reader import read_table

__all__ = ["read_folder", "read_table"]
