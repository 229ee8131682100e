"""The rows and columns that a model is fitted on, with their names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed
from hdreg.design.collinear import FreeTerms, RedundantColumns, explain
from hdreg.design.outcome import outcome_columns
from hdreg.design.reach import Reach, reach_of, reads_recently
from hdreg.design.spec import ModelSpec
from hdreg.errors import DataError, IdentificationError, counted, listing
from hdreg.formula.expressions import Expression
from hdreg.formula.terms import Term
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import CollinearColumns
from hdreg.linalg.listed import RedundantIndicators, factorize_listed
from hdreg.linalg.prepared_controls import NonFiniteControls
from hdreg.linalg.solve import factorize
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.numerics.blas import column_squares
from hdreg.storage.indicator_matrix import FreeMatrix, IndicatorMatrix, free_squares
from hdreg.storage.raw_controls import RawControls
from hdreg.tables.calendar import Calendar
from hdreg.tables.rows import Rows
from hdreg.tables.snapshot import Snapshot
from hdreg.tables.table import Table


class NumberedLabels(Sequence[str]):
    """A sequence of the `given` labels and then x1, x2, ..., up to `count`.

    There may be millions, so each name is made only when it is asked for.
    """

    def __init__(self, given: list[str], count: int) -> None:
        self._given, self._count = given, count

    def __len__(self) -> int:
        return len(self._given) + self._count

    @overload
    def __getitem__(self, key: int) -> str: ...
    @overload
    def __getitem__(self, key: slice) -> list[str]: ...
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self[k] for k in range(len(self))[key]]
        position = range(len(self))[key]  # checks the bounds, and resolves a negative key
        if position < len(self._given):
            return self._given[position]
        return f"x{position - len(self._given) + 1}"


@dataclass(frozen=True)
class Source:
    """What a formula fit remembers, to read new data and to add terms."""

    formula: str
    spec: ModelSpec
    snapshot: Snapshot

    @property
    def periods(self) -> Array:
        """The period of every original row, in a fit with a time."""
        assert self.spec.atoms.clock is not None
        return self.spec.atoms.clock.periods

    def table_for(self, code: Iterable[Expression]) -> Table:
        """The fitted table with just the columns that some code reads."""
        return self.snapshot.table({name for one in code for name in one.columns})

    @cached_property
    def response_reach(self) -> Reach:
        """How far the response reads ahead and back, in a fit with a time."""
        response = None if self.spec.response is None else self.spec.atoms[self.spec.response]
        if not (isinstance(response, Expression) and response.may_read_other_rows):
            return Reach()
        return reach_of(response, self.table_for([response]), self.periods)

    @cached_property
    def products(self) -> dict[int, list[tuple[Term, list[str]]]]:
        """The interactions that `design/interactions.py` has found so far, by free column."""
        return {}

    @cached_property
    def outcome_columns(self) -> set[str]:
        """The names of the columns that together give the response away, in a fit with a time."""
        atoms, response = self.spec.atoms, self.spec.response
        if response is None:
            return set()
        code, columns = atoms[response], atoms.value_columns((response,))
        if not isinstance(code, Expression) or len(columns) < 2 or atoms.clock is None:
            return set(columns)
        return outcome_columns(code, self.table_for([code]), atoms.clock)

    @cached_property
    def reading_own_outcome(self) -> list[str]:
        """The terms that read a row's outcome in its own period or later."""
        return self.reading_the_outcome(age=1)

    def reading_the_outcome(self, age: int) -> list[str]:
        """The terms that between them read all the `outcome_columns`, from under `age` periods ago.

        There are none if the response is a lead, as its columns are then known before it is.
        """
        spec = self.spec
        if spec.response is None or self.response_reach.ahead:
            return []
        terms: list[str] = []
        for name in sorted(self.outcome_columns):
            reading = [name] if spec.uses_column(name) else []
            if suspects := [code for code in spec.code if name in code.value_columns]:
                table = self.table_for(suspects)
                recent = (x for x in suspects if reads_recently(x, name, table, self.periods, age))
                reading += [code.text for code in recent]
            if not reading:
                return []
            terms += reading
        return list(dict.fromkeys(terms))


