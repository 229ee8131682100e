"""The designs of coverage.py in which effects vary, and the truth is the population's average."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from coverage_designs import Generator, named, population, signs
from scipy import special

from hdreg import HDOLS, HDOLSResults, hdols

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(80)


@dataclass
class Study:
    W: np.ndarray
    D: np.ndarray
    y: np.ndarray
    ate: float
    att: float
    clusters: np.ndarray | None = None
    weights: np.ndarray | None = None
    randomized: bool = False
    groups: np.ndarray | None = None  # absorbed, and clustered by

    def fit(self) -> HDOLSResults:
        if self.groups is not None:
            data = named(x=self.W).assign(y=self.y, D=self.D, group=self.groups)
            return hdols(f"y ~ unpen(D) + x1:x{self.W.shape[1]} | group", data, cluster="group")
        T = np.column_stack([self.D, np.ones(len(self.D))])
        return HDOLS(self.y, self.W, T).fit(cluster=self.clusters, weights=self.weights)


def treated_mean(spread: float, threshold: float = 1.0) -> float:
    """Of a normal index with this spread, where logistic noise takes it past a threshold."""
    index = spread * _NODES
    return np.average(index, weights=_MASSES * special.expit(index - threshold))


def indexed(
    rng: Generator, n: int, q: int, sparse: bool = False, gain: float = 1, threshold: float = 1
) -> Study:
    """One index drives the treatment, the outcome and, times `gain`, the effect."""
    W = rng.normal(size=(n, q))
    beta = np.pad([1.0, 0.5], (0, q - 2)) if sparse else signs(rng, q, q)
    index = W @ beta
    D = 1.0 * (index + rng.logistic(size=n) > threshold)
    y = index + D * (1 + gain * index) + rng.normal(size=n)
    return Study(W, D, y, 1.0, 1 + gain * treated_mean(np.linalg.norm(beta), threshold))


def other_modifiers(rng: Generator, n: int = 300, q: int = 150) -> Study:
    """Five controls confound, five others move the effect, and the treated are twice as noisy."""
    W = rng.normal(size=(n, q))
    index, gain = W[:, :5] @ signs(rng, 5, 5), W[:, 5:10] @ signs(rng, 5, 5)
    D = 1.0 * (index + rng.logistic(size=n) > 1)
    return Study(W, D, index + D * (1 + gain) + (1 + D) * rng.normal(size=n), 1.0, 1.0)


def in_clusters(rng: Generator, q: int, whole: bool, count: int = 60, size: int = 8) -> Study:
    """Clusters share half the variance of all things, have gains of their own, and unequal weights.

    They are treated `whole`, by the part of the index that they share, or else row by row.
    """
    clusters = np.arange(count * size) // size
    shared = rng.normal(size=(count, q + 2))[clusters] / 2**0.5
    both = shared + rng.normal(size=shared.shape) / 2**0.5
    W, beta = both[:, 2:], signs(rng, 3, q)
    if whole:
        D, spread = shared[:, 2:] @ beta + rng.logistic(size=count)[clusters] > 0, 0.5**0.5
    else:
        D, spread = W @ beta + rng.logistic(size=len(W)) > 0, 1.0
    y = W @ beta + D * (1 + W @ beta + shared[:, 1]) + both[:, 0]
    weights = rng.uniform(0.5, 2, count)[clusters]
    return Study(W, 1.0 * D, y, 1.0, 1 + treated_mean(spread, 0), clusters, weights)


def small_groups(rng: Generator, count: int = 80, size: int = 4, q: int = 100) -> Study:
    """Each group treats its one, two or three likeliest rows, and gains more if it treats more."""
    groups = np.arange(count * size) // size
    W, treated = rng.normal(size=(len(groups), q)), rng.integers(1, size, count)[groups]
    index = W @ signs(rng, 3, q)
    ranks = pd.Series(index + rng.logistic(size=len(W))).groupby(groups).rank(ascending=False)
    D = 1.0 * (ranks.to_numpy() <= treated)
    y = index + treated * D + rng.normal(size=count)[groups] + rng.normal(size=len(W))
    return Study(W, D, y, 2.0, 14 / 6, groups=groups)


@cache
def _real_rows(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Real controls and outcomes, and the standardized rank of a prediction of the real D."""
    W, D, y, _ = population(name)
    X = np.column_stack([np.ones(len(D)), (W - W.mean(axis=0)) / W.std(axis=0)])[:, :11]
    ranks = (X @ np.linalg.lstsq(X, D, rcond=None)[0]).argsort(kind="stable").argsort()
    return W, (y - y.mean()) / y.std(), (ranks - ranks.mean()) / ranks.std()


