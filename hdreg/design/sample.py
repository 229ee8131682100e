"""The rows and columns that a model is fitted on, with their names."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd

from hdreg.design.design import Design
from hdreg.errors import DataError, IdentificationError, counted, listing
from hdreg.linalg.blas import Array
from hdreg.linalg.effects import Effects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import CollinearColumns, FreeColumns
from hdreg.linalg.prepared_controls import NonFiniteControls
from hdreg.linalg.raw_controls import RawControls
from hdreg.linalg.solve import factorize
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
    design: Design
    snapshot: Snapshot


@dataclass(frozen=True)
class Absorbed:
    """A factor after `|`."""

    name: str
    codes: Array  # each fitted row's position in `levels`
    levels: pd.Index


@dataclass(frozen=True)
class Sample:
    y: Array
    T: Array
    W: RawControls
    response: str
    labels: Sequence[str]  # T's columns, then W's
    rows: Rows
    weights: Array | None
    source: Source | None = None
    absorbed: tuple[Absorbed, ...] = ()

    @property
    def m(self) -> int:
        return self.T.shape[1]

    @cached_property
    def effects(self) -> Effects | None:
        """The absorbed effects under this sample's weights: FreeColumns' third argument."""
        codes = [factor.codes for factor in self.absorbed]
        return Effects(codes, self.weights) if codes else None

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
            self._require_finite(np.einsum("ij,ij->j", self.T, self.T), 0)
            if not np.isfinite(self.y @ self.y):
                raise DataError(f"{self.response!r} is too large to square. Rescale it.")
        try:
            return factorize(self.W, self.T, self.weights, standardize, self.effects)
        except CollinearColumns as error:
            raise self._collinear(error) from None
        except NonFiniteControls:
            self._require_finite(self.W.moments.sum(axis=1), m)
            raise

    def _require_finite(self, totals: Array, offset: int) -> None:
        if len(bad := np.flatnonzero(~np.isfinite(totals))):
            names = listing(self.labels[offset + at] for at in bad.tolist())
            raise NonFiniteColumns(f"{names} is infinite, or too large to square. Rescale it.")

    def _absorbing(self, error: CollinearColumns) -> list[str]:
        """The names of the fewest effects without which the columns would not be collinear."""
        for size in range(len(self.absorbed)):
            for some in itertools.combinations(self.absorbed, size):
                effects = Effects([factor.codes for factor in some]) if some else None
                try:
                    FreeColumns(self.T[:, error.positions], None, effects)
                except CollinearColumns:
                    return [factor.name for factor in some]
        return [factor.name for factor in self.absorbed]

    def _collinear(self, error: CollinearColumns) -> IdentificationError:
        positions = error.positions
        if absorbing := self._absorbing(error):
            names = listing((self.labels[at] for at in positions), 10)
            alone = len(error.null) == len(positions)
            return IdentificationError(
                f"The effects of {listing(absorbing)} absorb "
                + (f"{names}: nothing of it is left" if alone else f"a combination of {names}")
                + ", so the coefficient is not determined. Remove "
                + ("the column" if alone else "one of the columns")
                + ", or absorb coarser effects."
            )
        constant = [at for at in positions if np.ptp(self.T[:, at]) == 0]
        if named := [self.labels[at] for at in constant if self.labels[at] != "Intercept"]:
            return IdentificationError(
                f"The unpenalized column {listing(named)} is constant on the fitted rows, so it "
                "cannot be told from the Intercept. Remove it, or check which rows were dropped."
            )
        return IdentificationError(
            f"The unpenalized columns {listing((self.labels[at] for at in positions), 10)} are "
            "collinear, so their coefficients are not determined. Remove or penalize one."
        )

    def columns(self, positions: Array) -> Array:
        """A dense copy of the columns at these ascending positions."""
        penalized = self.W.select(positions[positions >= self.m] - self.m).dense()
        return np.hstack([self.T[:, positions[positions < self.m]], penalized])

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
