"""The same model in other packages: as a line of R, and as statsmodels' MixedLM."""

from .mixedlm import free_covariances, from_mixedlm, is_mixedlm, to_mixedlm
from .r_call import r_call

__all__ = ["free_covariances", "from_mixedlm", "is_mixedlm", "r_call", "to_mixedlm"]
