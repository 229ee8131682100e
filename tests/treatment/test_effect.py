import pickle
import re

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import null_space
from sklearn.linear_model import Lasso

import hdreg
from hdreg import HDOLS, HdregError, compare, hdols, simulate
from hdreg.linalg.partialled import PartialledControls
from hdreg.treatment import confounders, lasso
from hdreg.treatment.adaptive import posterior
from hdreg.treatment.distributions import NormalMixture
from hdreg.treatment.lasso import plug_in_lasso, solve_lasso
from hdreg.treatment.left_out import left_out
from hdreg.treatment.reml import Coordinates
from hdreg.treatment.signal_share import Shares
from tests.cautions import codes, text_of
from tests.oracles import Problem, assert_close, problem
from tests.treatment import oracles

METHODS = ["adaptive", "selection", "randomized"]


def observed(n=60, q=150, seed=0):
    rng = np.random.default_rng(seed)
    data = simulate.covariates(n, q, seed=rng)
    D = 1.5 * data.x1 + rng.normal(size=n)
    y = 2 * D + 2 * data.x1 + 2 * data.x2 + rng.normal(size=n)
    groups = {name: rng.permutation(n) % count for name, count in (("g", 20), ("f", 3), ("t", 7))}
    return data.assign(D=D, y=y, w=rng.uniform(0.5, 2, n), **groups)


def numbers(effect):
    return [effect.estimate, *effect.conf_int(), effect.std_error]


@given(st.integers(0, 9999), st.sampled_from([(40, 10), (20, 50)]), st.floats(0.05, 0.9))
def test_the_lasso_equals_scikit_learns(seed, shape, share):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=shape) + rng.normal(size=(shape[0], 1)), rng.normal(size=shape[0])
    penalties = share * np.abs(X.T @ y).max() * rng.uniform(0.5, 1, shape[1])
    theirs = Lasso(1 / len(y), fit_intercept=False, tol=1e-13, max_iter=10**6).fit(X / penalties, y)
    assert_close(solve_lasso(X.T @ X, X.T @ y, penalties), theirs.coef_ / penalties, 1e-7)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_selection_is_least_squares_on_the_selected(cluster):
    data = observed(n=200)
    effect = hdols("y ~ unpen(D) + x1:x150", data, cluster=cluster).effect(method="selection")
    assert {"x1", "x2"} <= set(effect.selected)
    kind = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data.g}} if cluster else {"cov_type": "HC1"}
    )
    want = smf.ols("y ~ D + " + " + ".join(effect.selected), data).fit(**kind)
    df = want.df_resid  # hdm does not count the treatment
    assert effect.estimate == pytest.approx(want.params["D"], rel=1e-9)
    assert effect.std_error**2 == pytest.approx(want.bse["D"] ** 2 * df / (df + (not cluster)))


