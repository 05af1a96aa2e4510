"""From a formula and a table to checked, labelled arrays."""

from .arrays import ArrayNames, from_arrays, new_table
from .assembly import n_regained, on_all_rows
from .build import ModelOptions, build_design
from .contenders import can_compete, usable
from .design import Design, cells_of
from .encoding import Column, booleans_as_factors, coded_against, lay_out, materialise, pieces_of
from .implied import as_written, common_part, recoding, with_implied_terms
from .independent import (
    Centres,
    IndependentForms,
    Rounding,
    centres_of,
    factors_of,
    keys_for,
    restating,
)
from .noise import NoiseSource
from .noise_terms import axes_of, checked_settings
from .partitioned import PartitionedDesign, build_partitioned
from .partitions import by_partition
from .priors import checked_priors, prior_of
from .related import LevelMatrix, RelatedLevels
from .response import (
    check_exposure,
    family_of,
    outcomes_of,
    trials_in,
)
from .response_values import checked_response
from .source import Source
from .spec import Contender, NewRows, Spec
from .variable import Variable

__all__ = [
    "ArrayNames",
    "Centres",
    "Column",
    "Contender",
    "Design",
    "IndependentForms",
    "LevelMatrix",
    "ModelOptions",
    "NewRows",
    "NoiseSource",
    "PartitionedDesign",
    "RelatedLevels",
    "Rounding",
    "Source",
    "Spec",
    "Variable",
    "as_written",
    "axes_of",
    "booleans_as_factors",
    "build_design",
    "build_partitioned",
    "by_partition",
    "can_compete",
    "cells_of",
    "centres_of",
    "check_exposure",
    "checked_priors",
    "checked_response",
    "checked_settings",
    "coded_against",
    "common_part",
    "factors_of",
    "family_of",
    "from_arrays",
    "keys_for",
    "lay_out",
    "materialise",
    "n_regained",
    "new_table",
    "on_all_rows",
    "outcomes_of",
    "pieces_of",
    "prior_of",
    "recoding",
    "restating",
    "trials_in",
    "usable",
    "with_implied_terms",
]
