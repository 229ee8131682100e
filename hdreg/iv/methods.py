"""The methods of `hdiv`, each run on a model and returned with its own cautions.

See docs/methods.md, "Instruments".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdreg.caution import Caution
from hdreg.choices import IVMethod
from hdreg.errors import IdentificationError, OptionError, listing
from hdreg.iv.adaptive import InvertedEffect
from hdreg.iv.estimate import IVEstimate, Unidentified
from hdreg.iv.jackknife import Jackknife
from hdreg.iv.model import IVModel
from hdreg.iv.selection import LassoIV
from hdreg.iv.two_stage_fit import TwoStageFit
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.rank import independent_columns
from hdreg.report.column import robust_name
from hdreg.treatment.adaptive.checks import adaptive_cautions
from hdreg.treatment.cautions import way_out_if_determined
from hdreg.treatment.control_model import Determined

_FEWEST_RESIDUAL_DF = 3


@dataclass(frozen=True)
class IVFit:
    """One method's estimate for a model with instruments, with what its result reports."""

    estimate: IVEstimate  # of the endogenous columns' coefficients
    count: int  # of the instruments in use
    cov_type: str
    cautions: tuple[Caution, ...] = ()
    selected: tuple[str, ...] = ()  # the names of the selected or freed instruments and controls
    two_stage: TwoStageFit | None = None  # it has the other coefficients too, and costly cautions
    controls: Positions | None = None  # in W: those that the jackknife or the lasso holds fixed


def fit_by(method: IVMethod, model: IVModel) -> IVFit:
    """The fit of the model by one method.

    It raises an IdentificationError if the instruments do not move the endogenous columns, or if
    the standard errors are only rounding.
    """
    try:
        fit = IV_METHODS[method](model)
    except Unidentified:
        separately = " separately" if len(model.names) > 1 else ""
        raise IdentificationError(
            f"Given the controls, the instruments do not move {listing(model.names)}{separately}"
            ", so there is no estimate. Check the first stage, the clusters, and whether the "
            "controls determine it."
        ) from None
    # A standard error times D's length is about the noise's. The controls may have taken it all.
    errors = np.sqrt(np.abs(fit.estimate.covariance.diagonal()))
    model.require_noise(errors * column_lengths(model.beyond_exogenous(model.D)))
    return fit


def _two_stage(model: IVModel) -> IVFit:
    """The fit by two-stage least squares. See docs/methods.md, "2SLS"."""
    fit = TwoStageFit(model)
    return IVFit(fit.estimate, fit.first.count, fit.second.cov_type, two_stage=fit)


def _jackknife(model: IVModel) -> IVFit:
    """The fit by the jackknife, which leaves each row or cluster out of its own first stage.

    It needs controls that leave three residual degrees of freedom, and at most one way of
    clustering. Its caution fires if single rows had to be left out although there are clusters.
    See docs/methods.md, "The jackknife".
    """
    if model.dependence.two_way:
        timed = model.dependence.blocks
        way_out = "Give cluster= or time=, not both." if timed else "Cluster by the coarser one."
        raise OptionError(f"The jackknife leaves out the clusters of one way. {way_out}")
    controls = model.control_model(model.D[:, 0])
    _require_residuals("The jackknife", controls.design)
    given = model.instruments_on(controls.rows)
    Z = given.select(model.usable_instruments(given, controls.design))
    jackknife = Jackknife(controls, Z)
    model.require_instruments(np.ones(given.q, dtype=bool), jackknife.rank)

    cautions = []
    if jackknife.by_row:
        cautions.append(
            Caution(
                "jackknife_by_row",
                f"The clusters of {model.dependence.ways[0].name!r} are very large, or hold the "
                "instruments whole, so single rows are left out and only the errors are clustered. "
                "Noise that rows share within a cluster, and no effect absorbs, then biases the "
                "estimate. Report it on the assumption that they share no such noise.",
            )
        )
    # Instruments that repeat others count once, unless the rows are too few to tell.
    count = jackknife.rank if jackknife.rank < controls.design.df_resid else Z.q
    estimate = jackknife.estimate(controls.on_rows(model.y), controls.on_rows(model.D))
    cov_type = robust_name(model.dependence)
    return IVFit(estimate, count, cov_type, tuple(cautions), controls=np.arange(model.sample.W.q))


