"""What carries no information changes nothing: every estimator, under each dependence.

A case is a small panel, an estimator, a way to cluster, and a change that should leave
every number as it is, or move it in a known way. A refusal is no agreement: a case must be
answered, unless it says by which error it is refused.
"""

import re
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, reject
from hypothesis import strategies as st

from hdreg import HDOLSResults, HdregError, IdentificationError, OptionError, hdiv, hdols, hdsynth
from tests import holdings
from tests.synth.panels import METHODS

FITS = ["fit 1", "fit 2", "fit 3", "debiased"]  # HC1 or CR1, and so on
EFFECTS = ["adaptive", "selection", "randomized"]
IVS = ["2sls 1", "2sls 2", "2sls 3", "iv jackknife", "iv adaptive"]
IVS += [f"iv selection {select}" for select in ("both", "controls", "instruments")]
AVERAGES = [f"{method} {estimand}" for method in EFFECTS for estimand in ("ate", "att")]
ESTIMATORS = FITS + EFFECTS + IVS + AVERAGES
# These have a time whatever the ways, and lags that follow it.
BACKTESTS = ["backtest expanding", "backtest rolling", "backtest tuned"]
SYNTHS = [f"hdsynth {method}" for method in METHODS]
IN_TIME = ["lagged effect", *BACKTESTS, *SYNTHS]
# HC1 and CR1 count a singleton's dummy and its row, as Stata and statsmodels do.
COUNT_DUMMIES = ["fit 1", "2sls 1", "debiased"]
CLUSTERS = [(), ("unit",), ("unit", "year"), ("unit", "time")]
LABELS = ["unit", "year", "time", "g", "w"]
MOST_IN_A_TALL_FIT = 8  # controls


@dataclass(frozen=True)
class Model:
    data: pd.DataFrame
    ways: tuple
    controls: tuple
    effects: tuple
    weights: str | None
    weight_type: str
    free: tuple = ("D", "E", "C(g)")
    instruments: tuple = ("z1", "z2", "z3")
    hypothesis: str = "D = 0, E = 0"
    unit: float = 1.0  # of the effect, in the first model's
    # How the data is held, by the names in holdings.py
    index: str = "plain"
    labels: str = "numbers"
    container: str = "pandas"
    times: str | None = None

    @property
    def held(self):
        """The data as the estimator gets it."""
        data, rng = self.data.copy(), np.random.default_rng(0)
        for name in ("unit", "year"):
            labels = partial(holdings.LABELS[self.labels], rng=rng)
            data[name] = holdings.relabelled(data[name], labels)
        if self.times:
            data["time"] = holdings.respelled(data["time"], holdings.TIMES[self.times])
        if self.container in holdings.WITH_AN_INDEX:
            data = holdings.INDEXES[self.index](data)
        return holdings.CONTAINERS[self.container](data)

    @property
    def wide(self):
        return len(self.controls) > MOST_IN_A_TALL_FIT


def panel(rng, units, years, q, by_unit, balanced=False):
    rows = units * years if balanced else units * years * 9 // 10
    unit, year = np.divmod(rng.permutation(units * years)[:rows], years)

    def draw(*shape):
        shared = rng.normal(size=(units, *shape))[unit] + rng.normal(size=(years, *shape))[year] / 2
        return shared + rng.normal(size=(len(unit), *shape))

    W, Z, shock = draw(q), draw(3), draw()
    D = rng.normal(size=units)[unit] if by_unit else W[:, 0] + draw()
    Z[:, 0] = D if by_unit else Z[:, 0]
    X = 3 * Z[:, 0] + Z[:, 1] + shock
    rest = 3 * W[:, 0] + W[:, 1] + draw()
    columns = [f"x{j + 1}" for j in range(q)] + ["z1", "z2", "z3"]
    data = pd.DataFrame(np.hstack([W, Z]), columns=columns)
    labels = {"unit": unit, "year": year, "time": year, "g": rng.permutation(len(unit)) % 3}
    data = data.assign(D=D, E=draw(), X=X, w=rng.uniform(0.5, 2, len(unit)), **labels)
    return data.assign(y=D + rest, u=X + rest + shock)


def model(seed, ways):
    rng = np.random.default_rng(seed)
    units = int(rng.integers(10, 20))
    years = units if rng.random() < 0.2 else int(rng.integers(5, 9))  # equal ways have no order
    wide = rng.random() < 0.25
    q = 3 * units * years // 2 if wide else int(rng.integers(2, MOST_IN_A_TALL_FIT + 1))
    effects = [(), ("year",), ("unit",), ("unit", "year")][rng.integers(4)]
    if "time" in ways and "unit" not in effects:  # or else a singleton repeats its unit and period
        effects = ("unit", *effects)
    data = panel(rng, units, years, q, by_unit="unit" not in effects and rng.random() < 0.5)
    controls = tuple(f"x{j + 1}" for j in range(q))
    weights = "w" if rng.random() < 0.4 else None
    return Model(data, ways, controls, effects, weights, rng.choice(["precision", "sampling"]))


