"""`effect.sensitivity()` and `effect.ritest()`, against literal formulas and their purpose."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf

from hdreg import HDOLS, IdentificationError, OptionError, hdols
from hdreg.checks.draws import shuffles
from tests.cautions import codes
from tests.oracles import assert_close
from tests.series import series
from tests.treatment import omitted_oracles, oracles
from tests.treatment.comparisons import fit
from tests.treatment.studies import STUDIES, Study


def unit(sensitivity):
    """The bias is this times sqrt(r2_y r2_d / (1 - r2_d))."""
    return sensitivity.bias(0.5, 1.0)


def bounds_at(r2_d, r2_y, k=1):
    """Cinelli and Hazlett's bounds for a confounder that is k times as strong as the benchmark."""
    collider = k * r2_d**2 / ((1 - k * r2_d) * (1 - r2_d))
    of_outcome = (k**0.5 + collider**0.5) ** 2 / (1 - collider) * r2_y / (1 - r2_y)
    return [k * r2_d / (1 - r2_d), of_outcome]


def partial_r2(fitted, name):
    return fitted.tvalues[name] ** 2 / (fitted.tvalues[name] ** 2 + fitted.df_resid)


class TestSensitivity:
    @pytest.mark.parametrize("method", ["adaptive", "selection", "randomized"])
    def test_least_squares_gives_the_scale_and_the_bounds_of_sensemakr(self, method):
        study = Study(q=8, weighted=True)
        effect = fit(study).effect(method=method)
        controls = effect.selected if method == "selection" else [f"x{j + 1}" for j in range(8)]

        def wls(left, *more):
            formula = f"{left} ~ {' + '.join({*controls, *more})}"
            return smf.wls(formula, study.frame, weights=study.frame["w"]).fit()

        sensitivity = effect.sensitivity("x7")
        outcome = wls("y", "D")
        assert unit(sensitivity) == pytest.approx(outcome.bse["D"] * outcome.df_resid**0.5)
        strength = partial_r2(wls("D", "x7"), "x7"), partial_r2(wls("y", "D", "x7"), "x7")
        assert_close(sensitivity.bounds[["r2_d", "r2_y"]].iloc[0], bounds_at(*strength))

    @pytest.mark.parametrize("method", ["adaptive", "randomized"])
    @pytest.mark.parametrize("study", [STUDIES[k] for k in (0, 2, 4, 10)], ids=str)
    def test_a_benchmark_among_many_controls_is_measured_in_the_mixed_model(self, study, method):
        effect = fit(study).effect("D", method)
        strong = [int(name[1:]) - 1 for name in effect.selected]
        clustered = method == "adaptive"
        strength = omitted_oracles.benchmark_strength(study.arrays, [1, 3], strong, clustered)
        bounds = effect.sensitivity("x2 + x4", kd=1e-3, ky=1e-3).bounds
        assert_close(bounds[["r2_d", "r2_y"]].iloc[0], bounds_at(*strength, 1e-3), 1e-6)

    @pytest.mark.parametrize("study", [STUDIES[k] for k in (0, 4, 10)], ids=str)
    def test_the_adaptive_scale_is_the_posteriors(self, study):
        wanted = oracles.adaptive(study.arrays).posterior
        scale = np.exp(wanted.mass @ wanted.log_noise_ratio)
        assert unit(fit(study).effect("D").sensitivity()) == pytest.approx(scale, rel=2e-3)

    def test_the_randomized_scale_is_that_of_the_adjusted_residual(self):
        study = Study(q=60, confounded=False, units=12)
        v = oracles.residual(study.arrays["D"], study.arrays.T)
        wanted = np.linalg.norm(oracles.adjustment(study.arrays, v)[1]) / np.linalg.norm(v)
        sensitivity = fit(study).effect(method="randomized").sensitivity()
        assert unit(sensitivity) == pytest.approx(wanted, rel=1e-4)

    @pytest.mark.parametrize("sign", [1, -1])
    @pytest.mark.parametrize("method", ["adaptive", "selection"])
    def test_the_effects_own_interval_is_shifted(self, method, sign):
        frame = Study().frame.assign(y=lambda d: sign * (d.y + 3 * d.D))
        effect = hdols("y ~ unpen(D) + x1:x120", frame).effect(method=method)
        sensitivity = effect.sensitivity("x5", kd=[1, 2], alpha=0.1)
        assert_close(sensitivity.tidy(0.1).iloc[:1], effect.tidy(0.1))
        bounds, interval = sensitivity.bounds, np.array(effect.conf_int(0.1))
        shifts = sign * sensitivity.bias(bounds["r2_d"], bounds["r2_y"])
        assert_close(bounds[["adjusted_lower", "adjusted_upper"]], interval - shifts[:, None], 1e-8)
        ends = (effect.estimate, np.abs(interval).min())
        values = (sensitivity.robustness_value, sensitivity.robustness_value_alpha)
        assert_close([sensitivity.bias(value, value) for value in values], np.abs(ends))

    @pytest.mark.slow
    def test_no_effect_is_not_robust_and_a_known_confounder_is_undone(self):
        fragile, of_the_fit, covered = [], [], []
        for seed in range(40):
            rng = np.random.default_rng(seed)
            W, (u, v, e) = rng.normal(size=(100, 200)), rng.normal(size=(3, 100))

            def fitted(hidden, W=W, v=v, e=e):
                D = W[:, 0] + hidden + v
                return HDOLS(W[:, 0] + hidden + e, W, np.c_[np.ones(100), D]).fit()

            fragile.append(fitted(0).effect().sensitivity().robustness_value_alpha == 0)
            of_the_fit.append(fitted(0).sensitivity().robustness_value_alpha == 0)
            effect = fitted(u).effect()
            lower, upper = np.array(effect.conf_int()) - effect.sensitivity().bias(1 / 2, 1 / 3)
            covered.append(lower < 0 < upper)
        assert sum(fragile) >= 35 and sum(covered) >= 34 and sum(of_the_fit) < 10

    def test_sampling_weights_do_not_inflate_a_benchmark(self):
        frame = Study().frame.assign(w=lambda d: d.w**3)
        weighted = hdols("y ~ unpen(D) + x1:x120", frame, weights="w", weight_type="sampling")
        effect = weighted.effect()
        strong = [int(name[1:]) - 1 for name in effect.selected]
        strength = omitted_oracles.benchmark_strength(Study().arrays, [1], strong, True)
        row = effect.sensitivity({"second": "x2"}, kd=0.01).bounds.loc["0.01x second"]
        assert_close(row[["r2_d", "r2_y"]], bounds_at(*strength, 0.01), 1e-6)

    def test_a_benchmark_has_its_strength_in_the_population(self):
        """One is shared within clusters and has r2_d = 0.2. Another is ten columns of noise."""
        real, noise = [], []
        for seed in range(12):
            rng = np.random.default_rng(seed)
            unit = np.arange(200) // 4
            W = np.c_[rng.normal(size=50)[unit], rng.normal(size=(200, 130))]
            D = 0.5 * W[:, 0] + rng.normal(size=200)
            y = D + 0.5 * W[:, 0] + rng.normal(size=200)
            effect = HDOLS(y, W, np.c_[np.ones(200), D]).fit(cluster=unit).effect()
            bounds = effect.sensitivity(["x1", "x2:x11"]).bounds["r2_d"]
            real.append(bounds.iloc[0])
            noise.append(bounds.iloc[1])
        assert abs(np.mean(real) - 0.25) < 3 * np.std(real) / 12**0.5 and np.mean(noise) < 0.04

    def test_notes_on_a_benchmark_of_many_columns_or_in_a_product(self):
        res = hdols("y ~ unpen(D) + x1:x20 + x3:age", Study(q=20).frame)
        for result in (res, res.effect()):
            said = " ".join(str(result.sensitivity(benchmark="x3:x12", kd=0.1)).split())
            assert f"would have an R2 of about {10 / 86:.2f} by chance" in said
            assert "'x3' is not in one group with its product" in said
            assert "by chance" not in str(result.sensitivity(benchmark="x4"))

    def test_bad_benchmarks(self):
        frame = Study().frame.assign(one=1.0)
        effect = hdols("y ~ unpen(D) + x1:x120 + one", frame).effect()
        with pytest.raises(IdentificationError, match="60 columns.*allow 24"):
            effect.sensitivity("x1:x60")
        with pytest.raises(IdentificationError, match="already span this benchmark"):
            effect.sensitivity("one")
        with pytest.raises(OptionError, match="includes the treatment"):
            effect.sensitivity("D")


