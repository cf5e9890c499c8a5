"""A model made ready for kernels: checked, identified by what it computes, and callable on tuples of scalars."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, unknown
from jaxepi.model import INITIAL, Interval, Model
from jaxepi.models import is_built_in
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.lanes import every
from jaxepi.numerics.programs import dependencies, vanishing, with_round_off

Parameters = Mapping[str, Any]
"""A scalar by parameter name. Under a schedule, a map finds the next period's parameters at the key `next`."""


class Names:
    """What a model's functions get as `z` and `p`."""

    def __init__(self, kind: str, values: Parameters) -> None:
        self._kind, self._values = kind, values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "next" and self._kind == "parameter":
            return Names(self._kind, self._values.get("next", self._values))
        if name not in self._values:
            raise unknown(self._kind, name, self._values)
        return self._values[name]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise InputError(f"A {self._kind} is read by name, as in .{next(iter(self._values))}, not by position.")
        return getattr(self, name)


class System:
    """Two systems are equal when they compute the same, so a kernel compiled for one serves the other."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.states = tuple(model.states)
        self.domains: tuple[Interval, ...] = tuple(state.interval for state in model.states.values())
        self.is_map = model.is_map
        self.jumps = tuple(k for k, name in enumerate(self.states) if name in model.jump)
        self.predetermined = tuple(k for k in range(len(self.states)) if k not in self.jumps)
        self.quantities = (*self.states, *model.observables)
        self.scales = tuple(abs(float(state.default)) or 1.0 for state in model.states.values())
        self.fingerprint = _source_digest(model) if is_built_in(model) else self._program_digest()
        for k in self.jumps:
            # A jump variable that only scales itself, like consumption, could rest at 0, against transversality.
            if self.domains[k].contains(0.0) and model.states[self.states[k]].default > 0 and self.proportional[k]:
                self.domains = (
                    *self.domains[:k],
                    replace(self.domains[k], low=0.0, has_low=False),
                    *self.domains[k + 1 :],
                )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and other.fingerprint == self.fingerprint

    def __repr__(self) -> str:
        return f"System({self.fingerprint})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traced"}

    def evaluate(self, function: Callable[..., Any], z: Vector | None, p: Parameters, *leading: Scalar) -> Scalar:
        """One of the model's scalar functions: of `(z, p)`, or of `p` where `z` is None."""
        arguments = [] if z is None else [Names("state", dict(zip(self.states, z, strict=True)))]
        return _scalar(function(*leading, *arguments, Names("parameter", p)), "its result")

    def advance(self, z: Vector, p: Parameters) -> tuple[Scalar, ...]:
        """The field of a flow, or the next state of a map."""
        states = Names("state", dict(zip(self.states, z, strict=True)))
        return self._by_state(self.model.equations(states, Names("parameter", p)))

    def residual(self, z: Vector, p: Parameters) -> tuple[Scalar, ...]:
        """Zero at an equilibrium."""
        result = self.advance(z, p)
        return tuple(a - b for a, b in zip(result, z, strict=True)) if self.is_map else result

    def observe(self, z: Vector, p: Parameters) -> tuple[Scalar, ...]:
        """The value of each of `quantities`: the states, then the observables."""
        return (*z, *(self.evaluate(quantity.function, z, p) for quantity in self.model.observables.values()))

    def initial(self, p: Parameters) -> tuple[Scalar, ...]:
        return tuple(
            jnp.asarray(p.get(INITIAL + name, state.default), float) for name, state in self.model.states.items()
        )

    def contains(self, z: Vector) -> Scalar:
        return every(domain.contains(x) for domain, x in zip(self.domains, z, strict=True))

    def nearly_contains(self, z: Vector, slack: Scalar) -> Scalar:
        """`contains` for a computed path, which may pass a bound, or touch an open one, by its own relative error."""
        inside = []
        for domain, x, scale in zip(self.domains, z, self.scales, strict=True):
            if np.isfinite(domain.low):
                inside.append(x > domain.low - slack * (abs(domain.low) or scale * domain.has_low))
            if np.isfinite(domain.high):
                inside.append(x < domain.high + slack * (abs(domain.high) or scale * domain.has_high))
        return every(inside)

    def closed_form(self, name: str, p: Parameters) -> tuple[tuple[Scalar, ...], Scalar]:
        """The state of an equilibrium, and a margin that is positive where the model says it exists."""
        equilibrium = self.model.equilibria[name]
        margin = self.evaluate(equilibrium.exists, None, p) if equilibrium.exists else jnp.asarray(1.0)
        return self._by_state(equilibrium.state(Names("parameter", p))), margin

    @property
    def positive(self) -> tuple[bool, ...]:
        """For each state, whether its domain keeps it above 0."""
        return tuple(domain.low == 0 and not domain.has_low for domain in self.domains)

    @cached_property
    def proportional(self) -> tuple[bool, ...]:
        """For each state, whether it changes in proportion to itself, so that 0 is neither reached nor left."""
        return tuple(vanishing(self._traced, k)[k] for k in range(len(self.states)))

    @cached_property
    def exogenous(self) -> tuple[bool, ...]:
        """For each state, whether no jump variable can ever reach it."""
        inputs, reached = dependencies(self._traced), set(self.jumps)
        for _ in self.states:
            reached |= {k for k in range(len(self.states)) if inputs[k] & reached}
        return tuple(k not in reached for k in range(len(self.states)))

    @cached_property
    def _traced(self) -> Any:
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda z, p: self.advance(z, p))(self.scales, self.model.defaults)

    def _by_state(self, result: Any) -> tuple[Scalar, ...]:
        if not isinstance(result, Mapping):
            raise InputError(f"It must return a dict with a value per state; got {type(result).__name__}.")
        for name in result:
            if name not in self.states:
                raise unknown("state", name, self.states, "in its result")
        if missing := [name for name in self.states if name not in result]:
            raise InputError(f"It gives no value for the state {missing[0]!r}.")
        return tuple(_scalar(result[name], f"the value for {name!r}") for name in self.states)

    def _functions(self) -> Iterator[tuple[str, Callable[[Vector, Parameters], Any]]]:
        model = self.model

        def scalar(function: Callable[..., Any], of_state: bool, *leading: float) -> Callable[..., Any]:
            return lambda z, p: self.evaluate(function, z if of_state else None, p, *map(jnp.asarray, leading))

        yield "step" if self.is_map else "field", self.advance
        for name in model.equilibria:
            yield f"equilibrium {name!r}", lambda z, p, name=name: self.closed_form(name, p)  # type: ignore[misc]
        for name, quantity in model.observables.items():
            yield f"observable {name!r}", scalar(quantity.function, True)
        for name, quantity in model.thresholds.items():
            yield f"threshold {name!r}", scalar(quantity.function, False)
        for name, objective in model.objectives.items():
            for part, leading in (("payoff", ()), ("discount", ()), ("formula", ()), ("equivalent", (2.0, 1.0))):
                if function := getattr(objective, part):
                    yield f"{part} of objective {name!r}", scalar(function, part == "payoff", *leading)

    def _program_digest(self) -> str:
        """Tracing afresh sees a changed global or closure, which a function's identity or source would hide."""
        model = self.model
        outline = (self.states, self.domains, self.scales, self.jumps, model.max_equilibria, model.prevalence)
        anchors = [objective.at for objective in model.objectives.values()]
        digest = hashlib.sha256(repr((outline, anchors, list(model.parameters), model.cycling)).encode())
        z, p = jax.tree.map(np.float64, (self.scales, model.defaults))
        with jax.enable_x64(True):
            for label, function in self._functions():
                with self._blaming(label):
                    program = jax.jit(lambda z, p, function=function: function(z, p), keep_unused=True).lower(z, p)
                digest.update((label + program.as_text()).encode())
        return digest.hexdigest()[:32]

    @contextmanager
    def _blaming(self, label: str) -> Iterator[None]:
        where = f"The {label} of model {self.model.name!r}"
        try:
            yield
        except jax.errors.TracerBoolConversionError as error:
            raise InputError(f"{where} branches on a value (if, min or max). Use jax.numpy.where.") from error
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(f"{where} calls NumPy or math on a state or parameter. Use jax.numpy instead.") from error
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{where} is faulty. {cause}") from error


