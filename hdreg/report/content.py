"""What a summary or a report holds, before it is written in any format."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from hdreg.caution import Caution, distinct
from hdreg.report.cells import one_line, some_of
from hdreg.report.text_table import TextTable

Block = TextTable | str  # a table, or a line of text


@dataclass(frozen=True)
class Content:
    """A title and some blocks, with the cautions and notes that stand under them."""

    title: str = ""
    blocks: Sequence[Block] = ()
    notes: Sequence[str] = ()
    cautions: Sequence[Caution] = ()
    legend: str = ""  # the note that says what brackets and stars mean
    label: str | None = None  # LaTeX's, which may be blank, if the title is a table's caption

    @classmethod
    def of(
        cls,
        title: str,
        blocks: Iterable[Block],
        notes: Iterable[str] = (),
        cautions: Iterable[Caution] = (),
    ) -> Content:
        """The content with every text on one line, and no note or caution twice."""
        distinct_notes = list(dict.fromkeys(map(one_line, notes)))
        safe_blocks = list(map(_on_one_line, blocks))
        return cls(one_line(title), safe_blocks, distinct_notes, distinct(cautions))

    @property
    def all_notes(self) -> list[str]:
        """The notes, after any legend."""
        return [self.legend, *self.notes] if self.legend else list(self.notes)

    @property
    def small_print(self) -> list[str]:
        """The lines under a table in a paper: the cautions without their codes, then the notes."""
        cautions = [" ".join(label_and_text(caution)) for caution in self.cautions]
        return [*cautions, *self.all_notes]


@dataclass(frozen=True)
class Picture:
    """A finished plot, with a sentence on what it shows."""

    png: bytes
    inches: float  # its width
    caption: str


@dataclass(frozen=True)
class Section:
    """One part of a report. Its content's title says in full what its short `heading` names."""

    heading: str
    content: Content
    picture: Picture | None = None


def _on_one_line(block: Block) -> Block:
    """The block with the control characters in its text escaped."""
    if isinstance(block, str):
        return one_line(block)
    return replace(block.map(one_line), title=one_line(block.title))


def label_and_text(caution: Caution) -> tuple[str, str]:
    """A caution's label, such as "Caution on (2):", and its sentence, each safe to print."""
    separator = "; " if any("," in name for name in caution.about) else ", "
    about = f" on {some_of(caution.about, separator)}" if caution.about else ""
    return one_line(f"Caution{about}:"), one_line(caution)
