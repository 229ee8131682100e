"""Many columns or many lags in one term: lag(x1:x115, 0:3) and diff(cols("price*")).

Such a term is not valid Python, so it is taken apart as text. A call's subject is what it shifts,
and its offsets are the numbers of periods. See docs/time.md, "Lags and differences".
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any

from hdreg.errors import FormulaError, counted
from hdreg.formula.binding import compile_code
from hdreg.formula.identity import identity_of
from hdreg.formula.ranges import cols, numbered_range
from hdreg.formula.shifted import RowNumbers, ShiftedColumn, Step
from hdreg.formula.spelling import outside_brackets, parse_code
from hdreg.formula.syntax import Code, Cols, Name, Span, parse_terms
from hdreg.formula.terms import Atoms
from hdreg.tables.values import quoted

_CALL = re.compile(r"(lag|diff)\((.*)\)", re.DOTALL)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_RANGE = re.compile(r"[^\s:()\[\]]+\s*:\s*[^\s:()\[\]]+")
_HOLE = "_what_is_shifted_"  # stands for the subject, so that a call is spelled once for them all


@dataclass(frozen=True)
class _Call:
    """The parts of one call of lag() or diff(), shown here for lag(x1:x9, 0:3, by=unit)."""

    function: str  # "lag"
    subject: str  # "x1:x9"
    offsets: str | None  # "0:3", also from k= or offset=; None if there are none
    keywords: tuple[str, ...]  # ("by=unit",)

    @classmethod
    def of(cls, text: str) -> _Call | None:
        """The parts of the text, or None unless it is one call of lag() or diff(), and no more.

        A call with two arguments for its offsets gives None too.
        """
        match = _CALL.fullmatch(text)
        if match is None:
            return None
        function = match[1]
        # In lag(a) + lag(b), more than the first opening parenthesis stands outside the brackets.
        if max(outside_brackets(text)) != len(function):
            return None
        subject, *arguments = _split_outside_brackets(match[2])
        offsets, keywords = None, []
        for argument in arguments:
            keyword = _KEYWORD.fullmatch(argument)
            if keyword and keyword[1] not in ("k", "offset"):
                keywords.append(argument)
            elif offsets is None:
                offsets = keyword[2] if keyword else argument
            else:
                return None
        return cls(function, subject, offsets, tuple(keywords))

    def written(self, function: str, subject: str, offset: int | None) -> str:
        """The text of another call with this one's keywords, such as lag(x7, 2, by=unit)."""
        arguments = [subject]
        if offset is not None:
            arguments.append(str(offset))
        arguments += self.keywords
        return f"{function}({', '.join(arguments)})"


@dataclass(frozen=True)
class _TermColumn:
    """One of the columns that a range of lags expands to, such as lag(x7, 2).

    If it starts from a numeric `column`, its `steps` compute it in a block with the others.
    Otherwise its `text` is run as ordinary code.
    """

    text: str
    identity: str  # as an Expression's
    column: str | None = None
    steps: tuple[Step, ...] = ()  # innermost first


