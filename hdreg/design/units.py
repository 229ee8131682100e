"""The groupings that a fit names, any of which may be its panel's unit.

`covariance/units.py` has the rule that chooses among them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdreg.covariance.units import Grouping, Role, the_unit
from hdreg.design.row_dependence import as_columns
from hdreg.design.spec import ModelSpec
from hdreg.errors import DataError
from hdreg.formula.expressions import Expression
from hdreg.formula.terms import Term
from hdreg.numerics.arrays import Array, Floats, Integers
from hdreg.tables.labels import number_labels, number_together
from hdreg.tables.rows import RowIndex
from hdreg.tables.table import OTHER, Table
from hdreg.tables.values import as_numbers


@dataclass(frozen=True)
class NamedGrouping:
    """A grouping as the user named it: the combinations of some columns or code."""

    name: str
    role: Role
    parts: tuple[Any, ...]  # columns' names and Expressions; none if it was given as values

    def on(self, table: Table) -> Grouping:
        """The grouping of all the rows of a table's frame, fitted or new."""
        if not self.parts:
            raise DataError(
                f"The formula's lags need the unit of each new row, but {self.name!r} was given as "
                "values. Make it a column of the data, and fit with its name."
            )
        codes = [number_labels(self.name, labels_of(part, table))[0] for part in self.parts]
        return Grouping(self.name, self.role, number_together(codes))


def labels_of(source: str | Expression, table: Table) -> pd.Series:
    """The values of a column or of code on all the frame's rows, missing where an input is.

    Code runs as a copy, which learns nothing for the fit. It must give one column.
    """
    whole = table.only(None)
    if isinstance(source, str):
        return whole.column(whole.positions([source])[0])
    code = source.for_trial()
    inputs = code.read(whole)
    complete = np.ones(len(whole), dtype=bool)
    for values in inputs.by_row.values():
        if np.ndim(values) == 1:
            complete &= np.asarray(pd.notna(values))
    rows = np.flatnonzero(complete)
    column, *others = as_columns(code.compute(inputs.only(rows))[0])
    if others:
        raise DataError(f"{code.text} must be one column.")
    return column.set_axis(rows).reindex(range(len(whole)))


def numbers_of(source: str | Expression, table: Table) -> Floats:
    """The values of `labels_of` as numbers, or all NaN if they are none."""
    numbers = as_numbers(labels_of(source, table))
    return np.full(len(table.frame), np.nan) if numbers is None else numbers.to_numpy()


def named_in(spec: ModelSpec, table: Table) -> Iterator[NamedGrouping]:
    """The groupings that a spec names: in a lag's by=, after the |, and as free factors.

    One that holds a lag is left out, as that may itself need the unit.
    """
    code = [other for other in spec.atoms.others if isinstance(other, Expression)]
    for columns in dict.fromkeys(columns for one in code for columns in one.units_named):
        yield NamedGrouping("^".join(columns), "by", columns)
    factors = (term for term in spec.unpenalized if term and _is_factor(term, spec, table))
    for term in (*spec.absorbed, *factors):
        parts = tuple(spec.atoms[atom] for atom in term)
        if not any(isinstance(part, Expression) and any(part.nested) for part in parts):
            yield NamedGrouping(spec.atoms.label(term), "effect", parts)


def _is_factor(term: Term, spec: ModelSpec, table: Table) -> bool:
    """Whether every variable of a term is C(...), or a column of labels."""

    def has_labels(atom: int) -> bool:
        source = spec.atoms[atom]
        if isinstance(source, Expression):
            return source.code.startswith("C(")
        is_other = isinstance(source, str) and table.kinds[atom] == OTHER
        return is_other and as_numbers(table.column(atom)) is None

    return all(map(has_labels, term))


class PanelUnit:
    """The unit of each row, as an input of the lags that follow the fit's time and name no unit.

    Lags are compiled with it before the formula's own groupings are known. `add_those_of` brings
    them, and the unit is chosen when a lag first needs it.
    """

    text = "the unit"

    def __init__(self, rows: RowIndex, periods: Array) -> None:
        """Start with the named levels of a MultiIndex. One without a name may be a mere count."""
        self._rows = rows
        self._periods = periods
        self._named: list[NamedGrouping] = []
        self.groupings: list[Grouping] = []  # of every original row
        index = rows.labels
        if isinstance(index, pd.MultiIndex):
            for name, codes in zip(index.names, index.codes, strict=True):
                if name is not None:
                    self.add(NamedGrouping(str(name), "index", (str(name),)), codes.astype(int))

    def add(self, named: NamedGrouping, codes: Integers) -> None:
        """Add a grouping that may be the unit, with its codes on every original row."""
        self._named.append(named)
        self.groupings.append(Grouping(named.name, named.role, codes))

    def add_those_of(self, spec: ModelSpec, table: Table) -> None:
        """Add the groupings that a spec names. Any that is faulty gets its error from the fit."""
        for named in named_in(spec, table):
            with suppress(DataError):
                self.add(named, named.on(table).codes)

    @cached_property
    def _chosen(self) -> int:
        """The position of the unit among the groupings. It raises if none of them is."""
        unit = the_unit(self.groupings, self._periods)
        if unit is None:
            raise DataError(
                "lag() needs one row per unit and period, but rows share a period in every "
                "grouping that the fit names. Name the unit with by=, as in lag(x, by=firm), or as "
                "the cluster or a fixed effect."
            )
        return next(k for k, grouping in enumerate(self.groupings) if grouping is unit)

    def on_every_row(self, table: Table) -> pd.Series:
        """A code for the unit of each row of the table's frame, or NaN where it is missing."""
        if table.row_index is self._rows:
            codes = self.groupings[self._chosen].codes
        else:
            codes = self._named[self._chosen].on(table).codes
        return pd.Series(codes).where(codes >= 0)
