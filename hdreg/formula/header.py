"""A table's column names: looking them up, and selecting them by range, position or pattern."""

from __future__ import annotations

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from hdreg.errors import DataError, FormulaError, listing, suggestion
from hdreg.formula import Array
from hdreg.formula.syntax import Cols, Span, numbered

_SEARCHES = 12  # this many linear searches cost about as much as building a dict


class Header:
    def __init__(self, names: list[str], unique: bool | None = None) -> None:
        self.names, self._unique = names, unique
        self._searched: dict[str, int | None] = {}

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    @cached_property
    def _positions(self) -> dict[str, int]:
        return dict(zip(reversed(self.names), reversed(range(len(self.names))), strict=True))

    def _find(self, name: str) -> int | None:
        if name not in self._searched:
            if len(self._searched) >= _SEARCHES:
                return self._positions.get(name)
            try:
                self._searched[name] = self.names.index(name)
            except ValueError:
                self._searched[name] = None
        return self._searched[name]

    def unknown(self, name: str) -> FormulaError:
        hint = suggestion(name, self.names)
        if len(self.names) == 1 and re.search("[;\t|]", self.names[0]):
            hint = " The data has a single column: was the file read with the right `sep`?"
        hint = hint or f" The columns are {listing(self.names)}."
        return FormulaError(f"The data has no column {name!r}.{hint}")

    def position(self, name: str) -> int:
        if (position := self._find(name)) is None:
            raise self.unknown(name)
        return position

    def require_unique(self, used: Iterable[int]) -> None:
        if self._unique or len(self._positions) == len(self.names):
            return
        repeated = {name for name, count in Counter(self.names).items() if count > 1}
        if clashes := sorted(repeated.intersection(self.names[at] for at in used)):
            raise DataError(f"More than one column is named {listing(clashes)}. Rename them.")

    def range(self, span: Span) -> tuple[Array, str]:
        """The positions in numeric order, and a remark on the numbers that have no column."""
        start, end = self.position(span.first), self.position(span.last)
        (stem, low), (_, high) = numbered(span.first) or ("", 0), numbered(span.last) or ("", 0)
        skip = len(stem)
        width = len(span.first) - skip if span.first[skip] == "0" else 0
        in_order = end - start == high - low and self._count_up(start, end, stem, low, width)
        outside = chain(range(start), range(end + 1, len(self))) if in_order else range(len(self))
        number_at = {
            at: number
            for at in outside
            if (name := self.names[at]).startswith(stem)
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
        self._refuse_near_misses(span, stem, set(numbers), low, high)
        holes = [a + 1 for a, b in pairwise(numbers) if b > a + 1][:3]
        shown = ", ".join(f"{stem}{hole:0{width}d}" for hole in holes)
        more = f" and {absent - len(holes):,} more" if absent > len(holes) else ""
        return positions, f"; gaps: no {shown}{more}"

    def _count_up(self, start: int, end: int, stem: str, low: int, width: int) -> bool:
        """The usual case, checked by comparing two long strings instead of name by name."""
        numbers = tuple(range(low, low + end - start + 1))
        pattern = "\n".join([stem + (f"%0{width}d" if width else "%d")] * len(numbers))
        return "\n".join(self.names[start : end + 1]) == pattern % numbers

    def _refuse_near_misses(
        self, span: Span, stem: str, got: set[int], low: int, high: int
    ) -> None:
        """A gap that a stray space or another case made is a mistake, not a gap."""
        near = {}
        for name in self.names:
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

    def cols(self, node: Cols) -> list[int]:
        if len(node.arguments) == 2:
            start, end = map(self.position, node.arguments)
            if start > end:
                raise FormulaError(f"In {node.text}, the first column comes after the second.")
            return list(range(start, end + 1))
        pattern = node.arguments[0]
        matches = re.compile(fnmatch.translate(pattern)).match
        if found := [at for at, name in enumerate(self.names) if matches(name) or name == pattern]:
            return found
        raise FormulaError(f"{node.text} matches no column.{suggestion(pattern, self.names)}")
