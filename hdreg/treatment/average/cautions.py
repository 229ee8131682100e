"""The refusals and cautions for arms that cannot support an average effect, or do so poorly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hdreg.caution import Caution
from hdreg.errors import IdentificationError, counted
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.groups import Groups
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.treatment.average.target import Target
from hdreg.treatment.chance import FEWEST_IN_ARM

_FEW = 10  # rows or clusters in an arm, for a caution
_MUCH_BEYOND = 0.1  # of the target, by the chance of treatment
_MUCH_UNMATCHED = 0.01  # of the target, by a control that is constant in the other arm
_MUCH_INFLATED = 2.0


def require_estimable(target: Target, name: str) -> None:
    """Raise unless the target's average effect of the treatment `name` can be estimated.

    The free terms must span a constant, and the target must have a row. Each arm needs three rows
    with a counterpart, and three clusters of them in each way, blocks of periods included. For the
    ATT every untreated row counts, as it needs no counterpart.
    """
    free = target.model.design.free
    partialled_constant = free.project(free.root)
    if not is_rounding(column_lengths(partialled_constant), column_lengths(free.root), SOLVED):
        raise IdentificationError("estimand needs an intercept, and the model has none. Add one.")
    if target.other_arms and not target.members.any():
        raise IdentificationError(
            "Every arm's ATE is over the rows that all the arms can predict, and there are none, "
            "as when no absorbed group has every arm. Use estimand='att', or coarser groups; or "
            "fit without the rarest arm."
        )
    if not target.members.any():
        raise IdentificationError(
            f"The unpenalized terms separate the arms of {name!r}: no row has a counterpart in the "
            "other arm. Remove the terms that are made from the treatment, or absorb coarser "
            "groups."
        )
    count, text = min(_arm_sizes(target, target.model.dependence.ways))
    if count < FEWEST_IN_ARM:
        raise IdentificationError(
            f"{name!r} has {text} to compare, and an average effect needs {FEWEST_IN_ARM} in each "
            "arm. For a few treated units of a panel, use hdsynth()."
        )


def _arm_sizes(target: Target, ways: tuple[Groups, ...]) -> Iterator[tuple[int, str]]:
    """Each arm's number of rows with a counterpart, and of their clusters in each of the `ways`.

    Each count comes with a phrase for it, such as "4 treated rows", so `min` finds both.
    """
    for arm, in_arm in (("treated", target.treated), ("untreated", target.untreated)):
        rows = in_arm & target.matched
        yield int(rows.sum()), counted(int(rows.sum()), f"{arm} row")
        for way in ways:
            count = len(np.unique(way.codes[rows]))
            yield count, f"{arm} rows in {counted(count, 'cluster')} of {way.name!r}"


def target_cautions(
    target: Target, treatment: Floats, test: Callable[[], str | None]
) -> Iterator[Caution]:
    """The cautions for a target that has lost rows, and for an arm with under ten rows or clusters.

    A row is lost if it has no counterpart in a needed arm. `treatment` is that of the whole sample,
    so that the singletons, which the target's model has dropped, count as lost too. An arm's size
    counts only rows that are not lost, and blocks of periods do not count as clusters. `test`
    gives the advice for a small arm, if there is any.
    """
    if target.estimand == "ATT":
        wanted = int(treatment.sum())
        rows, lacking = "treated rows", "untreated rows"
    else:
        wanted = len(treatment)
        rows, lacking = "rows", "an arm"
    kept = int(target.members.sum())
    if kept < wanted:
        yield Caution(
            "partial_target",
            f"The {target.estimand} is that of {kept:,} of the {wanted:,} "
            f"{rows}. The others have no counterpart, as their absorbed "
            f"group or their level of a factor lacks {lacking}. "
            "Say so in your report, or use coarser groups.",
        )
    count, text = min(_arm_sizes(target, target.model.dependence.clusters))
    if count < _FEW:
        yield Caution(
            "small_arm",
            f"One arm is small: there are {text}. The interval leans on normal errors, and can be "
            f"too narrow. {test() or 'Report it as approximate, with the size of that arm.'}",
        )


@dataclass(frozen=True)
class Overlap:
    """Three signs that the `target` has rows without a counterpart in the other arm."""

    target: Target
    unmatched: Mask | None = None  # its rows that the other arm's regression cannot predict
    inflation: float = 1.0  # of the error, over that of a constant effect
    in_tails: Mask | None = None  # the rows in the tails of the chance of treatment
    beyond: float = 0.0  # the share of the target that is there, and lacks the other arm

    @property
    def is_inflated(self) -> bool:
        """Whether the error is more than twice that of a constant effect."""
        return self.inflation > _MUCH_INFLATED

    @property
    def _unmatched_share(self) -> float:
        return 0.0 if self.unmatched is None else float(self.target.shares @ self.unmatched)

    @property
    def is_poor(self) -> bool:
        """Whether some sign is strong enough for a caution."""
        return self.is_inflated or bool(self.extrapolated.any())

    @property
    def extrapolated(self) -> Mask:
        """A mask (n,) of the rows that a caution advises to drop."""
        rows = np.zeros(len(self.target.treated), dtype=bool)
        if self.in_tails is not None and self.beyond >= _MUCH_BEYOND:
            rows |= self.in_tails
        if self.unmatched is not None and self._unmatched_share >= _MUCH_UNMATCHED:
            rows |= self.unmatched
        return rows

    def cautions(self, att_serves: bool, dropping_serves: bool) -> Iterator[Caution]:
        """The cautions for the signs that are strong, with the ways out that serve.

        One fires if a tenth of the target lies in the tails, or else if the error is inflated.
        Another fires if 1% of it is unmatched. See docs/methods.md, "The chance of treatment".
        """
        rows = "treated rows" if self.target.estimand == "ATT" else "rows"
        without = "without the rows in effect.extrapolated_rows, for the average over the others."
        report = "Report it as such, beside the constant effect, which needs no extrapolation."
        if att_serves:
            report = "Use estimand='att'."
        drop = report
        if dropping_serves:
            start = "Use estimand='att', or fit again" if att_serves else "Fit again"
            drop = f"{start} {without}"
        extrapolated = "Their effect is an extrapolation, which the interval takes on trust."
        if self.beyond >= _MUCH_BEYOND:
            yield Caution(
                "poor_overlap",
                f"The arms overlap poorly: by their chance of treatment, {self.beyond:.0%} of the "
                f"{rows} have no counterpart in the other arm, or hardly any. {extrapolated} "
                f"{drop}",
            )
        elif self.is_inflated:
            yield Caution(
                "poor_overlap",
                f"The arms overlap poorly: some {rows} lie so far from the other arm that the "
                f"error is about {self.inflation:.1f} times that of a constant effect. "
                f"{extrapolated} {report}",
            )
        if self._unmatched_share >= _MUCH_UNMATCHED:
            yield Caution(
                "unmatched_level",
                f"The arms overlap poorly: {self._unmatched_share:.0%} of the {rows} have no "
                "counterpart in a control that does not vary in the other arm, such as a rare "
                f"level. See plot_balance(). {drop}",
            )
