"""The distributions of a response, one in each file, and the links that they take."""

from ..registry import parts_in
from .differenced import Differenced
from .distribution import Distribution, ParameterSlopes
from .family import Family, Given
from .gaussian import GAUSSIAN
from .links import Derivatives
from .outcome import Outcome
from .parameters import Parameter

FAMILIES: dict[str, type[Distribution]] = parts_in(__name__, Distribution)

__all__ = [
    "FAMILIES",
    "GAUSSIAN",
    "Derivatives",
    "Differenced",
    "Distribution",
    "Family",
    "Given",
    "Outcome",
    "Parameter",
    "ParameterSlopes",
]
