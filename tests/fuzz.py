"""Feed the parsers damaged and hostile input. Each case must end in a result or a MixedSelError,
soon, within a memory cap, and with no effect outside the process.

    make fuzz                      # ten minutes for each parser
    make fuzz ARGS="saved --first 812 --cases 1"   # one case again
"""

import argparse
import gzip
import io
import json
import os
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from functools import cache
from pathlib import Path

from fixtures.write import table

import mixedsel
from mixedsel import MixedModel

DATA = table()[:48]
FOLDER = Path(tempfile.mkdtemp())
CASE = FOLDER / "case"
SECONDS, GIGABYTES = 10, 4
SYMBOLS = [*"+-*/:^~|()[]{}`'\"\\#.,=<>&%@ \n\0é", "||", "**", "%in%", "0", "1", "1e999", "()"]
EFFECTS = (
    "os.system",
    "os.exec",
    "os.fork",
    "os.remove",
    "os.rename",
    "os.mkdir",
    "socket",
    "subp",
)


def mangle(rng, text):
    for _ in range(rng.choice([0, 0, 1, 1, 2, 5])):
        start = rng.randrange(len(text) + 1)
        end = start + rng.choice([0, 0, 1, 3, 10])
        middle = rng.choice(["", rng.choice(SYMBOLS), text[start:end] * rng.choice([2, 30, 2000])])
        text = text[:start] + middle + text[end:]
    return text


def grown(rng, leaves, forms, depth):
    if depth <= 0 or rng.random() < 0.2:
        return rng.choice(leaves)
    form = rng.choice(forms)
    return form.format(*(grown(rng, leaves, forms, depth - 1) for _ in range(form.count("{}"))))


def bars(rng):
    leaves = [
        *"xabtgow.01",
        "flag",
        "day",
        "log(w)",
        "C(a)",
        "`a`",
        "offset(o)",
        "bs(x, df=4)",
        "X",
    ]
    forms = ["{} + {}"] * 4 + ["({} | g)", "({} || {})", "({})", "({})**{}", "({})^2", "{} %in% {}"]
    forms += [f"{{}} {sign} {{}}" for sign in "-*:/"]
    terms, options = grown(rng, leaves, forms, rng.randrange(5)), {}
    if rng.random() < 0.7:
        terms += f" + ({grown(rng, leaves, forms, 1)} | {rng.choice(['g', 'g/a', 't:b', 'C(g)'])})"
    else:
        part = mangle(rng, rng.choice(["", "0 + ", "~"]) + grown(rng, leaves, forms, 1))
        options = {"groups": "g", **rng.choice([{"re_formula": part}, {"vc_formula": {"v": part}}])}
    formula = mangle(rng, f"y ~ {terms}")

    def run():
        model = MixedModel.from_formula(formula, DATA, context={}, **options)
        if MixedModel.from_formula(model.formula, DATA, context={}).exog_names != model.exog_names:
            raise AssertionError(f"{model.formula!r} reads back as another model")

    return (formula, options), run


@cache
def members(name):
    wide = "y ~ ns(x, df=2) + a * flag + I(day > start) + offset(o) + (o | g) + (1 | t)"
    formula, options, tests = {
        "plain": ("y ~ scale(x) + (1 | g)", {"weights": "w"}, "satterthwaite"),
        "noise": (
            "y ~ x + (1 | g)",
            {"correlation": "ar1", "time": "x", "noise_formula": "~b"},
            "cr2",
        ),
        "counts": ("up ~ o + a + (1 | g)", {"family": "negative_binomial", "exposure": "w"}, "z"),
        "zeros": ("I(up * (o > 0)) ~ x + (1 | g)", {"family": "poisson", "zero": "hurdle"}, "z"),
        "ratings": ("up ~ x + (1 | g)", {"family": "ordinal", "priors": "weak"}, "z"),
        "selective": ("y ~ x + a + (1 | g)", {}, None),
        "average": ("y ~ x + a + (1 | g)", {}, None),
        "studies": ("y ~ x + a + (1 | g)", {"obs_var": "w"}, "kenward-roger"),
    }.get(name, (wide, {"weights": "w"}, "satterthwaite"))
    model = MixedModel.from_formula(formula, DATA, context={"start": DATA.day[4]}, **options)
    make = {
        "selected": lambda: model.select(keep="a"),
        "selective": lambda: model.select(inference="selective"),
        "average": lambda: model.select().average(),
    }.get(name, lambda: model.fit(tests=tests))
    make().save(CASE, name != "plain")
    with zipfile.ZipFile(CASE) as archive:
        return {member: archive.read(member) for member in archive.namelist()}


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


