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
    """The matching of a term's intermediate and final results to the rows that it was given.

    Columns carry the data's index inside code, so its results are matched by label too. That undoes
    a reordering, as by x.groupby(g).rolling(3).mean().
    """

    term: str  # its text, for messages
    index: pd.Index  # the labels of the rows, as the code sees them

    @property
    def helpers(self) -> dict[str, Callable[[Any], Any]]:
        """The functions, by name, that `binding.py` wraps around code that may change labels."""
        return {
            "_in_order_": self._in_order_if_column,
            "_by_position_": self._by_position,
            "_labelling_": self._labelling,
        }

    def label(self, value: Any) -> Any:
        """A copy of an input for the code, with the rows' labels if it is a pandas object."""
        if isinstance(value, _LABELLED):
            value = value.set_axis(self.index)
        return value.copy()

    def in_order(self, value: Any) -> Any:
        """A Series or frame in the order of the rows, matched by label; any other value as it is.

        Raises RowMismatch if it lacks the label of a row.
        """
        if not isinstance(value, _LABELLED) or value.index is self.index:
            return value
        # groupby().rolling() and the like put the group's key in front of each label.
        key_levels = list(range(value.index.nlevels - self.index.nlevels))
        labels = value.index.droplevel(key_levels) if key_levels else value.index
        order = RowIndex(self.index).locate(RowIndex(labels), f"the term {self.term}")
        if order is not None:
            value = value.iloc[order]
        return value.set_axis(self.index)

    def column(self, value: Any) -> pd.Series:
        """One column of the code's result, in the order of the rows and indexed 0, ..., n - 1.

        A Series is matched by label, and may have more rows. Anything else is matched by position.
        A result without a value for each row raises RowMismatch.
        """
        value = getattr(value, "__wrapped__", value)
        longer = isinstance(value, pd.Series) and len(value) > len(self.index)
        column = as_column(value) if np.ndim(value) == 1 else None
        if column is None or (len(column) != len(self.index) and not longer):
            raise RowMismatch(
                f"The term {self.term} must give one value for each of the {len(self.index):,} "
                f"rows, but has the shape {np.shape(value)}."
            )
        if isinstance(value, pd.Series):
            column = self.in_order(column)
        return column.reset_index(drop=True)

    def _in_order_if_column(self, value: Any) -> Any:
        """A Series or frame in the order of the rows, if it is long enough to have them all.

        Anything else, such as a mean or a short table of means, is returned as it is.
        """
        whole = isinstance(value, _LABELLED) and len(value) >= len(self.index)
        return self.in_order(value) if whole else value

    def _by_position(self, value: Any) -> Any:
        """A Series or frame of the right length with the rows' labels in place of its own.

        Anything else is returned as it is.
        """
        fits = isinstance(value, _LABELLED) and len(value) == len(self.index)
        return value.set_axis(self.index) if fits else value

    def _labelling(self, function: Any) -> Any:
        """The caller's function, wrapped to put the rows' labels on a result that made up its own.

        A function that returns pd.Series(array) labels it 0, 1, 2, ... On a shuffled frame,
        matching that by label would scramble the rows. A function that sorts its input may return
        the same labels, and must be matched by them. A second call, with other labels, tells the
        two apart.
        """
        if getattr(function, "__is_stateful_transform__", False):
            return function  # formulaic must see it as it is, to give it its state

        def call(*args: Any, **keywords: Any) -> Any:
            """The function's result, labelled by position if its labels ignore the input's."""
            result = function(*args, **keywords)
            fits = isinstance(result, _LABELLED) and len(result) == len(self.index)
            if not fits or result.index.equals(self.index):
                return result
            if not counts_positions(result.index) and self._holds_the_labels(result):
                return result
            # If it returns the same labels for rows that are labelled otherwise, it made them up.
            other_labels = pd.RangeIndex(len(self.index), 2 * len(self.index))

            def relabel(value: Any) -> Any:
                """An argument with the other labels, if it has those of the rows."""
                has_row_labels = isinstance(value, _LABELLED) and value.index.equals(self.index)
                return value.set_axis(other_labels) if has_row_labels else value

            try:
                other_keywords = {name: relabel(value) for name, value in keywords.items()}
                again = function(*map(relabel, args), **other_keywords)
            except Exception:  # it relies on the labels
                return result
            return self._by_position(result) if result.equals(again) else result

        return call

    def _holds_the_labels(self, value: Any) -> bool:
        """Whether a Series or frame can be matched to the rows by label."""
        try:
            self.in_order(value)
        except DataError:
            return False
        return True


def with_positions(index: pd.Index) -> pd.MultiIndex:
    """The index with the rows' positions as a last level, which makes repeated labels unique."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, np.arange(len(index))])
