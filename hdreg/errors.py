"""The package's exceptions, its one warning class, and wording shared by their messages."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class HdregError(ValueError):
    """Base class of every error that hdreg raises on purpose."""


class FormulaError(HdregError):
    """The formula is malformed, ambiguous, or names something that does not exist."""


class DataError(HdregError):
    """The values in a column or array cannot be used."""


class IdentificationError(HdregError):
    """The design does not determine what was asked for."""


class OptionError(HdregError):
    """An argument has a value that is not allowed."""


class SizeError(HdregError):
    """The request would need more memory than the limit allows."""


class HdregWarning(UserWarning):
    """The result is computed as documented, but may not be what was meant."""


def warn(message: str) -> None:
    """Issue an HdregWarning that points at the user's line, however deep the call is."""
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level = level + 1
        frame = frame.f_back
    warnings.warn(str(message), HdregWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Quote the first few items and count the rest."""
    items = list(items)
    shown = ", ".join(repr(i.item() if hasattr(i, "item") else i) for i in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing when none is near."""

    def bare(text: str) -> str:
        # The last is a UTF-8 byte-order mark that was decoded as Latin-1.
        return text.replace("\ufeff", "").replace("ï»¿", "").strip().casefold()

    by_bare = {bare(candidate): candidate for candidate in known}
    if bare(name) in by_bare:
        match = by_bare[bare(name)]
        return f" Did you mean {match!r}? It differs only in case, spaces or a byte-order mark."
    near = difflib.get_close_matches(bare(name), by_bare, n=1)
    return f" Did you mean {by_bare[near[0]]!r}?" if near else ""


def require_choice(option: str, value: Any, choices: Sequence[Any]) -> None:
    if not (value is None or isinstance(value, str | bool)) or value not in choices:
        raise OptionError(f"{option}={value!r} is not known. Use one of {listing(choices, 9)}.")


def require_level(alpha: Any) -> None:
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise OptionError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")


def require_count(option: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}; got {value!r}.")
