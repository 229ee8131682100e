"""An instrument that the controls may drive: at the true tau, it has no effect on y - tau D."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import special

from hdreg.covariance.estimates import t_quantile
from hdreg.iv.estimate import IVEstimate, Pieces, Scale, Strength, Unidentified, accepted_between
from hdreg.iv.two_stage import WEAK_BELOW
from hdreg.numerics.blas import Array
from hdreg.treatment.adaptive import AdaptiveModel
from hdreg.treatment.control_model import ControlModel

_ANGLES = 8


class InvertedEffect:
    """The test is scanned over the angle of t = tan(angle), whose two ends are both D itself."""

    def __init__(self, study: ControlModel, instrument: Array, y: Array, D: Array) -> None:
        self._scale = Scale.of(*study.design.free.split(np.column_stack([y, D]))[0].T)
        pair = np.column_stack(self._scale.pair(y, D))
        self.model = AdaptiveModel(study, instrument, pair)
        if not self.model.holds_noise([0.0, 1.0]):
            raise Unidentified
        first = self.model.effect([0.0, 1.0]).law
        self._df, self._scores = first.df, {-np.pi / 2: first.score(), np.pi / 2: -first.score()}
        for angle in np.linspace(-np.pi / 2, np.pi / 2, _ANGLES + 1)[1:-1].tolist():
            self._score(angle)
        self._scanned = sorted(self._scores)
        self._root = self._crossings(0.0)[0]
        self._scanned = sorted([*self._scanned, self._root])
        self.at_estimate = self.model.effect([np.cos(self._root), -np.sin(self._root)])

    def _score(self, angle: float) -> float:
        if angle not in self._scores:
            self._scores[angle] = self.model.effect([np.cos(angle), -np.sin(angle)]).law.score()
        return self._scores[angle]

    def _crossings(self, level: float) -> list[float]:
        from scipy.optimize import brentq

        def excess(angle: float) -> float:
            return self._score(angle) - level

        return [
            float(brentq(excess, low, high, xtol=1e-7))
            for low, high in pairwise(self._scanned)
            if excess(low) * excess(high) <= 0
        ]

    def accepted(self, alpha: float) -> Pieces:
        critical = -special.ndtri(alpha / 2)
        edges = np.tan([*self._crossings(critical), *self._crossings(-critical)])

        def accepts(t: float) -> bool:
            return abs(self._score(float(np.arctan(t)))) <= critical

        return self._scale.restored(accepted_between(edges, accepts))

    def pvalue(self, null: float) -> float:
        angle = np.arctan((null - self._scale.centre) / self._scale.unit)
        return float(2 * special.ndtr(-abs(self._score(float(angle)))))

    def answer(self) -> IVEstimate:
        """The standard error is the one that gives the 95% set its width."""
        pieces = self.accepted(0.05)
        width = pieces[-1][1] - pieces[0][0] if pieces else 0.0  # none, if there is no noise
        error = width / (2 * t_quantile(self._df, 0.05))
        estimate = self._scale.centre + self._scale.unit * np.tan(self._root)
        statistic = np.array([self._scores[np.pi / 2] ** 2])
        strength = Strength("squared adaptive score", statistic, WEAK_BELOW)
        return IVEstimate(np.array([estimate]), np.array([[error**2]]), self._df, strength, self)
