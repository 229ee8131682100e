"""What fixest and R write, and how to write it here."""

from __future__ import annotations

import re

from hdreg.errors import FormulaError
from hdreg.tables.header import Header

_STEPWISE = "There are no stepwise formulas: fit each model, and pass the list to compare()."
_FACTOR = "Write a factor as C(g), and its reference level as in C(g, contr.treatment(3))."

FUNCTIONS = {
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

_SLOPES = re.compile(r"`?(.+?)`?\[+([^\[\]]+)\]+")
_CALL = re.compile(r"([\w.]+)\(")
_RANGE_IN_CALL = re.compile(r"[(,]\s*\w*\d:\w*\d\s*[,)]")


def way_to_write(code: str) -> str:
    """A sentence, with its leading space, if the code calls one of those functions."""
    if ".[" in code:
        return " Write fixest's x.[1:3] as x1:x3."
    if _RANGE_IN_CALL.search(code):
        return (
            " Only lag() and diff() take a range, and they stand outermost, as in "
            "lag(diff(x1:x9), 0:3). Transform the columns beforehand."
        )
    return next((f" {FUNCTIONS[name]}" for name in _CALL.findall(code) if name in FUNCTIONS), "")


def refuse_varying_slopes(effect: str, header: Header) -> None:
    """Python would take unit[year] for an index into the column."""
    if effect not in header and (found := _SLOPES.fullmatch(effect)) and found[1] in header:
        factor, slope = found[1], found[2].split(",")[0].strip()
        raise FormulaError(
            f"{effect} is fixest's way to write varying slopes, which cannot be absorbed. Write "
            f"unpen(C({factor}):{slope}) before the |, and {factor} after it."
        )
