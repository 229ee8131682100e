"""A fit as a column in a table of models."""

from __future__ import annotations

from functools import partial

import numpy as np

from hdreg.analysis.bias_bound import biased_terms
from hdreg.checks.coefficients import coefficient_cautions
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import r_squared
from hdreg.report import cells
from hdreg.report.column import FEW_COEFFICIENTS, INTERCEPTS, Column, covariance_rows, share
from hdreg.results.notes import LIMIT

_NO_ERROR = "A coefficient without a standard error is penalized, or its variance is undefined."


def fit_column(est: Estimation, of_response: bool = True) -> Column:
    """A second stage is not a fit `of_response` itself, so its measures of fit mean nothing."""
    design, fit, names = est.design, est.fit, est.sample.names
    at = design.free.constant
    if at is not None and names[at] in INTERCEPTS and "Intercept" not in names:
        names = names.delete(at).insert(at, "Intercept")
    unique = not design.ridge and design.rank == design.q
    few = unique and design.q <= FEW_COEFFICIENTS

    def read(at: int) -> tuple[float, float, float]:
        own = est.inference.estimates(np.array([at]))
        return own.value[0], own.error[0], own.p[0]

    statistics = {
        "Observations (n)": f"{design.n:,}",
        "Penalized (q)": f"{design.q:,}",
        "Ridge": cells.number(design.ridge, 4) if design.ridge else "",
        **covariance_rows(est.cov_type, est.dependence),
    }
    if of_response:
        # In time order LOO flatters a fit, and a table has no room to say so.
        with_loo = est.shows_loo and not est.dependence.timeline
        statistics |= {
            "Noise variance": f"{cells.number(fit.sigma2(est.sigma2_name), 4)} ({est.sigma2_name})",
            "R2": share(r_squared(fit, fit.resid)),
            "LOO R2": share(r_squared(fit, fit.loo)) if with_loo else "",
        }
    notes = [] if unique else [_NO_ERROR]
    biased = bool(biased_terms(est))
    if biased:
        notes.append(LIMIT)
    shrinks = biased or design.ridge or design.regime == "interpolating"
    return Column(
        est.sample.response,
        names,
        read,
        list(names[est.display.in_view]) + (list(names[design.m :]) if few else []),
        statistics,
        [factor.name for factor in est.sample.absorbed],
        {name: est.sample.label(span) for name, span in est.display.folded.items()},
        notes,
        check=partial(coefficient_cautions, est),
        shrunk_from=design.m if shrinks else None,
    )
