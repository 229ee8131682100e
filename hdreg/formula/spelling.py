"""One spelling for code and for coefficients' names, however they were typed."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise

from hdreg.errors import FormulaError
from hdreg.formula._formulaic import QUOTED
from hdreg.formula.elsewhere import way_to_write

_OPENING, _CLOSING = "([{", ")]}"


def parse_code(text: str) -> tuple[ast.expr, dict[str, str], str]:
    """The code's syntax tree, the names in backticks by their aliases in it, and its spelling.

    Python cannot read backticks, so such a name is replaced by an alias such as _quoted_0_. The
    spelling is Python's standard one, with backticks only where they are needed: I(`a`**2) gives
    I(a ** 2). Code that is not valid raises FormulaError.
    """
    quoted: dict[str, str] = {}

    def to_alias(match: re.Match[str]) -> str:
        """A new alias for a name in backticks. A string literal is left as it is."""
        string_literal, name = match.groups()
        if string_literal:
            return string_literal
        alias = f"_quoted_{len(quoted)}_"
        quoted[alias] = name
        return f" {alias} "

    try:
        tree = ast.parse(QUOTED.sub(to_alias, text).strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise FormulaError(f"{text} is not valid Python: {error}.{way_to_write(text)}") from None
    return tree, quoted, spelled(tree, quoted)


def spelled(tree: ast.expr, quoted: Mapping[str, str]) -> str:
    """The standard spelling of a syntax tree, with the `quoted` names for their aliases."""

    def from_alias(match: re.Match[str]) -> str:
        """The name behind an alias, in backticks unless Python would take it for a name."""
        name = quoted.get(match[0], match[0])
        return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"

    return re.sub(r"_quoted_\d+_", from_alias, ast.unparse(tree))


def outside_brackets(text: str, start: int = 0) -> Iterator[int]:
    """The positions in the text, from `start` on, that stand in no brackets or backticks.

    An opening bracket counts as outside, and its closing one as inside: f(a)+b gives 0, 1, 4, 5.
    Strings are skipped only within brackets, as a bare name may hold an apostrophe.
    """
    depth, position = 0, start
    while position < len(text):
        char = text[position]
        if (depth or char == "`") and (quote := QUOTED.match(text, position)):
            position = quote.end()
            continue
        if depth == 0:
            yield position
        if char in _OPENING:
            depth += 1
        elif char in _CLOSING and depth:
            depth -= 1
        position += 1


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """The stripped pieces of the text between any of the `separators` that stand in no brackets."""
    cuts = [-1, *(k for k in outside_brackets(text) if text[k] in separators), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(cuts)]


def standard_name(name: str) -> tuple[str, ...]:
    """The factors of a coefficient's name, each in its standard spelling, and sorted.

    All spellings of a name share them: I(a**2):D and D:I(a ** 2) both give D and I(a ** 2).
    """
    return tuple(sorted(map(_standard_factor, split_outside_brackets(name, ":"))))


def _standard_factor(factor: str) -> str:
    """One factor of a name with its code in the standard spelling, and its level unchanged.

    So C( g )[T.b] gives C(g)[T.b]. Braces around code, and backticks around a name, are removed.
    """
    level_start = next((k for k in outside_brackets(factor) if factor[k] == "["), len(factor))
    code, level = factor[:level_start], factor[level_start:]
    braced = code.startswith("{") and code.endswith("}")
    if braced or "(" in code:
        with suppress(FormulaError):  # a column's name may only look like code
            _, _, code = parse_code(code[1:-1] if braced else code)
    if re.fullmatch("`[^`]*`", code):
        code = code[1:-1]
    return code + level


def respelled(name: str, labels: Iterable[str]) -> str | None:
    """The one label that differs from this name only in spaces, quotes or the order of factors.

    So b:a finds a:b. It is None if there is no such label, or more than one.
    """
    wanted = standard_name(name)
    # Parsing every label of a wide model would be slow; spelling changes no letter or digit.
    letters = sorted(filter(str.isalnum, name))
    alike = (label for label in labels if label.count(":") == name.count(":"))
    matches = [
        label
        for label in alike
        if ("(" in label or sorted(filter(str.isalnum, label)) == letters)
        and standard_name(label) == wanted
    ]
    return matches[0] if len(matches) == 1 else None
