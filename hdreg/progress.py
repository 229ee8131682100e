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
    """Loops nest, and the outermost one owns the line."""

    busy = False

    def __init__(self) -> None:
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        in_main = threading.current_thread() is threading.main_thread()
        self._owner = in_main and watched and not _Line.busy
        self._width = 0

    def __enter__(self) -> _Line:
        _Line.busy |= self._owner
        return self

    def show(self, text: str) -> None:
        if self._owner:
            sys.stderr.write(f"\rhdreg: {text}".ljust(self._width))
            sys.stderr.flush()
            self._width = max(self._width, len(text) + 8)

    def __exit__(self, *error: object) -> None:
        _Line.busy &= not self._owner
        if self._width:
            sys.stderr.write("\r".ljust(self._width) + "\r")
            sys.stderr.flush()


def foretell(what: str, operations: float, advice: str = "") -> None:
    """Warn at once of work that takes minutes, also in a script that shows no progress."""
    minutes = operations / _MINUTE_OF_WORK
    if minutes >= 1.5:
        warn(f"{what} will take about {minutes:,.0f} minutes on two cores. {advice}".strip())


def _time_left(seconds: float, done: int, count: int) -> str:
    minutes = seconds * (count - done) / max(done, 1) / 60
    return f", about {minutes:,.0f} minutes left" if done and minutes >= 1.5 else ""


def tracked(items: Iterable[Item], what: str, count: int | None = None) -> Iterator[Item]:
    """Yield the items, and show the share done. They are listed first, if `count` is not given."""
    if count is None:
        count = len(items := list(items))
    if count < 2:  # an inner loop has more to tell
        yield from items
        return
    with _Line() as line:
        start = time.monotonic()
        due = start + QUIET_SECONDS
        for done, item in enumerate(items):
            if (now := time.monotonic()) >= due:
                line.show(f"{what}, {done / count:.0%}{_time_left(now - start, done, count)}")
                due = now + _REDRAW_SECONDS
            yield item


@contextmanager
def announced(what: str, operations: float) -> Iterator[None]:
    """For one call to LAPACK, which cannot report on itself. An interrupt waits for its end."""
    foretell(what.capitalize(), operations)
    with _Line() as line:
        if operations >= LONG_WORK:
            line.show(f"{what}, in one long step")
        yield