def test_the_fits_own_versions_carry_its_caution_and_name_the_effects():
    res = fit(Study())
    named = {
        "effect().sensitivity()": res.sensitivity(),
        "effect(method='randomized').ritest()": res.ritest(reps=99),
        "effect().ovb()": res.ovb("x1"),
    }
    for call, result in named.items():
        assert [call in x for x in result.cautions if x.code == "confounding"] == [True]
    tall = fit(Study(q=4))
    assert not tall.sensitivity().cautions and "confounding" not in codes(tall.ritest(reps=99))


def test_strata_with_unequal_shares_must_be_in_the_model():
    frame = Study(q=4).frame.assign(s=lambda d: d.index % 2)
    frame = frame.assign(
        D=lambda d: 1.0 * ((d.index % 8 < 2) ^ (d.s == 1)), y=lambda d: d.age + 6 * d.s
    )
    for absorbed, fires in (("", True), (" | s", False)):
        res = hdols(f"y ~ unpen(D) + x3{absorbed}", frame)
        for result in (res, res.effect(method="randomized")):
            assert ("not_randomized" in codes(result.ritest(strata="s", reps=199))) == fires


def literal_statistics(study, effect, assignments, anchor):
    """The studentized statistics of the `assignments` (n, draws) under this constant `effect`."""
    data = study.arrays
    D, y, W, T, n = data["D"], data["y"], data.W, data.T, len(data.T)
    clusters, root = data.ways[0] if data.ways else None, np.sqrt(data.weights)
    sums, Pi = oracles.summing(clusters, n), oracles.residual(np.eye(n), T)
    s, coordinates, _ = oracles.directions(W, T, np.eye(n))
    untreated = coordinates @ (y - anchor * D)[:, None]
    F = np.hstack([T, W[:, oracles.free_strong_controls(untreated, coordinates @ W, s, [0])]])
    choices = [Pi @ (y - effect * D)]
    for g in oracles.ratios_at(oracles.RIDGE_LOGITS, oracles.directions(W, F, np.eye(n))[0]):
        errors = oracles.prediction_errors((y - effect * D)[:, None], W, F, 1 / g, clusters)
        choices.append(Pi @ (Pi * (sums @ sums.T)) @ errors[:, 0])
    u = min(choices, key=lambda u: np.sum(((root * u) @ sums) ** 2))
    scores = ((Pi @ (root[:, None] * assignments)).T * u) @ sums
    return scores.sum(axis=1) / np.linalg.norm(scores, axis=1)


