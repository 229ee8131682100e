"""The time-series model that the ridge shrinks towards, fitted to the donors' first differences.

The covariance of a donor's p differences has an inverse-Wishart prior with the scale Psi (p, p), on
nu = p + 1 + excess degrees of freedom. Its mean, Psi / excess, mixes the correlation matrices of
six simple processes in positive shares. The vector `logs` (7,) holds the logarithms of the excess
and of those shares, and is chosen by marginal likelihood. See docs/methods.md, "The ridge".
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy import special

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats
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


def processes(count: int) -> Floats:
    """The correlation matrices (6, count, count) of successive differences under each process.

    In the first three, the levels are AR(1), so that at the lag k the differences' autocovariance
    is proportional to 2 rho^k - rho^(k + 1) - rho^|k - 1|. In the others, the differences
    themselves are AR(1), with the autocorrelation rho^k.
    """
    require_memory(120.0 * count**2, f"A prior over {count + 1:,} periods", "Use fewer periods.")
    lags = np.arange(count)
    of_levels = [
        2 * rho**lags - rho ** (lags + 1) - rho ** np.abs(lags - 1) for rho in _LEVEL_PERSISTENCE
    ]
    of_growth = [rho**lags for rho in _GROWTH_PERSISTENCE]
    return np.array([scipy.linalg.toeplitz(row / row[0]) for row in [*of_levels, *of_growth]])


def _log_determinant_and_inverse(matrix: Floats) -> tuple[float, Floats]:
    """The log determinant and the inverse of a positive definite matrix, by Cholesky's factor."""
    factor = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
    inverse = mirror(scipy.linalg.lapack.dpotri(factor, lower=1)[0])
    return 2 * float(np.log(factor.diagonal()).sum()), inverse


class MarginalLikelihood:
    """The likelihood of `logs` for centred normal rows (N, p), averaged over their covariance."""

    def __init__(self, rows: Floats) -> None:
        self._n = len(rows) - 1  # centring took one
        self._p = rows.shape[1]
        self._products = mul(rows.T, rows)
        self._processes = processes(self._p).reshape(-1, self._p**2)

    def scale(self, logs: Floats) -> Floats:
        """The prior's scale Psi (p, p): the excess times the sum of share_k * correlations_k."""
        return mul(self._processes.T, np.exp(logs[0] + logs[1:])).reshape(self._p, self._p)

    def with_gradient(self, logs: Floats) -> tuple[float, Floats]:
        """The log marginal likelihood, but for a constant, and its gradient (7,) in `logs`.

        With S the rows' cross products and n = N - 1, it is

        log Gamma_p((nu + n) / 2) - log Gamma_p(nu / 2) + nu/2 log|Psi| - (nu + n)/2 log|Psi + S|.

        Its derivative in Psi is (nu Psi^-1 - (nu + n) (Psi + S)^-1) / 2. Each share acts through
        its own term of Psi. The excess acts through all those terms, and through nu.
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


def prior_scale(rows: Floats) -> Floats:
    """The scale Psi (p, p) that maximizes the marginal likelihood of the donors' differences.

    `rows` (N, p) must be centred, with a mean square near 1, as the start and the bounds of the
    search assume. A weak pull to the start settles what the likelihood leaves open.
    """
    from scipy.optimize import minimize

    likelihood = MarginalLikelihood(rows)
    shares = len(_LEVEL_PERSISTENCE) + len(_GROWTH_PERSISTENCE)
    start = np.append(np.log(rows.shape[1]), np.full(shares, _LOG_SHARE_START))

    def loss(logs: Floats) -> tuple[float, Floats]:
        """The pull's penalty less the log marginal likelihood, and the gradient of that."""
        value, gradient = likelihood.with_gradient(logs)
        away = logs - start
        return _PULL_TO_START * (away @ away) / 2 - value, _PULL_TO_START * away - gradient

    bounds = [_LOG_EXCESS_RANGE, *[_LOG_SHARE_RANGE] * shares]
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH)
    optimum = _polished(best.x, lambda logs: loss(logs)[1], np.array(bounds))
    return likelihood.scale(optimum)


def _polished(logs: Floats, gradient: Callable[[Floats], Floats], bounds: Floats) -> Floats:
    """The search's optimum `logs`, refined by one Newton step towards a zero of the `gradient`.

    A search by values stops at half the digits, where the units' order shows. The step moves only
    the entries strictly within their `bounds` (7, 2), with a Hessian from forward differences. A
    long step is no mere refinement, and is not taken.
    """
    inside = (bounds[:, 0] < logs) & (logs < bounds[:, 1])
    if not inside.any():
        return logs
    steps = _NEWTON_PROBE * np.eye(len(logs))[inside]
    slope = gradient(logs)[inside]
    hessian = np.array([gradient(logs + step)[inside] - slope for step in steps]) / _NEWTON_PROBE
    change = np.zeros(len(logs))
    change[inside] = np.linalg.lstsq(hessian.T, slope, rcond=None)[0]
    if np.abs(change).max() < _LONGEST_NEWTON_STEP:
        return logs - change
    return logs
