"""The parts of a coefficient's name, as hdreg and other packages write it."""

from __future__ import annotations

import re
from typing import NamedTuple

from hdreg.formula.spelling import outside_brackets, split_outside_brackets, standard_name

_CATEGORICAL = re.compile(r"C\((`[^`]*`|[^,()]*)(,.*)?\)")  # C(variable), perhaps with arguments
_POWER = re.compile(r"\^\s*[-(]?[\d.]")  # age^2 is a column's name, unlike state^year
_FIXEST_LEVEL = re.compile(r"::([^:]*)")  # as in region::north


class NamePart(NamedTuple):
    """One factor of a name, such as C(region)[T.north] in D:C(region)[T.north]."""

    text: str
    variable: str  # region, however it was spelled
    level: str | None  # north

    @property
    def identity(self) -> tuple[str, str | None]:
        """What all spellings of it share."""
        return self.variable, self.level


def name_parts(name: str) -> list[NamePart]:
    """The factors of a coefficient's or a fixed effect's name, in their order."""
    if "[" not in name:
        name = _FIXEST_LEVEL.sub(r"[\1]", name)
    separators = ":" if _POWER.search(name) else ":^"
    return list(map(_part, split_outside_brackets(name, separators)))


def _part(text: str) -> NamePart:
    """One factor of a name, read as a variable and any level."""
    code, level = text, None
    brackets = [k for k in outside_brackets(text) if text[k] == "["]
    if brackets and text.endswith("]"):
        code = text[: brackets[-1]]
        level = text[brackets[-1] + 1 : -1].removeprefix("T.")
    if categorical := _CATEGORICAL.fullmatch(code):
        code = categorical[1].strip()
    return NamePart(text, standard_name(code)[0], level)


def variables_of(name: str) -> frozenset[str]:
    """The variables in a name, which identify its term under any spelling and at any level.

    state^year, year:state and C(state)[Ohio]:C(year)[2000] all give {"state", "year"}.
    """
    return frozenset(part.variable for part in name_parts(name))


def may_mention(name: str, part: NamePart) -> bool:
    """Whether a name may have the part's variable: a quick test, as parsing many names is slow."""
    return all(word in name for word in re.findall(r"\w+", part.variable))
