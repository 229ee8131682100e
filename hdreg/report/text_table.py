"""A table of text cells, which every output format starts from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class TextTable:
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    title: str = ""
    align: str = ""  # l, c or r per column; by default the first is l and the others r
    rules: Sequence[int] = ()  # the rows that have a line above them

    @property
    def alignment(self) -> str:
        return self.align or "l" + "r" * (len(self.header or self.rows[0]) - 1)

    def map(self, change: Callable[[str], str]) -> TextTable:
        rows = [[change(cell) for cell in row] for row in self.rows]
        return replace(self, rows=rows, header=[change(cell) for cell in self.header])


def facts(pairs: Sequence[tuple[str, str]]) -> TextTable:
    """Labelled values in two columns, read downwards."""
    half = (len(pairs) + 1) // 2
    right = [*pairs[half:], ("", "")]
    return TextTable([[*a, *b] for a, b in zip(pairs[:half], right, strict=False)], align="lrlr")
