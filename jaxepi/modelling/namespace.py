"""What a model's functions are given as `z` and `p`."""

from collections.abc import Mapping
from typing import Any

from jaxepi.errors import InputError, unknown

Parameters = Mapping[str, Any]
"""A scalar by parameter name. Under a schedule, a map finds the next period's parameters at the key `next`."""


class Namespace:
    """What a model's functions get as `z` and `p`."""

    def __init__(self, kind: str, values: Parameters) -> None:
        self._kind, self._values = kind, values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "next" and self._kind == "parameter":
            return Namespace(self._kind, self._values.get("next", self._values))
        if name not in self._values:
            raise unknown(self._kind, name, self._values)
        return self._values[name]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise InputError(f"A {self._kind} is read by name, as in .{next(iter(self._values))}, not by position.")
        return getattr(self, name)
