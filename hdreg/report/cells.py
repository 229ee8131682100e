"""Numbers and names as table cells.

Every cell is a `str`. A `Numeral` or a `Compound` also keeps its numbers, for a sheet. Any other
cell is text, even if it looks like a number.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

_MOST_NAMED = 8
_NEARLY_ALL = 0.9999
_ROUNDS_TO_ZERO = 0.0005  # a p-value, at three decimals
# Control characters, and what XML and UTF-8 cannot hold.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]")


class Numeral(str):
    """A number as it prints, such as "(0.226)", with its unrounded `value`.

    `kind` says what it is where its row's label does not, as "std err" does.
    """

    value: float
    kind: str

    def __new__(cls, text: str, value: float, kind: str = "") -> Numeral:
        numeral = super().__new__(cls, text)
        numeral.value = float(value)
        numeral.kind = kind
        return numeral

    def __reduce__(self) -> tuple[Any, ...]:
        return Numeral, (str(self), self.value, self.kind)

    def between(self, before: str, after: str) -> Numeral:
        """A copy with text around it, such as brackets or stars."""
        return Numeral(f"{before}{self}{after}", self.value, self.kind)

    def named(self, kind: str) -> Numeral:
        """A copy that is of this `kind`."""
        return Numeral(self, self.value, kind)


class Compound(str):
    """Several numbers that print in one cell, such as the two ends of an interval."""

    parts: tuple[Numeral, ...]

    def __new__(cls, text: str, parts: Sequence[Numeral]) -> Compound:
        compound = super().__new__(cls, text)
        compound.parts = tuple(parts)
        return compound

    def __reduce__(self) -> tuple[Any, ...]:
        return Compound, (str(self), self.parts)


def numerals_in(cell: str) -> tuple[Numeral, ...]:
    """The numbers that a cell holds; none if it is text."""
    if isinstance(cell, Compound):
        return cell.parts
    return (cell,) if isinstance(cell, Numeral) else ()


def number(value: float, digits: int = 6) -> Numeral:
    """A number with `digits` significant digits, or "-" for NaN.

    Significant digits serve tiny and huge units alike. A number below 1e9 with more whole digits
    than that is written in full, without an exponent.
    """
    if math.isnan(value):
        return Numeral("-", value)
    if 10**digits <= abs(value) < 1e9:
        return Numeral(f"{value:.0f}", value)
    return Numeral(f"{value + 0.0:.{digits}g}", value)  # adding 0.0 turns -0.0 into 0.0


def fixed(value: float, decimals: int = 3) -> Numeral:
    """A number with fixed `decimals`, and never as "-0.000".

    NaN, and sizes from 1e7 on, are written as by `number` with three significant digits.
    """
    if not abs(value) < 1e7:
        return number(value, 3)
    return Numeral(f"{round(value, decimals) + 0.0:.{decimals}f}", value)


def count(value: float) -> Numeral:
    """A whole number, with commas between its thousands."""
    return Numeral(f"{value:,.0f}", value)


def counts(values: Sequence[int]) -> str:
    """Some counts in one cell, as in "50 and 10"; blank if there are none."""
    parts = [count(value) for value in values]
    return parts[0] if len(parts) == 1 else Compound(" and ".join(parts), parts)


def interval(bounds: tuple[float, float], digits: int = 5) -> Compound:
    """An interval as "lower to upper", with `digits` significant digits."""
    lower, upper = (number(bound, digits) for bound in bounds)
    return Compound(f"{lower} to {upper}", [lower.named("lower"), upper.named("upper")])


def degrees(value: float) -> Numeral:
    """Degrees of freedom: a whole number as such, and any other with two decimals."""
    return count(value) if value % 1 == 0 else fixed(value, 2)


def probability(value: float, decimals: int = 3) -> Numeral:
    """A p-value with fixed `decimals`, or such as "<0.001" if those would show 0."""
    least = 10.0**-decimals
    if value < least / 2:
        return Numeral(f"<{least:.{decimals}f}", value)
    return fixed(value, decimals)


def p_is(value: float) -> str:
    """A p-value as words for a sentence: "p = 0.032", or "p < 0.001"."""
    return "p < 0.001" if value < _ROUNDS_TO_ZERO else f"p = {value:.3f}"


def percent(share: float) -> Numeral:
    """A share as a percentage with up to four significant digits: 0.975 is "97.5%"."""
    digits = 10 if _NEARLY_ALL < share < 1 else 4  # never "100%" for less
    return Numeral(f"{100 * share:.{digits}g}%", share)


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
    if text.isprintable():  # so a number stays a `Numeral`
        return text
    return _UNPRINTABLE.sub(lambda match: repr(match[0])[1:-1], text)


def shorten(text: str, most: int) -> str:
    """The text cut to at most `most` characters, with "..." in place of its middle.

    Both ends are kept, as long names tend to differ at the end.
    """
    if len(text) <= most:
        return text
    tail = (most - 3) // 2
    return f"{text[: most - 3 - tail]}...{text[-tail:]}"