def on_real_rows(rng: Generator, name: str, n: int, randomized: bool = False) -> Study:
    """The real outcome is the untreated one. The gain, and the chance, rise with that rank."""
    W, y, index = _real_rows(name)
    X = np.column_stack([np.ones(len(y)), W[:, :10]])
    chance = np.full(len(y), 1 / 3) if randomized else special.expit(index - 0.5)
    gain = 1 + X @ np.linalg.lstsq(X, index, rcond=None)[0] / 2
    rows = rng.choice(len(y), n)
    D = 1.0 * (rng.random(n) < chance[rows])
    truths = gain.mean(), np.average(gain, weights=chance)
    return Study(W[rows], D, y[rows] + D * gain[rows], *truths, randomized=randomized)


# A design's place in this table seeds it, so new ones go last.
DESIGNS: dict[str, Callable[[Generator], Study]] = {
    "1,000 x 50, dense": partial(indexed, n=1000, q=50),
    "400 x 100, dense": partial(indexed, n=400, q=100),
    "200 x 400, sparse": partial(indexed, n=200, q=400, sparse=True),
    "200 x 400, dense": partial(indexed, n=200, q=400),
    "200 x 400, sparse, constant": partial(indexed, n=200, q=400, sparse=True, gain=0),
    "400 x 100, dense, constant": partial(indexed, n=400, q=100, gain=0),
    "most are treated": partial(indexed, n=400, q=100, threshold=-1),
    "other modifiers": other_modifiers,
    "clusters, 10 controls": partial(in_clusters, q=10, whole=False),
    "clusters, 200 controls": partial(in_clusters, q=200, whole=False),
    "whole clusters, 10 controls": partial(in_clusters, q=10, whole=True),
    "whole clusters, 200 controls": partial(in_clusters, q=200, whole=True),
    "401(k) rows": partial(on_real_rows, name="401(k)", n=300),
    "NHEFS rows": partial(on_real_rows, name="NHEFS", n=300),
    "Ames rows, randomized": partial(on_real_rows, name="Ames", n=200, randomized=True),
    "wage rows": partial(on_real_rows, name="wages", n=250),
    "small groups": small_groups,
}


def draw(design: str, seed: int) -> Study:
    return DESIGNS[design](np.random.default_rng([500, list(DESIGNS).index(design), seed]))


def ihdp(path: str, replication: int, products: bool) -> Study:
    """Hill's (2011) real covariates and simulated outcomes. The truth is the sample's average."""
    data = pd.read_csv(path).query(f"rep == {replication}")
    W = hdols(f"y_factual ~ (x1:x25)**{1 + products}", data).model.W
    D, gain = data["treatment"].to_numpy(float), data["mu1"] - data["mu0"]
    return Study(W, D, data["y_factual"].to_numpy(), gain.mean(), gain[D == 1].mean())


def double_ml(study: Study, estimand: str, seed: int) -> tuple[float, np.ndarray]:
    """The estimate and interval of its interactive model, with cross-validated lassos."""
    import doubleml
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    W = study.W[:, study.W.std(axis=0) > 0]
    data = doubleml.DoubleMLData.from_arrays((W - W.mean(axis=0)) / W.std(axis=0), study.y, study.D)
    outcome = LassoCV(alphas=20, eps=0.02, cv=3)
    chance = LogisticRegressionCV(
        Cs=np.geomspace(0.02, 1, 6), cv=3, l1_ratios=[1], solver="liblinear", scoring="neg_log_loss"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.random.seed(seed)  # noqa: NPY002 (DoubleML draws its folds from the global state)
        score = {"ate": "ATE", "att": "ATTE"}[estimand]
        fit = doubleml.DoubleMLIRM(data, outcome, chance, score=score).fit()
    return fit.coef[0], fit.confint().to_numpy()[0]
