"""The model and its three verbs."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from . import capabilities
from .building import ModelData
from .checks import (
    check_flags,
    check_known,
    generator,
    grid,
    options_of,
    refuse_unknown,
    term_names,
)
from .core.compiled import serial_blas
from .core.relaxation import Penalty, ValueFunction, as_penalty, penalty_name
from .criteria import Rules
from .design import Design
from .display import report
from .errors import ConvergenceWarning, check_choice, warn
from .estimation import (
    FittedModel,
    FullRankModel,
    PenalisedProblem,
    Strength,
    check_quadrature,
    check_tests,
    fit_for,
    solver_options,
)
from .inference import many_table
from .progress import Progress
from .results import MixedResults, RegularizedResults, SelectionResults
from .selection import Selection, SelectionOptions, select

Terms = str | Sequence[str]


class MixedModel(ModelData):
    """A linear or generalised linear mixed model, built from arrays or by `from_formula`.

    Parameters
    ----------
    endog
        The response.
    exog
        The fixed design. As in statsmodels no intercept is added; a column of ones is one.
    groups
        Each row's group.
    exog_re
        The random design; by default a random intercept.
    re_cov, obs_var, obs_se, obs_cov, weights, missing, correlation, time, noise_formula
        As in `from_formula`.
    family, link, trials, offset, exposure
        Likewise.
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

    def fit(
        self,
        reml: bool = True,
        *,
        quadrature: int = 1,
        tests: str = "satterthwaite",
        **unknown: Any,
    ) -> MixedResults:
        """Fit every term.

        Parameters
        ----------
        reml
            Whether a Gaussian model is fitted by REML, or else by ML as the other families are.
        quadrature
            The points of adaptive Gauss-Hermite quadrature for each effect, for one grouping factor
            with up to three. 1 is Laplace's approximation.
        tests
            What all standard errors, tests and intervals follow: `"satterthwaite"`,
            `"kenward-roger"`, `"cr2"` for errors robust within the outermost groups,
            `"knapp-hartung"` with known variances, or `"z"`.
        """
        refuse_unknown(unknown, MixedModel, "fit")
        check_flags(reml=reml)
        with serial_blas():
            fit = fit_for(FittedModel(self._full_rank, None, quadrature), reml, tests)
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
        responses
            Numbers for the model's rows, matched by index if it is a DataFrame. Each is fitted
            where it is not missing.
        n_jobs
            Workers for the fits that go one by one; see the manual on inference.

        Returns
        -------
        DataFrame
            `response`, the columns of `tidy`, and each fit's `llf`, `nobs` and `converged`.
        """
        check_flags(reml=reml)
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
        **unknown: Any,
    ) -> SelectionResults:
        """Choose which of the formula's fixed and random terms belong, and fit that model.

        Parameters
        ----------
        penalty
            For the path that proposes models: `"alasso"`, `"l0"`, `"l1"`, `"scad"`, `"mcp"`,
            `"cad"`, or a `Penalty`.
        criterion
            `"bayes"`, `"adaptive_bic"`, `"bic"`, `"aic"`, `"aicc"`, `"ebic"`, `"jones_bic"`,
            `"caic"`, or `"cv"` for five folds of whole groups.
        fdr
            In place of the model with the lowest criterion, report the largest one whose expected
            share of false terms is at most this.
        solver, eta, lams
            The path's algorithm, and its values of η and λ. These are in units of a typical
            standard error, and are chosen from the data by default.
        polish
            Whether a local search follows the path.
        keep, keep_re
            Terms that always stay. `keep_re` may be a dict by grouping factor.
        keep_noise
            Whether the correlation and the terms of `noise_formula` all stay.
        select_intercepts
            Whether the fixed and random intercepts are candidates too.
        marginality
            Whether an interaction keeps its main effects, and a power its lower powers, on its
            own side.
        random_needs_fixed
            Whether a random slope keeps its fixed effect.
        max_fixed, max_random
            The most terms to select, kept ones included, but not intercepts that always stay.
        inference
            `"naive"`, or `"split"` to select on half of the groups and estimate on the others.
        resample_by
            The grouping factor whose levels are held out; needed only if the factors are crossed.
        reml
            Whether the reported fit is by REML. Models are always compared by ML.
        quadrature, tests
            As in `fit`, for the reported fit. Models are compared by Laplace's approximation.
        n_jobs
            The default number of workers for `SelectionResults.stability`. One selection uses
            threads by itself where they pay.
        random_state
            The seed for splits and folds, as in scikit-learn. Nothing else is random.
        progress
            True or False; by default a bar appears on long work in a terminal or notebook.
        """
        refuse_unknown(unknown, MixedModel, "select")
        check_flags(reml=reml)
        check_quadrature(self._design.spec, quadrature)
        check_tests(tests, self._design, reml)
        check_choice("inference", inference, ("naive", "split"))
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
        )
        grids = grid("eta", eta, positive=True), grid("lams", lams, positive=False)
        options = SelectionOptions(
            as_penalty(penalty), rules, criterion, solver, *grids, polish, resample_by, fdr
        )
        with serial_blas(), Progress(progress, "Selecting", "steps") as bar:
            split, rng = inference == "split", generator(random_state)
            whole = FullRankModel.for_selection(
                self._design, rules, lambda: self._independent_columns
            )
            self._warn_of_aliased(whole.design)
            if collinear := whole.collinear():
                warn(report.collinear_note(collinear))
            outcome = select(whole, options, split, rng, bar.advance)
            model = outcome.model
            if obstacle := check_quadrature(model.design.spec, quadrature):
                warn(str(obstacle))
            elif quadrature > 1:
                model = FittedModel(model.full_rank, model.place, quadrature)
            fit = fit_for(model, reml, tests)
        report.warn_of_problems(fit)
        selection = Selection.of(
            outcome, whole.design.spec, self._design, options, n_jobs, collinear
        )
        return SelectionResults(fit, type(self), selection)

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
        penalty
            `"l0"`, `"l1"`, `"alasso"`, `"scad"`, `"mcp"`, `"cad"`, or a `Penalty`.
        lam, lam_re
            The penalty's strength on the fixed effects and on the variances; `lam_re` defaults to
            `lam`. The likelihood is a sum over the rows, not a mean.
        k, k_re
            For `"l0"`, the most penalised terms on each side, in place of λ. A side with neither
            goes unpenalised.
        eta
            The coupling between the dense and the sparse estimates.
        solver
            `"msr3-fast"`, `"msr3"`, `"pgd-relaxed"` or `"pgd"`.
        standardize
            Whether y and the columns are scaled to unit variance for the fit. False is the paper's
            objective to the letter.
        keep, keep_re, select_intercepts
            The unpenalised terms, as in `select`.
        gamma_max
            A number, or one for each random column. A variance above it ends the fit as poorly
            posed.
        tol
            The distance from stationarity, in standard errors, that counts as converged.
        max_iter
            By default 2,000 for `"msr3-fast"`, 5,000 for `"pgd-relaxed"`, and otherwise 20,000.
        step
            A fixed step for the two proximal gradient solvers, in place of backtracking.
        mu
            The barrier parameter of `"pgd-relaxed"`.
        hessian
            `"semidefinite"` or `"exact"`, for the interior-point steps.
        accelerate
            Whether the interior-point solvers finish by Newton's method once the support settles.
        """
        refuse_unknown(unknown, MixedModel, "fit_regularized")
        check_flags(standardize=standardize, select_intercepts=select_intercepts)
        chosen, lam_re = as_penalty(penalty), lam if lam_re is None else lam_re
        strength = Strength.checked(chosen, lam, lam_re, k, k_re)
        settings = solver_options(solver, eta, tol, max_iter, step, mu, hessian, accelerate)
        kept = term_names("keep", keep), term_names("keep_re", keep_re)
        with serial_blas():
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
        """The paper's value function u(w) of this model, unstandardised and with a diagonal Γ."""
        capabilities.check(self._design.spec.features | capabilities.given("value_function"))
        return ValueFunction(self._problem(Rules(marginality=False), False).objective, eta, mu)


def from_formula(
    formula: str, data: Any, re_formula: str | None = None, **options: Any
) -> SelectionResults:
    """Build a model and select its terms.

    It takes the options of `MixedModel.from_formula` and of `MixedModel.select`.

    Examples
    --------
    >>> import mixedsel
    >>> data = mixedsel.datasets.load("sleepstudy")
    >>> mixedsel.from_formula("Reaction ~ Days + (Days | Subject)", data).selected_random
    {'Subject': ['Intercept', 'Days']}
    """
    check_known(options, _BUILDING + _SELECTING, "from_formula")
    building = {name: options.pop(name) for name in _BUILDING if name in options}
    return MixedModel.from_formula(formula, data, re_formula, **building).select(**options)


_BUILDING, _SELECTING = options_of(MixedModel.from_formula), options_of(MixedModel.select)
