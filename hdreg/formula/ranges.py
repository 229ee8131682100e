"""The columns that x1:x200 and cols() select.

A numbered name is a stem and a number, as x and 200. See docs/formulas.md, "Many columns".
"""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable
from itertools import chain, pairwise

import numpy as np

from hdreg.errors import FormulaError, suggestion
from hdreg.formula.syntax import Cols, Span, numbered
from hdreg.numerics.arrays import Positions
from hdreg.tables.header import Header


def numbered_range(header: Header, span: Span) -> tuple[Positions, str]:
    """The positions of a range's columns in numeric order, and an aside on its gaps.

    It takes every column with the ends' stem and a number between theirs, wherever it stands. Both
    ends must exist. The aside is for the summary: "; gaps: no x3" if x1:x5 lacks x3, and "" if
    every number has a column.
    """
    start, end = header.position(span.first), header.position(span.last)
    stem, low = numbered(span.first) or ("", 0)
    _, high = numbered(span.last) or ("", 0)
    is_padded = span.first[len(stem)] == "0"  # as g001 is
    width = len(span.first) - len(stem) if is_padded else 0

    # Mostly the columns stand side by side in order, and only the others need to be searched.
    in_order = end - start == high - low and _counts_up(header, start, end, stem, low, width)
    if in_order:
        elsewhere = chain(range(start), range(end + 1, len(header)))
        number_at = _numbers_in_range(header, elsewhere, stem, low, high)
        if not number_at:
            return np.arange(start, end + 1), ""
        number_at |= dict(zip(range(start, end + 1), range(low, high + 1), strict=True))
    else:
        number_at = _numbers_in_range(header, range(len(header)), stem, low, high)

    positions = np.array(sorted(number_at, key=lambda position: (number_at[position], position)))
    numbers = sorted(number_at.values())
    n_absent = high - low + 1 - len(set(numbers))
    if not n_absent:
        return positions, ""
    _refuse_near_misses(header, span, stem, set(numbers), low, high)
    gap_starts = [a + 1 for a, b in pairwise(numbers) if b > a + 1]
    shown = [f"{stem}{number:0{width}d}" for number in gap_starts[:3]]
    more = f" and {n_absent - len(shown):,} more" if n_absent > len(shown) else ""
    return positions, f"; gaps: no {', '.join(shown)}{more}"


def _numbers_in_range(
    header: Header, positions: Iterable[int], stem: str, low: int, high: int
) -> dict[int, int]:
    """The number of each of these columns that is named `stem` and low to high, by position."""
    number_at = {}
    for position in positions:
        name = header.names[position]
        if not name.startswith(stem):
            continue
        digits = name[len(stem) :]
        if digits.isdecimal() and low <= int(digits) <= high:
            number_at[position] = int(digits)
    return number_at


def _counts_up(header: Header, start: int, end: int, stem: str, low: int, width: int) -> bool:
    """Whether the columns from `start` to `end` are named `stem` and low, low + 1, ... in turn.

    The numbers are padded with zeros to `width` digits, unless that is 0. Comparing two long
    strings is much faster than going name by name.
    """
    numbers = tuple(range(low, low + end - start + 1))
    number_format = f"%0{width}d" if width else "%d"
    pattern = "\n".join([stem + number_format] * len(numbers))
    return "\n".join(header.names[start : end + 1]) == pattern % numbers


def _refuse_near_misses(
    header: Header, span: Span, stem: str, present: set[int], low: int, high: int
) -> None:
    """Raise FormulaError if a gap in the range is only a misspelled column, as "X3" or "x3 " is.

    A stray space, a byte-order mark or another case is a mistake, not a gap. `present` has the
    numbers from `low` to `high` that do have a column with exactly this `stem`. Nothing is raised
    if one of those numbers also has a misspelled column, as then X1, X2, ... are taken for a series
    of their own.
    """
    near_misses = {}
    for name in header.names:
        parts = numbered(name.strip().strip("\ufeff"))
        exact = name.startswith(stem) and name[len(stem) :].isdecimal()
        if parts and parts[0].casefold() == stem.casefold() and not exact:
            near_misses[parts[1]] = name
    gaps = sorted(number for number in near_misses if low <= number <= high)
    if gaps and present.isdisjoint(gaps):
        raise FormulaError(
            f"The range {span.text} has no column {stem + str(gaps[0])!r}, but the data has "
            f"{near_misses[gaps[0]]!r}. Rename that column, or drop it if it does not belong."
        )


def cols(header: Header, node: Cols) -> list[int]:
    """The positions of the columns that cols(first, last) or cols("pattern*") selects.

    Two names take the columns from one to the other, both included. A pattern takes those that it
    matches as a shell would, in the frame's order. A level of the index matches only by its exact
    name. FormulaError is raised if nothing matches, or if the first column stands after the last.
    """
    if len(node.arguments) == 2:
        start, end = map(header.position, node.arguments)
        if max(start, end) >= header.width:
            raise FormulaError(
                f"In {node.text}, a level of the index has no place among the columns."
            )
        if start > end:
            raise FormulaError(f"In {node.text}, the first column comes after the second.")
        return list(range(start, end + 1))
    pattern = node.arguments[0]
    matches = re.compile(fnmatch.translate(pattern)).match
    positions = [
        position
        for position, name in enumerate(header.names)
        if name == pattern or (position < header.width and matches(name))
    ]
    if positions:
        return positions
    raise FormulaError(f"{node.text} matches no column.{suggestion(pattern, header.names)}")
