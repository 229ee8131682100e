"""The time-series model that the ridge shrinks towards, fitted to the donors' first differences.

Their covariance across periods has an inverse-Wishart prior on p + 1 + excess degrees of freedom.
Its scale is a positive mix of six simple processes, and all are chosen by marginal likelihood.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy import special

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mirror, mul

_LEVEL_PERSISTENCE = (0.0, 0.5, 0.85)  # autoregressions of the levels; the first is white noise
_GROWTH_PERSISTENCE = (0.0, 0.6, 0.95)  # and of the differences; the first is a random walk
_LOG_EXCESS_RANGE = (-3.0, 9.0)
_LOG_SHARE_RANGE = (-12.0, 5.0)
_LOG_SHARE_START = -2.0
_PULL_TO_START = 0.01  # on each logarithm: it settles those that the likelihood leaves open
_SEARCH = {"ftol": 0.0, "gtol": 1e-8, "maxiter": 200, "maxcor": 30}
_NEWTON_PROBE = 1e-5
_LONGEST_NEWTON_STEP = 0.01


def processes(count: int) -> Array:
    """The correlation matrix of `count` successive differences, for each process."""
    require_memory(120.0 * count**2, f"A prior over {count + 1:,} periods", "Use fewer periods.")
    lags = np.arange(count)
    of_levels = [
        2 * rho**lags - rho ** (lags + 1) - rho ** np.abs(lags - 1) for rho in _LEVEL_PERSISTENCE
    ]
    of_growth = [rho**lags for rho in _GROWTH_PERSISTENCE]
    return np.array([scipy.linalg.toeplitz(row / row[0]) for row in [*of_levels, *of_growth]])


def _log_determinant_and_inverse(matrix: Array) -> tuple[float, Array]:
    factor = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
    inverse = mirror(scipy.linalg.lapack.dpotri(factor, lower=1)[0])
    return 2 * float(np.log(factor.diagonal()).sum()), inverse


class MarginalLikelihood:
    """Of centred rows, as a function of the logarithms of the excess and of the six shares."""

    def __init__(self, rows: Array) -> None:
        self._n = len(rows) - 1  # centring took one
        self._p = rows.shape[1]
        self._products = mul(rows.T, rows)
        self._processes = processes(self._p).reshape(-1, self._p**2)

    def scale(self, logs: Array) -> Array:
        """Psi: the excess times the prior mean of the covariance."""
        return mul(self._processes.T, np.exp(logs[0] + logs[1:])).reshape(self._p, self._p)

    def with_gradient(self, logs: Array) -> tuple[float, Array]:
        """Its logarithm, but for a constant. With S the rows' cross products, that is

        log Gamma_p((nu + n) / 2) - log Gamma_p(nu / 2) + nu/2 log|Psi| - (nu + n)/2 log|Psi + S|.
        """
        excess = np.exp(logs[0])
        prior_df = self._p + 1 + excess
        posterior_df = prior_df + self._n
        scale = self.scale(logs)
        prior_log, prior_inverse = _log_determinant_and_inverse(scale)
        posterior_log, posterior_inverse = _log_determinant_and_inverse(scale + self._products)
        prior_halves = (prior_df - np.arange(self._p)) / 2
        posterior_halves = prior_halves + self._n / 2

        gammas = np.sum(special.gammaln(posterior_halves) - special.gammaln(prior_halves))
        value = gammas + (prior_df * prior_log - posterior_df * posterior_log) / 2

        by_scale = (prior_df * prior_inverse - posterior_df * posterior_inverse) / 2
        by_shares = np.exp(logs[0] + logs[1:]) * mul(self._processes, by_scale.ravel())
        digammas = np.sum(special.digamma(posterior_halves) - special.digamma(prior_halves))
        by_df = (digammas + prior_log - posterior_log) / 2
        return float(value), np.append(excess * by_df + by_shares.sum(), by_shares)


def prior_scale(rows: Array) -> Array:
    """For centred rows of differences, whose entries have a mean square near 1."""
    from scipy.optimize import minimize

    likelihood = MarginalLikelihood(rows)
    shares = len(_LEVEL_PERSISTENCE) + len(_GROWTH_PERSISTENCE)
    start = np.append(np.log(rows.shape[1]), np.full(shares, _LOG_SHARE_START))

    def loss(logs: Array) -> tuple[float, Array]:
        value, gradient = likelihood.with_gradient(logs)
        away = logs - start
        return _PULL_TO_START * (away @ away) / 2 - value, _PULL_TO_START * away - gradient

    bounds = [_LOG_EXCESS_RANGE, *[_LOG_SHARE_RANGE] * shares]
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH)
    return likelihood.scale(_polished(best.x, lambda logs: loss(logs)[1], np.array(bounds)))


def _polished(logs: Array, gradient: Callable[[Array], Array], bounds: Array) -> Array:
    """A Newton step. A search by values stops at half the digits, where the units' order shows."""
    free = (bounds[:, 0] < logs) & (logs < bounds[:, 1])
    if not free.any():
        return logs
    steps = _NEWTON_PROBE * np.eye(len(logs))[free]
    slope = gradient(logs)[free]
    hessian = np.array([gradient(logs + step)[free] - slope for step in steps]) / _NEWTON_PROBE
    change = np.zeros(len(logs))
    change[free] = np.linalg.lstsq(hessian.T, slope, rcond=None)[0]
    return logs - change if np.abs(change).max() < _LONGEST_NEWTON_STEP else logs
