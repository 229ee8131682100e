"""Interactions of the treatment with other columns, for one regression on both arms.

The interaction of a modifier x is S (x - t'x), for the smaller arm's indicator S and the target's
shares t. Centring on the target makes the treatment's own coefficient the target's average effect.
Either arm's indicator would span the same, and the smaller arm's has fewer rows.
See docs/methods.md, "Pooled".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.errors import IdentificationError, counted
from hdreg.linalg.free_columns import FreeColumns
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths, less_projection, mul, thin_svd
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.treatment.average.arms import Arms
from hdreg.treatment.average.target import Target

_ROWS_EACH = 2  # of the smaller arm, for a free interaction


@dataclass(frozen=True)
class Interactions:
    """Some p modifiers of the effect, and the regressors that their interactions make.

    The modifiers times the regressors' coefficients give each row's effect less the target's
    average. The sign is reversed if the smaller arm is the untreated one.
    """

    modifiers: Floats  # (n, p): x - t'x, unweighted
    columns: Floats  # (n, p): S (x - t'x), partialled

    @classmethod
    def of(cls, modifiers: Floats, target: Target, free: FreeColumns) -> Interactions:
        """The interactions of the unweighted `modifiers` (n, p), with `free` partialled out."""
        centred = modifiers - mul(modifiers.T, target.centring)
        return cls(centred, free.split(centred * target.smaller_arm[:, None])[0])

    @property
    def count(self) -> int:
        return self.columns.shape[1]

    def beyond(self, basis: Floats) -> Interactions:
        """The combinations of these interactions that the data can tell from a `basis`.

        The basis is orthonormal, and spans other regressors such as the treatment. The combinations
        are the right singular vectors of the columns' residuals on it. Those that vanish, as for a
        dummy that one arm lacks, are dropped, and so taken to be 0. The modifiers must be
        orthonormal under the weights, so that this does not depend on how they are coded.
        """
        _, values, combinations = thin_svd(less_projection(self.columns, basis))
        kept = combinations[~is_rounding(values, beside=1.0, rule=SOLVED)].T
        return Interactions(mul(self.modifiers, kept), mul(self.columns, kept))


def free_interactions(target: Target, arms: Arms, main: Floats) -> Interactions:
    """The unshrunk interactions with the covariates of these `arms`, as far as the rows allow.

    `main` is an orthonormal basis of the partialled treatment and any other main effects. The
    smaller arm must have two rows for each interaction. If it has them, all the free terms
    interact, absorbed effects included. Otherwise only the plain columns do, or else none. One
    summary column then stands for those left out, unless the other regressors span it. It comes
    last, and has the modifier 0.

    Raises if the smaller arm lacks two rows for each plain column, and a needed arm also lacks a
    residual degree of freedom for each. If only the second holds, the summary column is that of the
    absorbed effects alone.
    See docs/methods.md, "Pooled".
    """
    covariates = arms.covariates
    free = covariates.free
    rows = int(target.smaller_arm.sum())
    if _ROWS_EACH * (free.rank - 1) <= rows:
        return Interactions.of(free.span / free.root[:, None], target, free).beyond(main)

    basis: Floats = np.zeros((free.n, 0))
    if _ROWS_EACH * covariates.count <= rows:
        basis = _centred_basis(covariates.independent.columns, free)
    elif not arms.have_room:
        raise IdentificationError(
            f"The smaller arm has {counted(rows, 'row')}, too few for the effect to vary with "
            f"{counted(covariates.count, 'free or selected column')}. Penalize some of them, "
            "or leave out estimand."
        )
    formed = Interactions.of(basis / free.root[:, None], target, free).beyond(main)
    if not arms.have_room:
        arms = target.group_arms
    summary = _summary_column(target, arms, free)
    new_part = less_projection(summary, span(np.hstack([main, formed.columns])))
    if is_rounding(column_lengths(new_part), beside=1.0, rule=SOLVED):
        return formed
    modifiers = np.column_stack([formed.modifiers, np.zeros(free.n)])
    return Interactions(modifiers, np.column_stack([formed.columns, summary]))


def _centred_basis(columns: Floats, free: FreeColumns) -> Floats:
    """An orthonormal basis of the `columns` (n, p) that vary, centred and weighted as in `free`."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    weights = free.root**2
    means = weights @ columns / np.sum(weights)
    return span(free.weigh(columns - means))


def _summary_column(target: Target, arms: Arms, free: FreeColumns) -> Floats:
    """One column (n,) that stands for all free interactions, where they are too many to form.

    It is the residual of the partialled treatment d, at length one, on the row weights a of the
    arms' average. What this column leaves of d is then a multiple of a. So beside it, the
    treatment's coefficient has the row weights that all the interactions would give it.
    See docs/methods.md, "Pooled".
    """
    d = free.split(1.0 * target.treated)[0]
    row_weights = free.project(arms.row_weights(target.centring))
    return less_projection(d / column_lengths(d), span(row_weights[:, None]))
