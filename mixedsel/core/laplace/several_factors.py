"""Laplace's approximation for several factors or related levels, whose modes are sought together.

It follows `modes` step by step, with the factorisation of `cholesky` in place of a level's own.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from ..cholesky import Bordered, Factorisation, crossing_of, factorise
from ..families import Outcome
from ..likelihoods import Basis
from ..types import Array, Data, stack
from .share import MAX_STEPS, Share, barrier, parameter_slopes

_LONGEST_STEP = 10.0  # Of a spherical effect, far from the modes.


class _Modes(NamedTuple):
    """The end of a search. Its last `step`, which would `change` η, is not taken."""

    value: float
    effects: Array
    eta: Array
    rows: tuple[Array, Array, Array]  # The scores, the weights, and their derivatives.
    factorisation: Factorisation | Bordered
    step: Array
    change: Array


class MultiFactorPiece:
    """All of the rows, in the order of their layout.

    The spherical columns are those of the layout, and then those of the factors with a `Relation`.
    """

    def __init__(self, data: Data, outcome: Outcome) -> None:
        columns = [stack(grouping.columns, data.nobs) for grouping in data.groupings]
        self._bases = [Basis.of(own) for own in columns]
        ranks = [basis.rank for basis in self._bases]
        related = {
            f: g for f, g in enumerate(data.groupings) if g.relation is not None and ranks[f]
        }
        layout = self._layout = crossing_of(data.groupings).layout(
            [rank * (f not in related) for f, rank in enumerate(ranks)]
        )
        self.rows, self._outcome = layout.rows, outcome.take(layout.rows)
        self.z = np.vstack(columns).take(layout.rows, axis=1)
        self.x = stack(data.fixed, data.nobs).take(layout.rows, axis=1)
        self._edges, self._width = np.cumsum([0, *data.widths]), layout.n_columns
        self._spans = {f: span for f, span in layout.spans.items() if f not in related}
        # For each related column: each row's loadings on the components, and where those lie.
        self._related: list[tuple[Array, Array]] = []
        effects = layout.dense_effects({f: (g.n_levels, ranks[f]) for f, g in related.items()})
        for f, grouping in related.items():
            loadings = replace(
                grouping, codes=layout.codes[f], columns=[np.ones(data.nobs)]
            ).expanded()
            self._related += [(loadings[0], places) for places in effects[f].T]
            self._spans[f], self._width = (
                slice(self._width, self._width + ranks[f]),
                self._width + ranks[f],
            )
        self._size = layout.size + sum(own.size for own in effects.values())

    def _turn(self, root: Array) -> Array:
        """Orthonormal columns Q such that ZTQ, the spherical columns, stands for all of ZT.

        Where a factor's columns repeat one another Q has fewer. It is the polar factor, which
        moves smoothly with T, so that the last modes stay a good start.
        """
        turn = np.zeros((len(root), self._width))
        for f, span in self._spans.items():
            own, basis = slice(*self._edges[f : f + 2]), self._bases[f]
            if basis.rank == len(basis.loadings):
                turn[own, span] = np.eye(basis.rank)
            else:
                left, _, right = np.linalg.svd(root[own, own].T @ basis.loadings, False)
                turn[own, span] = left @ right
        return turn

    def _at_rows(self, effects: Array) -> Array:
        """Each row's effect in each spherical column."""
        own = effects[self._layout.row_effects]
        more = [loadings @ effects[places] for loadings, places in self._related]
        return np.column_stack([own, *more]) if more else own

    def _factorised(self, z: Array, weights: Array) -> Factorisation | Bordered:
        first = self._layout.n_columns
        dense = [z[:, [first + j]] * own for j, (own, _) in enumerate(self._related)]
        return factorise(self._layout, np.ascontiguousarray(z[:, :first]), dense, weights)

    def _spread(self, factorisation: Factorisation | Bordered) -> Array:
        """H⁻¹z for each row z, as `_at_rows` gives that row's effects."""
        spread, dense = factorisation.spread()
        more = [
            np.einsum("nl,nl->n", loadings, dense[:, places - self._layout.size])
            for loadings, places in self._related
        ]
        return np.column_stack([spread, *more]) if more else spread

    def _first_step(self, z: Array, eta: Array, start: Share) -> tuple[Array, Array, float] | None:
        """Newton's step, its change of η and its gain, with the weights at the last modes.

        Under large variances, new parameters throw η into the density's flat tails, from which a
        step overshoots. The last modes' η is far nearer to where the new ones will be.
        """
        last, scores, weights = start.rows[:3]
        if weights.min() < 0 or not (factorisation := self._factorised(z, weights)).exists:
            return None
        step, change = factorisation.solve(scores - weights * (eta - last), -start.modes)
        return step, change, step @ step + weights @ change**2 + weights @ (eta - last) ** 2

    def _modes(
        self, base: Array, z: Array, parameters: Array, start: Share | None, tolerance: float
    ) -> _Modes | None:
        effects = np.zeros(self._size) if start is None else start.modes
        eta = base + np.einsum("na,na->n", z, self._at_rows(effects))
        lowest, before, share, step, change = inf, inf, 0.0, effects, eta
        # The last scores and weights would not hold for other values of a family's parameters.
        if start and not len(parameters) and (first := self._first_step(z, eta, start)):
            step, change, before = first
            effects, eta, share = effects + step, eta + change, 1.0
        for _ in range(MAX_STEPS):
            values, scores, weights, derivatives = self._outcome.derivatives(eta, parameters)
            value, factorisation = 0.5 * effects @ effects - values.sum(), None
            # A tiny gain is lost in rounding, and so is taken on trust.
            if abs(value) < inf and (value <= lowest + 1e-14 * abs(value) or before < 1e-6):
                used, factorisation = weights, self._factorised(z, weights)
                if not factorisation.exists:  # Positive weights still lead down.
                    factorisation = self._factorised(z, used := np.maximum(weights, 0.0))
            if factorisation is not None and factorisation.exists:
                step, change = factorisation.solve(scores, -effects)
                if not (gain := step @ step + used @ change**2) < inf:
                    return None
                settled = gain < tolerance or (before**2 < tolerance and share == 1.0)
                if settled and used is weights:
                    rows = scores, weights, derivatives
                    return _Modes(
                        value - 0.5 * gain, effects, eta, rows, factorisation, step, change
                    )
                move = share = min(1.0, _LONGEST_STEP / np.abs(step).max()) if gain > 100 else 1.0
                lowest, before = value, gain if used is weights else inf
            elif lowest < inf:  # Take back most of the last step.
                move, share = -0.75 * share, 0.25 * share
            else:  # The start was no good, so zero is tried.
                return start and self._modes(base, z, parameters, None, tolerance)
            effects, eta = effects + move * step, eta + move * change
        return None

    def evaluate(
        self, beta: Array, root: Array, parameters: Array, start: Share | None, tolerance: float
    ) -> Share | None:
        if not np.isfinite(root).all():
            return None
        layout, turn = self._layout, self._turn(root)
        base, z = beta @ self.x + self._outcome.offset, self.z.T @ (root @ turn)
        if (modes := self._modes(base, z, parameters, start, tolerance)) is None:
            return None
        (scores, weights, derivatives), factorisation = modes.rows, modes.factorisation
        spread, log_det = self._spread(factorisation), factorisation.log_det
        if weights.min() < 0 and (added := barrier(factorisation.level_inverses())) is not None:
            slopes, own = (
                np.repeat(added[1], np.diff(layout.by_row[0]), axis=0),
                slice(layout.width),
            )
            spread[:, own] += np.einsum("nab,nb->na", slopes, z[:, own])
            log_det += added[0]
        leverages = np.einsum("na,na->n", z, spread)
        bias = 0.5 * derivatives * leverages
        if not abs(value := modes.value + 0.5 * log_det + bias @ modes.change) < inf:
            return None

        shifts, drifts = factorisation.solve(bias, np.zeros(self._size))
        shifts, drifts = shifts - modes.step, drifts - modes.change
        by_eta = bias - weights * drifts - scores
        by_root = (self.z * weights) @ spread + (self.z * by_eta) @ self._at_rows(modes.effects)
        by_root += (self.z * scores) @ self._at_rows(shifts)
        rows = modes.eta, drifts, leverages
        by_parameters = parameter_slopes(self._outcome, parameters, rows, None)
        kept = modes.eta, *modes.rows, leverages
        return Share(value, self.x @ by_eta, by_root @ turn.T, by_parameters, modes.effects, kept)
