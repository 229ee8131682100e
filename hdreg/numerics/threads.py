"""Two threads for passes over large arrays that BLAS does not make.

Such a pass is bound by memory, or by the page faults of a new array. Two threads take either about
twice as fast. The cut is always in the same place, so results do not depend on the machine.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from hdreg.numerics.arrays import Array

MANY_CELLS = 2**23  # a pass over fewer does not pay for starting a thread

Result = TypeVar("Result")


def in_halves(work: Callable[[slice], Result], count: int, cells: int) -> list[Result]:
    """The results of `work` on consecutive runs that cover `count` rows or columns.

    There are two runs, in a thread each, if the pass reads MANY_CELLS `cells` or more, and else
    one. `work` should release Python's lock, as NumPy's loops do, and should not call BLAS.
    """
    if cells < MANY_CELLS or count < 2:
        return [work(slice(0, count))]
    handling = np.geterr()

    def second_half() -> Result:
        """The work on the second half, with the caller's handling of floating-point errors."""
        with np.errstate(**handling):
            return work(slice(count // 2, count))

    with ThreadPoolExecutor(1) as thread:
        second = thread.submit(second_half)
        first = work(slice(0, count // 2))
        return [first, second.result()]


def copy_into(target: Array, values: Array) -> None:
    """Write the matrix `values` into `target`, which has its shape.

    A `target` that is a view goes by the size of its whole array, as that is filled in parts.
    """

    def copy(columns: slice) -> None:
        target[:, columns] = values[:, columns]

    whole = target if target.base is None else target.base
    in_halves(copy, target.shape[1], whole.size)
