"""The sample that an effect is estimated on, with its treatment among the free columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.design.sample import Sample
from hdreg.design.subsets import on_rows
from hdreg.errors import IdentificationError
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.free_columns import CollinearColumns, FreeColumns
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.rank import first_independent
from hdreg.numerics.rounding import SINGLE, is_rounding
from hdreg.report.row_count import RowCount
from hdreg.storage.indicator_matrix import IndicatorMatrix


@dataclass(frozen=True)
class TreatedSample:
    """The sample that an effect is estimated on, with the treatment free at `position`."""

    sample: Sample
    position: int
    dependence: Dependence  # with any time as blocks of periods
    row_count: RowCount
    notes: tuple[str, ...] = ()  # that the lag is held fixed, or why it is not
    lags: tuple[str, ...] = ()  # the names of the free columns that hold the treatment's lag fixed

    @classmethod
    def of(cls, est: Estimation, position: int) -> TreatedSample:
        """The fit's own sample for its column at `position`, which is freed if it is penalized."""
        sample = est.sample
        fitted = cls(sample, position, est.dependence.in_blocks(), RowCount.of(sample.rows))
        if position < sample.m:
            return fitted
        others = sample.only(np.delete(np.arange(len(sample.labels)), position))
        return fitted._beside(with_plain_columns(others), fitted.treatment)

    @property
    def name(self) -> str:
        return self.sample.labels[self.position]

    @property
    def treatment(self) -> Floats:
        """The treatment's values (n,)."""
        return self.sample.columns(np.array([self.position]))[:, 0]

    def _beside(self, others: Sample, treatment: Floats) -> TreatedSample:
        """A copy whose sample is `others`, with this `treatment` (n,) as its last free column."""
        return replace(self, sample=with_free(others, {self.name: treatment}), position=others.m)

    def on_rows(self, rows: Positions, reason: str) -> TreatedSample:
        """A copy on these ascending `rows`, which counts the others as left out for this `reason`.

        The treatment becomes the last free column, and any other that is redundant goes.
        """
        others = self.sample.without_free([self.position])
        others = on_rows(others, others.factorize_free().free, rows)
        return replace(
            self._beside(others, self.treatment[rows]),
            dependence=self.dependence.only(rows),
            row_count=self.row_count.less(len(self.sample.y) - len(rows), reason),
        )

    def require_variation(self, where: str) -> None:
        """Raise an IdentificationError if the other free terms span the treatment.

        `where` names the rows, as in " where region is north".
        """
        others = self.sample.without_free([self.position])
        if not are_independent(others, others.factorize_free().free, self.treatment[:, None]):
            raise without_variation(self.name, self.treatment, where)


def without_variation(name: str, treatment: Floats, where: str) -> IdentificationError:
    """The error for a `treatment` that has no variation of its own on some rows."""
    if not len(treatment):
        return IdentificationError(f"No row is left{where}.")
    if not np.ptp(treatment):
        value = treatment.flat[0]
        return IdentificationError(
            f"{name!r} is always {value:g}{where}, so there is nothing to compare it with."
        )
    return IdentificationError(
        f"The unpenalized terms determine {name!r}{where}, so its effect cannot be told from "
        "theirs."
    )


def with_plain_columns(sample: Sample) -> Sample:
    """The sample with a plain array for T, in which any large factor has become an absorbed one."""
    if not isinstance(sample.T, IndicatorMatrix):
        return sample
    return on_rows(sample, sample.factorize_free().free, np.arange(len(sample.y)))


def with_free(sample: Sample, columns: Mapping[str, Floats]) -> Sample:
    """The sample with these named `columns` (n,) after its free ones, and without a formula."""
    labels = [*sample.labels[: sample.m], *columns, *sample.labels[sample.m :]]
    T = np.column_stack([sample.T, *columns.values()])
    return replace(sample, T=T, labels=labels, source=None)


def are_independent(sample: Sample, free: FreeColumns, columns: Floats) -> bool:
    """Whether these columns (n, k) are independent of each other and the sample's `free` terms.

    They are compared once partialled, so that a large mean does not pass for collinearity.
    """
    partialled = free.split(columns)[0]
    lengths = column_lengths(partialled)
    if is_rounding(lengths, beside=column_lengths(free.weigh(columns))).any():
        return False
    if len(first_independent(partialled, lengths, SINGLE)[1]) < columns.shape[1]:
        return False
    try:  # this also knows the rounding of columns that were stored as float32
        FreeColumns(np.column_stack([sample.T, columns]), sample.weights, free.effects)
    except CollinearColumns:
        return False
    return True
