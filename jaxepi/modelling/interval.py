"""The domain of a state or parameter."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.numerics import AnyArray


@dataclass(frozen=True)
class Interval:
    """A domain, written as in mathematics: `"[0, 1)"`. Infinity belongs to it only behind a square bracket."""

    low: float
    high: float
    has_low: bool
    has_high: bool

    @classmethod
    def parse(cls, domain: str | Sequence[float]) -> "Interval":
        try:
            if isinstance(domain, str):
                match = re.fullmatch(r"\s*([\[(])([^,]+),([^,]+)([\])])\s*", domain)
                if not match:
                    raise ValueError
                interval = cls(float(match[2]), float(match[3]), match[1] == "[", match[4] == "]")
            else:
                low, high = map(float, domain)
                interval = cls(low, high, math.isfinite(low), math.isfinite(high))
            if not interval.low < interval.high:
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(f"A domain is written like '[0, 1)' or (0, 1), lowest first; got {domain!r}.") from None
        return interval

    def contains(self, x: "AnyArray") -> "AnyArray":
        """Elementwise, for numbers and for NumPy and JAX arrays. NaN lies in no domain."""
        return (x >= self.low if self.has_low else x > self.low) & (x <= self.high if self.has_high else x < self.high)

    def __str__(self) -> str:
        return f"{'[' if self.has_low else '('}{self.low:g}, {self.high:g}{']' if self.has_high else ')'}"
