"""A fit's residuals and influence, and checks on them."""

from typing import Any

import numpy as np
import pandas as pd

from .. import capabilities
from ..checks import check_count, check_flags, check_number, generator
from ..core import Array
from ..core.compiled import computing
from ..errors import check_choice
from ..inference import (
    Influence,
    autocorrelations,
    binned_checks,
    draw_responses,
    group_total_checks,
    inflation,
    mean_of,
    places_of,
    quantile_residuals,
    semivariances,
    spread_checks,
    training_rows,
)
from .estimates import WithEstimates


class WithResiduals(WithEstimates):
    @property
    def whitened_resid(self) -> pd.Series:
        """`resid` freed of the noise's variances and correlation: nlme's normalised residuals.

        With a family they are Pearson's.
        """
        design, family = self._design("whitened_resid"), self._spec.family
        eta = mean_of(training_rows(design), self._beta, self._means)
        if family.linear:
            residuals = family.to_linear(design.response)[0] - eta
            white = design.data_at(self._estimates.phi).whiten(residuals[None])[0]
            return pd.Series(white / np.sqrt(self.scale), design.index)
        variances = family.working_variance(self._parameters().given(design, eta))
        return self.resid / np.sqrt(np.maximum(variances, 1e-300))

    def autocorrelation(self, max_lag: int = 10, time: Any = None) -> pd.DataFrame:
        """The autocorrelation of `whitened_resid` within the innermost groups.

        Parameters
        ----------
        max_lag : int, default 10
            The largest lag, counted in a group's rows.
        time : str or array-like, optional
            What orders each group's rows: a column of the model, or a value for each row. By
            default it is the model's own time, or else the order of the table.

        Returns
        -------
        DataFrame
            A row for each lag, with its `autocorrelation` and `n_pairs`.
        """
        design, places = self._design("autocorrelation"), self._spec.formula.noise.places
        times = design.values[places[0]].ravel() if len(places) == 1 else np.arange(self.nobs)
        if time is not None:
            times = design.per_row(time, "time").rank().to_numpy()
        subjects, most = design.codes[self._spec.subject], check_count("max_lag", max_lag, 1)
        return autocorrelations(self.whitened_resid.to_numpy(), subjects, times, most)

    def variogram(
        self, coordinates: Any = None, bins: int = 12, max_distance: float | None = None
    ) -> pd.DataFrame:
        """Half the mean squared difference between residuals of one group, by their distance.

        The residuals are divided by the noise's standard deviation, so the value is near 1 for
        rows that are independent, and lower for those that are correlated.

        Parameters
        ----------
        coordinates : str, list of str or array-like, optional
            Each row's place: columns of the model, or values with a column for each axis. By
            default they are the model's own coordinates or times.
        bins : int, default 12
            Into how many ranges of equal width the distances are divided.
        max_distance : float, optional
            The largest distance. By default it is half the largest in the data, unless those have
            no more different distances than `bins`.

        Returns
        -------
        DataFrame
            A row for each range, with its mean `distance`, its `semivariance` and its `n_pairs`.
            `fitted` is what the model's correlation implies there.
        """
        design, family = self._design("variogram"), self._spec.family
        residuals = self.whitened_resid.to_numpy()
        if family.linear:
            eta = mean_of(training_rows(design), self._beta, self._means)
            variances = design.data_at(self._estimates.phi).noise.diagonal(self.nobs) * self.scale
            residuals = (family.to_linear(design.response)[0] - eta) / np.sqrt(variances)
        if max_distance is not None:
            max_distance = check_number("max_distance", max_distance, positive=True)
        rows = residuals, design.codes[self._spec.subject], places_of(design, coordinates)
        table = semivariances(*rows, check_count("bins", bins, 1), max_distance)
        return table.assign(fitted=self._semivariance(table["distance"].to_numpy(), coordinates))

    def _semivariance(self, distances: Array, coordinates: Any) -> Array:
        """The model's. It is NaN over other coordinates than those of its correlation."""
        design, noise = self._design("variogram"), self._spec.formula.noise
        if not noise.correlation:
            return np.ones(len(distances))
        correlation = design.noise_model.correlation
        assert correlation is not None
        own = np.array_equal(places_of(design, coordinates), places_of(design, None))
        fitted = 1 - correlation.at_distances(self._estimates.phi[: correlation.size], distances)
        return fitted if own else np.nan * fitted

    def quantile_resid(
        self, nsim: int = 250, random_state: Any = 0, *, conditional: bool = False
    ) -> pd.Series:
        """Each response's quantile among `nsim` draws of `simulate`, as in DHARMa.

        They are uniform on 0 to 1 if the model is right, whatever the family.

        Parameters
        ----------
        nsim : int, default 250
            The number of responses to draw for each row.
        random_state : int, Generator or RandomState, default 0
            The seed of the random numbers.
        conditional : bool, default False
            Whether the draws keep the fitted random effects. Otherwise each draw has new ones.

        Returns
        -------
        Series
            A number between 0 and 1 for each row.
        """
        design, rng = self._design("quantile_resid"), generator(random_state)
        check_flags(conditional=conditional)
        effects = self._means() if conditional else None
        count = check_count("nsim", nsim, 1)
        draws = draw_responses(design, self._estimates, [rng] * count, effects)
        return pd.Series(quantile_residuals(design.response, draws, rng), design.index)

    def check_residuals(self, nsim: int = 250, random_state: Any = 0) -> pd.DataFrame:
        """Test for `overdispersion`, by the mean squared Pearson residual, and for excess `zeros`.

        Each is compared with draws from the model, with the random effects drawn given the data.

        Single responses of 0 and 1 can show neither fault, so there both tests are on the totals
        of the innermost groups. Such a response also gets χ² tests of binned residuals:
        `calibration` along the fixed effects' predictor, and `linearity` along each number.

        Parameters
        ----------
        nsim : int, default 250
            The number of responses to draw for each row.
        random_state : int, Generator or RandomState, default 0
            The seed of the random numbers.

        Returns
        -------
        DataFrame
            The columns `observed`, `expected`, `ratio`, and `p_value` for an excess.
        """
        capabilities.check(self._spec.features | capabilities.given("check_residuals"))
        with computing("Simulating"):
            model = self._fitted("check_residuals")
            count, rng = check_count("nsim", nsim, 1), generator(random_state)
            if not self._spec.family.takes_trials or model.design.trials.max() > 1:
                return spread_checks(self._fit, model.working_data(), count, rng)
            totals = group_total_checks(self._fit, count, rng)
            return pd.concat([totals, binned_checks(self._fit, model.working_data())])

    def influence(self, level: str | None = None, *, max_refits: int | None = None) -> pd.DataFrame:
        """How much each row, or each level of the grouping factor `level`, moves the fit.

        Parameters
        ----------
        level : str, optional
            A grouping factor, whose levels are then the units; by default the units are rows.
        max_refits : int, optional
            The largest distances come from deleting the unit and fitting again, as `refitted` says;
            the others, from a formula that holds the variances. By default there are up to 500
            refits, and fewer beyond 10,000 rows. An inner or crossed factor has no formula, so all
            its levels are refitted.

        Returns
        -------
        DataFrame
            `leverage`, as lme4's `hatvalues`; the standardised residual `std_resid`; and
            `cooks_distance` for the fixed effects. For a level, the first two are its rows' mean
            leverage and its standardised first random effect.
        """
        names = [part.name for part in self._spec.random]
        if level is not None:
            check_choice("level", level, names)
        if max_refits is not None:
            check_count("max_refits", max_refits)
        capabilities.check(self._design("influence").features | capabilities.given("influence"))
        with computing("Influence"):
            influence = Influence(self._fit, self._fitted("influence"))
            if level is None:
                return influence.rows(max_refits)
            return influence.levels(names.index(level), max_refits)

    def vif(self) -> pd.Series:
        """Each fixed term's variance inflation factor; for several columns, the generalised one.

        Returns
        -------
        Series
            The factor of each fixed term but the intercept.
        """
        return inflation(self._fit)
