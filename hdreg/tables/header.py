"""A table's column names, and looking them up."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

from hdreg.errors import DataError, FormulaError, listing, suggestion

_SEARCHES = 12  # this many linear searches cost about as much as building a dict


class Header:
    """A table's column names in order, with the look-up from a name to its position.

    The last `levels` names are those of the index, which count as columns by name. `width` counts
    the true columns before them. `unique=True` promises that no name repeats, which spares the
    check. `unread` has the names of a lazy frame's columns that were left behind.
    """

    def __init__(self, names: list[str], unique: bool | None = None, levels: int = 0) -> None:
        self.names = names
        self._unique = unique
        self.width = len(names) - levels
        self.unread: list[str] = []
        self._searched: dict[str, int | None] = {}

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    @cached_property
    def _positions(self) -> dict[str, int]:
        """Each name's first position. The dict is filled backwards, so that the first one wins."""
        return dict(zip(reversed(self.names), reversed(range(len(self.names))), strict=True))

    def _find(self, name: str) -> int | None:
        """The first position of a name, or None if there is no such column.

        The first few names are searched for in the list. A formula such as y ~ x1:x100000 looks up
        only a few, and so never pays for a dict of them all.
        """
        if name not in self._searched:
            if len(self._searched) >= _SEARCHES:
                return self._positions.get(name)
            try:
                self._searched[name] = self.names.index(name)
            except ValueError:
                self._searched[name] = None
        return self._searched[name]

    def unknown(self, name: str) -> FormulaError:
        """The error, for the caller to raise, that no column has this name, with the best hint."""
        if name in self.unread:
            return FormulaError(
                f"The column {name!r} was not read from the lazy frame, as the fit did not use it. "
                "Fit with it, or on the collected frame."
            )
        hint = suggestion(name, self.names + self.unread)
        if self.width == 1 and re.search("[;\t|]", self.names[0]):
            hint = " The data has a single column: was the file read with the right `sep`?"
        hint = hint or f" The columns are {listing(self.names + self.unread)}."
        return FormulaError(f"The data has no column {name!r}.{hint}")

    def position(self, name: str) -> int:
        """The first position of a name. Raises FormulaError if there is no such column."""
        if (position := self._find(name)) is None:
            raise self.unknown(name)
        return position

    def require_unique(self, used: Iterable[int]) -> None:
        """Raise DataError if a column at a `used` position shares its name with another."""
        if self._unique or len(self._positions) == len(self.names):
            return
        repeated = {name for name, count in Counter(self.names).items() if count > 1}
        clashes = sorted(repeated.intersection(self.names[position] for position in used))
        if clashes:
            raise DataError(f"More than one column is named {listing(clashes)}. Rename them.")
