"""Step 3: the posterior of the effect tau when both equations' coefficients are random.

Along a direction with the eigenvalue s, the treatment d and r = z - tau d are normal, with

    var d = sD^2 (1 + a s)     var r = sy^2 (1 + b s)     cov = rho sD sy sqrt(a b) s

Given (a, b, rho), z on d is a weighted regression with a control function, so tau is nearly normal
under a flat prior. The three are averaged over a grid that closes in on their posterior.

Coefficients that all pull one way, as on correlated controls, favour the strong directions. So with
a small prior probability s^2 takes the place of s.

Every sum over the k directions is of a smooth function of s. It is taken at a few nodes, which
stand for thousands of eigenvalues. See docs/methods.md, "The adaptive effect".
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from hdreg.numerics.arrays import Floats, Integers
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
_PANEL, _NODES = 2.5, 11  # a panel's width in log s, and its nodes: the sums keep 5 to 8 digits
_LEAST_HALF_WIDTH = 0.001  # of a panel, in log s, as its values may all be equal


@dataclass(frozen=True)
class Posterior:
    """A mixture of normal distributions for tau, with a component per point of the grid."""

    # These have an entry for each component.
    mass: Floats  # the posterior probability
    mean: Floats
    variance: Floats
    angle: Floats  # from 0 to 1: the treatment's signal share is sin(angle * pi / 2)^2
    power: Integers  # of the eigenvalues: 1 or 2
    # These have an entry for each row of the coordinates, and are posterior means.
    direction_weights: Floats  # w / sum(w), in the weighted regression of z on d
    slope: Floats  # z's slope on d there: tau, plus the control function's part
    noise_ratio: float  # sy / sD, as a geometric mean
    rho: float  # the posterior mean


@dataclass(frozen=True)
class _Conditional:
    """The likelihood, and the normal posterior of tau, at each point (a, b, rho) of a grid."""

    log_likelihood: Floats  # (a, b, rho), up to a constant
    mean: Floats  # (a, b, rho)
    variance: Floats  # (a, b, rho)
    precisions: Floats  # (a, b, rho, nodes): w, which is sy^2 over the variance of z given d
    # The control function x has sy x / d = control_size * control_shape.
    control_size: Floats  # (a, b, rho)
    control_shape: Floats  # (a, nodes)
    log_noise_ratio: Floats  # (a, b, rho): log(sy / sD)


class _Likelihood:
    """The likelihood of (a, b, rho), for one power of the eigenvalues.

    The `nodes` stand for the `count` eigenvalues, at that power. `moments` (nodes, 4) has the sums
    of d d, d z, z z and 1 that fall to each node. `shares` turns signal shares into a and b.
    """

    def __init__(self, nodes: Floats, moments: Floats, shares: Shares, count: int) -> None:
        self._nodes = nodes
        self._products = moments[:, :3]
        self._counts = moments[:, 3]
        self._shares = shares
        self._count = count

    def at_angles(self, a_angles: Floats, b_angles: Floats, rho_angles: Floats) -> _Conditional:
        """The likelihood and tau's posterior at every combination of these angles, from 0 to 1.

        For an angle t, sin(t pi / 2)^2 is the signal share of a or b, or it is (1 + rho) / 2. So a
        share's logit is 2 log tan(t pi / 2), and rho = -cos(t pi).
        """
        a = self._shares.ratios_at_logits(2 * np.log(np.tan(np.pi / 2 * a_angles)))
        b = self._shares.ratios_at_logits(2 * np.log(np.tan(np.pi / 2 * b_angles)))
        return self._conditional(a, b, rho=-np.cos(np.pi * rho_angles))

    def _conditional(self, a: Floats, b: Floats, rho: Floats) -> _Conditional:
        """The likelihood and tau's posterior at every combination of these a, b and rho.

        The axes are (a, b, rho, nodes). With sD^2 set to the mean of d^2 / (1 + a s), z follows the
        regression z = tau d + sy x + noise of variance sy^2 / w, over k directions, where

            x = rho sqrt(a b) s / (1 + a s) * d / sD,    1 / w = 1 + b s - rho^2 a b s^2 / (1 + a s)

        Write dz for sum(w d z) and so on, where zz, zx and xx are of the residuals on d. Laplace's
        method integrates out theta = 1 / sy at its mode, the positive root of
        zz theta^2 - zx theta = k - 1, where the curvature is c = k - 1 + theta^2 zz. That leaves

            likelihood = theta^(k - 1) / (sD^k sqrt(c dd)) * prod sqrt(w / (1 + a s))
                         * exp(-(theta^2 zz - 2 theta zx + xx) / 2)
            mean = (dz - dx / theta) / dd
            variance = (1 / dd + (dx / dd)^2 (1 / c + 1 / 2k)) / theta^2

        See docs/methods.md, "The adaptive effect".
        """
        k, s = self._count, self._nodes
        a_s = np.outer(a, s)
        treatment_variance = 1 + a_s  # (a, nodes)
        # Interpolated moments can be negative at a node, and so by rounding can their sum.
        sD = np.sqrt(np.abs((1 / treatment_variance) @ self._products[:, 0]) / k)[:, None, None]
        shape = s / treatment_variance  # x / d is size * shape
        size = np.sqrt(np.outer(a, b))[..., None] * rho / sD
        per_b = shape[:, None] * (1 + (1 - rho[:, None] ** 2) * a_s[:, None])

        # This array has all four axes, and takes most of the time. So it is changed in place.
        variances = b[:, None, None] * per_b[:, None]
        variances += 1
        log_w = -_sum_over_nodes(np.log(variances), self._counts)
        w = np.reciprocal(variances, out=variances)

        with_shape = shape[..., None] * self._products[:, :2]
        moments = [np.broadcast_to(self._products, (*shape.shape, 3)), with_shape]
        moments.append(shape[..., None] * with_shape[..., :1])
        sums = w.reshape(len(a), -1, len(s)) @ np.concatenate(moments, axis=2)
        dd, dz, zz, dx, zx, xx = np.moveaxis(sums, 2, 0).reshape(6, *size.shape)
        dx, zx, xx = size * dx, size * zx, size**2 * xx
        # From here on, z and x are their residuals on d.
        zz = np.maximum(zz - dz**2 / dd, CANCELLED * zz)
        zx = zx - dz * dx / dd
        xx = xx - dx**2 / dd

        theta = (zx + np.sqrt(zx**2 + 4 * (k - 1) * zz)) / (2 * zz)
        curvature = k - 1 + theta**2 * zz
        residual_squares = theta**2 * zz - 2 * theta * zx + xx
        of_outcome = (k - 1) * np.log(theta) - residual_squares / 2 + log_w / 2
        log_variances = (np.log(treatment_variance) @ self._counts)[:, None, None]
        of_treatment = -k * np.log(sD) - log_variances / 2
        log_likelihood = of_outcome + of_treatment - np.log(dd * curvature) / 2

        mean = (dz - dx / theta) / dd
        scale_variance = 1 / curvature + 0.5 / k  # the variances of log sy and log sD
        variance = (1 / dd + (dx / dd) ** 2 * scale_variance) / theta**2
        log_ratio = -np.log(theta * sD)
        return _Conditional(log_likelihood, mean, variance, w, size / theta, shape, log_ratio)


def _sum_over_nodes(terms: Floats, counts: Floats) -> Floats:
    """The sums (a, b, rho) over the nodes of `terms` (a, b, rho, nodes) times `counts` (nodes,)."""
    return mul(terms.reshape(-1, len(counts)), counts).reshape(terms.shape[:3])


class _Grid:
    """The posterior's mass by the midpoint rule, on a `box` of angles with this many `cells`.

    The box (3, 2) has a row of (low, high) for each of a, b and rho. The axis of rho has two more
    points, first and last, for its atoms at -1 and 1. `log_mass` (a, b, rho) is the log of the
    likelihood times the prior mass, up to a constant that all boxes share. `angle`, which is
    a's, and `rho` are by point.
    """

    def __init__(self, likelihood: _Likelihood, box: Floats, cells: tuple[int, int, int]) -> None:
        steps = np.ptp(box, axis=1) / cells
        a_angles, b_angles, rho_angles = (
            low + step * (np.arange(count) + 0.5)
            for low, step, count in zip(box[:, 0], steps, cells, strict=True)
        )
        with_atoms = np.concatenate([[0.0], rho_angles, [1.0]])
        self.conditional = likelihood.at_angles(a_angles, b_angles, with_atoms)

        # The angles of a and rho have uniform priors. That of b follows from the beta prior.
        sine, cosine = np.sin(np.pi / 2 * b_angles), np.cos(np.pi / 2 * b_angles)
        beta_density = sine ** (2 * _OUTCOME_SHARE[0] - 1) * cosine ** (2 * _OUTCOME_SHARE[1] - 1)
        rho_inside = np.full(len(rho_angles), (1 - 2 * _ALIGNED) * steps[2])
        rho_prior = np.concatenate([[_ALIGNED], rho_inside, [_ALIGNED]])
        prior = steps[0] * steps[1] * np.outer(beta_density, rho_prior)
        self.log_mass = self.conditional.log_likelihood + np.log(prior)
        self.angle = np.broadcast_to(a_angles[:, None, None], self.log_mass.shape)
        self.rho = np.broadcast_to(-np.cos(np.pi * with_atoms), self.log_mass.shape)

    def by_node(self, mass: Floats, counts: Floats) -> Floats:
        """The sums (2, nodes) over the grid of `mass` times w / sum(w), and times sy x / d.

        `mass` has an entry for each point, and `counts` the directions that fall to each node.
        """
        at = self.conditional
        mass = mass.reshape(self.log_mass.shape)
        shares = (mass / _sum_over_nodes(at.precisions, counts)).ravel()
        weights = mul(at.precisions.reshape(len(shares), -1).T, shares)
        return np.array([weights, np.sum(mass * at.control_size, axis=(1, 2)) @ at.control_shape])

    def margins(self) -> tuple[Floats, Floats, Floats]:
        """The marginal posterior mass of the cells along a, b and rho, each up to a factor.

        That of rho leaves out its two atoms, which are on the grid whatever its range.
        """
        mass = np.exp(self.log_mass - self.log_mass.max())
        inside = self.log_mass[..., 1:-1]
        of_rho = np.exp(inside - inside.max()).sum(axis=(0, 1))
        return mass.sum(axis=(1, 2)), mass.sum(axis=(0, 2)), of_rho


def _narrowed(ends: Floats, margin: Floats) -> Floats:
    """The (low, high) of the cells that hold an angle's mass, and of one more on each side.

    `margin` has the masses of the equal cells between the two `ends`. Cells are cut from each end
    while they hold under a millionth of the mass together.
    """
    below = np.cumsum(margin)
    above = np.cumsum(margin[::-1])[::-1]
    held = np.flatnonzero(np.minimum(below, above) >= _NO_MASS * margin.sum())
    edges = np.linspace(ends[0], ends[1], len(margin) + 1)
    first_edge = max(held[0] - 1, 0)
    last_edge = min(held[-1] + 2, len(margin))
    return edges[[first_edge, last_edge]]


def _zoomed_grid(likelihood: _Likelihood) -> _Grid:
    """A fine grid on the ranges of the three angles that hold the posterior.

    Many directions make the posterior too narrow for a fixed grid. So coarse grids narrow the
    ranges from (0, 1), until none of them shrinks much further.
    """
    box = np.array([[0.0, 1.0]] * 3)
    for _ in range(_MOST_ZOOMS):
        margins = _Grid(likelihood, box, _COARSE).margins()
        widths = np.ptp(box, axis=1)
        box = np.array([_narrowed(box[axis], margins[axis]) for axis in range(3)])
        if (np.ptp(box, axis=1) > _SETTLED * widths).all():
            break
    return _Grid(likelihood, box, _FINE)


def interpolation(values: Floats) -> tuple[Floats, Floats]:
    """A few nodes, and a matrix L (nodes, values) such that f(values) is about f(nodes) @ L.

    That holds to 5 digits or more for f that is smooth in the log of the eigenvalues `values`. A
    sum of f(values) * x is then that of f(nodes) * (L @ x), which has far fewer terms. The range of
    the logs is cut into panels, each with nodes of its own. The first node is 0, for the zeros.
    """
    positive = np.flatnonzero(values > 0)
    logs = np.log(values[positive])
    panels = (logs.max(initial=-np.inf) - logs) // _PANEL
    nodes = [np.zeros(1)]
    blocks = [1.0 * (values == 0)[None, :]]
    for panel in np.unique(panels):
        in_panel = panels == panel
        log_nodes, lagrange = _on_one_panel(logs[in_panel])
        block = np.zeros((len(log_nodes), len(values)))
        block[:, positive[in_panel]] = lagrange
        nodes.append(np.exp(log_nodes))
        blocks.append(block)
    return np.concatenate(nodes), np.vstack(blocks)


def _on_one_panel(logs: Floats) -> tuple[Floats, Floats]:
    """Chebyshev nodes on the range of these `logs`, and their Lagrange polynomials (nodes, logs).

    So f(logs) = f(nodes) @ that matrix, exactly for any polynomial f of degree 10 or less. Up to
    11 logs are their own nodes.
    """
    if len(logs) <= _NODES:
        return logs, np.eye(len(logs))
    middle = (logs.max() + logs.min()) / 2
    half_width = max(float(np.ptp(logs)) / 2, _LEAST_HALF_WIDTH)
    points = chebyshev.chebpts1(_NODES)
    at_points = chebyshev.chebvander(points, _NODES - 1)
    at_logs = chebyshev.chebvander((logs - middle) / half_width, _NODES - 1)
    return middle + half_width * points, np.linalg.solve(at_points.T, at_logs.T)


def posterior(data: Coordinates, hidden: Mapping[int, float] | None = None) -> Posterior:
    """The posterior of tau, from the coordinates of the treatment d and the outcome z in `data`.

    Each power of the eigenvalues gets a grid over (a, b, rho). A point's mass is its likelihood
    times its prior, and the points of both grids are the mixture's components. Those with a
    negligible mass are dropped. `hidden` has what gaps add to each power of every eigenvalue, the
    zeros too. The prior stays that of the eigenvalues as they are.
    See docs/methods.md, "The adaptive effect".
    """
    largest = data.values.max() or 1.0
    values = data.values / largest
    d, z = data.rows.T
    nodes, to_rows = interpolation(values)
    moments = mul(to_rows, np.column_stack([d * d, d * z, z * z, np.ones(len(d))]))
    moments[0, 3] = data.count - len(data.positive)  # few rows stand for all unreached directions

    grids = []
    for power in POWERS:
        shares = Shares(values[values > 0] ** power)
        shift = hidden[power] / largest**power if hidden else 0.0
        grids.append(_zoomed_grid(_Likelihood(nodes**power + shift, moments, shares, data.count)))
    log_mass = np.array([grid.log_mass.ravel() for grid in grids])
    log_power_prior = np.log(list(POWERS.values()))
    mass = special.softmax(log_mass + log_power_prior[:, None]).ravel()
    mean = np.ravel([grid.conditional.mean for grid in grids])
    variance = np.ravel([grid.conditional.variance for grid in grids])
    log_noise_ratio = np.ravel([grid.conditional.log_noise_ratio for grid in grids])
    angle = np.ravel([grid.angle for grid in grids])
    powers = np.repeat(list(POWERS), log_mass.shape[1])
    rho = np.ravel([grid.rho for grid in grids])
    of_grids = zip(grids, np.split(mass, len(grids)), strict=True)
    weights, slopes = sum(grid.by_node(own, moments[:, 3]) for grid, own in of_grids) @ to_rows

    held = mass > _NO_MASS**2
    return Posterior(
        mass=mass[held] / mass[held].sum(),
        mean=mean[held],
        variance=variance[held],
        angle=angle[held],
        power=powers[held],
        direction_weights=weights,
        slope=mass @ mean + slopes,
        noise_ratio=float(np.exp(mass[held] @ log_noise_ratio[held])),
        rho=float(mass @ rho),
    )
