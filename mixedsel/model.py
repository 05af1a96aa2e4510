"""The model and its three verbs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from . import capabilities
from .building import ModelData
from .checks import (
    check_count,
    check_flags,
    check_known,
    generator,
    grid,
    is_flag,
    options_of,
    refuse_unknown,
    term_names,
)
from .core.compiled import computing, serial_blas
from .core.relaxation import Penalty, ValueFunction, as_penalty, penalty_name
from .criteria import Rules
from .design import Contender, Design, usable
from .display import report
from .docstrings import inherit_parameters
from .errors import ConvergenceWarning, OptionError, check_choice, warn
from .estimation import (
    TESTS,
    FittedModel,
    FullRankModel,
    PenalisedProblem,
    Strength,
    best_family,
    check_quadrature,
    check_tests,
    fit_for,
    solver_options,
)
from .inference import many_table
from .postselection import gaps_of
from .results import MixedResults, RegularizedResults, SelectionResults
from .selection import Selection, SelectionOptions, Selector, run_search, select_family, selected

Terms = str | Sequence[str]


class MixedModel(ModelData):
    """A linear or generalised linear mixed model, built from arrays or by `from_formula`.

    Parameters
    ----------
    endog : array-like
        The response.
    exog : array-like
        The fixed design. As in statsmodels no intercept is added; a column of ones is one.
    groups : array-like
        Each row's group.
    exog_re : array-like, optional
        The random design; by default a random intercept.
    re_cov, missing, correlation, noise_formula, family, link, zero_formula, zero : str, optional
        As in `from_formula`.
    priors : dict or "weak", optional
        As in `from_formula`.
    obs_var, obs_se, obs_cov, weights, time, trials, offset, exposure : array-like, optional
        As in `from_formula`.
    coordinates, nugget, order, within, level_cov : various, optional
        As in `from_formula`.
    """

    @cached_property
    def _independent_columns(self) -> FullRankModel:
        return FullRankModel.of(self._design)

    @cached_property
    def _full_rank(self) -> FullRankModel:
        self._warn_of_aliased(self._independent_columns.design)
        return self._independent_columns

    def _warn_of_aliased(self, design: Design) -> None:
        if len(design.spec.aliased) > len(self._design.spec.aliased):
            warn(report.aliased_notes(design.spec.aliased_names())[0])

    def _contenders(self, tests: str, quadrature: int) -> Sequence[Contender]:
        """The families to choose among, of those that can go with these options."""
        nodes = check_count("quadrature", quadrature, 1)
        check_choice("tests", tests, TESTS)
        return usable(self._design.spec, capabilities.given(tests, quadrature=nodes > 1))

    def _check(self, method: str) -> None:
        capabilities.check(self._design.features | capabilities.given(method))

    def fit(
        self,
        reml: bool = True,
        *,
        quadrature: int = 1,
        tests: str = "satterthwaite",
        **unknown: Any,
    ) -> MixedResults:
        """Fit every term. With `family="auto"` or a list, the family with the lowest BIC is taken.

        Parameters
        ----------
        reml : bool, default True
            Whether a Gaussian model is fitted by REML, or else by ML as the other families are.
        quadrature : int, default 1
            The points of adaptive Gauss-Hermite quadrature for each effect, for one grouping factor
            with up to three. 1 is Laplace's approximation.
        tests : str, default "satterthwaite"
            What all standard errors, tests and intervals follow: `"satterthwaite"`,
            `"kenward-roger"`, `"cr2"` for errors robust within the outermost groups,
            `"knapp-hartung"` with known variances, or `"z"`.

        Returns
        -------
        MixedResults
            The estimates, with their tests, predictions, checks and plots.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("sleepstudy")
        >>> model = mixedsel.MixedModel.from_formula("Reaction ~ Days + (Days | Subject)", data)
        >>> model.fit().params.round(2).to_dict()
        {'Intercept': 251.41, 'Days': 10.47}

        References
        ----------
        Bates, Mächler, Bolker and Walker (2015). Fitting linear mixed-effects models using lme4.
        Journal of Statistical Software 67(1).

        Kuznetsova, Brockhoff and Christensen (2017). lmerTest package: tests in linear mixed
        effects models. Journal of Statistical Software 82(13).
        """
        refuse_unknown(unknown, MixedModel, "fit")
        check_flags(reml=reml)
        with computing("Fitting"):
            if self._design.spec.contenders:
                contenders = self._contenders(tests, quadrature)
                model, families = best_family(self._design, contenders, quadrature)
                self._warn_of_aliased(model.design)
            else:
                model, families = FittedModel(self._full_rank, None, quadrature), None
            fit = fit_for(model, reml, tests, families)
        report.warn_of_problems(fit)
        return MixedResults(fit, type(self))

    def fit_many(
        self,
        responses: Any,
        reml: bool = True,
        n_jobs: int | None = None,
        *,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Fit the same terms to each column of a table, in place of the formula's response.

        Parameters
        ----------
        responses : table or array-like
            Numbers for the model's rows, matched by index if it is a DataFrame. Each is fitted
            where it is not missing.
        reml : bool, default True
            Whether a Gaussian model is fitted by REML, or else by ML.
        n_jobs : int, optional
            Workers for the fits that go one by one; see the manual on inference.
        progress : bool, optional
            Whether to show a progress bar. By default one appears on long work in a terminal or
            notebook.

        Returns
        -------
        DataFrame
            `response`, the columns of `tidy`, and each fit's `llf`, `nobs` and `converged`.
        """
        check_flags(reml=reml)
        self._check("fit_many")
        with serial_blas():
            return many_table(self._full_rank, responses, bool(reml), n_jobs, progress)

    def select(
        self,
        penalty: str | Penalty = "alasso",
        *,
        criterion: str = "bayes",
        solver: str = "msr3-fast",
        eta: float | Sequence[float] | None = None,
        lams: Sequence[float] | None = None,
        polish: bool = True,
        keep: Terms = (),
        keep_re: Terms | Mapping[str, Terms] = (),
        select_intercepts: bool = False,
        marginality: bool = True,
        random_needs_fixed: bool = False,
        max_fixed: int | None = None,
        max_random: int | None = None,
        inference: str = "naive",
        resample_by: str | None = None,
        reml: bool = True,
        n_jobs: int | None = None,
        random_state: Any = 0,
        progress: bool | None = None,
        fdr: float | None = None,
        keep_noise: bool = False,
        quadrature: int = 1,
        tests: str = "satterthwaite",
        keep_zero: bool | Terms = False,
        **unknown: Any,
    ) -> SelectionResults:
        """Choose which of the formula's fixed and random terms belong, and fit that model.

        Parameters
        ----------
        penalty : str or Penalty, default "alasso"
            For the path that proposes models: `"alasso"`, `"l0"`, `"l1"`, `"scad"`, `"mcp"`,
            `"cad"`, or a `Penalty`.
        criterion : str, default "bayes"
            `"bayes"`, `"adaptive_bic"`, `"bic"`, `"aic"`, `"aicc"`, `"ebic"`, `"jones_bic"`,
            `"caic"`, or `"cv"` for five folds of whole groups.
        solver : str, default "msr3-fast"
            The path's algorithm: `"msr3-fast"`, `"msr3"`, `"pgd-relaxed"` or `"pgd"`.
        eta : float or list of float, optional
            The paths' values of the coupling η, in units of a typical information; by default 0.1
            and 1.
        lams : list of float, optional
            The paths' values of λ, in units of a typical standard error; by default chosen from the
            data.
        polish : bool, default True
            Whether a local search follows the path.
        keep : str or list of str, optional
            Fixed terms that always stay.
        keep_re : str, list of str or dict, optional
            Random terms that always stay; a dict names them by grouping factor.
        select_intercepts : bool, default False
            Whether the fixed and random intercepts are candidates too.
        marginality : bool, default True
            Whether an interaction keeps its main effects, and a power its lower powers, on its own
            side.
        random_needs_fixed : bool, default False
            Whether a random slope keeps its fixed effect.
        max_fixed : int, optional
            The most fixed terms to select. Kept ones count, but not intercepts that always stay.
        max_random : int, optional
            The most random terms, likewise.
        inference : str, default "naive"
            `"naive"`; `"selective"` for the summary and `tidy` to show the intervals of
            `SelectionResults.selective`; or `"split"` to select on half of the groups and estimate
            on the others.
        resample_by : str, optional
            The grouping factor whose levels are held out; needed only if the factors are crossed.
        reml : bool, default True
            Whether the reported fit is by REML. Models are always compared by ML.
        n_jobs : int, optional
            The default number of workers for `SelectionResults.stability`. One selection uses
            threads by itself where they pay.
        random_state : int, Generator or RandomState, default 0
            The seed for splits and folds, as in scikit-learn. Nothing else is random.
        progress : bool, optional
            True or False; by default a bar appears on long work in a terminal or notebook.
        fdr : float, optional
            In place of the model with the lowest criterion, report the largest one whose expected
            share of false terms is at most this.
        keep_noise : bool, default False
            Whether the correlation, its nugget and the terms of `noise_formula` all stay.
        quadrature : int, default 1
            The number of quadrature points for the reported fit. Models are compared by Laplace's
            approximation.
        tests : str, default "satterthwaite"
            The reported fit's tests: `"satterthwaite"`, `"kenward-roger"`, `"cr2"`,
            `"knapp-hartung"` or `"z"`.
        keep_zero : bool, str or list of str, default False
            Whether the whole zero part stays, or those of its terms that do. `"Intercept"` stands
            for the part itself.

        Returns
        -------
        SelectionResults
            The fit of the chosen model, with `selected_fixed`, `selected_random`, each term's
            probability in `inclusion`, the rival `candidates` and the `path`.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("sleepstudy")
        >>> model = mixedsel.MixedModel.from_formula("Reaction ~ Days + (Days | Subject)", data)
        >>> model.select(criterion="bic").selected_fixed
        ['Intercept', 'Days']

        References
        ----------
        Aravkin, Burke, Sholokhov and Zheng. Analysis of relaxation methods for feature selection in
        mixed effects models.

        Johnson and Rossell (2012). Bayesian model selection in high-dimensional settings. Journal
        of the American Statistical Association 107, 649–660.
        """
        refuse_unknown(unknown, MixedModel, "select")
        check_flags(reml=reml)
        contenders = self._design.spec.contenders and self._contenders(tests, quadrature)
        first = self._design.as_contender(contenders[0]) if contenders else self._design
        check_quadrature(first.spec, quadrature)
        check_tests(tests, first, reml)
        check_choice("inference", inference, ("naive", "selective", "split"))
        kept = term_names("keep", keep), term_names("keep_re", keep_re)
        rules = Rules(
            *kept,
            select_intercepts,
            marginality,
            random_needs_fixed,
            max_fixed,
            max_random,
            keep_noise,
            keep_fixed_groups=criterion != "cv",  # A held-out group has no fixed effect.
            keep_zero=self._kept_zero(keep_zero),
        )
        grids = grid("eta", eta, positive=True), grid("lams", lams, positive=False)
        options = SelectionOptions(
            as_penalty(penalty), rules, criterion, solver, *grids, polish, resample_by, fdr
        )
        with computing("Selecting", progress):
            split, rng = inference == "split", generator(random_state)
            if contenders:
                found = select_family(self._design, contenders, options, split, rng)
                selector, outcome, design, families = found
            else:
                design, families = self._design, None
                whole = FullRankModel.for_selection(
                    design, rules, lambda: self._independent_columns
                )
                selector = Selector(whole, options, split, rng)
                outcome = selected(selector, run_search(selector.contest))
            self._warn_of_aliased(selector.whole.design)
            if collinear := selector.whole.collinear():
                warn(report.collinear_note(collinear))
            model = outcome.model
            if obstacle := check_quadrature(model.design.spec, quadrature):
                warn(str(obstacle))
            elif quadrature > 1:
                model = FittedModel(model.full_rank, model.place, quadrature)
            fit = fit_for(model, reml, tests, families)
        report.warn_of_problems(fit)
        selection = Selection.of(selector, outcome, design, n_jobs, collinear, families)
        with computing("Checking the family", progress and None):
            selection.warn_of_overdispersion()
        if inference == "selective":
            with serial_blas():
                selection = replace(selection, gaps=gaps_of(outcome, fit.estimates, progress))
        return SelectionResults(fit, type(self), selection)

    def _kept_zero(self, given: Any) -> Any:
        kept = (bool(given) or ()) if is_flag(given) else term_names("keep_zero", given)
        if kept and not self._design.spec.formula.zero:
            raise OptionError("keep_zero needs a zero part; pass zero_formula, as '~1'.")
        return kept

    def fit_regularized(
        self,
        penalty: str | Penalty,
        lam: float | None = None,
        *,
        lam_re: float | None = None,
        k: int | None = None,
        k_re: int | None = None,
        eta: float = 1.0,
        solver: str = "msr3-fast",
        standardize: bool = True,
        keep: Terms = (),
        keep_re: Terms | Mapping[str, Terms] = (),
        gamma_max: Any = None,
        tol: float = 1e-6,
        max_iter: int | None = None,
        select_intercepts: bool = False,
        step: float | None = None,
        mu: float = 0.0,
        hessian: str = "semidefinite",
        accelerate: bool = True,
        **unknown: Any,
    ) -> RegularizedResults:
        """Solve the paper's penalised problem once, with a diagonal Γ.

        Parameters
        ----------
        penalty : str or Penalty
            `"l0"`, `"l1"`, `"alasso"`, `"scad"`, `"mcp"`, `"cad"`, or a `Penalty`.
        lam : float, optional
            The penalty's strength λ on the fixed effects. The likelihood is a sum over the rows,
            not a mean.
        lam_re : float, optional
            Its strength on the variances; by default `lam`.
        k : int, optional
            For `"l0"`, the most penalised fixed terms, in place of λ. A side with neither goes
            unpenalised.
        k_re : int, optional
            The same for the random terms.
        eta : float, default 1.0
            The coupling between the dense and the sparse estimates.
        solver : str, default "msr3-fast"
            `"msr3-fast"`, `"msr3"`, `"pgd-relaxed"` or `"pgd"`.
        standardize : bool, default True
            Whether y and the columns are scaled to unit variance for the fit. False is the paper's
            objective to the letter.
        keep : str or list of str, optional
            Fixed terms that always stay.
        keep_re : str, list of str or dict, optional
            Random terms that always stay; a dict names them by grouping factor.
        gamma_max : float or array-like, optional
            A number, or one for each random column. A variance above it ends the fit as poorly
            posed.
        tol : float, default 1e-06
            The distance from stationarity, in standard errors, that counts as converged.
        max_iter : int, optional
            By default 2,000 for `"msr3-fast"`, 5,000 for `"pgd-relaxed"`, and otherwise 20,000.
        select_intercepts : bool, default False
            Whether the fixed and random intercepts are candidates too.
        step : float, optional
            A fixed step for the two proximal gradient solvers, in place of backtracking.
        mu : float, default 0.0
            The barrier parameter of `"pgd-relaxed"`.
        hessian : str, default "semidefinite"
            `"semidefinite"` or `"exact"`, for the interior-point steps.
        accelerate : bool, default True
            Whether the interior-point solvers finish by Newton's method once the support settles.

        Returns
        -------
        RegularizedResults
            The sparse estimates, and how the solver ended.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("sleepstudy")
        >>> model = mixedsel.MixedModel.from_formula("Reaction ~ Days + (Days | Subject)", data)
        >>> model.fit_regularized("l0", k=1, k_re=0).selected_random
        {'Subject': ['Intercept']}

        References
        ----------
        Aravkin, Burke, Sholokhov and Zheng. Analysis of relaxation methods for feature selection in
        mixed effects models.
        """
        refuse_unknown(unknown, MixedModel, "fit_regularized")
        self._check("fit_regularized")
        check_flags(standardize=standardize, select_intercepts=select_intercepts)
        chosen, lam_re = as_penalty(penalty), lam if lam_re is None else lam_re
        strength = Strength.checked(chosen, lam, lam_re, k, k_re)
        settings = solver_options(solver, eta, tol, max_iter, step, mu, hessian, accelerate)
        kept = term_names("keep", keep), term_names("keep_re", keep_re)
        with computing("Fitting"):
            problem = self._problem(Rules(*kept, select_intercepts, marginality=False), standardize)
            solution = problem.solve(chosen, strength, settings, gamma_max)
        if not solution.converged:
            warn(f"The penalised fit stopped because {solution.message}.", ConvergenceWarning)
        shown = {
            "Penalty": penalty_name(chosen),
            **strength._asdict(),
            "eta": eta,
            "Solver": solver,
        }
        results = RegularizedResults(problem.report(solution, shown), type(self))
        results.model = self
        return results

    @cached_property
    def _problems(self) -> dict[str, PenalisedProblem]:
        return {}

    def _problem(self, rules: Rules, standardize: bool) -> PenalisedProblem:
        """The last problem is kept, since penalised fits come in runs over λ and η."""
        key, known = repr((rules, standardize)), self._problems
        if (problem := known.get(key)) is None:
            known.clear()
            known[key] = problem = PenalisedProblem.of(self._full_rank, rules, standardize)
        return problem

    def value_function(self, eta: float, mu: float = 0.0) -> ValueFunction:
        """The paper's value function u(w) of this model, unstandardised and with a diagonal Γ.

        Parameters
        ----------
        eta : float
            The coupling η between the dense and the sparse estimates.
        mu : float, default 0.0
            The barrier parameter μ.

        Returns
        -------
        ValueFunction
            The function, with its gradient, its solution map and that map's Jacobian.
        """
        self._check("value_function")
        return ValueFunction(self._problem(Rules(marginality=False), False).objective, eta, mu)


