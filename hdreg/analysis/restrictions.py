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
from hdreg.numerics.arrays import Floats, Positions
from hdreg.tables.containers import is_array, is_table
from hdreg.tables.names import named_table
from hdreg.tables.rows import RowIndex, counts_positions

_TERMS_SHOWN = 6


@dataclass(frozen=True)
class Restrictions:
    """Linear hypotheses R b = r on the coefficients b that they involve."""

    positions: Positions  # (p,): of those coefficients, among all of the model's
    matrix: Floats  # R (hypotheses, p), with no row or column of zeros
    values: Floats  # r (hypotheses,)

    def written(self, labels: Sequence[str]) -> list[str]:
        """Each hypothesis as text, the way it was understood. `labels` names all coefficients."""
        return [
            self._row(row, value, labels)
            for row, value in zip(self.matrix, self.values, strict=True)
        ]

    def _row(self, row: Floats, value: float, labels: Sequence[str]) -> str:
        """One hypothesis row'b = value as text, such as "a - 2*b = 0", cut off after six terms."""
        used = np.flatnonzero(row)
        text = ""
        for column in used[:_TERMS_SHOWN]:
            size = "" if abs(row[column]) == 1 else f"{abs(row[column]):.6g}*"
            minus, plus = (" - ", " + ") if text else ("-", "")
            sign = minus if row[column] < 0 else plus
            text += f"{sign}{size}{labels[self.positions[column]]}"
        if len(used) > _TERMS_SHOWN:
            text += " + ..."
        return f"{text} = {value + 0.0:.6g}"  # adding 0.0 drops the sign of -0.0


def relabelled(hypotheses: Any, names_of: Callable[[Any], Any]) -> Any:
    """The user's `hypotheses`, with the labels of each dict, Series or frame put into names.

    `names_of` takes a dict's keys as a list, or else the index of the coefficients.
    """
    if isinstance(hypotheses, tuple) and len(hypotheses) == 2:
        return relabelled(hypotheses[0], names_of), hypotheses[1]
    if isinstance(hypotheses, list):
        return [relabelled(row, names_of) for row in hypotheses]
    if isinstance(hypotheses, dict):
        return dict(zip(names_of(list(hypotheses)), hypotheses.values(), strict=True))
    if isinstance(hypotheses, pd.Series | pd.DataFrame):
        axis = hypotheses.ndim - 1
        return hypotheses.set_axis(names_of(hypotheses.axes[axis]), axis=axis)
    return hypotheses


def read_restrictions(
    hypotheses: Any, labels: Sequence[str], with_errors: Callable[[], Positions]
) -> Restrictions:
    """The user's hypotheses as R b = r, for the coefficients that `labels` names.

    They may be text or a list of texts, a mapping from names to null values, a matrix R with r = 0,
    or a pair (R, r). An unlabelled R may have columns for just the coefficients that have standard
    errors, and only then is `with_errors` called for their positions.
    """
    if isinstance(hypotheses, list | tuple) and all(isinstance(part, str) for part in hypotheses):
        hypotheses = ", ".join(hypotheses)
    if isinstance(hypotheses, str):
        used, matrix, values = parse_hypotheses(hypotheses, labels)
        positions: Positions = np.array(used, dtype=np.intp)
    else:
        # Each name's value under the null, as in statsmodels. A DOK matrix is a mapping too.
        if isinstance(hypotheses, Mapping) and not is_array(hypotheses):
            hypotheses = (
                pd.DataFrame(np.eye(len(hypotheses)), columns=list(hypotheses)),
                list(hypotheses.values()),
            )
        paired = isinstance(hypotheses, tuple) and len(hypotheses) == 2
        paired = paired and (
            is_array(hypotheses[0]) or is_table(hypotheses[0]) or isinstance(hypotheses[0], dict)
        )
        R, r = hypotheses if paired else (hypotheses, 0.0)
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
    R: Any, r: Any, labels: Sequence[str], with_errors: Callable[[], Positions]
) -> tuple[Positions, Floats, Floats]:
    """The positions of the coefficients that R's columns stand for, R as a matrix, and r.

    A labelled R goes by its columns' names. An unlabelled one has a column for each coefficient, or
    for each of those at `with_errors()`. A single r serves all the hypotheses. If R is a DataFrame
    and both it and r have labelled rows, they are matched by label.
    """
    if isinstance(R, list) and all(isinstance(row, pd.Series | dict) for row in R):
        R = pd.DataFrame([dict(row) for row in R]).fillna(0.0)
    if isinstance(R, pd.DataFrame) and isinstance(r, pd.Series | pd.DataFrame):
        plain = counts_positions(R.index) != counts_positions(r.index)  # only one has real labels
        r = RowIndex(R.index, own=not plain).column(r, "r")
    positions: Positions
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
