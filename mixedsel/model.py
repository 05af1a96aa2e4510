"""The model and its three verbs."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from .checks import check_count, check_flags, check_known, check_number, generator
from .core.penalties import Penalty, as_penalty, penalty_name
from .core.relaxation import ValueFunction
from .core.solvers import SOLVERS, Settings
from .core.threads import serial_blas
from .core.types import Array, stack
from .design.arrays import from_arrays
from .design.build import build_design
from .design.design import Design
from .design.expressions import caller_namespace
from .design.reduced import Reduced
from .errors import ConvergenceWarning, OptionError, check_choice, warn
from .progress import Progress
from .results import report
from .results.fit import LiveFit
from .results.mixed import MixedResults
from .results.regularized import RegularizedResults
from .results.selected import SelectionResults, results_of
from .selection.fitting import Assessed
from .selection.options import Options, grid, term_names
from .selection.regularized import Problem, Strength
from .selection.select import select
from .selection.space import Rules

Terms = str | Sequence[str]


def _options_of(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.default is not p.empty]


def _refuse(unknown: Mapping[str, Any], function: Callable[..., Any]) -> None:
    if unknown:
        check_known(unknown, _options_of(function), function.__qualname__.removesuffix(".__init__"))


class MixedModel:
    """A linear mixed model, built from arrays or by `from_formula`.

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
    re_cov, obs_var, obs_se, obs_cov, weights, missing
        As in `from_formula`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        re_cov: str = "full",
        obs_var: Any = None,
        obs_se: Any = None,
        obs_cov: Mapping[Any, Any] | None = None,
        weights: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        _refuse(unknown, MixedModel.__init__)
        frame, formula, re_formula, names = from_arrays(endog, exog, exog_re)
        noise = {"obs_var": obs_var, "obs_se": obs_se, "obs_cov": obs_cov, "weights": weights}
        design = build_design(
            formula,
            frame,
            groups=groups,
            re_formula=re_formula,
            vc_formula=None,
            re_cov=re_cov,
            noise_options=noise,
            missing=missing,
            namespace={},
        )
        self._design = replace(design, spec=replace(design.spec, arrays=names))

    @classmethod
    def _of(cls, design: Design) -> Self:
        model = cls.__new__(cls)
        model._design = design
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        *,
        groups: Any = None,
        vc_formula: Mapping[str, str] | None = None,
        re_cov: str = "full",
        obs_var: Any = None,
        obs_se: Any = None,
        obs_cov: Mapping[Any, Any] | None = None,
        weights: Any = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> Self:
        """Build a model from a formula and a table.

        Parameters
        ----------
        formula
            Such as `"y ~ x1 + x2 + (x1 | g)"`, with any number of bars.
        data
            A pandas, polars or pyarrow table, or a dict of columns. It is never changed.
        re_formula, groups, vc_formula
            The random effects as statsmodels takes them, in place of bars. `groups` is a column
            name, an array, or a Series that is matched by its index.
        re_cov
            `"full"`, or `"diagonal"` to make every bar act as `||`.
        obs_var, obs_se
            Known noise variances or standard errors: a column name, an array or a number.
        obs_cov
            A dict from each group to its known noise covariance matrix, in the order of its rows.
        weights
            Precision weights as in lme4: a row's noise variance is σ² / weight.
        missing
            `"drop"` or `"raise"`, for rows with a missing value in a column that the model uses.
        context
            Functions and constants for the formula; by default those visible to the caller.
        """
        _refuse(unknown, MixedModel.from_formula)
        noise = {"obs_var": obs_var, "obs_se": obs_se, "obs_cov": obs_cov, "weights": weights}
        return cls._of(
            build_design(
                formula,
                data,
                groups=groups,
                re_formula=re_formula,
                vc_formula=vc_formula,
                re_cov=re_cov,
                noise_options=noise,
                missing=missing,
                namespace=caller_namespace() if context is None else context,
            )
        )

    @property
    def formula(self) -> str:
        """The model as a formula with bars."""
        return str(self._design.spec.formula)

    @property
    def nobs(self) -> int:
        """The number of complete rows."""
        return len(self._design.response)

    @property
    def endog(self) -> Array:
        """The response on the complete rows."""
        return self._design.response.copy()

    @property
    def exog(self) -> Array:
        """The fixed design, rows × `exog_names`."""
        return stack(self._design.data.fixed, self.nobs).T

    @property
    def exog_names(self) -> list[str]:
        """The names of the fixed columns."""
        return self._design.spec.fixed_names()

    @cached_property
    def _reduced(self) -> Reduced:
        reduced = Reduced.of(self._design)
        if len(reduced.design.spec.aliased) > len(self._design.spec.aliased):
            warn(report.aliased_notes(reduced.design.spec.aliased_names())[0])
        return reduced

    def fit(self, reml: bool = True, **unknown: Any) -> MixedResults:
        """Fit every term, by REML or else by ML."""
        _refuse(unknown, MixedModel.fit)
        check_flags(reml=reml)
        with serial_blas():
            fit = LiveFit(Assessed(self._reduced), bool(reml))
        report.warn_of_problems(fit)
        return MixedResults(fit)

    def select(
        self,
        penalty: str | Penalty = "alasso",
        *,
        criterion: str = "adaptive_bic",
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
        **unknown: Any,
    ) -> SelectionResults:
        """Choose which of the formula's fixed and random terms belong, and fit that model.

        Parameters
        ----------
        penalty
            For the path that proposes models: `"alasso"`, `"l0"`, `"l1"`, `"scad"`, `"mcp"`,
            `"cad"`, or a `Penalty`.
        criterion
            `"adaptive_bic"`, `"bic"`, `"aic"`, `"aicc"`, `"ebic"`, `"jones_bic"`, `"caic"`, or
            `"cv"` for five folds of whole groups.
        solver, eta, lams
            The path's algorithm, and its values of η and λ. These are in units of a typical
            standard error, and are chosen from the data by default.
        polish
            Whether a local search follows the path.
        keep, keep_re
            Terms that always stay. `keep_re` may be a dict by grouping factor.
        select_intercepts
            Whether the fixed and random intercepts are candidates too.
        marginality
            Whether an interaction keeps its main effects, on its own side.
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
        n_jobs
            The default number of workers for `SelectionResults.stability`. One selection uses
            threads by itself where they pay.
        random_state
            The seed for splits and folds, as in scikit-learn. Nothing else is random.
        progress
            True or False; by default a bar appears on long work in a terminal or notebook.
        """
        _refuse(unknown, MixedModel.select)
        check_flags(reml=reml)
        check_choice("inference", inference, ("naive", "split"))
        kept = term_names("keep", keep), term_names("keep_re", keep_re)
        rules = Rules(
            *kept, select_intercepts, marginality, random_needs_fixed, max_fixed, max_random
        )
        grids = grid("eta", eta, positive=True), grid("lams", lams, positive=False)
        options = Options(
            as_penalty(penalty), rules, criterion, solver, *grids, polish, resample_by
        )
        with serial_blas(), Progress(progress, "Selecting", "steps") as bar:
            split, rng = inference == "split", generator(random_state)
            outcome = select(self._reduced, options, split, rng, bar.advance)
            return results_of(outcome, self._reduced.design, options, bool(reml), n_jobs)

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
        _refuse(unknown, MixedModel.fit_regularized)
        check_choice("solver", solver, SOLVERS)
        check_choice("hessian", hessian, ("semidefinite", "exact"))
        check_flags(
            standardize=standardize, select_intercepts=select_intercepts, accelerate=accelerate
        )
        chosen, lam_re = as_penalty(penalty), lam if lam_re is None else lam_re
        strength = Strength.checked(chosen, lam, lam_re, k, k_re)
        if (step is not None and not solver.startswith("pgd")) or (mu and solver != "pgd-relaxed"):
            raise OptionError(
                "step goes with solver='pgd' or 'pgd-relaxed', and mu with the latter."
            )
        settings = Settings(
            solver=solver,
            eta=check_number("eta", eta, positive=True),
            tol=check_number("tol", tol),
            max_iter=None if max_iter is None else check_count("max_iter", max_iter, 1),
            step=None if step is None else check_number("step", step, positive=True),
            mu=check_number("mu", mu),
            exact_hessian=hessian == "exact",
            accelerate=accelerate,
        )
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
        return RegularizedResults(self, problem, solution, shown)

    @cached_property
    def _problems(self) -> dict[str, Problem]:
        return {}

    def _problem(self, rules: Rules, standardize: bool) -> Problem:
        """The last problem is kept, since penalised fits come in runs over λ and η."""
        key, known = repr((rules, standardize)), self._problems
        if (problem := known.get(key)) is None:
            known.clear()
            known[key] = problem = Problem.of(self._reduced, rules, standardize)
        return problem

    def value_function(self, eta: float, mu: float = 0.0) -> ValueFunction:
        """The paper's value function u(w) of this model, unstandardised and with a diagonal Γ."""
        return ValueFunction(self._problem(Rules(marginality=False), False).objective, eta, mu)

    def __getstate__(self) -> dict[str, Any]:
        return {"_design": self._design.bare()}

    def __repr__(self) -> str:
        return f"<MixedModel: {self.formula}>"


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


_BUILDING, _SELECTING = _options_of(MixedModel.from_formula), _options_of(MixedModel.select)
