"""Values whose attributes are set by `__init__`, and never again."""

from abc import ABCMeta
from dataclasses import FrozenInstanceError
from typing import Self


class _FreezesAfterInit(ABCMeta):
    def __call__(cls, *arguments: object, **named: object) -> object:
        instance = super().__call__(*arguments, **named)
        vars(instance)["_is_frozen"] = True
        return instance


class Frozen(metaclass=_FreezesAfterInit):
    """A frozen dataclass for values whose attributes are computed one from another. `cached_property` still works."""

    _is_frozen = False

    def __setattr__(self, name: str, value: object) -> None:
        self._refuse_once_frozen(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_once_frozen(name)
        super().__delattr__(name)

    def _refuse_once_frozen(self, name: str) -> None:
        if self._is_frozen:
            raise FrozenInstanceError(f"A {type(self).__name__} is frozen, so its {name!r} cannot change.")

    def _replace(self, *stale: str, **changes: object) -> Self:
        """A copy with these changes. It shares all else, but for the cached properties that are `stale`."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        for name in stale:
            vars(copy).pop(name, None)
        return copy
