"""The one rule for labels: factors, clusters, strata and absorbed effects get the same checks.

An identifier is never converted to a float.
"""

from __future__ import annotations

import html
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, counted, listing, warn
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import Groups
from hdreg.tables.values import NO_VALUE

_DEBRIS = re.compile(
    r"\x1b\[[\d;?]*[A-Za-z]"  # a terminal's colours and movements
    r"|</?[A-Za-z][A-Za-z\d]*(\s[^<>]*)?/?>|<!--.*?-->"  # HTML
    r"|\[/?[biu]\]"  # a forum's
    r"|_x00[01][\dA-Fa-f]_"  # Excel's escape of a control character
    r"|\\[nrt]$|\s"
)
_WRAPPED = re.compile(r"\\(?:text[a-z]*|emph)\{(.*)\}|\[(.*)\]\(.*\)")  # LaTeX, or a Markdown link
_INVISIBLE = ("Cc", "Cf")  # Unicode's control and format characters
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+")
_MISSING_MARKS = NO_VALUE - {"na", "-", "--"}  # these are also in use as real labels


def group(labels: pd.Series, index: pd.Index, role: str) -> Groups:
    """Number a named column's labels. `index` names its rows, and `role` its use, in messages."""
    name = str(labels.name)
    codes, present = number_labels(name, labels)
    if (codes < 0).any():
        raise DataError(
            f"{name!r} is missing in {counted(int((codes < 0).sum()), 'fitted row')} "
            f"({listing(index[codes < 0], 3)}). Fill them, or fit again without those rows."
        )
    check_labels(f"{role} {name!r}", present)
    return Groups(name, codes)


def number_labels(name: str, labels: pd.Series) -> tuple[Array, pd.Index]:
    """A code per row, -1 where the label is missing, and the labels in order of appearance."""
    try:
        codes, present = pd.factorize(labels)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name!r} holds lists or arrays. Split it into columns.") from None
    if isinstance(present, pd.CategoricalIndex):
        present = present.categories[present.codes]
    return codes, present


def number_together(codes: Sequence[Array]) -> Array:
    """Codes for the combinations that occur, in ascending order; -1 where any code is -1."""
    known = np.all([each >= 0 for each in codes], axis=0)
    together = np.where(known, 0, -1)
    for each in codes:
        pairs = together[known] * (np.int64(each.max(initial=0)) + 1) + each[known]
        together[known] = pd.factorize(pairs, sort=True)[0]
    return together


def sorted_levels(name: str, labels: pd.Series, role: str = "factor") -> list[Any]:
    """The labels present, in a categorical's own order and otherwise ascending."""
    present = number_labels(name, labels)[1]
    check_labels(f"{role} {name!r}", present)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels.cat.remove_unused_categories().cat.categories.tolist()
    try:
        return sorted(present.tolist())
    except TypeError:
        return sorted(present.tolist(), key=str)


def level_codes(name: str, labels: pd.Series, levels: list[Any]) -> Array:
    """Each row's position among `levels`; -1 where the label is missing."""
    codes, present = number_labels(name, labels)
    known = {level: code for code, level in enumerate(levels)}
    found = present.tolist()
    if unseen := [level for level in found if level not in known]:
        numbers = not isinstance(unseen[0], str) and all(isinstance(k, str) for k in known)
        raise DataError(
            f"{name!r} has the {'number' if numbers else 'level'} {listing(unseen)}, "
            f"which is not among its levels {listing(known)}. Recode or drop those rows."
        )
    return np.array([*map(known.__getitem__, found), -1], dtype=np.intp)[codes]


def check_labels(subject: str, present: pd.Index) -> None:
    """Warn of distinct labels that were probably meant as one, or as none."""
    if present.dtype.kind == "f":
        _check_floats(subject, np.sort(present.to_numpy()))
    elif present.dtype.kind in "OU":
        _check_texts(subject, present.tolist())


def _check_floats(subject: str, values: Array) -> None:
    if np.isinf(values).any():
        warn(f"The {subject} has an infinite level. It is kept; replace it with NaN to drop it.")
    values = values[np.isfinite(values)]
    if len(values) and np.spacing(np.abs(values).max()) > 1:
        warn(
            f"The {subject} holds floats as large as {np.abs(values).max():.3g}, where "
            "neighbouring identifiers merge. Read the column as text, or as the type 'Int64'."
        )
        return
    close = np.flatnonzero(
        (np.diff(values) <= 8 * np.spacing(abs(values[1:]))) & (np.diff(values) < 1)
    )
    if len(close) and values.itemsize == 8:
        warn(
            f"The {subject} has levels that differ only by rounding: "
            f"{listing(values[close[0] : close[0] + 2])}. They are kept apart; round the column to "
            "merge them."
        )


def _bare(level: Any) -> str:
    """A label without what exports and typing add to it: markup, spaces, a final full stop."""
    text = str(level)
    if text.isascii() and text.isalnum():
        return text
    text = _DEBRIS.sub("", unicodedata.normalize("NFKC", html.unescape(text)))
    if not text.isprintable():
        text = "".join(char for char in text if unicodedata.category(char) not in _INVISIBLE)
    text = _WRAPPED.sub(r"\1\2", text)
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text.strip("*_`~").removesuffix(".") or text


def _check_texts(subject: str, levels: list[Any]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        spellings[_bare(level).casefold()].append(level)
    # Case alone is meaningful in short codes such as the genotypes AA, Aa and aa.
    alike = [
        sorted(spelled, key=repr)
        for key, spelled in spellings.items()
        if len(spelled) > 1 and (len(key) > 2 or len(set(map(_bare, spelled))) < len(spelled))
    ]
    if alike:
        texts = all(isinstance(level, str) for level in alike[0])
        how = "in case, spaces or stray marks" if texts else "in being numbers or text"
        warn(
            f"The {subject} has levels that differ only {how}: {listing(alike[0])}. They are kept "
            "apart; clean the column to merge them."
        )
    if blank := [
        t for t in levels if isinstance(t, str) and t.strip().casefold() in _MISSING_MARKS
    ]:
        warn(
            f"The {subject} has the level {listing(blank)}, which looks like a missing value. It "
            "is kept as a level; replace it with NaN to drop those rows."
        )
