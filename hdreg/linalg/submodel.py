"""The model without a few of its columns, as a low-rank update of the fit's P and N.

For a treatment D and P0 of the model without it, tau = D'P0 y / D'P0 D: a simple regression in the
inner product u'P0 v. Where that model leaves part of D unfitted, its N takes P0's place.
See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import (
    column_lengths,
    less_projection,
    mul,
    right_inverse,
    scale_rows,
    thin_svd,
)
from hdreg.numerics.rank import orthonormal_basis
from hdreg.numerics.rounding import is_rounding


@dataclass(frozen=True)
class Submodel:
    """The residual maker N0 and the matrix P0 of a design without some of its columns."""

    design: Factorization  # of the full model
    lost: Floats  # (n, l) an orthonormal basis of the directions that the model no longer fits
    factor: Floats  # (n, k): P grows by factor @ factor.T. It is empty once a direction is lost

    @property
    def loses_directions(self) -> bool:
        """Whether the remaining columns span less than all of them did."""
        return self.lost.shape[1] > 0

    def null_dot(self, vectors: Floats) -> Floats:
        """The submodel's least-squares residuals N0 v = N v + lost lost'v of weighted vectors v."""
        return self.design.N.dot(vectors) + mul(self.lost, mul(self.lost.T, vectors))

    def range_dot(self, vectors: Floats) -> Floats:
        """The product P0 v = (P + factor factor') v, for weighted vectors v.

        Any lost directions are projected out before and after. The factor is then empty, so the
        result is the submodel's P0 v only if as many directions are lost as columns were dropped.
        With a ridge, N / ridge is added, so that this is the whole of the submodel's
        Q (M M' + ridge I)^-1 Q', its null part included.
        """
        design, lost = self.design, self.lost
        kept = less_projection(vectors, lost)
        image = design.P.dot(kept) + mul(self.factor, mul(self.factor.T, kept))
        if design.ridge and design.df_resid:
            image += design.N.dot(kept) / design.ridge
        return less_projection(image, lost)


def without(design: Factorization, positions: Positions) -> Submodel:
    """The submodel that lacks the columns at these positions, which count T's columns first.

    Let C (n, k) hold their coefficients' row weights. A combination of C that is orthogonal to
    every other column is a direction that the model loses. If there is none, then

        P0 = P + C (E'E)^-1 C',

    where E is those coefficients' error per unit of beta: W'C less their own unit vectors, stacked
    on sqrt(ridge) C. Under a ridge, no direction counts as lost.
    """
    nothing = np.zeros((design.n, 0))
    if len(positions) == 0:
        return Submodel(design, nothing, nothing)
    row_weights = design.row_weights(positions).T
    lengths = column_lengths(row_weights)
    lengths[lengths == 0] = 1.0
    unit_row_weights = row_weights / lengths
    basis = orthonormal_basis(unit_row_weights, 10 * design.zero)
    if design.rank == design.q and not design.ridge:
        return Submodel(design, basis, nothing)

    if not design.ridge:
        # The products of the remaining columns of W with the dropped coefficients' row weights.
        reach = design.images(positions, basis)
        reach[positions[positions >= design.m] - design.m] = 0.0
        padded = np.vstack([reach, np.zeros((basis.shape[1],) * 2)])
        units = np.concatenate([design.controls.units, np.ones(basis.shape[1])])
        _, values, directions = thin_svd(scale_rows(1 / units, padded))
        unreached = is_rounding(values, beside=1.0, rule=design.tolerance)
        if unreached.any():
            return Submodel(design, mul(basis, directions[unreached].T), nothing)
    errors = design.coefficient_errors(positions, row_weights) / lengths
    if design.ridge:
        errors = np.vstack([errors, np.sqrt(design.ridge) * unit_row_weights])
    return Submodel(design, nothing, mul(unit_row_weights, right_inverse(errors.T)[0]))


def is_estimable(design: Factorization, position: int) -> bool:
    """Whether the coefficient is the same in every least-squares solution, and so unbiased.

    It is if the other columns do not span its column. Under a ridge the answer is always no.
    """
    return without(design, np.array([position])).loses_directions