def model_in_time(seed, estimator):
    """A longer panel. For hdsynth, one to six units adopt, and outcomes are often tied."""
    rng = np.random.default_rng(seed)
    is_synth = estimator in SYNTHS
    units, years = int(rng.integers(10, 26) if is_synth else rng.integers(3, 7)), 24
    years = int(rng.integers(7, 11)) if is_synth else years
    wide = rng.random() < 0.25
    q = 3 * units * years // 2 if wide else int(rng.integers(2, 5))
    balanced = is_synth and (estimator != "hdsynth did" or rng.random() < 0.5)
    data = panel(rng, units, years, q, by_unit=False, balanced=balanced)
    controls = tuple(f"x{j + 1}" for j in range(q))
    if is_synth:
        adopts = np.where(np.arange(units) < rng.integers(1, 7), rng.integers(4, years, units), 99)
        data["D"] = 1.0 * (data["time"] >= adopts[data["unit"]])
        data["y"] = (data["y"] / 4).round() if rng.random() < 0.3 else data["y"]
        controls = controls if rng.random() < 0.5 else ()
    # Only "did" takes weights. A tuned ridge's candidates are fixed numbers, in the weights' units.
    unweighted = [*SYNTHS[:-1], "backtest tuned"]
    weights = "w" if rng.random() < 0.4 and estimator not in unweighted else None
    return Model(data, ("time",), controls, ("unit",), weights, "precision")


def singletons(m, rng):
    """Rows with wild values, each alone in a level of the first effect, or else of g."""
    count, factor = int(rng.integers(1, 40)), (*m.effects, "g")[0]
    factor = "unit" if "time" in m.ways else factor
    extra = m.data.sample(count, replace=True, random_state=rng)
    numbers = extra.columns.difference(LABELS)
    extra[numbers] = 5 * rng.normal(size=(count, len(numbers)))
    extra[factor] = 2000 + np.arange(count)  # beyond the labels of order_of_ways
    return replace(m, data=pd.concat([extra, m.data], ignore_index=True))


def order_of_terms(m, rng):
    """The first instrument stays first, as the adaptive method takes only that."""
    instruments = (m.instruments[0], *m.instruments[:0:-1])
    m = replace(m, controls=tuple(rng.permutation(m.controls)), instruments=instruments)
    data = m.data.sample(frac=1, random_state=rng)
    return replace(m, data=data, free=m.free[::-1], effects=m.effects[::-1])


def order_of_ways(m, rng):
    labels = {name: rng.permutation(2000)[m.data[name]] for name in ("unit", "year")}
    labels["time"] = 5 * m.data["time"] + 1950
    return replace(m, data=m.data.assign(**labels), ways=m.ways[::-1])


def reference_level(m, rng):
    return replace(m, free=("D", "E", f"C(g, contr.treatment({rng.integers(1, 3)}))"))


def shift(m, rng):
    """Each variable by a constant."""
    numbers = m.data.columns.difference(LABELS)
    data = m.data.copy()
    data[numbers] += 30 * rng.normal(size=len(numbers))
    return replace(m, data=data)


def units_and_signs(m, rng, of_controls):
    """A wide fit's penalty is in the controls' own units, so there only their signs may change."""
    names = ["y", "D", "E", *m.instruments, *m.controls, "w"]
    sizes = 10 ** rng.uniform(-2, 2, len(names))
    factors = dict(zip(names, sizes * rng.choice([-1, 1], len(names)), strict=True))
    if not of_controls:
        factors |= {name: np.sign(factors[name]) for name in m.controls}
    factors |= {"u": factors["y"], "X": factors["D"], "w": abs(factors["w"])}
    data = m.data.copy()
    data[list(factors)] *= pd.Series(factors)
    return replace(m, data=data, unit=factors["y"] / factors["D"])


def spelling(m, rng):
    (a, b), (c, d) = rng.normal(size=(2, 2)) + 3 * np.eye(2)
    return replace(m, hypothesis=f"{a}*D {b:+}*E = 0, {c}*D {d:+}*E = 0, 2*D = 0")


def index(m, rng):
    return replace(m, index=rng.choice(list(holdings.INDEXES)[1:]))


