"""The posterior of the effect tau when both equations' coefficients are random and correlated.

Along a direction with the eigenvalue s, the treatment d and r = z - tau d are normal, with

    var d = sD^2 (1 + a s)     var r = sy^2 (1 + b s)     cov = rho sD sy sqrt(a b) s

Given (a, b, rho), z on d is a weighted regression with a control function, so tau is nearly normal
under a flat prior. The three are averaged over a grid that closes in on their posterior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from hdreg.effects.directions import Coordinates, Shares
from hdreg.linalg.blas import Array, mul

# The prior is uniform on three angles, scaled to (0, 1). That is an arcsine law on each equation's
# signal share and on rho. Besides, rho is exactly -1 or 1 with this probability each.
_ALIGNED = 2 / 11
_COARSE, _FINE = (12, 12, 8), (20, 20, 12)
_NO_MASS = 1e-6  # the mass that may be cut from each end of an axis
_MOST_ZOOMS = 14
_PANEL, _NODES = 2.5, 10  # Chebyshev nodes per stretch of log s: the sums keep 7 digits


def interpolation(values: Array) -> tuple[Array, Array]:
    """(nodes, L) such that f(values) = f(nodes) @ L for the smooth functions of s used here."""
    positive = np.flatnonzero(values > 0)
    nodes, blocks = [np.zeros(1)], [1.0 * (values == 0)[None, :]]
    logs = np.log(values[positive])
    panels = (logs.max(initial=-np.inf) - logs) // _PANEL
    for panel in np.unique(panels):
        members, own = positive[panels == panel], logs[panels == panel]
        points = own
        weights: Array = np.eye(min(len(own), _NODES))
        if len(members) > _NODES:
            middle, half = (own.max() + own.min()) / 2, max(np.ptp(own) / 2, 1e-3)
            unit = chebyshev.chebpts1(_NODES)
            basis = chebyshev.chebvander((own - middle) / half, _NODES - 1)
            weights = np.linalg.solve(chebyshev.chebvander(unit, _NODES - 1).T, basis.T)
            points = middle + half * unit
        nodes.append(np.exp(points))
        blocks.append(np.zeros((len(points), len(values))))
        blocks[-1][:, members] = weights
    return np.concatenate(nodes), np.vstack(blocks)


@dataclass(frozen=True)
class Grid:
    """Arrays over (a, b, rho)."""

    angles: tuple[Array, Array, Array]
    mass: Array
    mean: Array  # of tau
    variance: Array
    weights: Array  # and over the nodes: sy^2 over the variance of z given d
    slopes: Array  # likewise: the control function is slope * d * control
    control: Array
    log_evidence: float


class Posterior:
    """`data` has two columns, the treatment and the outcome."""

    def __init__(self, data: Coordinates) -> None:
        self._count, self._shares = data.count, Shares(data.positive)
        self._nodes, self._spread = interpolation(data.values)
        d, z = data.rows.T
        self._counts = self._spread.sum(axis=1)
        self._counts[0] = data.count - len(data.positive)
        self._moments = mul(self._spread, np.column_stack([d * d, d * z, z * z]))
        self.grid = self._evaluate(self._locate(), _FINE)

    def _locate(self) -> Array:
        """The range of each angle that holds the posterior."""
        box = np.array([[0.0, 1.0]] * 3)
        for _ in range(_MOST_ZOOMS):
            mass, before = self._evaluate(box, _COARSE).mass, box.copy()
            inside = mass[:, :, 1:-1].sum(axis=(0, 1))
            for axis, margin in enumerate([mass.sum(axis=(1, 2)), mass.sum(axis=(0, 2)), inside]):
                below, above = np.cumsum(margin), np.cumsum(margin[::-1])[::-1]
                held = np.flatnonzero(np.minimum(below, above) >= _NO_MASS * margin.sum())
                edges = np.linspace(box[axis, 0], box[axis, 1], len(margin) + 1)
                box[axis] = edges[[max(held[0] - 1, 0), min(held[-1] + 2, len(margin))]]
            if (np.ptp(box, axis=1) > 0.7 * np.ptp(before, axis=1)).all():
                break
        return box

    def _evaluate(self, box: Array, sizes: tuple[int, int, int]) -> Grid:
        first, second, third = (
            low + (high - low) * (np.arange(size) + 0.5) / size
            for (low, high), size in zip(box, sizes, strict=True)
        )
        prior = np.full(len(third) + 2, (1 - 2 * _ALIGNED) * np.ptp(box[2]) / len(third))
        prior[[0, -1]], third = _ALIGNED, np.concatenate([[0.0], third, [1.0]])
        a, b = (self._shares.at_logits(2 * np.log(np.tan(np.pi / 2 * x))) for x in (first, second))
        a_s = np.outer(a, self._nodes)[:, None, None, :]
        b_s = np.outer(b, self._nodes)[None, :, None, :]
        rho = -np.cos(np.pi * third)[:, None]
        k, treatment = self._count, 1 + a_s
        weights = 1 / (1 + b_s * ((1 + (1 - rho**2) * a_s) / treatment))
        slopes = np.sqrt(b_s) * (rho * (np.sqrt(a_s) / treatment))
        scale = np.sqrt((1 / treatment) @ self._moments[:, 0] / k)  # sD

        def total(terms: Array, moments: Array) -> Array:
            sums = mul(terms.reshape(-1, len(moments)), moments)
            return sums.T.reshape(*moments.shape[1:], *terms.shape[:3])

        # Weighted products of d, z and the control function x; then those of z and x given d.
        dd, dz, zz = total(weights, self._moments)
        sloped = weights * slopes
        dx, zx = total(sloped, self._moments[:, :2]) / scale
        xx = total(sloped * slopes, self._moments[:, 0]) / scale**2 - dx**2 / dd
        zz, zx = np.maximum(zz - dz**2 / dd, 1e-15 * zz), zx - dz * dx / dd
        # Laplace's method integrates out theta = 1 / sy.
        theta = (zx + np.sqrt(zx**2 + 4 * (k - 1) * zz)) / (2 * zz)
        curvature = k - 1 + theta**2 * zz
        log = (k - 1) * np.log(theta) - (theta**2 * zz - 2 * theta * zx + xx) / 2
        log += (total(np.log(weights), self._counts) - np.log(dd * curvature)) / 2
        log -= np.log(treatment) @ self._counts / 2 + k * np.log(scale)
        mass = np.exp(log - log.max()) * prior
        variance = (1 / dd + (dx / dd) ** 2 * (1 / curvature + 0.5 / k)) / theta**2
        mean, angles = (dz - dx / theta) / dd, (first, second, third)
        cell = np.ptp(box[0]) * np.ptp(box[1]) / (sizes[0] * sizes[1])
        evidence, control = float(log.max() + np.log(cell * mass.sum())), 1 / (theta * scale)
        return Grid(angles, mass / mass.sum(), mean, variance, weights, slopes, control, evidence)

    def typical(self) -> tuple[Array, Array]:
        """For each row of the data, the posterior means of its weight and of z's slope on d."""
        grid, nodes = self.grid, len(self._nodes)
        weights, mass = grid.weights.reshape(-1, nodes), grid.mass.ravel()
        weight = mul(weights.T, mass / mul(weights, self._counts))
        slope = mul(grid.slopes.reshape(-1, nodes).T, mass * grid.control.ravel())
        return weight @ self._spread, slope @ self._spread + mass @ grid.mean.ravel()
