"""What a table prints for a name, under the user's `rename`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from hdreg.errors import OptionError
from hdreg.report.comparison.names import NamePart, may_mention, name_parts
from hdreg.report.comparison.terms import TableTerms

_LEVEL = "{level}"  # where a factor's new name wants its level
_TIMES = " × "


class Labels:
    """The user's `rename`, checked against the names in a table.

    An old name is a whole one, a variable, or a variable's level. The last two also reach every
    level and interaction that has them. `variables` are the table's names that are no coefficients,
    such as its outcomes and fixed effects, and `rows` the fixed labels of its other rows.
    """

    def __init__(
        self, rename: Any, terms: TableTerms, variables: Collection[str], rows: Collection[str]
    ) -> None:
        if not isinstance(rename, Mapping | None):
            raise OptionError("rename takes a dict from old names to new ones, as in {'D': 'Aid'}.")
        self.whole: dict[str, str] = {}  # by the names as the models spell them
        self.rows: dict[str, str] = {}  # by the table's own labels
        self._parts: dict[tuple[str, str | None], str] = {}  # by variable and level
        for key, label in (rename or {}).items():
            old, new = str(key), str(label)
            variants = terms.variants(old)
            self.whole = {row: new + row.removeprefix(old) for row in variants} | self.whole
            is_listed = bool(variants) or old in variables
            name = old if is_listed else terms.spelling(old)
            if name is not None:
                if _LEVEL not in new:
                    self.whole[name] = new
            elif old in rows:  # a variable of the user's, such as Outcome, comes first
                self.rows[old] = new
                continue
            part, *others = name_parts(old)
            if not others:
                self._parts[part.identity] = new
            if name is None and (others or not _occurs(part, [*variables, *terms.known])):
                self._add_interaction(old, new, terms, variables)

    def _add_interaction(
        self, old: str, new: str, terms: TableTerms, variables: Collection[str]
    ) -> None:
        """Rename the names with the same parts as `old` in any spelling; or raise if none has."""
        parts = name_parts(old)
        identities = {part.identity for part in parts}
        candidates = (name for name in (*variables, *terms.known) if may_mention(name, parts[0]))
        alike = [x for x in candidates if {part.identity for part in name_parts(x)} == identities]
        if not alike:
            raise terms.unknown(old)
        self.whole |= dict.fromkeys(alike, new)

    def of(self, name: str) -> str:
        """The text to print for a name. One that `rename` does not reach stays as it is."""
        if name in self.whole:
            return self.whole[name]
        if not self._parts:
            return name
        parts = name_parts(name)
        labels = [self._of_part(part) for part in parts]
        if all(label is None for label in labels):
            return name
        texts = (x.text if label is None else label for x, label in zip(parts, labels, strict=True))
        return _TIMES.join(texts)

    def _of_part(self, part: NamePart) -> str | None:
        """The new name of one factor of a name, with its level; or None if it has none."""
        if part.level is not None and part.identity in self._parts:
            return self._parts[part.identity]
        label = self._parts.get((part.variable, None))
        if label is None:
            return None
        if _LEVEL not in label:
            return label if part.level is None else f"{label}: {part.level}"
        if part.level is None:  # the whole factor, as in its row of fixed effects
            return label.replace(_LEVEL, "").rstrip(" :=").strip() or part.text
        return label.replace(_LEVEL, part.level)


def _occurs(wanted: NamePart, names: list[str]) -> bool:
    """Whether any of the `names` has this variable, at its level if it has one."""
    parts = (part for name in names if may_mention(name, wanted) for part in name_parts(name))
    return any(x.variable == wanted.variable and wanted.level in (None, x.level) for x in parts)
