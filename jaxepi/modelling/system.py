"""A model made ready for kernels: checked, identified by what it computes, and callable on tuples of scalars."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, unknown
from jaxepi.modelling.fingerprint import is_built_in, program_digest, source_digest
from jaxepi.modelling.model import INITIAL, Interval, Model
from jaxepi.modelling.namespace import Namespace, Parameters
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.jaxprs import dependencies, vanishing
from jaxepi.numerics.lanes import every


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
        self.fingerprint = source_digest(model) if is_built_in(model) else self._program_digest()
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
        arguments = [] if z is None else [Namespace("state", dict(zip(self.states, z, strict=True)))]
        return _scalar(function(*leading, *arguments, Namespace("parameter", p)), "its result")

    def advance(self, z: Vector, p: Parameters) -> tuple[Scalar, ...]:
        """The field of a flow, or the next state of a map."""
        states = Namespace("state", dict(zip(self.states, z, strict=True)))
        return self._by_state(self.model.equations(states, Namespace("parameter", p)))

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
        return self._by_state(equilibrium.state(Namespace("parameter", p))), margin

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
        model = self.model
        outline = (self.states, self.domains, self.scales, self.jumps, model.max_equilibria, model.prevalence)
        anchors = [objective.at for objective in model.objectives.values()]
        arguments = jax.tree.map(np.float64, (self.scales, model.defaults))
        return program_digest(
            model, (outline, anchors, list(model.parameters), model.cycling), self._functions(), arguments
        )


def _scalar(value: Any, label: str) -> Scalar:
    if jnp.iscomplexobj(value) or jnp.shape(value) != ():
        raise InputError(f"Expected one real number as {label}; got {jnp.result_type(value)}{list(jnp.shape(value))}.")
    return jnp.asarray(value, float)
