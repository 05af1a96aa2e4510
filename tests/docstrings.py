"""Check that every public callable describes its parameters and its result; `make lint` runs it."""

import inspect
import sys
from collections.abc import Iterator

from docstring_parser import DocstringStyle, parse

import mixedsel

# These must also have Examples, which the tests run, and References.
MAIN = {
    "from_formula",
    "compare",
    "MixedModel.fit",
    "MixedModel.select",
    "MixedModel.fit_regularized",
    "MixedResults.anova",
    "MixedResults.marginal_means",
    "SelectionResults.stability",
    "MixedSelector",
}


def is_ours(thing) -> bool:
    return getattr(thing, "__module__", "").startswith("mixedsel")


def public() -> Iterator[tuple[str, object]]:
    """Each public function, class, method and property, once, under its first public name."""
    names = ["MixedResults", *dir(mixedsel)]
    things = {name: getattr(mixedsel, name) for name in names}
    things |= {f"datasets.{n}": getattr(mixedsel.datasets, n) for n in mixedsel.datasets.__all__}
    seen = set()
    for name, thing in things.items():
        if callable(thing):
            yield name, thing
        for member in dir(thing) if inspect.isclass(thing) else ():
            found = inspect.getattr_static(thing, member)
            for wrapped in ("__func__", "fget", "func"):
                found = getattr(found, wrapped, found)
            ours = inspect.isfunction(found) and is_ours(found)
            if ours and not member.startswith("_") and found not in seen:
                seen.add(found)
                yield f"{name}.{member}", getattr(thing, member)


def faults(name: str, thing) -> Iterator[str]:
    if not (text := inspect.getdoc(thing)):
        yield "has no docstring"
        return
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return
    docstring, signature = parse(text, DocstringStyle.NUMPYDOC), inspect.signature(thing)
    entries = [entry for entry in docstring.params if entry.args[0] == "param"]
    described = {word.strip(" *") for entry in entries for word in entry.arg_name.split(",")}
    # `**unknown` is there only to refuse a misspelt option by name.
    taken = set(signature.parameters) - {"self", "unknown"}
    if name.endswith(("Results", "SelectionPath", "ValueFunction")):
        taken = set()  # Users never call these classes.
    if taken != described:
        yield f"leaves out {sorted(taken - described)}, and invents {sorted(described - taken)}"
    for entry in entries:
        if not (entry.type_name and entry.description):
            yield f"needs a type and a description for {entry.arg_name}"
    returns = not inspect.isclass(thing) and signature.return_annotation is not None
    if returns and not any(entry.description for entry in docstring.many_returns):
        yield "does not describe what it returns"
    for section in ("Examples", "References") if name in MAIN else ():
        if f"\n{section}\n---" not in text:
            yield f"has no {section}"


if __name__ == "__main__":
    callables = dict(public())
    found = [f"{name} {fault}" for name, item in callables.items() for fault in faults(name, item)]
    found += [f"{name} is not public" for name in MAIN - set(callables)]
    print("\n".join(found) or f"{len(callables)} public docstrings are complete.")
    sys.exit(bool(found))
