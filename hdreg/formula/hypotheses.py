"""Linear hypotheses such as "D = 0" or "a = b = 0, c = 1", read as statsmodels reads them.

The grammar has a method of the parser for each rule:

    hypotheses = chain ("," chain)*
    chain      = sum ("=" sum)*
    sum        = product (("+" | "-") product)*
    product    = signed (("*" | "/") signed)*
    signed     = ("+" | "-")* (number | coefficient | "(" hypotheses ")")

A linear form c'b + c0 in the m coefficients b that the text names is held as the array (c, c0) of
shape (m + 1,). A list of forms is a list of equations, each of which says that its form is zero.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from hdreg.errors import FormulaError, suggestion
from hdreg.formula.spelling import outside_brackets, respelled
from hdreg.numerics.arrays import Floats

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])")
_OPERATORS = "+-*/=,()"

Token = str | float | int  # an operator, a number, or a coefficient's position
_SIGNS: dict[Token, int] = {"+": 1, "-": -1}


def parse_hypotheses(text: str, labels: Sequence[str]) -> tuple[list[int], Floats, Floats]:
    """The positions in `labels` of the m coefficients b in the text, and R and r of R b = r.

    R is (k, m) and r is (k,) for k equations, with b in order of first mention. So "a = 2*b, c = 1"
    gives the rows (1, -2, 0) and (0, 0, 1), and r = (0, 1). A side that stands alone equals 0.
    """
    tokens = list(_tokens(text, labels))
    used = list(dict.fromkeys(token for token in tokens if isinstance(token, int)))
    try:
        with np.errstate(all="ignore"):  # the caller refuses what is not finite
            equations = np.array(_HypothesisParser(tokens, used).run())
    except (_NotLinear, RecursionError):
        raise FormulaError(
            f"{text!r} is not a linear hypothesis. Write it like 'D = 0' or 'a = 2*b, c = 1'."
        ) from None
    R = equations[:, :-1]
    r = 0.0 - equations[:, -1]  # a plain minus would give -0.0
    return used, R, r


def coefficient_position(name: str, labels: Sequence[str]) -> int:
    """The position in `labels` of the coefficient `name`, which may be spelled as in the formula.

    So I(a**2) finds I(a ** 2), and b:a finds a:b. An unknown name raises FormulaError.
    """
    label = name if name in labels else respelled(name, labels)
    if label is None:
        raise FormulaError(f"The model has no coefficient {name!r}.{suggestion(name, labels)}")
    return labels.index(label)


def _ends_a_name(char: str) -> bool:
    """Whether this character is an operator, a parenthesis or a space."""
    return char in _OPERATORS or char.isspace()


def _tokens(text: str, labels: Sequence[str]) -> Iterator[Token]:
    """The text's operators as strings, numbers as floats, and coefficients as their positions.

    Labels such as C(g)[T.b] or D:age are matched as they stand, the longest first. A number wins
    over a label that is no longer. Any other name is looked up as another spelling of a label.
    """
    mentioned = {label: k for k, label in enumerate(labels) if label and label in text}
    longest_first = sorted(mentioned, key=len, reverse=True)
    start = 0
    while start < len(text):
        label = _label_at(text, start, longest_first)
        number = _NUMBER.match(text, start)
        if number and len(number[0]) >= len(label):
            yield float(number[0])
            start = number.end()
        elif label:
            yield mentioned[label]
            start += len(label)
        elif _ends_a_name(text[start]):
            if not text[start].isspace():
                yield text[start]
            start += 1
        else:
            end = _end_of_name(text, start)
            name = text[start:end]
            if re.fullmatch("`[^`]*`", name):
                name = name[1:-1]
            yield coefficient_position(name, labels)
            start = end


def _label_at(text: str, start: int, labels: Sequence[str]) -> str:
    """The first of the labels that stands in the text at `start` as a whole name, or ""."""
    for label in labels:
        if text.startswith(label, start) and _name_may_end(text, start + len(label)):
            return label
    return ""


def _end_of_name(text: str, start: int) -> int:
    """The position just past the name that begins at `start`, with all that its brackets hold."""
    ends = (end for end in outside_brackets(text, start) if _name_may_end(text, end))
    return next(ends, len(text))


def _name_may_end(text: str, end: int) -> bool:
    """Whether a name may stop just before the position `end`.

    It may at the end of the text, or before a space or an operator other than "(". So a column
    named `log` is not the start of log(x).
    """
    return end == len(text) or (text[end] != "(" and _ends_a_name(text[end]))


class _NotLinear(Exception):
    """The signal that the text is malformed, or is not linear in the coefficients."""


class _HypothesisParser:
    """A recursive-descent parser from tokens to equations, by the grammar of this module.

    `used` has the positions of the m coefficients that the tokens name. The method for each rule
    consumes its tokens, and returns a linear form (m + 1,), or a list of equations if they held an
    "=" or a ",".
    """

    def __init__(self, tokens: list[Token], used: list[int]) -> None:
        self._pending = tokens[::-1]  # the next token is the last
        self._slots = {position: slot for slot, position in enumerate(used)}

    def run(self) -> list[Floats]:
        """The equations of the whole text, each as a linear form (m + 1,) that must be zero."""
        parsed = self._hypotheses()
        if self._pending:
            raise _NotLinear
        return _as_equations(parsed)

    def _next_is(self, *operators: str) -> bool:
        """Whether the next token is one of these operators. It is not consumed."""
        return bool(self._pending) and self._pending[-1] in operators

    def _take(self, *operators: str) -> Token | None:
        """The next token, consumed, if it is one of these operators, and otherwise None."""
        return self._pending.pop() if self._next_is(*operators) else None

    def _hypotheses(self) -> Floats | list[Floats]:
        """The equations of the chains between commas. A single chain is passed on as it is."""
        parts = [self._chain()]
        while self._take(","):
            parts.append(self._chain())
        if len(parts) == 1:
            return parts[0]
        return [equation for part in parts for equation in _as_equations(part)]

    def _chain(self) -> Floats | list[Floats]:
        """The equations a - b and b - c of a = b = c. A single side is passed on as it is."""
        sides = [self._sum()]
        while self._take("="):
            sides.append(self._sum())
        if len(sides) == 1:
            return sides[0]
        return [left - right for left, right in pairwise(map(_as_form, sides))]

    def _sum(self) -> Floats | list[Floats]:
        """The linear form of products joined by + and -. A single one is passed on as it is."""
        total = self._product()
        while sign := self._take("+", "-"):
            total = _as_form(total) + _SIGNS[sign] * _as_form(self._product())
        return total

    def _product(self) -> Floats | list[Floats]:
        """The linear form of factors joined by * and /. A single one is passed on as it is.

        To stay linear, one side of each * must be a constant, and each divisor a nonzero constant.
        A signed divisor before another * or /, as in a/-2*3, is ambiguous and raises FormulaError.
        """
        total = self._signed()
        while operator := self._take("*", "/"):
            has_sign = self._next_is("+", "-")
            left = _as_form(total)
            right = _as_form(self._signed())
            if has_sign and operator == "/" and self._next_is("*", "/"):
                raise FormulaError(
                    "A signed divisor before * or / is ambiguous: statsmodels reads a/-2*3 as "
                    "a/(-2*3). Add parentheses."
                )
            if operator == "*" and not _is_constant(right):
                left, right = right, left
            constant = right[-1]
            if not _is_constant(right) or (operator == "/" and constant == 0):
                raise _NotLinear
            total = left * constant if operator == "*" else left / constant
        return total

    def _signed(self) -> Floats | list[Floats]:
        """The linear form of a number, a coefficient or a part in parentheses, with its signs.

        Parentheses without a sign may also hold equations, which are passed on.
        """
        if sign := self._take("+", "-"):
            return _SIGNS[sign] * _as_form(self._signed())
        if self._take("("):
            inside = self._hypotheses()
            if not self._take(")"):
                raise _NotLinear
            return inside
        if not self._pending:
            raise _NotLinear
        token = self._pending.pop()
        if isinstance(token, str):  # an operator, where an operand is due
            raise _NotLinear
        form = np.zeros(len(self._slots) + 1)
        if isinstance(token, int):
            form[self._slots[token]] = 1.0
        else:
            form[-1] = token
        return form


def _as_form(part: Floats | list[Floats]) -> Floats:
    """The part as one linear form. Equations cannot be operands, and raise _NotLinear."""
    if isinstance(part, list):
        raise _NotLinear
    return part


def _as_equations(part: Floats | list[Floats]) -> list[Floats]:
    """The part as a list of equations. A form that stands alone says that it is zero."""
    return part if isinstance(part, list) else [part]


def _is_constant(form: Floats) -> bool:
    """Whether a linear form involves no coefficient."""
    return not form[:-1].any()
