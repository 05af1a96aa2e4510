"""A summary as text, HTML or LaTeX. Names from the data are text in each, never markup."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from .escaping import escape_html, escape_latex

_WIDTH = 80
_CAPTION = "text-align:left;caption-side:top;font-weight:bold"


class SummaryTable(NamedTuple):
    """The first `labels` columns hold names, and the rest numbers."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True, repr=False)
class Summary:
    """A model's summary. It prints as text and shows as HTML in a notebook.

    Parameters
    ----------
    title : str
        The first line.
    formula : str
        The model's formula.
    facts : sequence of (str, str)
        Pairs of a label and a value, such as the number of rows.
    tables : sequence of SummaryTable
        Each has a `title`, `headers` and `rows` of text.
    notes : sequence of str
        The sentences below the tables.
    """

    title: str
    formula: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[SummaryTable]
    notes: Sequence[str]

    def _fact_rows(self) -> list[list[str]]:
        half = -(-len(self.facts) // 2)
        pairs = zip_longest(self.facts[:half], self.facts[half:], fillvalue=("", ""))
        return [[*left, *right] for left, right in pairs]

    def as_text(self) -> str:
        """The summary for a terminal of 80 columns.

        Returns
        -------
        str
            Lines of plain text.
        """
        lines = [self.title, "=" * _WIDTH, *_wrap(self.formula, "    "), ""]
        for row in self._fact_rows():
            cells = [
                f"{key} {value:>{36 - len(key)}}" if len(key + value) < 37 else f"{key} {value}"
                for key, value in (row[:2], row[2:])
            ]
            joined = "      ".join(cells).rstrip()
            lines += (
                [joined]
                if len(joined) <= _WIDTH
                else [line for cell in cells for line in _wrap(cell, "    ")]
            )
        for table in self.tables:
            lines += ["", table.title, *_text_table(table)]
        lines += ["=" * _WIDTH, *(line for note in self.notes for line in _wrap(note, "  "))]
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as an HTML fragment.

        Returns
        -------
        str
            The fragment, with its styles inline.
        """

        def row(cells: Sequence[str], tag: str, left: Sequence[int]) -> str:
            alignments = ["left" if j in left else "right" for j in range(len(cells))]
            parts = (
                f'<{tag} style="text-align:{side};padding:2px 10px">{escape_html(cell)}</{tag}>'
                for cell, side in zip(cells, alignments, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        begin = '<table style="border-collapse:collapse;margin:0 0 1em 0">'
        parts = [
            f"<h4>{escape_html(self.title)}</h4>",
            f"<p><code>{html.escape(self.formula)}</code></p>",
        ]
        parts += [begin, *(row(cells, "td", (0, 2)) for cells in self._fact_rows()), "</table>"]
        for table in self.tables:
            left = range(table.labels)
            parts += [
                begin,
                f'<caption style="{_CAPTION}">{escape_html(table.title)}</caption>',
            ]
            parts += [
                f'<thead style="border-bottom:1px solid">{row(table.headers, "th", left)}</thead>'
            ]
            parts += [
                "<tbody>",
                *(row(cells, "td", left) for cells in table.rows),
                "</tbody></table>",
            ]
        parts += [
            f'<p style="margin:0.2em 0;max-width:50em">{escape_html(note)}</p>'
            for note in self.notes
        ]
        return (
            '<div class="mixedsel tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"
        )

    def as_latex(self) -> str:
        """The summary as a LaTeX fragment that needs no package.

        Returns
        -------
        str
            The fragment.
        """

        def tabular(
            columns: str, head: Sequence[Sequence[str]], body: Sequence[Sequence[str]]
        ) -> str:
            def lines(rows: Sequence[Sequence[str]]) -> list[str]:
                return [" & ".join(map(escape_latex, cells)) + r" \\" for cells in rows] + [
                    r"\hline"
                ] * bool(rows)

            inner = "\n".join([r"\hline", *lines(head), *lines(body)])
            return f"\\begin{{tabular}}{{{columns}}}\n{inner}\n\\end{{tabular}}"

        parts = [
            f"\\textbf{{{escape_latex(self.title)}}}",
            f"\\texttt{{{escape_latex(self.formula)}}}",
        ]
        parts.append(tabular("lrlr", [], self._fact_rows()))
        for table in self.tables:
            columns = "l" * table.labels + "r" * (len(table.headers) - table.labels)
            parts.append(
                f"\\textbf{{{escape_latex(table.title)}}}\\\\*[2pt]\n"
                + tabular(columns, [table.headers], table.rows)
            )
        body = "\n\n\\medskip\n".join([*parts, "\n\n".join(map(escape_latex, self.notes))])
        return f"\\begin{{flushleft}}\\small\\tabcolsep=3.5pt\n{body}\n\\end{{flushleft}}\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _wrap(text: str, indent: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _text_table(table: SummaryTable) -> list[str]:
    """Names too long for their column stand on lines of their own, so that none is cut."""
    widths = [max(map(len, column)) for column in zip(table.headers, *table.rows, strict=True)]
    room = _WIDTH - sum(widths[table.labels :]) - 2 * (len(widths) - 1)
    while sum(widths[: table.labels]) > room:
        widths[max(range(table.labels), key=widths.__getitem__)] -= 1
    widths[table.labels - 1] += room - sum(widths[: table.labels])
    rows = [
        [cell if len(cell) <= width else "" for cell, width in zip(row, widths, strict=True)]
        for row in (table.headers, *table.rows)
    ]
    head, *body = (
        "  ".join(
            cell.ljust(width) if j < table.labels else cell.rjust(width)
            for j, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    lines = ["-" * _WIDTH, head.rstrip(), "-" * _WIDTH]
    for line, whole, cut in zip(body, table.rows, rows[1:], strict=True):
        lines += _wrap(
            "  ".join(cell for cell, kept in zip(whole, cut, strict=True) if cell != kept), "  "
        )
        lines.append(line.rstrip())
    return lines


def number(value: float, digits: int = 4) -> str:
    """Write at least `digits` significant figures, with an exponent only for extreme sizes."""
    if value == 0 or value != value:
        return "0" if value == 0 else ""
    if not 1e-3 <= abs(value) < 1e7:
        return f"{value:.{digits - 2}e}"
    return f"{value:#.{digits}g}".rstrip(".") if abs(value) < 10**digits - 1 else f"{value:.0f}"


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
