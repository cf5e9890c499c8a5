"""What all analyses of a model share: its parameters and dimensions, the checking of names, `keep` and `reason`."""

import json
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.categories import Reason
from jaxepi.engine.analysis import Analysis
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import POSITION, Axis, Grid
from jaxepi.engine.variables import STATUS, Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.names import ParameterTable, resolve, resolve_keys
from jaxepi.inputs.numbers import shortened
from jaxepi.logs import log
from jaxepi.modelling.arrays import is_element, split_element
from jaxepi.modelling.differentiability import derivative_fault
from jaxepi.modelling.model import INITIAL, Parameter, Quantity
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.solvers.parameters import initial_values

_MOST_DOMAIN_REASONS = 100
"""Codes are single bytes."""
_MANY_STATES_COST = 16


@dataclass(frozen=True)
class Setup:
    system: System
    precision: str = "float64"
    seed: int = 0
    has_grid: bool = True
    full_search: bool = False
    axes: tuple[str, ...] = ()
    """The names in `vary` and `sample`, as they were written."""
    encoding: str | None = None


def labelled(
    entry: Parameter | Quantity, dims: tuple[str, ...] = (), prefix: str = "", dtype: str = "float64"
) -> Variable:
    """An array's own dimensions come last."""
    description = f"{prefix}{entry.description}".strip() if entry.description else ""
    return Variable(description, (*dims, *entry.dims), dtype, entry.symbol)


