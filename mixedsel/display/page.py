"""One HTML page that needs no other file."""

import base64
import html
import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._version import __version__
from .summary import number, p_value

_STYLE = """body{font:15px/1.5 system-ui,sans-serif;color:#222;
max-width:62em;margin:2em auto;padding:0 1em}
h1{font-size:1.5em;overflow-wrap:anywhere}h2{margin-top:1.6em;border-bottom:1px solid #ccc}
figure{display:inline-block;vertical-align:top;margin:0 1em 1em 0;max-width:100%}img{max-width:100%}
figcaption,footer{color:#555;font-size:.9em;max-width:34em}footer{margin-top:3em}
table{border-collapse:collapse;border:0;margin-bottom:1em;font-variant-numeric:tabular-nums}
th,td{padding:2px 10px;border:0;text-align:right}tbody th{text-align:left;font-weight:normal}
thead{border-bottom:1px solid}caption{text-align:left;font-weight:bold}"""


class Picture(NamedTuple):
    """`draw` takes that many axes, on a figure of this size in inches."""

    caption: str
    draw: Callable[[Any], Any]
    size: tuple[float, float] = (5.6, 3.8)
    axes: int = 1

    def as_html(self) -> str:
        from matplotlib.figure import Figure

        figure, file = Figure(self.size, layout="constrained"), io.BytesIO()
        self.draw(figure.subplots(1, self.axes))
        figure.savefig(file, format="png", dpi=130)
        source, caption = base64.b64encode(file.getvalue()).decode(), html.escape(self.caption)
        return (
            f'<figure><img alt="{caption}" width="{self.size[0] * 78:.0f}" '
            f'src="data:image/png;base64,{source}"><figcaption>{caption}</figcaption></figure>'
        )


def table_html(caption: str, table: pd.DataFrame) -> str:
    formats = {
        name: p_value if name in ("p_value", "p") else number for name in table.select_dtypes(float)
    }
    text = table.rename_axis(None).to_html(formatters=formats, na_rep="", border=0)
    return text.replace("<thead>", f"<caption>{html.escape(caption)}</caption><thead>", 1)


def page(title: str, sections: Sequence[tuple[str, Sequence[str]]]) -> str:
    """Each section is a heading and its HTML."""
    body = "\n".join(
        f"<h2>{heading}</h2>\n" + "\n".join(parts) for heading, parts in sections if parts
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1>\n{body}\n"
        f"<footer>Made with mixedsel {__version__}.</footer></body></html>\n"
    )
