"""Any Diffrax solver, run by `diffrax.diffeqsolve` with Diffrax's own control of the step.

A path is a chain of such solves, each about as long as one step of an eighth-order method. So events, extremes and
statuses are found between them by the same code as for the unrolled solvers.
"""

import inspect
import typing
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import diffrax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from jaxepi.numerics import Scalar, TimedField, Vector
from jaxepi.numerics.autodiff.digests import CUSTOM, digest_of
from jaxepi.numerics.batching.lanes import all_finite
from jaxepi.numerics.batching.vectors import flat, like
from jaxepi.numerics.ode.runge_kutta import OWN_SOLVERS, Allowance, EstimatedStep, Solver, allowed_at, step_factor

_FEWEST_STEPS = 2
"""Of one solve, as are the most."""
_MOST_STEPS = 128
_OVERRUN = 4
"""A solve that takes so many times the steps that were meant is done again, shorter."""
_NEWTON_FLOOR = 1e-2
"""A share of the allowed error that counts as absolute. An implicit method holds its stages to the same tolerances."""
_HIGH_ORDER = 5
"""From here on, a method needs few steps for one of eighth order."""
_BOLDNESS = 1.1
"""The next solve aims at a little more than the steps that are meant, since Diffrax's controller is cautious."""


@cache
def named_solvers() -> dict[str, diffrax.AbstractSolver]:
    """Diffrax's solvers of an ordinary equation that need no arguments, by their names in lower case."""

    def suits(kind: type) -> bool:
        if not (inspect.isclass(kind) and issubclass(kind, diffrax.AbstractSolver)):
            return False
        takes_one_term = getattr(kind, "term_structure", None) is diffrax.AbstractTerm
        return takes_one_term or issubclass(kind, diffrax.AbstractRungeKutta)

    return {
        name.lower(): kind() for name, kind in vars(diffrax).items() if suits(kind) and not name.startswith("Abstract")
    }


def _terms(method: diffrax.AbstractSolver, slope: Callable[[Scalar, Array], Array]) -> diffrax.AbstractTerm:
    """A method that is implicit in one part of the field and explicit in another gets it all as the first."""
    term = diffrax.ODETerm(lambda t, y, args: slope(t, y))
    if typing.get_origin(method.term_structure) is diffrax.MultiTerm and _is_implicit(method):
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: jnp.zeros_like(y)), term)
    return term


def _is_implicit(method: diffrax.AbstractSolver) -> bool:
    if isinstance(method, diffrax.AbstractWrappedSolver):
        return _is_implicit(method.solver)
    return isinstance(method, diffrax.AbstractImplicitSolver)


@dataclass(frozen=True)
class DiffraxSolver(Solver):
    """`name` tells it from any other."""

    method: diffrax.AbstractSolver = field(compare=False, repr=False, kw_only=True)
    runs_in_diffrax = True

    @property
    def is_implicit(self) -> bool:
        return _is_implicit(self.method)

    @property
    def order(self) -> int:
        order = self.method.error_order(_terms(self.method, lambda t, y: y))
        assert order is not None
        return round(float(order))

    @property
    def stride(self) -> int:
        return _MOST_STEPS if self.order < _HIGH_ORDER else 4

    def attempt(
        self, field: TimedField, time: Scalar, z: Vector, slope: Vector, h: Scalar, allowance: Allowance, rtol: Scalar
    ) -> EstimatedStep:
        """Its error is the share of the allowed steps that it took."""
        wanted = jnp.clip(rtol ** (1 / 8 - 1 / self.order), _FEWEST_STEPS, self.stride)
        floors, factors = (
            flat([jnp.broadcast_to(own, jnp.shape(x)) for own, x in zip(part, z, strict=True)])
            for part in zip(*allowance, strict=True)
        )
        solution = diffrax.diffeqsolve(
            _terms(self.method, lambda t, y: h * flat(field(time + t * h, like(z, y)))),
            self.method,
            t0=0.0,
            t1=1.0,
            dt0=1 / wanted,
            y0=flat(z),
            stepsize_controller=diffrax.PIDController(
                rtol=factors, atol=floors + _NEWTON_FLOOR * factors * jnp.abs(flat(z))
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=_OVERRUN * self.stride,
            throw=False,
        )
        is_solved, steps = solution.result == diffrax.RESULTS.successful, solution.stats["num_steps"]
        # After a failure, an Euler step shows whether the field has no value ahead.
        end = like(z, jnp.where(is_solved, solution.ys[0], flat(z) + h * flat(slope)))
        slope = tuple(field(time + h, end))
        error = jnp.where(is_solved, steps / (_OVERRUN * wanted), jnp.where(all_finite(slope), jnp.inf, jnp.nan))
        return EstimatedStep(end, slope, error, allowed_at(end, allowance), steps)

    def next_step(self, h: Scalar, error: Scalar) -> Scalar:
        return h * step_factor(error, _BOLDNESS / (_OVERRUN * error))


def solver_for(method: diffrax.AbstractSolver) -> Solver:
    """It raises whatever Diffrax does if `method` cannot solve an ordinary equation."""
    name = type(method).__name__.lower()
    is_plain = type(method) is type(named_solvers().get(name)) and method == named_solvers()[name]
    if is_plain and name in OWN_SOLVERS:
        return Solver(name)
    # Without an error estimate of its own, a method is compared with two half steps.
    is_adaptive = isinstance(method, diffrax.AbstractAdaptiveSolver)
    adaptive = method if is_adaptive else diffrax.HalfSolver(method)
    if is_plain and name.startswith("kencarp"):
        # With Diffrax's own root finder, these reject most steps however short.
        adaptive = type(adaptive)(root_finder=diffrax.with_stepsize_controller_tols(optimistix.Chord)())
    if is_plain:
        return DiffraxSolver(name, method=adaptive)

    def one_attempt(z: Vector) -> EstimatedStep:
        solver = DiffraxSolver(name, method=adaptive)
        return solver.attempt(lambda time, z: (z[1] * time, -z[0]), 0.0, z, z, 0.1, [(1e-9, 1e-9)] * 2, 1e-9)

    return DiffraxSolver(f"{CUSTOM}{name}:{digest_of(one_attempt, (1.0, 1.0))}", method=adaptive)
