"""The notes under a summary: what a reader must know about this particular fit."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hdreg.errors import counted, listing
from hdreg.inference.balance import LEVEL, predictability_pvalue
from hdreg.inference.geometry import is_estimable
from hdreg.linalg.blas import Array, column_squares
from hdreg.linalg.prepared_controls import is_constant
from hdreg.linalg.storage import SPREAD
from hdreg.report import cells
from hdreg.results.estimation import Estimation

LIMIT = (
    "The intervals ignore the bias left by the penalized controls: it is harmless if the "
    "treatment was randomized, but if the controls drive the treatment they can miss the effect "
    "almost every time."
)

_SCALE_RATIO = 25
_FEW_DEGREES = 5
_MOST_TESTED = 5


def notes(est: Estimation, inferred: Array) -> Iterator[str]:
    """`inferred` holds the coefficients that the summary shows with a standard error."""
    design = est.design
    if design.ridge or design.rank < design.q:  # otherwise the penalty plays no part
        yield from _bias(est)
        yield from _penalty(est)
    yield from _variance(est, inferred)
    yield from _rows(est)
    if design.noise > 1e-6:
        yield (
            "The design is so close to singular that only about "
            f"{counted(max(int(-math.log10(design.noise)), 1), 'digit')} of each result can be "
            "relied on. Look for columns or rows that nearly repeat."
        )


def _bias(est: Estimation) -> Iterator[str]:
    design = est.design
    suspects = [at for at in est.in_view.tolist() if at != design.free.constant]
    if design.m == 0:
        return
    tested = suspects[:_MOST_TESTED]
    if design.df_resid:
        tested = [at for at in tested if not is_estimable(design, at)]
        if not tested and 0 < len(suspects) <= _MOST_TESTED:
            return
    yield LIMIT
    if design.ridge:
        yield "A ridge adds confounding bias, as it leaves the controls less well balanced."
    codes = est.clusters.codes if est.clusters else None
    wide = tested if design.rank < design.q else []
    found = {at: p for at in wide if (p := predictability_pvalue(design, at, codes)) <= LEVEL}
    if found:
        names = ", ".join(f"{est.sample.labels[at]!r} (p = {p:.3f})" for at, p in found.items())
        yield (
            f"The controls predict {names}. For a treatment, do not report the interval above "
            "alone: see debiased() and diagnostics()."
        )


def _penalty(est: Estimation) -> Iterator[str]:
    design, moments = est.design, est.design.controls.moments
    why = "a ridge biases them" if design.ridge else "the data do not determine them one by one"
    which = (
        "have no standard errors" if design.ridge else "have no standard errors unless estimable"
    )
    yield f"Penalized coefficients {which}: {why}."
    spreads = moments[~is_constant(moments), SPREAD]
    if len(spreads) and not est.options.standardize:
        ratio = math.sqrt(spreads.max() / spreads.min())
        if ratio > _SCALE_RATIO:
            yield (
                f"The scales of the penalized columns differ by a factor of {ratio:,.0f}, and the "
                "fit depends on them. Consider standardize=True."
            )


def _variance(est: Estimation, inferred: Array) -> Iterator[str]:
    design, fit = est.design, est.fit
    if est.sees_no_noise:
        yield (
            f"There are no standard errors: the variance estimate {est.sigma2_name} is 0, as it is "
            "when whole rows repeat or y has no noise. Drop repeated rows, or pass cluster=."
        )
    elif fit.is_rounding(float(column_squares(fit.left))):
        yield (
            "The unpenalized terms fit the response exactly, or it is constant, so the standard "
            "errors, tests and R2 mean nothing."
        )
    elif design.regime == "classical" and fit.is_rounding(float(column_squares(fit.resid))):
        yield "The fit is exact up to rounding, so the standard errors and tests mean nothing."
    if not est.robust:
        if fit.variance.rests_on_few_rows and est.options.sigma2 is None:
            yield (
                f"The variance estimate in use is {est.sigma2_name}: of Wc and partial, it has "
                "more degrees of freedom in this design."
            )
        if est.sigma2_name == "W":
            yield "The variance estimate W includes the mean of y, and is usually far too large."
    if design.m == 0:
        yield "The variance estimate W is undefined without unpenalized columns."
    inferred = inferred[est.has_error(inferred)]
    df = est.degrees_of_freedom(inferred)
    if undefined := est.label(inferred[np.isnan(df)]):
        unit = "cluster" if est.clusters else "row"
        yield (
            f"{est.cov_type} has no standard error for {listing(undefined, 3)}: leaving out a "
            f"single {unit} makes the coefficient undefined."
        )
    if (df < _FEW_DEGREES).any():
        yield (
            f"Inference rests on as few as {cells.fixed(np.nanmin(df), 1)} degrees of freedom, so "
            "the intervals are wide and lean on normal errors."
        )


def _rows(est: Estimation) -> Iterator[str]:
    design, rows = est.design, est.sample.rows
    if zero := len(rows.original) - design.n - rows.incomplete:
        yield f"Dropped {counted(zero, 'row')} for a weight of 0."
    if lone := int(design.singletons.sum()):
        yield (
            f"No LOO residual exists for {counted(lone, 'row')} that the unpenalized terms alone "
            "fit exactly, such as singleton fixed effects. LOO figures leave them out."
        )
    if est.fit.variance.rests_on_few_rows:
        dependent = int((design.N.diagonal > design.zero**2).sum())
        yield (
            f"The design is wide but does not interpolate: {counted(dependent, 'row')} repeat or "
            "combine others. If they are copies of one unit, LOO figures and intervals are "
            "optimistic."
        )
