"""An objective and its gradient for a batch of cells."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxepi.categories import Reason, Status
from jaxepi.engine.cells import Cells, put
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.roots import AtRoot, run_at_roots, tile_size
from jaxepi.solvers.equilibria.sliding import has_sliding_equilibrium
from jaxepi.solvers.equilibria.steady_states import assess
from jaxepi.solvers.objectives.criteria import Criterion, Value
from jaxepi.solvers.objectives.gradients import Gradients, lacks_gradient, suits_reverse_mode, with_gradient
from jaxepi.solvers.objectives.piecewise import BUDGETS, PathAccuracy, along_path
from jaxepi.solvers.objectives.records import Evaluation
from jaxepi.solvers.objectives.saddle_batches import Targets, along_saddle
from jaxepi.solvers.objectives.steady import Candidates, at_rest
from jaxepi.solvers.paths.records import verdicts_of

_LONGER_TAPE = 16
_TAPE_ENTRIES = 1 << 23
"""The most numbers on the tapes of a call."""
_ENTRIES_PER_CALL = 1 << 20
_TAPE = 256
"""Steps of a flow."""
_TAPE_OF_MANY_STATES = 1024
_TAPE_WITHOUT_END = 1024
"""Periods of a map whose horizon is not a number."""


def _needs_no_search(criterion: Criterion) -> bool:
    objective, system = criterion.objective, criterion.system
    return bool(objective.formula or (objective.at and system.model.equilibria))


def fits_one_kernel(criterion: Criterion) -> bool:
    """Saddle paths and searched equilibria need the host between their kernels."""
    return not criterion.system.jumps if criterion.follows_path else _needs_no_search(criterion)


def first_tape(criterion: Criterion) -> int:
    """Room for the steps of most paths. Clearing it costs little beside the steps of a large model."""
    horizon, pieces = criterion.objective.horizon, criterion.schedule.count
    if not criterion.system.time_domain.is_discrete:
        return (_TAPE if len(criterion.system.states) <= SHORT else _TAPE_OF_MANY_STATES) + 2 * pieces
    return pieces + 1 + (int(horizon) if isinstance(horizon, int | float) else _TAPE_WITHOUT_END)


def evaluate_in_kernel(criterion: Criterion, p: Parameters, wrt: tuple[str, ...], accuracy: PathAccuracy) -> Evaluation:
    """`evaluate` for one cell of a criterion that `fits_one_kernel`, without the outcome and reason."""
    none = jnp.zeros((), jnp.int8)
    if criterion.follows_path:
        value, gradients, flag = AlongPath(criterion, wrt)(p, None, accuracy)
        status, equilibrium = verdicts_of(flag)[0], none - 1
    else:
        value, gradients, (status, equilibrium) = AtRest(criterion, wrt)(p, None, None)
    status = jnp.where((status == Status.OK) & ~jnp.isfinite(value.welfare), Status.DIVERGED, status)
    return Evaluation(value, gradients, status, equilibrium, none, none)


@dataclass(frozen=True)
class _ObjectiveKernel(Kernel):
    criterion: Criterion
    wrt: tuple[str, ...]


@dataclass(frozen=True)
class AtRest(_ObjectiveKernel):
    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.criterion.system)

    def __call__(self, p: Parameters, data: AtRoot | None, shared: None) -> tuple[Value, Gradients, PyTree]:
        known = None if data is None else Candidates(*data)
        return with_gradient(self.criterion, lambda p: at_rest(self.criterion, p, known), p, self.wrt, reverse=False)


@dataclass(frozen=True)
class AlongPath(_ObjectiveKernel):
    tape: int = 0
    """Its length, for reverse mode."""

    @property
    def tiling(self) -> tuple[int, int]:
        n, pieces = len(self.criterion.system.states), self.criterion.schedule.count
        lanes, tiles = (2, 16) if n > SHORT else (64, 32) if pieces < 4 else (64, 4)
        width = self.tape * (2 * n + 12) or pieces * len(self.wrt)
        while lanes > 1 and lanes * width > _TAPE_ENTRIES:
            lanes //= 2
        entries = lanes * (1 + len(self.wrt)) * (1 + len(self.criterion.owners))
        # A GPU holds the tapes of all tiles at once.
        return lanes, max(1, min(tiles, _ENTRIES_PER_CALL // entries, _TAPE_ENTRIES // max(1, lanes * width)))

    def __call__(self, p: Parameters, data: None, accuracy: PathAccuracy) -> tuple[Value, Gradients, PyTree]:
        return with_gradient(
            self.criterion, lambda p: along_path(self.criterion, p, accuracy, self.tape), p, self.wrt, self.tape > 0
        )


@dataclass(frozen=True)
class HorizonOfCriterion(Kernel):
    criterion: Criterion

    def __call__(self, p: Parameters, data: None, shared: None) -> Scalar:
        return self.criterion.horizon(p)[0]


def evaluate(
    criterion: Criterion,
    cells: Cells,
    device: Device,
    wrt: tuple[str, ...] = (),
    rough: bool = False,
    targets: Targets | None = None,
) -> Evaluation:
    """For cells whose schedule is packed."""
    result = Evaluation.blank(criterion, cells.count, len(wrt))
    if not criterion.follows_path:
        _at_rest(criterion, cells, device, wrt, result)
    elif criterion.system.jumps:
        along_saddle(criterion, cells, device, wrt, result, targets)
    else:
        _along_path(criterion, cells, device, wrt, result, rough)
    infinite = (result.status == Status.OK) & ~np.isfinite(result.value.welfare)
    result.status[infinite], result.reason[infinite] = Status.DIVERGED, Reason.OBJECTIVE_NOT_FINITE
    return result


class _ValuesSoFar(NamedTuple):
    value: Value
    gradients: Gradients
    flag: np.ndarray


def _along_path(
    criterion: Criterion, cells: Cells, device: Device, wrt: tuple[str, ...], result: Evaluation, rough: bool
) -> None:
    """Forward mode needs no tape, so it takes the paths that outrun even a longer one."""
    few, many = BUDGETS

    def is_exhausted(so_far: _ValuesSoFar) -> np.ndarray:
        return so_far.flag == Termination.EXHAUSTED

    def needs_forward_mode(so_far: _ValuesSoFar) -> np.ndarray:
        return is_exhausted(so_far) | lacks_gradient(so_far.value, so_far.gradients)

    def attempt(budget: int, tape: int, cells: Cells, before: _ValuesSoFar) -> _ValuesSoFar:
        return _ValuesSoFar(*device.run(AlongPath(criterion, wrt, tape), cells, shared=PathAccuracy.of(rough, budget)))

    tape = first_tape(criterion) if suits_reverse_mode(criterion, wrt) else 0
    found = _ValuesSoFar(result.value, result.gradients, np.full(cells.count, Termination.EXHAUSTED, "int8"))
    ladder = [partial(attempt, few, tape), partial(attempt, many, _LONGER_TAPE * tape)]
    found = until_done(found, is_exhausted, ladder, cells)
    if tape:
        found = until_done(found, needs_forward_mode, [partial(attempt, many, 0)], cells)
    put((result.value, result.gradients), slice(None), (found.value, found.gradients))
    result.status[:], _, result.reason[:] = verdicts_of(found.flag)


def _at_rest(criterion: Criterion, cells: Cells, device: Device, wrt: tuple[str, ...], result: Evaluation) -> None:
    system, objective, kernel = criterion.system, criterion.objective, AtRest(criterion, wrt)
    missing = np.zeros(cells.count, "int8")
    if _needs_no_search(criterion):
        value, gradients, (status, equilibrium) = device.run(kernel, cells)
    else:
        roots, missing = find_equilibria(system, cells, device)
        missing = np.where(has_sliding_equilibrium(system, cells, device), Reason.SLIDING, missing)
        attracts = None if objective.at else assess(system, cells, device, roots, from_initial=False).attracts
        value, gradients, (status, equilibrium) = run_at_roots(device, kernel, cells, roots, attracts)
    put((result.value, result.gradients), slice(None), (value, gradients))
    result.status[:], result.equilibrium[:] = np.where(missing, Status.NOT_CONVERGED, status), equilibrium
    result.reason[:] = np.where(missing, missing, (status == Status.NO_SOLUTION) * Reason.NO_EQUILIBRIUM_TO_VALUE)


class Comparison(NamedTuple):
    welfare: Scalar
    baseline: Scalar


@dataclass(frozen=True)
class Equivalent(Kernel):
    criterion: Criterion

    def __call__(self, p: Parameters, data: Comparison, shared: None) -> Scalar:
        assert self.criterion.objective.equivalent
        return self.criterion.system.evaluate(self.criterion.objective.equivalent, None, p, *data)


def tiling_with_draws(criterion: Criterion, draws: int) -> tuple[int, int]:
    """For a kernel that evaluates the criterion for so many draws in each lane."""
    lanes, tiles = (AlongPath if criterion.follows_path else AtRest)(criterion, ()).tiling
    return max(1, lanes // draws), max(1, min(tiles, lanes * tiles // draws))
