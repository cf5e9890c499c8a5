"""The mathematics of one cell, with no epidemiology in it.

A small vector is a tuple of scalars and a small matrix a list of rows. Under `vmap` each scalar becomes one
contiguous array over cells, which is the layout that SIMD units and GPUs want.
"""

from collections.abc import Callable, Sequence
from typing import Any

Scalar = Any
Vector = Sequence[Scalar]
Matrix = Sequence[Vector]
Field = Callable[[Vector], Vector]