def labels(m, rng):
    return replace(m, labels=rng.choice(list(holdings.LABELS)[1:]))


def container(m, rng):
    return replace(m, container=rng.choice(list(holdings.CONTAINERS)[1:]))


def spelling_of_time(m, rng):
    return replace(m, times=rng.choice(list(holdings.TIMES)[1:]))


CHANGES = [
    *(index, labels, container, spelling_of_time),
    *(singletons, order_of_terms, order_of_ways, reference_level, shift, units_and_signs, spelling),
]


def everything(m, rng, but=None):
    """All the changes at once."""
    for change in CHANGES[::-1]:
        if change is not but:
            m = change(m, rng, False) if change is units_and_signs else change(m, rng)
    return m


def controls(m):
    return " + ".join(m.controls) + (f" | {' + '.join(m.effects)}" if m.effects else "")


def options(m, estimator):
    clusters = [way for way in m.ways if way != "time"]
    chosen = {"cluster": " + ".join(clusters) or None, "weights": m.weights}
    chosen["time"] = "time" if "time" in m.ways else None
    chosen["weight_type"] = m.weight_type
    if estimator[-1] in "123":
        chosen["cov_type"] = ("CR" if m.ways else "HC") + estimator[-1]
    return chosen


def of_hdols(m, estimator):
    terms = f"unpen({' + '.join(m.free)}) + {controls(m)}"
    res = hdols(f"y ~ {terms}", m.held, **options(m, estimator))
    if estimator.startswith("fit"):
        row = res.tidy().loc["D"]
        joint = res.f_test(m.hypothesis).pvalue
        on_errors = res.t_test("D = 0").cautions
        return [row.estimate, row.ci_lower, row.ci_upper], [row.pvalue, joint], on_errors
    if estimator in AVERAGES:
        method, estimand = estimator.split()
        found = res.effect("D", method, estimand=estimand)
        # A singleton has no counterpart, and that caution counts it.
        cautions = [caution for caution in found.cautions if caution.code != "partial_target"]
        return [found.estimate, *found.conf_int()], [found.pvalue], cautions
    found = res.debiased("D") if estimator == "debiased" else res.effect("D", estimator)
    return [found.estimate, *found.conf_int()], [found.pvalue], found.cautions


def of_hdiv(m, estimator):
    _, method, select = (*estimator.split(), None)[:3] if estimator[0] == "i" else (0, "2sls", None)
    instruments = " + ".join(m.instruments[:1] if method == "adaptive" else m.instruments)
    free = " + ".join(term for term in m.free if term != "D")
    terms = f"unpen({free}) + {controls(m)}"
    formula = f"u ~ [X ~ {instruments}] + {terms}"
    iv = hdiv(formula, m.held, method=method, select=select, **options(m, estimator))
    row = iv.tidy().loc["X"]
    ends = np.ravel(iv.anderson_rubin())
    tests = [row.pvalue, iv.first_stage.statistic["X"]]
    if method == "2sls" and not m.wide:
        tests.append(iv.overidentification().statistic)
    else:
        with pytest.raises(IdentificationError if method == "2sls" else OptionError):
            iv.overidentification()
    if method == "adaptive":
        with pytest.raises(OptionError):
            iv.f_test("X = 0")
    else:
        # Only 2SLS has coefficients for the free terms.
        hypothesis = m.hypothesis.replace("D", "X") if method == "2sls" else "X = 0"
        tests.append(iv.f_test(hypothesis).pvalue)
    # The test for confounding permutes the fit's own rows, and is exact only up to its draws.
    cautions = [caution for caution in iv.cautions if caution.code != "confounded_instrument"]
    # A singleton's own dummy has no error.
    cautions = [x for x in cautions if x.code != "undefined_error" or "'X'" in x]
    return [row.estimate, row.ci_lower, row.ci_upper, *ends], tests, cautions


def with_lags(m, **options):
    """The lags name no unit. For a backtest, the clusters do, so that no effect is absorbed."""
    terms = " + ".join([f"unpen({' + '.join(m.free)})", *m.controls, "lag(x1, 1:2) + diff(x2)"])
    return hdols(f"y ~ {terms}", m.held, time="time", cluster="unit", weights=m.weights, **options)


def of_lagged_effect(m, estimator):
    terms = f"unpen({' + '.join(m.free)}) + lag(x1, 1:2) + diff(x2) + {controls(m)}"
    found = hdols(f"y ~ {terms}", m.held, time="time", weights=m.weights).effect("D")
    return [found.estimate, *found.conf_int()], [found.pvalue, found.nobs], found.cautions


