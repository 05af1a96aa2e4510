"""The command line: mixedsel select, mixedsel fit and mixedsel predict."""

import argparse
import io
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import mixedsel

from .errors import FileError, MixedSelError, OptionError, did_you_mean

_READING = ("sep", "decimal", "encoding", "sheet", "header_row")
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".eps")
# The cures that the library's messages name, as they are typed here.
_FLAGS: dict[str, Any] = {
    "random=False": "--no-random",
    "include_data=True": "--include-data",
    "reml=False": "--ml",
    "nugget=True": "--nugget",
    r'fit\(rows="all"\)': "--rows all",
    "convert it with pandas.to_numeric": "write them as plain numbers",
    r"\b(sep|decimal|encoding|sheet|header_row|groups|re_formula|re_cov|missing|keep|new_groups"
    r"|resample_by|correlation|time|noise_formula|zero_formula|zero|priors|keep_zero"
    r"|coordinates|order|within|level_cov"
    r"|family|trials|offset|exposure|quadrature|tests)=": lambda match: (
        f"--{match[1].replace('_', '-')} "
    ),
}
_NOT_PASSED_ON = (
    "command",
    "file",
    "formula",
    "json",
    "plot",
    "report",
    "save",
    "include_data",
    "rows",
    *_READING,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message}; see '{self.prog} --help'.")


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _families(text: str) -> str | list[str]:
    return [name.strip() for name in text.split(",")] if "," in text else text


def _priors(given: Sequence[str]) -> str | dict[str, tuple[float, ...]]:
    if list(given) == ["weak"]:
        return "weak"
    try:
        pairs = [text.rsplit("=", 1) for text in given]
        return {name: tuple(map(float, numbers.split(","))) for name, numbers in pairs}
    except ValueError:
        raise OptionError(
            "--priors takes weak, or a name with a mean and an SD, as x=0,1."
        ) from None


def _level_cov(given: str) -> tuple[str, Any]:
    factor, _, path = given.partition("=")
    if not (factor and path):
        raise OptionError("--level-cov takes a grouping factor and a file, as species=tree.csv.")
    return factor, mixedsel.read_table(path)


def _add_reading(parser: argparse.ArgumentParser, folders: bool) -> None:
    kinds = "a CSV, TSV, xlsx or Parquet file" + ", or a folder of Parquet" * folders
    parser.add_argument("file", metavar="FILE", help=kinds)
    parser.add_argument("--json", action="store_true", default=False, help="print JSON")
    group = parser.add_argument_group("reading the file (found by itself unless ambiguous)")
    group.add_argument("--sep", help="the separator between cells")
    group.add_argument("--decimal", help="the decimal mark")
    group.add_argument("--encoding", help="such as utf-8 or cp1250")
    group.add_argument("--sheet", help="a workbook's sheet, by name or number")
    group.add_argument("--header-row", type=int, metavar="N", help="the row of the column names")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ x1 + x2 + (x1 | g)"')
    group = parser.add_argument_group("the model")
    group.add_argument("--groups", metavar="COLUMN", help="the grouping column, in place of bars")
    group.add_argument("--re-formula", metavar="FORMULA", help='its random effects, such as "~x1"')
    group.add_argument(
        "--family",
        type=_families,
        help="gaussian (default), student_t, lognormal, gamma, beta, poisson, negative_binomial, "
        "nbinom1, binomial, beta_binomial or ordinal; auto, or several with commas, lets the data "
        "choose",
    )
    group.add_argument("--link", help="in place of the logit: probit or cloglog")
    group.add_argument("--zero-formula", metavar="FORMULA", help='the zero part, as "~1" or "~x"')
    group.add_argument("--zero", help="its kind: inflated or hurdle")
    group.add_argument(
        "--priors", nargs="+", action="extend", metavar="PRIOR", help="weak, or some as x=MEAN,SD"
    )
    group.add_argument("--quadrature", type=int, metavar="N", help="points; 1 (default) is Laplace")
    group.add_argument("--re-cov", help="full (default) or diagonal")
    for flag, meaning in (
        ("--obs-var", "known variances"),
        ("--obs-se", "known standard errors"),
        ("--weights", "precision weights, or with a family, multiples of the rows"),
        ("--trials", "the binomial's totals"),
        ("--offset", "added to the linear predictor"),
        ("--exposure", "its log is an offset"),
    ):
        group.add_argument(flag, type=_number_or_name, metavar="COLUMN", help=meaning)
    group.add_argument(
        "--correlation", help="of the noise: ar1, arma, unstructured, exponential or gaussian"
    )
    group.add_argument("--time", metavar="COLUMN", help="the times or visits, for the first three")
    group.add_argument("--order", nargs=2, type=int, metavar=("P", "Q"), help="for arma")
    group.add_argument("--coordinates", nargs="+", metavar="COLUMN", help="for the last two")
    group.add_argument("--nugget", action="store_true", help="leave a share of it independent")
    group.add_argument("--within", metavar="COLUMN", help="the factor whose rows are correlated")
    group.add_argument(
        "--level-cov",
        action="append",
        metavar="FACTOR=FILE",
        help="a square table with the covariance among a grouping factor's levels",
    )
    group.add_argument("--noise-formula", metavar="FORMULA", help='the log variance, as "~sex"')
    group.add_argument("--missing", help="drop (default) or raise")
    group.add_argument("--ml", dest="reml", action="store_false", help="report ML, not REML")
    group.add_argument(
        "--tests", help="satterthwaite (default), kenward-roger, cr2, knapp-hartung or z"
    )
    group = parser.add_argument_group("output")
    group.add_argument("--report", metavar="HTML", help="write one page with the whole analysis")
    group.add_argument("--plot", metavar="PICTURE", help="write the path, or a fit's coefficients")
    group.add_argument("--save", metavar="MODEL", help="write the model, for mixedsel predict")
    group.add_argument(
        "--include-data", action="store_true", default=False, help="save the rows too"
    )