class LagRanges:
    """The expander of terms such as lag(x1:x115, 0:3) into an atom for each column and lag.

    Each becomes the term that one would write for it, such as lag(x7, 2). `atom_of_code` numbers a
    name or ordinary code. `is_numeric` says whether the column at a position holds plain numbers,
    and `require_room` raises if a count of terms would not fit in memory.
    """

    def __init__(
        self,
        atoms: Atoms,
        context: Mapping[str, Any],
        atom_of_code: Callable[[Name | Code], int],
        is_numeric: Callable[[int], bool],
        require_room: Callable[[int], None],
    ) -> None:
        self._atoms = atoms
        self._context = context
        self._atom_of_code = atom_of_code
        self._is_numeric = is_numeric
        self._require_room = require_room

    def is_range(self, text: str) -> bool:
        """Whether the text is a lag() or diff() of several columns, or at a list of offsets.

        lag(x1:x9) and lag(x, 1:2) are, and lag(x, 2) is not. Nor is a column with such a name, or
        valid Python that calls the caller's own lag() or diff().
        """
        if text in self._atoms.header:
            return False
        call = _Call.of(text)
        if call is None:
            return False
        if callable(self._context.get(call.function)) and _is_python(text):
            return False  # the caller's own function may take a list
        return self._is_several(call.subject) or isinstance(self._offsets(call), list | range)

    def atoms(self, text: str) -> list[int]:
        """The distinct atoms of a range of lags: all the columns at one offset, then the next."""
        return list(dict.fromkeys(map(self._atom, self._expand(text))))

    def _atom(self, term: _TermColumn) -> int:
        """The atom for one column of a range: the data's own, ordinary code, or a shifted one."""
        if not term.steps:
            name = term.text.strip("`")
            node = Name(name) if name in self._atoms.header else Code(term.text)
            return self._atom_of_code(node)
        assert term.column is not None
        shifted = ShiftedColumn(term.text, term.identity, term.column, term.steps)
        return self._atoms.number(shifted.as_code())

    def _is_several(self, subject: str) -> bool:
        """Whether a call's subject is a list, a range, cols(), a dot, or itself a range of lags."""
        listed = subject == "." or subject.startswith(("[", "cols("))
        return listed or bool(_RANGE.fullmatch(subject)) or self.is_range(subject)

    def _expand(self, text: str) -> list[_TermColumn]:
        """The columns that a text stands for, through any nesting of lists and ranges of lags."""
        if text.startswith("[") and text.endswith("]"):
            items = _split_outside_brackets(text[1:-1])
            return [term for item in items for term in self._expand(item)]
        if self.is_range(text):
            call = _Call.of(text)
            assert call is not None
            return self._shifted(call)
        return self._columns(text)

    def _columns(self, text: str) -> list[_TermColumn]:
        """The unshifted columns that a name, a range or cols() selects.

        Any other text, such as np.log(x), is taken for code that gives one column.
        """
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
            if isinstance(node, Cols):
                positions = cols(header, node)
            else:
                positions, _ = numbered_range(header, node)
        else:
            return [_TermColumn(text, text)]
        terms = []
        for position in positions:
            name = header.names[position]
            column = name if self._is_numeric(position) else None
            terms.append(_TermColumn(quoted(name), quoted(name), column))
        return terms

    def _shifted(self, call: _Call) -> list[_TermColumn]:
        """The columns of a call: each of its subjects at the first offset, then at the next.

        A lag of 0 is the subject itself. All the numeric subjects at one offset share one Step.
        """
        subjects = self._expand(call.subject)
        numeric_column = next((subject.column for subject in subjects if subject.column), None)
        offsets = self._offsets(call)
        if not isinstance(offsets, list | range):
            offsets = [offsets]
        self._require_enough_rows(call, offsets)
        self._require_room(len(subjects) * len(offsets))
        header = self._atoms.header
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
            periods = None if offset is None else int(offset)
            tree, names, spelling = parse_code(call.written(call.function, _HOLE, periods))
            identity = identity_of(tree, names, header, self._context, self._atoms.clock)
            last_step = (self._step(call, numeric_column, periods),) if numeric_column else ()
            for subject in subjects:
                text = spelling.replace(_HOLE, subject.text)
                steps = subject.steps + last_step if subject.column else ()
                shifted.append(
                    _TermColumn(
                        text, identity.replace(_HOLE, subject.identity), subject.column, steps
                    )
                )
        return shifted

    def _require_enough_rows(self, call: _Call, offsets: list[Any] | range) -> None:
        """Raise if the offsets outnumber the rows, so that no row could have them all."""
        if isinstance(offsets, range):  # whose len() may overflow
            count = abs(offsets[-1] - offsets[0]) // abs(offsets.step) + 1
        else:
            count = len(set(map(str, offsets)))
        if count > max(self._atoms.rows, 1):
            raise FormulaError(
                f"In {call.function}(), {call.offsets} asks for {count:,} periods, but the data "
                f"has {counted(self._atoms.rows, 'row')}, so no row would be left. Use fewer."
            )

    def _step(self, call: _Call, column: str, offset: int | None) -> Step:
        """The Step that applies a call at one offset, with its by= and time=, to any column.

        It compiles the ordinary lag of `column`, which may be any numeric one, and then puts the
        row numbers in that column's place.
        """
        context = {
            name: self._context[name] for name in _keyword_names(call) if name in self._context
        }
        text = call.written("lag", quoted(column), offset)
        (lag,) = compile_code(text, self._atoms.header, context, clock=self._atoms.clock).nested
        earlier_rows = replace(lag, inputs=lag.inputs | {"_column_0_": RowNumbers()})
        return Step(
            earlier_rows, 1 if offset is None else offset, difference=call.function == "diff"
        )

    def _offsets(self, call: _Call) -> Any:
        """The value of a call's offsets: a list or range for several, and None for the default.

        0:3 and 3:0 both give 0, 1, 2, 3. A single offset is returned as it is. `_shifted` refuses
        what is no whole number, so a faulty range such as 0:x is passed on as a list of its text.
        """
        if call.offsets is None:
            return None
        ends = [self._evaluated(end) for end in _split_outside_brackets(call.offsets, ":")]
        if len(ends) == 2 and all(isinstance(end, Integral) for end in ends):
            return range(min(ends), max(ends) + 1)
        if len(ends) > 1:
            return [call.offsets]
        value = ends[0]
        several = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
        if not several:
            return value
        if len(value[:1]) == 0:
            raise FormulaError(f"In {call.function}(), {call.offsets} holds no number of periods.")
        return value if isinstance(value, range) else list(value)

    def _evaluated(self, text: str) -> Any:
        """The value of Python text among the caller's variables, or the text itself if that fails.

        Such text gets its error message later.
        """
        try:
            return eval(text, {}, self._context)
        except Exception:
            return text


def _split_outside_brackets(text: str, separator: str = ",") -> list[str]:
    """The stripped parts of a text between the separators that stand in no brackets.

    So "x, [1, 2]" gives "x" and "[1, 2]".
    """
    cuts = [-1, *(k for k in outside_brackets(text) if text[k] == separator), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(cuts)]


def _keyword_names(call: _Call) -> set[str]:
    """The words in a call's keywords, such as by=unit, which may name the caller's variables."""
    return set(re.findall(r"\w+", " ".join(call.keywords))) - {"lag", "diff"}


def _is_python(text: str) -> bool:
    """Whether the text is valid Python, as lag(x, [1, 2]) is and lag(x, 1:2) is not."""
    try:
        parse_code(text)
    except FormulaError:
        return False
    return True
