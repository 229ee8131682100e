"""Excel and CSV, in which every number has a cell of its own and keeps all its digits."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from hdreg.errors import require_extra
from hdreg.report.cells import Numeral, numerals_in
from hdreg.report.content import Content
from hdreg.report.text_table import SIDES, TextTable

_STARTS_A_FORMULA = ("=", "+", "-", "@")
_PRINTED = re.compile(
    r"(?P<before>\D*?)(?P<bound><?)-?(?P<whole>\d+(?:,\d{3})*)(?P<decimals>\.\d+)?"
    r"(?P<exponent>e[-+]\d+)?(?P<percent>%?)(?P<after>.*)",
    re.IGNORECASE,
)
_WIDEST_COLUMN = 50  # characters
_NARROWEST_NOTE = 70  # characters
_LINE_HEIGHT = 15  # points


def _one_number_each(table: TextTable, label_every_row: bool) -> TextTable:
    """The table with a row for each of the numbers that share a cell, such as an interval's ends.

    Such a row's label says what it holds, as in "D (lower)". With `label_every_row`, so does that
    of a row that the printed table leaves blank, as in "D (std err)".
    """
    table = table.unfolded()
    # A blank label under "D (upper)" would say nothing.
    label_every_row |= any(
        len(numerals_in(x)) > 1 and not row[0] for row in table.rows for x in row
    )
    rows: list[Sequence[str]] = []
    rules, name = [], ""
    for position, (label, *cells) in enumerate(table.rows):
        if position in table.rules:
            rules.append(len(rows))
        name = label or name
        parts = [numerals_in(cell) for cell in cells]
        kinds = list(dict.fromkeys(key for own in parts for key in _by_kind(own)))
        if len(kinds) <= 1 and not (label_every_row and kinds):
            rows.append([label, *cells])
            continue
        for place, (kind, repeat) in enumerate(kinds):
            texts = ["" if own or place else cell for own, cell in zip(parts, cells, strict=True)]
            numbers = (_by_kind(own).get((kind, repeat)) for own in parts)
            filled = [number or text for number, text in zip(numbers, texts, strict=True)]
            rows.append([f"{name} ({kind})" if kind else name, *filled])
    return replace(table, rows=rows, rules=rules)


def _by_kind(numerals: Sequence[Numeral]) -> dict[tuple[str, int], Numeral]:
    """A cell's numbers by their kind, and by how many of that kind come before each."""
    kinds = [numeral.kind for numeral in numerals]
    return {(x.kind, kinds[:place].count(x.kind)): x for place, x in enumerate(numerals)}


def comma_separated(content: Content) -> bytes:
    """The content as CSV: bare numbers, and quoted text. A blank line parts its tables and notes.

    Brackets and stars are left out, as a spreadsheet would read "(0.226)" as a negative number. The
    byte-order mark tells Excel that it is UTF-8.
    """
    lines: list[Sequence[str]] = [[content.title]] if content.title else []
    for position, block in enumerate(content.blocks):
        if isinstance(block, str):
            lines.append([block])
            continue
        if position > 0:
            lines.append([])
        table = _one_number_each(block, label_every_row=True)
        above = ([table.title], table.heads, table.header)
        lines += [*(line for line in above if any(line)), *table.rows]
    if small_print := replace(content, legend="").small_print:
        lines += [[], *([line] for line in small_print)]
    width = max(map(len, lines))
    stream = io.StringIO()
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
    for line in lines:
        padding = [""] * (width - len(line)) if line else []  # readers want rows of one length
        writer.writerow([*map(_field, line), *padding])
    return stream.getvalue().encode("utf-8-sig")


def _field(cell: str) -> str | float:
    """A cell's number, or its text. An apostrophe keeps a spreadsheet from running that."""
    if not isinstance(cell, Numeral):
        return f"'{cell}" if cell.lstrip().startswith(_STARTS_A_FORMULA) else str(cell)
    if math.isnan(cell.value):
        return ""
    return int(cell.value) if cell.value.is_integer() else cell.value


def number_format(numeral: Numeral) -> str:
    """Excel's format that shows the numeral's value as it prints, with any brackets and stars."""
    printed = _PRINTED.fullmatch(numeral)
    if printed is None:
        return "General"
    digits = "#,##0" if "," in printed["whole"] else "0"
    digits += re.sub(r"\d", "0", printed["decimals"] or "")
    if printed["exponent"]:
        digits += "E+00"
    digits += printed["percent"]
    before, after = (f'"{printed[part]}"' if printed[part] else "" for part in ("before", "after"))
    if printed["bound"]:
        half = printed["decimals"][:-1] + "05"  # of the bound, below which it would print as 0
        return f'[<0{half}]"{numeral}";{before}{digits}{after}'
    if before:  # or else the minus would stand outside the bracket
        return f"{before}{digits}{after};{before}-{digits}{after}"
    return digits + after


