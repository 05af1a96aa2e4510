"""Give each of the parameters that a docstring lists together its own type and default."""

from typing import Any

import griffe


class OwnDefaults(griffe.Extension):
    """griffe would show the first one's for them all."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        owner = func.parent if func.name == "__init__" else func
        for section in owner.docstring.parsed if owner.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                for item in (item for item in section.value if item.name in func.parameters):
                    parameter = func.parameters[item.name]
                    item.annotation, item.default = parameter.annotation, parameter.default
