"""The distributions of a response, one in each file, and the links that they take."""

from ..registry import parts_in
from .differenced import Differenced
from .distribution import Distribution, ParameterSlopes, not_whole
from .family import Family, Given
from .gaussian import GAUSSIAN
from .links import Derivatives, normal_average
from .ordinal import MOST_LEVELS, Ordinal
from .outcome import Outcome
from .parameters import Parameter
from .zeros import ZERO_PARTS, WithZeros

FAMILIES: dict[str, type[Distribution]] = parts_in(__name__, Distribution)

__all__ = [
    "FAMILIES",
    "GAUSSIAN",
    "MOST_LEVELS",
    "ZERO_PARTS",
    "Derivatives",
    "Differenced",
    "Distribution",
    "Family",
    "Given",
    "Ordinal",
    "Outcome",
    "Parameter",
    "ParameterSlopes",
    "WithZeros",
    "normal_average",
    "not_whole",
]