def expressions(rng):
    leaves = ["x", "t", "a", "flag", "day", "up", "`o`", "np", "contr", "K", "M", "2", "-1", "0.5"]
    leaves += ["9**9", "10**9", "1e308", "'a'", "'%999999999d'", "None", "True", "[]", "b'0'", "1j"]
    calls = "I C scale center poly bs cr cc ns log hashed lag centred c sd ifelse factor Poly Q"
    calls += " np.where np.power np.add np.max np.mean np.round np.clip np.digitize np.left_shift"
    calls += " np.matmul np.zeros np.load contr.custom open eval __import__ exp10 standardize"
    signs = "+ - * / // % ** << @ & | == < in and"
    forms = [f"{name}({args})" for name in calls.split() for args in ("{}", "{}, {}", "x, {}, {}")]
    keys = ["df", "degree", "knots", "dtype", "out", "_state", "axis", "center", "constraints"]
    forms += [f"{name}(x, {key}={{}})" for name in ("bs", "cr", "scale", "np.max") for key in keys]
    forms += [f"({{}} {sign} {{}})" for sign in signs.split()] * 5
    forms += ["[{}, {}]", "({},)", "{{{}: {}}}", "~{}", "-{}", "{}[{}]", "{}.__class__", "{}.T"] * 3
    forms += ["(lambda: {})()", "[{} for _ in {}]", "f'{{{}}}'", "open('marker', 'w')", "I(*{})"]
    text = mangle(rng, grown(rng, leaves, forms, rng.randrange(1, 5)))
    document = json.loads(members("plain")["model.json"])
    document["model"]["constants"] = {"K": [1.0, 5.0], "M": [[1.0]] * 3000}
    document["model"]["spec"]["variables"][0] |= {
        "text": text,
        "columns": list(DATA.columns),
        "borrowed": ["K", "M"],
        "state": {str(step): {} for step in range(50)},
    }
    CASE.write_bytes(zipped(members("plain") | {"model.json": json.dumps(document)}))
    return text, lambda: mixedsel.load(CASE).predict(DATA)


