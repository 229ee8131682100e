"""Names for what an array holds. Docstrings give the shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Positions = NDArray[np.integer[Any]]  # they index the rows or columns of something else
Integers = NDArray[np.integer[Any]]  # counts, periods, and the codes that number groups from 0
Mask = NDArray[np.bool_]
Array = NDArray[Any]  # of any type, such as the values in a user's column
DenseOrSparse = Any  # floats, in a NumPy array or a SciPy sparse matrix, which has no typed stubs
