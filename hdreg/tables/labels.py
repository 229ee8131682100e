"""The one rule for labels: factors, clusters, strata and absorbed effects get the same checks.

An identifier is never converted to a float. Labels that look like a mistake get a warning, and are
kept as they are. See docs/input.md, "Labels".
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
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.groups import Groups, renumbered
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
    """The groups of rows that share a label, numbered in order of appearance.

    `labels` (n,) is a named column on the fitted rows. A missing label raises DataError, and
    suspect ones get a warning. Those messages name the rows by `index`, and the column's use, such
    as "cluster", by `role`.
    """
    name = str(labels.name)
    codes, present = number_labels(name, labels)
    missing = codes < 0
    if missing.any():
        raise DataError(
            f"{name!r} is missing in {counted(int(missing.sum()), 'fitted row')} "
            f"({listing(index[missing], 3)}). Fill them, or fit again without those rows."
        )
    check_labels(f"{role} {name!r}", present)
    return Groups(name, codes)


def number_labels(name: str, labels: pd.Series) -> tuple[Integers, pd.Index]:
    """A code (n,) for each row's label, and the distinct labels in order of appearance.

    A missing label has the code -1. So b, a, None, b gives the codes 0, 1, -1, 0 and the labels b,
    a. `name` is the column's, for the message.
    """
    try:
        codes, present = pd.factorize(labels)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} holds lists or arrays, which can only be controls, as a term of their own. "
            "Split it into columns."
        ) from None
    if isinstance(present, pd.CategoricalIndex):
        present = present.categories[present.codes]
    return codes, present


def number_together(codes: Sequence[Integers]) -> Integers:
    """One code (n,) for each row's combination of several codes (n,), or -1 where any is -1.

    The combinations that occur are numbered from 0 in lexicographic order. So the codes 1, 0, 1 and
    0, 2, 1 give 1, 0, 2. Renumbering after each factor keeps the products from overflowing.
    """
    known = np.all([factor >= 0 for factor in codes], axis=0)
    if not known.all():
        together = np.full(len(known), -1, dtype=np.int64)
        together[known] = number_together([factor[known] for factor in codes])
        return together
    together = np.zeros(len(known), dtype=np.int64)  # NumPy's default may have 32 bits
    for factor in codes:
        together *= int(factor.max(initial=0)) + 1
        together += factor
        together = renumbered(together).astype(np.int64, copy=False)
    return together


def sorted_levels(name: str, labels: pd.Series, role: str = "factor") -> list[Any]:
    """The labels present, in a categorical's own order and otherwise ascending.

    Labels that cannot be compared, as numbers beside text, are sorted by their text. Suspect ones
    get a warning, which calls the column by its `role` and `name`.
    """
    present = number_labels(name, labels)[1]
    check_labels(f"{role} {name!r}", present)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels.cat.remove_unused_categories().cat.categories.tolist()
    try:
        return sorted(present.tolist())
    except TypeError:
        return sorted(present.tolist(), key=str)


def level_codes(name: str, labels: pd.Series, levels: list[Any]) -> Integers:
    """The position (n,) of each row's label among `levels`, or -1 where the label is missing.

    A label that is not among them raises DataError, as when new rows have a level that the fit did
    not see.
    """
    codes, distinct = number_labels(name, labels)
    known = {level: code for code, level in enumerate(levels)}
    present = distinct.tolist()
    if unseen := [level for level in present if level not in known]:
        number_for_text = not isinstance(unseen[0], str) and all(isinstance(k, str) for k in known)
        raise DataError(
            f"{name!r} has the {'number' if number_for_text else 'level'} {listing(unseen)}, "
            f"which is not among its levels {listing(known)}. Recode or drop those rows."
        )
    recoding = [known[level] for level in present]
    return np.array([*recoding, -1], dtype=np.intp)[codes]  # the code -1 takes the last entry


def check_labels(subject: str, present: pd.Index) -> None:
    """Warn of distinct labels that were probably meant as one, or as a missing value.

    `present` has each label once. `subject` names the column in the warning, as "cluster 'firm'"
    does.
    """
    if present.dtype.kind == "f":
        _check_floats(subject, np.sort(present.to_numpy()))
    elif present.dtype.kind in "OU":
        _check_texts(subject, present.tolist())


def _check_floats(subject: str, values: Floats) -> None:
    """Warn of float labels that are infinite, too large to stay apart, or apart only by rounding.

    `values` are distinct and ascending. They are too large once neighbouring floats lie more than 1
    apart. Two float64 labels differ by rounding if they lie within 8 floats of each other, and less
    than 1 apart, as 0.3 and 0.1 + 0.2 do.
    """
    if np.isinf(values).any():
        warn(f"The {subject} has an infinite level. It is kept; replace it with NaN to drop it.")
    values = values[np.isfinite(values)]
    if len(values) and np.spacing(np.abs(values).max()) > 1:
        warn(
            f"The {subject} holds floats as large as {np.abs(values).max():.3g}, where "
            "neighbouring identifiers merge. Read the column as text, or as the type 'Int64'."
        )
        return
    steps = np.diff(values)
    rounding_error = 8 * np.spacing(abs(values[1:]))
    close = np.flatnonzero((steps <= rounding_error) & (steps < 1))
    if len(close) and values.itemsize == 8:
        first_pair = values[close[0] : close[0] + 2]
        warn(
            f"The {subject} has levels that differ only by rounding: {listing(first_pair)}. They "
            "are kept apart; round the column to merge them."
        )


def _bare(level: Any) -> str:
    """A label's text without what exports and typing add: markup, spaces, a final full stop.

    So "<b>New York</b>." gives "NewYork", and "12.0" gives "12". Case is kept. The result serves
    only to compare labels, and never replaces one.
    """
    text = str(level)
    if text.isascii() and text.isalnum():
        return text
    text = _DEBRIS.sub("", unicodedata.normalize("NFKC", html.unescape(text)))
    if not text.isprintable():
        text = "".join(char for char in text if unicodedata.category(char) not in _INVISIBLE)
    text = _WRAPPED.sub(r"\1\2", text)
    if whole_number := _WHOLE_NUMBER.fullmatch(text):
        return whole_number[1]
    return text.strip("*_`~").removesuffix(".") or text


def _check_texts(subject: str, levels: list[Any]) -> None:
    """Warn of distinct `levels` that are one label spelled in two ways, or that look missing.

    "Ohio" and "ohio " are such a pair, and so are 12 and "12". "n/a" looks missing. Codes of one or
    two characters may differ in case, as AA and Aa do. "na", "-" and "--" pass too, as they may be
    real labels.
    """
    spellings = defaultdict(list)
    for level in levels:
        spellings[_bare(level).casefold()].append(level)
    alike = []
    for bare, spelled in spellings.items():
        if len(spelled) == 1:
            continue
        # Case alone is meaningful in short codes such as the genotypes AA, Aa and aa.
        is_short_code = len(bare) <= 2 and len(set(map(_bare, spelled))) == len(spelled)
        if not is_short_code:
            alike.append(sorted(spelled, key=repr))
    if alike:
        all_text = all(isinstance(level, str) for level in alike[0])
        how = "in case, spaces or stray marks" if all_text else "in being numbers or text"
        warn(
            f"The {subject} has levels that differ only {how}: {listing(alike[0])}. They are kept "
            "apart; clean the column to merge them."
        )
    texts = (level for level in levels if isinstance(level, str))
    blank = [text for text in texts if text.strip().casefold() in _MISSING_MARKS]
    if blank:
        warn(
            f"The {subject} has the level {listing(blank)}, which looks like a missing value. It "
            "is kept as a level; replace it with NaN to make it a gap."
        )
