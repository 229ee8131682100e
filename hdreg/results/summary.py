"""The summary of a fit: one screen at any number of columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.analysis.description import describe_blocks, describe_terms, describe_time
from hdreg.covariance.coefficients import has_error
from hdreg.design.sample import Sample
from hdreg.estimation.display import largest
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import loo_rmse, r_squared
from hdreg.numerics.arrays import Positions
from hdreg.numerics.rounding import INPUT, is_rounding
from hdreg.ols.variance import ESTIMATES, LOO_ESTIMATES
from hdreg.report import cells
from hdreg.report.column import covariance_in_words
from hdreg.report.content import Block
from hdreg.report.frames import inference_table
from hdreg.report.row_count import RowCount
from hdreg.report.text_table import TextTable, facts

_TOP, _ALL_UP_TO = 5, 15  # by default: the 5 largest penalized coefficients, or all of up to 15


def fit_title(sample: Sample) -> str:
    """The summary's title: the formula on one line, or the response of a fit on arrays."""
    if sample.source:
        model = " ".join(sample.source.formula.split())
    else:
        model = f"{sample.response} on arrays"
    return f"hdols: {cells.shorten(model, 160)}"


def fit_blocks(est: Estimation, alpha: float, top: int | None, fixed_effects: bool) -> list[Block]:
    """The summary's tables and lines: the facts, coefficients, noise variances and residuals.

    `alpha`, `top` and `fixed_effects` are those of `HDOLSResults.summary`.
    """
    sample = est.sample
    free = _shown_free(est, fixed_effects)
    blocks: list[Block] = [
        _overview(est),
        *describe_time(sample, est.dependence),
        *describe_terms(sample),
    ]
    if len(free):
        title = "Unpenalized coefficients"
        blocks.append(
            inference_table(
                est.sample.label(free), est.inference.estimates(free), alpha, title, est.robust
            )
        )
    if not fixed_effects:
        for name, span in est.display.folded.items():
            blocks.append(f"{name}: {len(span):,} fixed effects, shown by fixed_effects=True")
    penalized = _penalized(est, _shown_penalized(est, top), alpha)
    return [*blocks, *describe_blocks(sample), *penalized, _variances(est), *_residuals(est)]


def shows_coefficient_without_error(est: Estimation, top: int | None) -> bool:
    """Whether a summary with this `top` lists a penalized coefficient without a standard error."""
    penalized = _shown_penalized(est, top)
    if len(penalized) == 0:
        return False
    return not (_shows_inference(est) and has_error(est.design, penalized).all())


def shown_with_errors(est: Estimation, top: int | None, fixed_effects: bool) -> Positions:
    """The positions of the coefficients that a summary lists in tables with standard errors."""
    free = _shown_free(est, fixed_effects)
    if not _shows_inference(est):
        return free
    return np.concatenate([free, _shown_penalized(est, top)])


def _shown_free(est: Estimation, fixed_effects: bool) -> Positions:
    """The positions of the unpenalized coefficients to list; folded ones too if `fixed_effects`."""
    if fixed_effects:
        return np.arange(est.sample.m)
    return est.display.in_view


def _shown_penalized(est: Estimation, top: int | None) -> Positions:
    """The positions of the penalized coefficients to list: the `top` largest, or all in order.

    All are listed if there are no more than `top`. None stands for 5, or for all of up to 15. The
    columns of a matrix are never listed.
    """
    singly = est.sample.W.in_no_matrix
    if len(singly) <= (_ALL_UP_TO if top is None else top):
        return est.sample.m + singly
    return est.display.largest_penalized(_TOP if top is None else top)


def _shows_inference(est: Estimation) -> bool:
    """Whether the table of penalized coefficients has columns for standard errors and tests.

    It has if there is no ridge, and some of them are estimable. A wide fit is not searched for the
    rare one that is.
    """
    design = est.design
    if design.ridge:
        return False
    if design.rank == design.q:  # all are estimable
        return True
    return design.q < design.n and bool(design.estimable.any())


