"""Factors and computed terms: what they learn from the fitted rows, and their columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.design.row_dependence import Witness
from hdreg.errors import DataError, FormulaError, IdentificationError, counted, listing, warn
from hdreg.formula import _formulaic
from hdreg.formula._formulaic import Categories
from hdreg.formula.expressions import Computed, Expression, Inputs
from hdreg.numerics.arrays import Array, Mask
from hdreg.tables.labels import level_codes, number_labels, sorted_levels
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers, require_factor, require_numbers


@dataclass(frozen=True)
class Coding:
    """One way to turn a variable into columns: in full, or reduced by what an intercept spans."""

    labels: list[str]  # of the columns
    matrix: Any = None  # for a factor, sparse (levels, columns): the row that each level gets
    columns: list[int] | None = None  # for numbers, which of their columns


class Variable:
    """A column that is not plainly numeric, or a piece of code, with what it learned in the fit.

    It turns out to be a factor, one column of numbers, or a transform with several columns such as
    a spline. Its values are level codes (n,) for a factor, and else numbers (n, k).
    """

    def __init__(self, source: str | Expression) -> None:
        self.source = source
        self.label = source if isinstance(source, str) else source.text
        self.levels: list[Any] | None = None  # of a factor
        self.contrasts: Any = None
        self.fields: list[Any] | None = None  # of a transform with several columns
        self.spans_intercept = False  # whether its full coding spans the constant
        self._spare_field: Any = None  # the field that the reduced coding leaves out
        self._witness: Witness | None = None
        self._nested_witnesses: list[Witness] = []

    @property
    def is_scalar(self) -> bool:
        """Whether it is a single column of numbers."""
        return self.levels is None and self.fields is None

    def learn(self, table: Table, swept: bool = False) -> Array:
        """The values on the fitted rows, from which it learns its levels or its fields.

        Code that may depend on other rows gets a Witness, for new data. A column that `.` has
        `swept` in is checked more strictly before it becomes a factor.
        """
        if isinstance(code := self.source, str):
            raw: Computed = table.column(table.positions([code])[0])
        else:
            inputs = code.read(table)
            raw, self._spare_field = code.compute(inputs)
            if not code.traits.elementwise:
                self._witness = Witness(code, inputs, raw, ordered=False)
            self._nested_witnesses = [
                Witness(inner, *_on_every_row(inner, table), ordered=True) for inner in code.nested
            ]
        if isinstance(raw, dict):
            self.fields = list(raw)
            self.spans_intercept = self._spare_field is not None
        elif isinstance(raw, Categories):
            self._learn_levels(raw)
        elif as_numbers(raw) is None:
            number_labels(self.label, raw)  # lists have a message of their own
            require_factor(self.label, raw, swept)
            self._learn_levels(Categories(raw))
        return self._values(raw, table)

    def apply(self, table: Table) -> Array:
        """The values on new rows, with the levels and transforms of the fit.

        It warns if a Witness finds that the code's values depend on the other rows.
        """
        if isinstance(code := self.source, str):
            return self._values(table.column(table.positions([code])[0]), table)
        inputs = code.read(table)
        raw = code.compute(inputs)[0]
        trials = [(w, *_on_every_row(w.code, table)) for w in self._nested_witnesses]
        if self._witness:
            trials.append((self._witness, inputs, raw))
        if not all(witness.vouches_for(read, values) for witness, read, values in trials):
            warn(
                f"{self.label} depends on the other rows it is computed with, or on something that "
                "has changed, so new rows are not treated as the fitted ones were. Use center() or "
                "scale(), which remember what they learned, or compute the column beforehand."
            )
        return self._values(raw, table)

    def recompute(self, table: Table) -> Array:
        """The values on the fitted rows, after some of their columns have been replaced.

        Unlike `apply`, it does not warn of dependence on other rows, as the rows are the same.
        """
        if isinstance(code := self.source, str):
            return self.apply(table)
        return self._values(code.compute(code.read(table))[0], table)

    def _learn_levels(self, raw: Categories) -> None:
        """Record a factor's contrasts and levels: those that the user gave, or those present."""
        self.contrasts, self.spans_intercept = raw.contrasts, raw.spans_intercept
        if raw.levels is None:
            self.levels = sorted_levels(self.label, raw.data)
        else:
            self.levels = list(raw.levels)

    def _values(self, raw: Any, table: Table) -> Array:
        """The level codes (n,) or the numbers (n, k) of a `raw` column, or of what code computed.

        It raises if a row's value is undefined or infinite, or if the fields are not the fit's.
        """
        if self.levels is not None:
            labels = raw.data if isinstance(raw, Categories) else raw
            codes = level_codes(self.label, labels, self.levels)
            self._require_defined(codes < 0, table)
            return codes
        columns = list(raw.values()) if isinstance(raw, dict) else [raw]
        if isinstance(raw, dict) and list(raw) != self.fields:
            raise DataError(f"The term {self.label} gives other columns than it did in the fit.")
        matrix = np.column_stack([require_numbers(self.label, column) for column in columns])
        self._require_defined(~np.isfinite(matrix).all(axis=1), table)
        return matrix

    def _require_defined(self, bad: Mask, table: Table) -> None:
        """Raise DataError, naming some of the rows, if any of the table's rows is marked `bad`."""
        if bad.any():
            raise DataError(
                f"{self.label!r} is infinite or undefined in {counted(int(bad.sum()), 'row')} "
                f"({listing(table.index[bad], 3)}), as the log of 0 or of a negative number is. "
                "Change the term, or drop those rows; or make it a column, where it may have gaps."
            )

    def coding(self, reduced: bool) -> Coding:
        """The variable's full Coding, or the one `reduced` by what an intercept would span.

        A reduced factor has its contrasts, and a reduced transform lacks its spare field. A single
        column of numbers is the same either way. Reducing a factor with one level raises
        IdentificationError.
        """
        if self.levels is None:
            if self.fields is None:
                return Coding([self.label], columns=[0])
            kept = [
                k for k, key in enumerate(self.fields) if not reduced or key != self._spare_field
            ]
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


def _on_every_row(code: Expression, table: Table) -> tuple[Inputs, Computed]:
    """The inputs and the values of some code on all the frame's rows, fitted or not."""
    inputs = code.read(table.only(None))
    return inputs, code.compute(inputs)[0]


def encode(values: Array, coding: Coding) -> Any:
    """The columns (n, k) of a variable's values under a coding, sparse with compressed rows."""
    if coding.matrix is None:
        return sp.csr_matrix(values[:, coding.columns])
    return coding.matrix[values]
