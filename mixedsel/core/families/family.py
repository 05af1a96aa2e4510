"""The public interface of a family, which is all that a user's own must write."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import ModelError, OptionError, listing
from ..types import Array
from .links import LINKS, Link


class Given(NamedTuple):
    """What the distribution of each response is conditional on.

    The linear predictor `eta` may have more axes than the responses, whose own is the last.
    """

    link: Link
    eta: Array
    parameters: Array
    trials: Any = 1.0
    noise_variance: Any = 1.0  # Only a `linear` family reads it.
    zero: Any = None  # The logit of a zero part's probability, which only that part reads.

    @property
    def mean(self) -> Array:
        """The inverse link of `eta`, which is the mean for one trial."""
        return self.link.inverse(self.eta)


class Family(ABC):
    """The distribution of a response given its linear predictor; subclass it for one of your own.

    A subclass sets the attributes below and writes `log_density`, `variance` and `draw`. Each of
    these gets an object `given`, with the rows' `mean`, their linear predictor `eta`, their
    `trials`, and the values of the `parameters` in their order. The derivatives that a fit needs
    are then taken by differences. Write `invalid` to refuse impossible responses, and `cdf` for
    prediction intervals.

    Parameters
    ----------
    link : str, optional
        One of the family's `links`; by default the first.

    Attributes
    ----------
    name : str
        What results and saved files call the family.
    links : tuple of str
        The links that it takes, from `"identity"`, `"log"`, `"logit"`, `"probit"` and `"cloglog"`.
    parameters : tuple of str
        The names of its further parameters, such as a shape. Each is a positive number.
    discrete : bool
        Whether the responses are whole numbers.

    Examples
    --------
    >>> import mixedsel
    >>> import numpy as np
    >>> class Exponential(mixedsel.Family):
    ...     name, links = "exponential", ("log",)
    ...
    ...     def log_density(self, y, given):
    ...         return -y / given.mean - np.log(given.mean)
    ...
    ...     def variance(self, given):
    ...         return given.mean**2
    ...
    ...     def draw(self, rng, given):
    ...         return rng.exponential(given.mean)
    >>> data = mixedsel.datasets.load("cake")
    >>> formula = "angle ~ temp + (1 | replicate)"
    >>> mixedsel.MixedModel.from_formula(formula, data, family=Exponential()).fit().family
    'exponential'
    """

    name: str
    links: Sequence[str] = ("log",)
    parameters: Sequence[Any] = ()
    discrete: bool = False

    def __init__(self, link: str | None = None) -> None:
        link = self.links[0] if link is None else link
        if not isinstance(link, str) or link not in self.links or link not in LINKS:
            known = listing(name for name in self.links if name in LINKS) or listing(LINKS)
            raise OptionError(f"The {self.name} family takes the link {known}, not {link!r}.")
        self.link = LINKS[link]

    def __repr__(self) -> str:
        return f"<Family: {self.name}, {self.link.name} link>"

    @abstractmethod
    def log_density(self, y: Array, given: Given) -> Array:
        """The log of each response's density or probability, with all its constants.

        Parameters
        ----------
        y : ndarray
            The responses.
        given : object
            Its `mean` and `eta` may have more axes than `y`, against which they broadcast.

        Returns
        -------
        ndarray
            In the shape of `given.eta`.
        """

    @abstractmethod
    def variance(self, given: Given) -> Array:
        """The variance of each response; with trials, that of the share of successes.

        Parameters
        ----------
        given : object
            As for `log_density`.

        Returns
        -------
        ndarray
            In the shape of `given.eta`.
        """

    @abstractmethod
    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        """Draw a response for each row.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness to use.
        given : object
            As for `log_density`.

        Returns
        -------
        ndarray
            In the shape of `given.eta`.
        """

    def cdf(self, y: Array, given: Given) -> Array:
        """The probability of a response of at most `y`, which only prediction intervals need.

        Parameters
        ----------
        y : ndarray
            A possible response for each row.
        given : object
            As for `log_density`.

        Returns
        -------
        ndarray
            In the shape of `given.eta`.
        """
        raise ModelError(
            f"A prediction interval needs the {self.name} family's distribution function; give "
            "its class a method cdf(y, given), or pass scale='link'."
        )

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        """Say which responses the family cannot have.

        Parameters
        ----------
        y : ndarray
            The responses.
        trials : ndarray or None
            Their trials, if the model has any.

        Yields
        ------
        rows : ndarray of bool
            The responses that break one rule.
        rule : str
            The end of the error's sentence "'y' is 0 in row 3, but …".
        """
        yield from ()

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        """The values from which the fit of the `parameters` starts; by default each is 1.

        Parameters
        ----------
        y, trials : ndarray
            The responses and their trials.

        Returns
        -------
        sequence of float
            One for each parameter.
        """
        return [1.0] * len(self.parameters)
