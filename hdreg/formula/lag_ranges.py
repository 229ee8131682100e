"""Many columns or many lags in one term: lag(x1:x115, 0:3) and diff(cols("price*"))."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any

from hdreg.errors import FormulaError
from hdreg.formula.binding import compile_code
from hdreg.formula.ranges import cols, numbered_range
from hdreg.formula.shifted import RowNumbers, ShiftedColumn, Step
from hdreg.formula.spelling import outside_brackets, parse_code
from hdreg.formula.syntax import Code, Cols, Name, Span, parse_terms
from hdreg.formula.terms import Atoms
from hdreg.tables.values import quoted

_CALL = re.compile(r"(lag|diff)\((.*)\)", re.DOTALL)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_RANGE = re.compile(r"[^\s:()\[\]]+\s*:\s*[^\s:()\[\]]+")
_HOLE = "_what_is_shifted_"


@dataclass(frozen=True)
class _Call:
    function: str
    subject: str
    offsets: str | None
    keywords: tuple[str, ...]

    @classmethod
    def of(cls, text: str) -> _Call | None:
        """None unless the text is one call of lag() or diff(), and no more."""
        found = _CALL.fullmatch(text)
        if found is None or max(outside_brackets(text)) != len(found[1]):
            return None
        subject, *rest = _items(found[2])
        offsets, keywords = None, []
        for item in rest:
            keyword = _KEYWORD.fullmatch(item)
            if keyword and keyword[1] not in ("k", "offset"):
                keywords.append(item)
            elif offsets is None:
                offsets = keyword[2] if keyword else item
            else:
                return None
        return cls(found[1], subject, offsets, tuple(keywords))

    def written(self, function: str, subject: str, offset: int | None) -> str:
        arguments = [subject, *([] if offset is None else [str(offset)]), *self.keywords]
        return f"{function}({', '.join(arguments)})"


@dataclass(frozen=True)
class _Series:
    """One of the term's columns. It is ordinary code unless it starts from a numeric `column`."""

    text: str
    column: str | None = None
    steps: tuple[Step, ...] = ()


