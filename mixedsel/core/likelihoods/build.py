"""Choosing the form of the likelihood."""

from ..compiled import compile_kernels
from ..types import Data
from .one_factor import GroupedLikelihood
from .protocol import Likelihood
from .several_factors import MultiFactorLikelihood


def build_likelihood(data: Data) -> Likelihood:
    """Reduce the data to the likelihood that suits their grouping factors."""
    compile_kernels()
    kind = GroupedLikelihood if len(data.groupings) == 1 else MultiFactorLikelihood
    if data.correlation is None:
        return kind.from_data(data)
    likelihood = kind.from_data(data.whitened())
    likelihood.log_det_noise = data.noise.log_det() + data.correlation.log_det
    return likelihood
