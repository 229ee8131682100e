"""What fixest and R write, and how to write it here."""

from __future__ import annotations

import re

from hdreg.errors import FormulaError
from hdreg.tables.header import Header

_STEPWISE = "There are no stepwise formulas: fit each model, and pass the list to compare()."
_FACTOR = "Write a factor as C(g), and its reference level as in C(g, contr.treatment(3))."

# The advice for each function of theirs that formulas here do not have.
_ADVICE = {
    "i": (
        "Write fixest's i(year, ref=3) as unpen(C(year, contr.treatment(3))), and "
        "i(year, treat, ref=3) as unpen(treat:C(year, contr.treatment(3)))."
    ),
    "c": "Write several responses as y1 + y2 ~ ..., and a list of values as [1, 2].",
    "l": "Write fixest's l(x, 1) as lag(x, 1, by=unit, time=year).",
    "f": "Write fixest's f(x, 1) as lag(x, -1, by=unit, time=year).",
    "d": "Write fixest's d(x) as diff(x, by=unit, time=year).",
    "sunab": (
        "For Sun and Abraham's model, make one label for each pair of cohort and event time, with "
        "one reference label for the rest. Fit unpen(C(label)), and average with t_test()."
    ),
    "ifelse": "Write it as np.where(condition, a, b).",
    "interaction": "Write it as a:b, or after | as a^b.",
    **dict.fromkeys(("sw", "sw0", "csw", "csw0", "mvsw"), _STEPWISE),
    **dict.fromkeys(("factor", "as.factor", "relevel", "ref"), _FACTOR),
}

_SLOPES = re.compile(r"`?(.+?)`?\[+([^\[\]]+)\]+")  # unit[year] or unit[[year]]
_CALL = re.compile(r"([\w.]+)\(")
_RANGE_IN_CALL = re.compile(r"[(,]\s*\w*\d:\w*\d\s*[,)]")  # as in np.log(x1:x9)


def way_to_write(code: str) -> str:
    """Advice on how to write this code here, if it is in fixest's or R's syntax, and else "".

    The advice begins with a space, so that it can end an error message. For ifelse(a, b, c) it
    points to np.where. A range inside a function that takes none gets advice too.
    """
    if ".[" in code:
        return " Write fixest's x.[1:3] as x1:x3."
    if _RANGE_IN_CALL.search(code):
        return (
            " Only lag() and diff() take a range, and they stand outermost, as in "
            "lag(diff(x1:x9), 0:3). Transform the columns beforehand."
        )
    for name in _CALL.findall(code):
        if name in _ADVICE:
            return f" {_ADVICE[name]}"
    return ""


def refuse_varying_slopes(effect: str, header: Header) -> None:
    """Raise FormulaError if an effect after | is written as fixest's varying slopes, unit[year].

    Python would take that for an index into the column. A column of that very name passes.
    """
    if effect in header:
        return
    match = _SLOPES.fullmatch(effect)
    if match and match[1] in header:
        factor = match[1]
        slope = match[2].split(",")[0].strip()
        raise FormulaError(
            f"{effect} is fixest's way to write varying slopes, which cannot be absorbed. Write "
            f"unpen(C({factor}):{slope}) before the |, and {factor} after it."
        )
