"""Variance components as standard deviations and correlations."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..core import Array
from ..design import Spec
from ..estimation import Estimates, Fit


class Component(NamedTuple):
    """A standard deviation (one column), a correlation (two), or σ (none)."""

    group: str
    names: tuple[str, ...]
    columns: tuple[int, ...]

    @property
    def kind(self) -> str:
        return "cor" if len(self.columns) == 2 else "sd"

    @property
    def label(self) -> str:
        return f"{self.kind}({', '.join(self.names)} | {self.group})" if self.columns else "sigma"

    def value(self, gamma: Array, scale: Any) -> Any:
        """The component's value in one fit, or in several along the first axis."""
        if not self.columns:
            return np.sqrt(scale)
        first, *other = (np.sqrt(np.maximum(gamma[..., j, j], 0.0)) for j in self.columns)
        if not other:
            return first
        both = np.where((first > 0) & (other[0] > 0), first * other[0], np.nan)
        return np.clip(gamma[..., self.columns[0], self.columns[1]] / both, -1, 1)


def components(spec: Spec) -> list[Component]:
    result = []
    for part in spec.random:
        numbered = list(enumerate(part.columns, part.span.start))
        result += [Component(part.name, (column.name,), (j,)) for j, column in numbered]
        for ((i, a), bar), ((j, b), other) in combinations(
            zip(numbered, part.bars, strict=True), 2
        ):
            if bar == other and spec.formula.bars[bar].correlated:
                result.append(Component(part.name, (a.name, b.name), (i, j)))
    return [*result, Component("Residual", (), ())] if spec.has_scale else result


def further_parameters(spec: Spec, estimates: Estimates) -> dict[str, float]:
    """The components, and then the parameters of the noise or of the family."""
    values = {c.label: float(c.value(estimates.gamma, estimates.scale)) for c in components(spec)}
    values |= {
        f"noise: {n}": v for n, v in zip(spec.noise_names(), estimates.noise[0], strict=True)
    }
    return values | family_parameters(spec, estimates)


def family_parameters(spec: Spec, estimates: Estimates) -> dict[str, float]:
    """As results state them. The gaps between thresholds show in the thresholds alone."""
    if spec.family.has_thresholds:
        return {}
    pairs = zip(spec.family.parameters, estimates.family_parameters.tolist(), strict=True)
    return {parameter.name: parameter.stated(value) for parameter, value in pairs}


def n_parameters(fit: Fit) -> int:
    estimates = fit.estimates
    parts = estimates.beta, estimates.phi, estimates.family_parameters, estimates.zero
    return len(components(fit.spec)) + sum(map(len, parts))
