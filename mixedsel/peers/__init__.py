"""The same model in other packages: as a line of R, and as statsmodels' MixedLM."""

from .mixedlm import from_mixedlm, is_mixedlm, to_mixedlm
from .r_call import r_call

__all__ = ["from_mixedlm", "is_mixedlm", "r_call", "to_mixedlm"]
