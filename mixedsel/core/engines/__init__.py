"""The three ways to fit a model, behind one interface. `Design.engine` chooses among them."""

from .laplace import LaplaceEngine
from .noise import NoiseEngine
from .profiled import Engine, Linearisation, Shape, Solution

__all__ = ["Engine", "LaplaceEngine", "Linearisation", "NoiseEngine", "Shape", "Solution"]
