"""Showing in `help` the options that a function hands on, without writing them twice."""

import inspect
import re
from collections.abc import Callable
from typing import Any

_SECTION = re.compile(r"(?<=^Parameters\n----------\n).*?\n(?=\n)", re.DOTALL | re.MULTILINE)


def inherit_parameters(function: Any, *sources: Callable[..., Any]) -> None:
    """Give the function the options of the sources, in its signature and in its docstring."""
    *named, rest = (signature := inspect.signature(function)).parameters.values()
    options = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for source in sources
        for parameter in inspect.signature(source).parameters.values()
        if parameter.default is not parameter.empty and parameter.name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=[*named, *options, rest])
    if function.__doc__ is not None:  # Under `python -OO` there are no docstrings.
        sections = (_SECTION.findall(inspect.getdoc(source) or "")[0] for source in sources)
        described = "".join(sections) + f"**{rest.name} : dict\n    Any other option is refused.\n"
        function.__doc__ = _SECTION.sub(lambda _: described, inspect.cleandoc(function.__doc__))
