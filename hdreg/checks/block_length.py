"""How short a block of periods may be, and the search for a length that serves an estimate.

Errors by blocks miss the covariance between the end of one block and the start of the next. That
matters as far as the scores persist. See docs/methods.md, "Rows in time order".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.errors import HdregError, counted
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.rounding import TINY

_MISSED_BY_ADVICE = 0.1  # of the variance, at most, by blocks that a caution suggests
_MISSED_FOR_CAUTION = 0.25  # a test at 5% then rejects 9%
_CRITICAL = 1.645  # of a one-sided normal score
_BLOCK_COUNTS = (10, 15, 20, 30, 50, 100)  # that the search tries
_NEARLY_ONE = 0.999


def missed_share(persistence: float, length: int | Integers) -> Floats:
    """The share of a sum's variance that blocks of this `length` miss, for scores that are AR(1).

    With the autocorrelation r and the length L, it is 2 r (1 - r^L) / (L (1 - r^2)).
    """
    r = min(max(persistence, 0.0), _NEARLY_ONE)
    return np.asarray(2 * r * (1 - r**length) / (length * (1 - r**2)))


class BlockCheck:
    """The check that the blocks which a user has set are long enough for the scores."""

    def __init__(self, dependence: Dependence) -> None:
        assert dependence.timeline is not None
        self._dependence, self._timeline = dependence, dependence.timeline

    @property
    def applies(self) -> bool:
        """Whether the errors use blocks of the user's length, and more of them than by default."""
        timeline = self._timeline
        uses_blocks = self._dependence.blocks is not None and self._dependence.maxlags is None
        return (
            uses_blocks and timeline.block_count > replace(timeline, block_length=None).block_count
        )

    def _lag_product(self, values: Floats, groups: Integers | None = None) -> float:
        """The sum of s_t s_(t+1) over the periods, for the sums s of the `values` (n,) in each.

        With `groups`, the sums are those of each group, and only a group's own are multiplied.
        """
        periods = self._timeline.periods - self._timeline.distinct[0]
        if groups is not None:
            periods = periods + groups * (periods.max() + 2)
        cells, codes = np.unique(periods, return_inverse=True)
        sums = np.bincount(codes, values)
        return float((sums[:-1] * sums[1:]) @ (np.diff(cells) == 1))

    def _autocorrelation(self, values: Floats) -> float:
        """The autocorrelation of the periods' sums of `values` (n,), less the clusters' part."""
        within = sum(self._lag_product(values, way.codes) for way in self._dependence.clusters)
        sums = np.bincount(self._timeline.codes, values)
        return (self._lag_product(values) - within) / max(float(sums @ sums), TINY)

    def persistence(self, residuals: Floats, regressor: Floats) -> float:
        """The first autocorrelation of the scores, the `residuals` times the `regressor` (n,).

        In a single series it is the product of those two's own, which a few large scores cannot
        sway.
        """
        if self._timeline.shares_periods or self._dependence.clusters:
            return self._autocorrelation(residuals * regressor)
        return self._autocorrelation(residuals) * self._autocorrelation(regressor)

    def least_length(self, persistence: float) -> int:
        """The shortest block to suggest: of 1.5 horizons, and missing a tenth at most."""
        timeline = self._timeline
        lengths = np.arange(timeline.horizon + timeline.horizon // 2, len(timeline.distinct) + 1)
        serving = lengths[missed_share(persistence, lengths) <= _MISSED_BY_ADVICE]
        return int(serving.min(initial=len(timeline.distinct)))

    def cautions(
        self, residuals: Floats, regressors: Iterable[tuple[str, Floats]]
    ) -> Iterator[Caution]:
        """The caution, if the blocks miss over a quarter of the variance for some regressor.

        In a panel their persistence must also be significant, as it is estimated from few periods.
        """
        timeline = self._timeline
        if not self.applies:
            return
        found = [(self.persistence(residuals, values), name) for name, values in regressors]
        persistence, name = max(found, default=(0.0, ""))
        length, periods = timeline.block_length or 0, len(timeline.distinct)
        missed = float(missed_share(persistence, length))
        is_luck = timeline.shares_periods and persistence < _CRITICAL / math.sqrt(periods)
        if missed > _MISSED_FOR_CAUTION and not is_luck:
            least = self.least_length(persistence)
            is_shorter = least * replace(timeline, block_length=None).block_count < periods
            way_out = f"Pass block_length={least}" if is_shorter else "Leave out block_length"
            yield Caution(
                "short_blocks",
                f"Blocks of {counted(length, 'period')} are too short for {name!r}, which persists "
                f"as the residuals do. They miss about {missed:.0%} of its variance, so the "
                f"interval is too narrow. {way_out}.",
            )


def advice_on_length(
    dependence: Dependence, least: int, serves: Callable[[Dependence], bool]
) -> str | None:
    """The option, in words, for the longest blocks of `least` periods or more that would serve.

    The default blocks are tried first, and then lengths that give from 10 to 100 of them. The
    result is "" for the default where no length is set, and None if nothing `serves`.
    """
    timeline = dependence.timeline
    assert timeline is not None
    span = int(timeline.distinct[-1] - timeline.distinct[0]) + 1
    has_room = least <= span // _BLOCK_COUNTS[0]
    lengths = [max(span // count, least) for count in _BLOCK_COUNTS if has_room]
    for length in dict.fromkeys([None, *lengths]):
        try:
            cut = Dependence(dependence.clusters, replace(timeline, block_length=length))
            if not serves(cut.in_blocks()):
                continue
        except HdregError:
            continue
        if length:
            return f"block_length={length}"
        return "block_length=None" if timeline.block_length else ""
    return None