def _overview(est: Estimation) -> TextTable:
    """The table of facts that opens the summary: sizes, regime, covariance and measures of fit."""
    design, fit = est.design, est.fit
    in_time = " (ignores time)" if est.dependence.timeline else ""
    df = "per coefficient"
    if not est.robust:
        df = cells.degrees(est.fit.variance.degrees_of_freedom(est.sigma2_name))
    pairs = [
        ("Observations (n)", cells.count(design.n)),
        ("Penalized (q)", cells.count(design.q)),
        ("Unpenalized (m)", cells.count(design.m)),
        ("Rows dropped", cells.count(RowCount.of(est.sample.rows).dropped)),
        ("Residual df", cells.count(design.df_resid)),
        ("Standardized", "yes" if est.options.standardize else "no"),
    ]
    if design.free.weighted:
        pairs.append(("Weighted", "yes"))
    pairs.append(("Regime", design.regime + (", with a ridge" if design.ridge else "")))
    if est.options.ridge:
        pairs.append(("Ridge", cells.number(design.ridge)))
    pairs += [
        ("Covariance", covariance_in_words(est.cov_type, est.dependence)),
        ("Inference df", df),
        ("R2", cells.fixed(r_squared(fit, fit.resid), 4)),
    ]
    if est.shows_loo:
        pairs.append((f"LOO R2{in_time}", cells.fixed(r_squared(fit, fit.loo), 4)))
        pairs.append(("LOO RMSE", cells.number(loo_rmse(fit))))
    return facts(pairs)


def _penalized(est: Estimation, shown: Positions, alpha: float) -> Iterator[TextTable]:
    """The table of the penalized coefficients at `shown`, or nothing if there are none."""
    if len(shown) == 0:
        return
    title, standardized = "Penalized coefficients, in original units", est.options.standardize
    if unlisted := est.design.q - len(shown):
        if len(shown) == len(est.sample.W.in_no_matrix):
            title += f" ({unlisted:,} more of matrices in params)"
        elif standardized:
            title += f" (top {len(shown):,} by standardized size; {unlisted:,} more)"
        else:
            title += f" (the {len(shown):,} largest; {unlisted:,} more in params)"
    if _shows_inference(est):
        yield inference_table(
            est.sample.label(shown), est.inference.estimates(shown), alpha, title, est.robust
        )
    else:
        values = map(cells.number, est.fit.params[shown])
        yield TextTable(
            list(zip(est.sample.label(shown), values, strict=True)), ["", "coef"], title
        )


def _variances(est: Estimation) -> TextTable:
    """The table of the four noise variances, less those from LOO residuals if these are costly."""
    names = [name for name in ESTIMATES if est.shows_loo or name not in LOO_ESTIMATES]
    header = []
    for name in names:
        remarks = ["includes the mean"] if name == "W" else []
        if not est.robust and name == est.sigma2_name:
            remarks.append("in use")
        header.append(f"{name} ({'; '.join(remarks)})" if remarks else name)
    values = [cells.number(est.fit.sigma2(name)) for name in names]
    return TextTable([["Noise variance", *values]], ["", *header])


def _residuals(est: Estimation) -> Iterator[Block]:
    """The table of the residuals' quartiles, and a line that names the rows of the three largest.

    Residuals are in the response's units. The table has the LOO ones if they are shown, and the
    ordinary ones unless the fit interpolates. The line goes by the first of those.
    """
    design, index = est.design, est.sample.rows.index
    kinds = {}
    defined = np.arange(design.n)
    if est.shows_loo:
        defined = np.flatnonzero(~design.singletons)
        kinds["LOO residuals"] = (est.fit.loo / design.free.root)[defined]
    if design.df_resid or design.ridge:
        kinds["residuals"] = est.fit.resid / design.free.root
    ranked_kind, ranked = next(iter(kinds.items()))
    size = np.abs(ranked).max()
    rows = []
    for kind, values in kinds.items():
        # The residual of a row that is fitted exactly prints as 0.
        values = np.where(is_rounding(np.abs(values), size, 10 * INPUT), 0.0, values)
        quartiles = np.quantile(values, np.linspace(0, 1, 5))
        rows.append([kind[0].upper() + kind[1:], *(cells.number(x, 4) for x in quartiles)])
    yield TextTable(rows, ["", "min", "25%", "median", "75%", "max"])
    extremes = (
        f"{cells.shorten(cells.index_label(index[defined[i]]), 24)} ({cells.number(ranked[i], 4)})"
        for i in largest(np.abs(ranked), 3)
    )
    ranked_kind = ranked_kind.replace("LOO", "leave-one-out (LOO)")
    yield f"Largest {ranked_kind}, by row: {', '.join(extremes)}"
