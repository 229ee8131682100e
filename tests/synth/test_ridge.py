"""The parts of the default method: its prior, and its regression under one strength."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.linalg import helmert

from hdreg.synth.prior import MarginalLikelihood, prior_scale, processes
from hdreg.synth.ridge import GeneralizedRidge
from tests.oracles import assert_close
from tests.synth.oracles import centred, ridge_regression
from tests.synth.panels import paths

ROWS = centred(np.diff(paths(12, 6)))


def literal_processes(count):
    lags = np.abs(np.subtract.outer(range(count + 1), range(count + 1)))
    difference = np.diff(np.eye(count + 1), axis=0)
    covariances = [difference @ rho**lags @ difference.T for rho in (0.0, 0.5, 0.85)]
    covariances += [rho ** lags[1:, 1:] for rho in (0.0, 0.6, 0.95)]
    return np.array([one / one[0, 0] for one in covariances])


def literal_scale(logs):
    return np.exp(logs[0]) * np.tensordot(np.exp(logs[1:]), literal_processes(5), 1)


def log_density(logs):
    """By Bayes' rule at any covariance: the likelihood times the prior, over the posterior."""
    rows, df, scale = helmert(12) @ ROWS, 5 + 1 + np.exp(logs[0]), literal_scale(logs)
    likelihood = stats.norm.logpdf(rows).sum()
    prior = stats.invwishart.logpdf(np.eye(5), df, scale)
    return likelihood + prior - stats.invwishart.logpdf(np.eye(5), df + 11, scale + rows.T @ rows)


def test_the_six_processes():
    assert_close(processes(7), literal_processes(7))


def test_the_marginal_likelihood_and_its_gradient(rng):
    first, second = rng.normal(size=(2, 7))
    value, gradient = MarginalLikelihood(ROWS).with_gradient(first)
    change = value - MarginalLikelihood(ROWS).with_gradient(second)[0]
    assert_close(change, log_density(first) - log_density(second))
    steps = 1e-5 * np.eye(7)
    assert_close(
        gradient, [(log_density(first + h) - log_density(first - h)) / 2e-5 for h in steps], 1e-7
    )


def test_the_prior_is_the_optimum():
    start = np.append(np.log(5), np.full(6, -2.0))
    best = optimize.minimize(lambda x: 0.005 * np.sum((x - start) ** 2) - log_density(x), start)
    assert_close(prior_scale(ROWS), literal_scale(best.x), 1e-3)


@given(
    donors=st.integers(2, 12),
    earlier=st.integers(0, 15),
    strength=st.sampled_from([0.1, 3.0, 1000.0]),
    seed=st.integers(0, 999),
)
def test_the_loo_residuals_equal_refits(donors, earlier, strength, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(donors, earlier)), rng.normal(size=(donors, 2))
    precisions = rng.uniform(0.1, 1, donors)
    scale = np.tensordot(rng.uniform(0.1, 1, 6), literal_processes(earlier + 2), 1)
    prior, cross = scale[:earlier, :earlier], scale[:earlier, earlier:]
    regression = GeneralizedRidge(x, z, precisions, np.linalg.cholesky(prior), cross)
    fit = regression.mixture(np.array([strength]), np.ones(1), np.zeros(earlier))
    refits = []
    for donor in range(donors):
        rest = np.arange(donors) != donor
        b, _ = ridge_regression(
            x[rest], z[rest], precisions[rest], strength * prior, strength * cross
        )
        refits.append(z[donor] - b[0] - x[donor] @ b[1:])
    assert_close(fit.loo, refits)
    error = precisions @ np.mean(refits, axis=1) ** 2
    assert_close(regression.loo_errors(np.array([strength])), [error])


@given(donors=st.integers(2, 12), earlier=st.integers(1, 15), seed=st.integers(0, 999))
def test_the_treated_leverage_is_the_mean_posterior_variance(donors, earlier, seed):
    rng = np.random.default_rng(seed)
    x, treated = rng.normal(size=(donors, earlier)), rng.normal(size=earlier)
    precisions = rng.uniform(0.1, 1, donors)
    prior = np.tensordot(rng.uniform(0.1, 1, 6), literal_processes(earlier), 1)
    strengths, shares = np.array([0.3, 20.0]), np.array([0.6, 0.4])
    regression = GeneralizedRidge(
        x, np.ones((donors, 1)), precisions, np.linalg.cholesky(prior), np.zeros((earlier, 1))
    )
    X, row = np.column_stack([np.ones(donors), x]), np.append(1, treated)
    variances = [
        row @ np.linalg.solve(X.T * precisions @ X + np.pad(c * prior, (1, 0)), row)
        for c in strengths
    ]
    assert_close(
        regression.mixture(strengths, shares, treated).treated_leverage, shares @ variances
    )
