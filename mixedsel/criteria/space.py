"""The candidate models. A *support* is an integer with one bit for each term that is in."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, groupby
from math import lgamma
from typing import Any, NamedTuple

import numpy as np

from ..core import Array
from ..design import Spec, coded_against
from ..design.formulas import Term, find_terms, named_bars, term_name
from ..errors import OptionError, did_you_mean

_LOG_GAMMA_HALF = lgamma(0.5)


class Candidate(NamedTuple):
    """A term on one side: 0 for the fixed effects, and then each grouping factor."""

    bit: int
    side: int
    term: Term
    columns: list[int]  # Of X, or of Z over all grouping factors.


@dataclass(frozen=True)
class Rules:
    """The options that say which supports are allowed."""

    keep: Any = ()
    keep_re: Any = ()
    select_intercepts: bool = False
    marginality: bool = True
    random_needs_fixed: bool = False
    max_fixed: int | None = None
    max_random: int | None = None


def bits(support: int) -> Iterator[int]:
    while support:
        yield (lowest := support & -support)
        support ^= lowest


class ModelSpace:
    """The terms of a model, and the rules for choosing among them.

    The same term has the same position within each side's run of bits, so that its state (out,
    fixed, random or both) can be counted with a few masks.
    """

    def __init__(self, spec: Spec, rules: Rules) -> None:
        self.spec, self.rules = spec, rules
        sides = [(spec.fixed, 0), *((part.columns, part.span.start) for part in spec.random)]
        keys = dict.fromkeys(frozenset(column.term) for columns, _ in sides for column in columns)
        self._place = {key: place for place, key in enumerate(keys)}
        self._stride = len(keys)
        self.entries: list[Candidate] = []
        for side, (columns, start) in enumerate(sides):
            for term, run in groupby(enumerate(columns, start), lambda item: item[1].term):
                self.entries.append(
                    Candidate(self._bit(side, term), side, term, [j for j, _ in run])
                )
        self.fixed = [entry for entry in self.entries if not entry.side]
        self.random = self.entries[len(self.fixed) :]
        self.position = {entry.bit: number for number, entry in enumerate(self.entries)}
        self.full, self._fixed_mask = sum(self.position), sum(entry.bit for entry in self.fixed)
        self._extra = [(e.bit, len(e.columns) - 1) for e in self.fixed if len(e.columns) > 1]

        self.needs = self._requirements()
        intercepts = sum(entry.bit for entry in self.entries if not entry.term)
        self._uncounted = 0 if rules.select_intercepts else intercepts
        self.kept = self.close(self._uncounted | self._named_to_keep())
        if not self.within_caps(self.kept):
            raise OptionError(
                "max_fixed or max_random is below the number of terms that must stay."
            )

        self.families: dict[frozenset, list[Candidate]] = defaultdict(
            list
        )  # A term on all its sides.
        for entry in self.entries:
            if not entry.bit & self.kept:
                self.families[frozenset(entry.term)].append(entry)
        self._pools: dict[tuple[int, ...], int] = defaultdict(int)
        for key, family in self.families.items():
            self._pools[tuple(e.side * self._stride for e in family)] |= 1 << self._place[key]

    def _bit(self, side: int, term: Any) -> int:
        place = self._place.get(frozenset(term))
        return 0 if place is None else 1 << (side * self._stride + place)

    def _requirements(self) -> dict[int, int]:
        """Whatever the rules, a term needs those it is coded against, or it would be recoded."""
        formula, groups = self.spec.formula, ["", *(part.name for part in self.spec.random)]
        against = {
            (groups.index(group), term): others
            for group, terms in [("", formula.fixed), *((b.group, b.terms) for b in formula.bars)]
            for term, others in coded_against(terms, self.spec.variables).items()
        }
        needs = {}
        for bit, side, term, _ in self.entries:
            wanted = [self._bit(side, other) for other in against[side, term]]
            if self.rules.marginality:
                parts = (part for size in range(1, len(term)) for part in combinations(term, size))
                wanted += [self._bit(side, part) for part in parts]
            if self.rules.random_needs_fixed and side and term:
                wanted.append(self._bit(0, term))
            if mask := sum(set(wanted)) & self.full:
                needs[bit] = mask
        return needs

    def _named_to_keep(self) -> int:
        mask = sum({e.bit for e in self.lookup("keep", self.rules.keep, [0])})
        groups = [part.name for part in self.spec.random]
        wanted = self.rules.keep_re
        if isinstance(wanted, Mapping):
            pairs = [(group, list(names)) for group, names in wanted.items()]
        else:
            spelt = {frozenset(part.keys): part.name for part in self.spec.random}
            bars = {name: named_bars(name) for name in wanted}
            plain = [name for name, own in bars.items() if not own]
            mask |= sum({e.bit for e in self.lookup("keep_re", plain, range(1, len(groups) + 1))})
            pairs = [
                (spelt.get(keys, ":".join(sorted(keys))), names)
                for own in bars.values()
                for keys, names in own
            ]
        for group, names in pairs:
            if group not in groups:
                raise OptionError(
                    f"keep_re names no grouping factor {group!r}.{did_you_mean(group, groups)}"
                )
            mask |= sum({e.bit for e in self.lookup("keep_re", names, [groups.index(group) + 1])})
        return mask

    def lookup(self, option: str, names: Sequence[str], sides: Sequence[int]) -> list[Candidate]:
        """The entries that an option names; a term dropped as redundant has none."""
        formula, found = self.spec.formula, []
        groups = [part.name for side, part in enumerate(self.spec.random, 1) if side in sides]
        random = [term for bar in formula.bars if bar.group in groups for term in bar.terms]
        terms = random if sides[0] else formula.fixed
        for name in names:
            if not (matches := find_terms(str(name), terms)):
                kind, hint = (
                    "random" if sides[0] else "fixed",
                    did_you_mean(name, map(term_name, terms)),
                )
                raise OptionError(
                    f"{option} names {name!r}, which is no {kind} term of the formula.{hint}"
                )
            found += [e for e in self.entries if e.side in sides and e.term in matches]
        return found

    def close(self, support: int) -> int:
        """Add what the terms that are in require."""
        for bit, mask in reversed(self.needs.items()):  # Requirements point only backwards.
            if support & bit:
                support |= mask
        return support

    def without(self, support: int, dropped: int) -> int:
        """Remove terms, and those that require them."""
        support &= ~dropped
        for bit, mask in self.needs.items():
            if support & bit and mask & ~support:
                support ^= bit
        return support

    def counts(self, support: int) -> tuple[int, int]:
        """The numbers of fixed and of random terms."""
        fixed = (support & self._fixed_mask).bit_count()
        return fixed, support.bit_count() - fixed

    def within_caps(self, support: int) -> bool:
        most_fixed, most_random = self.rules.max_fixed, self.rules.max_random
        if most_fixed is None and most_random is None:
            return True
        fixed, random = self.counts(support & ~self._uncounted)
        return (most_fixed is None or fixed <= most_fixed) and (
            most_random is None or random <= most_random
        )

    def n_parameters(self, support: int) -> int:
        """The fixed columns, and one variance for each random term."""
        return support.bit_count() + sum(extra for bit, extra in self._extra if support & bit)

    def members(self, support: int) -> tuple[list[int], list[int]]:
        """The positions in `fixed` and in `random` of the terms that are in."""
        places, split = sorted(map(self.position.__getitem__, bits(support))), len(self.fixed)
        return [j for j in places if j < split], [j - split for j in places if j >= split]

    def terms(self, support: int) -> tuple[list[Term], dict[str, list[Term]]]:
        inside = [entry for entry in self.entries if entry.bit & support]
        random = {
            part.name: [entry.term for entry in inside if entry.side == side]
            for side, part in enumerate(self.spec.random, 1)
        }
        return [entry.term for entry in inside if not entry.side], random

    def _states(self, support: int) -> Iterator[tuple[tuple[int, ...], list[int]]]:
        """For each pool of terms that are candidates on the same sides: where those sides' bits
        begin, and the terms in each state. The last state is that of being out."""
        for shifts, pool in self._pools.items():
            states = [pool]
            for shift in shifts:
                present = support >> shift
                states = [part for state in states for part in (state & present, state & ~present)]
            yield shifts, states

    def log_prior(self, support: int, nobs: int) -> float:
        """The Dirichlet-multinomial probability of the candidates' states, with weights of ½.

        If a pool has more terms than there are rows, most must be out, and that state's weight is
        the size of the pool, as Castillo and van der Vaart propose for sparse models.
        """
        total = 0.0
        for _, states in self._states(support):
            *counts, out = map(int.bit_count, states)
            size = sum(counts) + out
            weight = size if size > nobs else 0.5
            whole = 0.5 * len(counts) + weight
            total += lgamma(whole) - lgamma(whole + size) + lgamma(out + weight) - lgamma(weight)
            for count in counts:
                total += lgamma(count + 0.5) - _LOG_GAMMA_HALF
        return total

    def mass_moves(self, support: int, most: int) -> Iterator[int]:
        """The bits to flip that take all the terms in one state, up to `most`, to another."""
        for shifts, states in self._states(support):
            for state in states:
                if 1 < state.bit_count() <= most:
                    flips = [state << shift for shift in shifts]
                    yield from {*flips, sum(flips)}

    def log_choices(self, support: int) -> float:
        """The log of the number of supports with as many fixed and as many random candidates."""
        pairs = zip(
            self.counts(self.full & ~self.kept), self.counts(support & ~self.kept), strict=True
        )
        return sum(lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1) for n, k in pairs)


def columns_of(entries: Sequence[Candidate], positions: Sequence[int]) -> Array:
    return np.array([j for place in positions for j in entries[place].columns], dtype=np.int64)
