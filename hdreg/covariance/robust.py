"""From the name of a robust covariance to the class that computes it."""

from __future__ import annotations

from collections.abc import Sequence

from hdreg.covariance.conventional import Conventional
from hdreg.covariance.interface import Covariance
from hdreg.covariance.sandwich import Sandwich
from hdreg.covariance.two_way import TwoWay
from hdreg.covariance.working_model import SamplingNoise
from hdreg.errors import OptionError
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import Array
from hdreg.numerics.groups import intersection
from hdreg.ols.response import Response

CONVENTIONAL = ("HC0", "HC1", "CR1")


def robust_covariance(
    response: Response,
    cov_type: str,
    clusters: Sequence[Array] = (),
    absorbed: Sequence[Array] = (),
    sampling: bool = False,
) -> Covariance:
    """Any robust covariance of a design's estimates for a response.

    `clusters` and `absorbed` hold the codes of each way of clustering and each absorbed factor.
    """
    design = response.design
    if cov_type in CONVENTIONAL:
        _require_residuals(design, cov_type)
        columns = design.m + design.rank
        corrected = cov_type != "HC0"
        return Conventional(response.resid, columns, absorbed, clusters, corrected)
    noise = SamplingNoise(design) if sampling and design.free.weighted else None

    def by(codes: Array | None) -> Sandwich:
        return Sandwich(response, cov_type in ("HC3", "CR3"), codes, noise)

    if len(clusters) == 2:
        return TwoWay(by(clusters[0]), by(clusters[1]), by(intersection(*clusters)))
    return by(clusters[0] if clusters else None)


def _require_residuals(design: Factorization, cov_type: str) -> None:
    """Refuse a design that fits most rows exactly, unless the unpenalized terms alone do so."""
    if design.regime == "classical":
        return
    fitted = ~design.has_residual[~design.singletons]
    if 2 * fitted.sum() > len(fitted):
        raise OptionError(
            f"{cov_type} is built on the in-sample residuals, which vanish when the fit "
            "interpolates and are too small when it nearly does. "
            f"Use '{cov_type[:2]}2' or '{cov_type[:2]}3'."
        )
