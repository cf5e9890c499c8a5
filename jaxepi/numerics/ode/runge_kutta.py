"""One step of a Diffrax solver, and the choice of the next.

Explicit solvers are Diffrax's tableaus unrolled over scalars, which is several times faster in a batch than its
loop over stages. Implicit ones take Diffrax's own step.

The next step is h times a safety factor times error^(-1 / order). See Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I, section II.4.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree

from jaxepi.numerics import AnyArray, Scalar, TimedField, Vector
from jaxepi.numerics.batching.lanes import materialise, total
from jaxepi.numerics.batching.vectors import flat, like, summed
from jaxepi.numerics.elementary import power

if TYPE_CHECKING:
    import diffrax

_SAFETY = 0.72
"""Lower than usual. It spares rejected steps, which saves a tenth of the work at equal error."""
OWN_SOLVERS = ("dopri8", "dopri5", "tsit5", "kvaerno5", "kvaerno3")
"""Those whose steps are taken here. `diffrax_solvers.py` runs any other."""

Allowance = Sequence[tuple[Scalar, Scalar]]
"""Each state's allowed error, as a constant and a factor on its size."""
_LEAST_FACTOR = 0.2
"""From one step to the next, as is the greatest."""
_MOST_FACTOR = 5.0
_STAGE_ROUND_OFF = 1e-13
"""No implicit stage is solved more closely than this share of its step."""


class EstimatedStep(NamedTuple):
    position: Vector
    slope: Vector
    error: Scalar
    """Over what was allowed, so that up to 1 is good."""
    allowed: Vector
    cost: Scalar = 1
    """In steps."""


def allowed_at(z: Vector, allowance: Allowance) -> list[Scalar]:
    return [floor + factor * jnp.abs(x) for (floor, factor), x in zip(allowance, z, strict=True)]


