"""The candidate models. A *support* is an integer with one bit for each term that is in, one for
each `|` bar whose effects are correlated, and one for each *extra*. An extra is a part of the
noise model or a term of the zero part; no model has both.
"""

import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..core import Array
from ..design import Spec, coded_against, common_part, factors_of, restating
from ..design.formulas import NUGGET, Term, divisors, find_terms, monomial, named_bars, term_name
from ..errors import OptionError, did_you_mean


class Candidate(NamedTuple):
    """A term on one side: 0 for the fixed effects, and then each grouping factor."""

    bit: int
    side: int
    term: Term
    columns: list[int]  # Of X, or of Z over all grouping factors.


class BarChoice(NamedTuple):
    """A `|` bar: the bit that correlates its effects, and those of its terms."""

    bit: int
    number: int
    terms: int


class Extra(NamedTuple):
    """A part of the noise model with its entries of φ, or a zero term with its columns."""

    bit: int
    name: str
    places: list[int]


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
    keep_noise: bool = False
    keep_fixed_groups: bool = False  # Whether a grouping factor that is a fixed term too stays.
    keep_zero: Any = ()  # True for the whole zero part, or the names of its terms.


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
        self._side_starts = sum(1 << side * self._stride for side in range(len(sides)))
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
        intercepts &= ~self._related_intercepts()
        intercepts |= self._fixed_groups() if rules.keep_fixed_groups else 0
        self._uncounted = 0 if rules.select_intercepts else intercepts
        if spec.family.has_thresholds:  # They hold the intercept.
            self._uncounted |= self._bit(0, ())
        self.kept = self.close(self._uncounted | self._named_to_keep())
        self.bars = list(self._bar_choices(1 << len(sides) * self._stride))
        self.correlations = sum(bar.bit for bar in self.bars)
        first_extra = 1 << len(sides) * self._stride + len(spec.formula.bars)
        self.extra_effect = "zero" if spec.formula.zero else "noise"
        self.extras = self._noise_choices(first_extra) + self._zero_choices(first_extra)
        self.all_extras = sum(part.bit for part in self.extras)
        self.kept = self.close(self.kept | self._extras_to_keep())
        self.as_written = self.canonical(self.full | self.correlations | self.all_extras)
        self._extra += [(part.bit, len(part.places)) for part in self.extras]
        self._extra += [(e.bit, n - 1) for e in self.random if (n := self.n_variances(e)) > 1]
        self._carriers = dict(self._implied_terms())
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

    def _related_intercepts(self) -> int:
        """A `level_cov` is a candidate, and so is the independent effect of the same levels."""
        levels = self.spec.levels
        counts = {len(levels[name]) for name in self.spec.related}
        return sum(
            entry.bit
            for entry in self.random
            if not entry.term and len(levels[self.spec.random[entry.side - 1].name]) in counts
        )

    def _fixed_groups(self) -> int:
        """The fixed terms that are a grouping factor itself, and so stand for its intercepts.

        Whoever makes blocks or studies fixed wants comparisons within them. A random intercept in
        their place would mix in those between them.
        """
        keys = {self.spec.random[entry.side - 1].keys for entry in self.random if not entry.term}
        return sum(
            entry.bit
            for entry in self.fixed
            if len(entry.term) == 1
            and factors_of(self.spec, entry.term)
            and (self.spec.variables[entry.term[0]].expression.labelled_column(),) in keys
        )

    def bar_of(self, entry: Candidate) -> int:
        """The number of a random term's bar."""
        part = self.spec.random[entry.side - 1]
        return part.bars[entry.columns[0] - part.span.start]

    def _bar_choices(self, bit: int) -> Iterator[BarChoice]:
        for number, bar in enumerate(self.spec.formula.bars):
            entries = [entry for entry in self.random if self.bar_of(entry) == number]
            if bar.correlated and sum(len(entry.columns) for entry in entries) > 1:
                yield BarChoice(bit << number, number, sum(entry.bit for entry in entries))

    def _noise_choices(self, bit: int) -> list[Extra]:
        """It also adds to `needs` what their interactions do."""
        spec, noise = self.spec, self.spec.formula.noise
        names = noise.names()
        first = spec.noise_names()[: len(spec.noise_names()) - len(spec.noise_columns)]
        owners = [NUGGET if name == NUGGET else noise.correlation for name in first]
        owners += [
            term_name(c.term) if c.term in noise.terms else noise.correlation
            for c in spec.noise_columns
        ]
        bit_of = {name: bit << number for number, name in enumerate(names)}
        if noise.settings.nugget:
            self.needs[bit_of[NUGGET]] = bit
        for term, others in coded_against(noise.variance_terms(), spec.variables).items():
            lower = [t for t in noise.terms if self.rules.marginality and set(t) < set(term)]
            wanted = {
                term_name(t) if t in noise.terms else names[0] for t in (*others, *lower) if t
            }
            if wanted and term in noise.terms:
                self.needs[bit_of[term_name(term)]] = sum(bit_of[name] for name in wanted)
        return [
            Extra(bit_of[name], name, [j for j, owner in enumerate(owners) if owner == name])
            for name in names
        ]

    def _zero_choices(self, bit: int) -> list[Extra]:
        """Each term needs the intercept, which stands for the part as a whole."""
        terms, columns = self.spec.formula.zero.terms, self.spec.zero_columns
        bit_of = {term: bit << number for number, term in enumerate(terms)}
        for term, others in coded_against(terms, self.spec.variables).items():
            lower = [other for other in terms if self.rules.marginality and set(other) < set(term)]
            if term:
                self.needs[bit_of[term]] = sum(bit_of[t] for t in {(), *others, *lower})
        return [
            Extra(
                bit_of[term], term_name(term), [j for j, c in enumerate(columns) if c.term == term]
            )
            for term in terms
        ]

    def _extras_to_keep(self) -> int:
        """Without its hurdle, a family of amounts could not have the zeros."""
        terms, wanted = self.spec.formula.zero.terms, self.rules.keep_zero
        if not terms:
            return self.all_extras * self.rules.keep_noise
        kept = set(terms if wanted is True else () if self.spec.family.discrete else [()])
        for name in () if wanted is True else wanted:
            if not (matches := find_terms(name, terms)):
                hint = did_you_mean(name, map(term_name, terms))
                raise OptionError(f"keep_zero names {name!r}, which is no zero term.{hint}")
            kept |= set(matches)
        return sum(e.bit for e, term in zip(self.extras, terms, strict=True) if term in kept)

    def translated(self, other: "ModelSpace", support: int) -> int:
        """A support among the same formula's terms under another family, as one of this space."""
        terms = {(entry.side, entry.term) for entry in other.entries if entry.bit & support}
        bars = {bar.number for bar in other.bars if bar.bit & support}
        names = other.extra_names(support) if other.extras else [part.name for part in self.extras]
        mask = sum(entry.bit for entry in self.entries if (entry.side, entry.term) in terms)
        mask += sum(bar.bit for bar in self.bars if bar.number in bars)
        mask += sum(part.bit for part in self.extras if part.name in names)
        return self.close(mask | self.kept)

    def _implied_terms(self) -> Iterator[tuple[int, tuple[int, int]]]:
        """Each one's bit, with those of the terms that hold it and of its bar's correlations."""
        groups = ["", *(part.name for part in self.spec.random)]
        for entry in self.entries if self.spec.implied else ():
            if (groups[entry.side], entry.term) in self.spec.implied:
                bar = next((bar for bar in self.bars if bar.terms & entry.bit), None)
                beside = self._fixed_mask if not entry.side else bar.terms if bar else 0
                holders = (
                    holder.bit
                    for holder in self.entries
                    if holder.bit & beside & ~entry.bit
                    and set(common_part(self.spec, holder.term)) == set(entry.term)
                )
                yield entry.bit, (sum(holders), bar.bit if bar else 0)

    def unwritten(self, support: int) -> int:
        """The implied terms that others in the support still hold, which need no naming."""
        return sum(
            bit & support
            for bit, (holders, correlated) in self._carriers.items()
            if support & holders and support & correlated == correlated
        )

    def extra_names(self, support: int) -> list[str]:
        return [part.name for part in self.extras if part.bit & support]

    def extra_places(self, support: int) -> Array:
        """The support's entries of φ, or its columns of the zero part."""
        places = [j for part in self.extras if part.bit & support for j in part.places]
        return np.array(sorted(places), dtype=np.int64)

    def toggled(self, support: int, bit: int) -> int:
        return self.without(support, bit) if support & bit else self.close(support | bit)

    def restated(self, entry: Candidate) -> bool:
        """Whether the term, when independent, takes the form that no spelling changes."""
        return any(entry.bit & bar.terms for bar in self.bars)

    def centred(self, entry: Candidate) -> bool:
        """Whether moving the origins of its numbers gives only terms that its bar then holds."""
        held = self.close(entry.bit) | self.kept
        held &= sum(bar.terms for bar in self.bars if entry.bit & bar.terms)
        present = {monomial(self.entries[self.position[bit]].term) for bit in bits(held)}
        return bool(held) and present >= set(
            divisors(entry.term, factors_of(self.spec, entry.term))
        )

    def n_variances(self, entry: Candidate) -> int:
        if not (self.restated(entry) and factors_of(self.spec, entry.term)):
            return len(entry.columns)
        variables = (self.spec.variables[factor] for factor in entry.term)
        return prod(len(variable.names) for variable in variables if variable.levels is None)

    def n_columns(self, support: int) -> int:
        return sum(len(self.entries[self.position[bit]].columns) for bit in bits(support))

    def canonical(self, support: int) -> int:
        """The support without the correlations of bars that are left with one column."""
        for bar in self.bars if support & self.correlations else ():
            if (support & bar.terms).bit_count() < 2 and self.n_columns(support & bar.terms) < 2:
                support &= ~bar.bit
        return support

    def _requirements(self) -> dict[int, int]:
        """For each term, all that it needs, directly or through others.

        Whatever the rules, a term needs those it is coded against, or it would be recoded.
        """
        formula, groups = self.spec.formula, ["", *(part.name for part in self.spec.random)]
        against = {
            (groups.index(group), term): others
            for group, terms in [("", formula.fixed), *((b.group, b.terms) for b in formula.bars)]
            for term, others in coded_against(terms, self.spec.variables).items()
        }
        products = {(e.side, monomial(e.term)): e.bit for e in reversed(self.entries) if e.term}
        needs = {}
        for bit, side, term, _ in self.entries:
            wanted = [self._bit(side, other) for other in against[side, term]]
            if self.rules.marginality and (len(term) > 1 or any(f.computed for f in term)):
                wanted += [products.get((side, lower), 0) for lower in divisors(term)]
            if self.rules.random_needs_fixed and side and term:
                wanted.append(self._bit(0, term))
            if mask := sum(set(wanted)) & self.full:
                needs[bit] = mask
        for bit, mask in needs.items():
            waiting = mask
            while waiting:
                waiting = (
                    reduce(operator.or_, (needs.get(needed, 0) for needed in bits(waiting))) & ~mask
                )
                mask |= waiting
            needs[bit] = mask & ~bit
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
            plain = [name for name, named in bars.items() if not named]
            mask |= sum({e.bit for e in self.lookup("keep_re", plain, range(1, len(groups) + 1))})
            pairs = [
                (spelt.get(keys, ":".join(sorted(keys))), names)
                for named in bars.values()
                for keys, names in named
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
            if matches := find_terms(str(name), terms):
                found += [e for e in self.entries if e.side in sides and e.term in matches]
            elif restated := {form for g in groups for form in restating(self.spec, g, str(name))}:
                parts = self.spec.random
                found += [e for e in self.random if (parts[e.side - 1].name, e.term) in restated]
            else:
                kind, hint = (
                    "random" if sides[0] else "fixed",
                    did_you_mean(name, map(term_name, terms)),
                )
                raise OptionError(
                    f"{option} names {name!r}, which is no {kind} term of the formula.{hint}"
                )
        return found

    def close(self, support: int) -> int:
        """Add what the terms that are in require."""
        for bit, mask in self.needs.items():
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

    def on_every_side(self, support: int) -> int:
        """The bits that the support's fixed terms would have on each side."""
        return (support & self._fixed_mask) * self._side_starts

    def counts(self, support: int) -> tuple[int, int]:
        """The numbers of fixed and of random terms."""
        fixed = (support & self._fixed_mask).bit_count()
        return fixed, (support & self.full).bit_count() - fixed

    def within_caps(self, support: int) -> bool:
        most_fixed, most_random = self.rules.max_fixed, self.rules.max_random
        if most_fixed is None and most_random is None:
            return True
        fixed, random = self.counts(
            support & ~self._uncounted & ~self.unwritten(support | self.correlations)
        )
        return (most_fixed is None or fixed <= most_fixed) and (
            most_random is None or random <= most_random
        )

    def n_parameters(self, support: int) -> int:
        """The fixed columns, and the variances and covariances."""
        count = (support & self.full).bit_count()
        for bit, extra in self._extra:
            count += extra if support & bit else 0
        for bar in self.bars if support & self.correlations else ():
            count += self.n_correlations(support, bar)
        return count

    def n_correlations(self, support: int, bar: BarChoice) -> int:
        """The parameters that the bar has beyond those of independent effects."""
        if not support & bar.bit:
            return 0
        columns = self.n_columns(terms := support & bar.terms)
        return columns * (columns + 1) // 2 - self.n_parameters(terms)

    def members(self, support: int) -> tuple[list[int], list[int]]:
        """The positions in `fixed` and in `random` of the terms that are in."""
        places, split = (
            sorted(map(self.position.__getitem__, bits(support & self.full))),
            len(self.fixed),
        )
        return [j for j in places if j < split], [j - split for j in places if j >= split]

    def terms(self, support: int) -> tuple[list[Term], dict[str, list[Term]]]:
        inside = [entry for entry in self.entries if entry.bit & support]
        random = {
            part.name: [entry.term for entry in inside if entry.side == side]
            for side, part in enumerate(self.spec.random, 1)
        }
        return [entry.term for entry in inside if not entry.side], random

    def states(self, support: int) -> Iterator[tuple[tuple[int, ...], list[int]]]:
        """For each pool of terms that are candidates on the same sides: where those sides' bits
        begin, and the terms in each state. The last state is that of being out."""
        for shifts, pool in self._pools.items():
            states = [pool]
            for shift in shifts:
                present = support >> shift
                states = [part for state in states for part in (state & present, state & ~present)]
            yield shifts, states

    def mass_moves(self, support: int, most: int) -> Iterator[int]:
        """The bits to flip that take all the terms in one state, up to `most`, to another."""
        for shifts, states in self.states(support):
            for state in states:
                if 1 < state.bit_count() <= most:
                    flips = [state << shift for shift in shifts]
                    yield from {*flips, sum(flips)}


def columns_of(entries: Sequence[Candidate], positions: Sequence[int]) -> Array:
    return np.array([j for place in positions for j in entries[place].columns], dtype=np.int64)