class LagRanges:
    """Each column and lag becomes the term that one would write for it, such as lag(x7, 2).

    `code` numbers ordinary code, and `is_numeric` says whether a column holds plain numbers.
    """

    def __init__(
        self,
        atoms: Atoms,
        context: Mapping[str, Any],
        code: Callable[[Name | Code], int],
        is_numeric: Callable[[int], bool],
        require_room: Callable[[int], None],
    ) -> None:
        self._atoms = atoms
        self._context = context
        self._code = code
        self._is_numeric = is_numeric
        self._require_room = require_room

    def is_range(self, text: str) -> bool:
        call = None if text in self._atoms.header else _Call.of(text)
        if call is None or (callable(self._context.get(call.function)) and _is_python(text)):
            return False  # the caller's own function may take a list
        return self._is_several(call.subject) or isinstance(self._offsets(call), list | range)

    def atoms(self, text: str) -> list[int]:
        return list(dict.fromkeys(map(self._atom, self._expand(text))))

    def _atom(self, series: _Series) -> int:
        if not series.steps:
            name = series.text.strip("`")
            return self._code(Name(name) if name in self._atoms.header else Code(series.text))
        assert series.column is not None
        shifted = ShiftedColumn(series.text, series.column, series.steps)
        return self._atoms.number(shifted.as_code())

    def _is_several(self, subject: str) -> bool:
        listed = subject == "." or subject.startswith(("[", "cols("))
        return listed or bool(_RANGE.fullmatch(subject)) or self.is_range(subject)

    def _expand(self, text: str) -> list[_Series]:
        if text.startswith("[") and text.endswith("]"):
            return [series for item in _items(text[1:-1]) for series in self._expand(item)]
        if self.is_range(text):
            call = _Call.of(text)
            assert call is not None
            return self._shifted(call)
        return self._columns(text)

    def _columns(self, text: str) -> list[_Series]:
        header = self._atoms.header
        if text == ".":
            raise FormulaError(
                "In lag() or diff(), name the columns: x1:x200, or cols('*') for all."
            )
        if text.strip("`") in header:
            positions: Iterable[int] = [header.position(text.strip("`"))]
        elif text.startswith("cols(") or _RANGE.fullmatch(text):
            node = parse_terms(text).root
            if not isinstance(node, Span | Cols):
                raise FormulaError(
                    f"In lag() or diff(), {text} is no range of columns. Write x1:x200 for "
                    "numbered ones, cols(first, last) or cols('pattern*') for others, and "
                    "a * b for a product."
                )
            positions = (
                cols(header, node) if isinstance(node, Cols) else numbered_range(header, node)[0]
            )
        else:
            return [_Series(text)]
        names = ((header.names[at], self._is_numeric(at)) for at in positions)
        return [_Series(quoted(name), name if numeric else None) for name, numeric in names]

    def _shifted(self, call: _Call) -> list[_Series]:
        subjects = self._expand(call.subject)
        column = next((one.column for one in subjects if one.column), None)
        offsets = self._offsets(call)
        offsets = offsets if isinstance(offsets, list | range) else [offsets]
        self._require_room(len(subjects) * len(offsets))
        shifted = []
        for offset in offsets:
            if offset == 0 and call.function == "lag":
                shifted += subjects
                continue
            if not (offset is None or isinstance(offset, Integral)):
                raise FormulaError(
                    f"{call.function}() needs whole numbers of periods, such as 1, 0:3 or "
                    f"[1, 2, 12]; got {call.offsets}."
                )
            count = None if offset is None else int(offset)
            pattern = parse_code(call.written(call.function, _HOLE, count))[2]
            steps = (self._step(call, column, count),) if column else ()
            for one in subjects:
                text = pattern.replace(_HOLE, one.text)
                shifted.append(_Series(text, one.column, one.steps + steps if one.column else ()))
        return shifted

    def _step(self, call: _Call, column: str, offset: int | None) -> Step:
        context = {name: self._context[name] for name in _names(call) if name in self._context}
        text = call.written("lag", quoted(column), offset)
        (lag,) = compile_code(text, self._atoms.header, context, clock=self._atoms.clock).nested
        of_rows = replace(lag, inputs=lag.inputs | {"_column_0_": RowNumbers()})
        return Step(of_rows, 1 if offset is None else offset, call.function == "diff")

    def _offsets(self, call: _Call) -> Any:
        """A list or range for several, None for the default, and otherwise whatever was written."""
        if call.offsets is None:
            return None
        ends = [self._value(end) for end in _items(call.offsets, ":")]
        if len(ends) == 2 and all(isinstance(end, Integral) for end in ends):
            return range(min(ends), max(ends) + 1)
        if len(ends) > 1:
            return [call.offsets]
        several = isinstance(ends[0], list | tuple | range) or getattr(ends[0], "ndim", 0) == 1
        if several and len(ends[0]) == 0:
            raise FormulaError(f"In {call.function}(), {call.offsets} holds no number of periods.")
        return list(ends[0]) if several else ends[0]

    def _value(self, text: str) -> Any:
        """What cannot be computed stays text, and gets its message later."""
        try:
            return eval(text, {}, self._context)
        except Exception:
            return text


def _items(text: str, separator: str = ",") -> list[str]:
    cuts = [-1, *(at for at in outside_brackets(text) if text[at] == separator), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(cuts)]


def _names(call: _Call) -> set[str]:
    """The words in by= and time=, which may be the caller's variables."""
    return set(re.findall(r"\w+", " ".join(call.keywords))) - {"lag", "diff"}


def _is_python(text: str) -> bool:
    try:
        parse_code(text)
    except FormulaError:
        return False
    return True
