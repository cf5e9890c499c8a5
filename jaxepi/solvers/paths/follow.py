"""Each cell's path, by the method that its model needs."""

from dataclasses import replace

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, redo, writable
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.solvers.paths.forward import Forward
from jaxepi.solvers.paths.records import Paths, Wanted
from jaxepi.solvers.paths.saddle import Saddle
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.paths.shots import needs_shots


def follow(
    system: System, schedule: Schedule, wanted: Wanted, cells: Cells, device: Device, precision: str = "float64"
) -> Paths:
    cells = schedule.packed(cells)
    if system.jumps:
        return Saddle(system, schedule, wanted.rtol, device, needs_shots(system)).follow(cells, wanted)
    # These kernels compile quickly anyway, and a cell by itself then has the very path that it has in a grid.
    device = replace(device, hasty=False) if device.hasty else device
    paths = Forward(system, schedule, wanted, device, precision).follow(cells)
    if precision == "float32" and (failed := paths.status != Status.OK).any():
        paths = writable(paths)
        redo(paths, failed, cells, Forward(system, schedule, wanted, device, "float64").follow)
    return paths
