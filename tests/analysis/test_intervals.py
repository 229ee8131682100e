"""The bias-aware interval, diagnostics and jackknife+."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import null_space

from hdreg import HDOLS, HdregWarning, OptionError, hdols, simulate
from hdreg.analysis.bias_bound import half_width
from tests.oracles import KINDS, VARIANTS, assert_close, literal_reml, problem
from tests.treatment.studies import confounded


def test_debiased_and_bias_aware_intervals_cover_where_the_plain_one_fails(rng):
    hits = []
    for _ in range(150):
        res = confounded(rng).fit()
        bounds = res.conf_int().loc["t2"], res.debiased().conf_int()
        hits.append([a < 2 < b for a, b in (*bounds, res.conf_int(bias_bound=1).loc["t2"])])
    plain, debiased, aware = np.mean(hits, axis=0)
    assert plain < 0.4 and debiased > 0.9 and aware > 0.9


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
def test_the_bias_aware_interval_is_a_noncentral_f_quantile(weighted, ridge):
    p = problem("wide", weighted, ridge)
    p.y += 8 * p.T[:, 1]
    res = p.fit()
    error, norm = res.bse["t2"], np.linalg.norm(p.coefficient_map()[1] @ p.W)
    half = error * stats.ncf.ppf(0.9, 1, res.df_inference, (3 * norm / error) ** 2) ** 0.5
    assert_close(
        res.conf_int(0.1, bias_bound=3).loc["t2"], res.params["t2"] + np.r_[-half, half], 1e-7
    )
    assert_close(res.conf_int(bias_bound=0), res.conf_int())
    assert res.conf_int(bias_bound=res.max_bias_bound()).loc["t2", 0] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("df", [2.5, 40, 1e5])
@pytest.mark.parametrize("shift", [29.0, 31.0, 5e3])
def test_large_bias_bounds_keep_their_level(df, shift):
    critical = half_width(1.0, df, shift, 0.05)

    def integrand(z):
        return stats.norm.pdf(z) * stats.chi2.sf(df * ((z + shift) / critical) ** 2, df)

    assert integrate.quad(integrand, -9, 9, limit=200)[0] == pytest.approx(0.95, abs=1e-6)


def test_bias_bounds_where_there_is_no_bias_or_no_effect(tall):
    res = hdols("y ~ unpen(D) + x1:x8", tall)
    assert_close(res.conf_int(bias_bound=1e9), res.conf_int())
    assert res.max_bias_bound() == np.inf
    assert hdols("age ~ unpen(D) + x1:x8", tall).max_bias_bound() == 0


@pytest.mark.parametrize("kind", ["wide", "repeated rows", "tall"])
def test_diagnostics_from_their_definitions(kind):
    p = problem(kind)
    found, a = p.fit().diagnostics(), p.coefficient_map()[1]
    assert_close(found.weights, a)
    assert found.effective_n == pytest.approx(np.abs(a).sum() ** 2 / (a @ a))
    assert found.imbalance_norm == pytest.approx(np.linalg.norm(a @ p.W), abs=1e-12)
    gap = p.W[p.T[:, 1] == 1].mean(axis=0) - p.W[p.T[:, 1] == 0].mean(axis=0)
    table = found.imbalance.loc[[f"x{j + 1}" for j in range(p.W.shape[1])]]
    assert_close(table.T, np.array([gap, a @ p.W]) / p.W.std(axis=0, ddof=1))
    changes = np.array([p.without_rows(i).solve()[1] - a @ p.y for i in range(24)])
    assert_close(found.influence.change, changes[np.argsort(-np.abs(changes))])
    Q = null_space(p.T.T)
    noise = literal_reml(Q.T @ p.W @ p.W.T @ Q, Q.T @ p.y)[1]
    assert found.reml_sigma2 == pytest.approx(noise, rel=1e-4)


def test_the_predictability_test_has_its_size():
    frames = (simulate.treatment(30, 60, "normal", seed=seed) for seed in range(400))
    fits = (HDOLS(f.y, f.iloc[:, 2:].to_numpy(), np.c_[np.ones(30), f.D]).fit() for f in frames)
    rejections = sum(res.diagnostics().controls_predict_treatment for res in fits)
    assert stats.binomtest(rejections, 400, 0.05).pvalue > 0.001


def test_the_summary_warns_of_a_predictable_treatment_whatever_the_row_order(wide, rng):
    wide[[f"x{j}" for j in range(1, 61)]] += 0.4 * wide[["D"]].to_numpy()
    res, shuffled = (
        hdols("y ~ unpen(D) + x1:x60", d) for d in (wide, wide.sample(frac=1, random_state=1))
    )
    assert "- Caution: The controls predict 'D'" in str(res.summary())
    assert "effect()" in str(res.summary()) and "debiased" not in str(res.summary())
    assert res.diagnostics().predictability_pvalue == shuffled.diagnostics().predictability_pvalue


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", KINDS)
def test_jackknife_plus_equals_refits(kind, weighted, ridge, rng):
    p = problem(kind, weighted, ridge)
    new, m = rng.normal(size=(3, p.X.shape[1])), p.T.shape[1]
    refits = np.array([p.without_rows(i).solve() for i in range(24)])
    misses, predictions = np.abs(p.y - (p.X * refits).sum(axis=1)), new @ refits.T
    prediction = p.fit().get_prediction(new[:, m:], new[:, :m])
    frame = prediction.summary_frame(0.1)
    assert_close(prediction.predicted_mean, new @ p.solve())
    assert_close(frame["mean"], new @ p.solve())
    assert_close(frame.obs_ci_lower, np.sort(predictions - misses)[:, 1])  # floor(0.1 * 25) = 2
    assert_close(frame.obs_ci_upper, np.sort(predictions + misses)[:, 22])  # ceil(0.9 * 25) = 23


def test_too_few_rows_for_the_level(wide):
    prediction = hdols("y ~ x1:x60", wide).get_prediction(wide.head(2))
    with pytest.warns(HdregWarning, match="too few"):
        assert np.isinf(prediction.summary_frame(0.01).obs_ci_upper).all()


def test_diagnostics_without_a_treatment_hold_the_noise_variance(wide):
    found = hdols("y ~ x1:x60", wide).diagnostics()
    with_constant = hdols("y ~ 0 + unpen(one) + x1:x60", wide.assign(one=1.0))
    assert found.reml_sigma2 == pytest.approx(with_constant.diagnostics().reml_sigma2)
    assert "REML noise variance" in str(found)
    with pytest.raises(OptionError, match="no treatment"):
        _ = found.imbalance


@pytest.mark.parametrize("method", ["effect", "effects", "debiased", "ritest", "diagnostics"])
def test_a_treatments_values_are_refused_with_its_name(wide, method):
    res = hdols("y ~ unpen(D) + x1:x60", wide)
    for given in (wide.D, wide[["D"]], wide.D.to_numpy()):
        with pytest.raises(OptionError, match="treatment='D'"):
            getattr(res, method)(given)
