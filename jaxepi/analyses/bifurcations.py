"""The verb `bifurcations`: the points along one parameter, or the curves along two, at which equilibria change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.bifurcation_diagrams import declare_layers
from jaxepi.analyses.builder import AnalysisBuilder, Setup, labelled
from jaxepi.categories import Criticality, Kind, Reason, Status
from jaxepi.engine.cells import Cells, rows, selection
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs import defaults
from jaxepi.inputs.axes import Range
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.interval import Interval
from jaxepi.modelling.model import INITIAL
from jaxepi.modelling.switching import triggers
from jaxepi.modelling.system import System
from jaxepi.solvers.continuation.branches import Line, Plane
from jaxepi.solvers.continuation.curves import on_plane
from jaxepi.solvers.continuation.events import Events, identify
from jaxepi.solvers.continuation.in_kernels import repays_kernels, suits_kernels
from jaxepi.solvers.continuation.lines import cells_at_once, on_line
from jaxepi.solvers.equilibria.roots import run_at_roots
from jaxepi.solvers.equilibria.sliding import has_sliding_equilibrium
from jaxepi.solvers.equilibria.statics import Statics, StaticsAtRoot

_LEAST_SCAN = 8
"""Points on a line."""
_MOST_SCAN = {1: 100_000, 2: 2000}
"""Points on a line, by the number of ranges."""
_BYTES_PER_LINE_AND_STATE = 200
"""What the host holds of a line's events."""
_BEYOND_END = 1e-10
"""The share of a range's length by which the search passes its ends."""
_SHORT_OF_OPEN_END = 1e-6
"""The share by which it stops short of an open end of the domain."""
_SLIDING_POINTS = {1: 33, 2: 9}
"""Along each range, by their number: where an equilibrium on a switch is looked for."""


@dataclass(frozen=True)
class BifurcationsOptions:
    along: Mapping[str, Range] | None
    equilibria: Sequence[str] | None
    scan: int
    max_events: int | None
    diagram: bool | None
    envelope: bool


