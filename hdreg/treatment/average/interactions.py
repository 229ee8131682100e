"""Interactions of the treatment with other columns, for one regression on both arms.

They are centred on the target, so that the treatment's own coefficient is the target's average.
Taken with either arm's indicator they span the same, and the smaller arm's have fewer rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.errors import IdentificationError, counted
from hdreg.linalg.free_columns import FreeColumns
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, less_projection, mul, thin_svd
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.treatment.average.arms import Arms
from hdreg.treatment.average.target import Target

_ROWS_EACH = 2  # of the smaller arm, for a free interaction


@dataclass(frozen=True)
class Interactions:
    modifiers: Array  # unweighted. Times the coefficients, they give each row's own effect
    columns: Array  # weighted, and less the free terms

    @classmethod
    def of(cls, modifiers: Array, target: Target, free: FreeColumns) -> Interactions:
        centred = modifiers - mul(modifiers.T, target.shares)
        return cls(centred, free.split(centred * target.smaller_arm[:, None])[0])

    @property
    def count(self) -> int:
        return self.columns.shape[1]

    def beyond(self, basis: Array) -> Interactions:
        """The combinations that the data can tell from an orthonormal basis, such as the treatment.

        The others, as that of a dummy that one arm lacks, are taken to be 0. The modifiers must be
        orthonormal under the weights, so that this does not depend on how they are coded.
        """
        _, values, combinations = thin_svd(less_projection(self.columns, basis))
        kept = combinations[~is_rounding(values, beside=1.0, rule=SOLVED)].T
        return Interactions(mul(self.modifiers, kept), mul(self.columns, kept))


def free_interactions(target: Target, arms: Arms, main: Array) -> Interactions:
    """With the covariates of these arms. `main` is a basis of the treatment and any other terms."""
    covariates = arms.covariates
    free = covariates.free
    rows = int(target.smaller_arm.sum())
    if _ROWS_EACH * (free.rank - 1) <= rows:
        return Interactions.of(free.span / free.root[:, None], target, free).beyond(main)

    columns = np.zeros((free.n, 0))
    if _ROWS_EACH * covariates.count <= rows:
        columns = covariates.independent.columns
        columns = columns[:, np.ptp(columns, axis=0) > 0]
        columns = span(free.weigh(columns - free.root**2 @ columns / np.sum(free.root**2)))
    elif not arms.have_room:
        raise IdentificationError(
            f"The smaller arm has {counted(rows, 'row')}, too few for the effect to vary with "
            f"{counted(covariates.count, 'free or selected column')}. Penalize some of them, "
            "or leave out estimand."
        )
    own = Interactions.of(columns / free.root[:, None], target, free).beyond(main)
    summary = _summary_column(target, arms if arms.have_room else target.group_arms, free)
    left = less_projection(summary, span(np.hstack([main, own.columns])))
    if is_rounding(column_lengths(left), beside=1.0, rule=SOLVED):
        return own
    modifiers = np.column_stack([own.modifiers, np.zeros(free.n)])
    return Interactions(modifiers, np.column_stack([own.columns, summary]))


def _summary_column(target: Target, arms: Arms, free: FreeColumns) -> Array:
    """One column that stands for all free interactions, where they are too many to form.

    It is the part of the treatment that the arms' row weights leave. Beside it, the treatment's
    coefficient has just those weights.
    """
    d = free.split(1.0 * target.treated)[0]
    weights = free.project(arms.row_weights(target.shares))
    return less_projection(d / column_lengths(d), span(weights[:, None]))
