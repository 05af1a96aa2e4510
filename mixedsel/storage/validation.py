"""Checking a file's state before anything is built on it. A fault raises ValueError."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .. import capabilities
from ..core.correlations import CORRELATIONS, MOST_VISITS
from ..core.families import MOST_LEVELS, ZERO_PARTS
from ..criteria import CRITERIA
from ..design import Design, Spec, checked_settings
from ..estimation import TESTS, Digest, StoredFit
from ..postselection import GAP_COLUMNS, Average
from .migrations import noise_terms_of
from .plain import ranges_length

_MOST_COLUMNS = 200_000  # Beyond a multiple of those that the file has numbers for.
_MOST_NAMES = 2**26  # Characters in the names of all columns.
_MOST_RANGE = 10**6
_REAL = int | float


class Each(NamedTuple):
    """A dict from names to values of one form."""

    form: Any


def require(condition: Any) -> None:
    if not condition:
        raise ValueError("the parts of the model do not fit together")


def _check(value: Any, form: Any) -> None:
    """A form is a type, [form] for a sequence, `Each`, or a dict of the forms of its keys."""
    if isinstance(form, Each):
        require(isinstance(value, dict))
        _check(list(value), [str])
        _check(list(value.values()), [form.form])
    elif isinstance(form, dict):
        for key, part in form.items():
            _check(value[key], part)
    elif isinstance(form, list):
        require(isinstance(value, list | tuple))
        for item in value:
            _check(item, form[0])
    else:
        require(isinstance(value, form))


def _floats(value: Any, *shape: int) -> None:
    require(isinstance(value, np.ndarray) and value.dtype == float and value.shape == shape)


def _numbers(value: Any, *shape: int) -> None:
    _floats(value, *shape)
    require(np.isfinite(value).all())


def _codes(value: Any, count: int, *shape: int) -> None:
    require(isinstance(value, np.ndarray) and value.dtype.kind == "i" and value.shape == shape)
    require(value.min() >= 0 and value.max() < count)


def _labels(value: Any, used: int = 0) -> None:
    """A range costs a file nothing, so it may not go far beyond the labels that are `used`."""
    require(isinstance(value, pd.Index) and value.is_unique and len(value))
    require(not isinstance(value, pd.RangeIndex) or len(value) <= _MOST_RANGE + 4 * used)


def check_constants(value: Any) -> None:
    """Check a formula's constants: the caller's variables, or what a transform learnt."""
    if ranges_length(value) > _MOST_RANGE:
        raise MemoryError


def check_spec(state: Mapping[str, Any], columns: int) -> None:
    """Check a spec, and that laying out its terms costs no more than so many columns may."""
    factor = {"text": str, "computed": bool}
    variable = {"columns": [str], "borrowed": [str], "names": [str], "state": dict}
    bar = {"keys": [str], "terms": [[int]], "correlated": bool}
    noise = {"option": str | None, "source": str | float | None}
    _check(state, {"response": factor, "variables": [factor | variable], "fixed": [[int]]})
    _check(state, {"bars": [bar], "aliased": [[str]], "noise": noise})
    require(state["noise"]["option"] in (None, "weights", "obs_var", "obs_se", "obs_cov", "trials"))
    _check([state.get("outcomes", ())], [[str | int | float]])
    _check(state.get("offset_columns", {}), Each(str))
    require(set(state.get("offset_columns", ())) <= {"offset", "exposure"})
    if family := state.get("family"):
        _check(family, {"name": str, "link": str})
        if scores := family.get("settings", {}).get("scores"):
            _check(scores, [float])
            require(1 < len(scores) <= MOST_LEVELS and (np.diff(scores) >= 1).all())
            require(all(score.is_integer() for score in scores))
    require(not state.get("contenders"))  # Only a model has them, and it is never in a file.
    zero = state.get("zero") or {"kind": None, "terms": []}
    _check(zero, {"terms": [[int]]})
    require(zero["kind"] in (ZERO_PARTS if zero["terms"] else [None]))
    require(not any(zero["terms"][:1]))
    require(state["noise"]["source"] is None or state["noise"]["option"] not in (None, "obs_cov"))
    require(state["bars"] and all(saved["keys"] for saved in state["bars"]))
    if state["arrays"] is not None:
        _check(state["arrays"], {"fixed": [str | None], "random": [str | None]})
    variables = state["variables"]
    require(len({(saved["text"], saved["computed"]) for saved in variables}) == len(variables))
    check_constants([saved["state"] for saved in variables])
    for each in variables:
        _check_variable(each)
    for levels in state["levels"].values():
        require(len(levels["codes"]) == len(levels["labels"]))
        for labels, codes in zip(levels["labels"], levels["codes"], strict=True):
            _labels(labels, len(codes))
            _codes(codes, len(labels), len(codes))
        require(pd.MultiIndex.from_arrays(levels["codes"]).is_unique)

    count = length = 0
    widths = [max(len(saved["names"]), 1 + (saved["contrasts"] is not None)) for saved in variables]
    longest = [
        max(map(len, [*saved["names"], *(saved["reduced_names"] or ())])) for saved in variables
    ]
    noise = noise_terms_of(state)
    _check_noise_terms(noise, variables, state["levels"])
    _check(state.get("related", {}), Each({"variance": float}))
    for name, related in state.get("related", {}).items():
        _labels(related["labels"])
        require(len(state["levels"][name]["labels"]) == 1 and 0 < related["variance"] < np.inf)
    for terms in (
        state["fixed"],
        noise["terms"],
        zero["terms"],
        *(saved["terms"] for saved in state["bars"]),
    ):
        require(len(set(map(frozenset, terms))) == len(terms))
        for term in terms:
            require(len(set(term)) == len(term) <= 64 and min(term, default=0) >= 0)
            count += (width := prod(widths[j] for j in term))
            length += width * sum(longest[j] for j in term)
    count += len(state["bars"]) ** 2
    if count > _MOST_COLUMNS + 8 * columns or length > _MOST_NAMES:
        raise MemoryError


def _check_noise_terms(noise: Mapping[str, Any], variables: Sequence[Any], groups: Any) -> None:
    _check(noise, {"places": [int], "terms": [[int]], "nugget": bool, "within": str | None})
    name, places = noise["correlation"], noise["places"]
    require(name in (CORRELATIONS if places else [None]) and noise["within"] in (None, *groups))
    options = CORRELATIONS[name].options if name else ()
    given = {key: noise[key] for key in ("order", "nugget", "within") if noise[key] is not None}
    checked_settings(name, given | dict.fromkeys(options[:1]))
    require(min(places, default=0) >= 0 and (len(places) < 2 or "coordinates" in options))
    for visits in (variables[j]["levels"] for j in places):
        require((visits is not None) == CORRELATIONS[name].by_visit)
        require(visits is None or 1 < len(visits) <= MOST_VISITS)


def _check_variable(variable: Mapping[str, Any]) -> None:
    size = len(variable["names"])
    require(size and (variable["computed"] or list(variable["columns"]) == [variable["text"]]))
    if variable["levels"] is not None:
        _labels(variable["levels"], size)
        require(len(variable["levels"]) == size and variable["contrasts"] is not None)
    require((variable["contrasts"] is None) == (variable["reduced_names"] is None))
    if variable["contrasts"] is not None:
        _check(variable["reduced_names"], [str])
        _numbers(variable["contrasts"], len(variable["reduced_names"]), size)
    _check([variable.get("boolean", False), variable.get("rowwise", True)], [bool])
    require(not variable.get("boolean") or (size == 1 and variable["contrasts"] is None))
    form = {"kind": str, "zone": str | None, "categories": pd.Index | None, "ordered": bool}
    _check(variable.get("types") or {}, Each(form | {"unit": str | None}))
    for name, kind in (variable.get("types") or {}).items():
        require(name in variable["columns"] and kind["zone"] != "")
        if kind["categories"] is not None:
            _labels(kind["categories"])


def _check_parts(spec: Spec) -> None:
    for variable in spec.variables.values():
        variable.expression.check_saved()
    require(capabilities.refusal(spec.features) is None)
    require(list(spec.levels) == [part.name for part in spec.random])
    require(all(len(spec.levels[part.name].labels) == len(part.keys) for part in spec.random))
    for columns in (spec.fixed, *(part.columns for part in spec.random)):
        require(len({column.name for column in columns}) == len(columns))
    weights, family = spec.formula.weights, spec.family
    for factor in (*spec.formula.offsets, *([weights] if weights else [])):
        require(spec.variables[factor].levels is None)
    require(not (weights and family.linear))
    require(spec.formula.zero.kind in (None, *spec.distribution.zero_parts))
    if family.has_thresholds:
        require(not spec.fixed[0].term and (not spec.outcomes or family.least >= 1))
        require(len(set(spec.levels_of_response())) == len(family.parameters) + 2)
    else:
        require(len(spec.outcomes) in (0, 2))


def check_design(design: Design) -> None:
    spec, nobs = design.spec, len(design.index)
    _check_parts(spec)
    _check(vars(design), {"index": pd.Index, "n_dropped": int, "n_zero_weight": int})
    _numbers(design.response, nobs)
    for factor, variable in spec.variables.items():
        if variable.levels is None:
            _numbers(design.values[factor], len(variable.names), nobs)
        else:
            _codes(design.values[factor], len(variable.levels), nobs)
    require(list(design.codes) == list(spec.levels))
    for name, levels in spec.levels.items():
        _codes(design.codes[name], len(levels), nobs)
        require(np.bincount(design.codes[name], minlength=len(levels)).all())
    _check(design.inputs, Each(np.ndarray | pd.api.extensions.ExtensionArray))
    require(all(values.shape == (nobs,) for values in design.inputs.values()))
    if (source := design.source) is not None:
        _check(vars(source), {"index": pd.Index, "response": [str], "obs_cov": dict | None})
        keys = [key for bar in spec.formula.bars for key in bar.keys]
        require({*source.response, *spec.columns(), *keys} <= set(source.columns))
        for present, values in source.columns.values():
            require(present.dtype == bool and present.shape == source.index.shape)
            require(values.shape == (present.sum(),))
    require(design.level_cov.keys() == spec.related.keys())
    for name, (labels, _) in spec.related.items():
        _numbers(design.level_cov[name].values, len(labels), len(labels))
    noise = design.noise
    require(noise.known is spec.noise.known)
    if noise.variances is not None:
        _numbers(noise.variances, nobs)
        require(noise.variances.min() > 0)
    require(design.trials.min() >= 1 and (design.weights is None or design.weights.min() > 0))
    require(spec.fitted_to(design.response).family.settings() == spec.family.settings())
    trials = design.trials if spec.noise.option == "trials" else None
    require(not any(rows.any() for rows, _ in spec.family.invalid(design.response, trials)))
    if noise.blocks is not None:
        (codes,) = design.codes.values()
        for block, size in zip(noise.blocks, np.bincount(codes), strict=True):
            _numbers(block, size, size)
            require(np.isfinite(np.linalg.cholesky(block)).all())


def check_fit(fit: StoredFit) -> None:
    spec, estimates = fit.spec, fit.estimates
    _check_parts(spec)
    p, q = len(spec.fixed), sum(len(part.columns) for part in spec.random)
    forms = dict.fromkeys(["reml", "converged", "singular", "unbounded", "identified"], bool)
    _check(vars(estimates), forms | dict.fromkeys(["scale", "llf", "residual"], _REAL))
    _check(
        vars(estimates), dict.fromkeys(["iterations", "nobs", "n_dropped", "n_zero_weight"], int)
    )
    _check(vars(fit), {"ml_llf": _REAL, "shares": [_REAL], "criteria": Each(_REAL)})
    _check(fit.fingerprints, [str])
    require(len(fit.fingerprints) == 3 and {"aic", "bic"} <= set(fit.criteria) <= set(CRITERIA))
    require(estimates.scale >= 0 and min(fit.shares) >= 0 and fit.shares.noise > 0)
    _check(vars(estimates), {"quadrature": int, "separated": [str], "binary": bool})
    require(estimates.quadrature > 0)
    _numbers(estimates.family_parameters, len(spec.family.parameters))
    pairs = zip(spec.family.parameters, estimates.family_parameters, strict=True)
    require(all(parameter.allows(value) for parameter, value in pairs))
    _numbers(estimates.beta, p)
    _numbers(estimates.zero, len(spec.zero_columns))
    require(isinstance(estimates.zero_vanished, bool))
    if estimates.further_cov is not None or spec.formula.zero or spec.family.has_thresholds:
        further = len(estimates.family_parameters) + len(estimates.zero)
        _numbers(estimates.further_cov, p + further, further)
        require((estimates.joint_cov.diagonal() >= 0).all())
    if fit.families is not None:
        _check(fit.families[["family", "zero"]].to_numpy().tolist(), [[str]])
        require((fit.families[["delta", "weight"]].dtypes == "float64").all())
    _numbers(estimates.phi, count := len(spec.noise_names()))
    _floats(estimates.noise, 2, count)  # An error is NaN on a boundary.
    require(np.isfinite([*estimates.noise[0], estimates.llf, estimates.scale, *fit.shares]).all())
    _floats(gap := estimates.usual_gap, 3 * bool(len(gap)))
    require(
        not len(gap) or (spec.formula.noise.places and 0 < gap[0] < np.inf and abs(gap[1]) <= 1)
    )
    _numbers(estimates.cov, p, p)
    _numbers(estimates.gamma, q, q)
    _numbers(fit.sensitivity, len(fit.sensitivity), p, p)
    require((estimates.cov.diagonal() > 0).all() and np.isfinite(fit.ml_llf))
    if fit.aliases is not None:
        _numbers(fit.aliases, len(spec.half_aliased), p)
    require(
        estimates.tests in TESTS and (estimates.tests != "cr2" or len(fit.sensitivity) % 2 == 0)
    )
    if estimates.tests == "kenward-roger":
        _numbers(estimates.plain_cov, p, p)
    require((estimates.plain_cov is None) == (estimates.tests != "kenward-roger"))
    if fit.digest is not None:
        _check_digest(fit.digest, spec, estimates.nobs)
    for part, effects in zip(spec.random, fit.effects, strict=True):
        shape = len(spec.effect_levels[part.name]), len(part.columns)
        _numbers(effects.mean, *shape)
        _numbers(effects.cov, *shape, shape[1])
        _numbers(effects.jacobian, *shape, p)
    if fit.design is not None:
        check_design(fit.design)
        require(estimates.nobs == len(fit.design.index))


def _check_digest(digest: Digest, spec: Spec, nobs: int) -> None:
    p = len(spec.fixed)
    _numbers(digest.root, p, p)
    _floats(digest.deviations, p)
    _numbers(digest.aliases, len(spec.empty_cells), p)
    _numbers(digest.cochran, 2 * spec.noise.known)
    for covariate in digest.covariates.values():
        require(isinstance(covariate.values, pd.Index) and isinstance(covariate.categorical, bool))
        require(
            0 < len(covariate.values) <= _MOST_RANGE
            if covariate.categorical
            else len(covariate.values) == 5
        )
        require(isinstance(covariate.two_valued, bool))
    if (cells := digest.cells) is not None:
        _codes(cells.counts, nobs + 1, len(cells.counts))
        for name, codes in cells.codes.items():
            _labels(levels := digest.covariates[name].levels)
            _codes(codes, len(cast(pd.Index, levels)), len(cells.counts))


def check_average(average: Average) -> None:
    spec, weights = average.spec, average.weights
    _check_parts(spec)
    _numbers(weights, len(average.members))
    require(weights.min() >= 0 and abs(weights.sum() - 1) < 1e-9 and average.criterion in CRITERIA)
    for coefficients in average.spanning.values():
        _numbers(coefficients, len(spec.fixed))
    for fit in average.members:
        check_fit(cast(StoredFit, fit))
        require(set(fit.spec.fixed_names()) <= {*spec.fixed_names(), *average.spanning})
        require(fit.spec.distribution.name == spec.distribution.name)
        require(fit.spec.family.settings() == spec.family.settings())
    if average.digest is not None:
        _check_digest(average.digest, spec, average.members[0].estimates.nobs)


def check_selection(state: Mapping[str, Any]) -> None:
    offer, tables = state["offer"], state["tables"]
    names: Sequence[Any] = [str]
    _check(offer, {"fixed": names, "random": Each(names), "chosen_random": Each(names)})
    _check(offer, {"aliased": names, "criterion": str, "penalty": str})
    if offer["split"] is not None:
        _check(dict(enumerate(offer["split"])), {0: str, 1: int, 2: int})
        require(len(offer["split"]) == 3)
    _check([offer.get("collinear", ()), offer.get("noise", ()), tables.get("advice", ())], [names])
    _check([offer.get("zero", ()), [tables.get("family_note", "")]], [names])
    require(isinstance(offer.get("wide", False), bool))
    if (gaps := state.get("gaps")) is not None:
        require(list(gaps) == GAP_COLUMNS and (gaps.dtypes.iloc[1:7] == "float64").all())
        require(gaps.index.equals(pd.RangeIndex(len(gaps))))
        _check(gaps[["term", "status", "estimand", "whole_term"]].to_numpy().tolist(), [[str]])
        cut = gaps[gaps["low"] < gaps["high"]]
        require(np.isfinite(cut[["effect", "sd", "low", "high"]]).all(axis=None))
        require((cut[["sd", "df"]] > 0).all(axis=None))
    _check([offer.get("fdr"), offer.get("n_regained", 0) + 0], [_REAL | None])
    _check(
        {
            name: table
            for name, table in tables.items()
            if name not in ("inclusion", "advice", "family_note")
        },
        Each(pd.DataFrame),
    )
    if (inclusion := tables.get("inclusion")) is not None:
        _check(offer["kept"], [bool])
        require(len(offer["kept"]) == len(inclusion))
        require(list(inclusion) == ["term", "effect", "group", "probability", "selected"])
        _check(inclusion[["term", "group"]].to_numpy().tolist(), [[str]])
        require(inclusion["probability"].dtype == float and inclusion["selected"].dtype == bool)
    require(offer["criterion"] in tables["steps"] and offer["criterion"] in tables["candidates"])
