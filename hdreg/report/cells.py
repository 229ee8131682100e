"""Numbers and names as table cells."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

_MOST_NAMED = 8
_ROUNDS_TO_ZERO = 0.0005  # a p-value, at three decimals


def number(value: float, digits: int = 6) -> str:
    """A number as text with `digits` significant digits, or "-" for NaN.

    Significant digits serve tiny and huge units alike. A number below 1e9 with more whole digits
    than that is written in full, without an exponent.
    """
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if 10**digits <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"  # adding 0.0 turns -0.0 into 0.0


def fixed(value: float, decimals: int = 3) -> str:
    """A number as text with fixed `decimals`, and never as "-0.000".

    NaN, and sizes from 1e7 on, are written as by `number` with three significant digits.
    """
    if not abs(value) < 1e7:
        return number(value, 3)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def interval(bounds: tuple[float, float]) -> str:
    """An interval as "lower to upper", with five significant digits."""
    return " to ".join(number(bound, 5) for bound in bounds)


def degrees(value: float) -> str:
    """Degrees of freedom as text: a whole number as such, and any other with two decimals."""
    if value % 1 == 0:
        return f"{value:,.0f}"
    return fixed(value, 2)


def probability(value: float) -> str:
    """A p-value as a cell with three decimals, or "<0.001" if that would show 0."""
    return "<0.001" if value < _ROUNDS_TO_ZERO else fixed(value)


def p_is(value: float) -> str:
    """A p-value as words for a sentence: "p = 0.032", or "p < 0.001"."""
    return "p < 0.001" if value < _ROUNDS_TO_ZERO else f"p = {value:.3f}"


def percent(share: float) -> str:
    """A share as a percentage with up to four significant digits: 0.975 is "97.5%"."""
    return f"{100 * share:.4g}%"


def some_of(names: Sequence[str], separator: str = ", ") -> str:
    """The first eight names as a list in a sentence, with a count of the rest."""
    listed = separator.join(names[:_MOST_NAMED])
    more = len(names) - _MOST_NAMED
    return f"{listed} and {more:,} more" if more > 0 else listed


def index_label(name: object) -> str:
    """A label of the user's index as text. That of a MultiIndex has its parts joined by "/"."""
    return "/".join(map(str, name)) if isinstance(name, tuple) else str(name)


def one_line(text: str) -> str:
    """The text with its control characters escaped, so that they are shown and not obeyed."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff]", lambda m: repr(m[0])[1:-1], text)


def shorten(text: str, most: int) -> str:
    """The text cut to at most `most` characters, with "..." in place of its middle.

    Both ends are kept, as long names tend to differ at the end.
    """
    if len(text) <= most:
        return text
    tail = (most - 3) // 2
    return f"{text[: most - 3 - tail]}...{text[-tail:]}"
