"""Generalized least squares under the mixed model, at each point of a prior on the signal's share.

A variable has the coordinates z = X theta + M gamma + e along the controls' directions. The
coefficients theta have a flat prior, gamma ~ N(0, g sigma^2 I), and e ~ N(0, sigma^2 I). So z has
the variances sigma^2 V about X theta, for V = diag(1 + g s). The share of g has an arcsine prior.
See docs/methods.md, "The decomposition of an effect".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_squares, less_projection, mul, scale_rows, thin_qr
from hdreg.numerics.rounding import TIED, TINY
from hdreg.treatment.reml import Coordinates
from hdreg.treatment.signal_share import Shares

_POINTS = 12
_SHARES = np.sin((np.arange(_POINTS) + 0.5) / _POINTS * np.pi / 2) ** 2  # equally likely


@dataclass(frozen=True)
class GeneralizedFit:
    """The regression of a variable z on h flat regressors X, at one signal-to-noise ratio g."""

    ratio: float  # g
    whitener: Floats  # (rows,): the diagonal of V^(-1/2)
    basis: Floats  # Q (rows, h), with V^(-1/2) X = Q R
    triangle: Floats  # R (h, h)
    whitened: Floats  # V^(-1/2) z
    df: int  # the directions less h

    @classmethod
    def of(cls, data: Coordinates, z: Floats, flat: Floats, ratio: float) -> GeneralizedFit:
        """The fit of the coordinates `z` (rows,) on the independent columns `flat` (rows, h)."""
        if data.count <= flat.shape[1]:
            raise IdentificationError("No rows are left to estimate the noise. Use more rows.")
        whitener = (1 + ratio * data.values) ** -0.5
        basis, triangle = thin_qr(scale_rows(whitener, flat))
        return cls(ratio, whitener, basis, triangle, whitener * z, data.count - flat.shape[1])

    @cached_property
    def residual(self) -> Floats:
        """The whitened residual (rows,)."""
        return less_projection(self.whitened, self.basis)

    @property
    def noise(self) -> float:
        """The estimate of sigma^2."""
        return float(column_squares(self.residual)) / self.df

    @property
    def coefficients(self) -> Floats:
        """The estimates (h,) of theta."""
        return self._solve(mul(self.basis.T, self.whitened), "N")

    @property
    def log_likelihood(self) -> float:
        """The restricted log likelihood of g, up to a constant."""
        determinants = np.log(self.whitener).sum() - np.log(np.abs(self.triangle.diagonal())).sum()
        return float(determinants - self.df / 2 * np.log(max(self.noise, TINY)))

    def predictor(self, on_flat: Floats, images: Floats) -> Floats:
        """The weights A (rows, k) on z of the best linear predictions of k combinations l'gamma.

        `on_flat` (h, k) has what each gains per unit of theta, and `images` (rows, k) has M l. Then

            A = V^(-1/2) [Q R^-T on_flat + g (I - Q Q') V^(-1/2) M l]
        """
        of_flat = mul(self.basis, self._solve(on_flat, "T"))
        of_random = self.ratio * less_projection(scale_rows(self.whitener, images), self.basis)
        return scale_rows(self.whitener, of_flat + of_random)

    def _solve(self, values: Floats, transposed: str) -> Floats:
        if len(values) == 0:
            return values
        return solve_triangular(self.triangle, values, trans=transposed)


def fits_by_share(data: Coordinates, z: Floats, flat: Floats) -> Iterator[GeneralizedFit]:
    """The fit of `z` on `flat` at each share of the prior, in turn, as each is as large as X."""
    for ratio in Shares(data.positive).ratios_at(_SHARES):
        yield GeneralizedFit.of(data, z, flat, ratio)


def posterior_median(data: Coordinates, z: Floats, flat: Floats, mass: Floats) -> GeneralizedFit:
    """The fit at the median of the shares, which have the posterior probabilities `mass`."""
    median = np.searchsorted(np.cumsum(mass), 0.5 - TIED)  # equal masses tie at a half
    return GeneralizedFit.of(data, z, flat, Shares(data.positive).ratios_at(_SHARES)[median])


def padded(coordinates: Floats, data: Coordinates) -> Floats:
    """Controls' `coordinates` (r, k), with zeros for the rows of `data` that no control reaches."""
    return np.pad(coordinates, ((0, len(data.values) - len(coordinates)), (0, 0)))
