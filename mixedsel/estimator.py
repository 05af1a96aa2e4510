"""`MixedSelector` and `MixedClassifier`, the scikit-learn face of the package."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .checks import check_flags
from .core import Array
from .design.formulas import Factor, quote
from .errors import DataError, MissingDependencyError, OptionError, did_you_mean
from .model import MixedModel

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise MissingDependencyError(
        "MixedSelector needs scikit-learn 1.6 or later; install it with pip install scikit-learn."
    ) from error

_MODEL_PARAMETERS = (
    "random",
    "fit_intercept",
    "re_cov",
    "keep",
    "keep_re",
    "correlation",
    "noise_formula",
    "family",
    "link",
    "zero_formula",
    "zero",
    "priors",
    "nugget",
    "order",
    "level_cov",
)


def _requested(*names: str) -> dict[str, bool]:
    """What describes the rows is asked for by default, so that no method goes without it."""
    return dict.fromkeys(("groups", *names), True)


class _Selector(SelectorMixin, BaseEstimator):
    __metadata_request__fit: ClassVar = _requested("offset", "exposure", "trials")

    def __init__(
        self,
        penalty: Any = "alasso",
        *,
        criterion: str = "bayes",
        random: Any = "all",
        fit_intercept: bool = True,
        re_cov: str = "full",
        polish: bool = True,
        keep: Sequence[Any] = (),
        keep_re: Sequence[Any] = (),
        random_needs_fixed: bool = False,
        max_fixed: int | None = None,
        max_random: int | None = None,
        reml: bool = True,
        random_state: Any = 0,
        fdr: float | None = None,
        correlation: str | None = None,
        noise_formula: str | None = None,
        keep_noise: bool = False,
        family: Any = "gaussian",
        link: Any = None,
        zero_formula: str | None = None,
        zero: str | None = None,
        keep_zero: Any = False,
        priors: Any = None,
        nugget: bool = False,
        order: tuple[int, int] | None = None,
        level_cov: Any = None,
    ) -> None:
        self.penalty, self.criterion, self.random = penalty, criterion, random
        self.fit_intercept, self.re_cov, self.polish = fit_intercept, re_cov, polish
        self.keep, self.keep_re, self.random_needs_fixed = keep, keep_re, random_needs_fixed
        self.max_fixed, self.max_random = max_fixed, max_random
        self.reml, self.random_state, self.fdr = reml, random_state, fdr
        self.correlation, self.noise_formula = correlation, noise_formula
        self.keep_noise, self.family, self.link = keep_noise, family, link
        self.zero_formula, self.zero, self.keep_zero = zero_formula, zero, keep_zero
        self.priors, self.nugget, self.order, self.level_cov = priors, nugget, order, level_cov

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle lacks the later parameters, which get their defaults."""
        super().__setstate__({**vars(_Selector()), **state})

    def _names(self) -> list[str]:
        given = getattr(self, "feature_names_in_", None)
        return [f"x{j}" for j in range(self.n_features_in_)] if given is None else list(given)

    def _named(self, option: str, columns: Any) -> list[str]:
        names, result = self._names(), []
        for column in [columns] if isinstance(columns, str) else () if columns is None else columns:
            if column not in (names if isinstance(column, str) else range(len(names))):
                raise OptionError(
                    f"{option} names {column!r}, which is no column of X."
                    f"{did_you_mean(column, names)}"
                )
            result.append(quote(column if isinstance(column, str) else names[column]))
        return result

    def _family(self) -> Any:
        return self.family

    def _validated(self, X: Any, y: Any) -> tuple[Array, Array]:
        return validate_data(self, X, y, y_numeric=True)

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        obs_var: Any = None,
        sample_weight: Any = None,
        time: Any = None,
        trials: Any = None,
        offset: Any = None,
        exposure: Any = None,
        coordinates: Any = None,
    ) -> Self:
        """Select the terms, and fit the chosen model.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The predictors.
        y : array-like of shape (n_rows,)
            The response.
        groups : array-like, optional
            Each row's group, which must be given.
        obs_var : array-like, optional
            Known variances of the noise.
        sample_weight : array-like, optional
            The `weights` of `MixedModel.from_formula`.
        time : array-like, optional
            Each row's time, for `correlation`.
        trials : array-like, optional
            Each row's number of trials, for a binomial response.
        offset : array-like, optional
            Each row's offset, which is added to the linear predictor.
        exposure : array-like, optional
            Each row's exposure, whose logarithm is added to it.
        coordinates : array-like of shape (n_rows, n_axes), optional
            Each row's place, for a spatial `correlation`.

        Returns
        -------
        self
            The estimator, with its `results_`.
        """
        X, y = self._validated(X, y)
        if groups is None:
            raise OptionError(
                "MixedSelector needs fit(X, y, groups=...). In a Pipeline or a search, first call "
                "sklearn.set_config(enable_metadata_routing=True) so that the groups reach it."
            )
        check_flags(fit_intercept=self.fit_intercept)
        names, response = self._names(), "y"
        while response in names:
            response += "_"
        everything = isinstance(self.random, str) and self.random == "all"
        intercept = ["1" if self.fit_intercept else "0"]
        model = MixedModel.from_formula(
            f"{response} ~ " + " + ".join(intercept + self._named("X", names)),
            pd.DataFrame(X, columns=names).assign(**{response: y}),
            " + ".join(intercept + self._named("random", names if everything else self.random)),
            groups=_values(groups),
            re_cov=self.re_cov,
            obs_var=_values(obs_var),
            weights=_values(sample_weight),
            correlation=self.correlation,
            time=_values(time),
            coordinates=_values(coordinates),
            nugget=self.nugget,
            order=self.order,
            level_cov=self.level_cov,
            noise_formula=self.noise_formula,
            family=self._family(),
            link=self.link,
            zero_formula=self.zero_formula,
            zero=self.zero,
            priors=self.priors,
            trials=_values(trials),
            offset=_values(offset),
            exposure=_values(exposure),
            context={},
        )
        options = {
            k: v for k, v in self.get_params(deep=False).items() if k not in _MODEL_PARAMETERS
        }
        keep, keep_re = self._named("keep", self.keep), self._named("keep_re", self.keep_re)
        self.results_ = results = model.select(
            keep=keep, keep_re=keep_re, progress=False, **options
        )
        terms, cov_re = [Factor(name).name for name in names], results.cov_re
        self.coef_ = results.params.reindex(terms, fill_value=0.0).to_numpy()
        slopes = pd.Series(np.diag(cov_re), results.selected_random[next(iter(results.varcorr))])
        self.gamma_ = slopes.reindex(terms, fill_value=0.0).to_numpy()
        self.intercept_ = float(results.params.get("Intercept", 0.0)) if self.fit_intercept else 0.0
        return self

    def _mean(self, X: Any, groups: Any, offset: Any, exposure: Any, scale: str = "mean") -> Array:
        check_is_fitted(self)
        frame = pd.DataFrame(validate_data(self, X, reset=False), columns=self._names())
        given = {
            "groups": _values(groups),
            "offset": _values(offset),
            "exposure": _values(exposure),
        }
        return self.results_.predict(frame, groups is not None, scale=scale, **given).to_numpy()

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return (self.coef_ != 0) | (self.gamma_ != 0)


