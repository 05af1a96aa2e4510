"""One line of R that fits a model again from a table named `data`."""

from collections.abc import Callable, Mapping

from ..design import Design, Spec, lay_out, outcomes_of
from ..errors import ModelError
from ..estimation import Estimates
from .r_expressions import call, constant, symbol, vector
from .r_nlme import nlme_arguments
from .r_terms import TermWriter, sum_of

# Each family in glmmTMB: alone or with inflated zeros, and behind a hurdle.
_FAMILIES = {
    "binomial": ("binomial", None),
    "poisson": ("poisson", "glmmTMB::truncated_poisson"),
    "negative_binomial": ("glmmTMB::nbinom2", "glmmTMB::truncated_nbinom2"),
    "nbinom1": ("glmmTMB::nbinom1", "glmmTMB::truncated_nbinom1"),
    "gamma": ("Gamma", "glmmTMB::ziGamma"),
    "beta": ("glmmTMB::beta_family", "glmmTMB::beta_family"),
    "beta_binomial": ("glmmTMB::betabinomial", None),
    "student_t": ("glmmTMB::t_family", None),
}
_NO_QUADRATURE = "R has no quadrature for this model; fit it with quadrature=1."

Fitter = tuple[str, str, Mapping[str, str | None]]  # A function, its formula, its other arguments.


def r_call(spec: Spec, estimates: Estimates, offered: Spec, design: Callable[[], Design]) -> str:
    """The rows are those that are complete for the model `offered`. Only nlme needs `design`."""
    if spec.priors:
        raise ModelError("r_call has no line for a model with priors; fit it without them.")
    if spec.related or spec.noise.option == "obs_cov":
        raise ModelError(
            "r_call has only the table, and this model needs a matrix too. In R, give level_cov as "
            "R=, or obs_cov as V=, to metafor::rma.mv."
        )
    writer = TermWriter(spec)
    if spec.family.has_thresholds:
        function, formula, arguments = _ordinal(writer, estimates)
    elif not spec.family.linear:
        function, formula, arguments = _generalised(writer, estimates)
    elif spec.noise.known:
        function, formula, arguments = _metafor(writer, estimates)
    else:
        function, formula, arguments = _linear(writer, estimates, design)
    if function.startswith("nlme"):  # It cannot read a name in backticks.
        for odd in [name for name in writer.columns if symbol(name) != name]:
            plain = writer.new_column("column", symbol(odd))
            formula = formula.replace(symbol(odd), plain)
            arguments = {k: v and v.replace(symbol(odd), plain) for k, v in arguments.items()}
    return call(function, formula, data=_table(writer, estimates, offered), **arguments)


def _table(writer: TermWriter, estimates: Estimates, offered: Spec) -> str:
    """The rows that were fitted, with the columns prepared. R reads missing text as ""."""
    table = "data"
    if estimates.n_dropped:
        formula = offered.formula
        keys = [] if formula.studies or formula.ungrouped else formula.bars
        names = dict.fromkeys(
            [*writer.columns, *offered.columns(), *(key for bar in keys for key in bar.keys)]
        )
        table = f"na.omit(data[{vector(names)}])"
        text = [*offered.text_columns(), *list(writer.columns)[:1] * bool(offered.outcomes)]
        kept = [f'{symbol(name)} != ""' for name in names if name in text]
        if estimates.n_zero_weight:
            kept += [f"{size} > 0" for size in (_given(writer), _weights(writer)) if size]
        table = call("subset", table, " & ".join(kept)) if kept else table
    steps = "; ".join(f"{symbol(name)} <- {source}" for name, source in writer.steps.items())
    return f"within({table}, {{{steps}}})" if steps else table


def _given(writer: TermWriter) -> str | None:
    """The value of obs_var, obs_se, trials or a Gaussian model's weights."""
    noise, outcomes = writer.spec.noise, outcomes_of(writer.spec.formula.response)
    if len(outcomes) > 1:
        return f"rowSums({writer.expression(writer.spec.formula.response)})"
    if noise.option is None:
        return None
    if noise.source is None:
        raise ModelError(
            f"r_call has only the table, so {noise.option} must be the name of a column in it."
        )
    if isinstance(noise.source, str):
        return writer.read(noise.source)
    return writer.new_column(noise.option, constant(noise.source))


def _weights(writer: TermWriter) -> str | None:
    """What multiplies each row's log density."""
    factor = writer.spec.formula.weights
    return factor and writer.expression(factor)


def _response(writer: TermWriter) -> str:
    spec = writer.spec
    response = writer.expression(spec.formula.response)
    if spec.family.has_thresholds:
        return call("ordered", response, vector(spec.levels_of_response()))
    if spec.outcomes:
        return f"as.numeric({response} == {constant(spec.outcomes[1])})"
    if spec.noise.option == "trials" and len(outcomes_of(spec.formula.response)) == 1:
        trials = _given(writer)
        whole = f"all({response} == round({response}))"
        successes = writer.new_column(
            "successes", f"if ({whole}) {response} else round({response} * {trials})"
        )
        return f"cbind({successes}, {trials} - {successes})"
    if spec.family.takes_trials and not (spec.noise.option or spec.formula.response.computed):
        return f"as.logical({response})"
    return f"log({response})" if spec.family.transformed else response


