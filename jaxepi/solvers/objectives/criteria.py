"""What is to be valued: one of a model's objectives, under a schedule and within limits."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxepi.modelling.clocks import find_clocks
from jaxepi.modelling.model import Objective
from jaxepi.modelling.namespace import LATE, TIME, Parameters, at_time, reads_next
from jaxepi.modelling.switching import has_switches
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.autodiff.jaxprs import dependencies
from jaxepi.solvers.objectives.limits import Limit, Limits, Maxima
from jaxepi.solvers.paths.schedule import DATES, Schedule, discounted_lengths
from jaxepi.solvers.saddle.shooting import needs_shooting
from jaxepi.solvers.unknowns import Unknowns

IN_ORDER = -1
"""As the owner of a constraint: it keeps two dates in order."""
_WHOLE = 1e-12
"""A horizon this near to a whole number, relative to it, missed that by round-off."""


class Value(NamedTuple):
    welfare: Scalar
    violation: Float[AnyArray, "*cell constraint"]
    """At most 0 where a constraint holds."""
    reached: Float[AnyArray, "*cell limit"]
    """Signed, so that each limit is a cap."""
    lasting: Scalar
    """The payoff that an undiscounted path keeps for ever."""


@dataclass(frozen=True)
class Criterion:
    system: System
    name: str
    schedule: Schedule
    limited: tuple[Limit, ...] = ()
    ordered: tuple[int, ...] = ()
    """The positions of the dates that are constrained to come no later than the next."""

    @property
    def objective(self) -> Objective:
        return self.system.model.objectives[self.name]

    @property
    def follows_path(self) -> bool:
        return self.objective.follows_path

    @property
    def has_horizon(self) -> bool:
        return self.objective.horizon is not None

    @property
    def limits(self) -> Limits:
        return Limits(self.system, self.limited)

    @property
    def owners(self) -> Int[np.ndarray, " constraint"]:
        """The number of the limit behind each entry of a value's `violation`."""
        return np.concatenate([self.limits.owners(self.schedule.count), np.full(len(self.ordered), IN_ORDER)])

    @cached_property
    def depends_on_time(self) -> bool:
        system = self.system
        return (
            system.depends_on_time
            or self.payoff_reads_time
            or bool(_own_clocks(system, self.name))
            or any(system.reads_time(system.model.observables[name].function) for name in self.limits.observables)
        )

    @property
    def payoff_reads_time(self) -> bool:
        return _payoff_reads_time(self.system, self.name)

    @property
    def has_switches(self) -> bool:
        return has_switches(self.system, self.name) or (bool(self.limits.observables) and has_switches(self.system))

    @property
    def needs_shooting(self) -> bool:
        return needs_shooting(self.system, self.name) or (bool(self.limits.observables) and needs_shooting(self.system))

    @cached_property
    def looks_ahead(self) -> bool:
        """Whether a map reads the next period's level of its schedule."""

        def everything(p: Parameters) -> PyTree:
            z = self.system.initial(p)
            return self.system.advance(z, p), self._read_along_path(z, p), self.discount(p)

        return (
            self.system.time_domain.is_discrete
            and bool(self.schedule.names)
            and reads_next(everything, self._some_parameters)
        )

    @property
    def idle(self) -> tuple[bool, ...]:
        """For each state, whether neither the other states nor the criterion depend on it."""
        return _idle(self)

    def reads(self, part: str, names: tuple[str, ...]) -> bool:
        """Whether the objective's `discount` or `horizon` depends on any of these parameters."""
        if not callable(function := getattr(self.objective, part)):
            return False

        def of_values(*values: Scalar) -> Scalar:
            return self.system.evaluate(function, None, self._some_parameters | dict(zip(names, values, strict=True)))

        with jax.enable_x64(True):
            return any(dependencies(jax.make_jaxpr(of_values)(*[1.0] * len(names))))

    def unknowns(self, names: tuple[str, ...]) -> Unknowns:
        return Unknowns(self.system.model, self.schedule, names)

    def payoff(self, z: Vector, p: Parameters) -> Scalar:
        point: PyTree = z
        if clocks := _own_clocks(self.system, self.name):
            start = self.system.initial_by_name(p)
            point = self.system.named(z) | {x: start[x] + rate * p.get(TIME, LATE) for x, rate in clocks.items()}
        return self.system.evaluate(self.objective.payoff or (lambda z, p: 0.0), point, p)

    def terminal(self, z: Vector, p: Parameters) -> Scalar:
        return self.system.evaluate(self.objective.terminal or (lambda z, p: 0.0), z, p)

    def discount(self, p: Parameters) -> Scalar:
        none = self.system.time_domain.no_discount
        return self.system.evaluate(self.objective.function("discount") or (lambda p: none), None, p)

    def horizon(self, p: Parameters) -> tuple[Scalar, Scalar]:
        """With whether it is valid. If not, a harmless one stands in."""
        if not (function := self.objective.function("horizon")):
            return jnp.asarray(jnp.inf), jnp.asarray(True)
        horizon = self.system.evaluate(function, None, p)
        is_valid = (horizon > 0) & (horizon < jnp.inf)
        if self.system.time_domain.is_discrete:
            is_valid &= jnp.abs(horizon - jnp.round(horizon)) <= _WHOLE * horizon
            horizon = jnp.round(horizon)
        return jnp.where(is_valid, horizon, 1.0), is_valid

    def rates(self, p: Parameters) -> Float[Array, " piece"]:
        """The discount per unit of time."""
        discounts = jax.vmap(lambda piece: self.discount(self.schedule.during(p, piece)))(
            np.arange(self.schedule.count)
        )
        return self.system.time_domain.discount_rate(discounts)

    def importance(self, p: Parameters) -> Float[Array, " piece"]:
        return discounted_lengths(self.schedule.starts(p), self.rates(p), self.horizon(p)[0])

    def value(self, p: Parameters, welfare: Scalar, maxima: Maxima | None = None, lasting: Scalar = 0.0) -> Value:
        """From the maxima of all pieces."""
        violation = reached = jnp.zeros(0)
        if maxima is not None:
            maxima = maxima._replace(final=jnp.max(maxima.final, axis=0))
            violation, reached = self.limits.violation(maxima, p), self.limits.reached(maxima)
        if self.ordered:
            dates, earlier = jnp.asarray(p[DATES]), np.array(self.ordered)
            violation = jnp.concatenate([violation, self.system.rate * (dates[earlier] - dates[earlier + 1])])
        return Value(welfare, violation, reached, jnp.asarray(lasting, float))

    @property
    def _some_parameters(self) -> dict[str, AnyArray]:
        return at_time(self.system.model.defaults, 0.0)

    def _read_along_path(self, z: PyTree, p: Parameters) -> PyTree:
        return self.payoff(z, p), self.terminal(z, p), self.limits.quantities(z, p) if self.limits else 0.0


