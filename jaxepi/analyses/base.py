"""What all analyses of a model share: its parameters, the checking of names, and `keep`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.engine.analysis import Analysis
from jaxepi.engine.variables import STATUS, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.names import resolve, resolve_keys
from jaxepi.modelling.model import INITIAL, Parameter, Quantity
from jaxepi.modelling.system import System


@dataclass(frozen=True)
class Setup:
    system: System
    precision: str = "float64"
    seed: int = 0
    has_grid: bool = True


def labelled(
    entry: Parameter | Quantity, dims: tuple[str, ...] = (), prefix: str = "", dtype: str = "float64"
) -> Variable:
    return Variable(f"{prefix}{entry.description}".strip() if entry.description else "", dims, dtype, entry.symbol)


class ModelAnalysis(Analysis):
    def __init__(self, setup: Setup) -> None:
        self.system, self.model = setup.system, setup.system.model
        self.precision = "float64"
        self.parameters: dict[str, Parameter] = dict(self.model.parameters)
        self.quantities: dict[str, Parameter | Quantity] = {**self.model.states, **self.model.observables}
        self.options: dict[str, Any] = {}
        """The verb's own options with their defaults filled in, as a result records them."""
        self.controlled: dict[str, str] = {}
        """The parameters that the verb sets itself, each with the option that named it."""
        self.baselines: set[str] = set()
        """Those among them whose fixed value still means something."""
        self.variables = {"status": STATUS}
        self.coords = {}

    def add(self, name: str, variable: Variable) -> None:
        if name in self.variables:
            raise InputError(f"The result would have two variables called {name!r}. Rename the one in your model.")
        self.variables[name] = variable

    def add_dimension(self, name: str, values: Iterable[Any], description: str = "", symbol: str = "") -> None:
        array = np.array(list(values))
        self.coords[name] = (
            array.astype(object) if array.dtype.kind == "U" else array,
            Variable(description, symbol=symbol),
        )

    def keep(self, names: Iterable[str]) -> None:
        kept = {"status", *(resolve(name, dict.fromkeys(self.variables), "variable", "in keep") for name in names)}
        self.variables = {name: variable for name, variable in self.variables.items() if name in kept}

    def wants(self, *names: str) -> bool:
        return any(name in self.variables for name in names)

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
        known = dict.fromkeys(self.model.equilibrium_names)
        chosen = tuple(resolve_keys(dict.fromkeys(known if names is None else names), known, "equilibrium"))
        if not chosen:
            raise InputError("equilibria is empty. Leave it out to get them all.")
        return chosen

    def check_value(self, name: str, value: float) -> None:
        if not (domain := self.parameters[name].interval).contains(value):
            raise InputError(f"{name} = {value:g} lies outside its domain {domain}.")

    def control(self, ranges: Mapping[str, tuple[float, float]], option: str) -> dict[str, tuple[float, float]]:
        """Take charge of parameters within ranges. A range may touch the open end of a domain, but not pass it."""
        resolved = self.by_parameter(ranges, option)
        for name, (low, high) in resolved.items():
            domain = self.parameters[name].interval
            if low < domain.low or high > domain.high:
                raise InputError(f"{option} {name} runs from {low:g} to {high:g}, outside its domain {domain}.")
            self.controlled[name] = option
        return resolved