def from_formula(
    formula: str, data: Any, re_formula: str | None = None, **options: Any
) -> SelectionResults:
    """Choose which fixed and random effects belong in a mixed model, and fit that model.

    Write the largest model that you would consider. In `"y ~ x1 + x2 + (x1 | g)"`, the candidates
    are the fixed effects of x1 and x2, and a slope of x1 that varies between the levels of g. This
    function is `MixedModel.from_formula` followed by `MixedModel.select`, and takes the options of
    both. To fit every term, call `MixedModel.from_formula(...).fit()`.

    Parameters
    ----------
    formula, data, re_formula, **options : various
        See `MixedModel.from_formula` and `MixedModel.select`.

    Returns
    -------
    SelectionResults
        The fit of the chosen model. `summary()` shows it, `selected_fixed` and `selected_random`
        name its terms, and `inclusion` has each candidate's probability of belonging.

    Examples
    --------
    >>> import mixedsel
    >>> data = mixedsel.datasets.load("sleepstudy")
    >>> mixedsel.from_formula("Reaction ~ Days + (Days | Subject)", data).selected_random
    {'Subject': ['Intercept', 'Days']}

    References
    ----------
    Aravkin, Burke, Sholokhov and Zheng. Analysis of relaxation methods for feature selection in
    mixed effects models.
    """
    check_known(options, _BUILDING + _SELECTING, "from_formula")
    building = {name: options.pop(name) for name in _BUILDING if name in options}
    return MixedModel.from_formula(formula, data, re_formula, **building).select(**options)


_BUILDING, _SELECTING = options_of(MixedModel.from_formula), options_of(MixedModel.select)
inherit_parameters(from_formula, MixedModel.from_formula, MixedModel.select)
