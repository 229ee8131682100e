"""Step 3: the posterior of the effect tau when both equations' coefficients are random.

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
from scipy import special

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul
from hdreg.numerics.rounding import CANCELLED
from hdreg.treatment.reml import Coordinates
from hdreg.treatment.signal_share import Shares

# The grid is even in three angles, scaled to (0, 1). Their squared sines are the two equations'
# signal shares and (1 + rho) / 2. A uniform angle gives an arcsine distribution: the prior of rho
# and of the treatment's share. These constants were tuned by simulation.
_ALIGNED = 0.3  # besides, rho is exactly -1 or 1 with this probability each
_OUTCOME_SHARE = (0.85, 0.85)  # a beta prior. An arcsine favours 0, and so no confounding, too much
POWERS = {1: 0.9, 2: 0.1}  # of s, with their probabilities
_COARSE, _FINE = (10, 10, 6), (18, 18, 10)  # the cells along each angle
_NO_MASS = 1e-6  # the mass that may be cut from each end of an axis
_MOST_ZOOMS = 14
_SETTLED = 0.65  # the search ends once every range keeps more than this share
_PANEL, _NODES = 2.5, 11  # Chebyshev nodes per stretch of log s: the sums keep 5 to 8 digits
_LEAST_HALF_WIDTH = 0.001  # of a stretch, in log s, as its values may all be equal


@dataclass(frozen=True)
class Posterior:
    """A mixture of normal distributions for tau, with a component per point of the grid."""

    mass: Array
    mean: Array
    variance: Array
    angle: Array  # of the treatment's signal share
    power: Array  # of the eigenvalues
    # The next two have an entry for each row of the data, and are posterior means.
    weight: Array  # its share of the weights in the regression of z on d
    slope: Array  # z's slope on d there: tau, plus the control function's part


@dataclass(frozen=True)
class _Conditional:
    """Given (a, b, rho), which are the axes. The last two have a further one, over the nodes."""

    log_likelihood: Array
    mean: Array
    variance: Array
    weights: Array  # sy^2 over the variance of z given d
    control_slopes: Array  # sy x / d, for the control function x


class _Likelihood:
    """For one power of s. `moments` has the sums of d d, d z, z z and 1 at each node."""

    def __init__(self, nodes: Array, moments: Array, shares: Shares, count: int) -> None:
        self._nodes = nodes
        self._products = moments[:, :3]
        self._counts = moments[:, 3]
        self._shares = shares
        self._count = count

    def at_angles(self, first: Array, second: Array, third: Array) -> _Conditional:
        a = self._shares.ratios_at_logits(2 * np.log(np.tan(np.pi / 2 * first)))
        b = self._shares.ratios_at_logits(2 * np.log(np.tan(np.pi / 2 * second)))
        return self._conditional(
            a_s=np.outer(a, self._nodes)[:, None, None, :],
            b_s=np.outer(b, self._nodes)[None, :, None, :],
            rho=-np.cos(np.pi * third)[:, None],
        )

    def _conditional(self, a_s: Array, b_s: Array, rho: Array) -> _Conditional:
        """The regression z = tau d + sy x + noise of variance sy^2 / w, over k directions, with

            x = rho sqrt(a b) s / (1 + a s) * d / sD,
            1 / w = 1 + b s - rho^2 a b s^2 / (1 + a s)

        sD is set to its estimate, and Laplace's method integrates out theta = 1 / sy.
        """
        k = self._count
        treatment_variance = 1 + a_s
        # Interpolated moments can be negative at a node, and so by rounding can their sum.
        sD = np.sqrt(np.abs((1 / treatment_variance) @ self._products[:, 0]) / k)
        weights = 1 / (1 + b_s * ((1 + (1 - rho**2) * a_s) / treatment_variance))
        x_per_d = np.sqrt(b_s) * (rho * (np.sqrt(a_s) / treatment_variance / sD[..., None]))

        dd, dz, zz = _sum_over_nodes(weights, self._products)
        weighted_x = weights * x_per_d
        dx, zx = _sum_over_nodes(weighted_x, self._products[:, :2])
        xx = _sum_over_nodes(weighted_x * x_per_d, self._products[:, 0])
        # From here on, z and x are their residuals on d.
        zz = np.maximum(zz - dz**2 / dd, CANCELLED * zz)
        zx = zx - dz * dx / dd
        xx = xx - dx**2 / dd

        theta = (zx + np.sqrt(zx**2 + 4 * (k - 1) * zz)) / (2 * zz)
        curvature = k - 1 + theta**2 * zz
        residual_squares = theta**2 * zz - 2 * theta * zx + xx
        of_outcome = (k - 1) * np.log(theta) - residual_squares / 2
        of_outcome += _sum_over_nodes(np.log(weights), self._counts) / 2
        of_treatment = -k * np.log(sD) - np.log(treatment_variance) @ self._counts / 2
        log_likelihood = of_outcome + of_treatment - np.log(dd * curvature) / 2

        mean = (dz - dx / theta) / dd
        doubt_about_scales = 1 / curvature + 0.5 / k  # the variances of log sy and log sD
        variance = (1 / dd + (dx / dd) ** 2 * doubt_about_scales) / theta**2
        return _Conditional(log_likelihood, mean, variance, weights, x_per_d / theta[..., None])


def _sum_over_nodes(terms: Array, moments: Array) -> Array:
    """terms @ moments over the last axis, with a first axis for the columns of `moments`."""
    sums = mul(terms.reshape(-1, len(moments)), moments)
    return sums.T.reshape(*moments.shape[1:], *terms.shape[:3])


class _Grid:
    """The midpoint rule on a `box` of angles, which has a row of (low, high) for each."""

    def __init__(self, likelihood: _Likelihood, box: Array, cells: tuple[int, int, int]) -> None:
        steps = np.ptp(box, axis=1) / cells
        first, second, third = (
            low + step * (np.arange(count) + 0.5)
            for low, step, count in zip(box[:, 0], steps, cells, strict=True)
        )
        self.conditional = likelihood.at_angles(first, second, np.r_[0.0, third, 1.0])

        sine, cosine = np.sin(np.pi / 2 * second), np.cos(np.pi / 2 * second)
        beta_density = sine ** (2 * _OUTCOME_SHARE[0] - 1) * cosine ** (2 * _OUTCOME_SHARE[1] - 1)
        rho_inside = np.full(len(third), (1 - 2 * _ALIGNED) * steps[2])
        prior = steps[0] * steps[1] * np.outer(beta_density, np.r_[_ALIGNED, rho_inside, _ALIGNED])
        self.log_mass = self.conditional.log_likelihood + np.log(prior)
        self.angle = np.broadcast_to(first[:, None, None], self.log_mass.shape)

    def margins(self) -> tuple[Array, Array, Array]:
        """The mass of each angle's cells, up to a factor. The ends of rho are not cells."""
        mass = np.exp(self.log_mass - self.log_mass.max())
        inside = self.log_mass[..., 1:-1]
        of_rho = np.exp(inside - inside.max()).sum(axis=(0, 1))
        return mass.sum(axis=(1, 2)), mass.sum(axis=(0, 2)), of_rho