class MixedSelector(RegressorMixin, _Selector):
    """A regressor and feature selector that chooses the effects of a linear mixed model.

    Every column of X is a candidate fixed effect. The groups are metadata, which it requests by
    default: under `sklearn.set_config(enable_metadata_routing=True)`, one `groups=` reaches both
    this estimator and a splitter such as `GroupKFold`.

    Parameters
    ----------
    random : "all", None or list, default "all"
        The candidate random slopes, as column names or positions.
    fit_intercept : bool, default True
        Whether the model has a fixed and a random intercept.
    keep, keep_re : list, optional
        Column names or positions that always stay, as fixed and as random effects.
    re_cov, correlation, noise_formula, family, link : str, optional
        As in `MixedModel.from_formula`; times, coordinates, trials and the like go to `fit`.
    zero_formula, zero, priors, nugget, order, level_cov : various, optional
        As in `MixedModel.from_formula`; `level_cov` is the table itself.
    penalty, criterion, polish, random_needs_fixed, max_fixed, max_random : various, optional
        As in `MixedModel.select`.
    reml, random_state, fdr, keep_noise, keep_zero : various, optional
        As in `MixedModel.select`.

    Attributes
    ----------
    results_
        The `SelectionResults`.
    coef_, intercept_, gamma_
        The fixed effects and the variances of the random slopes, with zeros for those dropped.

    Examples
    --------
    >>> import mixedsel
    >>> data = mixedsel.datasets.load("sleepstudy")
    >>> selector = mixedsel.MixedSelector().fit(data[["Days"]], data.Reaction, data.Subject)
    >>> selector.coef_.round(2).tolist()
    [10.47]

    References
    ----------
    Aravkin, Burke, Sholokhov and Zheng. Analysis of relaxation methods for feature selection in
    mixed effects models.
    """

    __metadata_request__predict: ClassVar = _requested("offset", "exposure")
    __metadata_request__score: ClassVar = _requested("offset", "exposure", "trials")

    def predict(
        self, X: Any, groups: Any = None, offset: Any = None, exposure: Any = None
    ) -> Array:
        """Predict the mean response.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The predictors.
        groups : array-like, optional
            Each row's group. Those that the fit has seen get their random effects.
        offset : array-like, optional
            Each row's offset, which is added to the linear predictor.
        exposure : array-like, optional
            Each row's exposure, whose logarithm is added to it.

        Returns
        -------
        ndarray
            The mean of each row.
        """
        return self._mean(X, groups, offset, exposure)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> float:
        """The R² of `predict`; with `trials`, that of the expected numbers of successes.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The predictors.
        y : array-like of shape (n_rows,)
            The response.
        sample_weight : array-like, optional
            Each row's weight in the score.
        groups : array-like, optional
            Each row's group. Those that the fit has seen get their random effects.
        offset : array-like, optional
            Each row's offset, which is added to the linear predictor.
        exposure : array-like, optional
            Each row's exposure, whose logarithm is added to it.
        trials : array-like, optional
            Each row's number of trials, for a binomial response.

        Returns
        -------
        float
            The coefficient of determination.
        """
        expected = self.predict(X, groups, offset, exposure)
        if trials is not None:
            expected = expected * np.asarray(trials, dtype=float)
        elif self.results_._spec.noise.option == "trials":
            raise DataError("The model was fitted with trials; pass those of these rows to score.")
        return float(r2_score(y, expected, sample_weight=sample_weight))