def _adaptive(model: IVModel) -> IVFit:
    """The fit that inverts the adaptive effect of the one instrument on y - tau D.

    Its cautions are the adaptive effect's, with the instrument as the treatment, at the estimate.
    See docs/methods.md, "The adaptive set".
    """
    z, name = _only_instrument(model)
    controls = model.control_model(z)
    instrument, y, D = map(controls.on_rows, (z, model.y, model.D[:, 0]))
    try:
        inverted = InvertedEffect(controls, instrument, y, D)
    except Determined:
        raise IdentificationError(
            f"The controls determine the instrument {name!r} exactly, so nothing of it is "
            "left. Remove the controls that are made from it."
        ) from None
    way_out = partial(way_out_if_determined, controls, instrument)
    cautions = tuple(adaptive_cautions(inverted.model, inverted.at_estimate, name, way_out))
    freed = model.sample.control_labels(inverted.model.selected)
    return IVFit(inverted.estimate(), 1, robust_name(model.dependence), cautions, freed)


def _only_instrument(model: IVModel) -> tuple[Floats, str]:
    """The values (n,) and the name of the one instrument, which the adaptive method needs.

    A factor with two levels has two columns, of which one counts. This raises unless there is just
    one endogenous column, and the instruments have at most two columns, with a rank of one beyond
    the exogenous free terms.
    """
    given = model.instruments.columns
    if len(model.names) == 1 and given.q <= 2:
        Z = given.dense()
        kept = independent_columns(model.beyond_exogenous(Z), column_lengths(model.free.weigh(Z)))
        if len(kept) <= 1:
            model.require_instruments(np.full(given.q, len(kept) == 1), len(kept))
            return Z[:, kept[0]], model.instruments.labels[kept[0]]
    raise OptionError(
        "method='adaptive' takes one instrument and one endogenous column, and there are "
        f"{given.q:,} and {len(model.names)}. Use method='selection'."
    )


def _selection(model: IVModel) -> IVFit:
    """The fit by 2SLS after lassos pick the controls, the instruments or both, by `model.select`.

    Its caution fires if they pick too few instruments, which leaves an estimate of NaN.
    See docs/methods.md, "Selection".
    """
    controls = model.control_model(model.D[:, 0])
    all_controls = model.select == "instruments"
    if all_controls:
        _require_residuals("select='instruments'", controls.design)
    given = model.instruments_on(controls.rows)
    usable = model.usable_instruments(given, controls.design)
    robust = model.select != "controls" or model.options.cov_type != "nonrobust"  # as in hdm
    Z = given.select(usable)
    lasso = LassoIV(controls, Z, model.dependence.only(controls.rows), robust)
    y, D = controls.on_rows(model.y), controls.on_rows(model.D)
    if model.select == "controls":
        chosen = lasso.on_controls(y, D)
    else:
        chosen = lasso.on_instruments(y, D, all_controls)

    cautions = []
    if np.isnan(chosen.estimate.values).any():
        cautions.append(
            Caution(
                "no_instruments_selected",
                "The lasso selected too few instruments, so there is no estimate. The "
                "Anderson-Rubin set needs none; for many weak ones, use "
                f"{model.way_to('jackknife')}.",
            )
        )
    instruments = [
        model.instruments.labels[position] for position in usable[chosen.instruments].tolist()
    ]
    selected = (*instruments, *model.sample.control_labels(chosen.controls))
    cov_type = robust_name(model.dependence) if robust else "nonrobust"
    held = np.arange(model.sample.W.q) if all_controls else chosen.controls
    return IVFit(chosen.estimate, Z.q, cov_type, tuple(cautions), selected, controls=held)


def _require_residuals(method: str, controls: Factorization) -> None:
    """Raise unless the `controls` leave three residual degrees of freedom for this `method`."""
    if controls.df_resid < _FEWEST_RESIDUAL_DF:
        raise IdentificationError(
            f"{method} needs controls that leave residuals, and these {controls.q + controls.m:,} "
            f"fit the {controls.n:,} rows exactly or nearly so. Use method='selection' with "
            "select='both'; with few instruments, '2sls' or 'adaptive'."
        )


IV_METHODS: dict[IVMethod, Callable[[IVModel], IVFit]] = {
    "2sls": _two_stage,
    "jackknife": _jackknife,
    "adaptive": _adaptive,
    "selection": _selection,
}