class BifurcationsAnalysis(ModelAnalysis):
    def __init__(self, setup: Setup, options: BifurcationsOptions) -> None:
        builder, self.options = AnalysisBuilder(setup), options
        builder.refuse_time("bifurcations")
        self.ranges = MappingProxyType(builder.control(options.along or {}, "along"))
        self._check_options(builder.system)
        on_a_line = len(self.ranges) == 1
        self.names, self.scan = builder.equilibrium_names(options.equilibria), options.scan
        self.max_events = options.max_events or defaults.EVENTS_ON_A_LINE * (1 if on_a_line else self.scan)
        diagram = options.envelope or (not setup.shared.has_grid if options.diagram is None else options.diagram)
        self._declare_variables(builder)
        drawn = {name: _searched(span, builder.parameters[name].interval, 0.0) for name, span in self.ranges.items()}
        equilibria = options.equilibria and self.names
        self.layers = declare_layers(builder, drawn, equilibria, options.envelope) if diagram else ()
        super().__init__(builder)
        self.is_brief &= on_a_line and not options.envelope
        self.batch = max(1, cells_at_once(self.system, self.scan) // self.scan ** (len(self.ranges) - 1))
        self.recorded = MappingProxyType(
            {
                "along": dict(self.ranges),
                "equilibria": equilibria,
                "scan": self.scan,
                "max_events": self.max_events,
                "diagram": diagram,
                "envelope": options.envelope,
            }
        )

    def _check_options(self, system: System) -> None:
        model, scan = system.model, self.options.scan
        if len(self.ranges) not in (1, 2):
            raise InputError(f"along needs one or two parameters with their ranges; got {len(self.ranges)}.")
        initial = [name for name in self.ranges if split_element(name)[0].removeprefix(INITIAL) in model.states]
        if initial and not system.totals:
            raise InputError(f"Equilibria do not depend on the initial value {initial[0]!r}, so it cannot be in along.")
        if self.options.equilibria is not None and not (model.equilibria or model.infected):
            raise InputError(f"{model.name} has neither closed forms nor infected, so its branches have no names.")
        if not _LEAST_SCAN <= scan <= (most := _MOST_SCAN[len(self.ranges)]):
            raise InputError(f"scan must lie between {_LEAST_SCAN} and {most:,}; got {scan:,}.")
        if self.options.envelope and len(self.ranges) > 1:
            raise InputError("envelope needs one parameter in along.")

    @property
    def working_bytes(self) -> int:
        """The host samples only a few lines at once, so this is for their events."""
        return self.scan ** (len(self.ranges) - 1) * _BYTES_PER_LINE_AND_STATE * len(self.system.states)

    def _declare_variables(self, builder: AnalysisBuilder) -> None:
        each = ("event",)
        builder.add_dimension("event", range(self.max_events))
        builder.add("kind", Variable.category("kind of bifurcation", Kind, each))
        for name in self.ranges:
            builder.add(name, replace(labelled(builder.parameters[name]), dims=each))
        for name, entry in builder.model.states.items():
            builder.add(name, labelled(entry, each))
        named = builder.system.equilibrium_names if builder.model.equilibria or builder.model.infected else ()
        words = ("none", *named, *([] if builder.model.equilibria else ["unnamed"]))
        builder.add("equilibrium", Variable("the equilibrium that bifurcates", each, "int8", words=words))
        builder.add("frequency", Variable("angular frequency, or angle per period", each, symbol=r"\omega"))
        builder.add("lyapunov", Variable("first Lyapunov coefficient", each, symbol=r"\ell_1"))
        builder.add("criticality", Variable.category("whether the cycle that is born attracts", Criticality, each))
        builder.add("n_events", Variable("number of events found, whether or not they had room", dtype="float32"))
        if len(self.ranges) == 2:
            builder.add("curve", Variable("number of the curve that the point lies on", each, "float32"))

    def solve(self, cells: Cells, device: Device) -> Arrays:
        events, reason = self._events(cells, device)
        arrays = self.blank(cells.count)
        arrays["n_events"] = np.bincount(events.cell, minlength=cells.count)
        arrays[self.reason_key] = reason = np.where(
            arrays["n_events"] > self.max_events, Reason.TOO_MANY_EVENTS, reason
        )
        complete = (reason == Reason.NONE) | (reason == Reason.ROOT_THROUGH_INFINITY)
        arrays["status"] = np.where(complete, Status.OK, Status.NOT_CONVERGED)
        loose = events.cell[~events.root.is_isolated]
        reason[loose[reason[loose] == Reason.NONE]] = Reason.NOT_ISOLATED
        slot = np.arange(len(events.cell)) - (np.cumsum(arrays["n_events"]) - arrays["n_events"])[events.cell]
        events, slot = rows((events, slot), selection(slot < self.max_events))
        columns = {name: getattr(events, name) for name in ("kind", "frequency", "lyapunov", "criticality", "curve")}
        unnamed = 1 + len(self.system.equilibrium_names) * bool(self.model.infected)
        columns["equilibrium"] = np.where(events.equilibrium < 0, unnamed, events.equilibrium + 1)
        columns |= {name: np.clip(x, *self.ranges[name]) for name, x in zip(self.ranges, events.values.T, strict=True)}
        state = events.state
        if self.system.counters and len(state):
            kernel = StaticsAtRoot(self.system, Statics(tuple(self.model.states), ()))
            columns |= run_at_roots(device, kernel, self._cells_at(cells, events), events.root)
        for name, values in (self.by_quantity(state, names=self.model.states) | columns).items():
            if self.wants(name):
                arrays[name][events.cell, slot] = values
        for layer in self.layers:
            if self.wants(*layer.names):
                arrays |= layer.compute(self.system, cells, device)
        return arrays

    def _cells_at(self, cells: Cells, events: Events) -> Cells:
        return cells.take(events.cell).assign(dict(zip(self.ranges, events.values.T, strict=True)))

    def _events(self, cells: Cells, device: Device) -> tuple[Events, np.ndarray]:
        system = self.system
        ranges = {name: _searched(span, self.parameters[name].interval) for name, span in self.ranges.items()}
        in_kernels = suits_kernels(system, self.scan) and repays_kernels(device, self.grid.size)
        if len(ranges) == 1:
            [(name, (low, high))] = ranges.items()
            events, reason = on_line(
                Line(system, cells, device, name, low, high), self.names, self.scan, {name: high - low}, in_kernels
            )
        else:
            events, reason = on_plane(Plane(system, cells, device, ranges, self.scan), self.names, in_kernels)
        if self.model.infected and not self.model.equilibria and len(events.cell):
            events = events._replace(equilibrium=identify(system, self._cells_at(cells, events), device, events))
            if self.options.equilibria:
                events = rows(
                    events, np.isin(events.equilibrium, [system.equilibrium_names.index(x) for x in self.names])
                )
        return events, np.where(self._slides(cells, device, ranges), Reason.SLIDING, reason)

    def _slides(self, cells: Cells, device: Device, ranges: Mapping[str, Range]) -> np.ndarray:
        """Whether an equilibrium lies on a switch somewhere in the ranges. No branch is followed along one."""
        if not triggers(self.system).positions:
            return np.zeros(cells.count, bool)
        axes = np.meshgrid(*(np.linspace(*bounds, _SLIDING_POINTS[len(ranges)]) for bounds in ranges.values()))
        lattice = cells.crossed({name: x.ravel() for name, x in zip(ranges, axes, strict=True)})
        slides = has_sliding_equilibrium(self.system, lattice, device)
        return np.asarray(slides.reshape(cells.count, -1).any(axis=1))


def _searched(span: Range, domain: Interval, beyond: float = _BEYOND_END) -> Range:
    """A little wider than the range, to catch an event at its very end, but short of an open end of the domain."""
    low, high = span
    length = high - low
    return (
        max(low - beyond * length, domain.low) if domain.contains(low) else low + _SHORT_OF_OPEN_END * length,
        min(high + beyond * length, domain.high) if domain.contains(high) else high - _SHORT_OF_OPEN_END * length,
    )