def workbook(content: Content) -> bytes:
    """The content as an Excel workbook of one sheet."""
    require_extra("openpyxl", "openpyxl", "office", "Excel files")
    import openpyxl

    book = openpyxl.Workbook()
    book.properties.creator = ""
    blocks = [
        block if isinstance(block, str) else _one_number_each(block, label_every_row=False)
        for block in content.blocks
    ]
    tables = [block for block in blocks if isinstance(block, TextTable)]
    sheet = _Sheet(book.active, list(_column_widths(tables)))
    if content.title:
        sheet.add_line(content.title, bold=True)
    for position, block in enumerate(blocks):
        if isinstance(block, str):
            sheet.add_line(block)
            continue
        if position > 0:
            sheet.skip_row()
        sheet.add_table(block)
    sheet.skip_row()
    for line in content.small_print:
        sheet.add_line(line)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _column_widths(tables: Sequence[TextTable]) -> Iterator[int]:
    """The width in characters of each column of the sheet, as its tables need it."""
    rows = [row for table in tables for row in (table.header, *table.rows)]
    for column in range(max(map(len, rows), default=1)):
        longest = max((len(row[column]) for row in rows if column < len(row)), default=0)
        yield min(max(longest, 8) + 3, _WIDEST_COLUMN)


class _Sheet:
    """A worksheet that is filled from the top down, and prints one page wide."""

    def __init__(self, worksheet: Any, widths: list[int]) -> None:
        from openpyxl.utils import get_column_letter

        if sum(widths) < _NARROWEST_NOTE:  # a spare column gives the lines of text room
            widths = [*widths, _NARROWEST_NOTE - sum(widths)]
        self._worksheet = worksheet
        self._widths = widths
        self._row = 1
        worksheet.title = "table"
        worksheet.sheet_view.showGridLines = False
        worksheet.sheet_properties.pageSetUpPr.fitToPage = True
        worksheet.page_setup.fitToHeight = 0
        for column, width in enumerate(widths, start=1):
            worksheet.column_dimensions[get_column_letter(column)].width = width

    def skip_row(self) -> None:
        self._row += 1

    def add_line(self, text: str, bold: bool = False) -> None:
        """Write a line of text that wraps across all the columns."""
        self._put(0, text, "l", bold)
        self._merge(range(len(self._widths)))
        lines = math.ceil(1.1 * len(text) / sum(self._widths))  # Excel does not fit a merged row
        self._worksheet.row_dimensions[self._row].height = _LINE_HEIGHT * max(lines, 1)
        self._row += 1

    def add_table(self, table: TextTable) -> None:
        """Write a table with its title and rules."""
        if table.title:
            self.add_line(table.title)
        top, every_column = self._row, range(len(table.alignment))
        if table.heads:
            for head, span in table.spans:
                self._put(span.start, head, "c", bold=True)
                self._merge(span)
            self._row += 1
        if table.header:
            self._add_row(table.header, table.alignment, bold=True)
        first = self._row
        for row in table.rows:
            self._add_row(row, table.alignment)
        for ruled in {top, first, self._row, *(first + rule for rule in table.rules)}:
            self._rule_above(ruled, every_column)

    def _add_row(self, cells: Sequence[str], alignment: str, bold: bool = False) -> None:
        for column, (text, side) in enumerate(zip(cells, alignment, strict=True)):
            self._put(column, text, side, bold)
        self._row += 1

    def _put(self, column: int, text: str, side: str, bold: bool) -> None:
        """Write a cell of the current row: a number with its format, or else text."""
        from openpyxl.styles import Alignment, Font

        cell = self._worksheet.cell(self._row, column + 1)
        cell.alignment = Alignment(horizontal=SIDES[side], vertical="top", wrap_text=True)
        cell.font = Font(name="Calibri", size=11, bold=bold)
        if isinstance(text, Numeral) and not math.isinf(text.value):
            if not math.isnan(text.value):
                cell.value = text.value
                cell.number_format = number_format(text)
        elif text:
            cell.value = str(text)
            cell.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error
            cell.quotePrefix = True  # and so would Excel, once the cell is edited

    def _merge(self, columns: range) -> None:
        if len(columns) > 1:
            self._worksheet.merge_cells(None, self._row, columns.start + 1, self._row, columns.stop)

    def _rule_above(self, row: int, columns: range) -> None:
        from openpyxl.styles import Border, Side

        for column in columns:
            self._worksheet.cell(row, column + 1).border = Border(top=Side(style="thin"))
