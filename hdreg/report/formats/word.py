"""Word documents, whose tables have the few rules of a journal's."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from datetime import datetime, timezone
from typing import Any

from hdreg.errors import require_extra
from hdreg.report.cells import numerals_in, shorten
from hdreg.report.content import Content, Picture, Section, label_and_text
from hdreg.report.text_table import SIDES, TextTable

# All lengths are in points.
_MARGIN = 72
_BODY_SIZE, _TABLE_SIZE, _NOTE_SIZE, _LEAST_SIZE = 11, 10, 9, 7
_CHARACTER = 0.52  # its mean width, over the font's size
_PADDING = 3  # characters, of a cell
_LONGEST_LINE = 30  # characters, beyond which a cell wraps
_LEGIBLE_SIZE = 8  # a table that needs a smaller font turns the page sideways
_MOST_ROWS_ON_A_PAGE = 30


def summary(content: Content) -> bytes:
    """The content as a Word document."""
    document = _Document(content.title, [content])
    document.add_content(content)
    return document.as_bytes()


def report(opening: Content, sections: Sequence[Section]) -> bytes:
    """A report as a Word document, with a heading for each section."""
    document = _Document(opening.title, [section.content for section in sections])
    document.add_heading(opening.title, level=0)
    document.add_body(opening)
    for section in sections:
        document.add_heading(section.heading, level=1)
        document.add_content(section.content)
        if section.picture:
            document.add_picture(section.picture)
    return document.as_bytes()


def _length(text: str) -> float:
    """The text's width in characters, of which a capital counts one and a half."""
    return len(text) + sum(map(str.isupper, text)) / 2


