"""A line on standard error while something takes long, and a warning before minutes of work."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from hdreg.errors import warn

Item = TypeVar("Item")

QUIET_SECONDS, _REDRAW_SECONDS = 3.0, 0.5
LONG_WORK = 2e11  # floating-point operations that take a few seconds
_MINUTE_OF_WORK = 3e12  # on two cores


class _Line:
    """The line of progress on standard error, as a context that erases it on exit.

    Loops nest, and only the outermost one owns the line. Nothing is shown outside the main thread,
    or unless a terminal or a notebook is watching.
    """

    busy = False  # whether some loop owns the line

    def __init__(self) -> None:
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        in_main = threading.current_thread() is threading.main_thread()
        self._owner = in_main and watched and not _Line.busy
        self._width = 0  # the characters to overwrite

    def __enter__(self) -> _Line:
        if self._owner:
            _Line.busy = True
        return self

    def show(self, text: str) -> None:
        """Overwrite the line with this text, if this loop owns it."""
        if self._owner:
            sys.stderr.write(f"\rhdreg: {text}".ljust(self._width))
            sys.stderr.flush()
            self._width = max(self._width, len(text) + 8)

    def __exit__(self, *error: object) -> None:
        if self._owner:
            _Line.busy = False
        if self._width:
            sys.stderr.write("\r".ljust(self._width) + "\r")
            sys.stderr.flush()


def foretell(what: str, operations: float, advice: str = "") -> None:
    """Warn at once of work that takes minutes, also in a script that shows no progress.

    `what` names the work, and `operations` counts its floating-point operations.
    """
    minutes = operations / _MINUTE_OF_WORK
    if minutes >= 1.5:
        warn(f"{what} will take about {minutes:,.0f} minutes on two cores. {advice}".strip())


def _time_left(seconds: float, done: int, count: int) -> str:
    """A phrase such as ", about 4 minutes left", if `done` of `count` items took these `seconds`.

    It is empty before the first item is done, and when under a minute and a half remains.
    """
    minutes = seconds * (count - done) / max(done, 1) / 60
    if done and minutes >= 1.5:
        return f", about {minutes:,.0f} minutes left"
    return ""


def tracked(items: Iterable[Item], what: str, count: int | None = None) -> Iterator[Item]:
    """The items one by one, while a line shows `what` is being done and the share that is finished.

    The line appears only after QUIET_SECONDS. Without their `count`, the items are listed first.
    """
    if count is None:
        items = list(items)
        count = len(items)
    if count < 2:  # an inner loop has more to tell
        yield from items
        return
    with _Line() as line:
        start = time.monotonic()
        due = start + QUIET_SECONDS
        for done, item in enumerate(items):
            now = time.monotonic()
            if now >= due:
                line.show(f"{what}, {done / count:.0%}{_time_left(now - start, done, count)}")
                due = now + _REDRAW_SECONDS
            yield item


@contextmanager
def announced(what: str, operations: float, advice: str = "") -> Iterator[None]:
    """A context that shows `what` is being done, if its floating-point `operations` take seconds.

    It is for work that cannot report on itself, such as one call to LAPACK, whose end an interrupt
    waits for. Work of minutes also gets a warning, with any `advice`.
    """
    foretell(what.capitalize(), operations, advice)
    with _Line() as line:
        if operations >= LONG_WORK:
            seconds = 60 * operations / _MINUTE_OF_WORK
            line.show(f"{what}, in one step of about {seconds:,.0f} seconds")
        yield