def _narrowed(ends: Array, margin: Array) -> Array:
    """The range of the cells that hold the mass, and of one more on each side."""
    below = np.cumsum(margin)
    above = np.cumsum(margin[::-1])[::-1]
    held = np.flatnonzero(np.minimum(below, above) >= _NO_MASS * margin.sum())
    edges = np.linspace(ends[0], ends[1], len(margin) + 1)
    return edges[[max(held[0] - 1, 0), min(held[-1] + 2, len(margin))]]


def _zoomed_grid(likelihood: _Likelihood) -> _Grid:
    """Shrink each angle's range to what holds the posterior, then cover that finely."""
    box = np.array([[0.0, 1.0]] * 3)
    for _ in range(_MOST_ZOOMS):
        margins = _Grid(likelihood, box, _COARSE).margins()
        widths = np.ptp(box, axis=1)
        box = np.array([_narrowed(box[axis], margins[axis]) for axis in range(3)])
        if (np.ptp(box, axis=1) > _SETTLED * widths).all():
            break
    return _Grid(likelihood, box, _FINE)


def interpolation(values: Array) -> tuple[Array, Array]:
    """(nodes, L) such that f(values) = f(nodes) @ L, for f smooth in log s. The first node is 0."""
    positive = np.flatnonzero(values > 0)
    logs = np.log(values[positive])
    panels = (logs.max(initial=-np.inf) - logs) // _PANEL
    nodes = [np.zeros(1)]
    blocks = [1.0 * (values == 0)[None, :]]
    for panel in np.unique(panels):
        points, weights = _on_one_panel(logs[panels == panel])
        block = np.zeros((len(points), len(values)))
        block[:, positive[panels == panel]] = weights
        nodes.append(np.exp(points))
        blocks.append(block)
    return np.concatenate(nodes), np.vstack(blocks)


def _on_one_panel(logs: Array) -> tuple[Array, Array]:
    if len(logs) <= _NODES:
        return logs, np.eye(len(logs))
    middle = (logs.max() + logs.min()) / 2
    half_width = max(np.ptp(logs) / 2, _LEAST_HALF_WIDTH)
    points = chebyshev.chebpts1(_NODES)
    at_points = chebyshev.chebvander(points, _NODES - 1)
    at_logs = chebyshev.chebvander((logs - middle) / half_width, _NODES - 1)
    return middle + half_width * points, np.linalg.solve(at_points.T, at_logs.T)


def posterior(data: Coordinates) -> Posterior:
    """`data` has two columns, the treatment and the outcome."""
    values = data.values / (data.values.max() or 1.0)
    d, z = data.rows.T
    nodes, to_rows = interpolation(values)
    moments = mul(to_rows, np.column_stack([d * d, d * z, z * z, np.ones(len(d))]))
    moments[0, 3] = data.count - len(data.positive)  # few rows stand for all unreached directions

    grids = []
    for power in POWERS:
        shares = Shares(values[values > 0] ** power)
        grids.append(_zoomed_grid(_Likelihood(nodes**power, moments, shares, data.count)))
    log_mass = np.array([grid.log_mass.ravel() for grid in grids])
    mass = special.softmax(log_mass + np.log(list(POWERS.values()))[:, None]).ravel()
    mean = np.ravel([grid.conditional.mean for grid in grids])
    variance = np.ravel([grid.conditional.variance for grid in grids])
    angle = np.ravel([grid.angle for grid in grids])
    powers = np.repeat(list(POWERS), log_mass.shape[1])
    weights = np.reshape([grid.conditional.weights for grid in grids], (len(mass), -1))
    slopes = np.reshape([grid.conditional.control_slopes for grid in grids], (len(mass), -1))

    total_weights = mul(weights, moments[:, 3])
    held = mass > _NO_MASS**2
    return Posterior(
        mass=mass[held] / mass[held].sum(),
        mean=mean[held],
        variance=variance[held],
        angle=angle[held],
        power=powers[held],
        weight=mul(weights.T, mass / total_weights) @ to_rows,
        slope=mass @ mean + mul(slopes.T, mass) @ to_rows,
    )
