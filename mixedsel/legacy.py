"""The names that pickles of format version 1 use, for modules and classes that have moved."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and where its names are now. None is for those that only held a solver's work.
_MOVED: dict[str, str | None] = {
    "core.penalties": "core.relaxation.penalties",
    "design.files": "files",
    "design.formula": "design.formulas.formula",
    "results.record": "results",
    "results.saving": "loading",
    "results.summary": "display.summary",
    **dict.fromkeys(["design.reduced", "selection.regularized", "selection.scaling"]),
    **dict.fromkeys(["selection.space", "core.covariance", "core.elimination", "core.grouped"]),
    **dict.fromkeys(["core.multifactor", "core.objective", "core.packing", "core.solvers"]),
}
_RENAMED = {"restore": "unpickle_version1", "Table": "SummaryTable"}


class _Record:
    """Takes the place of a class that is gone, and keeps what the pickle gives it."""

    values: tuple[Any, ...]

    def __new__(cls, *values: Any) -> Any:
        record = super().__new__(cls)
        record.values = values
        return record

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state[1] if isinstance(state, tuple) else state)


class _Finder:
    """Imports an old module as one that hands its names on."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == __package__ and rest in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED[module.__name__.partition(".")[2]]

        def find(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            if home is None:
                return _Record
            return getattr(import_module(f".{home}", __package__), _RENAMED.get(name, name))

        vars(module)["__getattr__"] = find


def install() -> None:
    finder: Any = _Finder()
    sys.meta_path.append(finder)


def penalised_state(old: dict[str, Any]) -> dict[str, Any]:
    """Today's plain state from the attributes of a `RegularizedResults` of version 1."""
    import numpy as np

    problem, (last, converged, message, history) = old["_problem"], old["_solution"].values
    fixed, random, objective = problem.scaling.fixed, problem.scaling.random, problem.objective
    unit = 1.0 / fixed[-1, -1]
    scale = 1.0 if objective.likelihood.known else objective.floor + last.at.x[-1]
    parts = {
        "rules": {
            key: value for key, value in vars(problem.space.rules).items() if key != "values"
        },
        "beta": (fixed @ np.append(old["_beta"], -1.0))[:-1] * unit + 0.0,
        "gamma": old["_gamma"] * (random.diagonal() * unit) ** 2,
        "scale": float(scale * unit**2),
        "active": np.append(old["_beta"], old["_gamma"]) != 0,
        "dense": last.at.x,
        "objective": old["objective"],
        "converged": converged,
        "message": message,
        "history": np.reshape(history, (-1, 5)),
        "settings": old["_settings"],
    }
    return {"penalised": parts, "aliased": old["_design"].spec.aliased}
