"""One spelling for code and for coefficients' names, however they were typed."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise

from hdreg.errors import FormulaError
from hdreg.formula._formulaic import QUOTED
from hdreg.formula.elsewhere import way_to_write

_OPENING, _CLOSING = "([{", ")]}"


def parse_code(text: str) -> tuple[ast.expr, dict[str, str], str]:
    """The code's tree, the names in backticks by their aliases in it, and its standard spelling."""
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[alias := f"_quoted_{len(quoted)}_"] = match[2]
        return f" {alias} "

    def as_written(name: str) -> str:
        return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"

    try:
        tree = ast.parse(QUOTED.sub(unquote, text).strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise FormulaError(f"{text} is not valid Python: {error}.{way_to_write(text)}") from None
    label = re.sub(r"_quoted_\d+_", lambda m: as_written(quoted.get(m[0], m[0])), ast.unparse(tree))
    return tree, quoted, label


def outside_brackets(text: str, start: int = 0) -> Iterator[int]:
    """The positions that stand in no brackets or quotes. An opening bracket counts as outside."""
    depth, at = 0, start
    while at < len(text):
        if (depth or text[at] == "`") and (quote := QUOTED.match(text, at)):
            at = quote.end()
            continue
        if depth == 0:
            yield at
        depth = max(depth + (text[at] in _OPENING) - (text[at] in _CLOSING), 0)
        at += 1


def standard_name(name: str) -> tuple[str, ...]:
    """What I(a**2):D and D:I(a ** 2) share: their factors, spelled alike and sorted."""
    cuts = [-1, *(at for at in outside_brackets(name) if name[at] == ":"), len(name)]
    parts = (name[a + 1 : b].strip() for a, b in pairwise(cuts))
    return tuple(sorted(map(_standard_factor, parts)))


def _standard_factor(factor: str) -> str:
    cut = next((at for at in outside_brackets(factor) if factor[at] == "["), len(factor))
    code, level = factor[:cut], factor[cut:]
    braced = code[:1] + code[-1:] == "{}"
    if braced or "(" in code:
        with suppress(FormulaError):
            code = parse_code(code[1:-1] if braced else code)[2]
    return (code[1:-1] if re.fullmatch("`[^`]*`", code) else code) + level


def respelled(name: str, labels: Iterable[str]) -> str | None:
    """The one label that differs from this name only in spaces, quotes or the order of factors."""
    wanted = standard_name(name)
    # Parsing every label of a wide model would be slow; spelling changes no letter or digit.
    letters = sorted(filter(str.isalnum, name))
    alike = (label for label in labels if label.count(":") == name.count(":"))
    found = [
        label
        for label in alike
        if ("(" in label or sorted(filter(str.isalnum, label)) == letters)
        and standard_name(label) == wanted
    ]
    return found[0] if len(found) == 1 else None
