"""Take the instruments out of a formula: `[D ~ z]` among the terms, or fixest's `| D ~ z`."""

from __future__ import annotations

import re
from dataclasses import dataclass

from hdreg.errors import FormulaError
from hdreg.formula._formulaic import QUOTED


@dataclass(frozen=True)
class Instrumented:
    structural: str  # the formula with the endogenous terms in unpen(), and no instruments
    exogenous: str  # the same without them
    endogenous: str
    instruments: str
    first_stage: str  # what follows the ~, with the instruments in unpen()


def _outline(text: str) -> str:
    """The text with all that stands in quotes, parentheses or braces blanked out."""
    text = QUOTED.sub(lambda match: "x" * len(match[0]), text)
    count = 1
    while count:
        text, count = re.subn(r"\([^(){}]*\)|\{[^(){}]*\}", lambda m: "x" * len(m[0]), text)
    return text


_BRACKETS = re.compile(r"(?<![\w\])])\[([^\[\]~]*)~([^\[\]~]*)\]")
_AFTER_BAR = re.compile(r"\|([^|~\[]*)~([^|~]*)")


def has_instruments(text: str) -> bool:
    unquoted = QUOTED.sub("x", text)
    bracketed = any(match[1].strip() for match in _BRACKETS.finditer(unquoted))
    return bracketed or bool(_AFTER_BAR.search(_outline(text).partition("~")[2]))


def split_instruments(text: str) -> Instrumented:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, not {type(text).__name__}.")
    outline = _outline(text)
    start = outline.find("~") + 1
    found = [m for pattern in (_BRACKETS, _AFTER_BAR) for m in pattern.finditer(outline, start)]
    if len(found) != 1:
        raise FormulaError(
            "hdiv() needs one [endogenous ~ instruments] as a term of the outer sum, as in "
            "'y ~ [D1 + D2 ~ z1:z5] + x1:x80'. Without instruments, use hdols()."
        )
    (match,) = found
    endogenous, instruments = (text[slice(*match.span(k))].strip() for k in (1, 2))
    if not (endogenous and instruments):
        raise FormulaError(
            f"{text[slice(*match.span())].strip()} needs endogenous terms before its ~, and "
            "instruments after it."
        )
    before = text[: match.start()]
    after = text[match.end() :]
    if match.re is _AFTER_BAR:
        before, after = before[:start], f" + {before[start:]} {after}"
    elif before.rstrip()[-1] not in "~+" or after.lstrip()[:1] not in ("", "+", "-", "|"):
        raise FormulaError(
            "[endogenous ~ instruments] must be added as a term of its own. Put an interaction "
            "inside it, as in [D + D:age ~ z + z:age]."
        )
    structural, exogenous = (f"{before} {term} {after}" for term in (f"unpen({endogenous})", "1"))
    first_stage = f"{before[start:]} unpen({instruments}) {after}"
    return Instrumented(structural, exogenous, endogenous, instruments, first_stage)