def _formula(writer: TermWriter, *, bars: bool) -> str:
    """The packages that take no bars take no offset either, so it comes off the response."""
    spec, response = writer.spec, _response(writer)
    fixed = sum_of(writer.terms(spec.formula.fixed, spec.fixed))
    offsets = [writer.expression(factor) for factor in spec.formula.offsets]
    if bars:
        return " + ".join([f"{response} ~ {fixed}", *offsets, *writer.bars()])
    if offsets:
        response = writer.new_column("response", " - ".join([response, *offsets]))
    return f"{response} ~ {fixed}"


def _linear(writer: TermWriter, estimates: Estimates, design: Callable[[], Design]) -> Fitter:
    spec, reml = writer.spec, constant(estimates.reml)
    noise, random = spec.formula.noise, [part for part in spec.random if part.columns]
    if noise.terms and not noise.correlation and not spec.noise.option:
        terms = writer.terms(
            noise.variance_terms(), lay_out(noise.variance_terms(), spec.variables)
        )
        formula = _formula(writer, bars=True)
        return "glmmTMB::glmmTMB", formula, {"dispformula": f"~ {sum_of(terms)}", "REML": reml}
    if noise or not random:
        formula, method = _formula(writer, bars=False), '"REML"' if estimates.reml else '"ML"'
        arguments = nlme_arguments(writer, design(), estimates, _given(writer))
        return "nlme::lme" if random else "nlme::gls", formula, {**arguments, "method": method}
    crowded = any(len(spec.levels[p.name]) * len(p.columns) >= estimates.nobs for p in random)
    unchecked = 'lme4::lmerControl(check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore")'
    return (
        "lme4::lmer",
        _formula(writer, bars=True),
        {"weights": _given(writer), "REML": reml, "control": unchecked if crowded else None},
    )


def _generalised(writer: TermWriter, estimates: Estimates) -> Fitter:
    spec, formula = writer.spec, _formula(writer, bars=True)
    name, zero = spec.distribution.name, spec.formula.zero
    if not (function := _FAMILIES.get(name, (None, None))[zero.kind == "hurdle"]):
        raise ModelError(
            f"r_call has no line for the {name} family{' with a hurdle' * (zero.kind == 'hurdle')}"
            ", because no package of R that it knows has that model."
        )
    arguments = {"family": call(function, constant(spec.family.link.name))}
    if estimates.quadrature > 1:
        if name not in ("binomial", "poisson") or zero or sum(spec.blocks) > 1:
            raise ModelError(_NO_QUADRATURE)
        nodes = str(estimates.quadrature)
        return "lme4::glmer", formula, {**arguments, "weights": _weights(writer), "nAGQ": nodes}
    if zero:
        arguments["ziformula"] = f"~ {sum_of(writer.terms(zero.terms, spec.zero_columns))}"
    return "glmmTMB::glmmTMB", formula, {**arguments, "weights": _weights(writer)}


def _ordinal(writer: TermWriter, estimates: Estimates) -> Fitter:
    spec, formula = writer.spec, _formula(writer, bars=True)
    if estimates.quadrature > 1 and sum(spec.blocks) > 1:
        raise ModelError(_NO_QUADRATURE)
    for key in (key for part in spec.random if part.columns for key in part.keys):
        if key not in spec.columns():
            writer.steps[key] = call("factor", symbol(key))
    arguments = {
        "weights": _weights(writer),
        "link": constant(spec.family.link.name),
        "nAGQ": str(estimates.quadrature) if estimates.quadrature > 1 else None,
    }
    return "ordinal::clmm" if spec.blocks else "ordinal::clm", formula, arguments


def _metafor(writer: TermWriter, estimates: Estimates) -> Fitter:
    """Without REMLf, metafor's restricted likelihood has the constant of lme4's and ours."""
    spec, formula = writer.spec, _formula(writer, bars=False)
    variances = str(_given(writer)) + "^2" * (spec.noise.option == "obs_se")
    arguments = {
        "method": '"REML"' if estimates.reml else '"ML"',
        "test": '"knha"' if estimates.tests == "knapp-hartung" else None,
        "control": "list(REMLf = FALSE)" if estimates.reml else None,
    }
    if spec.formula.studies and spec.blocks:
        return "metafor::rma", formula, {"vi": variances, **arguments}
    random, slopes = [], 0
    for keys, terms in writer.blocks():
        random.append(f"~ {sum_of(terms)} | {writer.group(keys)}")
        slopes += terms != ["1"]
    if slopes > 2:
        raise ModelError("r_call has no line for this model: metafor takes two sets of slopes.")
    structure = {
        "random": call("list", *random) if random else None,
        "struct": vector(["GEN"] * slopes) if slopes else None,
    }
    return "metafor::rma.mv", formula, {"V": variances, **structure, **arguments}
