"""The expressions inside a formula's terms, and their evaluation."""

from .expression import Context, Expression, caller_namespace
from .sandbox import Sandbox
from .transforms import FACTORS, Categorical

__all__ = ["FACTORS", "Categorical", "Context", "Expression", "Sandbox", "caller_namespace"]