def of_backtest(m, estimator):
    ridge = "backtest" if estimator == "backtest tuned" else 0.0
    res = with_lags(m, ridge=ridge, horizon=2)
    test = res.backtest(window=8 if estimator == "backtest rolling" else None)
    errors = np.sort(np.abs(test.errors)) / test.rmse
    return [], [test.rsquared, test.pvalue, *errors], test.cautions


def of_hdsynth(m, estimator):
    terms = " + ".join(["unpen(D + E)", *m.controls]) if m.controls else "D"
    method = estimator.split()[1]
    sy = hdsynth(f"y ~ {terms} | unit + time", m.held, method=method, weights=m.weights)
    effects = [sy.estimate, *sy.conf_int(), *sy.by_time[["effect", "ci_lower", "ci_upper"]].stack()]
    facts = re.findall(r"(?:rank|test \(p\)|Controls) +([\d.]+)", str(sy.summary()))
    tests = [sy.pvalue, *map(float, facts), *np.sort(sy.weights)]
    return effects, tests, sy.cautions


ASKED_BY = {
    **dict.fromkeys(ESTIMATORS, of_hdols),
    **dict.fromkeys(IVS, of_hdiv),
    "lagged effect": of_lagged_effect,
    **dict.fromkeys(BACKTESTS, of_backtest),
    **dict.fromkeys(SYNTHS, of_hdsynth),
}


@dataclass(frozen=True)
class Answer:
    effects: np.ndarray  # in the first model's units
    tests: list  # statistics without units
    cautions: list

    @property
    def is_complete(self):
        return not np.isnan([*self.effects, *self.tests]).any()


def finding(caution):
    """A caution's code, and the number of clusters or controls if that is what it reports."""
    if caution.code in ("few_clusters", "many_selected"):
        return caution.code, re.search(r"\d+", caution)[0]
    # A reference level decides whether a combination with a negative variance is a coefficient.
    return (caution.code.replace("indefinite_covariance", "negative_variance"),)


