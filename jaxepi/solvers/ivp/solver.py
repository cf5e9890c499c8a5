"""Paths of models without jump variables. Cells that take many steps are regrouped, so that they hold up no others."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import PyTree

from jaxepi.categories import Reason, Status
from jaxepi.engine.cells import Cells, put, redo, rows, writable
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.system import System
from jaxepi.numerics.ode.problem import StepControl
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.ivp.final_values import Finish
from jaxepi.solvers.ivp.outcomes import frozen_at, outcomes, why_exhausted
from jaxepi.solvers.ivp.stepping import Enter, Horizon, Integrate, NextPiece, PathBatch, Records, Start
from jaxepi.solvers.paths.records import PathRequest, Paths, budget_of, ending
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
        schedule, horizon = self.schedule, Horizon(self.wanted.until, self._times)
        batch: PathBatch = self._run(Start(*self._common), cells, None, horizon)
        in_logs = np.zeros(cells.count, bool)
        for piece in range(schedule.count):
            if piece:
                entered = self._run(Enter(*self._common), cells, batch.path, NextPiece(piece, horizon))
                batch = entered._replace(saved=batch.saved)
            during = schedule.entering(cells, piece)
            while (running := self._is_running(batch.flag)).any():
                in_logs |= running & (batch.flag == Termination.TINY)
                batch = self._round(during, batch, running & ~in_logs, logarithmic=False)
                batch = self._round(during, batch, running & in_logs, logarithmic=True)
        return self._finish(schedule.entering(cells, schedule.piece_at(cells, self.wanted.until)), batch)

    def _run(self, kernel: Kernel, cells: Cells, data: PyTree, shared: PyTree) -> PyTree:
        return self.device.run(kernel, cells, data, shared, self.precision)

    def _is_running(self, flag: np.ndarray) -> np.ndarray:
        """In float32 a tiny state ends the path, which is then done again in float64."""
        return (flag == Termination.RUNNING) | ((flag == Termination.TINY) & (self.precision == "float64"))

    def _round(self, cells: Cells, batch: PathBatch, running: np.ndarray, logarithmic: bool) -> PathBatch:
        """Those with about as many steps to go share a tile."""
        if not (count := np.count_nonzero(running)):
            return batch
        wanted = self.wanted
        kernel = Integrate(*self._common, wanted.solver, logarithmic)
        budget = budget_of(wanted.max_steps, wanted.solver)
        regroups = count > (_FEWEST_ON_GPU if self.device.is_gpu else kernel.tiling[0])
        control = StepControl(self._times, wanted.rtol, wanted.atol, *budget, regroups)
        if count == cells.count and not batch.backlog.any():
            return self._run(kernel, cells, batch.so_far, control)
        index = np.flatnonzero(running)
        index, batch = index[np.argsort(batch.backlog[index], kind="stable")], writable(batch)
        put(batch, index, self._run(kernel, cells.take(index), rows(batch.so_far, index), control))
        return batch

    def _finish(self, cells: Cells, batch: PathBatch) -> Paths:
        system, wanted, device = self.system, self.wanted, self.device
        kernel = Finish(*self._common, wanted.final, wanted.stopped)
        values, ends = self._run(kernel, cells, batch.path, wanted.until)
        status, outcome, reason = ending(batch.flag if values.flag is None else values.flag)
        remark = reason.copy()
        cells = frozen_at(system, self.schedule.without_tables(cells), wanted.until)
        if not (system.time_domain.is_discrete or wanted.solver.is_implicit):
            redo(reason, reason == Reason.OUT_OF_STEPS, cells, partial(why_exhausted, system, device), ends)
        if wanted.outcome:
            redo((outcome, reason), status == Status.OK, cells, partial(outcomes, system, device), ends)
            reason = np.where(reason == Reason.NONE, remark, reason)
        saved = device.fetch(batch.saved) if wanted.saved else np.zeros((cells.count, 0, 0))
        return Paths(status, outcome, reason, values.stopped, values.final, saved, values.lows, values.highs)
