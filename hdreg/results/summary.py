"""The summary of a fit: one screen at any number of columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from hdreg.covariance.coefficients import has_error
from hdreg.covariance.dependence import Dependence
from hdreg.design.sample import Sample
from hdreg.errors import counted
from hdreg.estimation.display import largest
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import loo_rmse, r_squared
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import INPUT, is_rounding
from hdreg.ols.variance import ESTIMATES, LOO_ESTIMATES
from hdreg.report import cells
from hdreg.report.column import covariance_in_words
from hdreg.report.frames import inference_table
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Block
from hdreg.report.text_table import TextTable, facts

_TOP, _ALL_UP_TO = 5, 15
_READINGS_SHOWN = 4


def fit_title(sample: Sample) -> str:
    """The summary's title: the formula on one line, or the response of a fit on arrays."""
    model = (
        " ".join(sample.source.formula.split()) if sample.source else f"{sample.response} on arrays"
    )
    return f"hdols: {cells.shorten(model, 160)}"


def fit_blocks(est: Estimation, alpha: float, top: int | None, fixed_effects: bool) -> list[Block]:
    """The summary's tables and lines: the facts, coefficients, noise variances and residuals."""
    sample = est.sample
    free = np.arange(sample.m) if fixed_effects else est.display.in_view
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
    return [*blocks, *penalized, _variances(est), *_residuals(est)]


def shows_coefficient_without_error(est: Estimation, top: int | None) -> bool:
    penalized = _shown_penalized(est, top)
    if len(penalized) == 0:
        return False
    return not (_shows_inference(est) and has_error(est.design, penalized).all())


def shown_with_errors(est: Estimation, top: int | None, fixed_effects: bool) -> Array:
    free = np.arange(est.sample.m) if fixed_effects else est.display.in_view
    return np.concatenate([free, _shown_penalized(est, top)]) if _shows_inference(est) else free


def _shown_penalized(est: Estimation, top: int | None) -> Array:
    m, q = est.sample.m, est.design.q
    if q <= (_ALL_UP_TO if top is None else top):
        return np.arange(m, m + q)
    return est.display.largest_penalized(_TOP if top is None else top)


def _shows_inference(est: Estimation) -> bool:
    """A wide fit is not searched for the rare penalized coefficient that is estimable."""
    design = est.design
    unique = design.rank == design.q
    return not design.ridge and (unique or (design.q < design.n and bool(design.estimable.any())))


def _overview(est: Estimation) -> TextTable:
    design, fit = est.design, est.fit
    in_time = " (ignores time)" if est.dependence.timeline else ""
    df = "per coefficient"
    if not est.robust:
        df = cells.degrees(est.fit.variance.degrees_of_freedom(est.sigma2_name))
    pairs = [
        ("Observations (n)", f"{design.n:,}"),
        ("Penalized (q)", f"{design.q:,}"),
        ("Unpenalized (m)", f"{design.m:,}"),
        ("Rows dropped", f"{RowCount.of(est.sample.rows).dropped:,}"),
        ("Residual df", f"{design.df_resid:,}"),
        ("Standardized", "yes" if est.options.standardize else "no"),
        *([("Weighted", "yes")] if design.free.weighted else []),
        ("Regime", design.regime + (", with a ridge" if design.ridge else "")),
        *([("Ridge", cells.number(design.ridge))] if est.options.ridge else []),
        ("Covariance", covariance_in_words(est.cov_type, est.dependence)),
        ("Inference df", df),
        ("R2", cells.fixed(r_squared(fit, fit.resid), 4)),
    ]
    if est.shows_loo:
        pairs.append((f"LOO R2{in_time}", cells.fixed(r_squared(fit, fit.loo), 4)))
        pairs.append(("LOO RMSE", cells.number(loo_rmse(fit))))
    return facts(pairs)


def describe_time(sample: Sample, dependence: Dependence) -> Iterator[str]:
    """How the time was read, so that a wrong length of period shows."""
    timeline, calendar = dependence.timeline, sample.calendar
    if timeline and calendar:
        first, last = timeline.distinct[[0, -1]]
        absent = last - first + 1 - len(timeline.distinct)
        yield (
            f"Time: {timeline.name}, {calendar.label(first)} to {calendar.label(last)} in steps of "
            f"{calendar.length}; {counted(len(timeline.distinct), 'period')}"
            + (f" and {absent:,} absent" if absent else "")
            + (f"; horizon {timeline.horizon}" if timeline.horizon > 1 else "")
        )


def describe_terms(sample: Sample, more: Mapping[str, str] | None = None) -> Iterator[str]:
    """What was absorbed, and how each range was read."""
    if sample.absorbed:
        effects = (f"{x.name} ({counted(len(x.levels), 'level')})" for x in sample.absorbed)
        yield f"Absorbed: {', '.join(effects)}"
    readings = list(sample.source.spec.readings.items()) if sample.source else []
    readings += (more or {}).items()
    readings.sort(key=lambda pair: ";" not in pair[1])  # those with a comment matter most
    for text, reading in readings[:_READINGS_SHOWN]:
        yield f"Read {text!r} as {reading}" if text == "." else f"Read {text} as {reading}"
    if rest := readings[_READINGS_SHOWN:]:
        yield f"and {counted(len(rest), 'more range')}"


def _penalized(est: Estimation, shown: Array, alpha: float) -> Iterator[TextTable]:
    if len(shown) == 0:
        return
    title, standardized = "Penalized coefficients, in original units", est.options.standardize
    if rest := est.design.q - len(shown):
        if standardized:
            title += f" (top {len(shown):,} by standardized size; {rest:,} more)"
        else:
            title += f" (the {len(shown):,} largest; {rest:,} more in params)"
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


def _residuals(est: Estimation) -> Iterator[TextTable | str]:
    design, index = est.design, est.sample.rows.index
    kinds = {}
    defined = np.arange(design.n)
    if est.shows_loo:
        defined = np.flatnonzero(~design.singletons)
        kinds["LOO residuals"] = (est.fit.loo / design.free.root)[defined]
    if design.df_resid or design.ridge:
        kinds["residuals"] = est.fit.resid / design.free.root
    leading, ranked = next(iter(kinds.items()))
    size = np.abs(ranked).max()
    rows = []
    for kind, values in kinds.items():
        # The residual of a row that is fitted exactly prints as 0.
        values = np.where(is_rounding(np.abs(values), size, 10 * INPUT), 0.0, values)
        quartiles = np.quantile(values, np.linspace(0, 1, 5))
        rows.append([kind[0].upper() + kind[1:], *(cells.number(x, 4) for x in quartiles)])
    yield TextTable(rows, ["", "min", "25%", "median", "75%", "max"])
    extremes = (
        f"{cells.shorten(str(index[defined[at]]), 24)} ({cells.number(ranked[at], 4)})"
        for at in largest(np.abs(ranked), 3)
    )
    leading = leading.replace("LOO", "leave-one-out (LOO)")
    yield f"Largest {leading}, by row: {', '.join(extremes)}"
