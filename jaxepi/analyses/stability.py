"""The verb `stability`: every equilibrium of a cell, its spectrum and its class."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.builder import AnalysisBuilder, Setup, labelled
from jaxepi.categories import Regime, Stability
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.modelling.switching import has_switches
from jaxepi.numerics.batching.tiles import ELIMINATED
from jaxepi.solvers.equilibria.classes import VERDICT_VARIABLES, StabilityRequest
from jaxepi.solvers.equilibria.closed_spectra import is_small_and_closed
from jaxepi.solvers.equilibria.stability import REPRODUCTION_NUMBER, StabilitySolver
from jaxepi.solvers.equilibria.statics import Statics

_CLOSED_BATCH = 1 << 17
"""Cells of a small model with closed forms that are a fair piece of work."""
_SEARCHED_BATCH = 1 << 15
"""The same where equilibria are searched for."""
_MANY_STATES_BATCH = 128
"""The same for a model of many states."""
_FULL_SEARCH_COST = 32
"""A cell that is searched from all starts, against one that starts from its neighbours' equilibria."""


@dataclass(frozen=True)
class StabilityOptions:
    equilibria: Sequence[str] | None
    wrt: Sequence[str] | None


class StabilityAnalysis(ModelAnalysis):
    def __init__(self, setup: Setup, options: StabilityOptions) -> None:
        builder, system = AnalysisBuilder(setup), setup.system
        builder.refuse_time("stability")
        self.reported = builder.equilibrium_names(options.equilibria)
        self.wrt = builder.parameters.own_names(options.wrt or (), "wrt")
        builder.differentiate_by(self.wrt)
        quick = is_small_and_closed(system)
        self.precision = setup.shared.precision if quick and not has_switches(system) else "float64"
        self._declare_variables(builder)
        super().__init__(builder)
        searched = _SEARCHED_BATCH if len(system.states) <= ELIMINATED else _MANY_STATES_BATCH
        self.batch = _CLOSED_BATCH if quick else searched // (_FULL_SEARCH_COST if self.full_search else 1)
        self.recorded = MappingProxyType({"equilibria": self.reported, "wrt": self.wrt})

    def _declare_variables(self, builder: AnalysisBuilder) -> None:
        system, model, real = builder.system, builder.model, self.precision
        builder.add_dimension("equilibrium", self.reported)
        builder.add_dimension("mode", range(len(system.states)), "eigenvalues, the least stable first")
        each, modes = ("equilibrium",), ("equilibrium", "mode")
        builder.add("regime", Variable.category("the equilibrium that attracts", Regime, more=system.equilibrium_names))
        builder.add("exists", Variable("whether the equilibrium exists", each, "bool"))
        builder.add("stability", Variable.category("stability, given the jump variables", Stability, each))
        builder.add("n_unstable", Variable("number of unstable roots", each, "float32"))
        builder.add("oscillatory", Variable("whether any root is complex", each, "bool"))
        for name, entry in builder.quantities.items():
            builder.add(name, labelled(entry, each, dtype=real))
        builder.add("eigenvalue_real", Variable("real part of the eigenvalue", modes, real))
        builder.add("eigenvalue_imag", Variable("imaginary part of the eigenvalue", modes, real))
        for name in self.wrt:
            for quantity, entry in builder.quantities.items():
                variable = Variable(f"derivative of {quantity} in {name}", (*each, *entry.dims), real)
                builder.add_derivative(f"d{quantity}_d{name}", variable, name)
        for name, threshold in model.thresholds.items():
            builder.add(name, Variable(threshold.description, system.threshold_dims[name], real, threshold.symbol))
        if model.incidence:
            builder.add(REPRODUCTION_NUMBER, Variable("basic reproduction number", dtype=real, symbol=r"\mathcal{R}_0"))

    @property
    def needs_equilibria(self) -> bool:
        return True

    def solve(self, cells: Cells, device: Device) -> Arrays:
        derivatives = [(q, name) for name in self.wrt for q in self.quantities if self.wants(f"d{q}_d{name}")]
        by_element = [(q, element) for q, name in derivatives for element in self.parameters.elements_of(name)]
        others = tuple(name for name in self.system.equilibrium_names if name not in self.reported)
        request = StabilityRequest(
            self.system,
            self.reported,
            others if self.wants("regime") else (),
            Statics(tuple(filter(self.wants, self.quantities)), tuple(by_element)),
            tuple(filter(self.wants, self.model.thresholds)),
            tuple(filter(self.wants, VERDICT_VARIABLES)),
        )
        reproduction = bool(self.model.incidence) and self.wants(REPRODUCTION_NUMBER)
        solver = StabilitySolver(request, reproduction, self.grid.shape)
        arrays, reason = solver.solve(cells, device, self.precision)
        arrays[self.reason_key] = reason
        for quantity, name in derivatives:
            if shape := self.parameters[name].shape:
                stacked = np.stack([arrays[f"d{quantity}_d{x}"] for x in self.parameters.elements_of(name)], axis=-1)
                arrays[f"d{quantity}_d{name}"] = stacked.reshape(*stacked.shape[:-1], *shape)
        return arrays
