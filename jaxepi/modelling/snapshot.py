"""All that a model's functions can read, taken by value. While it stays the same, they need not be traced again.

The walk follows code, closures, defaults, the globals that the code names, and the contents of containers, arrays,
classes and instances. It stops at libraries that compute from their arguments alone. Anything else, such as a file, a
clock or a random generator, leaves the model without a snapshot, and it is then traced on every call.
"""

import builtins
import dis
import hashlib
import pickle
import sys
from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property, lru_cache
from types import BuiltinMethodType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import TypeGuard

import jax
import numpy as np

from jaxepi.logs import log
from jaxepi.numerics.autodiff.digests import array_bytes

_LIBRARIES = """
    jax numpy scipy.special scipy.linalg scipy.interpolate diffrax equinox lineax optimistix jaxepi.modelling
    jaxepi.numerics math cmath operator _operator itertools functools _functools collections dataclasses enum abc typing
"""
"""Those that compute from their arguments alone. They are only named here, and need not be installed."""
_BUILTINS = """
    abs all any bool callable complex dict divmod enumerate filter float frozenset getattr hasattr int isinstance
    issubclass iter len list map max min next object pow print range repr reversed round set slice sorted str sum super
    tuple type vars zip SimpleNamespace
"""
"""Those of Python that do."""
_READERS = "random lib ctypeslib datetime64 fromfile fromregex genfromtxt load loadtxt memmap tree_deserialise_leaves"
"""The parts of those libraries that read more than their arguments. JAX's own `random` does not."""
_PURE_MODULES = tuple(f"{name}." for name in _LIBRARIES.split())
_PURE_BUILTINS = frozenset(_BUILTINS.split())
_IMPURE_NAMES = frozenset(_READERS.split())
_ATOMS = (type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes, range)
"""The types whose `repr` is their whole value."""
_MOST_VALUES = 200_000
"""Beyond these, tracing is quicker than the walk."""
_UNSET = "unset"
"""Stands for a name that has no value."""
_IMMUTABLE_TYPE = 1 << 8
"""CPython's flag of a class that is written in C."""
_JITTED = type(jax.jit(abs))


class _Unwatchable(Exception):
    """Something that may change unseen. The argument names it."""


def snapshot(model: object) -> Hashable | None:
    """Equal for two models, or one at two times, only if they compute the same. None where that cannot be told."""
    walk = _Walk()
    try:
        walk.add(model)
        hash(tokens := tuple(walk.tokens))
    except Exception as error:
        # A user's object may raise anything when it is asked for its state, and no snapshot is always safe.
        log.debug(f"{model} is traced on every call, because of {error}.")
        return None
    return tokens


