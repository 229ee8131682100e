"""A titled set of tables, cautions and notes, in four formats. Only this prints a caution."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from tabulate import tabulate

from hdreg.caution import Caution, distinct
from hdreg.pickling import Versioned
from hdreg.report import latex
from hdreg.report.cells import one_line, shorten, some_of
from hdreg.report.text_table import TextTable

Block = TextTable | str  # a table, or a line of text

_WIDTH = 88
_LONGEST_CELL = 60
_SIDES = {"l": "left", "c": "center", "r": "right"}
_CAUTION_STYLE = "margin:0.6em 0;padding:0.2em 0.7em;border-left:4px solid #d97706"
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|$~#]")


def _tabulate(table: TextTable, style: str) -> str:
    """The table laid out in one of tabulate's styles, with its cells kept as they are written."""
    sides = [_SIDES[side] for side in table.alignment] if table.rows else None
    return tabulate(table.rows, table.header, style, colalign=sides, disable_numparse=True)


def _wrap(text: str, bullet: str = "") -> str:
    """The text folded to the screen's width, and hanging from its bullet if it has one."""
    indent = " " * len(bullet)
    return textwrap.fill(
        text, _WIDTH, initial_indent=bullet, subsequent_indent=indent, break_on_hyphens=False
    )


def _label_and_text(caution: Caution) -> tuple[str, str]:
    """A caution's label, such as "Caution on (2):", and its sentence, each safe to print."""
    separator = "; " if any("," in name for name in caution.about) else ", "
    about = f" on {some_of(caution.about, separator)}" if caution.about else ""
    return one_line(f"Caution{about}:"), one_line(caution)


def _markdown(text: str) -> str:
    """The text with all that Markdown or HTML would act on escaped."""
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", html.escape(text, quote=False))


class Summary(Versioned):
    """A titled set of tables with cautions and notes, as `summary()` and `compare()` return it.

    Print it, or let a notebook display it. Under its tables stand the cautions, and apart from
    those the notes.
    """

    def __init__(
        self,
        title: str,
        blocks: Sequence[Block],
        notes: Iterable[str] = (),
        cautions: Iterable[Caution] = (),
    ) -> None:
        self._title = one_line(title)
        self._blocks = [one_line(b) if isinstance(b, str) else b.map(one_line) for b in blocks]
        self._notes = list(dict.fromkeys(map(one_line, notes)))
        self._cautions = distinct(cautions)

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The cautions that it prints."""
        return self._cautions

    @property
    def _small_print(self) -> list[str]:
        """The lines under a table in a paper: the cautions without their codes, then the notes."""
        cautions = [" ".join(_label_and_text(caution)) for caution in self._cautions]
        return [*cautions, *self._notes]

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """The summary as plain text, as it prints.

        Returns
        -------
        str
            Plain text, for a font of fixed width.
        """
        lines = [_wrap(self._title), "=" * _WIDTH] if self._title else []
        for position, block in enumerate(self._blocks):
            if isinstance(block, str):
                lines.append(_wrap(block))
                continue
            if position > 0:
                lines.append("")
            if block.title:
                lines.append(_wrap(one_line(block.title)))
            short = block.map(lambda cell: shorten(cell, _LONGEST_CELL))
            body = _tabulate(short, "simple" if block.header else "plain").splitlines()
            # The header and its rule are the first two lines. Other rules are copies of that one.
            for row in sorted(block.rules, reverse=True):
                body.insert(row + 2, body[1])
            lines += body
        if self._cautions:
            lines.append("")
        for caution in self._cautions:
            label, text = _label_and_text(caution)
            lines.append(_wrap(f"{label} {text} [{caution.code}]", "! "))
        if self._notes:
            lines += ["", "Notes", *(_wrap(note, "- ") for note in self._notes)]
        return "\n".join(lines)

    def as_markdown(self) -> str:
        """The summary as Markdown, with pipe tables.

        Returns
        -------
        str
            Markdown, with the user's names escaped.
        """
        parts = [f"**{_markdown(self._title)}**"] if self._title else []
        for block in self._blocks:
            if isinstance(block, str):
                parts.append(_markdown(block))
                continue
            table = block.map(_markdown)
            header = table.header or [" "] * len(table.alignment)  # Markdown requires one
            if block.title:
                parts.append(_markdown(one_line(block.title)))
            parts.append(_tabulate(TextTable(table.rows, header, align=table.align), "pipe"))
        for caution in self._cautions:
            label, text = map(_markdown, _label_and_text(caution))
            parts.append(f"> **{label}** {text} `{caution.code}`")
        if self._notes:
            parts.append("\n".join(f"- {_markdown(note)}" for note in self._notes))
        return "\n\n".join(parts) + "\n"

    def as_html(self) -> str:
        """The summary as HTML, as a notebook shows it.

        Returns
        -------
        str
            One div with inline styles, and the user's names escaped.
        """
        return "\n".join(self._html_lines())

    def _html_lines(self) -> Iterator[str]:
        """The lines of the summary's HTML: its title, blocks, cautions and notes within one div."""
        # The classes keep a notebook's MathJax away from dollar signs in names.
        yield '<div class="hdreg tex2jax_ignore mathjax_ignore" style="max-width:56em">'
        if self._title:
            yield f"<p><strong>{html.escape(self._title)}</strong></p>"
        for block in self._blocks:
            if isinstance(block, str):
                yield f'<p style="margin:0.2em 0">{html.escape(block)}</p>'
            else:
                yield from _html_table(block)
        for caution in self._cautions:
            label, text = map(html.escape, _label_and_text(caution))
            code = f"<code>{caution.code}</code>"
            yield f'<p style="{_CAUTION_STYLE}"><strong>{label}</strong> {text} {code}</p>'
        if self._notes:
            yield "<ul>" + "".join(f"<li>{html.escape(n)}</li>" for n in self._notes) + "</ul>"
        yield "</div>"

    def as_latex(self) -> str:
        """The summary as LaTeX, for a document that loads the booktabs package.

        Returns
        -------
        str
            A LaTeX fragment, with the user's names escaped.
        """
        cautions = [_label_and_text(caution) for caution in self._cautions]
        return latex.render(self._title, self._blocks, cautions, self._notes)


def _html_table(table: TextTable) -> Iterator[str]:
    """The lines of a table's HTML, after a paragraph with its title if it has one."""
    line = "1px solid #999"

    def row(cells: Sequence[str], tag: str, ruled: bool = False) -> str:
        """One row's HTML, of cells with the `tag` "th" or "td", and a line above it if `ruled`."""
        border = f";border-top:{line}" if ruled else ""
        styles = (f"text-align:{_SIDES[s]};padding:0.15em 0.7em{border}" for s in table.alignment)
        pairs = zip(styles, map(html.escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="{s}">{text}</{tag}>' for s, text in pairs) + "</tr>"

    if table.title:
        yield f'<p style="margin:0.9em 0 0">{html.escape(one_line(table.title))}</p>'
    frame = f"border-collapse:collapse;margin:0.5em 0;border-top:{line};border-bottom:{line}"
    yield f'<table style="{frame}">'
    if table.header:
        yield f"<thead>{row(table.header, 'th')}</thead>"
    yield "<tbody>"
    for position, cells in enumerate(table.rows):
        yield row(cells, "td", ruled=position == 0 or position in table.rules)
    yield "</tbody></table>"
