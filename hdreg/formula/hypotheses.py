"""Linear hypotheses written as text, such as "D = 0" or "a = b, c = 1"."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from hdreg.errors import FormulaError, suggestion
from hdreg.formula import _formulaic
from hdreg.tables import Array

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])")
_OPERATORS = "+-*/=,() \t\n"


def parse_constraints(text: str, labels: Sequence[str]) -> tuple[list[int], Array, Array]:
    """The coefficients named, by position, with R and r of R b = r over just those.

    Labels such as C(g)[T.b] or D:age are matched as they stand, the longest first.
    """
    mentioned = {label: at for at, label in enumerate(labels) if label and label in text}
    longest_first = sorted(mentioned, key=len, reverse=True)
    used: list[int] = []
    pieces, at = [], 0
    while at < len(text):
        number = _NUMBER.match(text, at)
        label, end = _label_at(text, at, longest_first)
        if number and number.end() >= end:
            pieces.append(np.format_float_positional(float(number[0]), trim="0"))
            at = number.end()
        elif label in mentioned:
            used += [] if mentioned[label] in used else [mentioned[label]]
            pieces.append(f" b{used.index(mentioned[label])} ")
            at = end
        elif label is None and text[at] in _OPERATORS:
            pieces.append(text[at])
            at += 1
        else:
            word = label or re.split(r"[-+*/=,\s]", text[at:])[0]
            raise FormulaError(f"The model has no coefficient {word!r}.{suggestion(word, labels)}")
    try:
        aliases = [f"b{k}" for k in range(len(used))]
        # The parser reads "=-" as one operator, and knows no sign after it.
        signed = re.sub(r"(^|[=,(])\s*-", r"\1 0 -", "".join(pieces))
        return used, *_formulaic.linear_constraints(signed, aliases)
    except Exception as error:
        raise FormulaError(
            f"{text!r} is not a linear hypothesis. Write it like 'D = 0' or 'a = 2*b, c = 1'."
        ) from error


def _label_at(text: str, at: int, labels: list[str]) -> tuple[str | None, int]:
    if text[at] == "`" and (end := text.find("`", at + 1)) > 0:
        return text[at + 1 : end], end + 1
    for label in labels:
        end = at + len(label)
        if text.startswith(label, at) and (end == len(text) or text[end] in _OPERATORS):
            return label, end
    return None, at
