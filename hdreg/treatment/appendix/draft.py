"""A report as it is being written: its sections so far, and what it leaves out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from hdreg.caution import Caution
from hdreg.errors import HdregError, counted
from hdreg.report import cells, plots
from hdreg.report.content import Content, Section
from hdreg.report.document import Report

_PLOTS = "Plots"
_NONE_FIRED = "No check on the estimate fired. That is no proof that all is well."


class Draft:
    """The sections of a report on an estimate that has these `cautions`.

    Those are printed once, in a section of their own. A note too is printed only where it first
    comes up.
    """

    def __init__(self, cautions: Sequence[Caution]) -> None:
        self._cautions = cautions
        self._sections: list[Section] = []
        self._printed_notes: set[str] = set()
        self._left_out: dict[str, str] = {}

    def has(self, heading: str) -> bool:
        """Whether a section with this `heading` was added."""
        return any(section.heading == heading for section in self._sections)

    def add(
        self,
        heading: str,
        content: Content,
        draw: Callable[[], Any] | None = None,
        caption: str = "",
    ) -> None:
        """Add a section, with the plot that `draw` makes on a new figure."""
        picture = None
        try:
            picture = plots.as_picture(draw, caption) if draw else None
        except ImportError as missing:
            self.leave_out(_PLOTS, str(missing))
        notes = [note for note in content.notes if note not in self._printed_notes]
        self.count_as_printed(notes)
        further = [x for x in content.cautions if x not in self._cautions]
        notes += self._on_shared(content.cautions)
        content = replace(content, notes=notes, cautions=further)
        self._sections.append(Section(heading, content, picture))

    def count_as_printed(self, notes: Iterable[str]) -> None:
        """Keep these `notes` out of the later sections."""
        self._printed_notes.update(notes)

    def _on_shared(self, cautions: Sequence[Caution]) -> Iterator[str]:
        """A note for each of the estimate's own cautions that some rows of a table have too."""
        for caution in cautions:
            if caution.about and any(caution == own and not own.about for own in self._cautions):
                rows = cells.some_of(list(map(repr, caution.about)))
                yield f"The estimate's caution {caution.code} is also raised for {rows}."

    def leave_out(self, part: str, reason: str) -> None:
        """Record why the report lacks a `part`."""
        self._left_out[part] = reason

    @contextmanager
    def unless_refused(self, part: str) -> Iterator[None]:
        """A context in which a refusal becomes the reason for leaving out this `part`."""
        try:
            yield
        except HdregError as refusal:
            self.leave_out(part, str(refusal))

    def finished(self, title: str, finding: str, paragraph: str, references: list[str]) -> Report:
        """The report, which opens with any `finding`, and closes with the cautions and method."""
        lines = [finding] if finding else []
        if self._cautions:
            raised = counted(len(self._cautions), "caution")
            lines.append(f'Before quoting this report, read the {raised} under "Cautions".')
        opening = Content.of(title, lines)
        sections = [*self._sections, Section("Cautions", self._on_cautions())]
        if self._left_out:
            parts: dict[str, list[str]] = {}
            for part, reason in self._left_out.items():
                parts.setdefault(reason, []).append(part)
            reasons = [f"{'; '.join(its)}: {reason}" for reason, its in parts.items()]
            sections.append(Section("Left out", Content.of("", reasons)))
        sections.append(Section("Method", Content.of("", [paragraph])))
        if references:
            sections.append(Section("References", Content.of("", references)))
        return Report(opening, sections, paragraph, references, self._left_out)

    def _on_cautions(self) -> Content:
        """The estimate's own cautions, and a note on where any others stand."""
        headings = [f'"{x.heading}"' for x in self._sections if x.content.cautions]
        notes = [f"Cautions on other results stand in {', '.join(headings)}."] if headings else []
        return Content.of("", [] if self._cautions else [_NONE_FIRED], notes, self._cautions)
