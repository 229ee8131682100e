"""Conjugate gradients for several right sides at once, preconditioned by the diagonal.

SciPy's takes one at a time, and a sparse product with twenty columns costs only as much as five
with one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_squares, scale_rows
from hdreg.numerics.rounding import TINY
from hdreg.progress import tracked

_STAGES = 10  # the residuals shrink by the same factor in each, which measures the progress


class ConjugateGradients:
    """An iterative solver of S x = b, for a positive semidefinite S known only by its products.

    `product` maps columns V to S V, and `diagonal` is that of S. The iteration runs on D S D, where
    D = diag(scale) = diag(S)^-1/2. One solve may take `most_steps`. All of them together may take
    `budget` steps of one column.
    """

    def __init__(
        self,
        product: Callable[[Floats], Floats],
        diagonal: Floats,
        most_steps: int,
        budget: float = np.inf,
    ) -> None:
        self._product = product
        self._most_steps = most_steps
        self._budget = budget
        self.scale = diagonal**-0.5

    def scaled(self, vectors: Floats) -> Floats:
        """The product D S D @ vectors, with the matrix scaled to a diagonal of ones."""
        return scale_rows(self.scale, self._product(scale_rows(self.scale, vectors)))

    def solve(self, right: Floats, tolerance: Floats, what: str) -> Floats | None:
        """A solution x of S x = right, in the shape of `right`, or None if it cannot be reached.

        Each column is iterated until its scaled residual |D (right - S x)| is within its
        `tolerance`. It gives up when the steps or the budget run out, or S proves not to be
        positive along a direction. Each step charges the budget once for every column, finished or
        not, and it is never refilled. `what` names the work in the line that shows its progress.
        """
        residual = scale_rows(self.scale, right.reshape(len(right), -1))
        solution = np.zeros(residual.shape)
        direction = residual.copy()
        squares = column_squares(residual)
        goal = np.maximum(tolerance**2, TINY)
        distance = np.maximum(squares / goal, 1.0)
        steps = 0
        for share_to_go in tracked(np.linspace(1, 0, _STAGES + 1)[1:], what):
            while (squares > goal * distance**share_to_go).any():
                steps += 1
                self._budget -= len(squares)
                if steps > self._most_steps or self._budget < 0:
                    return None
                image = self.scaled(direction)
                curvature = np.einsum("ij,ij->j", direction, image)
                unfinished = squares > goal
                if not (curvature[unfinished] > 0).all():  # not definite, or not finite
                    return None
                step = np.divide(squares, curvature, out=np.zeros(len(squares)), where=unfinished)
                solution += step * direction
                residual -= step * image
                before, squares = squares, column_squares(residual)
                direction *= np.divide(
                    squares, before, out=np.zeros(len(squares)), where=unfinished
                )
                direction += residual
        return scale_rows(self.scale, solution).reshape(right.shape)