@lru_cache(maxsize=64)
def _payoff_reads_time(system: System, objective: str) -> bool:
    payoff = system.model.objectives[objective].payoff
    return payoff is not None and system.reads_time(payoff)


@lru_cache(maxsize=64)
def _own_clocks(system: System, objective: str) -> dict[str, float]:
    """The rates of those that only a payoff reads. To the model they are counters, which never come to rest."""
    model, names = system.model, list(system.model.states)
    payoff = model.objectives[objective].payoff
    if model.jump or not (payoff and model.objectives[objective].follows_path):
        return {}

    def of_states(*blocks: Array) -> Scalar:
        return system.evaluate(payoff, dict(zip(names, blocks, strict=True)), at_time(model.defaults, 0.0))

    with jax.enable_x64(True):
        [read] = dependencies(jax.make_jaxpr(of_states)(*system.named(system.defaults).values()))
        return find_clocks(model, system.advance, [names[k] for k in read])


@lru_cache(maxsize=64)
def _idle(criterion: Criterion) -> tuple[bool, ...]:
    system, names = criterion.system, list(criterion.system.model.states)

    def read(*blocks: Array) -> PyTree:
        return criterion._read_along_path(dict(zip(names, blocks, strict=True)), criterion._some_parameters)

    with jax.enable_x64(True):
        inputs = frozenset[int]().union(*dependencies(jax.make_jaxpr(read)(*system.named(system.defaults).values())))
    is_unread = system.by_element([k not in inputs for k in range(len(names))])
    is_clock = system.by_element([name in _own_clocks(system, criterion.name) for name in names])
    return tuple((np.logical_or(system.unread, is_clock) & is_unread).tolist())
