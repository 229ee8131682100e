"""Whether `wildboottest()` can serve an estimate, before it is run.

Like the check on errors, this reads the design and never the outcome.
See docs/methods.md, "The wild bootstrap".
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from hdreg.covariance.dependence import Dependence
from hdreg.errors import HdregError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats

_FEWEST_EFFECTIVE = 4  # clusters. With fewer, the bootstrap hardly ever rejects
_LEAST_VISIBLE = 0.75  # of the variance. By simulation, a test at 5% then rejects under 8%
_MANY, _LEAST_OF_MANY = 12, 0.6  # from so many effective clusters on, a smaller share does that


def why_no_bootstrap(est: Estimation) -> str | None:
    """The reason that the fit has no wild bootstrap, with a way out; None if it has one."""
    if est.design.ridge:
        return "wildboottest() is for least squares, and this fit has a ridge. Fit without it."
    if est.is_ordinary:
        return None
    return (
        "wildboottest() needs an ordinary least-squares fit. A wide one has no residuals to "
        "multiply, and with its leave-cluster-out residuals the test rejects too often. Report "
        "effect(); for a treatment that was assigned at random, ritest() is exact."
    )


def bootstrap_dependence(est: Estimation) -> Dependence:
    """The fit's clusters and blocks of periods, with the way that is multiplied first.

    That is the one with fewer clusters (MacKinnon, Nielsen and Webb 2021).
    """
    dependence = est.dependence.in_blocks()
    return replace(dependence, ways=tuple(sorted(dependence.ways, key=lambda x: (x.count, x.name))))


@dataclass(frozen=True)
class BootstrapSupport:
    """What the multiplied clusters offer to the bootstrap of one estimate."""

    effective: float  # their effective number
    visible: float  # the share of the variance that the residuals show under the hypothesis

    @classmethod
    def of(cls, est: Estimation, row_weights: Floats) -> BootstrapSupport:
        """The support of the estimate with these `row_weights` (1, n), in the worst of the ways."""
        dependence = bootstrap_dependence(est)
        trust = replace(est.trust, dependence=dependence)
        effective = min(trust.support(row_weights, x).effective for x in dependence.groupings)
        visible = trust.restricted_share(row_weights[0], est.design.N, dependence.groupings[0])
        return cls(effective, visible)

    @property
    def is_concentrated(self) -> bool:
        """Whether so few clusters hold the variation that the test has hardly any power."""
        return self.effective < _FEWEST_EFFECTIVE

    @property
    def hides_noise(self) -> bool:
        """Whether the other terms absorb so much of the noise that the test rejects too often."""
        return self.visible < (_LEAST_VISIBLE if self.effective < _MANY else _LEAST_OF_MANY)


def can_bootstrap(est: Estimation, row_weights: Floats) -> bool:
    """Whether the wild bootstrap keeps its level, and has power, for these `row_weights` (1, n)."""
    if why_no_bootstrap(est):
        return False
    try:
        support = BootstrapSupport.of(est, row_weights)
    except HdregError:  # too few periods for blocks
        return False
    return not (support.is_concentrated or support.hides_noise)
