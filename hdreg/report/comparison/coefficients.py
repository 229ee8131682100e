"""The rows of a table's coefficients: each estimate, its stars, and what stands with it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from hdreg.choices import Shown
from hdreg.errors import OptionError, require_choice, require_count, require_level
from hdreg.report import cells
from hdreg.report.cells import Compound, Numeral
from hdreg.report.column import Coefficient, Column

_USUAL_LEVELS = (0.1, 0.05, 0.01)
_NARROWEST = 1e-5  # of an interval that is written without exponents
_NUMBER_FORMAT = re.compile(r"(,?)\.(\d{1,2})([efg])")
_BRACKETS = {"()": "parentheses", "[]": "brackets", "{}": "braces"}
_IN_WORDS = {"se": "standard errors", "t": "t statistics", "p": "p-values"}
_KINDS = {"se": "std err", "t": "t", "p": "p-value"}
_NO_T = "An estimate has no t statistic if its test is not a t test."

ByTerm = Sequence[Mapping[str, float]]  # a statistic of the user's: for each model, by coefficient


@dataclass(frozen=True)
class Digits:
    """How a table writes its numbers: with so many decimals, or by a format such as ",.0f"."""

    decimals: int
    style: str | None = None  # "f", "e" or "g", if a format gave one
    separator: str = ""  # between the thousands

    @classmethod
    def of(cls, digits: Any) -> Digits:
        """The user's `digits`, checked."""
        if not isinstance(digits, str):
            require_count("digits", digits, 0)
            return cls(int(digits))
        if not (match := _NUMBER_FORMAT.fullmatch(digits)):
            raise OptionError(
                f"digits must be a whole number, or a format such as ',.1f', '.2e' or '.3g'; got "
                f"{digits!r}."
            )
        return cls(int(match[2]), match[3], match[1])

    @property
    def _is_fixed(self) -> bool:
        return self.style in (None, "f")

    def numeral(self, value: float) -> Numeral:
        """The number so written, or with two significant digits if fixed decimals would hide it."""
        if self._is_fixed and 0 < abs(value) < 10.0**-self.decimals:
            return cells.number(value, 2)
        if self.style is None:
            return cells.fixed(value, self.decimals)
        return Numeral(f"{value + 0.0:{self.separator}.{self.decimals}{self.style}}", value)

    def interval(self, lower: float, upper: float) -> list[Numeral]:
        """The two ends, with more decimals if these would blur a narrow or a small interval."""
        digits, width = self, upper - lower
        is_blurred = any(0 < abs(x) < 10.0**-self.decimals for x in (lower, upper, width))
        if self._is_fixed and is_blurred and _NARROWEST < width < math.inf:
            decimals = max(self.decimals, 1 - math.floor(math.log10(width)))
            digits = replace(self, decimals=decimals)
        return [digits.numeral(lower).named("lower"), digits.numeral(upper).named("upper")]


def _star_levels(stars: Any) -> list[float]:
    """The user's `stars` as the levels of one star, two stars and so on."""
    if isinstance(stars, Integral | np.bool_):
        return list(_USUAL_LEVELS) if stars else []
    is_list = isinstance(stars, list | tuple | np.ndarray)
    if not (is_list and all(isinstance(x, Real) and 0 < float(x) < 1 for x in stars)):
        raise OptionError(
            f"stars must be True, False or a list of levels such as [0.05, 0.01]; got {stars!r}."
        )
    return sorted(set(map(float, stars)), reverse=True)


def _shown(show: Any) -> list[str]:
    """The user's `show` as a list."""
    if show is None:
        return []
    chosen = list(show) if isinstance(show, list | tuple) else [show]
    for one in chosen:
        require_choice("show", one, get_args(Shown))
    return list(dict.fromkeys(chosen))


