"""Which effect is asked for: of which column, as which average, and in which subgroup."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hdreg.design.subgroups import Subgroups
from hdreg.errors import require_choice
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Positions
from hdreg.treatment.setting import AVERAGES


@dataclass(frozen=True)
class Question:
    """One effect to be estimated from a fit. Positions are those of the fit's columns."""

    est: Estimation
    position: int  # the treatment's. A penalized one is freed
    estimand: str | None = None  # "ate" or "att"; None for a constant effect
    # All the treatments of the call, if it names several.
    treatments: Positions = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    subgroups: Subgroups | None = None
    level: int = 0  # the subgroup's position among those
    has_other_outcomes: bool = False  # whether the call is on several responses

    @classmethod
    def of(cls, est: Estimation, treatment: object, estimand: object = None) -> Question:
        """The question on one unpenalized `treatment`, from the user's arguments."""
        return cls(est, est.terms.treatment(treatment), checked_estimand(estimand))

    @property
    def name(self) -> str:
        """The name of the treatment's column."""
        return self.est.sample.labels[self.position]

    @property
    def is_penalized(self) -> bool:
        """Whether the fit penalizes the treatment."""
        return self.position >= self.est.sample.m

    @property
    def is_joint(self) -> bool:
        """Whether the effect is one of several: by treatment, by subgroup or by outcome."""
        return len(self.treatments) > 1 or self.subgroups is not None or self.has_other_outcomes

    @property
    def other_treatments(self) -> Positions:
        """The positions of the call's other treatments that the fit leaves unpenalized."""
        free = self.treatments[self.treatments < self.est.sample.m]
        return free[free != self.position]

    @property
    def outcome(self) -> str:
        """The response as a title names it, with any subgroup: "wage where region is north"."""
        response = self.est.sample.response
        if self.subgroups is None:
            return response
        return f"{response} where {self.subgroups.in_words(self.level)}"


def checked_estimand(estimand: object) -> str | None:
    """The user's `estimand` as "ate", "att" or None. It may come in upper or lower case."""
    name = estimand.casefold() if isinstance(estimand, str) else estimand
    require_choice("estimand", name, [*AVERAGES, None])
    return name if isinstance(name, str) else None
