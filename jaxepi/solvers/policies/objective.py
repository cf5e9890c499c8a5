"""Welfare and constraints as functions of a policy, which is scaled to the unit box."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, in_batches, rows
from jaxepi.engine.devices import Device
from jaxepi.modelling.interval import Interval
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.solvers.equilibria.steady_states import SteadyState, add_slides, steady_states
from jaxepi.solvers.objectives.batches import evaluate, evaluate_in_kernel, fits_one_kernel
from jaxepi.solvers.objectives.criteria import IN_ORDER, Criterion
from jaxepi.solvers.objectives.piecewise import PathAccuracy
from jaxepi.solvers.objectives.records import Evaluation
from jaxepi.solvers.objectives.saddle_batches import Targets

_STABILITY_MARGIN = 1e-10
"""How stable an allowed policy must be, so that round-off cannot make its equilibrium marginal."""
_DIFFERENCE = 1e-6
"""In the unit box, for the gradient of that margin."""
_PATH_NOISE = 2e-9
"""Of a total along a path, relative to it."""
_ROUND_OFF = 1e-13
"""Of any other welfare, relative to it."""
_AT_ONCE = 1 << 16
"""Pieces that the host evaluates at once for a CPU core."""
_MOST_BATCHES = 8
"""The most times that for a GPU."""


class PolicyValues(NamedTuple):
    """Welfare is minus infinity where it cannot be had. A constraint holds where it is at most 0."""

    welfare: Float[AnyArray, "*point"]
    gradient: Float[AnyArray, "*point coordinate"]
    constraints: Float[AnyArray, "*point constraint"]
    constraint_gradients: Float[AnyArray, "*point constraint coordinate"]
    status: Int[AnyArray, "*point"]
    reached: Float[AnyArray, "*point limit"]
    """In the worst draw."""
    reason: Int[AnyArray, "*point"]
    is_judged: Bool[AnyArray, "*point"]
    """Whether it has a value, be that minus infinity, or is surely not allowed."""

    @property
    def allowed_welfare(self) -> AnyArray:
        return namespace(self.welfare).where((self.constraints <= 0).all(axis=-1), self.welfare, -np.inf)


class Terms(NamedTuple):
    """The numbers of a `PolicyProblem`, which can change without compiling anew."""

    low: Float[AnyArray, " coordinate"]
    high: Float[AnyArray, " coordinate"]
    draws: Mapping[str, Float[AnyArray, " draw"]]
    tail: Scalar

    @property
    def n_draws(self) -> int:
        return max(map(len, self.draws.values()), default=1)

    def policies(self, x: AnyArray) -> AnyArray:
        xp = namespace(x)
        low, high = (xp.broadcast_to(end, x.shape) for end in (self.low, self.high))
        return xp.where(x == 1, high, low + (high - low) * x)


def tail_weights(values: Float[AnyArray, "*point draw"], tail: Scalar) -> Float[AnyArray, "*point draw"]:
    """Those that average the worst share `tail` of the values."""
    xp, draws = namespace(values), values.shape[-1]
    ranks = xp.argsort(xp.argsort(values)) if draws > 1 else xp.zeros(values.shape)
    return xp.clip(tail * draws - ranks, 0, 1) / (tail * draws)


@dataclass(frozen=True)
class PolicyProblem:
    """How the values of a policy are made of those of its draws. The host and kernels both go by it."""

    criterion: Criterion
    wrt: tuple[str, ...]
    """The parameter that each coordinate sets."""
    domains: tuple[Interval, ...]

    def admitted(self, terms: Terms, policies: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Whether each point is in the domain, and the points with a harmless one for each that is not."""
        xp = namespace(policies)
        inside = [domain.contains(policies[:, k]) for k, domain in enumerate(self.domains)]
        valid = xp.stack([xp.ones(len(policies), bool), *inside]).all(axis=0)
        return valid, xp.where(valid[:, None], policies, (terms.low + terms.high)[None] / 2)

    def weighed(self, terms: Terms, valid: AnyArray, result: Evaluation) -> PolicyValues:
        """`result` has a row for each point and draw."""
        xp, count, draws, span = namespace(result.status), len(valid), terms.n_draws, terms.high - terms.low
        value, gradients, statuses, reasons = jax.tree.map(
            lambda x: x.reshape(count, draws, *x.shape[1:]),
            (result.value, result.gradients, result.status, result.reason),
        )
        status, weights = xp.where(valid, statuses.max(axis=1), Status.INVALID), tail_weights(value.welfare, terms.tail)
        is_disordered = (value.violation[..., self.criterion.owners == IN_ORDER] > 0).any(axis=(1, 2))
        constraints = draws * value.violation.shape[2]
        return PolicyValues(
            welfare=xp.where(status == Status.OK, (weights * value.welfare).sum(axis=1), -np.inf),
            gradient=(weights[..., None] * gradients.welfare).sum(axis=1) * span,
            constraints=value.violation.reshape(count, constraints),
            constraint_gradients=gradients.violation.reshape(count, constraints, len(span)) * span,
            status=status,
            reached=value.reached.max(axis=1),
            reason=reasons.max(axis=1),
            is_judged=~valid | is_disordered | ((statuses == Status.OK) | (value.welfare == -np.inf)).all(axis=1),
        )

    def in_kernel(self, p: Parameters, x: Array, terms: Terms, accuracy: PathAccuracy) -> PolicyValues:
        """At one point of the unit box."""
        valid, policies = self.admitted(terms, terms.policies(x)[None])
        p = self.criterion.unknowns(self.wrt).set(p, policies[0])

        def of_draw(drawn: Array) -> Evaluation:
            return evaluate_in_kernel(
                self.criterion, self.criterion.unknowns(tuple(terms.draws)).set(p, drawn), self.wrt, accuracy
            )

        if terms.draws:
            results = jax.vmap(of_draw)(jnp.column_stack(list(terms.draws.values())))
        else:
            results = jax.tree.map(lambda x: x[None], of_draw(jnp.zeros(0)))
        return rows(self.weighed(terms, valid, results), 0)


