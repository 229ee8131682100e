"""What `report()` returns: a study's sections as one document."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from hdreg.caution import Caution, distinct
from hdreg.report.cells import one_line
from hdreg.report.content import Content, Section
from hdreg.report.formats import plain, web, word
from hdreg.report.formats.saving import Writers, save_as
from hdreg.report.summary import Printable


class Report(Printable):
    """A study's appendix as one document, as `effect.report()` returns it.

    Print it, let a notebook display it, or `save()` it. It holds its finished tables and plots, and
    no longer needs the data.
    """

    def __init__(
        self,
        opening: Content,
        sections: Sequence[Section],
        paragraph: str,
        references: Sequence[str],
        left_out: dict[str, str],
    ) -> None:
        self._opening = opening
        self._sections = list(sections)
        self._paragraph = one_line(paragraph)
        self._references = tuple(references)
        self._left_out = left_out

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The cautions that it prints: those of the effect, and of all that follows from it."""
        return distinct(x for section in self._sections for x in section.content.cautions)

    @property
    def paragraph(self) -> str:
        """The paragraph on the method, for a paper to quote."""
        return self._paragraph

    @property
    def references(self) -> tuple[str, ...]:
        """The works that the paragraph cites, in alphabetical order."""
        return self._references

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each part that the report lacks, by that part's name."""
        return dict(self._left_out)

    def as_text(self) -> str:
        """The report as plain text, without its plots.

        Returns
        -------
        str
            Plain text, for a font of fixed width.
        """
        return plain.report(self._opening, self._sections)

    def as_html(self) -> str:
        """The report as HTML, as a notebook shows it.

        Returns
        -------
        str
            One div with inline styles and embedded plots.
        """
        return web.report(self._opening, self._sections)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the report to one file, which holds its plots too.

        A file that exists is replaced, or stays whole if the save fails.

        Parameters
        ----------
        path
            It ends in .html or .docx. The second needs hdreg's `office` extra.

        Returns
        -------
        Path
            The file.
        """
        writers: Writers = {
            ".html": lambda: web.page(self._opening.title, self.as_html()),
            ".docx": lambda: word.report(self._opening, self._sections),
        }
        return save_as(path, writers)
