"""A fit as a column in a table of models."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hdreg.caution import Caution, CautionCode, has_code
from hdreg.checks.balance import biased_terms
from hdreg.checks.fit import fit_cautions
from hdreg.covariance.coefficients import has_error
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import r_squared
from hdreg.numerics.arrays import Positions
from hdreg.report import cells
from hdreg.report.column import (
    FEW_COEFFICIENTS,
    INTERCEPTS,
    Coefficient,
    Column,
    covariance_rows,
    share,
)
from hdreg.results.notes import control_notes

_NO_ERROR = "A coefficient without a standard error is penalized."
_TAKEN_AS_RANDOM = (
    "The errors of an hdols fit take its unpenalized terms as unrelated to its penalized controls, "
    "as random assignment ensures."
)
_CONFOUNDED: tuple[CautionCode, ...] = ("confounding", "confounded_instrument")


def fit_column(
    est: Estimation, of_response: bool = True, on_bias: str = _TAKEN_AS_RANDOM
) -> Column:
    """The column of a fit, or of the second stage of 2SLS.

    A second stage is not a fit `of_response` itself, so it gets no measures of fit. `on_bias` is
    the note for a fit that leaves its controls unbalanced.
    """
    design, fit, names = est.design, est.fit, est.sample.names
    constant = design.free.constant
    if constant is not None and names[constant] in INTERCEPTS and "Intercept" not in names:
        names = names.delete(constant).insert(constant, "Intercept")
    wanted = list(names[est.display.in_view])
    is_ols = not design.ridge and design.rank == design.q
    if is_ols and design.q <= FEW_COEFFICIENTS:
        wanted += list(names[design.m :])

    statistics = {
        "Observations (n)": cells.count(design.n),
        "Penalized (q)": cells.count(design.q),
        "Ridge": cells.number(design.ridge, 4) if design.ridge else "",
        **covariance_rows(est.cov_type, est.dependence),
    }
    if of_response:
        # In time order LOO flatters a fit, and a table has no room to say so.
        with_loo = est.shows_loo and not est.dependence.timeline
        noise_variance = cells.number(fit.sigma2(est.sigma2_name), 4)
        statistics |= {
            "Noise variance": noise_variance.between("", f" ({est.sigma2_name})"),
            "R2": share(r_squared(fit, fit.resid)),
            "LOO R2": share(r_squared(fit, fit.loo)) if with_loo else "",
        }
    biased = biased_terms(est)

    def on_errors(shown: Positions, cautions: Sequence[Caution]) -> Iterator[str]:
        """The notes on missing errors and on bias, for a table with the coefficients at `shown`.

        The note on bias is left out if one of the `cautions` reports confounding already.
        """
        if not has_error(design, shown).all():
            yield _NO_ERROR
        yield from control_notes(est, shown)
        confounded = any(has_code(cautions, code) for code in _CONFOUNDED)
        if np.isin(shown, biased).any() and not confounded:
            yield on_bias

    shrinks = biased or design.ridge or design.regime == "interpolating"
    return Column(
        est.sample.response,
        names,
        lambda position: Coefficient(est.inference.estimates(np.array([position]))),
        wanted,
        statistics,
        [factor.name for factor in est.sample.absorbed],
        {name: est.sample.label(span) for name, span in est.display.folded.items()},
        check=partial(fit_cautions, est),
        on_errors=on_errors,
        weighted=est.sample.weights is not None,
        shrunk_from=design.m if shrinks else None,
    )
