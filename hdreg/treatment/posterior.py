"""The posterior of the effect tau when both equations' coefficients are random and correlated.

Along a direction with the eigenvalue s, the treatment d and r = z - tau d are normal, with

    var d = sD^2 (1 + a s)     var r = sy^2 (1 + b s)     cov = rho sD sy sqrt(a b) s

Given (a, b, rho), z on d is a weighted regression with a control function, so tau is nearly normal
under a flat prior. The three are averaged over a grid that closes in on their posterior.

Coefficients that all pull one way, as on correlated controls, favour the strong directions. So with
a small prior probability s^2 takes the place of s.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from hdreg.analysis.reml import Coordinates
from hdreg.analysis.signal_share import Shares
from hdreg.numerics.blas import Array, mul

# The grid is even in three angles, scaled to (0, 1): each equation's signal share is the squared
# sine of one, and rho the cosine of the third. A uniform angle is an arcsine law: the prior
# of rho and of the treatment's share. These constants were tuned by simulation.
_ALIGNED = 0.3  # besides, rho is exactly -1 or 1 with this probability each
_OUTCOME_SHARE = (0.85, 0.85)  # a beta law. An arcsine favours 0, and so no confounding, too much
_POWERS = {1: 0.9, 2: 0.1}  # of s, with their probabilities
_COARSE, _FINE = (10, 10, 6), (18, 18, 10)
_NO_MASS = 1e-6  # the mass that may be cut from each end of an axis
_MOST_ZOOMS = 14
_PANEL, _NODES = 2.5, 11  # Chebyshev nodes per stretch of log s: the sums keep 5 to 8 digits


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
class Posterior:
    """A mixture of normal laws for tau, with a component per point of the grid."""

    mass: Array
    mean: Array
    variance: Array
    angle: Array  # of the treatment's signal share
    weight: Array  # for each row of the data: the mean of its weight in the regression of z on d
    slope: Array  # and of z's slope on d there, which is tau plus the control function's part


@dataclass(frozen=True)
class _Grid:
    """Arrays over (a, b, rho). The last two have a further axis, over the nodes."""

    log_mass: Array
    mean: Array
    variance: Array
    angle: Array
    control: Array  # the control function is control * slopes * d
    weights: Array  # sy^2 over the variance of z given d
    slopes: Array


class _Likelihood:
    """For one power of s. `moments` has the sums of d d, d z, z z and 1 at each node."""

    def __init__(self, nodes: Array, moments: Array, shares: Shares, count: int) -> None:
        self._nodes, self._shares, self._count = nodes, shares, count
        self._moments, self._counts = moments[:, :3], moments[:, 3]

    def grid(self) -> _Grid:
        """Shrink each angle's range to what holds the posterior, then cover that finely."""
        box = np.array([[0.0, 1.0]] * 3)
        for _ in range(_MOST_ZOOMS):
            log, before = self._evaluate(box, _COARSE).log_mass, box.copy()
            mass, inside = np.exp(log - log.max()), np.exp(log[..., 1:-1] - log[..., 1:-1].max())
            margins = mass.sum(axis=(1, 2)), mass.sum(axis=(0, 2)), inside.sum(axis=(0, 1))
            for axis, margin in enumerate(margins):
                below, above = np.cumsum(margin), np.cumsum(margin[::-1])[::-1]
                held = np.flatnonzero(np.minimum(below, above) >= _NO_MASS * margin.sum())
                edges = np.linspace(box[axis, 0], box[axis, 1], len(margin) + 1)
                box[axis] = edges[[max(held[0] - 1, 0), min(held[-1] + 2, len(margin))]]
            if (np.ptp(box, axis=1) > 0.65 * np.ptp(before, axis=1)).all():
                break
        return self._evaluate(box, _FINE)

    def _evaluate(self, box: Array, sizes: tuple[int, int, int]) -> _Grid:
        steps = np.ptp(box, axis=1) / sizes
        first, second, third = (
            low + step * (np.arange(size) + 0.5)
            for low, step, size in zip(box[:, 0], steps, sizes, strict=True)
        )
        prior = np.full(len(third) + 2, (1 - 2 * _ALIGNED) * steps[2])
        prior[[0, -1]], third = _ALIGNED, np.concatenate([[0.0], third, [1.0]])
        sine, cosine = np.sin(np.pi / 2 * second), np.cos(np.pi / 2 * second)
        density = sine ** (2 * _OUTCOME_SHARE[0] - 1) * cosine ** (2 * _OUTCOME_SHARE[1] - 1)
        a, b = (self._shares.at_logits(2 * np.log(np.tan(np.pi / 2 * x))) for x in (first, second))
        a_s = np.outer(a, self._nodes)[:, None, None, :]
        b_s = np.outer(b, self._nodes)[None, :, None, :]
        rho = -np.cos(np.pi * third)[:, None]
        k, treatment = self._count, 1 + a_s
        weights = 1 / (1 + b_s * ((1 + (1 - rho**2) * a_s) / treatment))
        slopes = np.sqrt(b_s) * (rho * (np.sqrt(a_s) / treatment))
        scale = np.sqrt(np.abs((1 / treatment) @ self._moments[:, 0]) / k)  # sD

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
        log += np.log(steps[0] * steps[1] * np.outer(density, prior))
        variance = (1 / dd + (dx / dd) ** 2 * (1 / curvature + 0.5 / k)) / theta**2
        mean, angle = (dz - dx / theta) / dd, np.broadcast_to(first[:, None, None], log.shape)
        return _Grid(log, mean, variance, angle, 1 / (theta * scale), weights, slopes)


def posterior(data: Coordinates) -> Posterior:
    """`data` has two columns, the treatment and the outcome."""
    values = data.values / (data.values.max() or 1.0)
    (nodes, spread), (d, z) = interpolation(values), data.rows.T
    moments = mul(spread, np.column_stack([d * d, d * z, z * z, np.ones(len(d))]))
    moments[0, 3] = data.count - len(data.positive)
    grids = [
        _Likelihood(nodes**power, moments, Shares(values[values > 0] ** power), data.count).grid()
        for power in _POWERS
    ]

    def joined(name: str) -> Array:
        return np.concatenate([getattr(grid, name).ravel() for grid in grids])

    log, mean = joined("log_mass"), joined("mean")
    mass = np.exp(log - log.max()) * np.repeat(list(_POWERS.values()), grids[0].mean.size)
    mass /= mass.sum()
    weights, slopes = (joined(name).reshape(len(mass), -1) for name in ("weights", "slopes"))
    weight = mul(weights.T, mass / mul(weights, moments[:, 3])) @ spread
    slope = mul(slopes.T, mass * joined("control")) @ spread + mass @ mean
    held = mass > _NO_MASS**2
    parts = (mass, mean, joined("variance"), joined("angle"))
    mass, mean, variance, angle = (part[held] for part in parts)
    return Posterior(mass / mass.sum(), mean, variance, angle, weight, slope)
