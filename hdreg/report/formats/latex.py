"""LaTeX output, in which a user's text can never act as a command."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator

from hdreg.report.cells import numerals_in
from hdreg.report.content import Content, label_and_text
from hdreg.report.text_table import TextTable

_ESCAPES = {
    **{char: "\\" + char for char in "&%$#_{}"},
    # Braces keep these from being read as arguments of the line break before them.
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    **dict.fromkeys("✓✔", r"$\surd$"),
    **dict.fromkeys("✗✘×", r"$\times$"),
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}
_SIGNS = re.compile(r"((?<!e)-(?=\d|inf)|inf|\*+)")  # in a number: a minus, infinity or stars
_FITS_A_LINE, _ONE_LINE_OF_NOTES = 70, 80  # characters
# This shrinks a table that is too wide, if the document has loaded graphicx.
_SHRUNK_TO_FIT = (
    r"\providecommand{\resizebox}[3]{#3}%" + "\n"
    r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"
)
_TIGHT = r"\small\setlength{\tabcolsep}{3pt}"


def _character(char: str) -> str:
    """The LaTeX for one character: an escape, a Greek letter as mathematics, or else itself.

    Greek letters that look like Latin ones have no command, and stay as they are.
    """
    if char in _ESCAPES or char.isascii():
        return _ESCAPES.get(char, char)
    if greek := _GREEK.fullmatch(unicodedata.name(char, "")):
        letter = greek[2].replace("LAMDA", "LAMBDA").capitalize()
        if greek[1] == "SMALL" and letter != "Omicron":
            return f"$\\{letter.lower()}$"
        if letter in _CAPITALS:
            return f"$\\{letter}$"
    return char


def escape(text: str) -> str:
    """The LaTeX that prints this text literally, with no commands and no dashes made of hyphens."""
    escaped = "".join(map(_character, text)).replace("--", "-{}-")
    return re.sub(r"(?<=[a-z])\\textquotesingle\{\}(?=s\b)", "'", escaped)  # an apostrophe


def _cell(text: str) -> str:
    """The LaTeX for a cell: escaped text, or numbers with true minus signs and raised stars."""
    if not numerals_in(text):
        return escape(text)
    pieces = []
    for piece in _SIGNS.split(text):
        if piece.startswith("*"):
            pieces.append(f"$^{{{piece}}}$")
        elif piece == "inf":
            pieces.append(r"$\infty$")
        elif piece == "-" and text != "-":
            pieces.append("$-$")
        else:
            pieces.append(escape(piece))
    return "".join(pieces)


def _heads(table: TextTable) -> Iterator[str]:
    """The row of heads that span several columns, and the short rules under them."""
    cells = (f"\\multicolumn{{{len(span)}}}{{c}}{{{escape(head)}}}" for head, span in table.spans)
    yield " & ".join(cells) + r" \\"
    for head, span in table.spans:
        if head:
            yield f"\\cmidrule(lr){{{span.start + 1}-{span.stop}}}"


def _tabular(table: TextTable) -> str:
    """A table as a tabular environment with booktabs rules, without its title."""
    columns = table.alignment
    names = [row[0] for row in table.rows]
    has_long_name = any(len(name) > 26 and " " in name for name in names)
    if table.header and len(columns) > 3 and has_long_name:
        # Long names wrap, to stay on the page.
        columns = r"p{0.27\linewidth}" + columns[1:]
    lines = [f"\\begin{{tabular}}{{{columns}}}", r"\toprule"]
    if table.heads:
        lines += _heads(table)
    if table.header:
        lines += [" & ".join(map(escape, table.header)) + r" \\", r"\midrule"]
    for position, row in enumerate(table.rows):
        if position in table.rules:
            lines.append(r"\midrule")
        lines.append(" & ".join(map(_cell, row)) + r" \\")
    tabular = "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
    columns_of_text = zip(*filter(None, [table.header, *table.rows]), strict=True)
    width = sum(max(map(len, column)) + 1 for column in columns_of_text)
    return tabular if width <= _FITS_A_LINE else f"{_SHRUNK_TO_FIT}{{%\n{tabular}}}"


def _parts(content: Content) -> Iterator[str]:
    """The LaTeX of each block, and then of the cautions and of the notes."""
    for block in content.blocks:
        if isinstance(block, str):
            yield escape(block)
        else:
            heading = f"{escape(block.title)}\\\\*[2pt]\n" if block.title else ""
            yield heading + _tabular(block)
    cautions = map(label_and_text, content.cautions)
    marked = [f"\\textbf{{{escape(label)}}} {escape(text)}" for label, text in cautions]
    # One short note stays centred under its table.
    is_short = len(content.small_print) == 1 and len(content.small_print[0]) <= _ONE_LINE_OF_NOTES
    style = r"\footnotesize" if is_short else r"\footnotesize\raggedright"
    for lines in (marked, list(map(escape, content.all_notes))):
        if lines:
            yield f"{style}\n" + "\\par\n".join(lines)


def render(content: Content) -> str:
    """The content as a centred LaTeX fragment; with a `label`, as a floating table."""
    parts = list(_parts(content))
    if content.label is None and content.title:
        parts.insert(0, f"\\textbf{{{escape(content.title)}}}")
    body = "\n\\par\\medskip\n".join(parts)
    if content.label is None:
        return f"\\begin{{center}}{_TIGHT}\n{body}\n\\end{{center}}\n"
    lines = [r"\begin{table}[htbp]", r"\centering", f"\\caption{{{escape(content.title)}}}"]
    if content.label:
        lines.append(f"\\label{{{content.label}}}")
    return "\n".join([*lines, f"\\smallskip{_TIGHT}", body, r"\end{table}", ""])
