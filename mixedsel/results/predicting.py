"""What fits and penalised fits share: the model, its random effects and its predictions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import pandas as pd

from ..core import Array
from ..design import Design, Spec, by_partition
from ..errors import ModelError
from ..inference import Parameters, by_level, predicted
from ..tables import is_dask


class Predicting(ABC):
    """`model_class` is that of the model which was fitted; the results make others of it."""

    def __init__(self, spec: Spec, rows: Design | None, beta: Array, model_class: Any) -> None:
        self._spec, self._rows, self._beta, self._model_class = spec, rows, beta, model_class

    @abstractmethod
    def _means(self) -> list[Array]:
        """For each grouping factor, the conditional means of its levels' effects."""

    @abstractmethod
    def _parameters(self) -> Parameters: ...

    def _design(self, purpose: str) -> Design:
        if self._rows is None:
            raise ModelError(
                f"{purpose} needs the training rows, but the model was saved without them; save it "
                "with include_data=True."
            )
        return self._rows

    @cached_property
    def model(self) -> Any:
        """The `MixedModel` that was fitted; None if it was loaded without its training rows."""
        return None if self._rows is None else self._model_class._of(self._rows)

    @property
    def params(self) -> pd.Series:
        """The fixed effects. Unlike MixedLM's, they do not include the variances."""
        return self._by_coefficient(self._beta)

    fe_params = params

    def _by_coefficient(self, values: Array) -> pd.Series:
        spec = self._spec
        return pd.Series(values[spec.reported], spec.coefficient_names(), float, copy=True)

    @property
    def zero_params(self) -> pd.Series:
        """The coefficients of the logit of the zero part's probability; empty if there is none."""
        names = [column.name for column in self._spec.zero_columns]
        return pd.Series(self._parameters().zero, names, float, copy=True)

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the conditional means of its effects: levels × columns."""
        return by_level(self._spec, self._means())

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """For each level of the first grouping factor, the conditional mean of its effects."""
        return dict(next(iter(self.ranef.values())).iterrows())

    @property
    def fittedvalues(self) -> pd.Series:
        """The fit to each training row, with the random effects; if ordinal, its mean level."""
        return self.predict(scale="mean")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`; with trials, the response is the share of successes."""
        design = self._design("resid")
        return design.response / design.trials - self.fittedvalues

    def predict(
        self,
        data: Any = None,
        random: bool | str | Sequence[str] = True,
        new_groups: str = "population",
        *,
        groups: Any = None,
        exog_re: Any = None,
        scale: str = "response",
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict the response, on the index of `data`; rows that lack a predictor give NaN.

        Parameters
        ----------
        data : table, optional
            A table with the model's predictors, or the matrix `exog` for a model built from arrays.
            The default is the training rows. A Dask DataFrame gives a Dask Series.
        random : bool, str or list of str, default True
            Whether to add each group's random effects, or a list of the grouping factors whose
            effects to add. False sets them to zero, and `"average"` integrates over them, which
            gives the population's mean.
        new_groups : str, default "population"
            `"population"` gives an unseen or missing group no random effect; `"raise"` refuses it.
        groups : array-like, optional
            The new rows' groups, if `data` does not hold them.
        exog_re : array-like, optional
            The new rows' random design, for a model built from arrays.
        scale : str, default "response"
            `"response"` for means or probabilities, or `"link"` for the linear predictor. With a
            zero part, `"zero"` gives its probability, and `"conditional"` the family's mean without
            it. For an ordinal response, `"mean"` gives the mean level.
        offset : str, float or array-like, optional
            The new rows' offset, if the model has one and `data` does not hold it.
        exposure : str, float or array-like, optional
            The new rows' exposure, likewise.

        Returns
        -------
        Series or DataFrame
            The prediction for each row. An ordinal response has a column for each level's
            probability.
        """
        spec, offsets = self._spec, {"offset": offset, "exposure": exposure}
        fit, given = (spec, self._parameters()), (random, new_groups, groups, exog_re, offsets)
        if not is_dask(data):
            return predicted(*fit, self._means, self._training, scale, given, data)
        work = partial(predicted, *fit, partial(list, self._means()), None, scale, given)
        return by_partition(data, work)

    def _training(self) -> Design:
        return self._design("Predicting without new data")
