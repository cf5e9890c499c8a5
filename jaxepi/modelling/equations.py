"""A model's functions, callable on a vector of all its states and identified by what they compute."""

import math
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from jaxepi.engine.frozen import Frozen
from jaxepi.errors import InputError, unknown
from jaxepi.modelling.clocks import find_clocks, time_domain_of
from jaxepi.modelling.fingerprint import blaming, program_digest
from jaxepi.modelling.interval import Interval
from jaxepi.modelling.model import INITIAL, Model, Quantity
from jaxepi.modelling.namespace import LATE, TIME, Namespace, Parameters, at_time, whole_parameter
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.autodiff.jaxprs import dependencies, vanishing
from jaxepi.numerics.batching.barriers import suits_one_function
from jaxepi.numerics.batching.vectors import is_packed

Point: TypeAlias = PyTree
"""A value for every state: a tuple of scalars, a packed vector, one array, or a dict by name as the model sees it.

A function of a point returns its result in the form that it was given.
"""
_Value = TypeVar("_Value")
_EDITION = jax.make_user_context()
"""JAX keeps the trace of a jitted helper, or of a loop's body, and with it the globals of that time. Under a new value
of this it traces them again."""


class Block(NamedTuple):
    """Where a state or observable lies in the vector of them all."""

    start: int
    shape: tuple[int, ...]
    dims: tuple[str, ...]

    @property
    def positions(self) -> range:
        return range(self.start, self.start + math.prod(self.shape))

    def of(self, values: AnyArray) -> AnyArray:
        """Its part of an array whose last axis runs along that vector."""
        part = values[..., self.start : self.positions.stop]
        return part.reshape(*part.shape[:-1], *self.shape) if self.shape else part[..., 0]


