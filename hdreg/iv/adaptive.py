"""An instrument that the controls may drive: at the true tau, it has no effect on y - tau D."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from hdreg.covariance.estimates import Estimates, t_quantile
from hdreg.iv.estimate import IVEstimate, Strength, Unidentified
from hdreg.iv.sets import EffectScale, Intervals, accepted_between
from hdreg.iv.two_stage import WEAK_BELOW
from hdreg.numerics.arrays import Array
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.distributions import normal_score

_STEPS = 8  # of the first scan
_ANGLE_ACCURACY = 1e-7
_QUARTER_TURN = np.pi / 2


class InvertedEffect:
    """The adaptive effect of the instrument on e cos(angle) - v sin(angle), for t = tan(angle).

    Angles make the whole line of t a short range. Its two ends are D itself, with either sign, so
    the scores there differ in sign, and an estimate lies between them.
    """

    def __init__(self, model: ControlModel, instrument: Array, y: Array, D: Array) -> None:
        left = model.design.free.split(np.column_stack([y, D]))[0]
        self._scale = EffectScale.of(*left.T)
        self.model = AdaptiveModel(model, instrument, np.column_stack(self._scale.pair(y, D)))
        if not self.model.holds_noise([0.0, 1.0]):
            raise Unidentified
        self._first_stage = self.model.effect([0.0, 1.0]).distribution
        score = normal_score(self._first_stage)
        self._scores = {-_QUARTER_TURN: score, _QUARTER_TURN: -score}
        self._scanned = np.linspace(-_QUARTER_TURN, _QUARTER_TURN, _STEPS + 1).tolist()
        self._root = self._crossings(0.0)[0]
        self._scanned = sorted([*self._scanned, self._root])
        self.at_estimate = self._effect(self._root)

    def _effect(self, angle: float) -> AdaptiveEffect:
        return self.model.effect([np.cos(angle), -np.sin(angle)])

    def _score(self, angle: float) -> float:
        if angle not in self._scores:
            self._scores[angle] = normal_score(self._effect(angle).distribution)
        return self._scores[angle]

    def _crossings(self, level: float) -> list[float]:
        """The angles at which the score passes this level."""
        from scipy.optimize import brentq

        def excess(angle: float) -> float:
            return self._score(angle) - level

        return [
            float(brentq(excess, low, high, xtol=_ANGLE_ACCURACY))
            for low, high in pairwise(self._scanned)
            if excess(low) * excess(high) <= 0
        ]

    def accepted(self, alpha: float) -> Intervals:
        critical = -special.ndtri(alpha / 2)
        edges = np.tan([*self._crossings(critical), *self._crossings(-critical)])

        def accepts(t: float) -> bool:
            return abs(self._score(float(np.arctan(t)))) <= critical

        return self._scale.effects(accepted_between(edges, accepts))

    def pvalue(self) -> float:
        """Of no effect."""
        angle = float(np.arctan(-self._scale.centre / self._scale.unit))
        return float(2 * special.ndtr(-abs(self._score(angle))))

    def estimate(self) -> IVEstimate:
        """The standard error is the one that gives the 95% set its width."""
        intervals = self.accepted(0.05)
        width = intervals[-1][1] - intervals[0][0] if intervals else 0.0  # none without noise
        df = self._first_stage.df
        error = width / (2 * t_quantile(df, 0.05))
        value = self._scale.effect(np.tan(self._root))
        statistic = self._scores[_QUARTER_TURN] ** 2
        strength = Strength("squared adaptive score", np.array([statistic]), WEAK_BELOW)
        doubts = [self.model.doubt(self.at_estimate)]
        return IVEstimate(np.array([value]), np.array([[error**2]]), df, strength, self, doubts)


@dataclass(frozen=True)
class InvertedEstimates(Estimates):
    """An estimate whose interval and p-value come from its test, not from its error."""

    test: InvertedEffect

    @property
    def p(self) -> Array:
        return np.array([self.test.pvalue()])

    def interval(self, alpha: float) -> tuple[Array, Array]:
        intervals = self.test.accepted(alpha)
        return np.array([intervals[0][0]]), np.array([intervals[-1][1]])
