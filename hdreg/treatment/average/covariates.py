"""Free terms as plain columns and factors, so that they can be fitted on any of the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.design.sample import Sample
from hdreg.design.subsets import as_absorbed, formed_columns, needed_columns
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.free_columns import CollinearColumns, FreeColumns
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import is_binary, renumbered
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel

_MANY_DUMMIES = 5


@dataclass(frozen=True)
class Covariates:
    """The `columns` are unweighted, and may repeat each other or the `factors`."""

    columns: Array
    factors: list[Array]
    weights: Array | None

    @classmethod
    def of(cls, model: ControlModel) -> Covariates:
        """Many dummies count as a factor, however they came. The model must span a constant."""
        free = model.design.free
        factors = free.effects.factors if free.effects else []
        columns = formed_columns(model.sample.T, free)[0]
        runs = [run for run in _exclusive_dummies(columns) if len(run) >= _MANY_DUMMIES]
        listed = [columns[:, run] @ np.arange(1, len(run) + 1) for run in runs]
        others = np.delete(columns, [at for run in runs for at in run], axis=1)
        return cls(others, [*factors, *map(renumbered, listed)], model.sample.weights)

    def beside(self, columns: Array) -> Covariates:
        return replace(self, columns=np.column_stack([self.columns, columns]))

    def on_rows(self, rows: Array) -> Covariates:
        factors = [renumbered(codes[rows]) for codes in self.factors]
        weights = None if self.weights is None else self.weights[rows]
        return Covariates(self.columns[rows], factors, weights)

    @property
    def groups_alone(self) -> Covariates:
        return replace(self, columns=np.ones((len(self.columns), 1)))

    @property
    def independent(self) -> Covariates:
        return replace(self, columns=self.columns[:, self.kept])

    @property
    def count(self) -> int:
        """The independent columns, but for an intercept."""
        return self.free.m - (not self.factors)

    @property
    def free(self) -> FreeColumns:
        return self._factorized[0]

    @property
    def kept(self) -> Array:
        """The positions of the columns that `free` holds."""
        return self._factorized[1]

    @cached_property
    def _factorized(self) -> tuple[FreeColumns, Array]:
        effects = AbsorbedEffects(self.factors, self.weights) if self.factors else None
        kept = needed_columns(self.columns, self.factors, self.weights)
        while True:
            try:
                return FreeColumns(self.columns[:, kept], self.weights, effects), kept
            except CollinearColumns as error:  # they were stored as float32
                kept = np.delete(kept, error.positions[-1])

    def sample(self, whole: Sample, y: Array, controls: RawControls) -> Sample:
        """A sample of these rows, for `whole`'s response. Its columns have no names."""
        return replace(
            whole,
            y=y,
            T=self.independent.columns,
            W=controls,
            labels=[""] * (len(self.kept) + controls.q),
            weights=self.weights,
            source=None,
            absorbed=as_absorbed(self.factors),
        )


def _exclusive_dummies(columns: Array) -> Iterator[list[int]]:
    """The runs of columns of 0 and 1 in which no row has more than one 1."""
    run: list[int] = []
    taken = np.zeros(len(columns), dtype=bool)
    for at, column in enumerate(columns.T):
        is_dummy = is_binary(column)
        if not is_dummy or column[taken].any():
            yield run
            run = []
            taken[:] = False
        if is_dummy:
            run.append(at)
            taken |= column == 1
    yield run