class _Walk:
    def __init__(self) -> None:
        self.tokens: list[object] = []
        self._met: dict[int, tuple[int, object]] = {}
        """Each one's place among the tokens. It is held, so that its id is not used again."""

    def add(self, value: object) -> None:
        if type(value) in _ATOMS:
            self.tokens.append(repr(value))
        elif type(value) is tuple:
            self._add_all("tuple", value)
        elif id(value) in self._met:
            self.tokens.append(self._met[id(value)][0])
        elif len(self.tokens) > _MOST_VALUES:
            raise _Unwatchable("the number of values that it reads")
        else:
            self._met[id(value)] = len(self.tokens), value
            self._add_new(value)

    def _add_all(self, kind: object, values: Iterable[object]) -> None:
        self.tokens.append(("begin", kind))
        for value in values:
            self.add(value)
        self.tokens.append(("end",))

    def _add_new(self, value: object) -> None:
        if type(value) is dict:
            self._add_all("dict", (part for item in value.items() for part in item))
        elif isinstance(value, list | set | frozenset) and type(value).__module__ == "builtins":
            self._add_all(type(value), value)
        elif isinstance(value, jax.core.Tracer | ModuleType):
            raise _Unwatchable(repr(value))
        elif _is_plain_array(value):
            self.tokens.append((jax.typeof(value) if isinstance(value, jax.Array) else type(value), _hashed(value)))
        elif type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy"):
            self.tokens.append(hashlib.sha256(pickle.dumps(value)).digest())
        elif _is_library_code(value):
            self.tokens.append((value,))
        elif isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif (wrapped := _wrapped(value)) is not None:
            self._add_all(type(value), wrapped)
        else:
            self._add_instance(value)

    def _add_function(self, function: FunctionType) -> None:
        self._add_all(function.__code__, (function.__defaults__, function.__kwdefaults__, vars(function)))
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        # What a library wraps round a user's function, as `vmap` does, holds that in its closure.
        is_library = _is_pure_module(function.__globals__.get("__name__", ""))
        if is_library and "<locals>" not in function.__code__.co_qualname:
            raise _Unwatchable(repr(function))
        for is_global, (name, *attributes) in _references(function.__code__):
            if is_global and not is_library:
                self._add_reference(function.__globals__.get(name, getattr(builtins, name, _UNSET)), attributes)
            elif not is_global and name in cells:
                self._add_reference(cells[name].cell_contents, attributes)

    def _add_reference(self, value: object, attributes: list[str]) -> None:
        """Of a module, only the attribute that is read."""
        for attribute in attributes:
            if not isinstance(value, ModuleType):
                break
            module, value = value.__name__, getattr(value, attribute, _UNSET)
            if not isinstance(value, ModuleType) and _is_pure_module(module) and _is_pure(module, attribute):
                self.tokens.append((value,))
                return
        self.add(value)

    def _add_class(self, kind: type) -> None:
        """A user's class. Of its special names, only methods do anything."""
        if kind.__flags__ & _IMMUTABLE_TYPE or _is_pure_module(kind.__module__):
            raise _Unwatchable(repr(kind))
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in ("__repr__", "__annotate_func__", "_abc_impl")
            and (not name.startswith("__") or isinstance(member, FunctionType) or _wrapped(member) is not None)
        }
        self._add_all(kind.__qualname__, (type(kind), kind.__bases__, members))

    def _add_instance(self, value: object) -> None:
        """Python refuses to pickle what has a hidden state. A class may leave attributes out, so they come besides."""
        if isinstance(recipe := value.__reduce_ex__(pickle.DEFAULT_PROTOCOL), str):
            raise _Unwatchable(repr(value))
        items = [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]
        self._add_all("instance", (type(value), *items, object.__getstate__(value)))


def _is_plain_array(value: object) -> TypeGuard[np.ndarray | np.generic | jax.Array]:
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return not value.dtype.hasobject
    return isinstance(value, jax.Array)


def _hashed(array: np.ndarray | np.generic | jax.Array) -> Hashable:
    return array.dtype, array.shape, hashlib.sha256(array_bytes(array)).digest()


def _is_pure_module(name: str) -> bool:
    return f"{name}.".startswith(_PURE_MODULES)


def _is_pure(module: str, name: str) -> bool:
    """Of an attribute of a library's module."""
    parts = {name} if module.startswith("jax") else {name, *module.split(".")}
    return _IMPURE_NAMES.isdisjoint(parts)


def _is_library_code(value: object) -> bool:
    """Whether it is a pure function or class, under the name by which its library offers it."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return False
    if getattr(sys.modules.get(module), name, None) is not value:
        return False
    if module in ("builtins", "types"):
        return name in _PURE_BUILTINS or (isinstance(value, type) and issubclass(value, BaseException))
    return _is_pure_module(module) and _is_pure(module, name)


def _wrapped(value: object) -> tuple[object, ...] | None:
    """The parts of something that only calls them, or None."""
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, BuiltinMethodType) and not isinstance(value.__self__, ModuleType | None):
        return value.__name__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, cached_property):
        return (value.func,)
    if type(value) is _JITTED:
        return (value.__wrapped__,)  # type: ignore[attr-defined]
    is_field = isinstance(value, MemberDescriptorType) or type(value).__name__ == "_tuplegetter"
    return () if is_field else None


@lru_cache(maxsize=4096)
def _references(code: CodeType) -> tuple[tuple[bool, tuple[str, ...]], ...]:
    """The globals and free variables that it names, as in `np.linalg.eig`, each with whether it is a global."""
    references: list[tuple[bool, list[str]]] = []
    is_in_chain = False
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation == "IMPORT_NAME":
            raise _Unwatchable(f"the import of {name} within {code.co_name}")
        if is_in_chain and operation in ("LOAD_ATTR", "LOAD_METHOD"):
            references[-1][1].append(name)
        elif operation != "EXTENDED_ARG":
            is_global = "GLOBAL" in operation or operation == "LOAD_NAME"
            if is_in_chain := is_global or "DEREF" in operation:
                references.append((is_global, [name]))
    inner = (
        reference
        for constant in code.co_consts
        if isinstance(constant, CodeType)
        for reference in _references(constant)
    )
    return tuple(dict.fromkeys([*((is_global, tuple(names)) for is_global, names in references), *inner]))
