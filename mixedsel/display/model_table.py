"""Models side by side, as text, Markdown, HTML or LaTeX."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .escaping import escape_html, escape_latex, escape_markdown

Row = Sequence[str]

_CELL = "padding:2px 10px;border:0;white-space:nowrap;text-align:"
_RULE = "border-top:1px solid"


@dataclass(frozen=True, repr=False)
class ModelTable:
    """The table that `mixedsel.table` makes. It prints as text and shows as HTML in a notebook.

    Parameters
    ----------
    names : sequence of str
        The heading of each model's column.
    sections : sequence of (str, sequence of rows)
        Each has a title, and rows of text that start with their label.
    notes : sequence of str
        The sentences below the table.
    """

    names: Sequence[str]
    sections: Sequence[tuple[str, Sequence[Row]]]
    notes: Sequence[str]

    def _rows(self) -> Iterator[tuple[bool, Row]]:
        """The headings and then each row, with whether it is the title of a section."""
        rows: list[tuple[bool, Row]] = [(False, ["", *self.names])]
        for title, own in self.sections:
            rows += [(True, [title, *[""] * len(self.names)]), *((False, row) for row in own)]
        for is_title, row in rows:
            yield is_title, [re.sub(r"[\x00-\x1f]", " ", cell) for cell in row]

    def as_text(self) -> str:
        """The table for a terminal.

        Returns
        -------
        str
            Lines of plain text.
        """
        rows = [(title, ["  " * (not title) + row[0], *row[1:]]) for title, row in self._rows()]
        first, *widths = (max(map(len, cells)) for cells in zip(*(r for _, r in rows), strict=True))
        rule, lines = "-" * (first + sum(widths) + 3 * len(widths)), []
        for is_title, (label, *cells) in rows:
            line = "   ".join([label.ljust(first), *map(str.rjust, cells, widths)])
            lines += [*[rule] * is_title, line.rstrip()]
        notes = textwrap.wrap(" ".join(self.notes), max(len(rule), 60))
        return "\n".join([*lines, rule, *notes])

    def as_markdown(self) -> str:
        """The table in the Markdown of GitHub, pandoc and Quarto.

        Returns
        -------
        str
            The table, and a paragraph of notes.
        """
        lines = []
        for is_title, row in self._rows():
            label, *cells = map(escape_markdown, row)
            lines.append(f"| {' | '.join([f'**{label}**' if is_title else label, *cells])} |")
        lines.insert(1, "|:--|" + "--:|" * len(self.names))
        return "\n".join([*lines, "", escape_markdown(" ".join(self.notes)), ""])

    def as_html(self) -> str:
        """The table as an HTML fragment, which Word opens too.

        Returns
        -------
        str
            The fragment, with its styles inline.
        """
        lines = []
        for number, (is_title, row) in enumerate(self._rows()):
            tag = "th" if is_title or not number else "td"
            cells = (
                f'<{tag} style="{_CELL}{"right" if j else "left"}">{escape_html(cell)}</{tag}>'
                for j, cell in enumerate(row)
            )
            lines.append(f'<tr style="{_RULE * (tag == "th")}">{"".join(cells)}</tr>')
        return "\n".join(
            [
                '<div class="mixedsel tex2jax_ignore mathjax_ignore">',
                '<table style="border-collapse:collapse;border-bottom:1px solid">',
                f"<thead>{lines[0]}</thead><tbody>",
                *lines[1:],
                "</tbody></table>",
                f'<p style="max-width:40em">{escape_html(" ".join(self.notes))}</p></div>',
            ]
        )

    def as_latex(self) -> str:
        """The table as a LaTeX fragment that needs no package.

        Returns
        -------
        str
            The fragment, to go inside a `table` environment with your caption.
        """
        lines = [rf"\begin{{tabular}}{{l{'r' * len(self.names)}}}", r"\hline"]
        for number, (is_title, row) in enumerate(self._rows()):
            label, *cells = map(escape_latex, row)
            if number:
                cells = [re.sub(r"(?<!\de)-(?=\d)", "$-$", cell) for cell in cells]
            label = rf"\hline \textit{{{label}}}" if is_title else rf"\quad {label}"
            lines.append(" & ".join([label, *cells]) + r" \\")
        notes = rf"\par\smallskip{{\footnotesize {escape_latex(' '.join(self.notes))}\par}}"
        return "\n".join([*lines, r"\hline", r"\end{tabular}", notes, ""])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
