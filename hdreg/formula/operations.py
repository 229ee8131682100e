"""The algebra of terms: a:b, a*b, a/b and (a + b)**2, by the rules that R and formulaic share."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

from hdreg.errors import FormulaError, warn
from hdreg.formula.syntax import Code, Name, Node, Number, Operation
from hdreg.formula.terms import INTERCEPT, ONE, Atoms, Terms
from hdreg.memory import require_memory

_BYTES_PER_TERM = 400  # its tuples, its place in a dict, and its name


class Operations:
    """The terms of the operations in one side of a formula, whose operands `terms` expands.

    A term's values will take `bytes_per_column`. `times_one` collects the terms that were crossed
    with 1, as in 1*a.
    """

    def __init__(self, atoms: Atoms, terms: Callable[[Node], Terms], bytes_per_column: int) -> None:
        self._atoms = atoms
        self._terms = terms
        self._term_bytes = _BYTES_PER_TERM + bytes_per_column
        self.times_one = Terms()

    def of(self, node: Operation) -> Terms:
        """The terms of a binary operation.

        a:b crosses each term of a with each of b, and a*b is a + b + a:b. (a + b)/c is a + b +
        a:b:c, and b %in% a is a/b. (a + b + c)**2 has the terms and their pairs. a**2, a:a and a*a
        are just a, and get a warning.
        """
        left = self._terms(node.left)
        if node.symbol in ("**", "^"):
            powered = self._power(left, node.right)
            if isinstance(node.right, Number) and node.right.value > 1:
                power = node.right.value
                self._warn_of_idle_power(left, f"{node.symbol}{power:g}", power)
            return powered
        right = self._terms(node.right)
        crosses = node.symbol in (":", "*")
        if crosses and isinstance(node.left, Name | Code) and node.left == node.right:
            self._warn_of_idle_power(left, node.symbol + node.left.text, 2)
        if node.symbol == "in":
            left, right = right, left
        if node.symbol in ("/", "in"):
            product_of_left = Terms.of([tuple(itertools.chain(*left))])
            return left | self._cross(product_of_left, right)
        crossed = self._cross(left, right)
        if node.symbol == ":":
            return crossed
        return Terms.union([left, right, crossed])

    def _warn_of_idle_power(self, base: Terms, written: str, power: float) -> None:
        """Warn that a**2 or a:a is just a, if `base` is a single term other than the intercept.

        `written` is the text after the base, such as "**2", and `power` is the one that was likely
        meant.
        """
        if len(base) == 1 and INTERCEPT not in base:
            name = self._atoms.label(next(iter(base)))
            base_text = name if ":" not in name else "(...)"
            warn(
                f"In a formula, {name}{written} is just {name}: a term crossed with itself adds "
                f"nothing. For its power, write I({base_text}**{power:g})."
            )

    def require_room(self, count: int) -> None:
        """Raise SizeError unless `count` terms fit in memory, before they are made."""
        require_memory(
            float(min(count, 10**30)) * self._term_bytes,
            f"The formula expands to {count:,} terms, which",
            "Use fewer columns or a lower power, or build the columns yourself as a sparse matrix "
            "or a Dask array M, and write block(M).",
        )

    def _cross(self, left: Terms, right: Terms) -> Terms:
        """The interaction of each term in `left` with each in `right`.

        Terms that meet the intercept are noted, as removing one of them later is ambiguous.
        """
        self.require_room(len(left) * len(right))
        for one, other in ((left, right), (right, left)):
            if INTERCEPT in one:
                self.times_one |= other
        return Terms.of(a + b for a, b in itertools.product(left, right))

    def _power(self, base: Terms, exponent: Node) -> Terms:
        """The terms of base**k: the interactions of 1, 2, ..., k distinct terms of `base`.

        The `exponent` k must be a positive whole number. If `base` has the intercept and k > 1, its
        other terms are recorded as crossed with 1, so that subtracting one of them later raises
        FormulaError.
        """
        if not (isinstance(exponent, Number) and exponent.value >= 1 and exponent.value % 1 == 0):
            raise FormulaError("The power after ** must be a positive whole number.")
        terms = list(base)
        order = min(int(exponent.value), len(base))
        counted_sizes = range(1, min(order, 60) + 1)  # 2**60 terms are already far too many
        self.require_room(sum(math.comb(len(terms), size) for size in counted_sizes))
        if INTERCEPT in base and exponent.value > 1:
            self.times_one |= base - ONE
        subsets = (itertools.combinations(terms, size) for size in range(1, order + 1))
        return Terms.of(sum(subset, ()) for subset in itertools.chain(*subsets))