class MixedClassifier(ClassifierMixin, _Selector):
    """`MixedSelector` for two classes, by a binomial model whatever `family` says.

    Parameters
    ----------
    random : "all", None or list, default "all"
        The candidate random slopes, as column names or positions.
    fit_intercept : bool, default True
        Whether the model has a fixed and a random intercept.
    keep, keep_re : list, optional
        Column names or positions that always stay, as fixed and as random effects.
    re_cov, correlation, noise_formula, family, link : str, optional
        As in `MixedModel.from_formula`; times, coordinates, trials and the like go to `fit`.
    zero_formula, zero, priors, nugget, order, level_cov : various, optional
        As in `MixedModel.from_formula`; `level_cov` is the table itself.
    penalty, criterion, polish, random_needs_fixed, max_fixed, max_random : various, optional
        As in `MixedModel.select`.
    reml, random_state, fdr, keep_noise, keep_zero : various, optional
        As in `MixedModel.select`.

    Attributes
    ----------
    classes_
        The two labels; `coef_` is for the second.
    """

    __metadata_request__predict: ClassVar = _requested("offset")
    __metadata_request__predict_proba: ClassVar = _requested("offset")
    __metadata_request__decision_function: ClassVar = _requested("offset")
    __metadata_request__score: ClassVar = _requested("offset")

    def _family(self) -> Any:
        return "binomial"

    def _validated(self, X: Any, y: Any) -> tuple[Array, Array]:
        X, y = validate_data(self, X, y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise DataError(
                f"Only binary classification is supported, and y has {len(self.classes_)} "
                "class(es)."
            )
        return X, codes

    def decision_function(self, X: Any, groups: Any = None, offset: Any = None) -> Array:
        """The linear predictor.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The predictors.
        groups : array-like, optional
            Each row's group. Those that the fit has seen get their random effects.
        offset : array-like, optional
            Each row's offset, which is added to the linear predictor.

        Returns
        -------
        ndarray
            The log odds of the second class, under the logit link.
        """
        return self._mean(X, groups, offset, None, "link")

    def predict_proba(self, X: Any, groups: Any = None, offset: Any = None) -> Array:
        """The probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The predictors.
        groups : array-like, optional
            Each row's group. Those that the fit has seen get their random effects.
        offset : array-like, optional
            Each row's offset, which is added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The probabilities, in the order of `classes_`.
        """
        second = self._mean(X, groups, offset, None)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any, groups: Any = None, offset: Any = None) -> Array:
        """The likelier class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The predictors.
        groups : array-like, optional
            Each row's group. Those that the fit has seen get their random effects.
        offset : array-like, optional
            Each row's offset, which is added to the linear predictor.

        Returns
        -------
        ndarray
            A label for each row.
        """
        likelier = self.predict_proba(X, groups, offset).argmax(axis=1)
        return self.classes_[likelier]

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, offset: Any = None
    ) -> float:
        """The accuracy of `predict`.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The predictors.
        y : array-like of shape (n_rows,)
            The response.
        sample_weight : array-like, optional
            Each row's weight in the score.
        groups : array-like, optional
            Each row's group. Those that the fit has seen get their random effects.
        offset : array-like, optional
            Each row's offset, which is added to the linear predictor.

        Returns
        -------
        float
            The share of the rows that are predicted correctly.
        """
        predicted = self.predict(X, groups, offset)
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _values(metadata: Any) -> Any:
    """scikit-learn matches rows by position, so an index is dropped."""
    return metadata.array if isinstance(metadata, pd.Series) else metadata
