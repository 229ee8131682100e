import numpy as np
import pytest

from hdreg import HdregError, hdols, simulate
from tests.oracles import assert_close


def test_the_covariate_models_have_their_spectra():
    def spectrum(model):
        return np.linalg.svd(simulate.covariates(40, 40, model, seed=1), compute_uv=False) ** 2

    assert_close(spectrum("geometric"), 0.95 ** np.arange(1, 41))
    assert_close(spectrum("spiked")[5:], np.ones(35))
    assert 50 < np.sum(spectrum("spiked")[:5] - 1) < 100


def test_seeds_repeat_and_sigma_zero_gives_the_mean():
    noisy, again, mean = (simulate.treatment(effect=3, sigma=s, seed=5) for s in (1, 1, 0))
    assert noisy.equals(again) and noisy.drop(columns="y").equals(mean.drop(columns="y"))
    assert_close(mean.y, 1 + 3 * mean.D + mean.loc[:, "x1":].sum(axis=1) / 10)


def test_the_exact_bias_is_the_mean_error_of_refits(rng):
    frame = simulate.regression(20, 40, sigma=0, seed=2)
    res = hdols("y ~ .", frame)
    outcomes = frame.y.to_numpy()[:, None] + 2 * rng.normal(size=(20, 20_000))
    params, sigma2 = simulate.refit(res, outcomes)
    assert (abs(sigma2.mean() - 4 - simulate.exact_bias(res, frame.y)) < 4 * sigma2.sem()).all()
    one = hdols("y ~ .", frame.assign(y=outcomes[:, 7]))
    assert_close(params.loc[7], one.params)
    assert_close(sigma2.loc[7], one.sigma2)


def test_bad_arguments():
    with pytest.raises(HdregError, match="q >= n"):
        simulate.covariates(9, 5, "spiked")
    with pytest.raises(HdregError, match="'geometric'"):
        simulate.regression(model="flat")
    with pytest.raises(HdregError, match="80 fitted rows"):
        simulate.exact_bias(hdols("y ~ .", simulate.regression(seed=0)), [1.0])
