"""Small panels under every kind of dependence, as a frame for hdreg and as arrays for an oracle."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdreg import HDOLS
from tests.covariance.oracles import indicators


def names(stem, count):
    return [f"{stem}{j + 1}" for j in range(count)]


@dataclass(frozen=True)
class Study:
    """22 units in 11 states, seen in up to 5 years, in shuffled order.

    Two controls are strong confounders, the rest are weak ones, and all share a common factor.
    """

    q: int = 120
    cluster: str | None = None
    weighted: bool = False
    absorbed: str = ""
    free: str = ""  # a further unpenalized column
    by_unit: bool = False  # whether the treatment and the instruments are constant within units
    confounded: bool = True  # or else the treatment is randomized
    instruments: int = 1
    relevance: float = 1.0  # of the instruments
    units: int = 22
    seed: int = 0

    def __str__(self):
        changed = {k: v for k, v in vars(self).items() if v != getattr(Study, k)}
        return ", ".join(f"{name}={value}" for name, value in changed.items()) or "plain"

    @property
    def frame(self):
        rng = np.random.default_rng(self.seed)
        unit, year = np.divmod(rng.permutation(5 * self.units)[: 9 * self.units // 2], 5)
        n, first = len(unit), np.unique(unit, return_index=True)[1]

        def draw(*shape):
            return rng.normal(size=(n, *shape)) + rng.normal(size=(self.units, *shape))[unit]

        def assigned(values):
            return values[first][unit] if self.by_unit else values

        W = draw(self.q) + 0.5 * draw(1)
        W[:, 0] = assigned(W[:, 0])
        dense = W[:, 2:] @ rng.normal(size=self.q - 2) / np.sqrt(self.q)
        Z = assigned(draw(self.instruments) + 0.8 * W[:, :1])
        age, shock = draw(), draw()
        D = assigned(self.confounded * (2 * W[:, 0] + dense / 2) + shock + 0.3 * age)
        first_stage = 2 * Z[:, 0] + Z.sum(axis=1) / np.sqrt(self.instruments)
        X = assigned(self.relevance * first_stage + W[:, 0] + shock)
        E = assigned(2 * Z[:, -1] - Z[:, 0] + W[:, 1] - shock + draw())
        noise = draw() * (0.5 + np.abs(D) / D.std()) + 0.7 * (D + X) * rng.normal(size=5)[year]
        rest = 4 * W[:, 0] + 4 * W[:, 1] + dense + age + noise
        columns = [*names("x", self.q), *names("z", self.instruments)]
        frame = pd.DataFrame(np.hstack([W * 10 ** rng.uniform(-1, 1, self.q), Z]), columns=columns)
        return frame.assign(
            y=D + rest,  # the outcome of the treatment D
            D=D,
            u=X + rest + shock,  # the outcome of the endogenous X and E
            X=X,
            E=E,
            age=age,
            unit=unit,
            state=unit // 2,
            year=year,
            w=rng.uniform(0.3, 3, n),
        )

    def formula(self, left):
        free = f" + unpen({self.free})" if self.free else ""
        return f"{left}{free} + x1:x{self.q}" + (f" | {self.absorbed}" if self.absorbed else "")

    @property
    def options(self):
        return {"cluster": self.cluster, "weights": "w" if self.weighted else None}

    @property
    def arrays(self):
        frame = self.frame

        def factors(text):
            return [frame[name].to_numpy() for name in text.split(" + ")] if text else []

        T = [np.ones((len(frame), 1)), *map(indicators, factors(self.absorbed))]
        T += [frame[[self.free]].to_numpy()] if self.free else []
        weights = frame.w.to_numpy() if self.weighted else np.ones(len(frame))
        ways, absorbed = factors(self.cluster), factors(self.absorbed)
        return Arrays(frame, np.hstack(T), self.q, weights, ways, absorbed, bool(self.free))


@dataclass
class Arrays:
    frame: pd.DataFrame
    unweighted_T: np.ndarray  # with a dummy for every absorbed level, so perhaps collinear
    q: int
    weights: np.ndarray
    ways: list
    absorbed: list
    has_free: bool  # whether T's last column is a covariate

    def __getitem__(self, columns):
        """Columns of the frame, times the roots of the weights."""
        return (self.frame[columns].to_numpy().T * np.sqrt(self.weights)).T

    def standardized(self, columns):
        return self[columns] / self.frame[columns].std().to_numpy()

    @property
    def T(self):
        return self.unweighted_T * np.sqrt(self.weights)[:, None]

    @property
    def W(self):
        return self.standardized(names("x", self.q))


STUDIES = [
    Study(),
    Study(q=30),
    Study(weighted=True, free="age"),
    Study(q=30, weighted=True, absorbed="unit + year"),
    Study(cluster="unit"),
    Study(q=30, cluster="unit", weighted=True, absorbed="year", free="age"),
    Study(cluster="unit", absorbed="unit + year"),
    Study(q=30, cluster="unit + year"),
    Study(cluster="year + unit", weighted=True, absorbed="year"),
    Study(q=30, cluster="unit + state"),
    Study(cluster="unit", by_unit=True, units=40),
    Study(q=12, cluster="unit", by_unit=True, units=40, weighted=True, absorbed="year", free="age"),
    Study(q=12, cluster="unit + year", by_unit=True, units=40, weighted=True, absorbed="year"),
    Study(q=60, cluster="unit + year", by_unit=True, units=40),
]


def confounded(rng, n=100, q=400):
    W = rng.normal(size=(n, q))
    signal = W.sum(axis=1) / q**0.5
    D = 1.0 * (signal + rng.normal(size=n) > 0)
    return HDOLS(2 * D + signal + rng.normal(size=n), W, np.c_[np.ones(n), D])