def _scalar(value: Any, label: str) -> Scalar:
    if jnp.iscomplexobj(value) or jnp.shape(value) != ():
        raise InputError(f"Expected one real number as {label}; got {jnp.result_type(value)}{list(jnp.shape(value))}.")
    return jnp.asarray(value, float)


@cache
def _source_digest(model: Model) -> str:
    source = Path(model.equations.__code__.co_filename).read_bytes().replace(b"\r\n", b"\n")
    return hashlib.sha256(model.name.encode() + source).hexdigest()[:32]


_seen: dict[str, Model] = {}


def system_of(model: Model) -> System:
    system = System(model)
    if system.fingerprint not in _seen and model.equilibria and not is_built_in(model):
        check_closed_forms(system)
    _seen[system.fingerprint] = model
    return system


def recall(fingerprint: str) -> Model | None:
    """The model behind a result, if this process has used it and it still computes the same."""
    model = _seen.get(fingerprint)
    return model if model and System(model).fingerprint == fingerprint else None


def check_closed_forms(system: System) -> None:
    """Refuse a closed form that is no equilibrium at the defaults or at seeded calibrations around them."""
    model, random, count = system.model, np.random.default_rng(0), 32
    cells = {}
    for name, parameter in model.parameters.items():
        drawn = (parameter.default or random.uniform(-0.3, 0.3, count)) * random.lognormal(0.0, 0.4, count)
        cells[name] = np.where(parameter.interval.contains(drawn) & (np.arange(count) > 0), drawn, parameter.default)

    def misses(name: str, p: Parameters) -> Any:
        (z, margin), _ = with_round_off(lambda p: system.closed_form(name, p), p)
        residual, bounds = with_round_off(lambda p: system.residual(system.closed_form(name, p)[0], p), p)
        exists = (margin > 0) & system.contains(z)
        return [jnp.where(exists & (jnp.abs(r) > 1e3 * e), r, 0.0) for r, e in zip(residual, bounds, strict=True)]

    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda p: {name: misses(name, p) for name in model.equilibria}))(cells)
    for name, residuals in found.items():
        for cell, state in np.argwhere(np.array(residuals).T):
            values = ", ".join(f"{key}={x[cell]:.6g}" for key, x in cells.items() if not key.startswith(INITIAL))
            raise InputError(
                f"The closed form {name!r} of model {model.name!r} is not an equilibrium: at {values}, "
                f"the state {system.states[state]!r} moves by {np.asarray(residuals[state])[cell]:.3g}."
            )
