"""HTML with inline styles, for a notebook or as a page that needs no other file."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Sequence
from html import escape

from hdreg.report.cells import numerals_in
from hdreg.report.content import Content, Picture, Section, label_and_text
from hdreg.report.text_table import SIDES, TextTable

# The classes keep a notebook's MathJax away from dollar signs in names.
_OPENING_TAG = '<div class="hdreg tex2jax_ignore mathjax_ignore" style="max-width:56em">'
_LINE = "1px solid #999"
_CAUTION_STYLE = "margin:0.6em 0;padding:0.2em 0.7em;border-left:4px solid #d97706"
_PAGE_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 50em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.6em; line-height: 1.2 }
h2 { font-size: 1.2em; margin: 1.8em 0 0.4em; break-after: avoid }
table { font-size: 0.93em; font-variant-numeric: tabular-nums }
ul, figcaption { font-size: 0.88em; color: #444 }
figure, tr { break-inside: avoid }
@media print { body { font-size: 10pt; margin: 0 } }
"""


def page(title: str, body: str) -> str:
    """A whole page around the HTML `body`."""
    lines = [
        "<!doctype html>",
        '<html lang="en">',
        '<head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>",
        f"<style>{_PAGE_STYLE}</style></head>",
        f"<body>\n{body}\n</body>",
        "</html>\n",
    ]
    return "\n".join(lines)


def summary(content: Content) -> str:
    """The content as one div."""
    return "\n".join([_OPENING_TAG, *_content_lines(content), "</div>"])


def report(opening: Content, sections: Sequence[Section]) -> str:
    """A report as one div, with its pictures embedded."""
    lines = [_OPENING_TAG, f"<h1>{escape(opening.title)}</h1>", *_body_lines(opening)]
    for section in sections:
        lines += [f"<h2>{escape(section.heading)}</h2>", *_content_lines(section.content)]
        if section.picture:
            lines.append(_figure(section.picture))
    return "\n".join([*lines, "</div>"])


def _figure(picture: Picture) -> str:
    """The picture as an embedded image with its caption."""
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode("ascii")
    caption = escape(picture.caption)
    style = f"width:{picture.inches:g}in;max-width:100%"
    image = f'<img src="{source}" alt="{caption}" style="{style}">'
    return f'<figure style="margin:1em 0">{image}<figcaption>{caption}</figcaption></figure>'


def _content_lines(content: Content) -> Iterator[str]:
    """The lines of the title and of all that stands under it."""
    if content.title:
        yield f"<p><strong>{escape(content.title)}</strong></p>"
    yield from _body_lines(content)


def _body_lines(content: Content) -> Iterator[str]:
    """The lines of the blocks, the cautions and the notes."""
    for block in content.blocks:
        if isinstance(block, str):
            yield f'<p style="margin:0.35em 0">{escape(block)}</p>'
        else:
            yield from _table_lines(block, content.label)
    for caution in content.cautions:
        label, text = map(escape, label_and_text(caution))
        code = f"<code>{caution.code}</code>"
        yield f'<p style="{_CAUTION_STYLE}"><strong>{label}</strong> {text} {code}</p>'
    if content.all_notes:
        yield "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in content.all_notes) + "</ul>"


def _table_lines(table: TextTable, label: str | None) -> Iterator[str]:
    """The lines of a table, after a paragraph with its title if it has one."""
    if table.title:
        yield f'<p style="margin:0.9em 0 0">{escape(table.title)}</p>'
    frame = f"border-collapse:collapse;margin:0.5em 0;border-top:{_LINE};border-bottom:{_LINE}"
    anchor = f' id="{escape(label)}"' if label else ""
    yield f'<div style="overflow-x:auto"><table{anchor} style="{frame}">'
    if table.header:
        yield f"<thead>{_heads(table)}{_row(table.header, table.alignment, 'th')}</thead>"
    yield "<tbody>"
    for position, cells in enumerate(table.rows):
        yield _row(cells, table.alignment, "td", ruled=position == 0 or position in table.rules)
    yield "</tbody></table></div>"


def _heads(table: TextTable) -> str:
    """The row of heads that span several columns; blank if the table has none."""
    cells = []
    for head, span in table.spans:
        rule = f";border-bottom:{_LINE}" if head else ""
        cells.append(
            f'<th colspan="{len(span)}" style="text-align:center{rule}">{escape(head)}</th>'
        )
    return f"<tr>{''.join(cells)}</tr>" if cells else ""


def _row(cells: Sequence[str], alignment: str, tag: str, ruled: bool = False) -> str:
    """One row of cells with the `tag` "th" or "td", and a line above it if it is `ruled`."""
    parts = []
    for side, cell in zip(alignment, cells, strict=True):
        style = f"text-align:{SIDES[side]};padding:0.15em 0.7em"
        if ruled:
            style += f";border-top:{_LINE}"
        if numerals_in(cell):
            style += ";white-space:nowrap"
        parts.append(f'<{tag} style="{style}">{escape(cell)}</{tag}>')
    return f"<tr>{''.join(parts)}</tr>"
