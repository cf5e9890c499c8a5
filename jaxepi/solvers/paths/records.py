"""What is wanted of a batch of paths, and what came of them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxepi.categories import Outcome, Reason, Status
from jaxepi.inputs import defaults
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.numerics.ode.problem import StepControl
from jaxepi.numerics.ode.runge_kutta import Solver
from jaxepi.numerics.ode.termination import Termination

_VERDICTS = {
    Termination.BLEW_UP: (Status.DIVERGED, Outcome.BLEW_UP, Reason.BLEW_UP),
    Termination.LEFT_DOMAIN: (Status.INFEASIBLE, Outcome.LEFT_DOMAIN, Reason.LEFT_DOMAIN),
    Termination.AMBIGUOUS: (Status.NOT_CONVERGED, Outcome.UNDEFINED, Reason.SLIDING_AMBIGUOUS),
    Termination.AVERAGED: (Status.OK, Outcome.UNDEFINED, Reason.CHATTERING_AVERAGED),
    Termination.NO_HORIZON: (Status.INVALID, Outcome.UNDEFINED, Reason.HORIZON_NOT_VALID),
    Termination.UNSOLVED: (Status.NOT_CONVERGED, Outcome.UNDEFINED, Reason.SADDLE_PATH_UNSOLVED),
    Termination.ARRIVED: (Status.OK, Outcome.UNDEFINED, Reason.NONE),
}
_UNFINISHED = (Status.NOT_CONVERGED, Outcome.UNDEFINED, Reason.OUT_OF_STEPS)


def verdicts_of(flags: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The status, outcome and reason for the flags on which forward paths stopped."""
    table = np.array([_VERDICTS.get(flag, _UNFINISHED) for flag in Termination], "int8")
    status, outcome, reason = (namespace(flags).asarray(column).take(flags) for column in table.T)
    return status, outcome, reason


def budget_of(max_steps: int | None, solver: Solver) -> tuple[float, float]:
    """The steps allowed, and those added for each unit of time. By default a method of low order has more."""
    if max_steps is not None:
        return float(max_steps), 0.0
    return float(defaults.STEPS * solver.stride), float(defaults.STEPS_PER_TIME * solver.stride)


def control_of(times: np.ndarray, rtol: float, max_steps: int | None = None, atol: float = 0.0) -> StepControl:
    """For a pure path, which takes a step to each time besides."""
    budget, rate = budget_of(max_steps, Solver())
    return StepControl(times, rtol, atol, budget + len(times), rate, False)


@dataclass(frozen=True)
class PathRequest:
    """`saved`, `extreme` and `final` are positions among the states and observables."""

    until: float
    times: np.ndarray
    rtol: float
    saved: tuple[int, ...] = ()
    extreme: tuple[int, ...] = ()
    final: tuple[int, ...] = ()
    outcome: bool = False
    stopped: bool = False
    atol: float = 0.0
    solver: Solver = field(default_factory=Solver)
    max_steps: int | None = None
    grid_size: int = 1
    wrt: tuple[str, ...] = ()
    differentiated: tuple[int, ...] = ()
    """The positions whose derivatives are wanted, at `sensitivity_times`."""
    sensitivity_times: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Paths(NamedTuple):
    """Each holds the quantities that were wanted of it. Final and extreme values are NaN unless the status is `ok`."""

    status: Int[np.ndarray, " cell"]
    outcome: Int[np.ndarray, " cell"]
    reason: Int[np.ndarray, " cell"]
    stopped: Float[np.ndarray, " cell"] | None
    final: Float[np.ndarray, "cell quantity"]
    saved: Float[np.ndarray, "cell quantity time"]
    lows: Float[np.ndarray, "cell quantity"]
    highs: Float[np.ndarray, "cell quantity"]
    sensitivities: Float[np.ndarray, "cell parameter quantity time"] | None = None
