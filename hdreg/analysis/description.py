"""What a summary or a report says of a fit's terms: its time, effects, ranges and blocks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import pandas as pd

from hdreg.covariance.dependence import Dependence
from hdreg.design.sample import Sample
from hdreg.errors import counted
from hdreg.report import cells
from hdreg.report.text_table import TextTable
from hdreg.storage.provenance import NO_BLOCK, PenaltyBlock

_READINGS_SHOWN = 4  # lines on how ranges were read
LEARNED = (
    "The blocks' penalties were learned from the response. Errors and LOO figures take them as "
    "given, so LOO flatters the fit a little."
)


def describe_time(sample: Sample, dependence: Dependence) -> Iterator[str]:
    """The line on how any time was read, so that a wrong length of period shows."""
    timeline, calendar = dependence.timeline, sample.calendar
    if timeline and calendar:
        first, last = timeline.distinct[[0, -1]]
        absent = last - first + 1 - len(timeline.distinct)
        line = (
            f"Time: {timeline.name}, {calendar.label(first)} to {calendar.label(last)} in steps of "
            f"{calendar.length}; {counted(len(timeline.distinct), 'period')}"
        )
        if absent:
            line += f" and {absent:,} absent"
        if timeline.horizon > 1:
            line += f"; horizon {timeline.horizon}"
        yield line


def describe_terms(sample: Sample, more: Mapping[str, str] | None = None) -> Iterator[str]:
    """The lines on the absorbed effects, and on how the formula's first few ranges were read.

    `more` has further readings by their text, such as those of the instruments.
    """
    if sample.absorbed:
        effects = (f"{x.name} ({counted(len(x.levels), 'level')})" for x in sample.absorbed)
        yield f"Absorbed: {', '.join(effects)}"
    readings = list(sample.source.spec.readings.items()) if sample.source else []
    readings += (more or {}).items()
    readings.sort(key=lambda pair: ";" not in pair[1])  # those with a comment matter most
    for text, reading in readings[:_READINGS_SHOWN]:
        yield f"Read {text!r} as {reading}" if text == "." else f"Read {text} as {reading}"
    if unlisted := readings[_READINGS_SHOWN:]:
        yield f"and {counted(len(unlisted), 'more range')}"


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
        rows.append([block.name, cells.count(count), cells.number(block.penalty or 1.0, 3), how])
    if rows:
        yield TextTable(rows, ["Block", "columns", "penalty", ""], align="lrrl")
