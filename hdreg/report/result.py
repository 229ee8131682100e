"""What the result objects share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from hdreg.errors import OptionError
from hdreg.pickling import Versioned
from hdreg.report import cells
from hdreg.report.column import Column
from hdreg.report.summary import Summary


class Interval(NamedTuple):
    lower: float
    upper: float

    def __repr__(self) -> str:
        return f"Interval(lower={cells.number(self.lower)}, upper={cells.number(self.upper)})"


class Immutable(Versioned):
    """Public attributes cannot be set. Private ones and cached properties can."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Results are immutable, so {name!r} cannot be set.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be deleted.")


class Result(Immutable):
    """Shows as its summary, in a console and in a notebook."""

    def summary(self) -> Summary:
        """What the result shows as.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        raise NotImplementedError

    def _members(self) -> Mapping[str, Result]:
        """The named results that this one sets side by side, if it is of that kind."""
        return {}

    def _column(self) -> Column:
        """This result in a table of models."""
        raise OptionError(f"compare() takes fits and effects, not a {type(self).__name__}.")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
