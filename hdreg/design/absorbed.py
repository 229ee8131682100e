"""The terms after `|`: factors that are numbered, and never turned into columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdreg.errors import DataError, warn
from hdreg.formula._formulaic import Categories
from hdreg.formula.expressions import Expression
from hdreg.formula.terms import Atoms, Term
from hdreg.numerics.arrays import Integers
from hdreg.tables.labels import number_labels, number_together, sorted_levels
from hdreg.tables.table import Table


@dataclass(frozen=True)
class Absorbed:
    """One absorbed factor on the fitted rows: its name, its levels, and each row's level."""

    name: str
    codes: Integers  # (n,): each row's position in `levels`
    levels: pd.Index  # a MultiIndex for an interaction

    @classmethod
    def learn(cls, term: Term, atoms: Atoms, table: Table) -> Absorbed:
        """The factor that a term after `|` gives on the table's rows.

        The levels of an interaction are the combinations that occur. It raises if a row has no
        level, and warns if there is only one.
        """
        name = atoms.label(term)
        levels = []
        codes = []
        for label, column in _columns(term, atoms, table):
            column_levels, positions = _numbered(label, column)
            levels.append(column_levels)
            codes.append(positions)
            if (positions < 0).any():
                raise DataError(f"The fixed effect {label} is undefined in some of the rows.")
        together, index = codes[0], levels[0]
        if len(term) > 1:
            together = number_together(codes)
            example_rows = np.unique(together, return_index=True)[1]
            names = [column_levels.name for column_levels in levels]
            index = pd.MultiIndex(levels, [each[example_rows] for each in codes], names=names)
        if len(index) == 1:
            warn(
                f"The fixed effect {name!r} has one level, {index.tolist()[0]!r}, so it is just an "
                "intercept. Check the column, and which rows were dropped."
            )
        return cls(name, together, index)

    @classmethod
    def of(cls, labels: pd.Series) -> Absorbed:
        """The factor of a named column of labels, none of which is missing."""
        name = str(labels.name)
        levels, codes = _numbered(name, labels)
        return cls(name, codes, levels)

    def locate(self, term: Term, atoms: Atoms, table: Table) -> Integers:
        """The position in `levels` of each new row's level; -1 for one that the fit did not see.

        That includes a new combination of known labels, and a missing label. `term` and `atoms` are
        those that `learn` was given.
        """
        columns = list(_columns(term, atoms, table))
        if len(term) == 1:
            return _positions(*columns[0], self.levels)
        codes = [
            _positions(*pair, known)
            for pair, known in zip(columns, self.levels.levels, strict=True)
        ]
        fitted = pd.MultiIndex.from_arrays(self.levels.codes)
        return fitted.get_indexer(pd.MultiIndex.from_arrays(codes))


def _numbered(name: str, column: pd.Series) -> tuple[pd.Index, Integers]:
    """The sorted levels of a column, and each row's position among them; -1 if it is missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":  # nothing to check
        codes, present = pd.factorize(column.to_numpy(), sort=True)
        return pd.Index(present, dtype=np.int64, name=name), codes
    levels = as_index(sorted_levels(name, column, "fixed effect"), name)
    return levels, _positions(name, column, levels)


def as_index(levels: list[object], name: str) -> pd.Index:
    """The levels as a pandas Index that keeps each label as it is.

    Integers beside floats would become floats, so only labels of one type get a typed index.
    """
    mixed = len(set(map(type, levels))) > 1
    return pd.Index(levels, dtype=object if mixed else None, name=name, tupleize_cols=False)


def _positions(name: str, column: pd.Series, levels: pd.Index) -> Integers:
    """Each row's position among the `levels`; -1 if its label is missing or not among them."""
    codes, present = number_labels(name, column)
    if present.dtype != levels.dtype:  # by Python's equality, which never rounds an identifier
        present, levels = present.astype(object), levels.astype(object)
    return np.append(levels.get_indexer(present), -1)[codes]


def _columns(term: Term, atoms: Atoms, table: Table) -> Iterator[tuple[str, pd.Series]]:
    """The name and the column of labels of each variable in an absorbed term."""
    for atom in term:
        source = atoms[atom]
        label = atoms.label((atom,))
        if not isinstance(source, Expression):
            yield label, table.column(table.positions([label])[0])
            continue
        values = source.compute(source.read(table))[0]
        if isinstance(values, dict):
            raise DataError(f"The fixed effect {label} must be one column of labels.")
        yield label, values.data if isinstance(values, Categories) else values
