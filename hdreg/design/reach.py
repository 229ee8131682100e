"""Which rows a term reads, found from its values and never from its text.

A term is computed again without the rows after some period, or with one column changed in them. A
row whose value then differs has read those rows. See docs/methods.md, "What a term reads".
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from hdreg.design.changes import a_few, chosen_rows, other_values
from hdreg.design.row_dependence import as_columns, equal_rows
from hdreg.errors import DataError
from hdreg.formula.expressions import Expression, Inputs
from hdreg.formula.shifted import ShiftedColumn, shifted_in
from hdreg.numerics.arrays import Array, Floats, Mask, Positions
from hdreg.tables.table import Table

Change = Callable[[pd.Series], pd.Series]  # of a column's values, for a trial

_CYCLE = 12  # further cuts in a row, as a year's mean reads further from January than from June


@dataclass(frozen=True)
class Reach:
    """How many periods after and before its own a row's value reads, at most.

    Either is infinite if it grows with the data, as for a mean over all the rows.
    """

    ahead: float = 0
    back: float = 0


def reach_of(code: Expression, table: Table, periods: Array) -> Reach:
    """The reach of some code on the table's rows. `periods` has that of each of the frame's."""
    parts = list(_parts(code, table))
    ahead = max((part.lead(periods) for part in parts), default=0)
    back = max((part.lead(-periods) for part in parts), default=0)
    return Reach(ahead, back)


def reads_later_rows(code: Expression, table: Table, periods: Array) -> bool:
    """Whether the value on some row of the table depends on the rows of later periods."""
    return any(part.reads_later_rows(periods) for part in _parts(code, table))


def reads_recently(code: Expression, column: str, table: Table, periods: Array, age: int) -> bool:
    """Whether the code reads a numeric `column` from under `age` periods before a row's own."""
    if column in code.own_columns and code.traits.elementwise:
        return True
    return any(part.reads_recently(column, periods, age) for part in _parts(code, table))


def reads_own_row(code: Expression, column: str, table: Table) -> bool:
    """Whether a lag or fill, run on all the frame's rows, reads a row's own value of `column`.

    A difference does, and a lag does not.
    """
    return _Trials.on_every_row(code, table).reads_own_row(column)


def _parts(code: Expression, table: Table) -> Iterator[_Trials | _Shifts]:
    """The parts of some code that may read other rows: each lag or fill, and the code around them.

    That code is skipped if it is known to go row by row, and has learned nothing as scale() does.
    """
    if shifted := shifted_in(code):
        yield _Shifts(shifted, table)
        return
    for inner in code.nested:
        yield _Trials.on_every_row(inner, table)
    if code.has_learned or not code.traits.elementwise:
        rows = chosen_rows(table)
        yield _Trials(code, code.read(table), rows, np.ones(len(rows), dtype=bool))


@dataclass(frozen=True)
class _Shifts:
    """Lags and differences of a plain column. Shifting the periods shows what they read."""

    shifted: ShiftedColumn
    table: Table

    def _latest(self, periods: Array) -> float:
        """The greatest distance from a row's period to one that it reads; negative for a lag."""
        whole = self.table.only(None)
        latest = periods.astype(float)[:, None]
        for step in self.shifted.steps:
            earlier = replace(step, difference=False).apply(latest, whole)
            latest = np.maximum(latest, earlier) if step.difference else earlier
        return float(np.max((latest[:, 0] - periods)[chosen_rows(self.table)]))

    def lead(self, periods: Array) -> float:
        return max(self._latest(periods), 0)

    def reads_later_rows(self, periods: Array) -> bool:
        return self._latest(periods) > 0

    def reads_recently(self, column: str, periods: Array, age: int) -> bool:
        return column == self.shifted.column and self._latest(periods) > -age


