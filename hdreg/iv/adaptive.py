"""The adaptive IV estimate and its confidence set, for one instrument that the controls may drive.

At the true coefficient tau, the instrument has no effect on y - tau D. So the set holds the tau at
which its adaptive effect on y - tau D is not significant, and the estimate is the tau at which that
effect is 0. See docs/methods.md, "The adaptive set".
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from hdreg.covariance.estimates import Estimates, t_quantile
from hdreg.iv.estimate import IVEstimate, Strength, Unidentified
from hdreg.iv.sets import EffectScale, Intervals, accepted_between
from hdreg.iv.two_stage import WEAK_BELOW
from hdreg.numerics.arrays import Floats
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.distributions import normal_score

_STEPS = 8  # of the scan over the angles, which brackets each crossing
_ANGLE_ACCURACY = 1e-7
_QUARTER_TURN = np.pi / 2


class InvertedEffect:
    """The test that the instrument has no adaptive effect on y - tau D, inverted for tau.

    On the `EffectScale`, y - tau D is e - t v. For t = tan(angle), that is a positive multiple of
    e cos(angle) - v sin(angle), so the whole line of t becomes the angles from -pi/2 to pi/2. An
    angle's score is the z statistic of the instrument's effect on that outcome. The two ends are D
    itself, with either sign, so their scores differ in sign, and the score is 0 somewhere between
    them. If a scan in 8 steps finds several such zeros, the estimate is the middle one.

    `instrument`, `y` and `D` are (n,), unweighted and on the rows of `model`. Raises `Unidentified`
    if the controls leave no noise in D, and `Determined` if they leave none in the instrument.
    """

    def __init__(self, model: ControlModel, instrument: Floats, y: Floats, D: Floats) -> None:
        partialled = model.design.free.split(np.column_stack([y, D]))[0]
        self._scale = EffectScale.of(*partialled.T)
        self.model = AdaptiveModel(model, instrument, np.column_stack(self._scale.pair(y, D)))
        only_v = [0.0, 1.0]  # as a combination of the outcomes e and v
        if not self.model.holds_noise(only_v):
            raise Unidentified
        self._first_stage = self.model.effect(only_v).distribution
        score = normal_score(self._first_stage)
        self._scores = {-_QUARTER_TURN: score, _QUARTER_TURN: -score}
        self._scanned = np.linspace(-_QUARTER_TURN, _QUARTER_TURN, _STEPS + 1).tolist()
        zeros = self._crossings(0.0)
        self._root = zeros[len(zeros) // 2]
        # The estimate is always accepted, so scanning it too brackets even a narrow set's ends.
        self._scanned = sorted([*self._scanned, self._root])
        self.at_estimate = self._effect(self._root)

    def _effect(self, angle: float) -> AdaptiveEffect:
        """The instrument's adaptive effect on the outcome e cos(angle) - v sin(angle)."""
        return self.model.effect([np.cos(angle), -np.sin(angle)])

    def _score(self, angle: float) -> float:
        """The z statistic of the instrument's effect at this angle. Each is computed only once."""
        if angle not in self._scores:
            self._scores[angle] = normal_score(self._effect(angle).distribution)
        return self._scores[angle]

    def _crossings(self, level: float) -> list[float]:
        """The angles at which the score equals `level`, in ascending order.

        Brent's method finds one between each two scanned angles whose scores bracket the level. So
        it misses a score that crosses the level and returns between two such angles.
        """
        from scipy.optimize import brentq

        def excess(angle: float) -> float:
            """The score at this angle less the level, so that a crossing is a root."""
            return self._score(angle) - level

        return [
            float(brentq(excess, low, high, xtol=_ANGLE_ACCURACY))
            for low, high in pairwise(self._scanned)
            if excess(low) * excess(high) <= 0
        ]

    def accepted(self, alpha: float) -> Intervals:
        """The confidence set: the tau whose score lies within the two-sided normal quantiles."""
        critical = -special.ndtri(alpha / 2)
        edges = np.tan([*self._crossings(critical), *self._crossings(-critical)])

        def accepts(t: float) -> bool:
            """Whether the instrument's effect on e - t v is not significant."""
            return abs(self._score(float(np.arctan(t)))) <= critical

        return self._scale.effects(accepted_between(edges, accepts))

    def pvalue(self) -> float:
        """The two-sided p-value of tau = 0, from the score at the angle that stands for it."""
        angle = float(np.arctan(-self._scale.centre / self._scale.unit))
        return float(2 * special.ndtr(-abs(self._score(angle))))

    def estimate(self) -> IVEstimate:
        """The tau at which the score is 0, with its standard error and first-stage strength.

        The standard error is the one whose t interval is as wide as the 95% set, from its lowest
        to its highest point. The degrees of freedom are those of the instrument's effect on D, and
        the strength is that effect's squared score. See docs/methods.md, "The adaptive set".
        """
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
    def p(self) -> Floats:
        """The test's p-value (1,) of tau = 0."""
        return np.array([self.test.pvalue()])

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The lowest and the highest tau that the test accepts, each (1,)."""
        intervals = self.test.accepted(alpha)
        return np.array([intervals[0][0]]), np.array([intervals[-1][1]])