class ModelAnalysis(Analysis):
    def __init__(self, setup: Setup) -> None:
        self.system, self.model, self.full_search = setup.system, setup.system.model, setup.full_search
        self.precision = "float64"
        self.is_brief = len(self.system.states) <= SHORT
        self.parameters = ParameterTable(self.model)
        # An element that is spelt in two ways goes by the name of its axis.
        for name in filter(is_element, setup.axes):
            self.parameters.elements_called(name)
        self.quantities: dict[str, Parameter | Quantity] = {
            name: replace(entry, dims=self.system.blocks[name].dims)
            for name, entry in {**self.model.states, **self.model.observables}.items()
        }
        self.options: dict[str, Any] = {}
        """The verb's own options with their defaults filled in, as a result records them."""
        self.attrs: dict[str, str] = {}
        """Further attributes of the result."""
        self.controlled: dict[str, str] = {}
        """The parameters that the verb sets itself, each with the option that named it."""
        self.baselines: set[str] = set()
        """Those among them whose fixed value still means something."""
        self.differentiated: tuple[str, ...] = ()
        self.own_axes: tuple[Axis, ...] = ()
        """Dimensions of the grid that the verb brings. They come first."""
        self.settings: dict[str, Any] = {}
        """Values that the verb's own inputs fix."""
        self.own_reasons: tuple[str, ...] = ()
        """Their codes follow those of `Reason`."""
        self.variables = {"status": STATUS}
        self.coords = {}
        for dim, labels in self.model.dimensions.labels.items():
            self.add_dimension(dim, labels)
        taken = (*self.parameters, *self.quantities, *self.model.thresholds, *self.coords)
        self.reason_key = "reason" if "reason" not in taken else "_reason"
        """A model that has a `reason` of its own keeps the name."""
        self.grid_shape: tuple[int, ...] = ()
        self.atlas = None

    @property
    def needs_equilibria(self) -> bool:
        """Whether it looks for the equilibria of the grid's own cells."""
        return False

    @property
    def needs_derivatives(self) -> bool:
        """Whether its answers rest on the Jacobian of the model's equations."""
        return True

    @property
    def defaults(self) -> dict[str, Any]:
        """Of the model's parameters, and of those that the request adds."""
        return {
            name: entry.default if entry.shape else float(entry.default)
            for name, entry in self.parameters.items()
            if not is_element(name) and name not in self.model.initial_functions
        }

    def check_derivatives(self) -> None:
        if self.needs_derivatives and (fault := derivative_fault(self.system)):
            log.warning(fault)

    @abstractmethod
    def solve(self, cells: Cells, device: Device) -> Arrays:
        """`compute`, for cells that carry the grid's atlas."""

    def compute(self, cells: Cells, device: Device) -> Arrays:
        def solve(cells: Cells) -> Arrays:
            return self.solve(replace(cells, atlas=self.atlas), device)

        arrays = self.where_valid(is_valid := self._starts_inside(cells), cells, solve)
        if self.reason_key in arrays and not is_valid.all():
            arrays[self.reason_key][~is_valid] = Reason.OUTSIDE_DOMAIN
        return arrays

    def _starts_inside(self, cells: Cells) -> np.ndarray:
        """Whether initial values that are functions lie in their domains. What the verb itself moves is not judged."""
        system, moved = self.system, {split_element(name)[0] for name in self.controlled}
        if not self.model.initial_functions or moved & {*system.initial_inputs, *self.model.initial_functions}:
            return np.ones(1, bool)
        start = initial_values(system, cells.without([POSITION]))
        return np.logical_and.reduce([system.domains[k].contains(start[:, k]) for k in system.predetermined])

    def axis(self, name: str, columns: Mapping[str, np.ndarray], tags: Mapping[str, np.ndarray] | None = None) -> Axis:
        """A dimension of the grid, along which these parameters change."""
        own = {key: self.parameters[key] for key in columns if key != POSITION}
        valid = np.ones(len(next(iter(columns.values()))), bool)
        for key, entry in own.items():
            valid &= entry.interval.contains(columns[key])
        return Axis(name, columns, valid, {key: labelled(entry) for key, entry in own.items()}, tags or {})

    def remark(self, result: xr.Dataset) -> None:
        """Warn of whatever in a finished dataset is easily overlooked."""

    def lay_out(self, grid: Grid) -> None:
        """Learn what the request fixes and what it varies. Nothing is computed yet."""
        self.grid_shape = grid.shape
        varied = {name: values for axis in grid.axes for name, values in axis.columns.items() if name != POSITION}
        free = {*varied, *self.controlled, *self.differentiated}
        own = {name for name in (*grid.fixed, *free) if split_element(name)[0] in self.model.parameters}
        self.system.specialise({name: grid.fixed[name] for name in own - free}, own & free)
        if self.wants("reason") and self.reason_key == "reason":
            domains = {name: self.parameters[name].interval for name in varied}
            outside = [name for name, values in varied.items() if not domains[name].contains(values).all()]
            notes = {f"{name}_outside_domain": [name, str(domains[name])] for name in outside[:_MOST_DOMAIN_REASONS]}
            variable = self.variables["reason"]
            if notes:
                words = (*variable.words, *notes)
                self.variables["reason"] = replace(variable, words=words, notes=(("domains", json.dumps(notes)),))

    @property
    def needs_preview(self) -> bool:
        """Whether some coordinate of its result is known only from a few cells' answers."""
        return False

    def preview(self, grid: Grid, device: Device) -> None:
        """Set those coordinates."""

    def chart(self, grid: Grid, devices: Sequence[Device]) -> Any:
        """The atlas of the grid's equilibria, if one is of use."""
        if self.model.equilibria or not self.needs_equilibria or grid.size == 1:
            return None
        from jaxepi.solvers.equilibria.atlas import build_atlas

        return build_atlas(self.system, grid, devices, self.full_search)

    def mark_invalid(self, arrays: Arrays, cells: Cells) -> None:
        super().mark_invalid(arrays, cells)
        if self.reason_key in arrays:
            reason, words = arrays[self.reason_key], self.variables[self.reason_key].words
            reason[:] = Reason.SCHEDULE_OUT_OF_ORDER
            for name, (axis, values) in reversed(list(cells.without([POSITION]).lattice.columns.items())):
                word = f"{name}_outside_domain"
                outside = cells.lattice.broadcast(axis, ~self.parameters[name].interval.contains(values))
                reason[outside] = words.index(word) if word in words else Reason.OUTSIDE_DOMAIN

    @property
    def cost_of_states(self) -> int:
        """Roughly what a path costs, against one of a few states."""
        return _MANY_STATES_COST if len(self.system.states) > SHORT else 1

    def refuse_time(self, what: str) -> None:
        """`what` needs equilibria, which a model that changes with time does not keep."""
        if self.system.depends_on_time:
            through = f"its clock {next(iter(self.system.clocks))!r}" if self.system.clocks else "z.t"
            raise InputError(
                f"Model {self.model.name!r} depends on time, through {through}, and {what} needs equilibria. "
                "Give a seasonal model its period and use cycles, or follow its path with simulate."
            )

    def add(self, name: str, variable: Variable) -> None:
        if name in self.variables:
            raise InputError(f"The result would have two variables called {name!r}. Rename the one in your model.")
        self.variables[name] = variable

    def add_reason(self) -> None:
        if self.reason_key == "reason":
            self.add(
                "reason",
                Variable.category("why the cell is not ok, or what to know about it", Reason, more=self.own_reasons),
            )

    def add_dimension(self, name: str, values: Iterable[Any], description: str = "", symbol: str = "") -> None:
        if name in self.coords:
            raise InputError(f"The result would have two dimensions called {name!r}. Rename the one in your model.")
        array = np.array(list(values))
        labels = array.astype(object) if array.dtype.kind == "U" else array
        self.coords[name] = (labels, Variable(description, symbol=symbol))

    def add_derivative(self, name: str, variable: Variable, parameter: str) -> None:
        """In each element of `parameter`. A dimension that the variable has already is repeated as `wrt_<dim>`."""
        dims = variable.dims
        for dim in self.parameters[parameter].dims:
            if dim in dims:
                self.coords[f"wrt_{dim}"] = self.coords[dim]
            dims += (f"wrt_{dim}" if dim in dims else dim,)
        self.add(name, replace(variable, dims=dims))

    def keep(self, names: Iterable[str]) -> None:
        kept = {"status", *(resolve(name, dict.fromkeys(self.variables), "variable", "in keep") for name in names)}
        self.variables = {name: variable for name, variable in self.variables.items() if name in kept}

    def wants(self, *names: str) -> bool:
        return any(name in self.variables for name in names)

    def by_quantity(self, values: AnyArray, suffix: str = "", names: Iterable[str] | None = None) -> Arrays:
        """An array whose last axis runs over the elements of the states and observables in `names`, split by name."""
        arrays, start = {}, 0
        for name in self.quantities if names is None else names:
            block = self.system.blocks[name]._replace(start=start)
            arrays[name + suffix], start = block.of(values), block.positions.stop
        return arrays

    def by_parameter(self, given: Mapping[str, Any], option: str) -> dict[str, Any]:
        for state in self.model.jump:
            if INITIAL + state in given:
                raise InputError(
                    f"{state} is a jump variable: the saddle path sets it, so there is no {INITIAL}{state}."
                )
        return resolve_keys(given, self.parameters, "parameter", f"in {option}")

    def parameter_names(self, names: Iterable[str], option: str) -> tuple[str, ...]:
        return tuple(self.by_parameter(dict.fromkeys(names), option))

    def equilibrium_names(self, names: Iterable[str] | None) -> tuple[str, ...]:
        known = dict.fromkeys(self.system.equilibrium_names)
        chosen = tuple(resolve_keys(dict.fromkeys(known if names is None else names), known, "equilibrium"))
        if not chosen:
            raise InputError("equilibria is empty. Leave it out to get them all.")
        return chosen

    def aligned(self, name: str, value: Any) -> Any:
        """A parameter's value, with any labels that it has turned into the model's order."""
        return self.model.dimensions.aligned(value, self.parameters[name].dims, name)

    def checked_value(self, name: str, value: Any) -> Any:
        """A number, or for an array a number or as many as it has."""
        entry = self.parameters[name]
        try:
            values = np.array(value, float)
        except ValueError:
            raise InputError(f"The rows of {name} must be equally long; got {shortened(value)}.") from None
        if values.shape not in ((), entry.shape):
            wanted = f"one number, or have the shape {entry.shape}" if entry.shape else "a number"
            raise InputError(f"{name} must be {wanted}; got {shortened(value)}.")
        for outside in values[~entry.interval.contains(values)]:
            raise InputError(f"{name} = {outside:g} lies outside its domain {entry.interval}.")
        return np.broadcast_to(values, entry.shape) if entry.shape else float(values)

    def control(self, ranges: Mapping[str, tuple[float, float]], option: str) -> dict[str, tuple[float, float]]:
        """Take charge of parameters within ranges. A range may touch the open end of a domain, but not pass it."""
        resolved = self.by_parameter(ranges, option)
        for name, (low, high) in resolved.items():
            domain = self.parameters[name].interval
            if low < domain.low or high > domain.high:
                raise InputError(f"{option} {name} runs from {low:g} to {high:g}, outside its domain {domain}.")
            self.controlled[name] = option
        return resolved
