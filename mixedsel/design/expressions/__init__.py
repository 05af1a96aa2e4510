"""The expressions inside a formula's terms, and their evaluation."""

from .expression import Context, Expression, caller_namespace
from .sandbox import Sandbox
from .transforms import Categorical

__all__ = ["Categorical", "Context", "Expression", "Sandbox", "caller_namespace"]
