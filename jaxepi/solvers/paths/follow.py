"""Each cell's path, by the method that its model needs."""

from dataclasses import replace

import numpy as np

from jaxepi.categories import Reason, Status
from jaxepi.engine.cells import Cells, redo, writable
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics.ode.termination import has_arrived
from jaxepi.solvers.ivp.solver import ForwardPathSolver
from jaxepi.solvers.paths.pure import ForwardPath
from jaxepi.solvers.paths.records import PathRequest, Paths, control_of
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.paths.sensitivities import PathSensitivities
from jaxepi.solvers.saddle.shooting import needs_shooting
from jaxepi.solvers.saddle.solver import SaddlePathSolver


def follow(
    system: System, schedule: Schedule, wanted: PathRequest, cells: Cells, device: Device, precision: str = "float64"
) -> Paths:
    cells = schedule.packed(cells)
    if system.jumps:
        paths = SaddlePathSolver(system, schedule, wanted.rtol, device, needs_shooting(system)).follow(cells, wanted)
        if paths.sensitivities is None:
            return paths
        return _marked(paths, np.isnan(paths.sensitivities[..., -1]).all(axis=2).any(axis=1))
    # These kernels compile quickly anyway, and a cell by itself then has the very path that it has in a grid.
    device = replace(device, hasty=False) if device.hasty else device
    paths = ForwardPathSolver(system, schedule, wanted, device, precision).follow(cells)
    if precision == "float32" and (failed := paths.status != Status.OK).any():
        paths = writable(paths)
        redo(paths, failed, cells, ForwardPathSolver(system, schedule, wanted, device, "float64").follow)
    if not wanted.wrt:
        return paths
    path = ForwardPath(system, schedule, wanted.differentiated, wanted.solver.for_derivatives())
    control = control_of(wanted.sensitivity_times, wanted.rtol, wanted.max_steps, wanted.atol)
    sensitivities, flag = device.run(
        PathSensitivities(path, wanted.wrt, len(wanted.sensitivity_times)), cells, None, control
    )
    return _marked(paths._replace(sensitivities=sensitivities), ~has_arrived(flag))


def _marked(paths: Paths, lacks_sensitivities: np.ndarray) -> Paths:
    """A derivative that has no value, as that of a square root at 0, only earns the reason."""
    assert paths.sensitivities is not None
    is_ok, has_gap = paths.status == Status.OK, np.isnan(paths.sensitivities).any(axis=(1, 2, 3))
    failed = lacks_sensitivities & is_ok
    return paths._replace(
        status=np.where(failed, Status.NOT_CONVERGED, paths.status),
        reason=np.where(failed | (is_ok & has_gap), Reason.NO_DERIVATIVE, paths.reason),
    )