def test_the_posterior_equals_direct_integration(rng):
    """Importance sampling of all five nuisance parameters, with tau integrated exactly."""
    k, count = 60, 30_000
    s = np.geomspace(0.02, 1, k)
    shared = 2 * np.sqrt(s) * rng.normal(size=k)
    d, z = shared + rng.normal(size=k), shared + rng.normal(size=k)
    power = rng.choice(list(posterior.POWERS), count, p=list(posterior.POWERS.values()))
    shares = rng.beta(0.5, 0.5, count), rng.beta(*posterior._OUTCOME_SHARE, count)
    a, b = (
        np.where(power == 1, Shares(s).ratios_at(x), Shares(s**2).ratios_at(x))[:, None]
        * s ** power[:, None]
        for x in shares
    )
    rho = np.cos(np.pi * rng.random(count))
    rho = np.where(rng.random(count) < 2 * posterior._ALIGNED, np.sign(rho), rho)[:, None]
    sD = np.sqrt(np.sum(d**2 / (1 + a), axis=1) / rng.chisquare(k, count))[:, None]
    x, w = rho * np.sqrt(a * b) / (1 + a) * d / sD, 1 / (1 + b - rho**2 * a * b / (1 + a))
    dd = w @ d**2
    guess = np.sqrt((w @ z**2 - (w @ (d * z)) ** 2 / dd) / k)
    step = 0.25 * rng.normal(size=count)
    sy = guess * np.exp(step)
    r = z - sy[:, None] * x
    mean = (w * r) @ d / dd
    log = (np.log(w / (1 + a)).sum(axis=1) - np.log(dd)) / 2 - (k - 1) * np.log(sy)
    log -= (np.sum(w * r**2, axis=1) - mean**2 * dd) / (2 * sy**2) - step**2 / (2 * 0.25**2)
    log -= k / 2 * np.log(np.sum(d**2 / (1 + a), axis=1))
    mass = np.exp(log - log.max())
    want = NormalMixture(mass / mass.sum(), mean, sy / np.sqrt(dd), 1.0, 1e9).interval(0.1)
    found = posterior.posterior(Coordinates(s, np.column_stack([d, z]), k))
    got = NormalMixture(found.mass, found.mean, np.sqrt(found.variance), 1.0, 1e9).interval(0.1)
    assert got == pytest.approx(want, abs=0.03 * (want[1] - want[0]))


@pytest.mark.parametrize("size", [1, 3])
def test_the_randomized_adjustment_leaves_out_as_refits_do(size):
    p, groups = problem("wide"), np.arange(24) // size
    design = HDOLS(p.y, p.W).fit()._est.design
    values, vectors = design.spectrum()
    clusters = groups if size > 1 else None
    found = left_out(design, vectors, (values / (values + 9))[None], p.y[:, None], clusters)
    ridge = Problem(p.y, p.W, p.T[:, :0], ridge=9.0)
    refits = [p.W[i] @ ridge.rows(groups != groups[i]).solve() for i in range(24)]
    assert_close(found[0, :, 0], p.y - refits)


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([20, 150]), st.sampled_from([None, "g", "g + t"]))
def test_units_order_and_absorbing_change_nothing(seed, q, cluster):
    data, rng = observed(q=q, seed=seed), np.random.default_rng(seed)
    other = data.sample(frac=1, random_state=seed).assign(
        y=lambda d: 1e3 * d.y + 9, D=lambda d: d.D / 50
    )
    other.iloc[:, :q] *= 10 ** rng.uniform(-5, 5, q)
    options = {"cluster": cluster, "weights": "w"}
    first = hdols(f"y ~ unpen(D) + x1:x{q} | f", data, **options).effects()
    second = hdols(
        f"y ~ unpen(C(f) + D) + cols(x{q}, x1)", other.iloc[:, ::-1], ridge=2.0, **options
    )
    second = pickle.loads(pickle.dumps(second.effects("D")))
    for method in METHODS:
        assert_close(np.array(numbers(second[method])) / 5e4, numbers(first[method]), 1e-6)
        assert set(second[method].selected) == set(first[method].selected)


def test_storages_and_screening_change_nothing(monkeypatch):
    data = observed(q=400)
    W, T = data.iloc[:, :400].to_numpy(), np.column_stack([np.ones(60), data.D])
    want = HDOLS(data.y, W, T).fit().effects().table
    assert want.selected["adaptive"] >= 2
    monkeypatch.setattr(confounders, "_ALL_AT_ONCE", 0)
    for held in (W, sp.csr_matrix(W), da.from_array(W, chunks=(-1, 200))):
        assert_close(
            HDOLS(data.y, held, T).fit().effects().table.iloc[:, :6], want.iloc[:, :6], 1e-7
        )


def test_tall_data_is_near_least_squares_and_needs_no_square_matrix():
    data = observed(n=20_000, q=10)
    previous = hdreg.set_memory_limit("100MB")
    try:
        res = hdols("y ~ unpen(D) + x1:x10", data)
        assert_close(res.effect().conf_int(), res.conf_int().loc["D"], 1e-3)
    finally:
        hdreg.set_memory_limit(previous)


