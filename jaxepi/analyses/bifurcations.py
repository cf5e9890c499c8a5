"""The verb `bifurcations`: the points along one parameter, or the curves along two, at which equilibria change."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxepi.analyses import analysis_class
from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.categories import Criticality, Kind, Status
from jaxepi.engine.cells import Cells, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.modelling.model import INITIAL
from jaxepi.results.words import DIAGRAM
from jaxepi.solvers.continuation.branches import Line
from jaxepi.solvers.continuation.curves import Plane
from jaxepi.solvers.continuation.events import on_line


class BifurcationsAnalysis(ModelAnalysis):
    def __init__(
        self,
        setup: Setup,
        along: Mapping[str, tuple[float, float]] | None = None,
        equilibria: Sequence[str] | None = None,
        scan: int = 128,
        max_events: int | None = None,
        diagram: bool | None = None,
        envelope: bool = False,
    ) -> None:
        super().__init__(setup)
        model = self.model
        self.ranges = self.control(along or {}, "along")
        if len(self.ranges) not in (1, 2):
            raise InputError(f"along needs one or two parameters with their ranges; got {len(self.ranges)}.")
        if initial := [name for name in self.ranges if name.removeprefix(INITIAL) in model.states]:
            raise InputError(f"Equilibria do not depend on the initial value {initial[0]!r}, so it cannot be in along.")
        if equilibria is not None and not model.equilibria:
            raise InputError(f"{model.name} has no closed forms, so its branches have no names to choose among.")
        if not 8 <= scan <= 100_000 // 50 ** (len(self.ranges) - 1):
            raise InputError(f"scan must lie between 8 and {100_000 // 50 ** (len(self.ranges) - 1):,}; got {scan:,}.")
        on_a_line = len(self.ranges) == 1
        if envelope and not on_a_line:
            raise InputError("envelope needs one parameter in along.")
        self.names, self.scan = self.equilibrium_names(equilibria), scan
        self.room = max_events or (8 if on_a_line else 8 * scan)
        diagram = envelope or (not setup.has_grid if diagram is None else diagram)
        self.options = {
            "along": self.ranges,
            "equilibria": equilibria and self.names,
            "scan": scan,
            "max_events": self.room,
        }
        self.options |= {"diagram": diagram, "envelope": envelope}
        self.batch = max(1, (1 << 17 if model.equilibria else 1 << 12) // scan ** len(self.ranges))
        self.drawn: list[tuple[str, ModelAnalysis, tuple[str, ...]]] = []
        self._declare()
        if diagram:
            self._declare_diagram(replace(setup, precision="float64"), envelope)

    def _declare(self) -> None:
        each = ("event",)
        self.add_dimension("event", range(self.room))
        self.add("kind", Variable.category("kind of bifurcation", Kind, each))
        for name, entry in {**{name: self.parameters[name] for name in self.ranges}, **self.model.states}.items():
            self.add(name, labelled(entry, each))
        words = ("none", *(self.model.equilibria or ["unnamed"]))
        self.add("equilibrium", Variable("the equilibrium that bifurcates", each, "int8", words=words))
        self.add("frequency", Variable("angular frequency, or angle per period", each, symbol=r"\omega"))
        self.add("lyapunov", Variable("first Lyapunov coefficient", each, symbol=r"\ell_1"))
        self.add("criticality", Variable.category("whether the cycle that is born attracts", Criticality, each))
        self.add("n_events", Variable("number of events found, whether or not they had room", dtype="float32"))
        if len(self.ranges) == 2:
            self.add("curve", Variable("number of the curve that the point lies on", each, "float32"))

    def _declare_diagram(self, setup: Setup, envelope: bool) -> None:
        """A diagram is other verbs' results on a grid over the ranges, under a prefix."""
        states, on_a_line = list(self.model.states), len(self.ranges) == 1
        parts: list[tuple[str, ModelAnalysis, list[str], int]] = [
            ("branch_", analysis_class("stability")(setup, self.options["equilibria"]), [*states, "stability"], 801)
            if on_a_line
            else (
                "map_",
                analysis_class("stability")(setup),
                ["regime", "stability", "oscillatory"],
                300 if self.model.equilibria else 100,
            )
        ]
        if envelope:
            parts.append(
                (
                    "cycle_",
                    analysis_class("cycles")(setup),
                    [*(s + end for s in states for end in ("_min", "_max")), "stability"],
                    101,
                )
            )
        for prefix, analysis, names, count in parts:
            analysis.keep(names)
            dims = tuple(f"{DIAGRAM}{prefix}{name}" for name in self.ranges)
            for dim, name in zip(dims, self.ranges, strict=True):
                entry = self.parameters[name]
                self.add_dimension(dim, np.linspace(*self._searched(name, 0.0), count), entry.description, entry.symbol)
            self.coords |= {DIAGRAM + dim: coord for dim, coord in analysis.coords.items()}
            for name in names:
                variable = analysis.variables[name]
                self.add(prefix + name, replace(variable, dims=(*dims, *(DIAGRAM + dim for dim in variable.dims))))
            self.drawn.append((prefix, analysis, dims))

    def _searched(self, name: str, beyond: float = 1e-10) -> tuple[float, float]:
        """A hair wider than the range, to catch an event at its very end, but short of an open end of the domain."""
        (low, high), domain = self.ranges[name], self.parameters[name].interval
        span = high - low
        return (
            max(low - beyond * span, domain.low) if domain.contains(low) else low + 1e-6 * span,
            min(high + beyond * span, domain.high) if domain.contains(high) else high - 1e-6 * span,
        )

    def compute(self, cells: Cells, device: Device) -> Arrays:
        ranges = {name: self._searched(name) for name in self.ranges}
        if len(ranges) == 1:
            [(name, (low, high))] = ranges.items()
            events, unfinished = on_line(
                Line(self.system, cells, device, name, low, high), self.names, self.scan, {name: high - low}
            )
        else:
            events, unfinished = Plane(self.system, cells, device, ranges, self.scan).events(self.names)
        arrays = self.blank(cells.count)
        arrays["n_events"] = np.bincount(events.cell, minlength=cells.count)
        arrays["status"] = np.where(arrays["n_events"] > self.room, Status.NOT_CONVERGED, Status.OK)
        arrays["status"][unfinished] = Status.NOT_CONVERGED
        slot = np.arange(len(events.cell)) - np.searchsorted(events.cell, events.cell)
        events, slot = rows((events, slot), slot < self.room)
        columns = {**events._asdict(), "equilibrium": np.maximum(events.equilibrium, 0) + 1}
        columns |= {name: np.clip(x, *self.ranges[name]) for name, x in zip(self.ranges, events.values.T, strict=True)}
        for name, values in (columns | dict(zip(self.model.states, events.state.T, strict=True))).items():
            if self.wants(name):
                arrays[name][events.cell, slot] = values
        for prefix, analysis, dims in self.drawn:
            if self.wants(*(prefix + name for name in analysis.variables)):
                axes = np.meshgrid(*(self.coords[dim][0] for dim in dims), indexing="ij")
                grid = {name: np.tile(axis.ravel(), cells.count) for name, axis in zip(self.ranges, axes, strict=True)}
                drawn = analysis.compute(
                    cells.take(np.repeat(np.arange(cells.count), axes[0].size)).assign(grid), device
                )
                arrays |= {
                    prefix + name: drawn[name].reshape(cells.count, *axes[0].shape, *analysis.shape(name))
                    for name in analysis.variables
                }
        return arrays