class TestRandomization:
    @pytest.mark.half_slow
    @pytest.mark.parametrize(
        "study",
        [
            Study(q=60),
            Study(q=20, weighted=True, free="age"),
            Study(q=60, cluster="unit", by_unit=True),
        ],
        ids=str,
    )
    def test_the_statistic_the_pvalue_and_the_interval_are_the_literal_ones(self, study):
        study = replace(study, confounded=False, units=14)
        effect = fit(study).effect("D", "randomized")
        test = effect.ritest(reps=199, seed=3)
        D = study.frame["D"].to_numpy()
        clusters = study.frame["unit"].factorize()[0] if study.cluster else None
        drawn = np.hstack([D[:, None], *shuffles(D, 199, np.random.default_rng(3), None, clusters)])
        anchors = np.array([0, *effect.conf_int()])

        def statistics(t):
            return literal_statistics(study, t, drawn, anchors[np.abs(anchors - t).argmin()])

        def pvalue(t):
            sizes = np.abs(statistics(t))
            return np.mean(sizes >= sizes[0])

        assert test.estimate == effect.estimate and test.pvalue == pvalue(0)
        assert_close(test.distribution, statistics(0)[1:], 1e-4)
        lower, upper = test.conf_int(0.1)
        step = 1e-3 * (upper - lower)
        assert min(pvalue(lower + step), pvalue(upper - step)) > 0.1
        assert max(pvalue(lower - step), pvalue(upper + step)) <= 0.1

    @pytest.mark.slow
    def test_over_all_assignments_the_pvalue_is_uniform(self):
        """The test is exact: under no effect, every assignment has the same set of statistics."""
        rng = np.random.default_rng(0)
        W = rng.normal(size=(30, 40))
        y, arms = 3 * W[:, 0] + rng.standard_t(3, 30), np.arange(30) % 2
        ranks = []
        for _ in range(120):
            res = HDOLS(y, W, np.c_[np.ones(30), rng.permutation(arms)]).fit()
            ranks.append(res.effect(method="randomized").ritest(reps=19, seed=rng).pvalue)
        counts = np.histogram(ranks, [0, 0.26, 0.51, 0.76, 1.01])[0]
        assert np.sum((counts - 30) ** 2 / 30) < 16.3  # chi-square on 3 df, at 0.1%

    def test_the_interval_holds_zero_just_if_the_pvalue_exceeds_its_level(self):
        for seed in range(25):
            rng = np.random.default_rng(seed)
            W, D = rng.normal(size=(30, 40)), np.arange(30) % 2
            res = HDOLS(D + W[:, :4].sum(axis=1), W, np.c_[np.ones(30), D]).fit()
            test = res.effect(method="randomized").ritest(reps=99)
            for alpha, holds in ((test.pvalue - 0.001, True), (min(test.pvalue, 0.99), False)):
                lower, upper = test.conf_int(alpha)
                assert (lower <= 0 <= upper) == holds or test.pvalue == 1

    @pytest.mark.parametrize("factor", [1e-7, -1e7])
    def test_the_treatments_units_change_nothing(self, factor):
        frame = Study(q=60, confounded=False).frame
        plain, rescaled = (
            hdols("y ~ unpen(D) + x1:x60", data).effect(method="randomized").ritest(reps=99)
            for data in (frame, frame.assign(D=factor * frame["D"]))
        )
        assert rescaled.pvalue == plain.pvalue
        assert_close(np.sort(factor * np.array(rescaled.conf_int())), plain.conf_int(), 1e-6)

    def test_controls_that_are_made_from_the_treatment_change_nothing(self):
        frame = Study(q=60, confounded=False).frame
        tests = [
            hdols(f"y ~ unpen(D) + x1:x60{more}", frame).effect(method="randomized").ritest(reps=99)
            for more in ("", " + D:age")
        ]
        assert_close(tests[1].distribution, tests[0].distribution)

    def test_too_few_draws_or_no_noise_get_a_caution(self):
        frame = Study(q=60, confounded=False).frame
        effect = hdols("y ~ unpen(D) + x1:x60", frame).effect(method="randomized")
        assert codes(effect.ritest(reps=9)) == ["unbounded_interval"]
        exact = hdols("I(2 * D) ~ unpen(D) + x1:x60", frame).effect(method="randomized").ritest()
        assert codes(exact) == ["no_noise"] and exact.conf_int() == pytest.approx((2, 2))

    def test_what_it_refuses(self):
        frame = Study(q=6).frame
        with pytest.raises(OptionError, match=r"effect\(method='randomized'\).ritest"):
            hdols("y ~ unpen(D) + x1", frame).effect().ritest()
        with pytest.raises(OptionError, match="made from the treatment"):
            hdols("y ~ unpen(D * age) + x1", frame).effect("D", "randomized").ritest()
        with pytest.raises(OptionError, match="holds the treatment's lag fixed"):
            hdols("y ~ unpen(D) + x1", series(), time="t").effect(method="randomized").ritest()
