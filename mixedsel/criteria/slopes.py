"""The random columns of a search: each term's independent effects, made from the model's Z."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..core import Array, stack
from ..core.likelihoods import Likelihood, lengths, redundant, triangular_root
from ..design import Centres, Design, IndependentForms, factors_of
from ..errors import ModelError
from .space import Candidate, ModelSpace


class Slopes(NamedTuple):
    """Z @ `mixing` gives the columns. The rest have an item for each random term."""

    mixing: Array
    runs: list[list[list[int]]]  # Its columns when independent, in runs that share a variance.
    free: list[list[int]]  # Those of them that its bar needs when correlated.

    @classmethod
    def of(
        cls, design: Design, likelihood: Likelihood, space: ModelSpace, centres: Centres
    ) -> "Slopes":
        """Each run has a total length of 1."""
        forms, spec = IndependentForms(design, centres), design.spec
        q, z = (
            sum(likelihood.widths),
            block_diag(*map(triangular_root, likelihood.random_columns())),
        )
        maps = {entry.bit: [np.eye(q)[:, [j]] for j in entry.columns] for entry in space.random}
        for bar in space.bars:
            entries = [entry for entry in space.random if entry.bit & bar.terms]
            changed = {
                e.bit: forms.columns(e.term, centred)
                for e, centred in ((e, space.centred(e)) for e in entries)
                if factors_of(spec, e.term) or forms.numbers(e.term, centred) != e.term
            }
            maps |= _in_terms_of(design, entries, changed, q) if changed else {}

        columns: list[Array] = []
        runs: list[list[list[int]]] = []
        for entry in space.random:
            runs.append([])
            for mixing in maps[entry.bit]:
                runs[-1].append(list(range(len(columns), len(columns) + mixing.shape[1])))
                columns += list(mixing.T / max(float(np.linalg.norm(z.T @ mixing)), 1e-150))
        free = [[j for run in term_runs for j in run] for term_runs in runs]
        for place, entry in enumerate(space.random):
            if len(free[place]) > len(entry.columns):  # Less what the terms that it needs span.
                needed = space.members(space.needs.get(entry.bit, 0))[1]
                same = [j for j in needed if space.bar_of(space.random[j]) == space.bar_of(entry)]
                together = [j for other in same for j in free[other]] + free[place]
                spanned = redundant(stack([columns[j] for j in together], q) @ z, False, 2**62)[0]
                free[place] = [j for j in np.delete(together, spanned).tolist() if j in free[place]]
        return cls(stack(columns, q).T, runs, free)


def _in_terms_of(
    design: Design, entries: Sequence[Candidate], changed: Mapping[int, list[list[Array]]], q: int
) -> dict[int, list[Array]]:
    """New runs of columns as combinations of those of one bar, which span them."""
    whole, design = design, design.sample()
    z = [column for grouping in design.data.groupings for column in grouping.columns]
    spanning = [j for entry in entries for j in entry.columns]
    new = [column for runs in changed.values() for run in runs for column in run]
    root = triangular_root([*(z[j] for j in spanning), *new])
    if design is not whole and redundant(root[: len(spanning)], False, 2**62)[0]:
        raise ModelError("With a Dask DataFrame, these slopes are too sparse for a | bar; use ||.")
    sizes, mixing = lengths(root[: len(spanning)])[:, None], np.zeros((q, len(new)))
    mixing[spanning] = (
        np.linalg.lstsq((root[: len(spanning)] / sizes).T, root[len(spanning) :].T, 1e-15)[0]
        / sizes
    )
    parts = iter(
        np.split(mixing, np.cumsum([len(r) for runs in changed.values() for r in runs]), 1)
    )
    return {bit: [next(parts) for _ in runs] for bit, runs in changed.items()}
