"""The hard clusterings of coverage.py: does each interval cover, or say why it may not?"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from coverage_designs import EFFECT, Generator, named

from hdreg import Caution, HdregError, hdiv, hdols

CONTROLS, INSTRUMENTS = 20, 6

# The cautions that blame the clusters, and so excuse an interval that misses. "no_anderson_rubin"
# is not one: a refused set is counted as a refusal, and says nothing of the Wald interval.
ON_CLUSTERS = {
    "undefined_error",
    "vanishing_error",
    "negative_variance",
    "error_too_small",
    "too_many_hypotheses",
    "concentrated",
    "partly_concentrated",
    "overconfident",
    "few_clusters",
    "few_degrees",
    "no_noise",
    "unknown_strength",
    "jackknife_by_row",
}


class Verdict(NamedTuple):
    covers: bool
    excused: bool  # by a caution about the clusters, or by a refusal


class Rejections(NamedTuple):
    of_the_truth: bool
    of_no_effect: bool


@dataclass
class Clustering:
    unit: np.ndarray
    year: np.ndarray
    assigned: np.ndarray  # the treatment, and in the other equations the first instrument
    effects: str = ""
    cluster: str = "unit"
    controls: int = CONTROLS  # those that the tests by resampling are given
    noise: np.ndarray | float = 1.0  # each row's, relative to the usual

    def variable(self, rng: Generator) -> np.ndarray:
        """Of variance 1. Half of it follows an AR(0.8) within a unit, and a third of that is the
        year's under two ways."""
        shocks = rng.normal(size=(self.unit.max() + 1, self.year.max() + 1))
        for year in range(1, shocks.shape[1]):
            shocks[:, year] = 0.8 * shocks[:, year - 1] + 0.6 * shocks[:, year]
        shared = shocks[self.unit, self.year]
        if "year" in self.cluster:
            shared = (2**0.5 * shared + rng.normal(size=shocks.shape[1])[self.year]) / 3**0.5
        return (shared + rng.normal(size=len(shared))) / 2**0.5


def treated_later(rng: Generator, treated: int, units: int = 50, noise: float = 1.0) -> Clustering:
    """A difference in differences over 10 years. The treated units may have more `noise`."""
    unit, year = np.divmod(np.arange(10 * units), 10)
    assigned = 1.0 * ((unit < treated) & (year >= 5))
    return Clustering(
        unit, year, assigned, "| unit + year", noise=np.where(unit < treated, noise, 1)
    )


def half_treated(rng: Generator, sizes: Sequence[int], controls: int = CONTROLS) -> Clustering:
    """Whole clusters are assigned, and each has one shock."""
    unit = np.repeat(np.arange(len(sizes)), sizes)
    assigned = 1.0 * (rng.permutation(len(sizes)) < len(sizes) / 2)
    return Clustering(unit, np.zeros_like(unit), assigned[unit], controls=controls)


def unbalanced_adoption(rng: Generator) -> Clustering:
    """30 units, of which three adopt at different dates. Each misses a fifth of 12 years."""
    unit, year = np.divmod(np.flatnonzero(rng.random(360) > 0.2), 12)
    assigned = 1.0 * ((unit < 3) & (year >= 4 + 2 * unit))
    return Clustering(unit, year, assigned, "| unit + year")


def many_singletons(rng: Generator) -> Clustering:
    """40 units of 6 years, and 500 that are seen once."""
    unit, year = np.divmod(np.arange(240), 6)
    unit, year = np.append(unit, 40 + np.arange(500)), np.append(year, rng.integers(0, 6, 500))
    return Clustering(unit, year, 1.0 * ((unit % 2 == 0) & (year >= 3)), "| unit + year")


def year_shocks(rng: Generator) -> Clustering:
    """30 units and 25 years, without effects. The treatment has the shocks too."""
    unit, year = np.divmod(np.arange(750), 25)
    design = Clustering(unit, year, np.zeros(750), cluster="unit + year")
    design.assigned = design.variable(rng)
    return design


CLUSTERINGS: dict[str, Callable[[Generator], Clustering]] = {
    "one treated": partial(treated_later, treated=1),
    "two treated": partial(treated_later, treated=2),
    "five treated": partial(treated_later, treated=5),
    "two dominant": partial(half_treated, sizes=[150, 100, *[6] * 28]),
    "six clusters": partial(half_treated, sizes=[60] * 6),
    "many singletons": many_singletons,
    "year shocks": year_shocks,
    "50 equal, by cluster": partial(half_treated, sizes=[10] * 50),
    "50 equal, over time": partial(treated_later, treated=25),
}
# The tests by resampling have these too.
RESAMPLED = CLUSTERINGS | {
    "ten clusters, three controls": partial(half_treated, sizes=[60] * 10, controls=3),
    "twelve units, over time": partial(treated_later, treated=6, units=12),
    "three adopt, unbalanced": unbalanced_adoption,
    "three treated, twice as noisy": partial(treated_later, treated=3, noise=2.0),
    "one treated, twice as noisy": partial(treated_later, treated=1, noise=2.0),
}


