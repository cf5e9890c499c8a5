"""Paths of models without jump variables. Cells that take many steps are regrouped, so that they hold up no others."""

from dataclasses import dataclass
from functools import partial
from itertools import repeat

import numpy as np
from jaxtyping import PyTree

from jaxepi.categories import Reason, Status
from jaxepi.engine.cells import Cells, redo
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.system import System
from jaxepi.numerics.ode.problem import StepControl
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.ivp.final_values import Ends, Finish
from jaxepi.solvers.ivp.outcomes import frozen_at, outcomes, why_exhausted
from jaxepi.solvers.ivp.stepping import Horizon, Integrate, PathBatch, PathSoFar, Records, Start
from jaxepi.solvers.paths.records import PathRequest, Paths, budget_of, verdicts_of
from jaxepi.solvers.paths.schedule import Schedule

_LARGE_GRID = 1 << 14
"""From here on a grid gets kernels of its own. Smaller ones share theirs, whatever they vary."""
_FEWEST_ON_GPU = 1024
"""A narrower call takes as long there, so regrouping so few gains nothing."""


@dataclass(frozen=True)
class ForwardPathSolver:
    system: System
    schedule: Schedule
    wanted: PathRequest
    device: Device
    precision: str

    @property
    def _common(self) -> tuple[System, Records, Schedule, bool]:
        wanted = self.wanted
        records = Records(wanted.saved, len(self._times), wanted.extreme, wanted.outcome)
        return self.system, records, self.schedule, wanted.grid_size >= _LARGE_GRID and not self.schedule.names

    @property
    def _times(self) -> np.ndarray:
        return self.wanted.times if self.wanted.saved else np.zeros(0)

    def follow(self, cells: Cells) -> Paths:
        batch = self._rounds(cells, self._run(Start(*self._common), cells, None, None), logarithmic=False)
        # In float32 a tiny state ends the path, which is then done again in float64.
        if self.precision == "float64":
            batch = self._rounds(cells, batch, logarithmic=True)
        return self._finish(cells, batch)

    def _run(self, kernel: Kernel, cells: Cells, data: PyTree, shared: PyTree) -> PyTree:
        return self.device.run(kernel, cells, data, shared, self.precision)

    def _rounds(self, cells: Cells, batch: PathBatch, logarithmic: bool) -> PathBatch:
        """Those with about as many steps to go share a tile."""
        wanted, kernel = self.wanted, Integrate(*self._common, self.wanted.solver, logarithmic)
        budget = budget_of(wanted.max_steps, wanted.solver)

        def is_pending(batch: PathBatch) -> np.ndarray:
            return (batch.flag == Termination.RUNNING) | ((batch.flag == Termination.TINY) & logarithmic)

        def one_round(cells: Cells, batch: PathBatch) -> PathBatch:
            regroups = cells.count > (_FEWEST_ON_GPU if self.device.is_gpu else kernel.tiling[0])
            control = StepControl(self._times, wanted.rtol, wanted.atol, *budget, regroups)
            horizon = Horizon(control, wanted.until, np.int32(len(self._times)))
            return self._run(kernel, cells, PathSoFar(batch.path, batch.saved), horizon)

        return until_done(batch, is_pending, repeat(one_round), cells, sort_key=lambda batch: batch.backlog)

    def _finish(self, cells: Cells, batch: PathBatch) -> Paths:
        system, wanted, device = self.system, self.wanted, self.device
        kernel = Finish(*self._common, wanted.final, wanted.stopped)
        values, ends = self._run(kernel, cells, batch.path, wanted.until)
        status, outcome, reason = verdicts_of(batch.flag if values.flag is None else values.flag)
        remark = reason.copy()
        if not (system.time_domain.is_discrete or wanted.solver.is_implicit):
            redo(reason, reason == Reason.OUT_OF_STEPS, cells, self._why_exhausted, ends)
        if wanted.outcome:
            last = self._in_piece(cells, self.schedule.piece_at(cells, wanted.until))
            redo((outcome, reason), status == Status.OK, last, partial(outcomes, system, device), ends)
            reason = np.where(reason == Reason.NONE, remark, reason)
        saved = device.fetch(batch.saved) if wanted.saved else np.zeros((cells.count, 0, 0))
        return Paths(status, outcome, reason, values.stopped, values.final, saved, values.lows, values.highs)

    def _why_exhausted(self, cells: Cells, ends: Ends) -> np.ndarray:
        ends = self.device.fetch(ends)
        return why_exhausted(self.system, self.device, self._in_piece(cells, ends.piece), ends)

    def _in_piece(self, cells: Cells, piece: int | np.ndarray) -> Cells:
        """Plain cells, with that piece's levels."""
        schedule = self.schedule
        return frozen_at(self.system, schedule.without_tables(schedule.entering(cells, piece)), self.wanted.until)