def places(value):
    """Every (container, key) in a document."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def damaged(rng, content):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        start = rng.randrange(len(content) + 1)
        size = rng.choice([1, 1, 4, 50])
        new = rng.choice([rng.randbytes(size), b"\xff" * size, b"\0" * size, b"9" * size, b""])
        content[start : start + rng.choice([size, size, 0, len(content)])] = new
    return bytes(content)


def saved(rng):
    kinds = ["plain", "fit", "selected", "noise", "counts", "zeros", "ratings", "studies"]
    parts = dict(members(rng.choice([*kinds, "selective", "average"])))
    document, changes = json.loads(parts["model.json"]), []
    odd = [
        None,
        True,
        -1,
        0,
        3,
        10**12,
        1e300,
        "",
        "x",
        [],
        {},
        [[]],
        {"$": "float", "value": "nan"},
    ]
    odd += [{"$": "range", "value": [0, count, 1, None]} for count in (3, 10**7, 10**15)]
    for _ in range(rng.choice([0, 1, 1, 1, 2])):
        (owner, key), (donor, other) = (rng.choice(list(places(document))) for _ in range(2))
        if rng.random() < 0.15:
            changes.append((key, owner.pop(key), "removed"))
        else:
            new = json.loads(json.dumps(rng.choice([rng.choice(odd), donor[other]])))
            changes.append((key, owner[key], new))
            owner[key] = new
    parts["model.json"] = json.dumps(document).encode()
    if not changes:
        changes.append(name := rng.choice(list(parts)))
        parts[name] = damaged(rng, parts[name])
    CASE.write_bytes(damaged(rng, zipped(parts)) if rng.random() < 0.05 else zipped(parts))

    def run():
        results = mixedsel.load(CASE)
        if isinstance(results, mixedsel.AveragedResults):
            return str(results.summary()), results.marginal_means(), results.get_prediction(DATA)
        (
            str(results.summary()),
            results.tidy("all"),
            results.anova(),
            results.anova(2),
            results.marginal_means(),
            results.ranef,
            results.rsquared,
        )
        results.get_prediction(DATA, random=["g"])
        if isinstance(results, mixedsel.SelectionResults):
            results.candidates, results.path.to_frame(), results.selected_random
        return results.resid, results.simulate()

    return changes, run


@cache
def sample_files():
    rows, workbook = DATA[:6], io.BytesIO()
    rows.to_excel(workbook, index=False, engine="openpyxl")
    texts = [rows.to_csv(index=False), rows.to_csv(sep=";", decimal=","), rows.to_csv(sep="\t")]
    return texts, workbook.getvalue(), rows.to_parquet()


def tables(rng):
    texts, workbook, parquet = sample_files()
    text, kind = mangle(rng, mangle(rng, rng.choice(texts))), rng.randrange(6)
    content = text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]))
    if kind == 1:
        content = damaged(rng, rng.choice([content, gzip.compress(content), workbook, parquet]))
    elif kind == 2:
        with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        name = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * 10])
        sheet = parts[name].decode().replace("B3", rng.choice(["B3", "XFD1048576", "B99999"]))
        content = zipped(parts | {name: mangle(rng, sheet)})
    elif kind == 3:
        cells = [
            "",
            "1",
            "1,5",
            "1.234",
            "a",
            '"',
            "NA",
            "2024-01-31",
            "Total",
            "9" * 400,
            "٣",
            "-",
        ]
        lines = (rng.choices(cells, k=rng.randrange(4)) for _ in range(rng.randrange(6)))
        content = "\n".join(map(rng.choice(",;\t ").join, lines)).encode()
    options = rng.choice(
        [{}, {}, {"header_row": 2}, {"decimal": ","}, {"text": ["g"]}, {"sep": " "}]
    )
    CASE.write_bytes(content)
    return (content[:300], options), lambda: mixedsel.read_table(CASE, **options)


def shorten(account):
    return "\n".join(line[:200] for line in account.splitlines()[-12:])


class Watch:
    """Notes what a case does to the world outside. Python's own caching of imports is allowed."""

    def __init__(self):
        self.effects = []
        sys.addaudithook(self.hear)
        signal.signal(signal.SIGPROF, self.interrupt)

    def hear(self, event, args):
        named = event == "open" and not isinstance(args[0], int)  # Not a descriptor.
        writes = named and args[2] & (os.O_WRONLY | os.O_RDWR)
        if (writes or event.startswith(EFFECTS)) and "__pycache__" not in str(args[0]):
            self.effects.append((event, args))

    def interrupt(self, *_):
        raise KeyboardInterrupt("too slow")

    def outcome(self, run):
        """ "result", "refusal", or the account of a failure."""
        self.effects.clear()
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        try:
            run()
            outcome = "result"
        except mixedsel.MixedSelError as error:
            capped = isinstance(error.__cause__, MemoryError)
            outcome = traceback.format_exc(-3) if capped else "refusal"
        except BaseException:
            outcome = traceback.format_exc(-3)
        signal.setitimer(signal.ITIMER_PROF, 0)
        return f"side effects: {self.effects}" if self.effects else outcome


def main():
    targets = {target.__name__: target for target in (bars, expressions, saved, tables)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(targets), help=", ".join(targets))
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--cases", type=int, default=sys.maxsize)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    members("selected"), sample_files()  # Compiling and importing come before the cap.
    os.environ["MIXEDSEL_MEMORY_GB"] = "1"
    resource.setrlimit(resource.RLIMIT_DATA, (GIGABYTES << 30,) * 2)
    watch, failures = Watch(), 0
    for name in options.targets:
        counts, end = {"result": 0, "refusal": 0, "failure": 0}, time.monotonic() + options.seconds
        seed = options.first
        while seed - options.first < options.cases and time.monotonic() < end:
            case, run = targets[name](random.Random(seed))
            if (outcome := watch.outcome(run)) not in counts:
                print(f"{name} --first {seed}: {str(case)[:400]}\n{shorten(outcome)}", flush=True)
            counts[outcome if outcome in counts else "failure"] += 1
            seed += 1
        print(f"{name}: {seed - options.first} cases, {counts}", flush=True)
        failures += counts["failure"]
    CASE.unlink()
    FOLDER.rmdir()
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
