"""Put what a term's code returns back on the rows that it was given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError
from hdreg.tables.containers import as_column
from hdreg.tables.rows import RowIndex, RowMismatch, counts_positions

_LABELLED = pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Placement:
    """Columns carry the data's index inside code, so its results are matched by label too."""

    term: str
    index: pd.Index

    @property
    def helpers(self) -> dict[str, Callable[[Any], Any]]:
        """What binding.py wraps around the parts of the code that would lose or change labels."""
        return {
            "_in_order_": self._in_order_if_column,
            "_by_position_": self._by_position,
            "_labelling_": self._labelling,
        }

    def label(self, value: Any) -> Any:
        return value.set_axis(self.index).copy() if isinstance(value, _LABELLED) else value.copy()

    def in_order(self, value: Any) -> Any:
        if not isinstance(value, _LABELLED) or value.index is self.index:
            return value
        # groupby().rolling() and the like put the group's key in front of each label.
        extra = list(range(value.index.nlevels - self.index.nlevels))
        labels = value.index.droplevel(extra) if extra else value.index
        order = RowIndex(self.index).locate(RowIndex(labels), f"the term {self.term}")
        return (value if order is None else value.iloc[order]).set_axis(self.index)

    def column(self, value: Any) -> pd.Series:
        """One of the code's results, with a value for each row in turn."""
        value = getattr(value, "__wrapped__", value)
        longer = isinstance(value, pd.Series) and len(value) > len(self.index)
        column = as_column(value) if np.ndim(value) == 1 else None
        if column is None or (len(column) != len(self.index) and not longer):
            raise RowMismatch(
                f"The term {self.term} must give one value for each of the {len(self.index):,} "
                f"rows, but has the shape {np.shape(value)}."
            )
        return (self.in_order(column) if isinstance(value, pd.Series) else column).reset_index(
            drop=True
        )

    def _in_order_if_column(self, value: Any) -> Any:
        whole = isinstance(value, _LABELLED) and len(value) >= len(self.index)
        return self.in_order(value) if whole else value

    def _by_position(self, value: Any) -> Any:
        fits = isinstance(value, _LABELLED) and len(value) == len(self.index)
        return value.set_axis(self.index) if fits else value

    def _labelling(self, function: Any) -> Any:
        """The caller's function, with the rows' labels on a result that made up its own."""
        if getattr(function, "__is_stateful_transform__", False):
            return function

        def call(*args: Any, **keywords: Any) -> Any:
            result = function(*args, **keywords)
            fits = isinstance(result, _LABELLED) and len(result) == len(self.index)
            if not fits or result.index.equals(self.index):
                return result
            if not counts_positions(result.index) and self._holds_the_labels(result):
                return result
            # If it returns the same labels for rows that are labelled otherwise, it made them up.
            other = pd.RangeIndex(len(self.index), 2 * len(self.index))

            def relabel(value: Any) -> Any:
                ours = isinstance(value, _LABELLED) and value.index.equals(self.index)
                return value.set_axis(other) if ours else value

            try:
                again = function(
                    *map(relabel, args), **{k: relabel(v) for k, v in keywords.items()}
                )
            except Exception:  # it relies on the labels
                return result
            return self._by_position(result) if result.equals(again) else result

        return call

    def _holds_the_labels(self, value: Any) -> bool:
        try:
            self.in_order(value)
        except DataError:
            return False
        return True


def with_positions(index: pd.Index) -> pd.MultiIndex:
    """A repeated index, made unique by a last level."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, np.arange(len(index))])
