"""A table of text cells, which every output format starts from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

SIDES = {"l": "left", "c": "center", "r": "right"}


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are text already, with its header, title and layout."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    title: str = ""
    align: str = ""  # l, c or r per column; by default the first is l and the others r
    rules: Sequence[int] = ()  # the rows that have a line above them
    heads: Sequence[str] = ()  # a row above the header, in which equal neighbours are joined
    in_halves: bool = False  # whether it is one list of labels and values, folded in two

    @property
    def alignment(self) -> str:
        """The letter l, c or r for each column: `align`, or else l first and then all r."""
        if self.align:
            return self.align
        width = len(self.header or self.rows[0])
        return "l" + "r" * (width - 1)

    @property
    def spans(self) -> list[tuple[str, range]]:
        """Each run of equal `heads`, as its text and its columns."""
        spans = []
        for head, run in groupby(range(len(self.heads)), self.heads.__getitem__):
            columns = list(run)
            spans.append((head, range(columns[0], columns[-1] + 1)))
        return spans

    def map(self, change: Callable[[str], str]) -> TextTable:
        """A copy with `change` applied to each cell and to the headers, but not to the title."""
        return replace(
            self,
            rows=[list(map(change, row)) for row in self.rows],
            header=list(map(change, self.header)),
            heads=list(map(change, self.heads)),
        )

    def in_panels(self, widths: Sequence[float], room: float) -> list[TextTable]:
        """The table cut into panels, each with the labels and as many columns as fit the `room`.

        `widths` has each column's. A table without a header is never cut.
        """
        if not self.header or sum(widths) <= room:
            return [self]
        runs: list[list[int]] = []
        for column in range(1, len(widths)):
            if not runs or sum(widths[j] for j in (*runs[-1], column)) > room:
                runs.append([0])
            runs[-1].append(column)
        return [self.with_columns(run) for run in runs]

    def with_columns(self, columns: Sequence[int]) -> TextTable:
        """A copy with just these columns."""
        return replace(
            self,
            rows=[[row[j] for j in columns] for row in self.rows],
            header=[self.header[j] for j in columns],
            heads=[self.heads[j] for j in columns] if self.heads else (),
            align="".join(self.alignment[j] for j in columns),
        )

    def in_pages(self, most: int) -> list[TextTable]:
        """The table cut into runs of about `most` rows, each of which starts at a label."""
        starts = [0]
        for position, row in enumerate(self.rows):
            if position - starts[-1] >= most and row[0]:
                starts.append(position)
        pages = []
        for start, stop in pairwise([*starts, len(self.rows)]):
            rules = [rule - start for rule in self.rules if start < rule < stop]
            pages.append(replace(self, rows=self.rows[start:stop], rules=rules))
        return pages

    def unfolded(self) -> TextTable:
        """The table with its right half under its left one, if it is `in_halves`; else itself."""
        if not self.in_halves:
            return self
        pairs = [*(row[:2] for row in self.rows), *(row[2:] for row in self.rows)]
        return TextTable([pair for pair in pairs if any(pair)], title=self.title)


def facts(pairs: Sequence[tuple[str, str]]) -> TextTable:
    """A table of (label, value) pairs in two halves side by side, each read downwards."""
    half = (len(pairs) + 1) // 2
    left = pairs[:half]
    right = [*pairs[half:], ("", "")]  # the blank pair fills the last row of an odd count
    rows = [[*first, *second] for first, second in zip(left, right, strict=False)]
    return TextTable(rows, align="lrlr", in_halves=True)
