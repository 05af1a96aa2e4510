"""The options that describe the noise: obs_var, obs_se, obs_cov, weights and trials.

A binomial's trials act as precision weights do.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .. import capabilities
from ..core import Array, Noise
from ..core.families import Distribution
from ..errors import DataError, OptionError, listing
from ..tables import Table, check_text, finite, is_missing, kind_of, match, typed, where


def features_of(family: Distribution, options: Iterable[str | None]) -> capabilities.Features:
    """The features of a family and of the options for its noise, named as they were given."""
    flags = {
        "family": not family.linear,
        "lognormal": family.transformed,
        "binomial": family.takes_trials,
    }
    features = dict.fromkeys(capabilities.given(**flags), f"family={family.name!r}")
    return features | {
        "known" if option in ("obs_var", "obs_se") else option: option
        for option in options
        if option is not None
    }


@dataclass(frozen=True)
class NoiseSource:
    """Which option was given, and the column name or number if that is what it was."""

    option: str | None = None
    source: str | float | None = None

    @property
    def known(self) -> bool:
        return self.option not in (None, "weights", "trials")

    @classmethod
    def choose(cls, family: Distribution, **options: Any) -> tuple["NoiseSource", Any]:
        """The one option that is not None, and its value."""
        given = {name: value for name, value in options.items() if value is not None}
        capabilities.check(features_of(family, given))
        if len(given) > 1:
            raise OptionError(f"{listing(given)} each describe the noise; give only one.")
        if not given:
            return cls(), None
        ((option, value),) = given.items()
        if isinstance(value, bool | np.bool_):
            raise OptionError(f"{option} must be a column name, an array or a number, not {value}.")
        source = (
            float(value) if isinstance(value, Real) else value if isinstance(value, str) else None
        )
        return cls(option, source), value

    def series(self, table: Table, value: Any) -> pd.Series | None:
        """The option's value for each row of the table."""
        if self.option in (None, "obs_cov"):
            return None
        if isinstance(value, Real):
            return pd.Series(float(value), index=table.index)
        return table.aligned(value, str(self.option))

    def variances(self, series: pd.Series) -> Array:
        """The diagonal of Λ, up to σ² for weights, from complete values of the option."""
        name = self.source if isinstance(self.source, str) else str(self.option)
        raw = typed(series)
        check_text(name, raw, series.index, needs_numbers=True)
        if kind_of(raw) not in "fiub" and len(raw):
            raise DataError(f"{self.option} must be plain numbers; convert {name!r} to them.")
        values = finite(name, np.array(raw, dtype=float), series.index)
        if (bad := values <= 0 if self.known else values < 0).any():
            position = int(bad.argmax())
            raise DataError(
                f"{self.option} must be positive, but {name!r} is {values[position]:g} in "
                f"{where(series.index, position)}; correct or drop such rows."
            )
        with np.errstate(divide="ignore"):  # A weight of 0 is an infinite variance.
            return values ** {
                "obs_var": 1,
                "obs_se": 2,
            }.get(str(self.option), -1)


def block_noise(obs_cov: Any, groups: pd.Series, complete: Array, levels: pd.Index) -> Noise:
    """Check each group's Λᵢ, and cut it down to the rows that are kept."""
    if not isinstance(obs_cov, Mapping):
        raise OptionError("obs_cov must be a dict from each group to its covariance matrix.")
    keys = list(obs_cov)
    places = match(levels, pd.Index(keys))
    if (places < 0).any():
        raise DataError(f"obs_cov has no matrix for the group {listing(levels[places < 0])}.")
    (labelled,) = np.nonzero(~is_missing(groups))
    codes = match(groups.iloc[labelled].array, levels)
    rows_of = pd.Series(labelled).groupby(codes).indices
    blocks, variances = [], np.empty(len(groups))
    for code, (level, place) in enumerate(zip(levels, places, strict=True)):
        rows = labelled[rows_of[code]]
        kept = complete[rows]
        block = np.atleast_2d(np.array(obs_cov[keys[place]], dtype=float))
        if block.shape == (len(rows), len(rows)):
            block = block[np.ix_(kept, kept)]
        elif block.shape != (kept.sum(), kept.sum()):
            raise DataError(
                f"obs_cov[{level!r}] has the shape {block.shape}, "
                f"but the group has {len(rows)} rows."
            )
        if not _positive_definite(block):
            raise DataError(f"obs_cov[{level!r}] must be finite, symmetric and positive definite.")
        blocks.append(block)
        variances[rows[kept]] = block.diagonal()
    return Noise(True, variances[complete], blocks)


def _positive_definite(matrix: Array) -> bool:
    if not np.isfinite(matrix).all() or (matrix.diagonal() <= 0).any():
        return False
    units = np.sqrt(matrix.diagonal())
    correlation = matrix / np.outer(units, units)
    return np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-12
