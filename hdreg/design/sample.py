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
from hdreg.design.spec import ModelSpec
from hdreg.errors import DataError, IdentificationError, counted, listing
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import CollinearColumns
from hdreg.linalg.listed import RedundantIndicators, factorize_listed
from hdreg.linalg.prepared_controls import NonFiniteControls
from hdreg.linalg.solve import factorize
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares
from hdreg.storage.indicator_matrix import FreeMatrix, IndicatorMatrix, free_squares
from hdreg.storage.raw_controls import RawControls
from hdreg.tables.calendar import Calendar
from hdreg.tables.rows import Rows
from hdreg.tables.snapshot import Snapshot


class NumberedLabels(Sequence[str]):
    """Some given labels, then x1, x2, ...: millions of names that are made only when asked for."""

    def __init__(self, given: list[str], count: int) -> None:
        self._given, self._count = given, count

    def __len__(self) -> int:
        return len(self._given) + self._count

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: slice) -> list[str]: ...
    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return [self[k] for k in range(len(self))[at]]
        beyond = range(len(self))[at] - len(self._given)
        return self._given[beyond] if beyond < 0 else f"x{beyond + 1}"


@dataclass(frozen=True)
class Source:
    """What a formula fit remembers, to read new data and to add terms."""

    formula: str
    spec: ModelSpec
    snapshot: Snapshot


@dataclass(frozen=True)
class Sample:
    y: Array
    T: FreeMatrix
    W: RawControls
    response: str
    labels: Sequence[str]  # T's columns, then W's
    rows: Rows
    weights: Array | None
    source: Source | None = None
    absorbed: tuple[Absorbed, ...] = ()
    redundant: tuple[str, ...] = ()  # the columns of factors that were dropped from T
    relative: tuple[str, ...] = ()  # those whose coefficients depend on which were dropped
    calendar: Calendar | None = None  # what the periods of time= are called

    @property
    def m(self) -> int:
        return self.T.shape[1]

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(list(self.labels))

    def label(self, positions: Iterable[int]) -> list[str]:
        return [self.labels[at] for at in positions]

    def control_labels(self, positions: Array) -> tuple[str, ...]:
        """The names of the columns at these positions in W."""
        return tuple(self.label((positions + self.m).tolist()))

    def series(self, values: Array, name: str | None = None) -> pd.Series:
        """One value per row. Index and values are the caller's to change."""
        return pd.Series(values, self.rows.index.copy(deep=True), name=name, copy=True)

    @cached_property
    def effects(self) -> AbsorbedEffects | None:
        """The absorbed effects under this sample's weights: FreeColumns' third argument."""
        codes = [factor.codes for factor in self.absorbed]
        return AbsorbedEffects(codes, self.weights) if codes else None

    def factorize(self, standardize: bool) -> Factorization:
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
            self._require_finite(self.W.moments.sum(axis=1), m)
            raise

    @property
    def _free_terms(self) -> FreeTerms:
        spec = self.source.spec if self.source else None
        return FreeTerms(self.T, self.labels, self.absorbed, spec)

    def require_finite_response(self) -> None:
        with np.errstate(over="ignore"):
            if not np.isfinite(column_squares(self.y)):
                raise DataError(f"{self.response!r} is too large to square. Rescale it.")

    def _require_finite(self, totals: Array, offset: int) -> None:
        if len(bad := np.flatnonzero(~np.isfinite(totals))):
            names = listing(self.labels[offset + at] for at in bad.tolist())
            raise NonFiniteColumns(f"{names} is infinite, or too large to square. Rescale it.")

    def without_redundant(self, positions: Array, involved: list[int]) -> Sample:
        """The sample less these columns of its factors, which new rows then lack too."""
        assert self.source is not None
        spec = self.source.spec.without_free(positions)
        return replace(
            self,
            T=self.T[:, np.delete(np.arange(self.m), positions)],
            labels=spec.labels,
            source=replace(self.source, spec=spec),
            redundant=(*self.redundant, *(self.labels[at] for at in positions.tolist())),
            relative=(*self.relative, *self.label(np.setdiff1d(involved, positions).tolist())),
        )

    def identified(self, standardize: bool) -> tuple[Sample, Factorization]:
        """The factorization, and the sample without the columns that had to go for it."""
        try:
            return self, self.factorize(standardize)
        except RedundantColumns as error:
            if self.source is None:
                raise
            fewer = self.without_redundant(error.positions, error.involved)
        return fewer.identified(standardize)

    def columns(self, positions: Array) -> Array:
        """A dense copy of the columns at these ascending positions."""
        penalized = self.W.select(positions[positions >= self.m] - self.m).dense()
        return np.hstack([np.asarray(self.T[:, positions[positions < self.m]]), penalized])

    def without_free(self, positions: Array | list[int]) -> Sample:
        """The sample less these columns of T."""
        free = self.only(np.delete(np.arange(self.m), positions))
        return replace(free, W=self.W, labels=[*free.labels, *self.labels[self.m :]])

    def only(self, positions: Array) -> Sample:
        """The sample with just the columns at these ascending positions."""
        return replace(
            self,
            T=self.T[:, positions[positions < self.m]],
            W=self.W.select(positions[positions >= self.m] - self.m),
            labels=[self.labels[at] for at in positions.tolist()],
            source=None,
        )


class NonFiniteColumns(DataError):
    """Raised for any value that is not finite; the array interface then looks for missing rows."""