def outcome(m, estimator):
    """An `Answer`, or the error by which the estimator refuses."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if estimator in IN_TIME:
            warnings.filterwarnings("ignore", ".*missing values|Left out")  # no lag, or no past
        try:
            effects, tests, cautions = ASKED_BY[estimator](m, estimator)
        except HdregError as refusal:
            return refusal
    if np.isnan(effects).any() and estimator != "debiased":
        assert cautions or estimator.startswith("fit"), "a NaN must come with its reason"
    effects = np.sort(np.array(effects) / m.unit)
    return Answer(effects, tests, sorted(set(map(finding, cautions))))


def recoded(m):
    """With the treatment 0 and 1 again, after a change of its units."""
    first, second = m.data["D"].value_counts().index[:2]  # the untreated are the most
    treated = 1.0 * (m.data["D"] == second)
    return replace(m, data=m.data.assign(D=treated), unit=m.unit * (second - first))


def before_and_after(first, estimator, change, seed):
    rng = np.random.default_rng([1, seed])
    if estimator in COUNT_DUMMIES and not first.effects:
        first = replace(first, effects=("year",))
    if estimator in AVERAGES:
        treated = 1.0 * (first.data["D"].quantile(0.6) < first.data["D"])
        first = replace(first, data=first.data.assign(D=treated))
    if change is units_and_signs:
        standardizes = estimator in [*EFFECTS, *AVERAGES, "lagged effect"] or estimator[:2] == "iv"
        is_unpenalized = not (first.wide or estimator == "backtest tuned")
        second = change(first, rng, standardizes or is_unpenalized)
    elif change is everything and estimator in SYNTHS:
        second = everything(first, rng, but=singletons)  # they would unbalance the panel
    else:
        second = change(first, rng)
    if estimator in AVERAGES + SYNTHS:
        second = recoded(second)
    return outcome(first, estimator), outcome(second, estimator)


def assert_invariant(before, after, estimator, expected):
    """`expected` is `Answer`, or the class of the error by which both must be refused."""
    for found in (before, after):
        assert type(found) is expected, f"expected {expected.__name__}, but got {found!r}"
    if expected is not Answer:
        return
    # The adaptive set's ends are roots that are found to 1e-7 of an angle.
    tolerance = 1e-3 if estimator == "iv adaptive" else 1e-5
    closeness = {"rel": tolerance, "abs": tolerance / 10, "nan_ok": True}
    assert after.effects == pytest.approx(before.effects, **closeness)
    assert after.tests == pytest.approx(before.tests, **closeness)
    assert after.cautions == before.cautions


def expected_of(m, estimator):
    """`Answer`, or the class of the error that this estimator has for this kind of model."""
    if estimator == "iv jackknife" and len(m.ways) == 2:
        return OptionError
    if m.wide and estimator in ("fit 1", "2sls 1"):
        return OptionError
    if m.wide and estimator in ("iv jackknife", "iv selection instruments"):
        return IdentificationError
    if m.wide and m.ways and estimator == "debiased":
        return IdentificationError
    return Answer


REFUSED = {
    ("iv jackknife", ("unit", "year")): OptionError,
    ("iv jackknife", ("unit", "time")): OptionError,
}
# Its estimate is compared, but it has no standard error.
WITHOUT_AN_ERROR = ("selection ate", ())


@pytest.mark.half_slow
@pytest.mark.parametrize("ways", CLUSTERS, ids="+".join)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_estimator_under_each_dependence(estimator, ways):
    """All the changes at once, so that every combination is met in each run."""
    seed = ESTIMATORS.index(estimator)
    first = model(seed, ways)
    if estimator in ("fit 1", "2sls 1"):  # HC1 and CR1 need residuals
        first = replace(first, controls=first.controls[:MOST_IN_A_TALL_FIT])
    expected = REFUSED.get((estimator, ways), Answer)

    before, after = before_and_after(first, estimator, everything, seed)
    assert_invariant(before, after, estimator, expected)
    if expected is Answer:
        assert np.isfinite(before.effects).any()
        assert before.is_complete == ((estimator, ways) != WITHOUT_AN_ERROR)


@pytest.mark.half_slow
@pytest.mark.parametrize("estimator", IN_TIME)
def test_each_estimator_in_time(estimator):
    seed = IN_TIME.index(estimator)
    before, after = before_and_after(model_in_time(seed, estimator), estimator, everything, seed)
    assert_invariant(before, after, estimator, Answer)
    assert before.is_complete


@pytest.mark.half_slow
@pytest.mark.parametrize(
    ("estimator", "ways", "error"),
    [
        *(("fit 1", ways, OptionError) for ways in CLUSTERS),
        ("2sls 1", (), OptionError),
        ("debiased", ("unit",), IdentificationError),
        ("iv jackknife", (), IdentificationError),
        ("iv selection instruments", (), IdentificationError),
    ],
)
def test_what_a_wide_fit_refuses_stays_refused(estimator, ways, error):
    first = model(0, ways)
    assert first.wide
    before, after = before_and_after(first, estimator, everything, seed=0)
    assert_invariant(before, after, estimator, error)


def is_too_small(found):
    """Whether a random panel is refused for having too few clusters, or rows in an arm."""
    reasons = "more clusters than there are other|The smaller arm has|variance of .* is negative"
    reasons += "|needs 3 in each arm"
    return isinstance(found, IdentificationError) and bool(re.search(reasons, str(found)))


def check_random_case(seed, estimator, ways, change):
    """A panel that is too small, or leaves a NaN, must agree too, but counts as no example."""
    if estimator in SYNTHS and change is singletons:
        reject()
    first = model_in_time(seed, estimator) if estimator in IN_TIME else model(seed, ways)
    assume(first.data["D"].any())  # an unbalanced panel may lack its only treated cell
    expected = expected_of(first, estimator)
    before, after = before_and_after(first, estimator, change, seed)
    if expected is Answer and is_too_small(before) and is_too_small(after):
        reject()
    assert_invariant(before, after, estimator, expected)
    if expected is Answer:
        assume(before.is_complete)


@given(
    seed=st.integers(0, 2**32),
    estimator=st.sampled_from(ESTIMATORS + IN_TIME),
    ways=st.sampled_from([*CLUSTERS, ("time",)]),
    change=st.sampled_from(CHANGES),
)
def test_what_carries_no_information_changes_nothing(seed, estimator, ways, change):
    check_random_case(seed, estimator, ways, change)


@pytest.mark.parametrize("error", [HdregError, IdentificationError, OptionError])
@pytest.mark.parametrize(
    ("estimator", "refusing"), [("fit 2", "hdols"), ("2sls 2", "hdiv"), ("adaptive", "effect")]
)
def test_an_estimator_that_always_refuses_is_not_invariant(estimator, refusing, error, monkeypatch):
    def refuse(*args, **options):
        raise error("Always refused.")

    if refusing == "effect":
        monkeypatch.setattr(HDOLSResults, "effect", refuse)
    else:
        monkeypatch.setitem(globals(), refusing, refuse)
    with pytest.raises(AssertionError, match="expected Answer"):
        test_each_estimator_under_each_dependence(estimator, ())
    with pytest.raises(AssertionError, match="expected Answer"):
        check_random_case(0, estimator, (), shift)
