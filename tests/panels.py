"""Small awkward panels, each fitted with absorbed effects and with the same dummies in T."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.linalg

from hdreg import HDOLS, simulate
from hdreg.covariance.dependence import INDEPENDENT
from hdreg.design.absorbed import Absorbed
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.results.results import HDOLSResults
from tests.oracles import assert_close


@dataclass
class Panel:
    y: np.ndarray
    W: np.ndarray
    T: np.ndarray
    factors: list
    weights: np.ndarray | None

    @property
    def dummies(self):
        """As many of the effects' indicators as are independent."""
        D = np.hstack([np.eye(codes.max() + 1)[codes] for codes in self.factors])
        return D[:, scipy.linalg.qr(D, pivoting=True)[2][: np.linalg.matrix_rank(D)]]

    def _fit(self, T, factors, ridge=0.0, weight_type="precision", standardize=False):
        sample = HDOLS(self.y, self.W, T).fit(weights=self.weights)._est.sample
        absorbed = [Absorbed(f"f{k}", c, pd.RangeIndex(c.max() + 1)) for k, c in enumerate(factors)]
        options = Options(standardize, None, "nonrobust", ridge, weight_type)
        return HDOLSResults(
            Estimation.of(replace(sample, absorbed=tuple(absorbed)), INDEPENDENT, options)
        )

    def absorbed(self, **options):
        return self._fit(self.T, self.factors, **options)

    def formed(self, **options):
        return self._fit(np.hstack([self.T, self.dummies]), [], **options)


def layout(kind, rng):
    """Factors with singletons, gaps and, where the name says so, sets that do not connect."""
    unit, year = np.divmod(np.sort(rng.permutation(90)[:72]), 6)
    unit, year = np.r_[unit, 15, 16, 17, 17], np.r_[year, 0, 1, 2, 6]
    if kind == "many levels":
        unit = np.arange(220) // 4
        year = rng.integers(0, 45, 220)
    factors = {
        "one way": [unit],
        "disconnected": [unit, year + 7 * (unit % 2)],
        "nested": [unit // 5, unit, year, unit // 5 * 7 + year],
        "three ways": [year, unit, (year + unit) % 5, rng.integers(0, 3, len(unit))],
    }.get(kind, [unit, year])
    return [np.unique(codes, return_inverse=True)[1] for codes in factors], unit, year


def panel(kind, regime, weighted, seed=1):
    rng = np.random.default_rng(seed)
    factors, unit, year = layout(kind, rng)
    n = len(unit)
    W = rng.normal(size=(n, n + 9 if regime in ("wide", "low rank", "ill") else 4))
    W += rng.normal(size=(unit.max() + 1, W.shape[1]))[unit]
    if regime == "low rank":
        W = W[:, :9] @ rng.normal(size=(9, n + 9))
    elif regime == "ill":
        W[:, 0] *= 1e5
    elif regime == "mixed":
        W = np.column_stack([W, W[:, 0] + W[:, 1], unit % 3, np.eye(n)[:, 3:5]])
    T = np.column_stack([rng.random(n) < 0.5, rng.normal(size=n) + unit])
    y = T[:, 0] + W[:, 1] + np.sin(unit) + year + rng.normal(size=n)
    return Panel(y, W, T, factors, rng.uniform(0.2, 5, n) if weighted else None), unit, year


def frame(seed=2, units=30, years=7, controls=3):
    """An unbalanced, shuffled panel with singletons, states, weights and text identifiers."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(rng.permutation(units * years)[: units * years * 4 // 5], years)
    # Two singletons, and a unit that becomes one once its lone year is set aside.
    unit, year = np.r_[unit, units + np.array([0, 1, 2, 2])], np.r_[year, 0, 1, 2, years]
    n = len(unit)
    X = rng.normal(size=(n, controls)) + rng.normal(size=(units + 3, controls))[unit]
    data = pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(controls)])
    D = 1.0 * (rng.random(n) < 0.5)
    noise = (1 + D) * rng.normal(size=n) + D * rng.normal(size=years + 1)[year]
    return data.assign(
        y=D + X[:, 0] + np.sin(unit) + year / 3 + noise,
        D=D,
        unit=[f"u{u:02}" for u in unit],
        year=2000 + year,
        state=unit % 6,
        trade=rng.integers(0, 9, n),
        w=rng.uniform(0.2, 5, n),
    )


def statistics(res, data):
    """Everything that a result offers about the treatment."""
    ovb, added = res.ovb("x2 + x3", "D"), res.ovb("unpen(trade)", "D")
    sensitivity = res.sensitivity("D", benchmark="x2")
    diagnostics, debiased = res.diagnostics("D"), res.debiased("D")
    test = res.ritest("D", reps=39, cluster=False)
    return {
        "table": res.tidy().loc["D"][:7].astype(float),
        "loo": res.loo_params("D"),
        "ovb": np.append(ovb.table, [ovb.short, added.long]),
        "ranking": res.ovb(treatment="D").table.sort_index(),
        "robustness": sensitivity.robustness_value,
        "bounds": sensitivity.bounds.select_dtypes("number"),
        "weights": diagnostics.weights,
        "imbalance": diagnostics.imbalance.sort_index(),
        "predictability": diagnostics.predictability_pvalue,
        "ritest": np.append(test.distribution, test.conf_int(0.1)),
        "prediction": res.get_prediction(data[:9].assign(x1=0.3, D=1.0)).summary_frame(0.2),
        "bias bound": res.conf_int(bias_bound=1.0).loc["D"],
        "refit": simulate.refit(res, data[["y", "w"]].to_numpy())[0]["D"],
        "effects": res.effects("D").table.iloc[:, :6],
        "path": res.ridge_path(),
        "searched": [res.ridge, diagnostics.reml_sigma2, debiased.estimate, debiased.std_error],
    }


def assert_same_statistics(ours, theirs, data):
    actual, expected = statistics(ours, data), statistics(theirs, data)
    assert expected["table"].notna().all()
    for name in expected:
        # A numerical minimum is located only to the square root of the rounding.
        assert_close(actual[name], expected[name], 1e-6 if name == "searched" else 1e-9)
