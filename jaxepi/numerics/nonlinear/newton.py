"""Newton's method: the one loop that iterates toward a root, with the step left to its argument.

`root_find` owns the loop, counts the steps, freezes the lanes that have stopped, and gives the verdict. A
`NewtonMethod` brings the linear solve, the damping and the test of convergence:

    Newton           any step, until it is short enough
    DampedNewton     steps that are cut back until they help, in `damped_newton.py`
    DeflatedNewton   a tile of starts that known roots repel, in `deflation.py`

A residual that is a kernel call needs the host's loop, which is `solvers/host_newton.py`. See Deuflhard, Newton Methods
for Nonlinear Problems, chapter 2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import step_while

State = TypeVar("State")


class NewtonMethod(ABC, Generic[State]):
    on_tile: ClassVar[bool] = False
    """Whether every array of its state has the lanes last. Otherwise it is written for one cell, and may be mapped."""

    @abstractmethod
    def init(self, guess: PyTree) -> State: ...

    @abstractmethod
    def step(self, state: State, count: Scalar) -> State:
        """After `count` earlier steps. What it makes of a lane that has stopped is discarded."""

    @abstractmethod
    def is_running(self, state: State) -> Scalar: ...

    @abstractmethod
    def has_converged(self, state: State) -> Scalar: ...


@dataclass(frozen=True)
class NewtonResult(Generic[State]):
    """Convergence is tested on demand, so that a program which does not read it does not hold it."""

    method: NewtonMethod[State]
    state: State

    @property
    def converged(self) -> Scalar:
        return self.method.has_converged(self.state)


def root_find(method: NewtonMethod[State], guess: PyTree, max_steps: Scalar) -> NewtonResult[State]:
    """Step from `guess` until no lane is running. A lane that has converged or failed keeps its state."""

    def goes_on(carry: tuple[State, Scalar]) -> Scalar:
        state, count = carry
        running = method.is_running(state)
        return (jnp.any(running) if method.on_tile else running) & (count < max_steps)

    def step(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        state, count = carry
        ahead = method.step(state, count)
        # For a method of one cell, `vmap` freezes the lanes.
        if method.on_tile:
            running = method.is_running(state)
            ahead = jax.tree.map(
                lambda new, old: jnp.where(jnp.broadcast_to(running, new.shape), new, old), ahead, state
            )
        return ahead, count + 1

    loop = step_while if method.on_tile else lax.while_loop
    return NewtonResult(method, loop(goes_on, step, (method.init(guess), 0))[0])


class NewtonState(NamedTuple):
    x: PyTree
    step_size: Scalar
    """Of the step that led to `x`. It is infinite before the first, and NaN after one that failed."""


@dataclass(frozen=True)
class Newton(NewtonMethod[NewtonState]):
    """It steps until a step is no longer than the tolerance."""

    update: Callable[..., tuple[PyTree, Scalar]]
    """From an iterate to the next, with the size of the undamped step. It holds the linear solve and the damping."""
    tolerance: Scalar
    acceptable: Scalar | None = None
    """A looser tolerance, for an iteration that round-off keeps from the first until it is out of steps."""
    is_wanted: Scalar = True
    """A lane in which this is false fails at once, and so holds up no other."""

    def init(self, guess: PyTree) -> NewtonState:
        dtype = jnp.result_type(jax.tree.leaves(guess)[0])
        return NewtonState(guess, jnp.where(self.is_wanted, jnp.inf, jnp.nan).astype(dtype))

    def step(self, state: NewtonState, count: Scalar) -> NewtonState:
        return NewtonState(*self.update(state.x))

    def is_running(self, state: NewtonState) -> Scalar:
        return state.step_size > self.tolerance

    def has_converged(self, state: NewtonState) -> Scalar:
        return state.step_size <= (self.tolerance if self.acceptable is None else self.acceptable)