class CoefficientRows:
    """The writer of a table's coefficients, under the user's options.

    With each estimate stand the statistics that `show` names, and then the user's own `by_term`.
    """

    def __init__(
        self,
        show: Any,
        alpha: float,
        digits: Digits,
        stars: Any,
        inline: bool,
        by_term: Mapping[str, ByTerm],
    ) -> None:
        require_level(alpha)
        self._show = _shown(show)
        self._alpha = float(alpha)
        self._digits = digits
        self._levels = _star_levels(stars)
        self._inline = inline
        self._by_term = by_term
        self._lacks_t = False
        # An interval has brackets, and the other statistics take turns with what is left.
        others = cycle(x for x in _BRACKETS if x != "[]" or "ci" not in self._show)
        self._brackets = ["[]" if one == "ci" else next(others) for one in self._show]
        self._brackets += [next(others) for _ in by_term]

    @property
    def is_tested(self) -> bool:
        """Whether the table shows any of the models' errors, tests or intervals."""
        return bool(self._show or self._levels)

    @property
    def legend(self) -> str:
        """The note that says what the brackets and the stars mean."""
        in_words = _IN_WORDS | {"ci": f"{cells.percent(1 - self._alpha)} intervals"}
        names = [*(in_words[one] for one in self._show), *self._by_term]
        pairs = zip(names, self._brackets, strict=True)
        brackets = ", ".join(f"{name} in {_BRACKETS[pair]}" for name, pair in pairs)
        if self._show[:1] == ["se"]:
            brackets = brackets[0].upper() + brackets[1:]
        stars = (f"{'*' * count} p < {x:g}" for count, x in enumerate(self._levels, start=1))
        return " ".join(f"{sentence}." for sentence in (brackets, ", ".join(stars)) if sentence)

    @property
    def notes(self) -> list[str]:
        """The notes on blank cells in the rows that it has written."""
        return [_NO_T] if self._lacks_t else []

    def rows(self, models: list[Column], label: str, terms: list[str]) -> list[list[str]]:
        """The rows of one coefficient: its estimates, and then each statistic unless inline.

        `terms` are the names that are printed as `label`. A model may have at most one of them, and
        its cells are blank if it has none.
        """
        columns = []
        for place, model in enumerate(models):
            held = [term for term in terms if term in model.names]
            if len(held) > 1:
                raise OptionError(
                    f"rename gives {held[0]!r} and {held[1]!r} of one model the same name."
                )
            blank = [""] * (1 + len(self._brackets))
            columns.append(
                self._cells(model.coefficient(held[0]), place, held[0]) if held else blank
            )
        if self._inline:
            return [[label, *map(_in_one_cell, columns)]]
        first, *others = zip(*columns, strict=True)
        own, users = others[: len(self._show)], others[len(self._show) :]
        return [[label, *first], *(["", *row] for row in (*own, *filter(any, users)))]

    def _cells(self, coefficient: Coefficient, place: int, term: str) -> list[str]:
        """The cells of one model's coefficient: its estimate with any stars, and each statistic."""
        if math.isnan(coefficient.value):
            return [""] * (1 + len(self._brackets))
        pvalue = coefficient.pvalue if self._levels else math.nan
        stars = "*" * sum(pvalue < level for level in self._levels)
        estimate = self._digits.numeral(coefficient.value).between("", stars)
        statistics = [self._statistic(one, coefficient) for one in self._show]
        statistics += self._users(place, term)
        return [estimate, *map(_bracketed, statistics, self._brackets)]

    def _statistic(self, shown: str, coefficient: Coefficient) -> list[Numeral]:
        """The numbers of one statistic: two for an interval, or none if it is undefined."""
        if shown == "ci":
            lower, upper = coefficient.interval(self._alpha)
            return [] if math.isnan(lower) else self._digits.interval(lower, upper)
        if shown == "p":
            numeral = cells.probability(coefficient.pvalue, max(self._digits.decimals, 3))
        elif shown == "t":
            numeral = cells.fixed(coefficient.t, max(self._digits.decimals, 2))
            self._lacks_t |= math.isnan(coefficient.t) and not math.isnan(coefficient.pvalue)
        else:
            numeral = self._digits.numeral(coefficient.error)
        return [numeral.named(_KINDS[shown])] if math.isfinite(numeral.value) else []

    def _users(self, place: int, term: str) -> Iterator[list[Numeral]]:
        """The number, if any, of each of the user's statistics for a model's `term`."""
        for label, by_model in self._by_term.items():
            value = by_model[place].get(term, math.nan)
            yield [] if math.isnan(value) else [self._digits.numeral(value).named(label)]


def _bracketed(numerals: list[Numeral], brackets: str) -> str:
    """The cell of one number or of an interval's two, between the `brackets`; blank for none."""
    opening, closing = brackets[0], brackets[1]
    if len(numerals) == 1:
        return numerals[0].between(opening, closing)
    return Compound(f"{opening}{', '.join(numerals)}{closing}", numerals) if numerals else ""


def _in_one_cell(column: list[str]) -> str:
    """An estimate and its statistics, side by side in one cell."""
    parts = [numeral for cell in column for numeral in cells.numerals_in(cell)]
    return Compound(" ".join(filter(None, column)), parts) if parts else ""