@pytest.mark.slow
def test_the_adaptive_effect_is_calibrated_where_the_fits_own_interval_fails():
    """Under dense confounding, the p-value of the true effect as a normal score."""
    scores, own_covers = [], []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        W = rng.normal(size=(60, 180))
        shared = W.sum(axis=1) / np.sqrt(180)
        D = shared + rng.normal(size=60)
        res = HDOLS(shared + rng.normal(size=60), W, np.c_[np.ones(60), D]).fit()
        scores.append(stats.norm.isf(res.effect().pvalue / 2))
        own_covers.append(res.pvalues.iloc[1] > 0.05)
    lower, upper = stats.chi2.interval(0.999, len(scores))
    assert lower < np.sum(np.square(scores)) < upper
    assert np.mean(own_covers) < 0.5


def test_cautions(rng):
    def effect(W, D, method="adaptive", **options):
        y = D + rng.normal(size=len(D))
        res = HDOLS(y, W, np.column_stack([np.ones(len(D)), D])).fit(**options)
        return res.effect(method=method)

    W, noise = rng.normal(size=(200, 400)), rng.normal(size=200)
    W = (W - W.mean(axis=0)) / W.std(axis=0)
    weakest = np.linalg.svd(W)[0][:, -30:-1].sum(axis=1)
    assert codes(effect(W, noise)) == codes(effect(W, noise, "randomized")) == []
    assert "weak_directions" in codes(effect(W, 3 * weakest + noise))
    assert "nearly_determined" in codes(effect(W, W.sum(axis=1) + noise))
    assert "nearly_determined" in codes(effect(W, 30 * W[:, 0] + noise, "selection"))
    assert "not_randomized" in codes(effect(W, W[:, 0] + noise, "randomized"))
    clustered = effect(W, noise, cluster=np.arange(200) % 8)
    assert "only 8 clusters" in text_of(clustered, "few_clusters")
    even = null_space(np.ones((1, 40))) @ np.linalg.qr(rng.normal(size=(4000, 39)))[0].T
    assert "prior_decides" in codes(effect(even, noise[:40]))


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ D + x1:x150", ("D",), "is penalized"),
        ("y ~ unpen(D + x1) + x2:x150", (), "ambiguous"),
        ("y ~ unpen(D) + x1:x150", ("D", "lasso"), "not known. Use one of 'adaptive'"),
        ("y ~ unpen(D) + I(2 * D) + x1:x150", (), "determine 'D' exactly"),
    ],
)
def test_refusals(formula, arguments, message):
    with pytest.raises(HdregError, match=message):
        hdols(formula, observed()).effect(*arguments)


def test_side_by_side():
    res = hdols("y ~ unpen(D) + x1:x150", observed())
    effects, plain = res.effects(), hdols("y ~ unpen(D)", observed(), cov_type="HC2")
    assert_close(effects["no controls"].conf_int(), plain.conf_int().loc["D"])
    assert_close(effects["fit"].conf_int(), res.conf_int().loc["D"])
    assert_close(numbers(effects["adaptive"]), numbers(res.effect()))
    assert res.effect().conf_int(res.effect().pvalue).lower == pytest.approx(0, abs=1e-6)
    table = compare([effects, res.debiased()]).to_frame()
    assert list(table.loc["Method"]) == [*effects, "debiased"]
    assert table.loc["D", "selection"].startswith(f"{effects['selection'].estimate:.3f}")
    segments = effects.plot().collections[0].get_segments()
    assert_close([s[:, 0] for s in segments], effects.table[["ci_lower", "ci_upper"]])
    assert_close(res.effect().plot().lines[-1].get_xdata(), res.effect().conf_int())
    plt.close("all")


