"""The columns that a formula may read, judged from its text before any data is loaded."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

from hdreg.errors import FormulaError
from hdreg.formula._formulaic import QUOTED
from hdreg.formula.ranges import cols, numbered_range
from hdreg.formula.syntax import Cols, Span, numbered, parse_terms
from hdreg.tables.header import Header

_WORD = r"(?:[.\w]|[^\x00-\x7f\s])+"
_SPAN = re.compile(rf"(?=(?<![.\w])({_WORD})\s*:\s*({_WORD}))")
_COLS = re.compile(rf"cols\((?:{QUOTED.pattern}|[^()])*\)")
_DOT = re.compile(r"(?<![\w)\]`])\.(?!\w)")


def has_dot(formula: str) -> bool:
    """Whether a formula has the term `.`, which takes every other column."""
    return bool(_DOT.search(QUOTED.sub("x", formula)))


def mentioned_columns(header: Header, formula: str, others: Iterable[str]) -> list[str]:
    """The names of the columns that a formula, or the texts of `others` options, may read.

    They are in the header's order. A name counts wherever it stands, so there may be a few too
    many. A `.` takes them all. Whatever is faulty is passed over here, and reported by the fit.
    """
    if has_dot(formula):
        return header.names
    words = set(others)
    for text in (formula, *words):
        words.update(_words(text))
    positions = {
        position
        for position, name in enumerate(header.names)
        if name in words or (not name.isascii() and unicodedata.normalize("NFKC", name) in words)
    }
    for first, last in _SPAN.findall(formula):
        start, end = numbered(first), numbered(last)
        if start and end and start[0] == end[0] and start[1] < end[1]:
            with suppress(FormulaError):
                positions.update(numbered_range(header, Span(first, last))[0].tolist())
    for call in _COLS.finditer(formula):
        with suppress(FormulaError):
            node = parse_terms(call[0]).root
            assert isinstance(node, Cols)
            positions.update(cols(header, node))
    # A column may look like code, as log(x) does.
    positions |= {k for k, name in enumerate(header.names) if "(" in name and name in formula}
    return [header.names[position] for position in sorted(positions)]


def _words(text: str) -> set[str]:
    """All in a text that could be a column's name: words, their leading parts, and quotations."""
    words = {literal[1:-1] or name for literal, name in QUOTED.findall(text)}
    words |= {part.strip() for part in re.split(r"[+:^]", text)}
    for word in re.findall(_WORD, text):
        parts = word.split(".")
        words |= {".".join(parts[:count]) for count in range(1, len(parts) + 1)}
    return words | {unicodedata.normalize("NFKC", word) for word in words}
