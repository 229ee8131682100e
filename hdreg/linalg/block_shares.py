"""Each block's share of the signal, by REML with a prior. Its penalty follows from that.

The notation is that of factorization.py. Block g has the Gram matrix K_g of its partialled columns,
scaled to a mean eigenvalue of 1 over the k dimensions that the free terms leave. The partialled
response z is taken as normal, with the covariance sigma^2 V for V = I + sum of exp(t_g) K_g. With
sigma^2 profiled out, the logarithms t minimize

    (k log z'V^-1 z + log |V|) / 2 + |C (t - c)|^2 / (2 * 1.5^2) + log(sum exp(t))^2 / (2 * 3^2)

where C centres a vector, and c_g is half the logarithm of the block's number of columns.
See docs/methods.md, "A penalty for each block".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import lapack

from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import lower_mul
from hdreg.progress import tracked

_SHARE_SPREAD, _SIGNAL_SPREAD = 1.5, 3.0  # of the priors, in logarithms
_MOST_STEPS, _MOST_HALVINGS = 60, 12
_LONGEST_STEP = 2.0
_SETTLED = 0.002  # a step this short is the last
_LEAST_CURVATURE = 0.05
_CANCELLED = 1e4  # from this ratio of the raw Gram matrix to the partialled one, it is formed anew
_LARGEST_LOG = 23.0  # beyond this, the noise in V would be rounding


def block_kernel(block: PreparedControls) -> Floats:
    """The lower triangle (n, n) of the Gram matrix of a block's partialled columns.

    It is exactly 0 if the free terms span them all.
    """
    gram = block.gram(shortcuts=True)
    if gram.cancelled > _CANCELLED * gram.size:
        gram = block.gram(shortcuts=False)
    return gram.projected


@dataclass(frozen=True)
class Kernels:
    """The blocks' Gram matrices and the response, in r orthonormal coordinates.

    Those span the controls. `beyond` is the sum of squares of the response outside them.
    """

    lower: Sequence[Floats]  # each block's lower triangle (r, r), with the trace `count`
    response: Floats  # (r,)
    beyond: float
    count: int  # k


class _Point:
    """The objective at the logarithms `logs` (blocks,), for the prior's `centre` (blocks,)."""

    def __init__(self, kernels: Kernels, centre: Floats, logs: Floats) -> None:
        self.logs = logs
        self._kernels = kernels
        self._offsets = logs - centre - np.mean(logs - centre)
        self._log_signal = float(special.logsumexp(logs))
        V = np.eye(len(kernels.response), order="F")
        for signal, kernel in zip(np.exp(logs), kernels.lower, strict=True):
            V += signal * kernel
        self._factor, failed = lapack.dpotrf(V, lower=1, overwrite_a=True)
        self.value = np.inf
        if not failed and self._log_signal <= _LARGEST_LOG:
            self._dual = lapack.dpotrs(self._factor, kernels.response, lower=1)[0]
            self._rss = kernels.response @ self._dual + kernels.beyond
            self.value = self._deviance / 2 + self._of_prior

    @property
    def _deviance(self) -> float:
        """The restricted deviance: k log z'V^-1 z + log |V|."""
        log_determinant = 2 * np.log(self._factor.diagonal()).sum()
        return float(self._kernels.count * np.log(self._rss) + log_determinant)

    @property
    def _of_prior(self) -> float:
        """The prior's part of the objective."""
        of_shares = self._offsets @ self._offsets / _SHARE_SPREAD**2
        return float(of_shares + (self._log_signal / _SIGNAL_SPREAD) ** 2) / 2

    @cached_property
    def step(self) -> Floats:
        """Newton's step (blocks,), with the average information for the likelihood's curvature.

        For u = V^-1 z and a_g = exp(t_g) K_g u, and with c = k / z'V^-1 z,

            slope_g = (exp(t_g) tr(V^-1 K_g) - c u'a_g) / 2
            curvature = c (A'V^-1 A - A'u u'A / z'V^-1 z) / 2 + diag(slope)

        The prior adds its own. Curvatures are held above a floor, so that the step goes downhill.
        """
        kernels, signals, dual = self._kernels, np.exp(self.logs), self._dual
        inverse = lapack.dpotri(self._factor, lower=1)[0]
        traces = np.array([_trace_of_product(inverse, kernel) for kernel in kernels.lower])
        images = np.hstack([lower_mul(kernel, dual[:, None]) for kernel in kernels.lower]) * signals
        explained = dual @ images
        precision = kernels.count / self._rss
        slope = (signals * traces - precision * explained) / 2
        information = images.T @ lower_mul(inverse, images)
        information -= np.outer(explained, explained) / self._rss
        curvature = precision * information / 2 + np.diag(slope)

        shares = special.softmax(self.logs)
        slope += self._offsets / _SHARE_SPREAD**2 + shares * self._log_signal / _SIGNAL_SPREAD**2
        curvature += (np.eye(len(shares)) - 1 / len(shares)) / _SHARE_SPREAD**2
        of_signal = np.outer(shares, shares) * (1 - self._log_signal)
        curvature += (of_signal + np.diag(shares) * self._log_signal) / _SIGNAL_SPREAD**2

        values, vectors = np.linalg.eigh(curvature)
        step = -vectors @ (vectors.T @ slope / np.maximum(np.abs(values), _LEAST_CURVATURE))
        return step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)


def _trace_of_product(first: Floats, second: Floats) -> float:
    """The trace of the product of two symmetric matrices, from zero-padded lower triangles."""
    return float(2 * np.einsum("ij,ij->", first, second) - first.diagonal() @ second.diagonal())


def signal_shares(kernels: Kernels, sizes: Floats) -> Floats:
    """The most probable share of the signal (blocks,) for blocks with these numbers of columns.

    A response that is 0 leaves the prior's own shares.
    """
    centre = np.log(sizes) / 2
    logs = special.log_softmax(centre)
    if not (kernels.response.any() or kernels.beyond):
        return np.exp(logs)
    point = _Point(kernels, centre, logs)
    for _ in tracked(range(_MOST_STEPS), "learning the penalties"):
        if np.abs(point.step).max() < _SETTLED:
            return special.softmax(point.logs + point.step)
        shorter = (point.logs + point.step / 2**k for k in range(_MOST_HALVINGS))
        tried = (_Point(kernels, centre, logs) for logs in shorter)
        better = next((other for other in tried if other.value < point.value), None)
        if better is None:
            break
        point = better
    return special.softmax(point.logs)
