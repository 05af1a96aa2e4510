"""Finding the parts in a folder, so that a new family or correlation is one new file."""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any


def parts_in(package: str, base: type) -> dict[str, Any]:
    """The subclasses of `base` in the package's modules that have a `name`, by that name."""
    found = iter_modules(import_module(package).__path__)
    modules = [import_module(f"{package}.{module.name}") for module in found]
    return {
        part.name: part  # type: ignore[attr-defined]
        for module in modules
        for part in vars(module).values()
        if isinstance(part, type) and issubclass(part, base) and "name" in vars(part)
    }