def draw(name: str, seed: int) -> tuple[Clustering, pd.DataFrame]:
    """y follows the assigned D. The outcome u follows X, which z1 = D and weaker ones move."""
    rng = np.random.default_rng([300, list(RESAMPLED).index(name), seed])
    design = RESAMPLED[name](rng)
    W = np.column_stack([design.variable(rng) for _ in range(CONTROLS)])
    weak = np.column_stack([design.variable(rng) for _ in range(INSTRUMENTS - 1)])
    noise, shock = design.variable(rng), design.variable(rng)
    rest = W[:, 0] + W[:, 1] / 2 + design.noise * 0.6 * shock + design.noise * 0.8 * noise
    X = 4 * design.assigned + weak.sum(axis=1) / 5 + W[:, 0] + shock
    data = named(x=W, z=np.column_stack([design.assigned, weak]))
    outcomes = {"y": EFFECT * design.assigned + rest, "u": EFFECT * X + rest}
    return design, data.assign(D=data["z1"], X=X, unit=design.unit, year=design.year, **outcomes)


def verdict(pieces: Iterable[Sequence[float]], cautions: Iterable[Caution]) -> Verdict:
    covers = any(lower <= EFFECT <= upper for lower, upper in pieces)
    return Verdict(covers, any(caution.code in ON_CLUSTERS for caution in cautions))


REFUSED = Verdict(False, True)


def effects(name: str, seed: int) -> dict[str, Verdict]:
    design, data = draw(name, seed)
    res = hdols(f"y ~ unpen(D) + x1:x{CONTROLS} {design.effects}", data, cluster=design.cluster)
    row = {}
    for cov_type in ("CR1", "CR2", "CR3"):
        fit = res.get_robustcov_results(cov_type)
        try:
            test = fit.t_test("D = 0")
            row[f"the fit, {cov_type}"] = verdict(test.conf_int(), test.cautions)
        except HdregError:
            row[f"the fit, {cov_type}"] = REFUSED
    for method in ("adaptive", "selection", "randomized"):
        try:
            effect = res.effect(method=method)
            row[method] = verdict([effect.conf_int()], effect.cautions)
        except HdregError:
            row[method] = REFUSED
    return row


def rejections(interval: Sequence[float]) -> Rejections:
    """An interval that is missing rejects nothing."""
    lower, upper = interval
    return Rejections(*(bool(value < lower or value > upper) for value in (EFFECT, 0.0)))


def resampling(name: str, seed: int) -> dict[str, Rejections | bool]:
    """The two tests, and for each usual interval the one that its caution names, if it has any."""
    design, data = draw(name, seed)
    formula = f"y ~ unpen(D) + x1:x{design.controls} {design.effects}"
    res = hdols(formula, data, cluster=design.cluster)
    wild = res.wildboottest(reps=999, seed=seed)
    intervals = {
        "wildboottest(": cache(wild.conf_int),
        "its ritest(": lambda: res.effect(method="randomized").ritest(399, seed=seed).conf_int(),
        "ritest(": cache(lambda: res.ritest(reps=399, seed=seed).conf_int()),
        "cov_type='CR3'": lambda: res.get_robustcov_results("CR3").conf_int().loc["D"],
        "method='adaptive'": lambda: res.effect().conf_int(),
    }

    def as_advised(own: Sequence[float], cautions: Iterable[Caution]) -> Rejections:
        advice = " ".join(caution for caution in cautions if caution.code in ON_CLUSTERS)
        named = next((interval for words, interval in intervals.items() if words in advice), None)
        return rejections(named() if named else own)

    row: dict[str, Rejections | bool] = {}
    if "+" not in design.cluster:
        row["ritest"] = rejections(intervals["ritest("]())
    row["wildboottest"] = rejections(intervals["wildboottest("]())
    row["its caution"] = bool(wild.cautions)
    for cov_type in ("CR1", "CR2"):
        fit = res.get_robustcov_results(cov_type)
        row[f"{cov_type}, as advised"] = as_advised(fit.conf_int().loc["D"], fit.cautions)
    for method in ("adaptive", "randomized"):
        effect = res.effect(method=method)
        row[f"{method}, as advised"] = as_advised(effect.conf_int(), effect.cautions)
    return row


def instruments(name: str, seed: int, method: str, select: str | None) -> dict[str, Verdict]:
    """A lasso that selects no instrument gives no estimate, which counts as a refusal."""
    design, data = draw(name, seed)
    given = "z1" if method in ("2sls", "adaptive") else f"z1:z{INSTRUMENTS}"
    formula = f"u ~ [X ~ {given}] + x1:x{CONTROLS} {design.effects}"
    label = f'"{select}"' if select else method
    row = dict.fromkeys([label, f"{label}, AR"], REFUSED)
    try:
        iv = hdiv(formula, data, method=method, select=select, cluster=design.cluster)
        if not np.isnan(iv.params["X"]):
            row[label] = verdict([iv.conf_int().loc["X"]], iv.cautions)
        row[f"{label}, AR"] = verdict(iv.anderson_rubin(), iv.cautions)
    except HdregError:
        pass
    return row


def without_lasso(name: str, seed: int) -> dict[str, Verdict]:
    row = {}
    for method in ("2sls", "jackknife", "adaptive"):
        row |= instruments(name, seed, method, None)
    del row["adaptive"]  # its interval is its Anderson-Rubin set
    return row


def with_lasso(name: str, seed: int) -> dict[str, Verdict]:
    row = {}
    for select in ("both", "controls", "instruments"):
        row |= instruments(name, seed, "selection", select)
    return row
