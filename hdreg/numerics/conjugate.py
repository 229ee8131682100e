"""Conjugate gradients for several right sides at once, preconditioned by the diagonal.

SciPy's takes one at a time, and a sparse product with twenty columns costs only as much as five
with one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, scale_rows
from hdreg.numerics.rounding import TINY
from hdreg.progress import tracked

_STAGES = 10  # the residuals shrink by the same factor in each, which measures the progress


class ConjugateGradients:
    """For a positive semidefinite matrix, given by its `product` with columns.

    One solve may take `most_steps`. All of them together may take `budget` steps of one column.
    """

    def __init__(
        self,
        product: Callable[[Array], Array],
        diagonal: Array,
        most_steps: int,
        budget: float = np.inf,
    ) -> None:
        self._product, self._most_steps, self._budget = product, most_steps, budget
        self.scale = diagonal**-0.5

    def scaled(self, vectors: Array) -> Array:
        """The product with the matrix once it is scaled to a diagonal of ones."""
        return scale_rows(self.scale, self._product(scale_rows(self.scale, vectors)))

    def solve(self, right: Array, tolerance: Array, what: str) -> Array | None:
        """To a scaled residual of each column's `tolerance`. None if it cannot be reached.

        `what` names the work in the line that shows its progress.
        """
        residual = scale_rows(self.scale, right.reshape(len(right), -1))
        solution = np.zeros(residual.shape)
        direction = residual.copy()
        squares = column_squares(residual)
        goal = np.maximum(tolerance**2, TINY)
        distance = np.maximum(squares / goal, 1.0)
        steps = 0
        for left in tracked(np.linspace(1, 0, _STAGES + 1)[1:], what):
            while (squares > goal * distance**left).any():
                steps += 1
                self._budget -= len(squares)
                if steps > self._most_steps or self._budget < 0:
                    return None
                image = self.scaled(direction)
                curvature = np.einsum("ij,ij->j", direction, image)
                going = squares > goal
                if not (curvature[going] > 0).all():  # not definite, or not finite
                    return None
                step = np.divide(squares, curvature, out=np.zeros(len(squares)), where=going)
                solution += step * direction
                residual -= step * image
                before, squares = squares, column_squares(residual)
                direction *= np.divide(squares, before, out=np.zeros(len(squares)), where=going)
                direction += residual
        return scale_rows(self.scale, solution).reshape(right.shape)
