"""The findings of the check in `trust.py`, worded as cautions that each name a way out.

`trust.Flaw` says when each is found. See docs/methods.md, "The check on errors".
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt, Flaw
from hdreg.errors import listing

RITEST = "ritest()"


def doubt_cautions(
    doubts: Mapping[str, Doubt | None],
    dependence: Dependence,
    treatments: Collection[str] = (),
    ritest: str = RITEST,
) -> Iterator[Caution]:
    """A caution for each kind of flaw that the check found among some estimates, worst first.

    `doubts` has each estimate's finding by name, or None if it passed. A caution names up to three
    of the estimates with its flaw, and quotes the worst one's figure and way. If one of them is
    among the `treatments`, `ritest` is offered as a way out.
    """
    raised = {name: doubt for name, doubt in doubts.items() if doubt}
    for flaw in sorted({doubt.flaw for doubt in raised.values()}):
        names = [name for name, doubt in raised.items() if doubt.flaw == flaw]
        worst = min(raised[name] for name in names)
        treated = any(name in treatments for name in names)
        yield doubt_caution(worst, listing(names, 3), dependence, ritest if treated else None)


def doubt_caution(
    doubt: Doubt, subject: str, dependence: Dependence, ritest: str | None = None
) -> Caution:
    """The caution that puts a finding of the check on errors into words, by its flaw.

    `subject` is what was estimated or tested, as it should stand in a sentence. If that could be a
    treatment's effect, `ritest` says how the user gets a randomization test of it. The doubt's
    `figure` is the visible share for MOSTLY_HIDDEN, one less the test's size for OVERCONFIDENT,
    unused where there is no error, and otherwise a count of groups or degrees of freedom. With
    blocks of periods, a doubt that names them or no way at all is worded by `_on_blocks`.
    """
    blocks = dependence.blocks
    if blocks and doubt.way in (None, blocks.name):
        return _on_blocks(doubt, subject, dependence)
    unit = "cluster" if dependence.clustered else "row"
    of_way = f" of {doubt.way!r}" if doubt.way else ""
    units = f"{unit}s{of_way}"
    others = [way.name for way in dependence.clusters if way.name != doubt.way]
    other_way = f"Cluster by {others[0]!r} alone." if others else ""
    if ritest:
        more = f"Use more {unit}s, or {ritest}."
        check = f"Check it with {ritest}."
        single = "is treated"
    else:
        more = check = f"Use more {unit}s."
        single = "has a dummy"
    match doubt.flaw:
        case Flaw.UNDEFINED:
            unadjusted = "CR1" if dependence.clustered else "HC1"
            merge = f"Use {ritest}, or merge" if ritest else "Merge"
            way_out = other_way or (
                f"{merge} each level that only one {unit} has with its neighbour. "
                f"cov_type={unadjusted!r} gives an error, but leaves out that {unit}'s noise."
            )
            return Caution(
                "undefined_error",
                f"There is no standard error for {subject}: leaving out a single {unit}{of_way} "
                f"makes the estimate undefined, as when a single one {single}. {way_out}",
            )
        case Flaw.FORCED_TO_ZERO:
            return Caution(
                "vanishing_error",
                f"There is no standard error for {subject}: the residuals cancel in all {units}, "
                f"as when the fit has a coefficient for each, so an interval means nothing. {more}",
            )
        case Flaw.NEGATIVE:
            return Caution(
                "negative_variance",
                f"The two-way variance of {subject} is negative, as it can be with few clusters. "
                "Cluster by one way; or for a fit or 2SLS, use cov_type='CR3', which never is.",
            )
        case Flaw.MOSTLY_HIDDEN:
            way_out = other_way or more
            return Caution(
                "error_too_small",
                f"The error of {subject} is too small by construction: the fit absorbs "
                f"{min(1 - doubt.figure, 1):.0%} of the noise that the {units} should show, "
                f"as when just one {single}, or each has a coefficient of its own. {way_out}",
            )
        case Flaw.CROWDED:
            return Caution(
                "too_many_hypotheses",
                f"The {units} are too few for {subject}: in effect there are {doubt.figure:.1f}, "
                "so it can mislead, or have no power. Test fewer hypotheses at once.",
            )
        case Flaw.CONCENTRATED:
            return Caution(
                "concentrated",
                f"A few {units} hold most of the variation in {subject}: in effect there are "
                f"{doubt.figure:.1f}. Inference leans on normal errors of equal variance, and "
                f"can mislead. {check}",
            )
        case Flaw.PARTLY_CONCENTRATED:
            return Caution(
                "partly_concentrated",
                f"A few {units} hold most of the variation in a part of {subject}: in effect "
                f"there are {doubt.figure:.1f}, and that part can mislead the whole. Leave out "
                "the rarest treatment, level or instrument.",
            )
        case Flaw.OVERCONFIDENT:
            adjusted = "CR3" if dependence.clustered else "HC3"
            return Caution(
                "overconfident",
                f"The {units} are too few or too unequal for {subject} beside the other terms: a "
                f"test at 5% may reject {1 - doubt.figure:.0%} of true hypotheses. Check it "
                f"against a fit with cov_type={adjusted!r}.",
            )
        case Flaw.FEW_CLUSTERS:
            return Caution(
                "few_clusters",
                f"There are only {doubt.figure:.0f} {units} behind {subject}, so the interval "
                f"leans on normal errors of equal variance, and can be too narrow. {check}",
            )
    return Caution(
        "few_degrees",
        f"Inference on {subject} rests on as few as {doubt.figure:.1f} degrees of freedom, so the "
        f"intervals are wide and lean on normal errors. Use more {unit}s, or fewer terms.",
    )


def _on_blocks(doubt: Doubt, subject: str, dependence: Dependence) -> Caution:
    """The caution for a finding on blocks of periods, by its flaw, as in `doubt_caution`.

    The ways out differ from those for clusters: ritest() ignores time, and blocks are few by
    design. So FEW_CLUSTERS here means that the covariance does not allow for their leverage.
    """
    match doubt.flaw:
        case Flaw.UNDEFINED | Flaw.FORCED_TO_ZERO:
            return Caution(
                "undefined_error",
                f"There is no standard error for {subject}: one block of periods alone determines "
                "it, as for a dummy of a single episode, or a policy that begins near an end of "
                "the series. One episode cannot be told from a run of shocks.",
            )
        case Flaw.NEGATIVE:
            return Caution(
                "negative_variance",
                f"The two-way variance of {subject} is negative. Use cov_type='CR3'.",
            )
        case Flaw.MOSTLY_HIDDEN:
            return Caution(
                "error_too_small",
                f"The error of {subject} is too small by construction: the fit absorbs "
                f"{min(1 - doubt.figure, 1):.0%} of the noise that the periods should show. "
                "Use time= without a cov_type, or fewer terms.",
            )
        case Flaw.CROWDED:
            return Caution(
                "too_many_hypotheses",
                f"The blocks of periods are too few for {subject}: in effect there are "
                f"{doubt.figure:.1f}, so it can mislead, or have no power. Test fewer "
                "hypotheses at once.",
            )
        case Flaw.OVERCONFIDENT:
            return Caution(
                "overconfident",
                f"The periods are too few or too unequal for {subject} beside the other terms: a "
                f"test at 5% may reject {1 - doubt.figure:.0%} of true hypotheses. Check it "
                "against a fit with time= and no cov_type.",
            )
        case Flaw.CONCENTRATED | Flaw.PARTLY_CONCENTRATED:
            part = "" if doubt.flaw == Flaw.CONCENTRATED else "a part of "
            return Caution(
                "concentrated" if doubt.flaw == Flaw.CONCENTRATED else "partly_concentrated",
                f"A few blocks of periods hold most of the variation in {part}{subject}: in effect "
                f"there are {doubt.figure:.1f}. Inference leans on those episodes, and can "
                "mislead. If the series has a trend, take its diff().",
            )
        case Flaw.FEW_CLUSTERS:
            return Caution(
                "unadjusted_blocks",
                f"The error of {subject} is from the residuals of {doubt.figure:.0f} blocks of "
                "periods as they are, and is often too small for persistent series. Check it "
                "against the default method and cov_type.",
            )
    ways = "clusters or blocks of periods" if dependence.two_way else "blocks of periods"
    return Caution(
        "few_degrees",
        f"Inference on {subject} rests on as few as {doubt.figure:.1f} degrees of freedom, from "
        f"the {ways}, so the intervals are wide and lean on normal errors. There are ten "
        "blocks at most, so a longer series helps only if the variation spreads over them.",
    )
