"""The hypotheses R b = r, from text, from anything labelled, or from plain arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.pieces import densify, read_numbers
from hdreg.errors import HdregError, OptionError
from hdreg.formula.hypotheses import coefficient_position, parse_hypotheses
from hdreg.numerics.arrays import Array
from hdreg.tables.containers import is_array, is_table
from hdreg.tables.names import named_table
from hdreg.tables.rows import RowIndex, counts_positions

_TERMS_SHOWN = 6


@dataclass(frozen=True)
class Restrictions:
    """R has a column for each of the coefficients at `positions`, and none of them is zero."""

    positions: Array
    matrix: Array
    values: Array

    def written(self, labels: Sequence[str]) -> list[str]:
        """Each hypothesis as text, the way it was understood."""
        return [
            self._row(row, value, labels)
            for row, value in zip(self.matrix, self.values, strict=True)
        ]

    def _row(self, row: Array, value: float, labels: Sequence[str]) -> str:
        used = np.flatnonzero(row)
        text = ""
        for at in used[:_TERMS_SHOWN]:
            size = "" if abs(row[at]) == 1 else f"{abs(row[at]):.6g}*"
            minus, plus = (" - ", " + ") if text else ("-", "")
            sign = minus if row[at] < 0 else plus
            text += f"{sign}{size}{labels[self.positions[at]]}"
        if len(used) > _TERMS_SHOWN:
            text += " + ..."
        return f"{text} = {value + 0.0:.6g}"  # adding 0.0 drops the sign of -0.0


def read_restrictions(
    given: Any, labels: Sequence[str], with_errors: Callable[[], Array]
) -> Restrictions:
    """`with_errors` finds the coefficients that have standard errors, which R may be limited to."""
    if isinstance(given, list | tuple) and all(isinstance(part, str) for part in given):
        given = ", ".join(given)
    if isinstance(given, str):
        used, matrix, values = parse_hypotheses(given, labels)
        positions = np.array(used, dtype=np.intp)
    else:
        if isinstance(given, Mapping):  # each name's value under the null, as in statsmodels
            given = pd.DataFrame(np.eye(len(given)), columns=list(given)), list(given.values())
        paired = isinstance(given, tuple) and len(given) == 2
        paired = paired and (is_array(given[0]) or is_table(given[0]) or isinstance(given[0], dict))
        R, r = given if paired else (given, 0.0)
        try:
            positions, matrix, values = _from_arrays(R, r, labels, with_errors)
        except HdregError:
            raise
        except (TypeError, ValueError) as error:
            raise OptionError(
                "Give hypotheses as text, such as 'D = 0', as R, or as (R, r)."
            ) from error
    finite = np.isfinite(matrix).all() and np.isfinite(values).all()
    if not (finite and matrix.any(axis=1).all() and len(matrix)):
        raise OptionError("Each hypothesis must involve a coefficient, with finite multipliers.")
    used_columns = matrix.any(axis=0)
    return Restrictions(positions[used_columns], matrix[:, used_columns], values)


def _from_arrays(
    R: Any, r: Any, labels: Sequence[str], with_errors: Callable[[], Array]
) -> tuple[Array, Array, Array]:
    if isinstance(R, list) and all(isinstance(row, pd.Series | dict) for row in R):
        R = pd.DataFrame([dict(row) for row in R]).fillna(0.0)
    if isinstance(R, pd.DataFrame) and isinstance(r, pd.Series | pd.DataFrame):
        plain = counts_positions(R.index) != counts_positions(r.index)  # only one has real labels
        r = RowIndex(R.index, own=not plain).column(r, "r")
    if (table := named_table(R)) is not None:
        names = table.header.names[: table.header.width]
        positions = np.array([coefficient_position(name, labels) for name in names], dtype=np.intp)
        if len(set(positions.tolist())) < len(positions):
            raise OptionError("R names a coefficient twice. Give each one column.")
        matrix = densify(read_numbers(table, np.arange(len(names))))
    else:
        matrix = np.atleast_2d(densify(R))
        positions = np.arange(len(labels)) if matrix.shape[1] == len(labels) else with_errors()
        if matrix.shape[1:] != positions.shape:
            raise OptionError(
                f"R needs a column for each coefficient ({len(labels):,}), or for each one with a "
                f"standard error ({len(positions):,}); it has the shape {matrix.shape}."
            )
    return positions, matrix, np.broadcast_to(np.ravel(np.array(r, dtype=float)), len(matrix))
