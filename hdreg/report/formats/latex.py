"""LaTeX output, in which a user's text can never act as a command."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence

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
_FITS_A_LINE, _ONE_LINE_OF_NOTES, _WIDEST = 70, 80, 130  # characters
_FITS_A_PAGE, _ROWS_IN_A_PIECE = 44, 36  # rows
_APART = "\n\\par\\medskip\n"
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
    fits = sum(_widths(table)) <= _FITS_A_LINE
    return tabular if fits else f"{_SHRUNK_TO_FIT}{{%\n{tabular}}}"


def _widths(table: TextTable) -> list[int]:
    """The characters in each column, with the space after it."""
    columns = zip(*filter(None, [table.header, *table.rows]), strict=True)
    return [max(map(len, column)) + 1 for column in columns]


def _pieces(table: TextTable) -> list[TextTable]:
    """The table in pieces that each fit a page, as a tabular cannot break."""
    panels = table.in_panels(_widths(table), _WIDEST)
    if len(table.rows) <= _FITS_A_PAGE:
        return panels
    return [page for panel in panels for page in panel.in_pages(_ROWS_IN_A_PIECE)]


def _blocks(content: Content) -> Iterator[str]:
    """The LaTeX of each line of text, and of each piece of a table."""
    for block in content.blocks:
        if isinstance(block, str):
            yield escape(block)
            continue
        heading = f"{escape(block.title)}\\\\*[2pt]\n" if block.title else ""
        yield from (heading + _tabular(piece) for piece in _pieces(block))


def _small_print(content: Content) -> Iterator[str]:
    """The LaTeX of any cautions, and then of any notes."""
    cautions = map(label_and_text, content.cautions)
    marked = [f"\\textbf{{{escape(label)}}} {escape(text)}" for label, text in cautions]
    # One short note stays centred under its table.
    is_short = len(content.small_print) == 1 and len(content.small_print[0]) <= _ONE_LINE_OF_NOTES
    style = r"\footnotesize" if is_short else r"\footnotesize\raggedright"
    for lines in (marked, list(map(escape, content.all_notes))):
        if lines:
            yield f"{style}\n" + "\\par\n".join(lines)


def _float(heading: str, parts: Sequence[str]) -> str:
    """A floating table of these `parts`, under the commands in `heading`."""
    lines = [r"\begin{table}[htbp]", r"\centering", heading, f"\\smallskip{_TIGHT}"]
    return "\n".join([*lines, _APART.join(parts), r"\end{table}", ""])


def render(content: Content) -> str:
    """The content as a centred LaTeX fragment; with a `label`, as a float for each piece."""
    title, blocks = escape(content.title), list(_blocks(content))
    if content.label is None:
        parts = [f"\\textbf{{{title}}}"] if title else []
        body = _APART.join([*parts, *blocks, *_small_print(content)])
        return f"\\begin{{center}}{_TIGHT}\n{body}\n\\end{{center}}\n"
    first = f"\\caption{{{title}}}"
    if content.label:
        first += f"\n\\label{{{content.label}}}"
    continued = f"\\addtocounter{{table}}{{-1}}\\caption[]{{{title} (continued)}}"
    headings = [first, *[continued] * (len(blocks) - 1)]
    pieces = [[block] for block in blocks]
    pieces[-1] += _small_print(content)
    return "".join(map(_float, headings, pieces))
