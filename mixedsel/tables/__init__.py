"""A user's table, from any library, as typed columns."""

from .columns import (
    FEW_LEVELS,
    NUMBER_LIKE,
    ColumnType,
    as_numbers,
    check_text,
    finite,
    in_days,
    is_missing,
    kind_of,
    typed,
    where,
    widened,
    zone,
    zone_name,
)
from .labels import check_identifiers, check_spelling, factorize, label, match
from .levels import Levels
from .table import Table, is_dask

__all__ = [
    "FEW_LEVELS",
    "NUMBER_LIKE",
    "ColumnType",
    "Levels",
    "Table",
    "as_numbers",
    "check_identifiers",
    "check_spelling",
    "check_text",
    "factorize",
    "finite",
    "in_days",
    "is_dask",
    "is_missing",
    "kind_of",
    "label",
    "match",
    "typed",
    "where",
    "widened",
    "zone",
    "zone_name",
]
