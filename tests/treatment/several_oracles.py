"""A trial with three arms in three regions, and its regressions with dense matrices."""

from functools import cache

import numpy as np
import pandas as pd

from tests.covariance.oracles import Adjusted, indicators, matrix_power
from tests.treatment.studies import names

ARMS = ["none", "cash", "training"]
CASH, TRAINING = "arm[T.cash]", "arm[T.training]"
# The options of a fit, and its absorbed effects.
SETTINGS = {
    "plain": ({}, ""),
    "weights": ({"weights": "w"}, ""),
    "clusters": ({"cluster": "site"}, ""),
    "all": ({"cluster": "site", "weights": "w"}, "| year"),
}


@cache
def trial(n=180, q=3, selection=1.0):
    """Cash goes to rows with a high x1, and training, whose gain falls with x1, to low ones."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, q)), columns=names("x", q))
    pull = selection * np.outer(data.x1, [0, 0.7, -0.7])
    arm = np.argmax(pull + rng.gumbel(size=(n, 3)), axis=1)
    region, site = rng.integers(0, 3, n), np.arange(n) % 30
    D = data.x1 + rng.normal(size=n)
    noise = (1 + region / 2) * rng.normal(size=n) + rng.normal(size=30)[site]
    return data.assign(
        y=data.x1 + (arm == 1) + (arm == 2) * (1 - 2 * data.x1) + D * region + noise,
        other=data.x2 - D + noise + rng.normal(size=n),
        arm=pd.Categorical.from_codes(arm, ARMS),
        cash=1.0 * (arm == 1),
        training=1.0 * (arm == 2),
        D=D,
        region=np.array(["east", "north", "south"])[region],
        site=site,
        year=rng.integers(0, 4, n),
        w=rng.uniform(0.5, 2, n),
    )


class Dense:
    """The weighted columns of a trial under one of the settings."""

    def __init__(self, data, setting, q=3):
        options, effects = SETTINGS[setting]
        self.data = data
        self.weights = data.w.to_numpy() if "weights" in options else np.ones(len(data))
        self.root = np.sqrt(self.weights)
        self.clusters = data.site.to_numpy() if "cluster" in options else np.arange(len(data))
        levels = indicators(data.year.to_numpy()) if effects else np.ones((len(data), 1))
        self.covariates = np.hstack([levels, data[names("x", q)]])

    def regression(self, treatments, others=(), outcome="y"):
        """The treatments' coefficients, and their HC2 or CR2."""
        X = self.root[:, None] * np.column_stack([treatments, *others, self.covariates])
        inverse, y = np.linalg.pinv(X, 1e-11), self.root * self.data[outcome].to_numpy()
        A = inverse[: np.shape(treatments)[1]]
        self.row_weights, self.residual_maker = A, np.eye(len(X)) - X @ inverse
        return A @ y, self.sandwich(np.eye(len(A)), y)

    def sandwich(self, contrasts, y):
        A = contrasts @ self.row_weights
        return Adjusted(A, self.residual_maker, y, [self.clusters], jackknife=False)

    def averages(self, estimand):
        """Each arm's regression adjustment against the first, and the clusters' scores (G, 2)."""
        X, y = self.covariates, self.root * self.data.y.to_numpy()
        weighted, sums = self.root[:, None] * X, indicators(self.clusters)
        in_arm = [(self.data.arm == arm).to_numpy() for arm in ARMS]
        inverses = [np.linalg.pinv(weighted * rows[:, None], 1e-11) for rows in in_arm]
        estimates, scores = [], []
        for arm in (1, 2):
            target = self.weights * (in_arm[arm] if estimand == "att" else 1)
            target = target / target.sum()
            treated = X @ inverses[arm] if estimand == "ate" else np.diag(1 / self.root)
            effects = (treated - X @ inverses[0]) @ y
            a = target @ (treated - X @ inverses[0])
            score = target * (effects - target @ effects) / np.sqrt(1 - sums @ (target @ sums))
            for fitted in (0, arm) if estimand == "ate" else (0,):
                N = (
                    np.diag(1.0 * in_arm[fitted])
                    - weighted * in_arm[fitted][:, None] @ inverses[fitted]
                )
                score = score + matrix_power(N * (sums @ sums.T), -0.5) @ a * (N @ y)
            estimates.append(target @ effects)
            scores.append(score @ sums)
        return np.array(estimates), np.transpose(scores)
