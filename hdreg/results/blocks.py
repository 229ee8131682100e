"""A fit's blocks of controls, as a table and in its summary."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from hdreg.design.sample import Sample
from hdreg.report import cells
from hdreg.report.text_table import TextTable
from hdreg.storage.provenance import NO_BLOCK, PenaltyBlock

LEARNED = (
    "The blocks' penalties were learned from the response. Errors and LOO figures take them as "
    "given, so LOO flatters the fit a little."
)


def blocks_table(sample: Sample) -> pd.DataFrame:
    """A row for each block with its `columns` and `penalty`, and last one for the terms in none."""
    blocks = _in_order(sample)
    columns = {
        "columns": pd.array([count for _, count in blocks], dtype="int64"),
        "penalty": pd.array([block.penalty for block, _ in blocks], dtype="float64"),
    }
    return pd.DataFrame(columns, pd.Index([block.name for block, _ in blocks], name="block"))


def _in_order(sample: Sample) -> list[tuple[PenaltyBlock, int]]:
    """Each block with its number of columns, in the order of the formula and the others last."""
    counts = [(block, len(positions)) for block, positions in sample.W.blocks.items()]
    return sorted(counts, key=lambda pair: pair[0] == NO_BLOCK)


def describe_blocks(sample: Sample) -> Iterator[TextTable]:
    """The summary's table of the blocks, or nothing if there are none."""
    rows = []
    for block, count in _in_order(sample):
        how = "learned" if block.learned else "fixed"
        rows.append([block.name, f"{count:,}", cells.number(block.penalty or 1.0, 3), how])
    if rows:
        yield TextTable(rows, ["Block", "columns", "penalty", ""], align="lrrl")