def test_a_single_treated_row_or_cluster_gets_a_caution():
    data = observed().assign(D=1.0 * (np.arange(60) == 0))
    effect = hdols("y ~ unpen(D) + x1:x150", data).effect(method="randomized")
    assert np.isnan(effect.conf_int()).all() and codes(effect)[-1] == "undefined_error"
    assert "a dummy is 1 in just one" in text_of(effect, "undefined_error")
    effect = hdols("y ~ unpen(D) | g", data, cluster="g").effect(method="selection")
    assert codes(effect)[-1] == "vanishing_error"


def test_a_treatment_by_cluster_allows_for_shocks_in_the_second_way(rng):
    """The effect varies by year, so the mean of ten years' effects is all that the data show."""
    unit, year = np.divmod(np.arange(600), 10)
    D, by_year = 1.0 * (unit % 2), rng.normal(size=10)
    data = simulate.covariates(600, 5, seed=rng).assign(D=D, unit=unit, year=year)
    data["y"] = D * by_year[year] + 0.05 * rng.normal(size=600)
    effect = hdols("y ~ unpen(D) + x1:x5 | year", data, cluster="unit + year").effect()
    wanted = stats.ttest_1samp(by_year, 0).confidence_interval()
    assert effect.conf_int() == pytest.approx(wanted, abs=0.1 * np.ptp(wanted))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("control", [0, 3])
def test_an_outcome_without_noise_gives_the_exact_effect_and_a_caution(method, control):
    """In a wide design. A tall one goes through cross products, and keeps only half the digits."""
    data = observed().assign(y=lambda d: 7 + 2.5 * d.D + control * d.x2)
    effect = hdols("y ~ unpen(D) + x1:x150", data).effect(method=method)
    if method == "randomized" and control:  # a freed control is not quite fitted there
        assert effect.conf_int() == pytest.approx([2.5, 2.5], abs=1e-5)
    else:
        assert effect.conf_int() == pytest.approx([2.5, 2.5], abs=1e-9)
        assert codes(effect)[-1] == "no_noise"
        assert effect.std_error == 0 or method != "adaptive"


def test_a_caution_has_the_share_of_the_treatment_that_the_selected_leave():
    data = observed(n=200, q=20).assign(D=lambda d: 3 * d.x1 + 0.3 * d.x20 * d.x19)
    effect = hdols("y ~ unpen(D) + x1:x20", data).effect(method="selection")
    left = 1 - smf.ols("D ~ " + " + ".join(effect.selected), data).fit().rsquared
    assert codes(effect)[0] == "nearly_determined"
    assert f"they leave {left:.2%} of" in text_of(effect, "nearly_determined")


@pytest.mark.parametrize(("n", "cautioned"), [(49, True), (50, False)])
def test_selecting_over_a_fifth_as_many_controls_as_rows_gets_a_caution(n, cautioned):
    data = observed(n=n, q=2).assign(y=lambda d: d.y - 2 * d.x2)
    copies = {f"x{j}": j * data.x1 for j in range(2, 11)}
    effect = hdols("y ~ unpen(D) + x1:x10", data.assign(**copies)).effect(method="selection")
    assert len(effect.selected) == 10
    assert ("many_selected" in codes(effect)) == cautioned


def test_too_few_rows_or_clusters_are_refused():
    data = observed(n=60, q=20).assign(c=np.arange(60) % 5, B=lambda d: 1.0 * (d.c < 2))
    with pytest.raises(HdregError, match="needs 5 more clusters .* and has 4 more"):
        hdols("y ~ unpen(B) + x1:x20", data, cluster="c").effect()
    with pytest.raises(HdregError, match="fit every row"):
        hdols("y ~ unpen(D + x2) + x1", data[:4].assign(y=lambda d: 99 * d.x1 + d.x3)).effect(
            "D", "selection"
        )


def test_summaries_name_the_level_and_count_the_controls_that_they_leave_out():
    data = observed(q=2)
    copies = {f"x{j}": j * data.x1 for j in range(2, 12)}
    effects = hdols("y ~ unpen(D) + x1:x11", data.assign(**copies)).effects(alpha=0.1)
    text = str(effects["selection"].summary(0.2))
    assert "80% interval" in text and "x8 and 3 more" in text
    assert re.search(r"\[0\.05 +0\.95\]", str(effects))
    assert "90%" in effects.plot().get_xlabel()
    plt.close("all")