@dataclass(frozen=True)
class Sample:
    """The response y, the free columns T and the penalized columns W, on the n fitted rows.

    None of them is weighted or partialled yet. A position in the model counts T's m columns first,
    and then W's q. See docs/methods.md, "The estimator".
    """

    y: Floats  # (n,)
    T: FreeMatrix  # (n, m)
    W: RawControls  # (n, q)
    response: str  # the name of y
    labels: Sequence[str]  # T's columns, then W's
    rows: Rows  # which of the user's rows these are
    weights: Floats | None  # (n,), all positive
    source: Source | None = None  # None for arrays, and once the columns are not the formula's
    absorbed: tuple[Absorbed, ...] = ()
    redundant: tuple[str, ...] = ()  # the columns of factors that were dropped from T
    relative: tuple[str, ...] = ()  # those whose coefficients depend on which were dropped
    calendar: Calendar | None = None  # what the periods of time= are called

    @property
    def m(self) -> int:
        """The number of free columns, without the absorbed effects."""
        return self.T.shape[1]

    @property
    def spec(self) -> ModelSpec | None:
        """The terms of the formula, or None if the sample has none."""
        return self.source.spec if self.source else None

    @cached_property
    def names(self) -> pd.Index:
        """The labels as a pandas Index, for the coefficients."""
        return pd.Index(list(self.labels))

    def label(self, positions: Iterable[int]) -> list[str]:
        """The names of the columns at these positions in the model."""
        return [self.labels[position] for position in positions]

    def control_labels(self, positions: Positions) -> tuple[str, ...]:
        """The names of the columns at these positions in W."""
        return tuple(self.label((positions + self.m).tolist()))

    def variables_at(self, positions: Positions) -> list[str]:
        """The names of the columns at these positions in the model, with a matrix named once."""
        names = np.array(self.label(positions.tolist()), dtype=object)
        for name, span in self.W.matrices.items():
            names[(positions >= self.m + span.start) & (positions < self.m + span.stop)] = name
        return list(dict.fromkeys(names))

    def series(self, values: Array, name: str | None = None) -> pd.Series:
        """The values (n,) as a Series on the fitted rows' index. Both are copied for the user."""
        return pd.Series(values, self.rows.index.copy(deep=True), name=name, copy=True)

    def on_rows_of(self, subset: Sample, values: Array) -> Array:
        """Some `values` (n, ...) of these rows, on those of a sample with a `subset` of them."""
        return values[np.searchsorted(self.rows.kept, subset.rows.kept)]

    def filled(self, W: RawControls) -> Sample:
        """The sample with `W` for its controls, whose filled rows are then counted."""
        count = 0 if W.filled is None else len(np.unique(W.filled.indices))
        return replace(self, W=W, rows=replace(self.rows, filled=count))

    def evenly_penalized(self) -> Sample:
        """The sample with the penalty 1 on every block. Without blocks, the sample itself."""
        return replace(self, W=self.W.evenly_penalized()) if self.W.blocks else self

    @cached_property
    def effects(self) -> AbsorbedEffects | None:
        """The absorbed effects under this sample's weights, or None if it has none."""
        codes = [factor.codes for factor in self.absorbed]
        return AbsorbedEffects(codes, self.weights) if codes else None

    def factorize(self, standardize: bool) -> Factorization:
        """The Factorization of W and T, under the weights and beside the absorbed effects.

        With `standardize`, W's columns are divided by their standard deviations. The solvers'
        failures become errors that name the columns: too few rows, collinear free columns, or
        values that are not finite. Unlike `identified`, it drops no column.
        """
        n, m = self.T.shape
        if self.effects and m + self.effects.rank >= n:
            raise IdentificationError(
                f"The effects of {listing(factor.name for factor in self.absorbed)} and "
                f"{counted(m, 'unpenalized column')} have {m + self.effects.rank:,} coefficients "
                f"for {counted(n, 'row')}, so nothing is left to fit. Absorb coarser levels."
            )
        if m >= n:
            raise IdentificationError(
                f"The model has {counted(m, 'unpenalized column')} ({listing(self.labels[:m])}) "
                f"but {counted(n, 'row')}, and needs more rows than that. Penalize some of them."
            )
        with np.errstate(over="ignore"):
            self._require_finite(free_squares(self.T), 0)
        self.require_finite_response()
        try:
            if isinstance(self.T, IndicatorMatrix):
                return factorize_listed(self.W, self.T, self.weights, standardize)
            return factorize(self.W, self.T, self.weights, standardize, self.effects)
        except CollinearColumns as error:
            raise explain(error, self._free_terms) from None
        except RedundantIndicators as error:
            raise RedundantColumns.at(error.positions, [], self._free_terms) from None
        except NonFiniteControls:
            self.require_finite_controls()
            raise

    @property
    def _free_terms(self) -> FreeTerms:
        """The free columns and effects with their names, for the errors on collinearity."""
        return FreeTerms(self.T, self.labels, self.absorbed, self.spec)

    def factorize_free(self) -> Factorization:
        """The factorization of the free terms and absorbed effects, without the controls."""
        return self.only(np.arange(self.m)).factorize(standardize=False)

    def require_finite_response(self) -> None:
        """Raise DataError if the sum of the squares of y overflows."""
        with np.errstate(over="ignore"):
            if not np.isfinite(column_squares(self.y)):
                raise DataError(f"{self.response!r} is too large to square. Rescale it.")

    def require_finite_controls(self) -> None:
        """Raise NonFiniteColumns if a column of W is not finite, or too large to square."""
        self._require_finite(self.W.moments.sum(axis=1), self.m)

    def _require_finite(self, totals: Floats, offset: int) -> None:
        """Raise NonFiniteColumns, with the columns' names, unless all the `totals` are finite.

        `totals` has a sum over each of a run of columns, which starts at `offset` in the model.
        """
        if len(bad := np.flatnonzero(~np.isfinite(totals))):
            names = listing(self.labels[offset + column] for column in bad.tolist())
            raise NonFiniteColumns(f"{names} is infinite, or too large to square. Rescale it.")

    def without_redundant(self, positions: Positions, involved: list[int]) -> Sample:
        """The sample less these redundant columns of T's factors, which new rows then lack too.

        Their names join `redundant`. Those of the other columns `involved` in the dependences join
        `relative`.
        """
        assert self.source is not None
        spec = self.source.spec.without_free(positions)
        return replace(
            self,
            T=self.T[:, np.delete(np.arange(self.m), positions)],
            labels=spec.labels,
            source=replace(self.source, spec=spec),
            redundant=(*self.redundant, *self.label(positions.tolist())),
            relative=(*self.relative, *self.label(np.setdiff1d(involved, positions).tolist())),
        )

    def identified(self, standardize: bool) -> tuple[Sample, Factorization]:
        """The sample without any redundant columns of its factors, and its factorization.

        Such columns are dropped until T has full rank. Any other collinearity is an error, as is
        all of it in a sample without a formula.
        """
        try:
            return self, self.factorize(standardize)
        except RedundantColumns as error:
            if self.source is None:
                raise
            fewer = self.without_redundant(error.positions, error.involved)
        return fewer.identified(standardize)

    def with_independent_free_terms(self) -> Sample:
        """The sample as `identified` gives it, found without reading W."""
        narrow = replace(self, W=self.W.select(np.arange(0))).identified(standardize=False)[0]
        return replace(narrow, W=self.W)

    def columns(self, positions: Positions) -> Floats:
        """A dense copy of the columns at these ascending positions in the model, (n, k)."""
        what = f"A dense copy of {len(positions):,} columns"
        require_memory(16.0 * len(self.y) * len(positions), what, "Name fewer.")
        penalized = self.W.select(positions[positions >= self.m] - self.m).dense()
        return np.hstack([np.asarray(self.T[:, positions[positions < self.m]]), penalized])

    def without_free(self, positions: Positions | list[int]) -> Sample:
        """The sample less the columns at these positions in T. It no longer has a formula."""
        free = self.only(np.delete(np.arange(self.m), positions))
        return replace(free, W=self.W, labels=[*free.labels, *self.labels[self.m :]])

    def only(self, positions: Positions) -> Sample:
        """The sample with just the columns at these ascending positions, and without a formula."""
        return replace(
            self,
            T=self.T[:, positions[positions < self.m]],
            W=self.W.select(positions[positions >= self.m] - self.m),
            labels=[self.labels[position] for position in positions.tolist()],
            source=None,
        )


class NonFiniteColumns(DataError):
    """The error that a column of T or W has a value that is not finite, or too large to square.

    A fit on arrays catches it, and then searches W for rows with missing values.
    """
