"""The mathematics of one cell, or of one tile of cells, with no epidemiology in it.

Each package holds one family of methods. `elementary.py` and `roots.py` stand beside them, since models import those.

A vector is a tuple of scalars or, if long, of one array: see `batching/vectors.py`. A small matrix is a list of
rows, and a larger one an array.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Float, Shaped

AnyArray = Any
"""NumPy's on the host and JAX's in a kernel, for a record or a rule that serves in both.

A plain number may stand in too. mypy cannot follow arithmetic on that union, so to it this is `Any`.
"""
Scalar = Shaped[AnyArray, "*cell"]
"""One number or flag of a cell. It is traced in a kernel, and on the host an array with an entry for each cell."""
Vector = Sequence[Scalar]
Matrix = Sequence[Vector] | Float[AnyArray, "row column"]
Field = Callable[[Vector], Vector]
TimedField = Callable[[Scalar, Vector], Vector]
Mask = Sequence[Shaped[AnyArray, "*state"]]
"""A flag for each state, in the form of a vector. One that is known before tracing is a plain `bool`."""

EPS = sys.float_info.epsilon
LEAST_FLOAT = 1e-300
"""Nearly. Added to a divisor or under a logarithm, it keeps 0 away and changes no other value."""
GOLDEN = (5**0.5 - 1) / 2
"""Of all numbers, its multiples spread most evenly over [0, 1), modulo 1."""
