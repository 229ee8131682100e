"""The covariance of the residuals when weights say who was sampled, not how noisy a row is.

The noise then has one variance in the original units, and so Phi = diag(weights) once rows carry
the weights' square roots. N y and P y have the covariances N Phi N, N Phi P and P Phi P.
See docs/methods.md, "Robust errors".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import Complement, Dense, Outer
from hdreg.linalg.squares import Factored, Square, add, product
from hdreg.numerics.blas import mul, scale_rows
from hdreg.ols.scores import Scores


class SamplingNoise:
    """The covariances (n, n) of N y and P y under sampling weights, in factors where possible.

    `root` (n,) holds the square roots of the weights, which are scaled to a mean of 1.
    """

    def __init__(self, design: Factorization) -> None:
        self._design = design
        self.root = design.free.root / np.sqrt(np.mean(design.free.root**2))
        self._phi = self.root**2

    def _between(self, first: Complement | Dense | Outer, second: Outer) -> Factored:
        """The product first Phi second. For second = F F', it is kept as (first Phi F) F'."""
        factor = second.factor.whole()
        image = first.dot(scale_rows(self._phi, factor))
        return Factored(np.zeros(len(factor)), (product(image, factor),))

    @cached_property
    def null(self) -> Factored:
        """The covariance N Phi N of N y.

        For N = I - F F' it is Phi - F Y' - Y F', with Y = Phi F - F (F'Phi F) / 2. The largest
        absorbed factor gets a pair (F, Y) of its own, which stays sparse.
        """
        N, phi = self._design.N, self._phi
        if isinstance(N, Outer):
            return self._between(N, N)
        F = N.basis.whole()
        pairs = []
        if N.effects:
            F = np.hstack([N.effects.other_basis(), F])
        image = scale_rows(phi, F)
        if N.effects:  # the largest factor comes first, as its F'Phi F is diagonal
            first = N.effects.first_basis
            means = first.multiply(first).T @ phi
            entries = first.data * (phi - means[first.indices] / 2)
            pairs.append((first, sp.csr_matrix((entries, first.indices, first.indptr))))
            image -= first @ (first.T @ image)
        pairs.append((F, image - mul(F, mul(F.T, image)) / 2))
        parts = [product(left, right, -1.0) for left, right in pairs]
        return Factored(phi, (*parts, *(part.T for part in parts)))

    @cached_property
    def mixed(self) -> Factored:
        """The covariance N Phi P (n, n) of N y with P y, in factors.

        Phi is for weights of mean 1 but P for the weights as given, so this depends on their scale.
        One of N and P is always held as an outer product: P in a tall design, N in a wide one.
        """
        N, P = self._design.N, self._design.P
        if isinstance(P, Outer):
            return self._between(N, P)
        assert isinstance(N, Outer)
        return self._between(P, N).T

    @cached_property
    def ranged(self) -> Dense | Factored:
        """The covariance P Phi P of P y."""
        P = self._design.P
        if isinstance(P, Outer):
            return self._between(P, P)
        return Dense(P.dot(scale_rows(self._phi, P.matrix)))


@dataclass(frozen=True, kw_only=True)
class SamplingScores(Scores):
    """An estimate's scores under sampling weights, which also correlate N y with P y."""

    noise: SamplingNoise

    def covariance(self, other: Scores) -> Square:
        """The covariance (G, G) of these scores with the `other`'s, for noise of covariance Phi.

        Where both N y and P y enter, it has two cross terms in N Phi P besides their own.
        """
        noise = self.noise
        terms = self._covariance_terms(other, lambda: noise.null, lambda: noise.ranged)
        if len(terms) == 2:
            terms.append(noise.mixed.grouped(self.on_null, other.on_range, self.groups))
            terms.append(noise.mixed.T.grouped(self.on_range, other.on_null, self.groups))
        return reduce(add, terms)
