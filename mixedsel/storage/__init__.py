"""Fits and designs as plain, versioned data, for files and pickles."""

from .pickles import (
    pickled_design,
    pickled_fit,
    pickled_penalised,
    unpickled_design,
    unpickled_fit,
    unpickled_penalised,
)
from .saved_files import load_fit, save_fit
from .state import State, fit_of

__all__ = [
    "State",
    "fit_of",
    "load_fit",
    "pickled_design",
    "pickled_fit",
    "pickled_penalised",
    "save_fit",
    "unpickled_design",
    "unpickled_fit",
    "unpickled_penalised",
]
