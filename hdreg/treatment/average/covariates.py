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
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.groups import is_binary, renumbered
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel

_MANY_DUMMIES = 5


@dataclass(frozen=True)
class Covariates:
    """The free terms of a regression, as columns and absorbed factors that may be collinear.

    Terms that are independent in the whole sample need not be so within an arm. `free` factorizes
    as many of the columns as are independent on these rows.
    """

    columns: Floats  # (n, p), unweighted
    factors: list[Integers]  # the codes (n,) of each absorbed factor
    weights: Floats | None  # (n,)

    @classmethod
    def of(cls, model: ControlModel) -> Covariates:
        """The model's free terms, with five or more adjacent, exclusive dummies made a factor.

        So a factor is treated alike whether it was absorbed or written as dummies. Rows with none
        of the dummies form a level too, so the model must span a constant.
        See docs/methods.md, "Average effects".
        """
        free = model.design.free
        factors = free.effects.factors if free.effects else []
        columns = formed_columns(model.sample.T, free)[0]
        runs = [run for run in _exclusive_dummies(columns) if len(run) >= _MANY_DUMMIES]
        # A row's level is the number of its dummy in the run, or 0 if it has none.
        levels = [columns[:, run] @ np.arange(1, len(run) + 1) for run in runs]
        in_runs = [position for run in runs for position in run]
        others = np.delete(columns, in_runs, axis=1)
        return cls(others, [*factors, *map(renumbered, levels)], model.sample.weights)

    def beside(self, columns: Floats) -> Covariates:
        """These covariates, with further unweighted `columns` after their own."""
        return replace(self, columns=np.column_stack([self.columns, columns]))

    def on_rows(self, rows: Positions) -> Covariates:
        """These covariates on some of the rows, with each factor's levels numbered anew."""
        factors = [renumbered(codes[rows]) for codes in self.factors]
        weights = None if self.weights is None else self.weights[rows]
        return Covariates(self.columns[rows], factors, weights)

    @property
    def groups_alone(self) -> Covariates:
        """The absorbed factors and an intercept, without any other column."""
        return replace(self, columns=np.ones((len(self.columns), 1)))

    @property
    def independent(self) -> Covariates:
        """These covariates without the columns that repeat other columns or the factors."""
        return replace(self, columns=self.columns[:, self.kept])

    @property
    def count(self) -> int:
        """The number of independent columns, not counting an intercept."""
        if self.factors:  # they hold the intercept
            return self.free.m
        return self.free.m - 1

    @property
    def free(self) -> FreeColumns:
        """The factorization of the independent columns, with the factors absorbed."""
        return self._factorized[0]

    @property
    def kept(self) -> Positions:
        """The positions in `columns` of the independent ones, which `free` holds."""
        return self._factorized[1]

    @cached_property
    def _factorized(self) -> tuple[FreeColumns, Positions]:
        """The factorization of as many columns as are independent, and their positions.

        `FreeColumns` also refuses columns that are collinear up to the rounding of float32, which
        the first choice lets through. The last of those is dropped until it accepts the others.
        """
        effects = AbsorbedEffects(self.factors, self.weights) if self.factors else None
        kept = needed_columns(self.columns, self.factors, self.weights)
        while True:
            try:
                return FreeColumns(self.columns[:, kept], self.weights, effects), kept
            except CollinearColumns as error:
                kept = np.delete(kept, error.positions[-1])

    def sample(self, whole: Sample, y: Floats, controls: RawControls) -> Sample:
        """A sample for the regression of `y` on these covariates and the penalized `controls`.

        All three are on the same rows. Only the independent columns enter, and none has a name.
        Everything else, such as the response's name, comes from the `whole` sample.
        """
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


def _exclusive_dummies(columns: Floats) -> Iterator[list[int]]:
    """The positions of each run of adjacent dummies in which no row has more than one 1.

    That is how a factor's levels look as columns. A run ends at a column that is no dummy, or that
    shares a row with it. Some runs may be empty.
    """
    run: list[int] = []
    taken = np.zeros(len(columns), dtype=bool)  # the rows that have a 1 in this run
    for position, column in enumerate(columns.T):
        is_dummy = is_binary(column)
        if not is_dummy or column[taken].any():
            yield run
            run = []
            taken[:] = False
        if is_dummy:
            run.append(position)
            taken |= column == 1
    yield run
