"""What `summary()` returns: tables, cautions and notes that print, and save in any format."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from hdreg.caution import Caution
from hdreg.pickling import Versioned
from hdreg.report.content import Content
from hdreg.report.formats import latex, plain, sheets, web, word
from hdreg.report.formats.saving import Writers, save_as


class Printable(Versioned):
    """What prints as its text, and shows in a notebook as its HTML."""

    as_text: Callable[[], str]
    as_html: Callable[[], str]

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


class Summary(Printable):
    """A titled set of tables with cautions and notes, as `summary()` and `compare()` return it.

    Print it, let a notebook display it, or `save()` it. Under its tables stand the cautions, and
    apart from those the notes.
    """

    def __init__(self, content: Content) -> None:
        self._content = content

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The cautions that it prints."""
        return tuple(self._content.cautions)

    def as_text(self) -> str:
        """The summary as plain text, as it prints.

        Returns
        -------
        str
            Plain text, for a font of fixed width.
        """
        return plain.text(self._content)

    def as_markdown(self) -> str:
        """The summary as Markdown, with pipe tables.

        Returns
        -------
        str
            Markdown, with the user's names escaped.
        """
        return plain.markdown(self._content)

    def as_html(self) -> str:
        """The summary as HTML, as a notebook shows it.

        Returns
        -------
        str
            One div with inline styles, and the user's names escaped.
        """
        return web.summary(self._content)

    def as_latex(self) -> str:
        """The summary as LaTeX, for a document that loads the booktabs package.

        Returns
        -------
        str
            A LaTeX fragment, with the user's names escaped.
        """
        return latex.render(self._content)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the summary to a file, in the format that its suffix names.

        A file that exists is replaced, or stays whole if the save fails.

        Parameters
        ----------
        path
            It ends in .txt, .md, .html, .tex, .csv, .docx or .xlsx. The last two need hdreg's
            `office` extra.

        Returns
        -------
        Path
            The file.

        Examples
        --------
        >>> import tempfile
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.summary().save(f"{folder}/fit.html").name
        'fit.html'
        """
        content = self._content
        writers: Writers = {
            ".txt": lambda: self.as_text() + "\n",
            ".md": self.as_markdown,
            ".html": lambda: web.page(content.title or "Table", self.as_html()),
            ".tex": self.as_latex,
            ".csv": lambda: sheets.comma_separated(content),
            ".docx": lambda: word.summary(content),
            ".xlsx": lambda: sheets.workbook(content),
        }
        return save_as(path, writers)
