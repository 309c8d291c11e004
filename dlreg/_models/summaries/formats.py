"""statsmodels' two summaries, with labels and notes that survive each format.

statsmodels escapes few of LaTeX's special characters and none of HTML's, and does not quote the
comma of a label such as ``bs(x, df=3)[0]`` in CSV, where a spreadsheet would also evaluate a
label such as ``-x``.
"""

from __future__ import annotations

import copy
import csv
import html
import io
from typing import Any, NamedTuple

import numpy as np
from statsmodels.iolib import summary as first_kind
from statsmodels.iolib import summary2 as second_kind

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "\\": r"\textbackslash{}",
    }
)


class TextTable(NamedTuple):
    """A table as text. Without a header row it is pairs of a name and a value."""

    rows: list[list[str]]
    has_header: bool
    title: str = ""


class Summary(first_kind.Summary):
    """statsmodels' summary, with its labels and notes escaped for each format."""

    def _cells(self) -> list[TextTable]:
        return [
            TextTable(
                [[str(cell.data).strip() for cell in row] for row in table],
                table[0].datatype == "header",
                table.title or "",
            )
            for table in self.tables
        ]

    def _notes(self) -> list[str]:
        return [" ".join(text.split()) for text in (self.extra_txt or "").split("\n\n") if text]

    def as_latex(self) -> str:
        """Give the tables and notes in LaTeX. As in statsmodels, the rules need ``booktabs``."""
        tables = _tabulars(self._cells(), (r"\toprule", r"\midrule", r"\bottomrule"))
        return "\n\n".join([tables, *map(_latex, self._notes())])

    def as_html(self) -> str:
        """Give the tables and notes in HTML."""
        tables = copy.deepcopy(self.tables)
        for table in tables:
            table.title = html.escape(table.title or "")
            for cell in (cell for row in table for cell in row):
                cell.data = _html(cell.data)
        text = first_kind.summary_return(tables, return_fmt="html")
        return "<br/><br/>".join([text, *map(html.escape, self._notes())])

    def as_csv(self) -> str:
        """Give the tables and notes as comma-separated values."""
        return _csv(self._cells(), self._notes())


class Summary2(second_kind.Summary):
    """statsmodels' second summary, with its labels and notes escaped for each format."""

    def _formatted(self) -> Any:
        """Copy the summary with text for numbers. statsmodels uses one format for all tables."""
        formatted = copy.copy(self)
        formatted.tables = [
            table.map(_text, float_format=settings["float_format"])
            for table, settings in zip(self.tables, self.settings, strict=True)
        ]
        formatted.settings = [{**settings, "float_format": "%s"} for settings in self.settings]
        return formatted

    def _cells(self) -> list[TextTable]:
        cells = []
        for table, settings in zip(self._formatted().tables, self.settings, strict=True):
            rows = [["", *table.columns]] * settings["header"] + list(table.itertuples(name=None))
            first = 0 if settings["index"] else 1
            cells.append(
                TextTable([list(map(str, row[first:])) for row in rows], settings["header"])
            )
        return cells

    def as_text(self) -> str:
        """Give the tables and notes as plain text."""
        return second_kind.Summary.as_text(self._formatted())

    def as_latex(self, label: str = "") -> str:
        """Give the tables, as a float with this label, and the notes in LaTeX."""
        lines = [r"\begin{table}", rf"\caption{{{_latex(self.title or '')}}}"]
        lines += [rf"\label{{{label}}}"] * bool(label)
        lines += [_tabulars(self._cells(), (r"\hline",) * 3)]
        return "\n".join([*lines, "\n\n".join(map(_latex, self.extra_txt)), r"\end{table}"])

    def as_html(self) -> str:
        """Give the tables and notes in HTML."""
        escaped = self._formatted()
        escaped.extra_txt = [html.escape(note) for note in self.extra_txt]
        escaped.tables = [t.map(_html).rename(index=_html, columns=_html) for t in escaped.tables]
        return second_kind.Summary.as_html(escaped)

    def as_csv(self) -> str:
        """Give the tables and notes as comma-separated values."""
        first, *others = self._cells()
        return _csv([first._replace(title=self.title or ""), *others], self.extra_txt)


def _text(cell: Any, float_format: Any) -> str:
    if not isinstance(cell, float | np.floating):
        return str(cell)
    return float_format(cell) if callable(float_format) else float_format % cell


def _html(cell: Any) -> Any:
    return html.escape(cell) if isinstance(cell, str) else cell


def _latex(text: str) -> str:
    escaped = text.translate(_LATEX)
    # At the start of a row these would be read as arguments of the line break or rule before.
    return "{}" + escaped if escaped.startswith(("[", "*", "(")) else escaped


def _tabulars(tables: list[TextTable], rules: tuple[str, ...]) -> str:
    top, middle, bottom = rules
    lines = []
    for rows, has_header, title in tables:
        width = len(rows[0])
        columns = "l" + "r" * (width - 1) if has_header else ("lr" * width)[:width]
        body = [" & ".join(map(_latex, row)) + r" \\" for row in rows]
        if has_header:
            body.insert(1, middle)
        heading = [rf"\multicolumn{{{width}}}{{c}}{{{_latex(title)}}} \\"] * bool(title)
        lines += [r"\begin{center}", rf"\begin{{tabular}}{{{columns}}}", *heading, top]
        lines += [*body, bottom, r"\end{tabular}", r"\end{center}"]
    return "\n".join(lines)


def _csv(tables: list[TextTable], notes: list[str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for rows, _, title in tables:
        writer.writerows(map(_inert, row) for row in [[title]] * bool(title) + rows)
    writer.writerows([_inert(note)] for note in notes)
    return text.getvalue()


def _inert(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would evaluate as a formula."""
    try:
        float(cell)
    except ValueError:
        return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + cell
    return cell