def _add_selection(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the selection")
    group.add_argument("--penalty", help="alasso (default), l0, l1, scad, mcp or cad")
    group.add_argument(
        "--criterion",
        help="bayes (default), adaptive_bic, bic, aic, aicc, ebic, jones_bic, caic or cv",
    )
    group.add_argument("--fdr", type=float, help="the share of false terms to allow, as 0.05")
    group.add_argument("--rows", help="same (default), or all that are complete for the choice")
    group.add_argument("--solver", help="msr3-fast (default), msr3, pgd-relaxed or pgd")
    for side, suffix in (("fixed", ""), ("random", "-re")):
        group.add_argument(
            f"--keep{suffix}",
            action="extend",
            nargs="+",
            metavar="TERM",
            help=f"{side} terms that stay",
        )
        group.add_argument(f"--max-{side}", type=int, metavar="N", help=f"the most {side} terms")
    group.add_argument("--keep-noise", action="store_true", help="the noise model stays whole")
    group.add_argument(
        "--keep-zero", nargs="*", metavar="TERM", help="these zero terms stay, or all"
    )
    group.add_argument("--select-intercepts", action="store_true", help="make them candidates too")
    group.add_argument(
        "--random-needs-fixed", action="store_true", help="a slope keeps its fixed effect"
    )
    group.add_argument(
        "--no-marginality",
        dest="marginality",
        action="store_false",
        help="free interactions from their main effects",
    )
    group.add_argument(
        "--no-polish", dest="polish", action="store_false", help="skip the local search"
    )
    group.add_argument("--inference", help="naive (default), selective or split")
    group.add_argument(
        "--resample-by", metavar="FACTOR", help="whose levels to hold out, if crossed"
    )
    group.add_argument("--random-state", type=int, metavar="SEED", help="for splits and folds")


def _parse(arguments: Sequence[str] | None) -> dict[str, Any]:
    parser = _Parser(prog="mixedsel", description=mixedsel.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mixedsel {mixedsel.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    purposes = {
        "select": "choose the fixed and random effects",
        "fit": "fit every term",
        "predict": "apply a saved model to a file",
    }
    select, fit, predict = (
        commands.add_parser(
            name,
            help=text,
            description=text,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for name, text in purposes.items()
    )
    predict.add_argument("model", metavar="MODEL", help="a file written by --save")
    for command in (select, fit, predict):
        _add_reading(command, folders=command is not predict)
    _add_model(select)
    _add_model(fit)
    _add_selection(select)
    predict.add_argument(
        "--no-random", dest="random", action="store_false", help="use the fixed effects alone"
    )
    predict.add_argument(
        "--random", nargs="+", metavar="FACTOR", help="use these grouping factors' effects only"
    )
    predict.add_argument(
        "--average", dest="random", action="store_const", const="average", help="over all groups"
    )
    predict.add_argument("--scale", help="response (default), link, mean, conditional or zero")
    for flag in ("--offset", "--exposure"):
        predict.add_argument(flag, type=_number_or_name, metavar="COLUMN", help="if FILE lacks it")
    predict.add_argument("--new-groups", help="population (default) or raise")
    predict.add_argument(
        "--intervals", action="store_true", default=False, help="add 95%% intervals"
    )
    predict.add_argument("-o", "--output", metavar="CSV", help="write to this file")

    options, extra = parser.parse_known_args(arguments)
    if extra:
        command = commands.choices[options.command]
        hint = (
            did_you_mean(extra[0].split("=")[0], command._option_string_actions)
            if extra[0].startswith("-")
            else " Is the formula in quotes?"
        )
        raise OptionError(f"{command.prog} does not take {extra[0]!r}.{hint}")
    return vars(options)


def _check_targets(options: dict[str, Any]) -> None:
    """Refuse, before any work, to write where it cannot or over an input."""
    taken = [Path(options[key]).resolve() for key in ("file", "model") if key in options]
    for key in ("plot", "report", "save", "output"):
        if key in options:
            target = Path(options[key]).resolve()
            if target in taken:
                raise FileError(f"--{key} would overwrite {options[key]!r}; choose another name.")
            if not target.parent.is_dir() or target.is_dir():
                raise FileError(
                    f"--{key} needs a file name in a folder that exists, not {options[key]!r}."
                )
            if key == "plot" and target.suffix.lower() not in _PICTURES:
                raise FileError(f"--plot needs a name that ends in {', '.join(_PICTURES)}.")
            taken.append(target)


def _read(options: dict[str, Any], labels: Sequence[str]) -> Any:
    if Path(options["file"]).is_dir() and options["command"] != "predict":
        from .files import read_folder

        return read_folder(options["file"])
    reading = {key: options[key] for key in _READING if key in options}
    table = mixedsel.read_table(options["file"], text=labels, **reading)
    table.index += 1  # Messages count the rows below the header from 1.
    return table


def _plain(value: Any) -> Any:
    """JSON has neither NaN nor infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_json(results: Any) -> str:
    names = ["formula", "nobs", "reml", "converged", "singular", "llf", "scale", "aliased"]
    names += ["family", "link", "dispersion", "tests", "zero", "zero_formula"]
    if isinstance(results, mixedsel.SelectionResults):
        names += [
            "criterion",
            "selected_fixed",
            "selected_random",
            "selected_noise",
            "selected_zero",
        ]
    report = {name: getattr(results, name) for name in names}
    report |= {
        name: getattr(results, name).to_dict()
        for name in (
            "params",
            "bse",
            "df",
            "pvalues",
            "ic",
            "noise_params",
            "family_params",
            "zero_params",
        )
    }
    if isinstance(results, mixedsel.SelectionResults):
        report["inclusion"] = results.inclusion.to_dict("records")
    if results._spec.family.has_thresholds:
        report["thresholds"] = results.thresholds.to_dict()
    if results._fit.families is not None:
        report["families"] = results.families.to_dict("records")
    if results._spec.noise.known:
        report["heterogeneity"] = results.heterogeneity.to_dict()
    report["conf_int"] = results.conf_int().T.to_dict("list")
    report["varcorr"] = {group: cov.to_dict() for group, cov in results.varcorr.items()}
    report["notes"] = list(results.summary().notes)
    return json.dumps(_plain(report), indent=2)


def _fit(options: dict[str, Any]) -> str:
    from .design.formulas import parse

    formula, group, labels = options["formula"], options.get("groups"), []
    if group or "|" in formula:
        parsed = parse(formula, group=group, re_formula=options.get("re_formula"))
        labels = [key for bar in parsed.bars for key in bar.keys]
    data = _read(options, labels)
    given = {key: value for key, value in options.items() if key not in _NOT_PASSED_ON}
    given["context"] = {}
    if "priors" in given:
        given["priors"] = _priors(given["priors"])
    if "level_cov" in given:
        given["level_cov"] = dict(map(_level_cov, given["level_cov"]))
    if "keep_zero" in given:
        given["keep_zero"] = given["keep_zero"] or True
    results: Any
    if options["command"] == "select":
        results = mixedsel.from_formula(options["formula"], data, **given)
        results = results.fit(results.reml, rows=options.get("rows", "same"))
    else:
        fitting = {key: given.pop(key) for key in ("reml", "quadrature", "tests") if key in given}
        results = mixedsel.MixedModel.from_formula(options["formula"], data, **given).fit(**fitting)
    if "save" in options:
        results.save(options["save"], options["include_data"])
    if "report" in options:
        results.report(options["report"])
    if "plot" in options:
        import matplotlib

        matplotlib.use("agg")
        ax = (
            results.path.plot()[0]
            if options["command"] == "select"
            else results.plot_coefficients()
        )
        ax.figure.savefig(options["plot"], dpi=130)
    return _as_json(results) if options["json"] else results.summary().as_text()


def _predict(options: dict[str, Any]) -> str | None:
    results = mixedsel.load(options["model"])
    data = _read(options, results._spec.text_columns())
    given = {
        key: options[key]
        for key in ("random", "new_groups", "scale", "offset", "exposure")
        if key in options
    }
    if options["intervals"]:
        table = results.get_prediction(data, **given).rename(columns={"mean": "prediction"})
    else:
        table = results.predict(data, **given)
        table = table.to_frame("prediction") if table.ndim == 1 else table.rename(columns=str)
    text = (
        json.dumps(_plain(table.to_dict("list")))
        if options["json"]
        else table.to_csv(index=False, na_rep="NA", lineterminator="\n").rstrip("\n")
    )
    if "output" not in options:
        return text
    Path(options["output"]).write_text(text + "\n", encoding="utf-8")
    return None


def _say(kind: str, message: object) -> None:
    text = re.sub(r"\b(?<=in )row (\d+)", r"data row \1", " ".join(str(message).split()))
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    print(f"mixedsel: {kind}: {text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for a mistake in the input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            options = _parse(arguments)
            _check_targets(options)
            output = _predict(options) if options["command"] == "predict" else _fit(options)
        for warning in caught:
            _say("warning", warning.message)
        if output is not None:
            print(output, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (MixedSelError, OSError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
