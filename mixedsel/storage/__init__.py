"""Fits and designs as plain, versioned data, for files and pickles."""

from .pickles import (
    pickled_average,
    pickled_design,
    pickled_fit,
    pickled_penalised,
    unpickled_average,
    unpickled_design,
    unpickled_fit,
    unpickled_penalised,
)
from .saved_files import load_saved, save_average, save_fit
from .state import State, fit_of

__all__ = [
    "State",
    "fit_of",
    "load_saved",
    "pickled_average",
    "pickled_design",
    "pickled_fit",
    "pickled_penalised",
    "save_average",
    "save_fit",
    "unpickled_average",
    "unpickled_design",
    "unpickled_fit",
    "unpickled_penalised",
]
