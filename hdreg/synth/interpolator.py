"""The paper's estimator: the treated unit on the donors and a free intercept, over earlier periods.

Shen, Ding, Sekhon and Yu (2023) show that this equals the regression of each later period on the
earlier ones across the donors, with each unit's earlier mean removed. That is the form used here,
as its LOO residuals are the donors' placebos.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import helmert

from hdreg.linalg.solve import factorize
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, scale_rows
from hdreg.ols.fit import coefficients
from hdreg.ols.loo import loo_scores
from hdreg.ols.response import Response
from hdreg.storage.raw_controls import RawControls, store
from hdreg.synth.synthesis import Synthesis, Synthesizer


class Interpolator(Synthesizer):
    looks_ahead = True  # so that the earlier gaps are the LOO residuals of that first regression

    def fit(self, treated: Array, earlier: Array, later: Array) -> Synthesis:
        beyond_mean = helmert(len(earlier))  # orthonormal rows, which keep the smallest norm

        def split(paths: Array) -> tuple[Array, Array]:
            mean = paths[:, earlier].mean(axis=1, keepdims=True)
            return mul(paths[:, earlier] - mean, beyond_mean.T), paths[:, later] - mean

        count = len(self.donors)
        predictors, outcomes = split(self.donors)
        design = factorize(RawControls(count, [store(predictors)]), np.zeros((count, 0)))
        response = Response(design, outcomes)
        slopes = coefficients(response)
        loo = loo_scores(design)
        placebos = loo(response)

        own_predictors, own_outcomes = split(treated)
        donor_weights = design.penalized_weights(own_predictors.mean(axis=0)[:, None])[:, 0]
        return Synthesis(
            gaps=own_outcomes - mul(own_predictors, slopes),
            donor_weights=donor_weights,
            period_weights=1 / len(earlier) + mul(beyond_mean.T, slopes),
            placebos=placebos,
            noise=scale_rows(loo.row_variances() ** -0.5, placebos),
            bias=placebos.mean(axis=0),  # the donors' weights need not sum to one
        )
