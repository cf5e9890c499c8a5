"""What an analysis is built from: the request's setup, and the parameters and variables that its verb declares."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxepi.categories import Reason
from jaxepi.engine.grid import POSITION, Axis, Grid
from jaxepi.engine.variables import STATUS, Coordinate, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.axes import Range
from jaxepi.inputs.names import ParameterTable, resolve, resolve_keys
from jaxepi.inputs.options import SHARED_DEFAULTS, SharedOptions
from jaxepi.modelling.arrays import is_element
from jaxepi.modelling.model import Parameter, Quantity
from jaxepi.modelling.system import System


class Layout(NamedTuple):
    grid: Grid
    recorded: Mapping[str, object]
    """The part of the request that describes the grid, as a result records it."""


@dataclass(frozen=True)
class Setup:
    """All that an analysis is given besides its verb's own options."""

    system: System
    defaults: Mapping[str, Mapping[str, object]]
    """Of each verb's own options."""
    shared: SharedOptions = SHARED_DEFAULTS
    lay_out: Callable[["AnalysisBuilder"], Layout] | None = None
    """Makes the grid, once the verb has declared its parameters. Without it, every parameter stays free."""


def labelled(
    entry: Parameter | Quantity, dims: tuple[str, ...] = (), prefix: str = "", dtype: str = "float64"
) -> Variable:
    """An array's own dimensions come last."""
    description = f"{prefix}{entry.description}".strip() if entry.description else ""
    return Variable(description, (*dims, *entry.dims), dtype, entry.symbol)


class AnalysisBuilder:
    """It gathers a verb's declarations while its analysis is constructed, and does not outlive that."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.system, self.model = setup, setup.system, setup.system.model
        self.parameters = ParameterTable(self.model)
        # An element that is spelt in two ways goes by the name of its axis.
        for name in filter(is_element, (*(setup.shared.vary or ()), *(setup.shared.sample or ()))):
            self.parameters.elements_called(name)
        declared: dict[str, Parameter | Quantity] = {**self.model.states, **self.model.observables}
        self.quantities = {name: replace(entry, dims=self.system.blocks[name].dims) for name, entry in declared.items()}
        self.controlled: dict[str, str] = {}
        """The parameters that the verb sets itself, each with the option that named it."""
        self.baselines: set[str] = set()
        """Those among them whose fixed value still means something."""
        self.differentiated: tuple[str, ...] = ()
        self.own_axes: tuple[Axis, ...] = ()
        """Dimensions of the grid that the verb brings. They come first."""
        self.settings: dict[str, float | np.ndarray] = {}
        """Values that the verb's own inputs fix."""
        self.own_reasons: tuple[str, ...] = ()
        """Their codes follow those of `Reason`."""
        self.variables = {"status": STATUS}
        self.coords: dict[str, Coordinate] = {}
        self.given: dict[str, Coordinate] = {}
        """Inputs that the result holds as coordinates."""
        self.attrs: dict[str, str] = {}
        """Further attributes of the result."""
        for dim, labels in self.model.dimensions.labels.items():
            self.add_dimension(dim, labels)
        taken = (*self.parameters, *self.quantities, *self.model.thresholds, *self.coords)
        self.reason_key = "reason" if "reason" not in taken else "_reason"
        """A model that has a `reason` of its own keeps the name."""

    def add(self, name: str, variable: Variable) -> None:
        if name in self.variables:
            raise InputError(f"The result would have two variables called {name!r}. Rename the one in your model.")
        self.variables[name] = variable

    def add_dimension(self, name: str, values: Iterable[object], description: str = "", symbol: str = "") -> None:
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

    def add_parameters(self, added: Mapping[str, Parameter]) -> None:
        self.parameters = self.parameters.extended(added)

    def differentiate_by(self, names: Iterable[str]) -> None:
        self.differentiated = tuple(element for name in names for element in self.parameters.elements_of(name))

    def control(self, ranges: Mapping[str, Range], option: str) -> dict[str, Range]:
        """Take charge of parameters within ranges. A range may touch the open end of a domain, but not pass it."""
        resolved = self.parameters.by_own_name(ranges, option)
        for name, (low, high) in resolved.items():
            domain = self.parameters[name].interval
            if low < domain.low or high > domain.high:
                raise InputError(f"{option} {name} runs from {low:g} to {high:g}, outside its domain {domain}.")
            self.controlled[name] = option
        return resolved

    def axis(self, name: str, columns: Mapping[str, np.ndarray], tags: Mapping[str, np.ndarray] | None = None) -> Axis:
        """A dimension of the grid, along which these parameters change."""
        own = {key: self.parameters[key] for key in columns if key != POSITION}
        valid = np.ones(len(next(iter(columns.values()))), bool)
        for key, entry in own.items():
            valid &= entry.interval.contains(columns[key])
        return Axis(name, columns, valid, {key: labelled(entry) for key, entry in own.items()}, tags or {})

    def equilibrium_names(self, names: Iterable[str] | None) -> tuple[str, ...]:
        known = dict.fromkeys(self.system.equilibrium_names)
        chosen = tuple(resolve_keys(dict.fromkeys(known if names is None else names), known, "equilibrium"))
        if not chosen:
            raise InputError("equilibria is empty. Leave it out to get them all.")
        return chosen

    def refuse_time(self, what: str) -> None:
        """`what` needs equilibria, which a model that changes with time does not keep."""
        if self.system.depends_on_time:
            through = f"its clock {next(iter(self.system.clocks))!r}" if self.system.clocks else "z.t"
            raise InputError(
                f"Model {self.model.name!r} depends on time, through {through}, and {what} needs equilibria. "
                "Give a seasonal model its period and use cycles, or follow its path with simulate."
            )

    def finish(self) -> Layout | None:
        """Add `reason`, drop the variables that are not kept, and lay out the grid."""
        if self.reason_key == "reason":
            description = "why the cell is not ok, or what to know about it"
            self.add("reason", Variable.category(description, Reason, more=self.own_reasons))
        if (names := self.setup.shared.keep) is not None:
            kept = {"status", *(resolve(name, dict.fromkeys(self.variables), "variable", "in keep") for name in names)}
            self.variables = {name: variable for name, variable in self.variables.items() if name in kept}
        return self.setup.lay_out(self) if self.setup.lay_out else None
