"""What the check in `trust.py` found, as sentences that each name a way out."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt, Flaw
from hdreg.errors import listing


def doubt_cautions(
    doubts: Mapping[str, Doubt | None], dependence: Dependence, treatments: Collection[str] = ()
) -> Iterator[str]:
    """A sentence for each flaw among some named estimates, worst first."""
    found = {name: doubt for name, doubt in doubts.items() if doubt}
    for flaw in sorted({doubt.flaw for doubt in found.values()}):
        names = [name for name, doubt in found.items() if doubt.flaw == flaw]
        worst = min(found[name] for name in names)
        yield caution(
            worst, listing(names, 3), dependence, any(name in treatments for name in names)
        )


def caution(doubt: Doubt, subject: str, dependence: Dependence, treated: bool = False) -> str:
    """`subject` is what was estimated or tested, as it should stand in a sentence.

    `treated` says whether it could be a treatment's effect, which ritest() can test.
    """
    if (blocks := dependence.blocks) and doubt.way in (None, blocks.name):
        return _on_blocks(doubt, subject, dependence)
    unit = "cluster" if dependence.clustered else "row"
    of_way = f" of {doubt.way!r}" if doubt.way else ""
    units = f"{unit}s{of_way}"
    others = [way.name for way in dependence.clusters if way.name != doubt.way]
    other_way = f"Cluster by {others[0]!r} alone." if others else ""
    more = f"Use more {unit}s" + (", or ritest()." if treated else ".")
    check = "Check it with ritest()." if treated else more
    single = "is treated" if treated else "has a dummy"
    match doubt.flaw:
        case Flaw.UNDEFINED:
            unadjusted = "CR1" if dependence.clustered else "HC1"
            way_out = other_way or (
                f"{'Use ritest(), or merge' if treated else 'Merge'} each level that only one "
                f"{unit} has with its neighbour. "
                f"cov_type={unadjusted!r} gives an error, but leaves out that {unit}'s noise."
            )
            return (
                f"There is no standard error for {subject}: leaving out a single {unit}{of_way} "
                f"makes the estimate undefined, as when a single one {single}. {way_out}"
            )
        case Flaw.FORCED_TO_ZERO:
            return (
                f"There is no standard error for {subject}: the residuals cancel in all {units}, "
                f"as when the fit has a coefficient for each, so an interval means nothing. {more}"
            )
        case Flaw.NEGATIVE:
            return (
                f"The two-way variance of {subject} is negative, as it can be with few clusters. "
                "Cluster by one way; or for a fit or 2SLS, use cov_type='CR3', which never is."
            )
        case Flaw.MOSTLY_HIDDEN:
            way_out = other_way or more
            return (
                f"The error of {subject} is too small by construction: the fit absorbs "
                f"{min(1 - doubt.figure, 1):.0%} of the noise that the {units} should show, "
                f"as when just one {single}, or each has a coefficient of its own. {way_out}"
            )
        case Flaw.CROWDED:
            return (
                f"The {units} are too few for {subject}: in effect there are {doubt.figure:.1f}, "
                "so it can mislead, or have no power. Test fewer hypotheses at once."
            )
        case Flaw.CONCENTRATED:
            return (
                f"A few {units} hold most of the variation in {subject}: in effect there are "
                f"{doubt.figure:.1f}. Inference leans on normal errors of equal variance, and "
                f"can mislead. {check}"
            )
        case Flaw.PARTLY_CONCENTRATED:
            return (
                f"A few {units} hold most of the variation in a part of {subject}: in effect "
                f"there are {doubt.figure:.1f}, and that part can mislead the whole. Leave out "
                "the rarest treatment, level or instrument."
            )
        case Flaw.OVERCONFIDENT:
            adjusted = "CR3" if dependence.clustered else "HC3"
            return (
                f"The {units} are too few or too unequal for {subject} beside the other terms: a "
                f"test at 5% may reject {1 - doubt.figure:.0%} of true hypotheses. Check it "
                f"against a fit with cov_type={adjusted!r}."
            )
        case Flaw.FEW_CLUSTERS:
            return (
                f"There are only {doubt.figure:.0f} {units} behind {subject}, so the interval "
                f"leans on normal errors of equal variance, and can be too narrow. {check}"
            )
    return (
        f"Inference on {subject} rests on as few as {doubt.figure:.1f} degrees of freedom, so the "
        f"intervals are wide and lean on normal errors. Use more {unit}s, or fewer terms."
    )


def _on_blocks(doubt: Doubt, subject: str, dependence: Dependence) -> str:
    """A longer series is the usual way out, as ritest() does not allow for time."""
    match doubt.flaw:
        case Flaw.UNDEFINED | Flaw.FORCED_TO_ZERO:
            return (
                f"There is no standard error for {subject}: one block of periods alone determines "
                "it, as for a dummy of a single episode, or a policy that begins near an end of "
                "the series. One episode cannot be told from a run of shocks."
            )
        case Flaw.NEGATIVE:
            return f"The two-way variance of {subject} is negative. Use cov_type='CR3'."
        case Flaw.MOSTLY_HIDDEN:
            return (
                f"The error of {subject} is too small by construction: the fit absorbs "
                f"{min(1 - doubt.figure, 1):.0%} of the noise that the periods should show. "
                "Use time= without a cov_type, or fewer terms."
            )
        case Flaw.CROWDED:
            return (
                f"The blocks of periods are too few for {subject}: in effect there are "
                f"{doubt.figure:.1f}, so it can mislead, or have no power. Test fewer "
                "hypotheses at once."
            )
        case Flaw.OVERCONFIDENT:
            return (
                f"The periods are too few or too unequal for {subject} beside the other terms: a "
                f"test at 5% may reject {1 - doubt.figure:.0%} of true hypotheses. Check it "
                "against a fit with time= and no cov_type."
            )
        case Flaw.CONCENTRATED | Flaw.PARTLY_CONCENTRATED:
            part = "" if doubt.flaw == Flaw.CONCENTRATED else "a part of "
            return (
                f"A few blocks of periods hold most of the variation in {part}{subject}: in effect "
                f"there are {doubt.figure:.1f}. Inference leans on those episodes, and can "
                "mislead. If the series has a trend, take its diff()."
            )
        case Flaw.FEW_CLUSTERS:
            return (
                f"The error of {subject} is from the residuals of {doubt.figure:.0f} blocks of "
                "periods as they are, and is often too small for persistent series. Check it "
                "against the default method and cov_type."
            )
    ways = "clusters or blocks of periods" if dependence.two_way else "blocks of periods"
    return (
        f"Inference on {subject} rests on as few as {doubt.figure:.1f} degrees of freedom, from "
        f"the {ways}, so the intervals are wide and lean on normal errors. Use a longer series."
    )
