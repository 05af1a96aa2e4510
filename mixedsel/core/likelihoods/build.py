"""Choosing the form of the likelihood."""

from ..compiled import compile_kernels
from ..types import Data
from .one_factor import GroupedLikelihood
from .protocol import Likelihood
from .several_factors import MultiFactorLikelihood


def build_likelihood(data: Data) -> Likelihood:
    """Reduce the data to the likelihood that suits their grouping factors."""
    compile_kernels()
    simple = len(data.groupings) == 1 and data.has_independent_levels
    kind = GroupedLikelihood if simple else MultiFactorLikelihood
    likelihood: Likelihood = kind.from_data(data if data.correlation is None else data.whitened())
    if data.correlation is not None:
        likelihood.log_det_noise = data.noise.log_det() + data.correlation.log_det
    if data.log_jacobians is not None:
        likelihood.log_det_noise += 2 * float(data.log_jacobians.sum())
    likelihood.prior = data.prior
    return likelihood
