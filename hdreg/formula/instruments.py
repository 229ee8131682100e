"""Take the instruments out of a formula: `[D ~ z]` among the terms, or fixest's `| D ~ z`."""

from __future__ import annotations

import re
from dataclasses import dataclass

from hdreg.errors import FormulaError
from hdreg.formula._formulaic import QUOTED

# [D ~ z], unless the bracket follows a name or another bracket, and so is an index.
_BRACKETS = re.compile(r"(?<![\w\])])\[([^\[\]~]*)~([^\[\]~]*)\]")
_AFTER_BAR = re.compile(r"\|([^|~\[]*)~([^|~]*)")  # | D ~ z


@dataclass(frozen=True)
class Instrumented:
    """The texts that a formula with instruments splits into, shown here for y ~ [D ~ z] + x."""

    structural: str  # y ~ unpen(D) + x
    exogenous: str  # y ~ 1 + x
    endogenous: str  # D
    instruments: str  # z
    first_stage: str  # unpen(z) + x, which is what follows the ~ of the first stage


def outline_of(text: str) -> str:
    """The text with all that stands in quotes, parentheses or braces overwritten by x's.

    Only the formula's outer operators remain, each at its own position. So "y ~ I(a | b)" gives
    "y ~ Ixxxxxxx".
    """
    text = QUOTED.sub(lambda match: "x" * len(match[0]), text)
    count = 1
    while count:  # from the innermost pair outwards
        text, count = re.subn(r"\([^(){}]*\)|\{[^(){}]*\}", lambda m: "x" * len(m[0]), text)
    return text


def has_instruments(text: str) -> bool:
    """Whether a formula has instruments, written as [D ~ z] or as | D ~ z.

    Python's [~mask], with nothing before the ~, does not count.
    """
    unquoted = QUOTED.sub("x", text)
    if any(match[1].strip() for match in _BRACKETS.finditer(unquoted)):
        return True
    _, _, right_side = outline_of(text).partition("~")
    return bool(_AFTER_BAR.search(right_side))


def split_instruments(text: str) -> Instrumented:
    """The parts of a formula that has exactly one [D ~ z] or | D ~ z.

    Raises FormulaError if it has none or several, if a side is empty, or if the brackets are not
    added as a term of their own.
    """
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, not {type(text).__name__}.")
    # The patterns are matched in the outline, and the parts cut from the text at the same places.
    outline = outline_of(text)
    terms_start = outline.find("~") + 1
    matches = [
        *_BRACKETS.finditer(outline, terms_start),
        *_AFTER_BAR.finditer(outline, terms_start),
    ]
    if len(matches) != 1:
        raise FormulaError(
            "hdiv() needs one [endogenous ~ instruments] as a term of the outer sum, as in "
            "'y ~ [D1 + D2 ~ z1:z5] + x1:x80'. Without instruments, use hdols()."
        )
    (match,) = matches
    endogenous = text[match.start(1) : match.end(1)].strip()
    instruments = text[match.start(2) : match.end(2)].strip()
    if not (endogenous and instruments):
        raise FormulaError(
            f"{text[match.start() : match.end()].strip()} needs endogenous terms before its ~, and "
            "instruments after it."
        )
    before = text[: match.start()]
    after = text[match.end() :]
    if match.re is _AFTER_BAR:  # the endogenous terms move to the front of the sum
        after = f" + {before[terms_start:]} {after}"
        before = before[:terms_start]
    elif before.rstrip()[-1] not in "~+" or after.lstrip()[:1] not in ("", "+", "-", "|"):
        raise FormulaError(
            "[endogenous ~ instruments] must be added as a term of its own. Put an interaction "
            "inside it, as in [D + D:age ~ z + z:age]."
        )
    return Instrumented(
        structural=f"{before} unpen({endogenous}) {after}",
        exogenous=f"{before} 1 {after}",
        endogenous=endogenous,
        instruments=instruments,
        first_stage=f"{before[terms_start:]} unpen({instruments}) {after}",
    )