def _column_lengths(table: TextTable, wraps: bool = True) -> list[float]:
    """The characters that each column needs, with its padding.

    If it `wraps`, a header or a cell of text may take two lines, but a row's label may not.
    """

    def needed(text: str) -> float:
        if wraps and not numerals_in(text):
            return max(map(_length, [*text.split(), text[: len(text) // 2]]))
        return _length(text)

    lengths = []
    for column in range(len(table.alignment)):
        measure = needed if column else _length
        longest = max((measure(row[column]) for row in table.rows), default=0)
        in_bold = needed(table.header[column]) + 1 if table.header else 0
        lengths.append(min(max(longest, in_bold), _LONGEST_LINE) + _PADDING)
    return lengths


def _size_that_fits(table: TextTable, room: float, wraps: bool = True) -> float:
    """The largest font, up to the usual one, in which the table is at most `room` wide."""
    return min(room / (_CHARACTER * sum(_column_lengths(table, wraps))), _TABLE_SIZE)


class _Document:
    """A Word document that is filled from the top down, on pages wide enough for its tables."""

    def __init__(self, title: str, contents: Iterable[Content]) -> None:
        require_extra("docx", "python-docx", "office", "Word files")
        import docx
        from docx.enum.section import WD_ORIENT
        from docx.shared import Pt

        self._document: Any = docx.Document()
        properties = self._document.core_properties
        properties.title = shorten(title, 255)  # as long as Word allows
        properties.author = properties.comments = ""
        properties.created = properties.modified = datetime.now(timezone.utc)
        normal = self._document.styles["Normal"]
        normal.font.name = "Times New Roman"  # the widths of the columns rest on it
        normal.font.size = Pt(_BODY_SIZE)
        normal.paragraph_format.space_after = Pt(4)
        normal.paragraph_format.line_spacing = 1
        self._document.styles["Title"].font.size = Pt(20)
        page = self._document.sections[0]
        page.left_margin = page.right_margin = Pt(_MARGIN)
        tables = (x for content in contents for x in content.blocks if isinstance(x, TextTable))
        if any(_size_that_fits(table, self._room) < _LEGIBLE_SIZE for table in tables):
            page.orientation = WD_ORIENT.LANDSCAPE
            page.page_width, page.page_height = page.page_height, page.page_width

    @property
    def _room(self) -> float:
        """The width of the text."""
        return float(self._document.sections[0].page_width.pt) - 2 * _MARGIN

    def as_bytes(self) -> bytes:
        stream = io.BytesIO()
        self._document.save(stream)
        return stream.getvalue()

    def add_heading(self, text: str, level: int) -> None:
        self._document.add_heading(text, level)

    def add_content(self, content: Content) -> None:
        """Write the title, and all that stands under it."""
        if content.title:
            self._add_paragraph(bold=content.title).paragraph_format.keep_with_next = True
        self.add_body(content)

    def add_body(self, content: Content) -> None:
        """Write the blocks, the cautions and the notes."""
        for block in content.blocks:
            if isinstance(block, str):
                self._add_paragraph(block)
            else:
                room = self._room / (_CHARACTER * _LEAST_SIZE)
                for panel in block.in_panels(_column_lengths(block), room):
                    self._add_table(panel)
        for label, text in map(label_and_text, content.cautions):
            size = _NOTE_SIZE if content.blocks else _BODY_SIZE
            self._add_paragraph(text, bold=f"{label} ", size=size)
        for note in content.all_notes:
            self._add_paragraph(note, size=_NOTE_SIZE)

    def add_picture(self, picture: Picture) -> None:
        """Write the picture, at most as wide as the text, and its caption."""
        from docx.shared import Inches, Pt

        paragraph = self._add_paragraph()
        paragraph.paragraph_format.keep_with_next = True
        width = min(Inches(0.85 * picture.inches), Pt(self._room))
        paragraph.add_run().add_picture(io.BytesIO(picture.png), width=width)
        self._add_paragraph(picture.caption, size=_NOTE_SIZE)

    def _add_paragraph(self, text: str = "", bold: str = "", size: float = _BODY_SIZE) -> Any:
        """The new paragraph, of the `text` after any `bold` words."""
        paragraph = self._document.add_paragraph()
        _write(paragraph, bold, size, is_bold=True)
        _write(paragraph, text, size)
        return paragraph

    def _add_table(self, table: TextTable) -> None:
        """Write a table under its title, with a little space after it."""
        from docx.shared import Pt

        if table.title:
            self._add_paragraph(table.title).paragraph_format.keep_with_next = True
        size = max(int(2 * _size_that_fits(table, self._room)) / 2, _LEAST_SIZE)
        wraps = _size_that_fits(table, self._room, wraps=False) < size
        lengths = _column_lengths(table, wraps)
        widths = [Pt(_CHARACTER * size * length) for length in lengths]
        headers = [row for row in (table.heads, table.header) if row]
        grid = self._document.add_table(0, len(widths))
        grid.autofit = False
        for column, width in zip(grid.columns, widths, strict=True):
            column.width = width
        ruled = {0, len(headers), *(len(headers) + rule for rule in table.rules)}
        texts = [*headers, *table.rows]
        for position, row_texts in enumerate(texts):
            row = grid.add_row()
            is_header, is_last = position < len(headers), position == len(texts) - 1
            edges = ["top"] * (position in ruled) + ["bottom"] * is_last
            stays_with_next = is_header or len(texts) <= _MOST_ROWS_ON_A_PAGE
            if is_header:
                _repeat_on_each_page(row)
            if table.heads and position == 0:
                _write_heads(row, table, size)
                continue
            for cell, text, side in zip(row.cells, row_texts, table.alignment, strict=True):
                _write_cell(cell, text, side, size, is_header, edges)
                cell.paragraphs[0].paragraph_format.keep_with_next = stays_with_next
        spacer = self._add_paragraph().paragraph_format  # Word joins two tables that touch
        spacer.line_spacing, spacer.space_after = Pt(6), Pt(0)


def _write(paragraph: Any, text: str, size: float, is_bold: bool = False) -> None:
    """Add any text to the paragraph."""
    from docx.shared import Pt

    if text:
        run = paragraph.add_run(str(text))
        run.bold = is_bold
        run.font.size = Pt(size)


def _write_heads(row: Any, table: TextTable, size: float) -> None:
    """Fill the row of heads, in which each spans its columns and has a rule under it."""
    cells = row.cells
    for head, span in table.spans:
        joined = cells[span.start].merge(cells[span.stop - 1])
        _write_cell(joined, head, "c", size, True, ["top", "bottom"] if head else ["top"])


def _write_cell(
    cell: Any, text: str, side: str, size: float, is_bold: bool, edges: Sequence[str]
) -> None:
    """Fill a cell, and draw a rule on each of its `edges`: "top" or "bottom"."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls
    from docx.shared import Pt

    paragraph = cell.paragraphs[0]
    paragraph.alignment = getattr(WD_ALIGN_PARAGRAPH, SIDES[side].upper())
    paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(1)
    paragraph.paragraph_format.line_spacing = Pt(1.15 * size)  # also that of an empty cell
    _write(paragraph, text, size, is_bold)
    if edges:  # python-docx has no interface for borders
        rules = "".join(f'<w:{edge} w:val="single" w:sz="4"/>' for edge in edges)
        borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
        cell._tc.get_or_add_tcPr().append(borders)


def _repeat_on_each_page(row: Any) -> None:
    """Mark the row as a header, for which python-docx has no interface either."""
    from docx.oxml import OxmlElement

    row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
