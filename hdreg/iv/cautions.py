"""The cautions that every method of `hdiv` shares: on its errors, and on its first stage."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.checks.serial import SerialCheck, serial_cautions
from hdreg.covariance.cautions import caution, doubt_cautions
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Flaw
from hdreg.iv.anderson_rubin import AndersonRubin
from hdreg.iv.methods import IVFit
from hdreg.iv.model import IVModel
from hdreg.iv.sup_score import SupScore


def iv_cautions(model: IVModel, fit: IVFit, method: str) -> Iterator[str]:
    yield from _on_the_rows(model, fit)
    for text in (*_on_the_estimate(model, fit), *_on_the_instruments(model, fit)):
        # These results have no ritest() of their own.
        yield text.replace("ritest()", "ritest() on the reduced form")
    yield from _weakness(model, fit, method)


def _on_the_rows(model: IVModel, fit: IVFit) -> Iterator[str]:
    if fit.two_stage:
        yield from serial_cautions(fit.two_stage.second, model.positions.tolist())
        return
    root = model.free.root
    left = model.beyond_exogenous(model.D).T / root
    endogenous = zip(model.names, left, strict=True)
    check = SerialCheck(model.sample, model.dependence)
    yield from check.cautions(model.free.split(model.y)[0] / root, endogenous)


def _on_the_estimate(model: IVModel, fit: IVFit) -> Iterator[str]:
    yield from fit.two_stage.cautions if fit.two_stage else fit.cautions
    doubts = dict(zip(model.names, fit.estimate.doubts, strict=False))
    yield from doubt_cautions(doubts, model.dependence)


def _on_the_instruments(model: IVModel, fit: IVFit) -> Iterator[str]:
    """With one instrument, or few clusters, the estimate's own caution says it all."""
    test = fit.estimate.test
    if np.isnan(fit.estimate.strength.statistics).any():
        yield _unknown_strength(model.dependence)
    elif isinstance(test, AndersonRubin) and fit.count > 1 and (doubt := test.doubt):
        if doubt.flaw in (Flaw.UNDEFINED, Flaw.FORCED_TO_ZERO):
            yield test.refusal()
        elif doubt.flaw < Flaw.FEW_CLUSTERS:
            subject = f"the Anderson-Rubin test of {fit.count:,} instruments"
            yield caution(doubt, subject, model.dependence)


def _unknown_strength(dependence: Dependence) -> str:
    if dependence.clustered:
        units = "cluster, as with judge dummies clustered by judge or one treated cluster"
        way_out = "Fit without clusters to see it"
    else:
        units = "row that it rests on"
        way_out = "Merge rare levels"
    return (
        "The strength of the instruments is unknown, and an Anderson-Rubin set cannot be trusted: "
        f"the first stage has about a coefficient for each {units}, so its residuals hide the "
        f"noise. {way_out}, or use method='jackknife'."
    )


def _weakness(model: IVModel, fit: IVFit, method: str) -> Iterator[str]:
    strength = fit.estimate.strength
    way_out = "Report anderson_rubin()." if fit.estimate.test else "Instrument fewer terms."
    wald = "" if method == "adaptive" else " The usual interval can mislead."
    blocks = model.dependence.blocks
    if blocks and isinstance(fit.estimate.test, SupScore):
        way_out = f"Over {blocks.count} blocks of periods it can be no more than that; see '2sls'."
    for name, statistic in zip(model.names, strength.statistics, strict=True):
        if statistic < strength.threshold:
            yield (
                f"The instruments are weak for {name!r}: the {strength.measure} is "
                f"{statistic:.3g}, below {strength.threshold:.3g}.{wald} {way_out}"
            )
