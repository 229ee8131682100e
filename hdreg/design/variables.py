"""Factors and computed terms: what they learn from the fitted rows, and their columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hdreg.errors import DataError, FormulaError, IdentificationError, counted, listing, warn
from hdreg.formula import _formulaic
from hdreg.formula._formulaic import Categories
from hdreg.formula.expressions import Expression
from hdreg.tables import Array
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers, require_factor, require_numbers, warn_of_doubtful_levels


@dataclass(frozen=True)
class Coding:
    """One way to turn a variable into columns: all of it, or without what an intercept spans."""

    labels: list[str]
    matrix: Any = None  # for a factor, levels x columns
    columns: list[int] | None = None  # for numbers, which of their columns


class Variable:
    """A column that is not plainly numeric, or a piece of code.

    Its values are an array of level numbers for a factor, and a matrix otherwise.
    """

    def __init__(self, source: str | Expression) -> None:
        self.source = source
        self.label = source if isinstance(source, str) else source.text
        self.levels: list[Any] | None = None
        self.contrasts: Any = None
        self.fields: list[Any] | None = None  # of a transform with several columns
        self.spans_intercept = False
        self._spare: Any = None
        self._sample: tuple[dict[str, pd.Series], Array] | None = None

    @property
    def is_scalar(self) -> bool:
        return self.levels is None and self.fields is None

    def learn(self, table: Table, swept: bool = False) -> Array:
        inputs = self.source.read(table) if isinstance(self.source, Expression) else {}
        raw, self._spare = self._raw(table, inputs)
        if isinstance(raw, dict):
            self.fields, self.spans_intercept = list(raw), self._spare is not None
        elif isinstance(raw, Categories):
            self._learn_levels(raw)
        elif as_numbers(raw) is None:
            self._refuse_unhashable(raw)
            require_factor(self.label, raw, swept)
            self._learn_levels(Categories(raw))
        values = self._values(raw, table)
        if inputs and isinstance(self.source, Expression):
            few = slice(0, min(5, len(table) // 2 + 1))
            sample = {alias: column.iloc[few].copy() for alias, column in inputs.items()}
            self._sample = sample, values[few].copy()
        return values

    def apply(self, table: Table) -> Array:
        """The values on new rows."""
        inputs = self.source.read(table) if isinstance(self.source, Expression) else {}
        values = self._values(self._raw(table, inputs)[0], table)
        if not self._is_rowwise():
            warn(
                f"{self.label} depends on the other rows it is computed with, so new rows are not "
                "treated as the fitted ones were. Use center() or scale(), which remember what "
                "they learned, or compute the column beforehand."
            )
        return values

    def _is_rowwise(self) -> bool:
        """Whether a few fitted rows, taken alone, get the values they had in the fit."""
        if self._sample is None:
            return True
        inputs, expected = self._sample
        few = Table(pd.DataFrame(index=range(len(expected))))
        try:
            return bool(np.allclose(self._values(self._raw(few, inputs)[0], few), expected, atol=0))
        except DataError:
            return False

    def _raw(self, table: Table, inputs: dict[str, pd.Series]) -> tuple[Any, Any]:
        if isinstance(self.source, str):
            return table.column(table.positions([self.source])[0]), None
        value, spare = _formulaic.unwrap(self.source.run(inputs), self.source.state)
        if isinstance(value, dict):
            return {key: self._series(column, table) for key, column in value.items()}, spare
        if isinstance(value, Categories):
            data = self._series(value.data, table)
            return Categories(data, value.contrasts, value.levels, value.spans_intercept), None
        return self._series(value, table), None

    def _series(self, value: Any, table: Table) -> pd.Series:
        value = getattr(value, "__wrapped__", value)
        if np.shape(value) != (len(table),):
            raise DataError(
                f"The term {self.label} must give one value for each of the {len(table):,} rows, "
                f"but has the shape {np.shape(value)}."
            )
        series = pd.Series(value)
        return series if series.index.is_monotonic_increasing else series.sort_index()

    def _refuse_unhashable(self, data: pd.Series) -> None:
        if data.dtype == object and isinstance(data.iloc[0], list | dict | set | np.ndarray):
            raise DataError(f"{self.label!r} holds lists or arrays. Split it into columns.")

    def _learn_levels(self, raw: Categories) -> None:
        self.contrasts, self.spans_intercept = raw.contrasts, raw.spans_intercept
        self._refuse_unhashable(raw.data)
        if raw.levels is not None:
            self.levels = list(raw.levels)
        elif isinstance(raw.data.dtype, pd.CategoricalDtype):
            self.levels = raw.data.cat.remove_unused_categories().cat.categories.tolist()
        else:
            present = raw.data.dropna().drop_duplicates().tolist()
            try:
                self.levels = sorted(present)
            except TypeError:
                self.levels = sorted(present, key=str)
            warn_of_doubtful_levels(self.label, self.levels)

    def _values(self, raw: Any, table: Table) -> Array:
        if self.levels is not None:
            return self._codes(raw.data if isinstance(raw, Categories) else raw, table)
        columns = list(raw.values()) if isinstance(raw, dict) else [raw]
        if isinstance(raw, dict) and list(raw) != self.fields:
            raise DataError(f"The term {self.label} gives other columns than it did in the fit.")
        matrix = np.column_stack([require_numbers(self.label, column) for column in columns])
        self._require_defined(~np.isfinite(matrix).all(axis=1), table)
        return matrix

    def _codes(self, data: pd.Series, table: Table) -> Array:
        codes, present = pd.factorize(data)
        self._require_defined(codes < 0, table)
        known = {level: code for code, level in enumerate(self.levels or [])}
        if unseen := [level for level in present.tolist() if level not in known]:
            numbers = not isinstance(unseen[0], str) and all(isinstance(k, str) for k in known)
            raise DataError(
                f"{self.label!r} has the {'number' if numbers else 'level'} {listing(unseen)}, "
                f"which is not among its levels {listing(known)}. Recode or drop those rows."
            )
        return np.array([known[level] for level in present.tolist()], dtype=np.intp)[codes]

    def _require_defined(self, bad: Array, table: Table) -> None:
        if bad.any():
            raise DataError(
                f"{self.label!r} is infinite or undefined in {counted(int(bad.sum()), 'row')} "
                f"({listing(table.index[bad], 3)}), as the log of 0 or of a negative number is. "
                "Change the term, or drop those rows."
            )

    def coding(self, reduced: bool) -> Coding:
        if self.levels is None:
            if self.fields is None:
                return Coding([self.label], columns=[0])
            kept = [k for k, key in enumerate(self.fields) if not reduced or key != self._spare]
            return Coding([f"{self.label}[{self.fields[k]}]" for k in kept], columns=kept)
        if reduced and len(self.levels) == 1:
            raise IdentificationError(
                f"The factor {self.label!r} is constant, always {self.levels[0]!r}. Remove it."
            )
        try:
            matrix, labels = _formulaic.coding(self.contrasts, self.label, self.levels, reduced)
        except (ValueError, TypeError) as error:
            raise FormulaError(f"The contrasts of {self.label} do not fit it: {error}") from error
        return Coding(labels, matrix=matrix)


def encode(values: Array, coding: Coding) -> Any:
    """A variable's columns as a sparse matrix with compressed rows."""
    if coding.matrix is None:
        return sp.csr_matrix(values[:, coding.columns])
    return coding.matrix[values]
