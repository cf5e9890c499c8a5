"""The problem of optimal control that the method solves, and the state of a search."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.numerics import Scalar
from jaxepi.numerics.linalg.riccati import Feedback

Controls = Float[Array, "stage control"]
Constraints = Float[Array, "stage scenario constraint"]


class Convergence(IntEnum):
    """How a search stands."""

    SEARCHING = 0
    CONVERGED = 1
    STUCK = 2
    INFEASIBLE = 3
    NO_VALUE = 4


class Trajectory(NamedTuple):
    """A scenario's last state is its total so far, which is maximised."""

    controls: Controls
    states: Float[Array, "stage scenario state"]
    """At the start of each stage."""
    violation: Constraints
    """At most 0 where a constraint holds, and minus infinity where there is none."""
    totals: Float[Array, " scenario"]
    """NaN if the path failed."""
    notes: PyTree


class StageDerivatives(NamedTuple):
    """Derivatives in a stage's states and controls."""

    transition: Float[Array, "*stage scenario state input"]
    violation: Float[Array, "*stage scenario constraint input"]
    hessian: Float[Array, "*stage scenario input input"]


@dataclass(frozen=True)
class ControlProblem:
    follow: Callable[[Callable[[Array, PyTree], Array], PyTree], Trajectory]
    """From a rule that gives a stage's control for its state and its own row of the second argument."""
    expand: Callable[[Trajectory, Scalar, Array, Array], StageDerivatives]
    """At one stage, with the Hessian of its next states and its constraints, weighted by the last two arguments."""
    importance: Float[Array, " stage"]
    """About each stage's share of the total. That of an endless last one may be far above 1."""
    is_final: Bool[np.ndarray, " constraint"]
    tail: Scalar | None
    """The worst share of the scenarios, whose mean counts. None for all."""
    tolerance: Float[Array, " control"]


class Multipliers(NamedTuple):
    lower: Controls
    upper: Controls
    constraints: Constraints
    scenarios: Float[Array, " scenario"]


class Weights(NamedTuple):
    """Those that make up the merit function. The first two are relative to the others."""

    barrier: Scalar
    steepness: Scalar
    scale: Scalar
    controls: Controls
    """Until the first direction is found, their extents."""


class Direction(NamedTuple):
    feedback: Feedback
    controls: Controls
    violation: Constraints
    totals: Float[Array, " scenario"]
    damping: Scalar


class PrimalDualState(NamedTuple):
    path: Trajectory
    is_free: Bool[Array, "stage control"]
    multipliers: Multipliers
    weights: Weights
    direction: Direction
    least_damping: Scalar
    """Raised when no step along a direction helps."""
    least_merit: Scalar
    """Under the present weights."""
    iterations: Scalar
    last_iterations: Scalar
    flag: Scalar
