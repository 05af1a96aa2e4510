"""Small, real data sets for examples and tests."""

from pathlib import Path

import pandas as pd

from .errors import FileError, check_choice

__all__ = ["load", "names"]

_NAMES = (
    "arabidopsis",
    "bcg",
    "cake",
    "cbpp",
    "contraception",
    "epilepsy",
    "exam",
    "grouseticks",
    "konstantopoulos",
    "milk",
    "naming",
    "offspring",
    "offspring_tree",
    "orthodont",
    "pastes",
    "penicillin",
    "sleepstudy",
    "wheat2",
    "wine",
    "writing",
)
_PACKAGE = Path(__file__).resolve().parent
# A wheel holds the files inside the package; a checkout holds them beside it.
_FOLDERS = (_PACKAGE / "_data", _PACKAGE.parent / "datasets")


def names() -> list[str]:
    """Return the names that `load` accepts, in alphabetical order.

    Returns
    -------
    list of str
        The names.
    """
    return list(_NAMES)


def load(name: str) -> pd.DataFrame:
    """Read one of the data sets that come with mixedsel.

    The README beside the CSV files gives the columns, source and licence of each.

    Parameters
    ----------
    name : str
        One of:

        - ``"sleepstudy"``: reaction times of 18 subjects over 10 days.
        - ``"exam"``: exam scores of 4,059 pupils in 65 London schools.
        - ``"bcg"``: a meta-analysis of 13 vaccine trials.
        - ``"writing"``: a meta-analysis of 48 studies with many moderators.
        - ``"konstantopoulos"``: a meta-analysis of 56 schools within 11 districts.
        - ``"penicillin"``: 6 samples crossed with 24 plates.
        - ``"pastes"``: 30 casks within 10 batches.
        - ``"cake"``: a split-plot experiment on recipes and baking temperatures.
        - ``"orthodont"``: the growth of 27 children, at four ages.
        - ``"milk"``: the protein in 79 cows' milk, week by week.
        - ``"contraception"``: a yes or no from 1,934 women in 60 districts.
        - ``"cbpp"``: cases of a disease among the animals of 15 herds.
        - ``"grouseticks"``: counts of ticks on 403 chicks, in broods within places.
        - ``"arabidopsis"``: the fruits of 625 plants, with many zeros.
        - ``"wine"``: the bitterness of 8 wines, as 9 judges graded it.
        - ``"epilepsy"``: the seizures of 59 patients in a randomised trial.
        - ``"naming"``: the times that 20 people took to read 300 words aloud.
        - ``"wheat2"``: the yields of 56 varieties, with the positions of their plots.
        - ``"offspring"``: a meta-analysis of 120 species.
        - ``"offspring_tree"``: the phylogenetic correlations among those species.

    Returns
    -------
    DataFrame
        A new table on each call. Labels that are numbers, such as ``Subject``, are integers.

    Examples
    --------
    >>> import mixedsel
    >>> mixedsel.datasets.load("sleepstudy").shape
    (180, 3)
    """
    check_choice("name", name, _NAMES)
    for folder in _FOLDERS:
        path = folder / f"{name}.csv"
        if path.is_file():
            return pd.read_csv(path)
    raise FileError(f"The file {name}.csv is missing from {_FOLDERS[0]}; reinstall mixedsel.")
