"""The verb `stability`: every equilibrium of a cell, its spectrum and its class."""

from collections.abc import Sequence

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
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

_CLOSED_BATCH, _SEARCHED_BATCH, _MANY_STATES_BATCH = 1 << 17, 1 << 15, 128
_FULL_SEARCH_COST = 32
"""A cell that is searched from all starts, against one that starts from its neighbours' equilibria."""


class StabilityAnalysis(ModelAnalysis):
    def __init__(self, setup: Setup, equilibria: Sequence[str] | None = None, wrt: Sequence[str] = ()) -> None:
        super().__init__(setup)
        self.refuse_time("stability")
        system, model, n = self.system, self.model, len(self.system.states)
        self.reported, self.wrt = self.equilibrium_names(equilibria), self.parameter_names(wrt, "wrt")
        self.differentiated = tuple(element for name in self.wrt for element in self.parameters.elements_of(name))
        self.options = {"equilibria": self.reported, "wrt": self.wrt}
        quick = is_small_and_closed(system)
        searched = _SEARCHED_BATCH if n <= ELIMINATED else _MANY_STATES_BATCH
        self.batch = _CLOSED_BATCH if quick else searched // (_FULL_SEARCH_COST if setup.full_search else 1)
        self.precision = real = setup.precision if quick and not has_switches(system) else "float64"
        self.add_dimension("equilibrium", self.reported)
        self.add_dimension("mode", range(n), "eigenvalues, the least stable first")
        each, modes = ("equilibrium",), ("equilibrium", "mode")
        self.add("regime", Variable.category("the equilibrium that attracts", Regime, more=system.equilibrium_names))
        self.add("exists", Variable("whether the equilibrium exists", each, "bool"))
        self.add("stability", Variable.category("stability, given the jump variables", Stability, each))
        self.add("n_unstable", Variable("number of unstable roots", each, "float32"))
        self.add("oscillatory", Variable("whether any root is complex", each, "bool"))
        for name, entry in self.quantities.items():
            self.add(name, labelled(entry, each, dtype=real))
        self.add("eigenvalue_real", Variable("real part of the eigenvalue", modes, real))
        self.add("eigenvalue_imag", Variable("imaginary part of the eigenvalue", modes, real))
        for name in self.wrt:
            for quantity, entry in self.quantities.items():
                variable = Variable(f"derivative of {quantity} in {name}", (*each, *entry.dims), real)
                self.add_derivative(f"d{quantity}_d{name}", variable, name)
        for name, threshold in model.thresholds.items():
            self.add(name, Variable(threshold.description, system.threshold_dims[name], real, threshold.symbol))
        if model.incidence:
            self.add(REPRODUCTION_NUMBER, Variable("basic reproduction number", dtype=real, symbol=r"\mathcal{R}_0"))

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
        solver = StabilitySolver(request, reproduction, self.grid_shape)
        arrays, reason = solver.solve(cells, device, self.precision)
        arrays[self.reason_key] = reason
        for quantity, name in derivatives:
            if shape := self.parameters[name].shape:
                slopes = np.stack([arrays[f"d{quantity}_d{x}"] for x in self.parameters.elements_of(name)], axis=-1)
                arrays[f"d{quantity}_d{name}"] = slopes.reshape(*slopes.shape[:-1], *shape)
        return arrays
