"""LaTeX output, in which a user's text can never act as a command."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from hdreg.report.cells import one_line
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
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}
_NUMBER = re.compile(r"(-?)(\d[\d.,]*(?:e[-+]\d+)?)(\**)")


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
    """The LaTeX for a cell: a number with a true minus sign and raised stars, or escaped text."""
    match = _NUMBER.fullmatch(text)
    if not match:
        return escape(text)
    minus, digits, stars = match.groups()
    sign = "$-$" if minus else ""
    raised_stars = f"$^{{{stars}}}$" if stars else ""
    return sign + digits + raised_stars


def _tabular(table: TextTable) -> str:
    """A table as a tabular environment with booktabs rules, without its title."""
    columns = table.alignment
    names = [row[0] for row in table.rows]
    has_long_name = any(len(name) > 26 and " " in name for name in names)
    if table.header and len(columns) > 3 and has_long_name:
        columns = r"p{0.27\linewidth}" + columns[1:]  # long names wrap, to stay on the page
    lines = [f"\\begin{{tabular}}{{{columns}}}", r"\toprule"]
    if table.header:
        lines += [
            " & ".join(escape(cell) for cell in table.header) + r" \\",
            r"\midrule",
        ]
    for position, row in enumerate(table.rows):
        if position in table.rules:
            lines.append(r"\midrule")
        lines.append(" & ".join(map(_cell, row)) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def render(
    title: str,
    blocks: Sequence[TextTable | str],
    cautions: Sequence[tuple[str, str]],
    notes: Sequence[str],
) -> str:
    """A summary as a centred LaTeX fragment. Each caution is a label and a sentence."""
    parts = [f"\\textbf{{{escape(title)}}}"] if title else []
    for block in blocks:
        if isinstance(block, str):
            parts.append(escape(block))
        else:
            heading = f"{escape(one_line(block.title))}\\\\*[2pt]\n" if block.title else ""
            parts.append(heading + _tabular(block))
    marked = [f"\\textbf{{{escape(label)}}} {escape(text)}" for label, text in cautions]
    for lines in (marked, list(map(escape, notes))):
        if lines:
            parts.append("\\footnotesize\\raggedright\n" + "\\par\n".join(lines))
    body = "\n\\par\\medskip\n".join(parts)
    return f"\\begin{{center}}\\small\\setlength{{\\tabcolsep}}{{3pt}}\n{body}\n\\end{{center}}\n"
