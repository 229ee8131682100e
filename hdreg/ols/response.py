"""A response's images under a design, each computed once for all the statistics that use it."""

from __future__ import annotations

from functools import cached_property

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array, Floats


class Response:
    """A response with its images N y, P y and A y under a design, each computed on first use.

    `y` is unweighted, and is (n,) or has a column per response. The images are those of y times the
    square roots of the weights. So are `partialled`, its residual on the free terms, and
    `coordinates`, its coordinates in the orthonormal basis U of T.
    See docs/methods.md, "The estimator".
    """

    def __init__(self, design: Factorization, y: Floats) -> None:
        self.design = design
        self.y = y
        self.partialled, self.coordinates = design.free.split(y)

    @cached_property
    def null(self) -> Floats:
        """The least-squares residuals N y: the part of y outside the span of all the columns."""
        return self.design.N.dot(self.partialled)

    @cached_property
    def ranged(self) -> Floats:
        """The dual coefficients P y, from which beta = W'P y."""
        return self.design.P.dot(self.partialled)

    @cached_property
    def unpenalized(self) -> Floats:
        """The unpenalized coefficients tau = A y: (m,), or a column per response."""
        return self.design.unpenalized(self.y, (self.partialled, self.coordinates))

    @cached_property
    def resid(self) -> Array:
        """The fit's residuals (N + ridge P) y, which carry the square roots of the weights."""
        if not self.design.ridge:
            return self.null
        return self.null + self.design.ridge * self.ranged
