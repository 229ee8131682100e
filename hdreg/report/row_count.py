"""How many of the user's rows a result rests on, and why the others were left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from hdreg.errors import counted
from hdreg.tables.rows import Rows


@dataclass(frozen=True)
class RowCount:
    """The rows that a result uses, and the rows and units that it leaves out.

    A reason is a phrase that follows a count, as in "3 with missing values".
    """

    used: int
    left_out: Mapping[str, int] = field(default_factory=dict)  # rows, by the reason
    lost_units: Mapping[str, int] = field(default_factory=dict)  # levels with no row, by factor
    singletons: int = 0  # among the rows in use: they count, but bear on no estimate
    filled: int = 0  # among the fit's rows: those whose controls had gaps

    @classmethod
    def of(cls, rows: Rows) -> RowCount:
        """The count of a fit, which drops rows for missing values and for weights of 0."""
        weightless = len(rows.original) - len(rows.kept) - rows.incomplete
        everything = cls(len(rows.original), filled=rows.filled)
        complete = everything.less(rows.incomplete, "with missing values", rows.lost_units)
        return complete.less(weightless, "with a weight of 0")

    @property
    def dropped(self) -> int:
        """The number of rows that were left out, for any reason."""
        return sum(self.left_out.values())

    def less(self, count: int, reason: str, units: Mapping[str, int] | None = None) -> RowCount:
        """The count after `count` more rows are left out, and with them these whole `units`."""
        return replace(
            self,
            used=self.used - count,
            left_out=Counter(self.left_out) + Counter({reason: count}),
            lost_units=Counter(self.lost_units) + Counter(units),
        )

    def sentences(self) -> Iterator[str]:
        """What a summary says of the rows: nothing if all of them bear on the result."""
        if self.dropped:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
            yield f"Left out {self.dropped:,} of {self.used + self.dropped:,} rows: {reasons}."
        if self.lost_units:
            units = (f"{counted(count, 'level')} of {x!r}" for x, count in self.lost_units.items())
            yield f"No row is left for {' and '.join(units)}."
        if self.filled:
            yield f"Gaps in the controls were filled in {counted(self.filled, 'row')} of the fit."
        if self.singletons:
            yield (
                f"The observations include {counted(self.singletons, 'singleton')}, which the "
                "unpenalized terms fit exactly and the estimate leaves out."
            )


def by_sentence(counts: Mapping[str, RowCount]) -> dict[str, list[str]]:
    """The names of some `counts`, by what a summary says of their rows. That may be nothing."""
    names: dict[str, list[str]] = {}
    for name, count in counts.items():
        names.setdefault(" ".join(count.sentences()), []).append(name)
    return names
