"""What carries no information changes nothing: every estimator, under each dependence.

A case is a small unbalanced panel, an estimator, a way to cluster, and a change that should leave
every number as it is, or move it in a known way.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdreg import HdregError, hdiv, hdols

FITS = ["fit 1", "fit 2", "fit 3", "debiased"]  # HC1 or CR1, and so on
EFFECTS = ["adaptive", "selection", "randomized"]
IVS = ["2sls 1", "2sls 2", "2sls 3", "iv jackknife", "iv adaptive"]
IVS += [f"iv selection {select}" for select in ("both", "controls", "instruments")]
AVERAGES = [f"{method} {estimand}" for method in EFFECTS for estimand in ("ate", "att")]
ESTIMATORS = FITS + EFFECTS + IVS + AVERAGES
# HC1 and CR1 count a singleton's dummy and its row, as Stata and statsmodels do.
COUNT_DUMMIES = ["fit 1", "2sls 1", "debiased"]
CLUSTERS = [(), ("unit",), ("unit", "year"), ("unit", "time")]
LABELS = ["unit", "year", "time", "g", "w"]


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


def panel(rng, units, years, q, by_unit):
    unit, year = np.divmod(rng.permutation(units * years)[: units * years * 9 // 10], years)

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
    q = 3 * units * years // 2 if rng.random() < 0.25 else int(rng.integers(2, 9))
    effects = [(), ("year",), ("unit",), ("unit", "year")][rng.integers(4)]
    if "time" in ways and "unit" not in effects:  # or else a singleton repeats its unit and period
        effects = ("unit", *effects)
    data = panel(rng, units, years, q, by_unit="unit" not in effects and rng.random() < 0.5)
    controls = tuple(f"x{j + 1}" for j in range(q))
    weights = "w" if rng.random() < 0.4 else None
    return Model(data, ways, controls, effects, weights, rng.choice(["precision", "sampling"]))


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


CHANGES = [
    *(singletons, order_of_terms, order_of_ways, reference_level, shift, units_and_signs, spelling)
]


def attempt(compute):
    try:
        return compute()
    except HdregError:
        return []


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
    res = hdols(f"y ~ {terms}", m.data, **options(m, estimator))
    if estimator.startswith("fit"):
        row = res.tidy().loc["D"]
        joint = attempt(lambda: [res.f_test(m.hypothesis).pvalue])
        on_errors = attempt(lambda: res.t_test("D = 0").cautions)
        return [row.estimate, row.ci_lower, row.ci_upper], [row.pvalue, *joint], on_errors
    if estimator in AVERAGES:
        method, estimand = estimator.split()
        found = res.effect("D", method, estimand=estimand)
        # A singleton has no counterpart, and that caution counts it.
        cautions = [caution for caution in found.cautions if "is that of" not in caution]
        return [found.estimate, *found.conf_int()], [found.pvalue], cautions
    found = res.debiased("D") if estimator == "debiased" else res.effect("D", estimator)
    return [found.estimate, *found.conf_int()], [found.pvalue], getattr(found, "cautions", ())


def of_hdiv(m, estimator):
    _, method, select = (*estimator.split(), None)[:3] if estimator[0] == "i" else (0, "2sls", None)
    instruments = " + ".join(m.instruments[:1] if method == "adaptive" else m.instruments)
    free = " + ".join(term for term in m.free if term != "D")
    terms = f"unpen({free}) + {controls(m)}"
    formula = f"u ~ [X ~ {instruments}] + {terms}"
    iv = hdiv(formula, m.data, method=method, select=select, **options(m, estimator))
    row = iv.tidy().loc["X"]
    ends = np.ravel(attempt(iv.anderson_rubin))
    tests = [row.pvalue, iv.first_stage.statistic["X"]]
    tests += attempt(lambda: [iv.overidentification().statistic])
    tests += attempt(lambda: [iv.f_test(m.hypothesis.replace("D", "X")).pvalue])
    # The test for confounding permutes the fit's own rows, and is exact only up to its draws.
    cautions = [caution for caution in iv.cautions if "controls predict" not in caution]
    return [row.estimate, row.ci_lower, row.ci_upper, *ends], tests, cautions


def outcome(m, estimator):
    """Effects in the first model's units, then statistics without units, then the cautions."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            effects, tests, cautions = (of_hdiv if estimator in IVS else of_hdols)(m, estimator)
        except HdregError as refusal:
            return [], [], [type(refusal).__name__]
    if np.isnan(effects).any() and estimator != "debiased":
        assert cautions or estimator.startswith("fit"), "a NaN must come with its reason"
    return np.sort(np.array(effects) / m.unit), tests, sorted(text[:20] for text in cautions)


def recoded(m):
    """With the treatment 0 and 1 again, after a change of its units."""
    first, second = m.data["D"].value_counts().index[:2]  # the untreated are the most
    treated = 1.0 * (m.data["D"] == second)
    return replace(m, data=m.data.assign(D=treated), unit=m.unit * (second - first))


def assert_invariant(seed, estimator, ways, change):
    first, rng = model(seed, ways), np.random.default_rng([1, seed])
    if estimator in COUNT_DUMMIES and not first.effects:
        first = replace(first, effects=("year",))
    if estimator in AVERAGES:
        treated = 1.0 * (first.data["D"].quantile(0.6) < first.data["D"])
        first = replace(first, data=first.data.assign(D=treated))
    if change is units_and_signs:
        standardizes = estimator in EFFECTS + AVERAGES or estimator.startswith("iv")
        second = change(first, rng, standardizes or len(first.controls) < len(first.data))
    else:
        second = change(first, rng)
    if estimator in AVERAGES:
        second = recoded(second)
    (effects, tests, cautions), after = outcome(first, estimator), outcome(second, estimator)
    # The adaptive set's ends are roots that are found to 1e-7 of an angle.
    tolerance = 1e-3 if estimator == "iv adaptive" else 1e-5
    assert after[0] == pytest.approx(effects, rel=tolerance, abs=tolerance / 10, nan_ok=True)
    assert after[1] == pytest.approx(tests, rel=tolerance, abs=tolerance / 10, nan_ok=True)
    assert after[2] == cautions


@pytest.mark.parametrize("ways", CLUSTERS, ids="+".join)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_estimator_under_each_dependence(estimator, ways):
    """All the changes at once, so that every combination is met in each run."""

    def everything(m, rng):
        for change in CHANGES[::-1]:
            m = change(m, rng, False) if change is units_and_signs else change(m, rng)
        return m

    assert_invariant(ESTIMATORS.index(estimator), estimator, ways, everything)


@given(
    seed=st.integers(0, 2**32),
    estimator=st.sampled_from(ESTIMATORS),
    ways=st.sampled_from([*CLUSTERS, ("time",)]),
    change=st.sampled_from(CHANGES),
)
def test_what_carries_no_information_changes_nothing(seed, estimator, ways, change):
    assert_invariant(seed, estimator, ways, change)
