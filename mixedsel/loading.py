"""Results from what was stored."""

import os
from collections.abc import Mapping
from typing import Any

from .errors import OptionError
from .estimation import Fit
from .model import MixedModel
from .postselection import Average
from .results import AveragedResults, MixedResults, SelectionResults
from .selection import Selection
from .storage import State, fit_of, load_saved


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> Any:
    """Read results that `MixedResults.save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The file.
    context : dict, optional
        Your own functions that the formula calls, by name; only predictions need them. A family of
        your own goes here too, under its name.

    Returns
    -------
    MixedResults, SelectionResults or AveragedResults
        Whichever was saved.

    Raises
    ------
    FileError
        If the file is missing, damaged, or of a newer format version.
    """
    if context is not None and not isinstance(context, Mapping):
        raise OptionError("context must be a dict from names to your own functions.")

    if isinstance(saved := load_saved(path, context or {}), Average):
        return AveragedResults(saved, MixedModel)
    return _results(*saved)


def unpickle_version1(state: State, context: Mapping[str, Any], trusted: bool) -> MixedResults:
    return _results(*fit_of(state, context, trusted))


def _results(fit: Fit, selection: Selection | None) -> MixedResults:
    if selection is None:
        return MixedResults(fit, MixedModel)
    return SelectionResults(fit, MixedModel, selection)
