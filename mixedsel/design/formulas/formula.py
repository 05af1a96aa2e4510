"""A formula's parts: factors, terms and bars."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ...core.correlations import CORRELATIONS, Settings
from .syntax import outline

INTERCEPT_NAME, NUGGET = "Intercept", "nugget"


class Factor(NamedTuple):
    """A column's name or, if `computed`, a Python expression."""

    text: str
    computed: bool = False

    @property
    def name(self) -> str:
        return f"`{self.text}`" if ":" in self.text and not self.computed else self.text

    @property
    def source(self) -> str:
        """How a formula writes it."""
        if not self.computed:
            return quote(self.text)
        bare = re.fullmatch(r"[\w.]+\(\s*\)", outline(self.text))
        return self.text if bare else f"{{{self.text}}}"


Term = tuple[Factor, ...]  # The product of its factors; the intercept has none.


def quote(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or INTERCEPT_NAME


def _sum_source(terms: Sequence[Term]) -> str:
    written = [":".join(factor.source for factor in term) for term in terms if term]
    return " + ".join(["1" if () in terms else "0", *written])


@dataclass(frozen=True)
class Bar:
    """Random effects of `terms` for each combination of the columns `keys`."""

    keys: tuple[str, ...]
    terms: tuple[Term, ...]
    correlated: bool

    @property
    def group(self) -> str:
        return ":".join(self.keys)

    def __str__(self) -> str:
        bar = "|" if self.correlated or self.terms in ((), ((),)) else "||"
        return f"({_sum_source(self.terms)} {bar} {':'.join(map(quote, self.keys))})"


@dataclass(frozen=True)
class NoiseTerms:
    """The noise's correlation, and the terms of its log variance.

    The rows lie at `places`, which are a time or coordinates. They are correlated `within` the
    levels of that grouping factor, or else of the innermost.
    """

    correlation: str | None = None
    places: tuple[Factor, ...] = ()
    terms: tuple[Term, ...] = ()
    settings: Settings = field(default_factory=Settings)
    within: str | None = None

    def __bool__(self) -> bool:
        return bool(self.correlation or self.terms)

    @property
    def by_visit(self) -> bool:
        """See `Correlation.by_visit`."""
        return self.correlation is not None and CORRELATIONS[self.correlation].by_visit

    def names(self) -> list[str]:
        correlation = [self.correlation] if self.correlation else []
        return [*correlation, *[NUGGET] * self.settings.nugget, *map(term_name, self.terms)]

    def only(self, names: Container[str]) -> "NoiseTerms":
        terms = tuple(term for term in self.terms if term_name(term) in names)
        if self.correlation not in names:
            return NoiseTerms(terms=terms)
        nugget = self.settings.nugget and NUGGET in names
        return replace(self, terms=terms, settings=self.settings._replace(nugget=nugget))

    def variance_terms(self) -> tuple[Term, ...]:
        """The log variance's terms: an intercept for σ², any for the visits, and the user's."""
        return ((), *[self.places] * self.by_visit, *self.terms)

    def formula(self) -> str:
        return "~" + _sum_source(self.terms).removeprefix("0 + ")


@dataclass(frozen=True)
class ZeroTerms:
    """The zero part's `kind`, and the terms of its logit, of which the first is the intercept."""

    kind: str | None = None
    terms: tuple[Term, ...] = ()

    def __bool__(self) -> bool:
        return self.kind is not None

    def names(self) -> list[str]:
        return list(map(term_name, self.terms))

    def only(self, names: Container[str]) -> "ZeroTerms":
        terms = tuple(term for term in self.terms if term_name(term) in names)
        return replace(self, terms=terms) if terms else ZeroTerms()

    def formula(self) -> str:
        return "~" + _sum_source(self.terms).removeprefix("1 + ")


@dataclass(frozen=True)
class Formula:
    response: Factor
    fixed: tuple[Term, ...]
    bars: tuple[Bar, ...]
    offsets: tuple[Factor, ...] = ()
    noise: NoiseTerms = NoiseTerms()  # Given by options, so no part of the text.
    studies: bool = False  # Whether the one bar makes each row a study, and was not written.
    zero: ZeroTerms = ZeroTerms()  # Also given by options.
    weights: Factor | None = None  # They multiply the log densities, unless the family is linear.
    ungrouped: bool = False  # Whether the one bar puts all rows in one group, and was not written.

    def factors(self) -> list[Factor]:
        """The factors on the right-hand side, each once."""
        terms = [*self.fixed, *(term for bar in self.bars for term in bar.terms), self.offsets]
        terms += [self.noise.places, *self.noise.terms]
        terms += [*self.zero.terms, (self.weights,) if self.weights else ()]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    def diagonal(self) -> "Formula":
        """The formula with independent effects in every bar."""
        return replace(self, bars=tuple(replace(bar, correlated=False) for bar in self.bars))

    def __str__(self) -> str:
        fixed = _sum_source(self.fixed).removeprefix("1 + ")
        bars = [bar for bar in self.bars if not (self.studies and bar.terms == ((),))]
        rest = [*(f.source for f in self.offsets), *map(str, () if self.ungrouped else bars)]
        return " + ".join([f"{self.response.source} ~ {fixed}", *rest])


def column_of(factor: Factor) -> str | None:
    """The column that a plain name or C(name) refers to."""
    if not factor.computed:
        return factor.text
    match = re.fullmatch(r"(?:C|factor|as\.factor)\(\s*([\w.]+|`[^`]+`)\s*\)", factor.text)
    return match.group(1).strip("`") if match else None
