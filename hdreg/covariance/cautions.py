"""The findings of the check in `trust.py`, worded as cautions.

`trust.Flaw` says when each is found. The way out depends on the model, and `checks/ways_out.py`
chooses it. Where that finds none, the caution says what can still be reported.
See docs/methods.md, "The check on errors".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt, Flaw
from hdreg.errors import listing

_ESTIMATE_ALONE = "Report the estimate without an error."


def doubt_cautions(
    doubts: Mapping[str, Doubt | None],
    dependence: Dependence,
    way_out: Callable[[Doubt, list[str]], str | None],
) -> Iterator[Caution]:
    """A caution for each kind of flaw that the check found among some estimates, worst first.

    `doubts` has each estimate's finding by name, or None if it passed. A caution names up to three
    of the estimates with its flaw, and quotes the worst one's figure and way. `way_out` is given
    that doubt and the names, and returns the advice for them if there is any.
    """
    raised = {name: doubt for name, doubt in doubts.items() if doubt}
    for flaw in sorted({doubt.flaw for doubt in raised.values()}):
        names = [name for name, doubt in raised.items() if doubt.flaw == flaw]
        worst = min(raised[name] for name in names)
        yield doubt_caution(worst, listing(names, 3), dependence, way_out(worst, names))


def is_on_blocks(doubt: Doubt, dependence: Dependence) -> bool:
    """Whether a doubt concerns blocks of periods: there are some, and it names no other way."""
    blocks = dependence.blocks
    return blocks is not None and doubt.way in (None, blocks.name)


def doubt_caution(
    doubt: Doubt, subject: str, dependence: Dependence, way_out: str | None = None
) -> Caution:
    """The caution that puts a finding of the check on errors into words, with its `way_out`.

    `subject` is what was estimated or tested, as it should stand in a sentence. The doubt's
    `figure` is the visible share for MOSTLY_HIDDEN, one less the test's size for OVERCONFIDENT,
    unused where there is no error, and otherwise a count of groups or degrees of freedom.
    """
    words = _on_blocks if is_on_blocks(doubt, dependence) else _on_groups
    finding = words(doubt, subject, dependence)
    return Caution(finding.code, f"{finding} {way_out or last_resort(doubt, dependence)}")


def last_resort(doubt: Doubt, dependence: Dependence) -> str:
    """The advice that holds for any model with this doubt: mostly, what can still be reported."""
    unit = "cluster" if dependence.clustered else "row"
    if is_on_blocks(doubt, dependence):
        unit = "episode"
    match doubt.flaw:
        case Flaw.UNDEFINED if unit != "episode":
            return (
                f"If that is a rare level, merge it with its neighbour. Otherwise one {unit} "
                f"cannot be told from its own noise. {_ESTIMATE_ALONE}"
            )
        case Flaw.UNDEFINED | Flaw.FORCED_TO_ZERO | Flaw.MOSTLY_HIDDEN:
            return f"These data cannot show its noise. {_ESTIMATE_ALONE}"
        case Flaw.NEGATIVE:
            return "Cluster by one way at a time, and report the larger error."
        case Flaw.CROWDED:
            return "Test fewer hypotheses at once."
        case Flaw.PARTLY_CONCENTRATED:
            return "Leave out the rarest treatment, level or instrument."
        case Flaw.FEW_DEGREES:
            return "Report it as it is, and take no insignificant result for a lack of effect."
    return f"Report it as approximate, and say how few {unit}s it rests on."


def _on_groups(doubt: Doubt, subject: str, dependence: Dependence) -> Caution:
    """The finding on rows or clusters, as a caution that still lacks its way out."""
    unit = "cluster" if dependence.clustered else "row"
    of_way = f" of {doubt.way!r}" if doubt.way else ""
    units = f"{unit}s{of_way}"
    match doubt.flaw:
        case Flaw.UNDEFINED:
            return Caution(
                "undefined_error",
                f"There is no standard error for {subject}: leaving out a single {unit}{of_way} "
                "makes the estimate undefined, as when a dummy is 1 in just one.",
            )
        case Flaw.FORCED_TO_ZERO:
            return Caution(
                "vanishing_error",
                f"There is no standard error for {subject}: the residuals cancel in all {units}, "
                "as when the fit has a coefficient for each, so an interval means nothing.",
            )
        case Flaw.NEGATIVE:
            return Caution(
                "negative_variance",
                f"The two-way variance of {subject} is negative, as it can be with few clusters.",
            )
        case Flaw.MOSTLY_HIDDEN:
            return Caution(
                "error_too_small",
                f"The error of {subject} is too small by construction: the fit absorbs "
                f"{min(1 - doubt.figure, 1):.0%} of the noise that the {units} should show, "
                "as when a dummy is 1 in just one, or each has a coefficient of its own.",
            )
        case Flaw.CROWDED:
            return Caution(
                "too_many_hypotheses",
                f"The {units} are too few for {subject}: in effect there are {doubt.figure:.1f}, "
                "so it can mislead, or have no power.",
            )
        case Flaw.CONCENTRATED:
            return Caution(
                "concentrated",
                f"A few {units} hold most of the variation in {subject}: in effect there are "
                f"{doubt.figure:.1f}. Inference leans on normal errors of equal variance, and "
                "can mislead.",
            )
        case Flaw.PARTLY_CONCENTRATED:
            return Caution(
                "partly_concentrated",
                f"A few {units} hold most of the variation in a part of {subject}: in effect "
                f"there are {doubt.figure:.1f}, and that part can mislead the whole.",
            )
        case Flaw.OVERCONFIDENT:
            return Caution(
                "overconfident",
                f"The {units} are too few or too unequal for {subject} beside the other terms: a "
                f"test at 5% may reject {1 - doubt.figure:.0%} of true hypotheses.",
            )
        case Flaw.FEW_CLUSTERS:
            return Caution(
                "few_clusters",
                f"There are only {doubt.figure:.0f} {units} behind {subject}, so the interval "
                "leans on normal errors of equal variance, and can be too narrow.",
            )
    return Caution(
        "few_degrees",
        f"Inference on {subject} rests on as few as {doubt.figure:.1f} degrees of freedom, so the "
        "intervals are wide and lean on normal errors.",
    )


def _on_blocks(doubt: Doubt, subject: str, dependence: Dependence) -> Caution:
    """The finding on blocks of periods, as a caution that still lacks its way out.

    Blocks are few by design. So FEW_CLUSTERS here means that the covariance does not allow for
    their leverage.
    """
    match doubt.flaw:
        case Flaw.UNDEFINED | Flaw.FORCED_TO_ZERO:
            return Caution(
                "undefined_error",
                f"There is no standard error for {subject}: one block of periods alone determines "
                "it, as for a dummy of a single episode, or a policy that begins near an end of "
                "the series.",
            )
        case Flaw.NEGATIVE:
            return Caution("negative_variance", f"The two-way variance of {subject} is negative.")
        case Flaw.MOSTLY_HIDDEN:
            return Caution(
                "error_too_small",
                f"The error of {subject} is too small by construction: the fit absorbs "
                f"{min(1 - doubt.figure, 1):.0%} of the noise that the periods should show.",
            )
        case Flaw.CROWDED:
            return Caution(
                "too_many_hypotheses",
                f"The blocks of periods are too few for {subject}: in effect there are "
                f"{doubt.figure:.1f}, so it can mislead, or have no power.",
            )
        case Flaw.OVERCONFIDENT:
            return Caution(
                "overconfident",
                f"The periods are too few or too unequal for {subject} beside the other terms: a "
                f"test at 5% may reject {1 - doubt.figure:.0%} of true hypotheses.",
            )
        case Flaw.CONCENTRATED | Flaw.PARTLY_CONCENTRATED:
            part = "" if doubt.flaw == Flaw.CONCENTRATED else "a part of "
            return Caution(
                "concentrated" if doubt.flaw == Flaw.CONCENTRATED else "partly_concentrated",
                f"A few blocks of periods hold most of the variation in {part}{subject}, as a "
                f"trend or a few episodes make them: in effect there are {doubt.figure:.1f}. "
                "Inference leans on those, and can mislead.",
            )
        case Flaw.FEW_CLUSTERS:
            return Caution(
                "unadjusted_blocks",
                f"The error of {subject} is from the residuals of {doubt.figure:.0f} blocks of "
                "periods as they are, and is often too small for persistent series.",
            )
    ways = "clusters or blocks of periods" if dependence.two_way else "blocks of periods"
    return Caution(
        "few_degrees",
        f"Inference on {subject} rests on as few as {doubt.figure:.1f} degrees of freedom, from "
        f"the {ways}, so the intervals are wide and lean on normal errors.",
    )