class Equations(Frozen):
    """`states` names every element of every state. Positions among them are what solvers mean by a state."""

    def __init__(self, model: Model) -> None:
        self.model, self._edition = model, uuid.uuid4().hex
        self.time_domain = time_domain_of(model)
        blocks: dict[str, Block] = {}
        self.blocks: Mapping[str, Block] = MappingProxyType(blocks)
        """Of the states, then the observables."""
        self.states: tuple[str, ...] = ()
        for name, state in model.states.items():
            blocks[name] = Block(len(self.states), state.shape, state.dims)
            self.states += tuple(model.dimensions.elements(name, state.dims))
        self.domains: tuple[Interval, ...] = self.by_element([state.interval for state in model.states.values()])
        self.defaults = np.concatenate([np.ravel(state.value) for state in model.states.values()]).astype(float)
        """The model's own initial values."""
        self.defaults.flags.writeable = False
        self.jumps, self.infected = self.positions(model.jump), self.positions(model.infected)
        self.predetermined = tuple(k for k in range(len(self.states)) if k not in self.jumps)
        self.clocks: Mapping[str, float] = {}
        with jax.enable_x64(True), blaming(model, self.time_domain.function):
            self.clocks = MappingProxyType(find_clocks(model, self.advance))
        self.quantities = self.states
        for name, observable in model.observables.items():
            blocks[name] = block = self._block(f"observable {name!r}", observable, len(self.quantities), True)
            self.quantities += tuple(model.dimensions.elements(name, block.dims))
        self.threshold_dims = MappingProxyType(
            {
                name: self._block(f"threshold {name!r}", threshold, 0, False).dims
                for name, threshold in model.thresholds.items()
            }
        )
        self.fingerprint, self.is_accounted = self._program_digest()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "traced"}

    def positions(self, names: Collection[str]) -> tuple[int, ...]:
        """Of all elements of these states or observables, in the model's order."""
        return tuple(k for name, block in self.blocks.items() if name in names for k in block.positions)

    def position_of(self, state: str) -> int:
        """Of a state that is a number, or of an element such as `I[old]`."""
        array, index = self.model.element(state)
        return self.blocks[array].start + (int(np.ravel_multi_index(index, self.blocks[array].shape)) if index else 0)

    def by_element(self, values: list[_Value]) -> tuple[_Value, ...]:
        """A value for each of the model's states, repeated for each of its elements."""
        pairs = zip(self.model.states, values, strict=True)
        return tuple(value for name, value in pairs for _ in self.blocks[name].positions)

    def named(self, z: Point) -> dict[str, AnyArray]:
        """A point as a dict. An array has the states on its first axis, and may have more axes."""
        if isinstance(z, Mapping):
            return dict(z)
        z = z[0] if is_packed(z, len(self.states)) else z
        named = {}
        for name in self.model.states:
            start, shape, _ = block = self.blocks[name]
            part = z[start : block.positions.stop] if shape else z[start]
            part = jnp.stack(part) if isinstance(part, tuple | list) else part
            named[name] = part.reshape(*shape, *part.shape[1:]) if shape else part
        return named

    def joined(self, named: Mapping[str, AnyArray]) -> AnyArray:
        """The reverse of `named`, as one array. It takes observables too."""
        return jnp.concatenate(
            [
                named[name].reshape(len(block.positions), *named[name].shape[len(block.shape) :])
                for name, block in self.blocks.items()
                if name in named
            ]
        )

    def like(self, z: Point, named: Mapping[str, AnyArray]) -> Point:
        """`named` in the form of `z`."""
        if isinstance(z, Mapping):
            return named
        if not isinstance(z, tuple | list):
            return self.joined(named)
        if is_packed(z, len(self.states)):
            return (self.joined(named),)
        present = [(named[name], block.shape) for name, block in self.blocks.items() if name in named]
        return tuple(x for value, shape in present for x in (value.reshape(-1) if shape else [value]))

    def call(self, function: Callable[..., PyTree], z: Point | None, p: Parameters, *leading: Scalar) -> PyTree:
        """One of the model's functions: of `(z, p)`, or of `p` where `z` is None."""
        states = [] if z is None else [Namespace("state", self._as_read(z, p), self.model)]
        with _EDITION(self._edition):
            return function(*leading, *states, Namespace("parameter", p, self.model))

    def _as_read(self, z: Point, p: Parameters) -> dict[str, AnyArray]:
        """The states by name, with the clocks set and the time among them."""
        time, named = p.get(TIME, LATE), self.named(z)
        named |= {name: self._initial_value(name, p) + rate * time for name, rate in self.clocks.items()}
        return named if "t" in named else {**named, "t": time}

    def reads_time(self, function: Callable[..., PyTree]) -> bool:
        """Whether one of the model's functions of `(z, p)` depends on `z.t` or on a clock."""

        def of_time(time: Scalar, z: Point, p: Parameters) -> PyTree:
            return self.call(function, z, at_time(p, time))

        with jax.enable_x64(True):
            traced = jax.make_jaxpr(of_time)(0.0, self.defaults, self.model.defaults)
        return any(0 in inputs for inputs in dependencies(traced))

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether its field or step does."""
        return bool(self.clocks) or self.reads_time(self.model.equations)

    def evaluate(self, function: Callable[..., PyTree], z: Point | None, p: Parameters, *leading: Scalar) -> Scalar:
        """`call`, for a function that gives one number."""
        return _real(self.call(function, z, p, *leading), (), "its result")

    def advance(self, z: Point, p: Parameters) -> Point:
        """The field of a flow, or the next state of a map."""
        result = self._by_state(self.call(self.model.equations, z, p))
        result |= {name: self.time_domain.at_rest(self.named(z)[name]) for name in self.clocks}
        return self.like(z, result)

    def residual(self, z: Point, p: Parameters) -> Point:
        """Zero at an equilibrium."""
        named = self.named(z)
        result = self.advance(named, p)
        return self.like(z, {name: self.time_domain.residual(x, named[name]) for name, x in result.items()})

    def observe(self, z: Point, p: Parameters) -> Point:
        """The value of each of `quantities`: the states, then the observables. Some have none without a time."""
        named = self.named(z)
        observed = {
            name: jnp.asarray(self.call(observable.function, named, p), float)
            for name, observable in self.model.observables.items()
        }
        clocks = {name: jnp.asarray(self._as_read(named, p)[name], float) for name in self.clocks}
        values = {**named, **clocks, **observed}
        if TIME not in p:
            values |= {name: jnp.nan * values[name] for name in self._timed_quantities}
        return self.like(z, values)

    @cached_property
    def _timed_quantities(self) -> tuple[str, ...]:
        observables = self.model.observables
        return (*self.clocks, *(name for name in observables if self.reads_time(observables[name].function)))

    def threshold(self, name: str, p: Parameters) -> AnyArray:
        return jnp.asarray(self.call(self.model.thresholds[name].function, None, p), float)

    def incidence(self, z: Point, p: Parameters) -> dict[str, AnyArray]:
        """New infections, by the name of each state that they enter."""
        assert self.model.incidence
        result = self.call(self.model.incidence, z, p)
        if not isinstance(result, Mapping) or not result:
            raise InputError("It must return a dict of new infections, by the infected state that they enter.")
        for name in result:
            if name not in self.model.infected:
                raise unknown("infected state", name, self.model.infected, "in its result")
        return {name: _real(x, self.blocks[name].shape, f"the value for {name!r}") for name, x in result.items()}

    def initial_by_name(self, p: Parameters) -> dict[str, AnyArray]:
        return {name: jnp.asarray(self._initial_value(name, p), float) for name in self.model.states}

    def _initial_value(self, state: str, p: Parameters) -> AnyArray:
        if INITIAL + state not in p and INITIAL + state not in self.model.initial_functions:
            return self.model.states[state].value  # type: ignore[no-any-return]
        with _EDITION(self._edition):
            return whole_parameter(self.model, p, INITIAL + state)

    @cached_property
    def initial_inputs(self) -> frozenset[str]:
        """The parameters that the functions among the initial values read."""
        p, states = self.model.defaults, [name.removeprefix(INITIAL) for name in self.model.initial_functions]
        if not states:
            return frozenset()

        def computed(*values: AnyArray) -> list[AnyArray]:
            return [self._initial_value(state, dict(zip(p, values, strict=True))) for state in states]

        with jax.enable_x64(True):
            inputs = frozenset[int]().union(*dependencies(jax.make_jaxpr(computed)(*p.values())))
        return frozenset(name for k, name in enumerate(p) if k in inputs)

    def initial(self, p: Parameters) -> tuple[Scalar, ...]:
        return self.like((), self.initial_by_name(p))

    def closed_form(self, name: str, p: Parameters) -> tuple[tuple[Scalar, ...], Scalar]:
        """The state of an equilibrium, and a margin that is positive where the model says it exists."""
        equilibrium = self.model.equilibria[name]
        margin = self.evaluate(equilibrium.exists, None, p) if equilibrium.exists else jnp.asarray(1.0)
        state = self._by_state(self.call(equilibrium.state, None, p))
        return self.like((), state | {name: self.initial_by_name(p)[name] for name in self.clocks}), margin

    @cached_property
    def proportional(self) -> tuple[bool, ...]:
        """For each state, whether it changes in proportion to itself, so that 0 is neither reached nor left."""
        return self.by_element([vanishing(self.traced, k)[k] for k in range(len(self.model.states))])

    @cached_property
    def exogenous(self) -> tuple[bool, ...]:
        """For each state, whether no jump variable can ever reach it."""
        names, inputs = list(self.model.states), dependencies(self.traced)
        reached = {names.index(name) for name in self.model.jump}
        for _ in names:
            reached |= {k for k in range(len(names)) if inputs[k] & reached}
        return self.by_element([k not in reached for k in range(len(names))])

    @cached_property
    def unread(self) -> tuple[bool, ...]:
        """For each state, whether no other state's equation reads it. Nor does its own, in a flow."""
        inputs = dependencies(self.traced)
        return self.by_element(
            [
                not any(k in reads for row, reads in enumerate(inputs) if row != k or not self.time_domain.is_discrete)
                for k in range(len(self.model.states))
            ]
        )

    @cached_property
    def is_plain(self) -> bool:
        """Whether its equations can be compiled as one function."""
        return suits_one_function(self.traced.jaxpr)

    @cached_property
    def traced(self) -> ClosedJaxpr:
        """The equations, with an input and an output for each of the model's states."""

        def equations(blocks: tuple[Array, ...], p: Parameters) -> tuple[Array, ...]:
            return tuple(self.advance(dict(zip(self.model.states, blocks, strict=True)), p).values())

        p = at_time(self.model.defaults, 0.0)
        with jax.enable_x64(True):
            return jax.make_jaxpr(equations)(tuple(self.named(self.defaults).values()), p)

    def _by_state(self, result: object) -> dict[str, AnyArray]:
        states = self.model.states
        if not isinstance(result, Mapping):
            raise InputError(f"It must return a dict with a value per state; got {type(result).__name__}.")
        for name in result:
            if name not in states:
                raise unknown("state", name, states, "in its result")
        if missing := [name for name in states if name not in result]:
            raise InputError(f"It gives no value for the state {missing[0]!r}.")
        return {name: _real(result[name], state.shape, f"the value for {name!r}") for name, state in states.items()}

    def _block(self, label: str, quantity: Quantity, start: int, of_state: bool) -> Block:
        def function(z: Point, p: Parameters) -> PyTree:
            value = self.call(quantity.function, z if of_state else None, p)
            return _real(value, np.shape(value), "its result")

        with jax.enable_x64(True), blaming(self.model, label):
            shape = jax.eval_shape(function, self.defaults, at_time(self.model.defaults, 0.0)).shape
        return Block(start, shape, self.model.dimensions.of(label, shape, quantity.dims))

    def _functions(self) -> Iterator[tuple[str, Callable[[Point, Parameters], PyTree]]]:
        model = self.model

        def of_model(function: Callable[..., PyTree], of_state: bool) -> Callable[..., PyTree]:
            return lambda z, p: jnp.asarray(self.call(function, z if of_state else None, p), float)

        def scalar(function: Callable[..., PyTree], of_state: bool, *leading: float) -> Callable[..., PyTree]:
            return lambda z, p: self.evaluate(function, z if of_state else None, p, *map(jnp.asarray, leading))

        def closed_form(name: str) -> Callable[..., PyTree]:
            return lambda z, p: self.closed_form(name, p)

        yield self.time_domain.function, self.advance
        for name, function in model.initial_functions.items():
            yield f"function for {name}", of_model(function, False)
        for name in model.equilibria:
            yield f"equilibrium {name!r}", closed_form(name)
        for name, quantity in model.observables.items():
            yield f"observable {name!r}", of_model(quantity.function, True)
        for name, quantity in model.thresholds.items():
            yield f"threshold {name!r}", of_model(quantity.function, False)
        for name, objective in model.objectives.items():
            for part in ("payoff", "discount", "formula", "equivalent", "horizon", "terminal"):
                if function := objective.function(part):
                    leading = (2.0, 1.0) if part == "equivalent" else ()
                    yield f"{part} of objective {name!r}", scalar(function, part in ("payoff", "terminal"), *leading)
        if model.incidence:
            yield "incidence", self.incidence

    def _program_digest(self) -> tuple[str, bool]:
        model, sizes = self.model, tuple(abs(x) or 1.0 for x in self.defaults.tolist())
        outline = (self.states, self.domains, sizes, self.jumps, model.max_equilibria, model.prevalence)
        anchors = [objective.at for objective in model.objectives.values()]
        description: tuple[object, ...] = (outline, anchors, list(model.parameters), model.cycling)
        if model.infected or model.dimensions.labels:
            description += (model.infected, model.dimensions.labels, [x.dims for x in model.parameters.values()])
        if model.period:
            description += (model.period,)
        arguments = jax.tree.map(np.float64, (sizes, model.defaults))
        return program_digest(model, description, self._functions(), arguments)


def _real(value: PyTree, shape: tuple[int, ...], label: str) -> Array:
    """One number serves for every element of an array."""
    value = jnp.asarray(value) if shape and isinstance(value, list | tuple) else value
    if jnp.iscomplexobj(value) or np.shape(value) not in ((), shape):
        wanted = f"real numbers of the shape {list(shape)}" if shape else "one real number"
        raise InputError(f"Expected {wanted} as {label}; got {jnp.result_type(value)}{list(np.shape(value))}.")
    value = jnp.asarray(value, float)
    return jnp.broadcast_to(value, shape) if shape else value
