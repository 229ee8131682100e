"""A table of text cells, which every output format starts from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are text already, with its header, title and layout."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    title: str = ""
    align: str = ""  # l, c or r per column; by default the first is l and the others r
    rules: Sequence[int] = ()  # the rows that have a line above them

    @property
    def alignment(self) -> str:
        """The letter l, c or r for each column: `align`, or else l first and then all r."""
        if self.align:
            return self.align
        width = len(self.header or self.rows[0])
        return "l" + "r" * (width - 1)

    def map(self, change: Callable[[str], str]) -> TextTable:
        """A copy with `change` applied to each cell and to the header, but not to the title."""
        rows = [[change(cell) for cell in row] for row in self.rows]
        return replace(self, rows=rows, header=[change(cell) for cell in self.header])


def facts(pairs: Sequence[tuple[str, str]]) -> TextTable:
    """A table of (label, value) pairs in two halves side by side, each read downwards."""
    half = (len(pairs) + 1) // 2
    left = pairs[:half]
    right = [*pairs[half:], ("", "")]  # the blank pair fills the last row of an odd count
    rows = [[*first, *second] for first, second in zip(left, right, strict=False)]
    return TextTable(rows, align="lrlr")
