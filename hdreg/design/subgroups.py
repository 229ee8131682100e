"""The subgroups that `by=` names, on the rows of a fit."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed, as_index
from hdreg.design.arguments import column_name, is_name
from hdreg.design.built_from import read_on_own_row, variables_of
from hdreg.design.sample import Sample, Source
from hdreg.design.units import labels_of
from hdreg.errors import DataError, OptionError, counted, listing, warn
from hdreg.formula.binding import compile_code
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Floats, Integers
from hdreg.tables.containers import as_frame, has_own_index, is_array, is_table
from hdreg.tables.labels import level_codes, number_together, sorted_levels

_MOST_NUMBERS = 20  # distinct values; a variable with more is taken to be continuous


@dataclass(frozen=True)
class Subgroups:
    """The subgroups of the fitted rows: the combinations of one variable's levels, or several's."""

    levels: pd.Index  # named by the variable; a MultiIndex for several
    codes: Integers  # (n,): each row's position in `levels`, or -1 if it has none
    splitting_outcome: tuple[str, ...]  # the variables whose levels' outcomes do not overlap

    @classmethod
    def read(cls, by: Any, sample: Sample, context: Mapping[str, Any]) -> Subgroups:
        """The subgroups by the user's argument: a column's name, code, values, or a list of them.

        Code may use the names in the `context`. A continuous variable is refused, as is one that
        is computed from the response. Rows without a label get a warning.
        """
        factors = [_factor(*one, sample, context) for one in _variables(by, sample)]
        codes = number_together([factor.codes for factor in factors])
        known = np.flatnonzero(codes >= 0)
        examples = known[np.unique(codes[known], return_index=True)[1]]
        labels = [factor.levels[factor.codes[examples]] for factor in factors]
        levels = labels[0] if len(factors) == 1 else pd.MultiIndex.from_arrays(labels)
        subgroups = cls(levels, codes, tuple(x.name for x in factors if _splits(x, sample.y)))
        subgroups._require_usable(sample)
        return subgroups

    @property
    def name(self) -> str:
        """The name of the variable, or those of several joined by colons."""
        return ":".join(map(str, self.levels.names))

    def label(self, level: int) -> str:
        """The subgroup at this position as a column's name has it, such as "region[north]"."""
        return ":".join(f"{_as_one_word(name)}[{value}]" for name, value in self._values(level))

    def in_words(self, level: int) -> str:
        """The subgroup at this position as a clause, such as "region is north"."""
        return " and ".join(f"{name} is {value}" for name, value in self._values(level))

    def _values(self, level: int) -> list[tuple[Any, Any]]:
        """Each variable's name, with the text of its value in the subgroup at this position."""
        values = self.levels[level] if self.levels.nlevels > 1 else (self.levels[level],)
        return list(zip(self.levels.names, map(_as_text, values), strict=True))

    def _require_usable(self, sample: Sample) -> None:
        """Raise unless there are two subgroups; warn or raise, by the fit's policy, for gaps."""
        if len(self.levels) < 2:
            found = f"only the value {listing(self.levels)}" if len(self.levels) else "no value"
            raise DataError(f"{self.name!r} has {found} in the fitted rows, so by= has no groups.")
        labels = pd.Index(map(self.label, range(len(self.levels))))
        if not labels.is_unique:
            raise DataError(
                f"Two levels of {self.name!r} read alike, as {labels[labels.duplicated()][0]!r}. "
                "Give the column one type."
            )
        if missing := int(np.sum(self.codes < 0)):
            lacking = f"{self.name!r} is missing in {counted(missing, 'fitted row')}"
            if sample.rows.missing == "raise":
                raise DataError(f"{lacking}. Fill them, or fit with missing='drop'.")
            warn(f"{lacking}, which the effects leave out.")


def _as_text(level: Any) -> str:
    """A level as text. The ends of an interval from pd.qcut lose the rounding in their digits."""
    if isinstance(level, pd.Interval) and isinstance(level.left, float):
        left, right = (float(f"{end:.12g}") for end in (level.left, level.right))
        level = pd.Interval(left, right, level.closed)
    return str(level)


