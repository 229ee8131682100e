"""A table's column names, and looking them up."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

from hdreg.errors import DataError, FormulaError, listing, suggestion

_SEARCHES = 12  # this many linear searches cost about as much as building a dict


class Header:
    def __init__(self, names: list[str], unique: bool | None = None, levels: int = 0) -> None:
        """The last `levels` names are those of the index, which count as columns by name."""
        self.names = names
        self._unique = unique
        self.width = len(names) - levels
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
        if self.width == 1 and re.search("[;\t|]", self.names[0]):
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
