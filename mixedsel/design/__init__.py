"""From a formula and a table to checked, labelled arrays."""

from .arrays import ArrayNames, from_arrays, new_table
from .build import build_design
from .design import Design
from .encoding import Column, booleans_as_factors, coded_against, lay_out, materialise, pieces_of
from .noise import NoiseSource
from .spec import Levels, NewRows, Spec
from .variable import Variable

__all__ = [
    "ArrayNames",
    "Column",
    "Design",
    "Levels",
    "NewRows",
    "NoiseSource",
    "Spec",
    "Variable",
    "booleans_as_factors",
    "build_design",
    "coded_against",
    "from_arrays",
    "lay_out",
    "materialise",
    "new_table",
    "pieces_of",
]
