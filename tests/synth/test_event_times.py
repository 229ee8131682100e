"""did2s's errors, the event times' covariance, tests and band, and the ratio of gaps."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from scipy import stats

from hdreg import FormulaError, HdregWarning, IdentificationError, OptionError, hdsynth
from tests.cautions import codes, text_of
from tests.oracles import assert_close
from tests.synth import oracles
from tests.synth.panels import (
    ADOPTIONS,
    FIRST_YEAR,
    FORMULA,
    METHODS,
    castle,
    long,
    paths,
    study,
    with_controls,
)


def few_laws():
    """The castle laws of the states that adopted them in 2007 or later, or never."""
    data = castle()
    start = data.year.where(data.law == 1).groupby(data.sid).transform("min")
    return data.assign(since=(data.year - start).clip(lower=-1).fillna(-1))[~(start < 2008)]


class TestSandwich:
    @pytest.mark.parametrize("weights", [None, "popwt"])
    def test_it_is_did2s_with_few_treated_states(self, weights):
        data = few_laws().astype({"popwt": float})
        options = {"method": "did", "weights": weights}
        sy = hdsynth("l_homicide ~ law | sid + year", data, inference="sandwich", **options)

        def peer(terms):
            return pyfixest.did2s(
                data, "l_homicide", "~ 0 | sid + year", terms, "law", "sid", weights
            )

        assert_close(sy.std_error, peer("~ law").se()["law"], 1e-6)
        # pyfixest iterates to six digits of an error, and so fewer of a variance.
        assert_close(sy.cov_params().loc[0:, 0:], peer("~ i(since, ref=-1.0)")._vcov, 1e-5)
        assert sy.tidy().df.item() == data.sid.nunique() - 1
        default = hdsynth("l_homicide ~ law | sid + year", data, **options)
        assert default.estimate == sy.estimate and default.std_error != sy.std_error
        assert "inference=" in text_of(sy, "overconfident")

    def test_with_many_it_has_no_caution_but_on_a_thin_event_time(self):
        sy = hdsynth("l_homicide ~ law | sid + year", castle(), method="did", inference="sandwich")
        assert not sy.cautions and not sy.t_test({0: 0}).cautions
        assert codes(sy.t_test({4: 0})) == ["overconfident"]
        for draw in (lambda: sy.conf_int(joint=True), sy.plot_effects):
            with pytest.warns(HdregWarning, match="as few as 1 treated"):
                draw()

    def test_other_methods_refuse_it(self):
        with pytest.raises(OptionError, match="method='did'"):
            hdsynth(FORMULA, study(), inference="sandwich")


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_the_units_and_the_diagonal(self, method):
        sy = hdsynth(FORMULA, study(), method=method)
        reaching = [sum(0 <= x + k < 9 for x in ADOPTIONS["staggered"]) for k in sy.by_time.index]
        assert sy.units_by_time.tolist() == reaching
        assert sy.units_by_time.index.equals(sy.by_time.index)
        assert_close(np.diag(sy.cov_params()), sy.by_time.std_error**2)
        assert np.linalg.eigvalsh(sy.cov_params())[0] > -1e-9

    @pytest.mark.half_slow
    @pytest.mark.parametrize("kind", ["one unit", "three units"])
    @pytest.mark.parametrize("controls", [0, 2])
    def test_the_mean_of_one_cohorts_event_times_is_its_effect(self, method, kind, controls):
        """Its variance is found without any covariance of event times, and tested on its own."""
        data = with_controls(study(kind), controls) if controls else study(kind)
        formula = "y ~ unpen(D) + x1 + x2 | unit + year" if controls else FORMULA
        sy = hdsynth(formula, data, method=method)
        test = sy.t_test("(effect[0] + effect[1] + effect[2]) / 3")
        assert_close([*test.effect, *test.sd], [sy.estimate, sy.std_error])

    def test_the_pretrend_is_the_study_of_a_false_adoption(self, method):
        data = study("three units")
        earlier = data[data.year < FIRST_YEAR + 6]
        false = earlier.assign(D=1 * ((earlier.unit < "u003") & (earlier.year >= FIRST_YEAR + 4)))
        found = hdsynth(FORMULA, data, method=method).pretrend
        wanted = hdsynth(FORMULA, false, method=method)
        if method == "ridge":  # its prior has seen the donors' later periods too
            assert found.estimate == pytest.approx(wanted.estimate, abs=wanted.std_error)
        else:
            assert_close(found.tidy().to_numpy(), wanted.tidy().to_numpy(), 1e-6)
            assert_close(found.conf_int(0.1), wanted.conf_int(0.1), 1e-6)
        assert found.pvalue == found.pvalues.item() and found.std_error == found.bse.item()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ridge", "did"])
def test_the_correlations_are_those_of_repeated_samples(method):
    def draw(seed):
        noise = np.random.default_rng(seed).normal(size=(40, 7)).cumsum(axis=1)
        return hdsynth(FORMULA, long(noise, [3] * 4 + [4] * 3 + [5] * 3), method=method)

    studies = [draw(seed) for seed in range(60)]
    observed = np.corrcoef([sy.by_time.effect for sy in studies], rowvar=False)
    estimated = np.mean([sy.cov_params() for sy in studies], axis=0)
    estimated /= np.sqrt(np.outer(estimated.diagonal(), estimated.diagonal()))
    errors = (np.arctanh(0.999 * observed) - np.arctanh(0.999 * estimated)) * np.sqrt(60 - 3)
    assert np.abs(estimated - np.eye(len(estimated))).max() > 0.6
    assert np.abs(errors).max() < 4


def test_fits_that_draw_other_placebos_are_correlated_all_the_same():
    """Each of two earlier periods predicts the other, so their effects are opposite."""
    Y = np.random.default_rng(0).normal(size=(1500, 4))
    V = hdsynth(FORMULA, long(Y, [2]), method="did").cov_params()
    assert V.loc[-1, -2] / np.sqrt(V.loc[-1, -1] * V.loc[-2, -2]) == pytest.approx(-1, abs=0.01)
    assert V.loc[0, 1] / np.sqrt(V.loc[0, 0] * V.loc[1, 1]) == pytest.approx(1 / 3, abs=0.2)


class TestHypotheses:
    sy = hdsynth(FORMULA, study(units=40), method="did")

    def test_every_spelling_gives_one_test(self):
        times = self.sy.by_time.index
        spellings = [
            "effect[0] - effect[-1] = 0",
            pd.Series({0: 1, -1: -1}),
            pd.DataFrame([{-1: -1, 0: 1}]),
            [{0: 1, -1: -1}],
            1.0 * (times == 0) - (times == -1),
            pd.Series(1.0 * (times == 0) - (times == -1)),
        ]
        V, effects = self.sy.cov_params(), self.sy.by_time.effect
        error = np.sqrt(V.loc[0, 0] + V.loc[-1, -1] - 2 * V.loc[0, -1])
        for spelling in spellings:
            assert_close(self.sy.t_test(spelling).tvalue, [(effects[0] - effects[-1]) / error])

    def test_one_event_time_is_its_row(self):
        assert_close(self.sy.t_test({2: 0}).conf_int()[0], self.sy.by_time.loc[2].iloc[-2:])
        assert_close(self.sy.f_test({2: 0}).pvalue, self.sy.t_test({2: 0}).pvalue)

    def test_a_joint_test_is_hotellings(self):
        leads = [-3, -2, -1]
        effects = self.sy.by_time.effect[leads]
        wald = effects @ np.linalg.solve(self.sy.cov_params().loc[leads, leads], effects)
        eta = stats.hmean([self.sy.t_test({lead: 0}).df_denom for lead in leads])
        test = self.sy.f_test(dict.fromkeys(leads, 0))
        assert_close(test.pvalue, stats.f.sf(wald / 3 * (eta - 2) / eta, 3, eta - 2))

    def test_the_band_has_its_level_under_that_covariance(self):
        band, table = self.sy.conf_int(0.1, joint=range(4)), self.sy.by_time.loc[0:3]
        df = [self.sy.t_test({time: 0}).df_denom for time in band.index]
        limits = stats.norm.ppf(stats.t.cdf((band[1] - table.effect) / table.std_error, df))
        V = self.sy.cov_params().loc[0:3, 0:3] / np.outer(table.std_error, table.std_error)
        inside = stats.multivariate_normal(cov=V).cdf(limits, lower_limit=-limits)
        assert inside == pytest.approx(0.9, abs=0.004)
        assert_close(band.mean(axis=1), table.effect)
        assert self.sy.conf_int(joint=True).index.equals(self.sy.by_time.index)
        assert len(self.sy.plot_effects(joint=True).collections) == 2

    def test_refusals(self):
        with pytest.raises(FormulaError, match=r"effect\[9\]"):
            self.sy.t_test({9: 0})
        with pytest.raises(OptionError, match="from -7 to 4"):
            self.sy.conf_int(joint=[0, 9])
        with pytest.raises(OptionError, match="joint takes"):
            self.sy.conf_int(joint=slice(0, 2))
        with pytest.raises(IdentificationError, match="standard error"):
            hdsynth(FORMULA, long(paths(2), [6]), method="did").conf_int(joint=True)


def ratio(gaps, adoption):
    return np.sqrt(np.mean(gaps[adoption:] ** 2) / np.mean(gaps[:adoption] ** 2))


class TestRmspeRatio:
    def test_a_synthetic_control_has_that_of_its_own_fit(self):
        Y = paths(8, 20)

        def of(unit, donors):
            weights = oracles.simplex(donors[:, :14].T, unit[:14])
            return ratio(unit - weights @ donors, 14)

        placebos = [of(Y[j], np.delete(Y, [0, j], axis=0)) for j in range(1, 8)]
        sy = hdsynth(FORMULA, long(Y, [14]), method="sc")
        found, wanted = sy.rmspe_ratio, of(Y[0], Y[1:])
        assert_close([found.ratio, found.after / found.before], [wanted] * 2, 1e-6)
        assert (found.rank, found.total) == (1 + sum(x >= wanted for x in placebos), 8)
        assert found.pvalue == found.rank / 8 and f"({found.rank} of 8)" in str(sy)

    @pytest.mark.parametrize("method", ["ridge", "did", "sdid"])
    def test_the_others_hold_out_the_earlier_periods(self, method):
        sy = hdsynth(FORMULA, study("one unit"), method=method)
        wanted = ratio(sy.by_time.effect, 6)
        larger = sum(ratio(gaps, 6) >= wanted for _, gaps in sy.placebos.items())
        assert_close(sy.rmspe_ratio.ratio, wanted)
        assert sy.rmspe_ratio[3:] == (1 + larger, 14)

    @pytest.mark.parametrize("method", ["sc", "did"])
    def test_several_units_get_as_many_donors(self, method):
        data = long(paths(12), [5, 7])
        sy = hdsynth(FORMULA, data.assign(y=data.y + 1e3 * data.D), method=method)
        assert sy.rmspe_ratio[3:] == (1, 1 + 10 * 9)

    def test_many_treated_units_have_no_rank(self):
        found = hdsynth(FORMULA, long(paths(40), [6] * 11), method="did").rmspe_ratio
        assert found.ratio > 0 and found.rank is None and np.isnan(found.pvalue)
