"""Which of the controls' coefficients get a flat prior in a decomposition.

A shrunken coefficient understates its contribution. So small groups are freed whole, and each other
group is freed in the one direction that is asked about: that of its imbalance.
See docs/methods.md, "The decomposition of an effect".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import scipy.sparse as sp

from hdreg.analysis.gelbach import by_group
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import eigen, less_projection, lower_gram, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import NEGLIGIBLE, is_rounding
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions

_MOST_FLAT = 0.6  # of the directions; chosen by simulation


def sparse_column_squares(matrix: sp.spmatrix) -> Floats:
    """The squared length of each column of a sparse matrix."""
    return np.asarray(matrix.power(2).sum(axis=0)).ravel()


@dataclass(frozen=True)
class FlatPrior:
    """Orthonormal directions H (q, d) among the coefficients, of which h combinations are flat.

    Those are H @ `rotation`. Collinear columns leave the other combinations to the prior.
    """

    directions: sp.csc_matrix  # H
    rotation: Floats  # (d, h), with orthonormal columns
    coordinates: Floats  # (r, h): M H @ rotation, with full column rank

    @classmethod
    def along(
        cls,
        model: ControlModel,
        directions: Directions,
        freed: Mask,
        vector: Floats,
        members: Sequence[Positions],
    ) -> FlatPrior:
        """The prior that is flat for the `freed` columns, and by group along a `vector` (q,)."""
        own = sp.identity(len(freed), format="csc")[:, np.flatnonzero(freed)]
        others = by_group(np.where(freed, 0.0, vector), members)
        lengths = np.sqrt(sparse_column_squares(others))
        others = others[:, lengths > 0].multiply(1 / lengths[lengths > 0])
        H = sp.hstack([own, others], format="csc")
        if not H.shape[1] or not len(directions.values):
            return cls(H, np.zeros((H.shape[1], 0)), np.zeros((len(directions.values), 0)))
        coordinates = mul(directions.duals.T, model.design.controls.dot(H))
        squares, vectors = eigen(lower_gram(coordinates.T))
        real = ~is_rounding(squares, beside=directions.values.max(), rule=NEGLIGIBLE)
        return cls(H, vectors[:, real], mul(coordinates, vectors[:, real]))


def small_groups(
    members: Sequence[Positions], freed: Mask, varying: Mask, direction_count: int
) -> Mask:
    """The `freed` columns (q,), and the `varying` ones of as many of the smallest groups as fit.

    They and one for each other group may be 60% of the directions. Groups of equal size are freed
    together or not at all, so their order does not matter.
    """
    sizes = np.array([np.sum(varying[columns] & ~freed[columns]) for columns in members])
    freed = freed.copy()
    for size in np.unique(sizes):
        flat = freed.sum() + sizes[sizes == size].sum() + np.sum(sizes > size)
        if flat > _MOST_FLAT * direction_count:
            break
        for columns in compress(members, sizes == size):
            freed[columns] |= varying[columns]
    return freed


def imbalances_beside(model: ControlModel, row_weights: Floats, freed: Mask) -> Floats:
    """The imbalances (q,) in what the `freed` columns leave of the `row_weights` (n,)."""
    fitted = span(model.controls.dense(np.flatnonzero(freed)))
    return model.controls.products(less_projection(row_weights, fitted))
