"""The paper: its objective, value function, penalties and four solvers."""

from .objective import Objective
from .penalties import (
    CAD,
    L0,
    L1,
    MCP,
    PENALTIES,
    SCAD,
    AdaptiveLasso,
    Budget,
    Penalty,
    as_penalty,
    penalty_name,
)
from .regularizer import Part, Regularizer
from .solvers import SOLVERS, Solution, SolverOptions, solve
from .value_function import Iterate, ValueFunction

__all__ = [
    "CAD",
    "L0",
    "L1",
    "MCP",
    "PENALTIES",
    "SCAD",
    "SOLVERS",
    "AdaptiveLasso",
    "Budget",
    "Iterate",
    "Objective",
    "Part",
    "Penalty",
    "Regularizer",
    "Solution",
    "SolverOptions",
    "ValueFunction",
    "as_penalty",
    "penalty_name",
    "solve",
]