@dataclass(frozen=True)
class _Trials:
    """One piece of code with its inputs, to be run again on fewer rows or on changed ones.

    The methods take the `periods` of all the frame's rows. A cut is the last period that a trial
    leaves as it is.
    """

    code: Expression
    inputs: Inputs  # on k rows
    rows: Positions  # (k,): their positions in the frame
    fitted: Mask  # (k,): those whose values count

    @classmethod
    def on_every_row(cls, code: Expression, table: Table) -> _Trials:
        """The trials of a lag or fill, which also sees the rows that the fit has dropped."""
        rows = np.arange(len(table.frame))
        fitted = np.isin(rows, chosen_rows(table))
        return cls(code, code.read(table.only(None)), rows, fitted)

    def _run(self, inputs: Inputs) -> list[pd.Series]:
        """The code's columns for these inputs, learned from them alone."""
        return as_columns(self.code.for_trial().compute(inputs)[0])

    @cached_property
    def _values(self) -> list[pd.Series]:
        return self._run(self.inputs)

    def _run_or_none(self, inputs: Inputs) -> list[pd.Series] | None:
        """The columns of a trial, or None if the code fails on it or gives other columns."""
        with suppress(DataError):
            trial = self._run(inputs)
            if len(trial) == len(self._values):
                return trial
        return None

    def _changed(self, trial: list[pd.Series], kept: Positions) -> Mask:
        """A mask of the `kept` rows that are fitted, and have other values in a trial on those."""
        pairs = zip(trial, self._values, strict=True)
        same = np.all([equal_rows(new, old.iloc[kept]) for new, old in pairs], axis=0)
        return ~same & self.fitted[kept]

    def _cuts(self, times: Array) -> list[float]:
        """The periods to cut at, among the `times` (k,): the quartiles, and next to last.

        The one after the median is tried too, as the others may all end a year. So are those of a
        few rows that stand out, since a fill reads other rows only where it has a gap to fill.
        """
        distinct = np.unique(times)
        count = len(distinct)
        places = [count // 2, count // 4, count // 2 + 1, 3 * count // 4, count - 2]
        usual = distinct[np.clip(places, 0, count - 1)]
        cuts = dict.fromkeys([*usual, *a_few(np.unique(times[self._unusual_rows]))])
        return [cut for cut in cuts if cut < distinct[-1]]

    @cached_property
    def _unusual_rows(self) -> Mask:
        """A mask (k,) of the fitted rows that lack an input, or of the few that do not copy one."""
        unusual = np.zeros(len(self.rows), dtype=bool)
        for alias in self.code.value_aliases:
            column = self.inputs.by_row[alias]
            altered = ~equal_rows(self._values[0], column)
            unusual |= altered if altered.mean() < 0.5 else column.isna().to_numpy()
        return unusual & self.fitted

    def _lead_at(self, times: Array, cut: float) -> float:
        """How long before the rows after the cut lies the first that they change; or 0.

        Those rows are left out. If that changes none, they get other values instead, as a lead of a
        rare event is mostly 0 with them or without.
        """
        later, kept = times > cut, np.flatnonzero(times <= cut)
        trial = self._run_or_none(self.inputs.only(kept))
        changed = self.fitted[kept] if trial is None else self._changed(trial, kept)
        if not changed.any():
            changed = self._changed_by(self._measured(times), later, other_values)[kept]
        return float(times[later].min() - times[kept][changed].min()) if changed.any() else 0

    def _measured(self, times: Array) -> list[str]:
        """The code's columns, bar those that only say which rows go together: labels and the time.

        Other values of those would move later rows into the groups of earlier ones.
        """
        inputs = zip(self.code.own_columns, self.code.value_aliases, strict=True)
        timeless = (
            name for name, alias in inputs if not _is_time(self.inputs.by_row[alias], times)
        )
        return [name for name in timeless if name not in self._labels]

    @cached_property
    def _labels(self) -> set[str]:
        """The columns whose values can be exchanged one for one, and change nothing."""
        every_row = np.ones(len(self.rows), dtype=bool)
        names = set(self.code.own_columns)
        return {x for x in names if not self._changed_by([x], every_row, other_values).any()}

    def reads_later_rows(self, periods: Array) -> bool:
        times = periods[self.rows]
        return any(self._lead_at(times, cut) for cut in self._cuts(times))

    def lead(self, periods: Array) -> float:
        """The longest lead over the cuts, or infinity if one alone shows it, and it is long.

        A lead of its own is the same at every cut, but one to the end of the data is not.
        """
        times = periods[self.rows]
        leads = {cut: self._lead_at(times, cut) for cut in self._cuts(times)}
        if len(set(leads.values())) > 1:
            distinct = np.unique(times)
            further = distinct[len(distinct) // 2 : -1][:_CYCLE]
            leads |= {cut: self._lead_at(times, cut) for cut in further if cut not in leads}
        found: Floats = np.array([0, *leads.values()])
        longest = found.max()
        if longest > np.ptp(times) / 4 and np.sum(found == longest) == 1:
            return np.inf
        return float(longest)

    def _changed_by(self, columns: Collection[str], rows: Mask, change: Change) -> Mask:
        """A mask (k,) of the fitted rows that differ after a `change` of `columns` on these `rows`.

        None does if the code refuses the new values.
        """
        changed_inputs = dict(self.inputs.by_row)
        for alias in self.code.value_aliases:
            if self.code.inputs[alias] in columns:
                values = changed_inputs[alias]
                changed_inputs[alias] = values.mask(rows, change(values))
        trial = self._run_or_none(replace(self.inputs, by_row=changed_inputs)) if columns else None
        if trial is None:
            return np.zeros(len(rows), dtype=bool)
        return self._changed(trial, np.arange(len(rows)))

    def reads_recently(self, column: str, periods: Array, age: int) -> bool:
        if column not in self.code.own_columns:
            return False
        times = periods[self.rows]
        cuts = self._cuts(times)
        trials = [*product(cuts, [other_values]), *product(cuts[:1], [_highest, _lowest])]
        for cut, change in trials:
            too_soon = times < times[times > cut].min() + age
            if (self._changed_by([column], times > cut, change) & too_soon).any():
                return True
        return False

    def reads_own_row(self, column: str) -> bool:
        """Whether changing the column on one of a few rows changes that very row."""
        places = np.arange(len(self.rows))
        tried = a_few(np.flatnonzero(self.fitted))
        return any(self._changed_by([column], places == row, other_values)[row] for row in tried)


def _is_time(values: pd.Series, times: Array) -> bool:
    """Whether a column (k,) sorts the rows just as their `times` do, forwards or backwards."""
    if values.dtype == object:
        return False
    ranks, places = pd.factorize(values, sort=True)[0], np.unique(times, return_inverse=True)[1]
    return bool((ranks == places).all() or (ranks == places.max() - places).all())


def _highest(values: pd.Series) -> pd.Series:
    """Numbers above all of these, which a rolling maximum must notice; or else other values."""
    if values.dtype.kind not in "if":
        return other_values(values)
    return values + (values.max() - values.min() + 1)


def _lowest(values: pd.Series) -> pd.Series:
    """Numbers below all of these, and positive if these are floats that are; or else others."""
    if values.dtype.kind not in "if":
        return other_values(values)
    if values.dtype.kind == "f" and values.min() > 0:
        return values * (values.min() / values.max() / 2)
    return values - (values.max() - values.min() + 1)
