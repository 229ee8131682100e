"""The paper's estimator: the treated unit on the donors and a free intercept, over earlier periods.

Shen, Ding, Sekhon and Yu (2023) show that this equals the regression of each later period on the
earlier ones across the donors, with each unit's earlier mean removed. That is the form used here,
as its LOO residuals are the donors' placebos. See docs/methods.md, "The other synthetic controls".
"""

from __future__ import annotations

import numpy as np

from hdreg.linalg.solve import factorize
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import mul, scale_rows, thin_svd
from hdreg.numerics.rounding import INPUT, is_rounding
from hdreg.ols.fit import coefficients
from hdreg.ols.loo import loo_scores
from hdreg.ols.response import Response
from hdreg.storage.raw_controls import RawControls, store
from hdreg.synth.synthesis import Synthesis, Synthesizer


class Interpolator(Synthesizer):
    """The synthetic control whose donors' weights have the least norm among the best fits."""

    # The earlier gaps are then the LOO residuals of the treated unit's regression on the donors.
    looks_ahead = True

    def fit(self, treated: Floats, earlier: Positions, later: Positions) -> Synthesis:
        """The cohort's synthetic control, from the minimum-norm regression across the donors.

        Let X hold the N donors' earlier outcomes and Z (N, later) their later ones, both less each
        donor's earlier mean. The slopes are B = X^+ Z, and a treated unit's gaps are z - B'x. The
        donors' weights are (X^+)'x for the cohort's mean x. The placebos are the LOO residuals, and
        are studentized by their standard deviations under independent noise of variance 1. Their
        mean over the donors is the `bias`.
        """
        beyond_mean = _directions(self.donors[:, earlier])  # orthonormal, so norms are kept

        def split(paths: Floats) -> tuple[Floats, Floats]:
            """The units' predictors (units, directions) and outcomes (units, later).

            Both are less each unit's earlier mean. The predictors are in the basis of the
            directions in which the donors move.
            """
            mean = paths[:, earlier].mean(axis=1, keepdims=True)
            return mul(paths[:, earlier] - mean, beyond_mean.T), paths[:, later] - mean

        count = len(self.donors)
        predictors, outcomes = split(self.donors)
        design = factorize(RawControls(count, [store(predictors)]), np.zeros((count, 0)))
        response = Response(design, outcomes)
        slopes = coefficients(response)
        loo = loo_scores(design)
        placebos = loo(response)

        treated_predictors, treated_outcomes = split(treated)
        cohort_mean = treated_predictors.mean(axis=0)
        donor_weights = design.penalized_weights(cohort_mean[:, None])[:, 0]
        return Synthesis(
            gaps=treated_outcomes - mul(treated_predictors, slopes),
            donor_weights=donor_weights,
            period_weights=1 / len(earlier) + mul(beyond_mean.T, slopes),
            placebos=placebos,
            studentized=scale_rows(loo.row_variances() ** -0.5, placebos),
            bias=placebos.mean(axis=0),  # the donors' weights need not sum to one
        )


def _directions(paths: Floats) -> Floats:
    """Orthonormal rows (directions, periods) that span the `paths`, each less its own mean.

    Centring leaves rounding errors in proportion to the levels. So directions are judged beside
    those, or the interpolator would fit rounding where periods repeat, as when all begin at 0.
    """
    _, values, directions = thin_svd(paths - paths.mean(axis=1, keepdims=True))
    size = np.abs(paths).max() * np.sqrt(max(paths.shape))
    return directions[~is_rounding(values, size, INPUT)]
