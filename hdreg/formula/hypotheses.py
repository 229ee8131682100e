"""Linear hypotheses such as "D = 0" or "a = b = 0, c = 1", read as statsmodels reads them.

hypotheses = chain ("," chain)*          chain   = sum ("=" sum)*
sum = product (("+" | "-") product)*     product = signed (("*" | "/") signed)*
signed = ("+" | "-")* (number | coefficient | "(" hypotheses ")")
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from hdreg.errors import FormulaError, suggestion
from hdreg.formula.spelling import outside_brackets, respelled
from hdreg.numerics.arrays import Array

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])")
_OPERATORS = "+-*/=,()"

Token = str | float | int  # an operator, a number, or a coefficient's position


def parse_hypotheses(text: str, labels: Sequence[str]) -> tuple[list[int], Array, Array]:
    """The coefficients named, by position, with R and r of R b = r over just those."""
    tokens = list(_tokens(text, labels))
    used = list(dict.fromkeys(token for token in tokens if isinstance(token, int)))
    try:
        with np.errstate(all="ignore"):  # the caller refuses what is not finite
            rows = np.array(_HypothesisParser(tokens, used).run())
    except (_NotLinear, RecursionError):
        raise FormulaError(
            f"{text!r} is not a linear hypothesis. Write it like 'D = 0' or 'a = 2*b, c = 1'."
        ) from None
    return used, rows[:, :-1], 0.0 - rows[:, -1]


def coefficient_position(name: str, labels: Sequence[str]) -> int:
    """Of a coefficient as its label or the formula spells it."""
    found = name if name in labels else respelled(name, labels)
    if found is None:
        raise FormulaError(f"The model has no coefficient {name!r}.{suggestion(name, labels)}")
    return labels.index(found)


def _ends_a_name(char: str) -> bool:
    return char in _OPERATORS or char.isspace()


def _tokens(text: str, labels: Sequence[str]) -> Iterator[Token]:
    """Labels such as C(g)[T.b] or D:age are matched as they stand, the longest first."""
    mentioned = {label: at for at, label in enumerate(labels) if label and label in text}
    longest_first = sorted(mentioned, key=len, reverse=True)
    at = 0
    while at < len(text):
        standing = (label for label in longest_first if text.startswith(label, at))
        label = next((x for x in standing if _is_whole(text, at + len(x))), "")
        number = _NUMBER.match(text, at)
        if number and len(number[0]) >= len(label):
            yield float(number[0])
            at = number.end()
        elif label:
            yield mentioned[label]
            at += len(label)
        elif _ends_a_name(text[at]):
            yield from text[at].strip()
            at += 1
        else:
            ends = (
                k for k in outside_brackets(text, at) if text[k] != "(" and _ends_a_name(text[k])
            )
            name = text[at : next(ends, len(text))]
            yield coefficient_position(
                name[1:-1] if re.fullmatch("`[^`]*`", name) else name, labels
            )
            at += len(name)


def _is_whole(text: str, end: int) -> bool:
    """A column named `log` is not the start of log(x)."""
    return end == len(text) or (text[end] != "(" and _ends_a_name(text[end]))


class _NotLinear(Exception):
    pass


class _HypothesisParser:
    """A value is an array of each used coefficient's multiplier, and then a constant.

    A list of them is a list of equations, each of which says that its value is zero.
    """

    def __init__(self, tokens: list[Token], used: list[int]) -> None:
        self._rest = tokens[::-1]
        self._slots = {at: slot for slot, at in enumerate(used)}

    def run(self) -> list[Array]:
        equations = self._hypotheses()
        if self._rest:
            raise _NotLinear
        return equations if isinstance(equations, list) else [equations]

    def _next_is(self, *operators: str) -> bool:
        return bool(self._rest) and self._rest[-1] in operators

    def _take(self, *operators: str) -> Token | None:
        return self._rest.pop() if self._next_is(*operators) else None

    def _hypotheses(self) -> Array | list[Array]:
        parts = [self._chain()]
        while self._take(","):
            parts.append(self._chain())
        if len(parts) == 1:
            return parts[0]
        return [row for part in parts for row in (part if isinstance(part, list) else [part])]

    def _chain(self) -> Array | list[Array]:
        sides = [self._sum()]
        while self._take("="):
            sides.append(self._sum())
        return [a - b for a, b in pairwise(map(_value, sides))] if sides[1:] else sides[0]

    def _sum(self) -> Array | list[Array]:
        total = self._product()
        while sign := self._take("+", "-"):
            total = _value(total) + (1 if sign == "+" else -1) * _value(self._product())
        return total

    def _product(self) -> Array | list[Array]:
        total = self._signed()
        while operator := self._take("*", "/"):
            signed = self._next_is("+", "-")
            left = _value(total)
            right = _value(self._signed())
            if signed and operator == "/" and self._next_is("*", "/"):
                raise FormulaError(
                    "A signed divisor before * or / is ambiguous: statsmodels reads a/-2*3 as "
                    "a/(-2*3). Add parentheses."
                )
            if operator == "*" and right[:-1].any():
                left, right = right, left
            if right[:-1].any() or (operator == "/" and right[-1] == 0):
                raise _NotLinear
            total = left * right[-1] if operator == "*" else left / right[-1]
        return total

    def _signed(self) -> Array | list[Array]:
        if sign := self._take("+", "-"):
            return (1 if sign == "+" else -1) * _value(self._signed())
        if self._take("("):
            inside = self._hypotheses()
            if not self._take(")"):
                raise _NotLinear
            return inside
        if not self._rest or isinstance(token := self._rest.pop(), str):
            raise _NotLinear
        value = np.zeros(len(self._slots) + 1)
        if isinstance(token, int):
            value[self._slots[token]] = 1.0
        else:
            value[-1] = token
        return value


def _value(part: Array | list[Array]) -> Array:
    if isinstance(part, list):
        raise _NotLinear
    return part
