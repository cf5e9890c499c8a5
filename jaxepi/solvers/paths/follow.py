"""Each cell's path, by the method that its model needs."""

from dataclasses import dataclass
from typing import Any

from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.solvers.paths.forward import Forward
from jaxepi.solvers.paths.records import Paths, Wanted
from jaxepi.solvers.paths.saddle import Saddle
from jaxepi.solvers.paths.schedule import Schedule


@dataclass(frozen=True)
class Observe(Kernel):
    system: System

    @property
    def tiling(self) -> tuple[int, int]:
        return 256, 16

    def __call__(self, p: Parameters, state: Any, shared: None) -> Any:
        return self.system.observe(state, p)


def follow(
    system: System,
    schedule: Schedule,
    wanted: Wanted,
    cells: Cells,
    device: Device,
    precision: str = "float64",
) -> Paths:
    if system.jumps:
        return Saddle(system, schedule, wanted.rtol).follow(cells, device, wanted)
    return Forward(system, schedule, wanted).follow(cells, device, precision)
