"""The package's exceptions, its one warning class, and wording shared by their messages."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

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
    """The first `most` items quoted, and a count of the others, as in "'a', 'b' and 3 more"."""
    items = list(items)
    shown = ", ".join(map(_quoted, items[:most]))
    if len(items) <= most:
        return shown
    return f"{shown} and {len(items) - most:,} more"


def _quoted(item: Any) -> str:
    """The item's repr, in which a NumPy scalar reads as 3 and not as np.int64(3)."""
    if hasattr(item, "item"):
        return repr(item.item())
    return repr(item)


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" or "1,200 rows". The plural just adds an s."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the `known` name nearest to `name`, or "" if none is near.

    It starts with a space, so that it can be appended to an error's message.
    """

    def bare(text: str) -> str:
        """The text in lower case, without outer spaces or a byte-order mark."""
        # The last is a UTF-8 byte-order mark that was decoded as Latin-1.
        return text.replace("\ufeff", "").replace("ï»¿", "").strip().casefold()

    by_bare = {bare(candidate): candidate for candidate in known}
    if bare(name) in by_bare:
        match = by_bare[bare(name)]
        return f" Did you mean {match!r}? It differs only in case, spaces or a byte-order mark."
    near = difflib.get_close_matches(bare(name), by_bare, n=1)
    return f" Did you mean {by_bare[near[0]]!r}?" if near else ""


def require_choice(option: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise an OptionError, which names the `option`, unless its `value` is among the `choices`.

    Only text, booleans and None are compared, as `in` would fail obscurely on an array.
    """
    if not (value is None or isinstance(value, str | bool)) or value not in choices:
        raise OptionError(f"{option}={value!r} is not known. Use one of {listing(choices, 9)}.")


def require_level(alpha: Any) -> None:
    """Raise an OptionError unless the significance level `alpha` is strictly between 0 and 1."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise OptionError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")


def require_count(option: str, value: Any, least: int) -> None:
    """Raise an OptionError unless the option's `value` is an integer of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}; got {value!r}.")


def optional_text(option: str, value: Any) -> str:
    """The user's text for an `option`, which is blank for None; otherwise an OptionError."""
    if not isinstance(value, str | None):
        raise OptionError(f"{option} takes text, not {value!r}.")
    return value or ""


def require_extra(module: str, package: str, extra: str, purpose: str) -> None:
    """Raise an ImportError that says how to install the `package`, unless its `module` imports.

    `purpose` is what needs it, in the plural: "Plots".
    """
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} need {package}, which is in hdreg's {extra!r} extra. Run `pip install "
            f'{package}`, or `pip install ".[{extra}]"` in a clone of hdreg.'
        ) from error


def generator(seed: Any) -> np.random.Generator:
    """The random generator for the user's `seed`, or an OptionError if NumPy does not take it."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise OptionError(f"seed must be a whole number of at least 0; got {seed!r}.") from error
