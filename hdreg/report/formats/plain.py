"""Plain text and Markdown."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tabulate import tabulate

from hdreg.report.cells import shorten
from hdreg.report.content import Content, Section, label_and_text
from hdreg.report.text_table import SIDES, TextTable

_WIDTH = 88
_LONGEST_CELL = 60
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|$~#]")


def _tabulate(table: TextTable, style: str) -> str:
    """The table laid out in one of tabulate's styles, with its cells kept as they are written."""
    sides = [SIDES[side] for side in table.alignment] if table.rows else None
    return tabulate(table.rows, table.header, style, colalign=sides, disable_numparse=True)


def _wrap(text: str, bullet: str = "") -> str:
    """The text folded to the screen's width, and hanging from its bullet if it has one."""
    indent = " " * len(bullet)
    return textwrap.fill(
        text, _WIDTH, initial_indent=bullet, subsequent_indent=indent, break_on_hyphens=False
    )


def _heads_as_header(table: TextTable) -> TextTable:
    """The table with any heads as its header, and so with its header as the first row."""
    if not table.heads:
        return table
    return replace(table, header=table.heads, rows=[table.header, *table.rows], heads=())


def _table_lines(table: TextTable) -> list[str]:
    """The lines of a table in plain text, without its title."""
    short = _heads_as_header(table).map(lambda cell: shorten(cell, _LONGEST_CELL))
    if not table.header:
        return _tabulate(short, "plain").splitlines()
    top, rule, *rows = _tabulate(short, "simple").splitlines()
    header = [top, rows.pop(0)] if table.heads else [top]
    for row in sorted(table.rules, reverse=True):
        rows.insert(row, rule)
    return [*header, rule, *rows]


def _body_lines(content: Content) -> Iterator[str]:
    """The lines of the blocks, the cautions and the notes."""
    for position, block in enumerate(content.blocks):
        if isinstance(block, str):
            yield _wrap(block)
            continue
        if position > 0:
            yield ""
        if block.title:
            yield _wrap(block.title)
        yield from _table_lines(block)
    if content.cautions:
        yield ""
    for caution in content.cautions:
        label, sentence = label_and_text(caution)
        yield _wrap(f"{label} {sentence} [{caution.code}]", "! ")
    if content.all_notes:
        yield from ("", "Notes", *(_wrap(note, "- ") for note in content.all_notes))


def text(content: Content) -> str:
    """The content as plain text, 88 characters wide but for its tables."""
    title = [_wrap(content.title), "=" * _WIDTH] if content.title else []
    return "\n".join([*title, *_body_lines(content)])


def report(opening: Content, sections: Sequence[Section]) -> str:
    """A report as plain text, without its pictures."""
    parts = [text(opening)]
    for section in sections:
        lines = [section.heading, "-" * len(section.heading)]
        if section.content.title:
            lines.append(_wrap(section.content.title))
        parts.append("\n".join([*lines, *_body_lines(section.content)]))
    return "\n\n".join(parts)


def _escaped(text: str) -> str:
    """The text with all that Markdown or HTML would act on escaped."""
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", html.escape(text, quote=False))


def _paragraph(text: str) -> str:
    """The text escaped for the start of a line, where a dash or a number would open a list."""
    return re.sub(r"^(\d*)((?<!\d)[-+]|(?<=\d)[.)])(?= )", r"\1\\\2", _escaped(text.strip()))


def markdown(content: Content) -> str:
    """The content as Markdown, with pipe tables."""
    parts = [f"**{_escaped(content.title.strip())}**"] if content.title else []
    for block in content.blocks:
        if isinstance(block, str):
            parts.append(_paragraph(block))
            continue
        if block.title:
            parts.append(_paragraph(block.title))
        table = _heads_as_header(block).map(_escaped)
        header = table.header or [" "] * len(table.alignment)  # Markdown requires one
        parts.append(_tabulate(replace(table, header=header), "pipe"))
    for caution in content.cautions:
        label, sentence = map(_escaped, label_and_text(caution))
        parts.append(f"> **{label}** {sentence} `{caution.code}`")
    if content.all_notes:
        parts.append("\n".join(f"- {_paragraph(note)}" for note in content.all_notes))
    return "\n\n".join(parts) + "\n"
