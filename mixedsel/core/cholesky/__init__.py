"""The Cholesky factor of H = I + ZᵀWZ, where Z has several grouping factors.

The levels of the largest factor share no rows, so they are eliminated first and one by one. The
other factors' effects are the *remainder*. It is factored by the multifrontal method (Liu, 1992):
as a tree of dense matrices, the *fronts*, each of which eliminates some effects, its *pivots*, and
passes an *update* on its *border* to its parent. Nested factors give many tiny fronts, freely
crossed ones a single large front, and factors that cross only locally something in between.
"""

from .bordered import Bordered, factorise
from .crossing import Crossing, crossing_of
from .factorisation import Factorisation, lane_matrix
from .layout import Layout

__all__ = [
    "Bordered",
    "Crossing",
    "Factorisation",
    "Layout",
    "crossing_of",
    "factorise",
    "lane_matrix",
]