@dataclass(frozen=True)
class PolicyObjective:
    """A point has a coordinate for each policy, or with `per_piece` for each policy and piece."""

    criterion: Criterion
    cells: Cells
    device: Device
    ranges: Mapping[str, tuple[float, float]]
    domains: Mapping[str, Interval]
    draws: Mapping[str, np.ndarray]
    tail: float
    require_stable: bool
    per_piece: bool = False
    known_targets: dict[int, SteadyState] = field(default_factory=dict, init=False, repr=False)

    @property
    def repeats(self) -> int:
        return self.criterion.schedule.count if self.per_piece else 1

    @cached_property
    def terms(self) -> Terms:
        low, high = np.repeat(np.array(list(self.ranges.values()), float).reshape(-1, 2), self.repeats, axis=0).T
        return Terms(low, high, dict(self.draws), self.tail)

    @cached_property
    def problem(self) -> PolicyProblem:
        names = [
            x for name in self.ranges for x in (self.criterion.schedule.levels(name) if self.per_piece else [name])
        ]
        domains = [self.domains[name] for name in self.ranges for _ in range(self.repeats)]
        return PolicyProblem(self.criterion, tuple(names), tuple(domains))

    @cached_property
    def packed_cells(self) -> Cells:
        return self.criterion.schedule.packed(self.cells)

    @property
    def owners(self) -> Int[np.ndarray, " constraint"]:
        """The number of the limit behind each constraint, or a negative one."""
        draws = self.terms.n_draws
        return np.concatenate([np.tile(self.criterion.owners, draws), np.full(draws * self.require_stable, IN_ORDER)])

    @property
    def stays_on_device(self) -> bool:
        """Whether scans and optimisers run within kernels. A CPU does better to regroup its cells after each step."""
        return self.device.is_gpu and fits_one_kernel(self.criterion) and not (self.require_stable or self.per_piece)

    @property
    def low(self) -> np.ndarray:
        return self.terms.low

    @property
    def span(self) -> np.ndarray:
        return self.terms.high - self.terms.low

    @property
    def noise(self) -> float:
        """Of welfare, relative to it."""
        return _PATH_NOISE if self.criterion.follows_path else _ROUND_OFF

    def at(self, index: np.ndarray, x: np.ndarray, rough: bool = False, on_the_way: bool = False) -> PolicyValues:
        """The values of point x[k] in cell index[k]. One `on_the_way` to an optimum may miss rival paths."""
        return self.at_policies(index, self.terms.policies(x), rough, on_the_way)

    def at_policies(
        self, index: np.ndarray, policies: np.ndarray, rough: bool = False, on_the_way: bool = False
    ) -> PolicyValues:
        pieces = int(_AT_ONCE * min(self.device.scale, _MOST_BATCHES))
        most = max(1, pieces // (self.terms.n_draws * self.criterion.schedule.count))
        return in_batches(most, self.cells.take(index), partial(self._evaluate, rough, on_the_way), index, policies)

    def _evaluate(
        self, rough: bool, on_the_way: bool, cells: Cells, index: np.ndarray, policies: np.ndarray
    ) -> PolicyValues:
        problem, (count, size) = self.problem, policies.shape
        valid, policies = problem.admitted(self.terms, policies)
        cells = cells.assign(dict(zip(problem.wrt, policies.T, strict=True)))
        cells = self.criterion.schedule.packed(cells.crossed(self.draws) if self.draws else cells)
        keys = (index[:, None] * self.terms.n_draws + np.arange(self.terms.n_draws)).ravel()
        is_costly = self.per_piece and not self.criterion.system.model.equilibria
        targets = Targets(self.known_targets, keys, on_the_way) if is_costly else None
        result = evaluate(self.criterion, cells, self.device, problem.wrt, rough, targets)
        with np.errstate(invalid="ignore"):
            values = problem.weighed(self.terms, valid, result)
            if not self.require_stable:
                return values
            margin, gradients = self._stability(cells, result.equilibrium)
        margin, gradients = margin.reshape(count, -1), gradients.reshape(count, self.terms.n_draws, size)
        return values._replace(
            constraints=np.concatenate([values.constraints, margin], axis=1),
            constraint_gradients=np.concatenate([values.constraint_gradients, gradients], axis=1),
            is_judged=values.is_judged | ((margin > 0).any(axis=1) & (values.status != Status.NOT_CONVERGED)),
        )

    def _stability(self, cells: Cells, equilibrium: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the equilibrium that a steady objective is taken at, and else of the most stable, under the last piece."""
        system, schedule = self.criterion.system, self.criterion.schedule
        last, last_levels = schedule.at_the_end(cells), {schedule.levels(name)[-1]: name for name in schedule.names}

        def margin(cells: Cells, equilibrium: np.ndarray) -> np.ndarray:
            steady = steady_states(system, cells, self.device, from_initial=False)[0]
            add_slides(system, cells, self.device, steady)
            margins = steady.margin
            return np.where(equilibrium >= 0, margins[np.arange(cells.count), equilibrium], margins.min(axis=1))

        value, gradients = margin(last, equilibrium), np.zeros((cells.count, len(self.span)))
        if len(self.span) > 1 and (index := np.flatnonzero(np.isfinite(value))).size:
            own, equilibrium = last.take(index), equilibrium[index]
            for k, (name, low, high) in enumerate(zip(self.problem.wrt, self.low, self.terms.high, strict=True)):
                if (name := last_levels.get(name, name)) not in schedule.places:
                    ends = [np.clip(own[name] + side * _DIFFERENCE * (high - low), low, high) for side in (-1, 1)]
                    below, above = (margin(own.assign({name: end}), equilibrium) for end in ends)
                    gradients[index, k] = (above - below) / (ends[1] - ends[0]) * (high - low)
        return value + _STABILITY_MARGIN, np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
