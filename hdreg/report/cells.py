"""Numbers and names as table cells."""

from __future__ import annotations

import math
import re

_ROUNDS_TO_ZERO = 0.0005  # a p-value, at three decimals


def number(value: float, digits: int = 6) -> str:
    """Significant digits, so that neither tiny nor huge units lose any. "-" for undefined."""
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if 10**digits <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def fixed(value: float, decimals: int = 3) -> str:
    if not abs(value) < 1e7:
        return number(value, 3)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def interval(bounds: tuple[float, float]) -> str:
    """An interval as "lower to upper", with five significant digits."""
    return " to ".join(number(bound, 5) for bound in bounds)


def degrees(value: float) -> str:
    return f"{value:,.0f}" if value % 1 == 0 else fixed(value, 2)


def probability(value: float) -> str:
    return "<0.001" if value < _ROUNDS_TO_ZERO else fixed(value)


def p_is(value: float) -> str:
    """A p-value within a sentence."""
    return "p < 0.001" if value < _ROUNDS_TO_ZERO else f"p = {value:.3f}"


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def one_line(text: str) -> str:
    """Show control characters instead of obeying them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff]", lambda m: repr(m[0])[1:-1], text)


def shorten(text: str, most: int) -> str:
    """Keep both ends: long names tend to differ at the end."""
    if len(text) <= most:
        return text
    tail = (most - 3) // 2
    return f"{text[: most - 3 - tail]}...{text[-tail:]}"
