"""A response's images under a design, each computed once for all the statistics that use it."""

from __future__ import annotations

from functools import cached_property

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array


class Response:
    """`y` is a vector, or has a column per response. The images carry the roots of the weights."""

    def __init__(self, design: Factorization, y: Array) -> None:
        self.design, self.y = design, y
        self.partialled, self.coordinates = design.free.split(y)  # beyond T, and along it

    @cached_property
    def null(self) -> Array:
        """N y"""
        return self.design.N.dot(self.partialled)

    @cached_property
    def ranged(self) -> Array:
        """P y"""
        return self.design.P.dot(self.partialled)

    @cached_property
    def unpenalized(self) -> Array:
        """A y"""
        return self.design.unpenalized(self.y, (self.partialled, self.coordinates))

    @cached_property
    def resid(self) -> Array:
        return self.null + self.design.ridge * self.ranged if self.design.ridge else self.null