@dataclass(frozen=True)
class Solver:
    name: str = "dopri8"
    looped: bool = False
    """Whether its stages are a loop, for a field that is too large to compile once for each."""
    runs_in_diffrax: ClassVar[bool] = False
    """Whether an attempt is a whole `diffeqsolve`."""

    @cached_property
    def _method(self) -> Callable[..., "diffrax.AbstractRungeKutta"]:
        import diffrax

        return getattr(diffrax, self.name.capitalize())

    @property
    def _tableau(self) -> "diffrax.ButcherTableau":
        return self._method.tableau  # type: ignore[attr-defined]

    @property
    def is_implicit(self) -> bool:
        return bool(self._tableau.implicit)

    @property
    def order(self) -> int:
        """The power of the step to which its error estimate is proportional."""
        return int(self.name[-1])

    @property
    def stride(self) -> int:
        """The most steps that one attempt aims to take."""
        return 1

    def for_derivatives(self) -> "Solver":
        """One whose error estimate can be differentiated: this one, or the best of its kind that is."""
        return self if self.name in OWN_SOLVERS else Solver("kvaerno5" if self.is_implicit else "dopri8")

    def attempt(
        self, field: TimedField, time: Scalar, z: Vector, slope: Vector, h: Scalar, allowance: Allowance, rtol: Scalar
    ) -> EstimatedStep:
        before = allowed_at(z, allowance)
        end, slope, errors = self.step(field, time, z, slope, h, before)
        allowed = list(map(jnp.maximum, before, allowed_at(end, allowance)))
        return EstimatedStep(tuple(end), tuple(slope), materialise(error_ratio(errors, allowed)), allowed)

    def step(
        self, field: TimedField, time: Scalar, z: Vector, slope: Vector, h: Scalar, allowed: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """The state after `h`, the slope there, and the step's error. `allowed` is the error allowed in each state."""
        if self.is_implicit:
            return self._implicit_step(field, time, z, slope, h, allowed)
        if self.looped:
            return self._looped_step(field, time, z, slope, h)
        # JAX goes over a loop's body several times for each derivative and each vmap, but over a call in it only once.
        return jax.jit(partial(self._unrolled_step, jax.jit(field)))(time, tuple(z), tuple(slope), h)

    def _unrolled_step(
        self, field: TimedField, time: Scalar, z: Vector, slope: Vector, h: Scalar
    ) -> tuple[Vector, Vector, Vector]:
        tableau = self._tableau
        slopes = [slope]

        def combined(weights: Float[AnyArray, " stage"]) -> list[Scalar]:
            return [
                h * total(float(w) * k[j] for w, k in zip(weights, slopes, strict=True) if w) for j in range(len(z))
            ]

        # In each of these tableaus the last stage is the result, and its slope the next step's first.
        for weights, fraction in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
            stage = materialise(tuple(x + dx for x, dx in zip(z, combined(weights), strict=True)))
            slopes.append(materialise(tuple(field(time + fraction * h, stage))))
        return stage, slopes[-1], combined(tableau.b_error)

    def _looped_step(
        self, field: TimedField, time: Scalar, z: Vector, slope: Vector, h: Scalar
    ) -> tuple[Vector, Vector, Vector]:
        tableau = self._tableau
        count = len(tableau.b_error)
        rows = np.array([np.pad(weights, (0, count - len(weights))) for weights in tableau.a_lower])

        def combined(weights: Float[AnyArray, " stage"], slopes: Vector) -> Vector:
            return tuple(h * total(weights[j] * k[j] for j in range(count)) for k in slopes)

        def add_stage(carry: tuple[Vector, Vector], row: tuple[AnyArray, Scalar, Scalar]) -> tuple[PyTree, None]:
            slopes, (weights, fraction, j) = carry[1], row
            stage = materialise(tuple(x + dx for x, dx in zip(z, combined(weights, slopes), strict=True)))
            latest = zip(slopes, field(time + fraction * h, stage), strict=True)
            return (stage, tuple(lax.dynamic_update_index_in_dim(k, f, j, 0) for k, f in latest)), None

        slopes = tuple(jnp.zeros((count, *jnp.shape(f))).at[0].set(f) for f in slope)
        stage, slopes = lax.scan(add_stage, (tuple(z), slopes), (rows, tableau.c, np.arange(1, count)))[0]
        return stage, tuple(k[-1] for k in slopes), combined(tableau.b_error, slopes)

    def _implicit_step(
        self, field: TimedField, time: Scalar, z: Vector, slope: Vector, h: Scalar, allowed: Vector
    ) -> tuple[Vector, Vector, Vector]:
        import diffrax
        import optimistix

        # In units of the allowed error, one tolerance serves the Newton iteration of states of any size.
        origin = flat(z)
        unit = lax.stop_gradient(flat(allowed) + _STAGE_ROUND_OFF * jnp.abs(h * flat(slope)))
        term = diffrax.ODETerm(lambda t, y, args: h * flat(field(time + t * h, like(z, origin + unit * y))) / unit)
        root_finder = diffrax.VeryChord(rtol=_STAGE_ROUND_OFF, atol=1.0, norm=optimistix.max_norm)
        solver = self._method(root_finder=root_finder, scan_kind="lax")
        start, t0, t1 = jnp.zeros_like(origin), jnp.zeros(()), jnp.ones(())
        state = solver.init(term, t0, t1, start, None)
        change, error, _, _, result = solver.step(term, t0, t1, start, None, state, True)
        end = like(z, origin + unit * change)
        error = jnp.where(result == diffrax.RESULTS.successful, unit * error, jnp.inf)
        return end, tuple(field(time + h, end)), like(z, error)

    def next_step(self, h: Scalar, error: Scalar) -> Scalar:
        """`error` is that of a step `h`, over what was allowed."""
        shrink = jnp.sqrt(jnp.sqrt(jnp.sqrt(error))) if self.order == 8 else power(error, 1 / self.order)
        return h * step_factor(error, _SAFETY / shrink)

    def step_after(self, h: Scalar, error: Scalar, is_inside: Scalar) -> Scalar:
        """`next_step`, but an accurate step that left the domain is halved, and so closes in on the edge."""
        return jnp.where(is_inside | ~(error <= 1), self.next_step(h, error), h / 2)


def step_factor(error: Scalar, wanted: Scalar) -> Scalar:
    """The `wanted` ratio of the next step to the last, within bounds. A step that had no value gets the least."""
    return jnp.where(jnp.isnan(error), _LEAST_FACTOR, jnp.clip(wanted, _LEAST_FACTOR, _MOST_FACTOR))


def error_ratio(errors: Vector, allowed: Vector) -> Scalar:
    squares = [(e / a) ** 2 for e, a in zip(errors, allowed, strict=True)]
    return jnp.sqrt(summed(squares) / sum(map(jnp.size, squares)))


def turning_point(h: Scalar, q0: Scalar, d0: Scalar, q1: Scalar, d1: Scalar) -> tuple[Scalar, Scalar]:
    """Where in (0, h) the cubic with these end values and slopes of opposite sign turns, and its value there."""
    mean = (q1 - q0) / h
    a, b = 3 * (d0 + d1 - 2 * mean), 6 * mean - 4 * d0 - 2 * d1
    size = jnp.abs(d0) + jnp.abs(d1) + jnp.abs(mean)
    a, b, c = a / size, b / size, d0 / size
    x = jnp.clip(2 * c / (jnp.copysign(jnp.sqrt(jnp.maximum(b**2 - 4 * a * c, 0.0)), c) - b), 0.0, 1.0)
    return x * h, q0 + h * size * x * (c + x * (b / 2 + x * a / 3))
