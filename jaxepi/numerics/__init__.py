"""The mathematics of one cell, or of one tile of cells, with no epidemiology in it.

A vector is a tuple of scalars or, if long, of one array: see `vectors.py`. A small matrix is a list of rows, and a
larger one an array.
"""

from collections.abc import Callable, Sequence
from typing import Any

AnyArray = Any
"""NumPy's on the host and JAX's in a kernel, for a record or a rule that serves in both."""
Scalar = Any
Vector = Sequence[Scalar]
Matrix = Sequence[Vector] | Any
Field = Callable[[Vector], Vector]
TimedField = Callable[[Scalar, Vector], Vector]