def test_the_plot_has_the_interval_of_every_level():
    effect = hdols("y ~ unpen(D) + x1:x20", observed(q=20)).effect(method="selection")
    ax = effect.plot(0.002)
    ends, levels = ax.lines[1].get_xydata().T
    assert_close(levels, 2 * stats.norm.sf(np.abs(ends - effect.estimate) / effect.std_error))
    assert levels.min() == 0.001 and ax.lines[2].get_label().startswith("99.8% interval")
    plt.close("all")


@pytest.mark.parametrize("seed", [16, 75, 77, 185, 550])
def test_a_lasso_whose_rounds_cycle_gives_the_last_of_fifteen(seed):
    """With these heavy tails, cycles of two or three rounds begin in each of the first four."""
    rng = np.random.default_rng(seed)
    W, T = rng.standard_t(3, (30, 20)), np.ones((30, 1))
    y = W[:, :4].sum(axis=1) + rng.standard_t(2, 30)
    controls = PartialledControls(HDOLS(y, W, T).fit(standardize=True)._est.design.controls)
    assert list(plug_in_lasso(controls, y).selected) == list(oracles.plug_in_lasso(y, W, T, None))


def test_the_degrees_of_freedom_stay_below_the_directions_that_are_left(rng):
    """Twelve cluster means, less six free terms, leave six directions."""
    unit = np.arange(36) // 3
    data = simulate.covariates(12, 8, seed=rng).iloc[unit].reset_index(drop=True)
    data = data.assign(unit=unit, D=1.0 * (unit % 2), y=rng.normal(size=36))
    effect = hdols("y ~ unpen(D + x1:x5) + x6:x8", data, cluster="unit").effect("D")
    assert np.ptp(effect.conf_int()) / effect.std_error == pytest.approx(2 * stats.t.isf(0.025, 5))


def test_a_treatment_that_many_weak_controls_determine_is_refused():
    """None of them stands out to be freed, but the rows beyond their reach show no noise."""
    data = simulate.covariates(130, 60, seed=0)
    data = data.assign(D=data.sum(axis=1), y=np.sin(np.arange(130)))
    with pytest.raises(HdregError, match="determine 'D' exactly"):
        hdols("y ~ unpen(D) + x1:x60", data).effect()


def test_many_clusters_beside_many_effects_respect_the_memory_limit(rng):
    data = observed(n=1200, q=3).assign(pair=np.arange(1200) // 2, place=rng.permutation(1200) % 90)
    res = hdols("y ~ unpen(D) + x1:x3 | place", data, cluster="pair")
    previous = hdreg.set_memory_limit("2MB")
    try:
        with pytest.raises(hdreg.SizeError, match="Relating 600 clusters to 90 unpenalized"):
            res.effect()
    finally:
        hdreg.set_memory_limit(previous)


@pytest.mark.parametrize("size", [1, 10])
def test_the_lassos_first_penalty_is_half_the_plug_in_one(size, rng, monkeypatch):
    """A selection seldom shows a small change in the penalty."""
    W, y, T = rng.normal(size=(60, 5)), rng.normal(size=60), np.ones((60, 1))
    clusters, given, solve = np.arange(60) // size, [], lasso.lasso_support
    monkeypatch.setattr(lasso, "lasso_support", lambda *x: given.append(x[2]) or solve(*x))
    controls = PartialledControls(HDOLS(y, W, T).fit(standardize=True)._est.design.controls)
    plug_in_lasso(controls, y, clusters if size > 1 else None)
    scores = stats.zscore(W, ddof=1).T * oracles.residual(y, T, W)
    loadings = np.linalg.norm(scores @ oracles.summing(clusters, 60), axis=1)
    level = 1.1 * stats.norm.isf(0.1 / np.log(60 // size) / 10)
    assert_close(given[0], level * loadings / 2)
