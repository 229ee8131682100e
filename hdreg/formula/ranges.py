"""The columns that x1:x200 and cols() select."""

from __future__ import annotations

import fnmatch
import re
from itertools import chain, pairwise

import numpy as np

from hdreg.errors import FormulaError, suggestion
from hdreg.formula.syntax import Cols, Span, numbered
from hdreg.numerics.arrays import Array
from hdreg.tables.header import Header


def numbered_range(header: Header, span: Span) -> tuple[Array, str]:
    """The positions in numeric order, and an aside on the numbers that have no column."""
    start, end = header.position(span.first), header.position(span.last)
    stem, low = numbered(span.first) or ("", 0)
    _, high = numbered(span.last) or ("", 0)
    skip = len(stem)
    width = len(span.first) - skip if span.first[skip] == "0" else 0
    in_order = end - start == high - low and _count_up(header, start, end, stem, low, width)
    outside = chain(range(start), range(end + 1, len(header))) if in_order else range(len(header))
    number_at = {
        at: number
        for at in outside
        if (name := header.names[at]).startswith(stem)
        and (digits := name[skip:]).isdecimal()
        and low <= (number := int(digits)) <= high
    }
    if in_order and not number_at:
        return np.arange(start, end + 1), ""
    if in_order:
        number_at |= dict(zip(range(start, end + 1), range(low, high + 1), strict=True))
    positions = np.array(sorted(number_at, key=lambda at: (number_at[at], at)))
    numbers = sorted(number_at.values())
    absent = high - low + 1 - len(set(numbers))
    if not absent:
        return positions, ""
    _refuse_near_misses(header, span, stem, set(numbers), low, high)
    holes = [a + 1 for a, b in pairwise(numbers) if b > a + 1][:3]
    shown = ", ".join(f"{stem}{hole:0{width}d}" for hole in holes)
    more = f" and {absent - len(holes):,} more" if absent > len(holes) else ""
    return positions, f"; gaps: no {shown}{more}"


def _count_up(header: Header, start: int, end: int, stem: str, low: int, width: int) -> bool:
    """The usual case, checked by comparing two long strings instead of name by name."""
    numbers = tuple(range(low, low + end - start + 1))
    pattern = "\n".join([stem + (f"%0{width}d" if width else "%d")] * len(numbers))
    return "\n".join(header.names[start : end + 1]) == pattern % numbers


def _refuse_near_misses(
    header: Header, span: Span, stem: str, got: set[int], low: int, high: int
) -> None:
    """A gap that a stray space or another case made is a mistake, not a gap."""
    near = {}
    for name in header.names:
        parts = numbered(name.strip().strip("\ufeff"))
        exact = name.startswith(stem) and name[len(stem) :].isdecimal()
        if parts and parts[0].casefold() == stem.casefold() and not exact:
            near[parts[1]] = name
    # A stem in another case that shares numbers with the range is a series of its own.
    gaps = sorted(number for number in near if low <= number <= high)
    if gaps and got.isdisjoint(gaps):
        raise FormulaError(
            f"The range {span.text} has no column {stem + str(gaps[0])!r}, but the data has "
            f"{near[gaps[0]]!r}. Rename that column, or drop it if it does not belong."
        )


def cols(header: Header, node: Cols) -> list[int]:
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
    named = enumerate(header.names)
    if found := [
        at for at, name in named if name == pattern or (at < header.width and matches(name))
    ]:
        return found
    raise FormulaError(f"{node.text} matches no column.{suggestion(pattern, header.names)}")