def _as_one_word(name: str) -> str:
    """The name, in parentheses if it is a comparison or has a space outside a call."""
    return name if re.fullmatch(r"[\w.]+(\(.*\))?", name) else f"({name})"


def _variables(by: Any, sample: Sample) -> list[tuple[str, Any]]:
    """Each variable of the argument: its name, and its column's name, its code or its values."""
    if is_table(by):
        frame = as_frame(by)
        columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
        return [(str(x.name), x if has_own_index(by) else x.array) for x in columns]
    given = [by]
    if isinstance(by, list | tuple) and 0 < len(by) < len(sample.y):  # else a label for each row
        if all(is_name(one) or is_array(one) for one in by):
            given = list(by)
    elif isinstance(by, str) and sample.source:
        header = sample.source.spec.atoms.header
        names = [name.strip() for name in re.split(r"[:^+*]", by)]
        if by not in header and all(name in header for name in names):
            given = names
    unnamed = ["group"] if len(given) == 1 else [f"group{k + 1}" for k in range(len(given))]
    return [(column_name(one) or name, one) for one, name in zip(given, unnamed, strict=True)]


def _factor(name: str, given: Any, sample: Sample, context: Mapping[str, Any]) -> Absorbed:
    """One variable's sorted levels, and the level of each fitted row; -1 where it is missing."""
    rows, source = sample.rows, sample.source
    is_factor = False
    if not is_name(given):
        labels = rows.given.fitted_column(given, rows.kept, "by")
    elif source is None:
        raise OptionError(f"A model fitted on arrays has no column {given!r}. Pass by as values.")
    else:
        variable = _variable(name, source, context)
        _require_apart_from_outcome(name, variable, source)
        labels = labels_of(variable, source.snapshot.table()).iloc[rows.kept]
        if isinstance(variable, Expression):
            is_factor = variable.code.startswith("C(")
    levels = sorted_levels(name, labels, "subgroup variable")
    if not (is_factor or isinstance(labels.dtype, pd.CategoricalDtype)):
        _require_discrete(name, levels)
    return Absorbed(name, level_codes(name, labels, levels), as_index(levels, name))


def _variable(text: str, source: Source, context: Mapping[str, Any]) -> str | Expression:
    """The name of the column that the text is, or else its code, as a formula would read it."""
    atoms = source.spec.atoms
    if text in atoms.header or text.isidentifier():
        return text
    return compile_code(text, atoms.header, context, (), atoms.clock)


def _splits(factor: Absorbed, outcome: Floats) -> bool:
    """Whether each of the factor's levels has a range of the `outcome` (n,) to itself."""
    known = factor.codes >= 0
    ranges = pd.Series(outcome[known]).groupby(factor.codes[known]).agg(["min", "max"])
    lowest, highest = ranges.sort_values("min").to_numpy().T
    return len(ranges) > 1 and bool((highest[:-1] < lowest[1:]).all())


def _require_discrete(name: str, levels: list[Any]) -> None:
    """Raise a DataError if the levels are over twenty numbers."""
    if len(levels) > _MOST_NUMBERS and all(isinstance(level, Real) for level in levels):
        raise DataError(
            f"{name!r} has {len(levels):,} different numbers, so it looks continuous. Cut it into "
            f"a few groups, as in by=pd.qcut(data[{name!r}], 3); or if each number is a group, "
            "make it a categorical."
        )


def _require_apart_from_outcome(name: str, variable: str | Expression, source: Source) -> None:
    """Raise a DataError if the variable reads all that the response does on its own row.

    A lead counts as a variable of its own, so its column's present value may form subgroups.
    """
    spec = source.spec
    read = {variable} if isinstance(variable, str) else read_on_own_row(source, variable)
    outcome = variables_of(source, spec.atoms, (spec.response or 0,))
    if outcome and outcome <= read:
        raise DataError(
            f"by={name!r} is computed from the outcome. The treatment moves rows between such "
            "groups, so no comparison within them is an effect. Use something that was known "
            "before the treatment."
        )
