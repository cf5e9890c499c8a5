"""The verb `stability`: every equilibrium of a cell, its spectrum and its class."""

from collections.abc import Sequence

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.categories import Reason, Regime, Stability, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.numerics.tiles import ELIMINATED
from jaxepi.solvers.equilibria.classification import ABSENT, suits_device
from jaxepi.solvers.equilibria.closed_spectra import is_small_and_closed
from jaxepi.solvers.equilibria.stability import REPRODUCTION_NUMBER, Findings, StabilitySolver
from jaxepi.solvers.equilibria.statics import Statics

_SPECTRAL = ("eigenvalue_real", "eigenvalue_imag", "oscillatory")
_BYTE = np.int8


class StabilityAnalysis(ModelAnalysis):
    def __init__(self, setup: Setup, equilibria: Sequence[str] | None = None, wrt: Sequence[str] = ()) -> None:
        super().__init__(setup)
        system, model, n = self.system, self.model, len(self.system.states)
        self.reported, self.wrt = self.equilibrium_names(equilibria), self.parameter_names(wrt, "wrt")
        self.differentiated = tuple(element for name in self.wrt for element in self.parameters.elements_of(name))
        self.options = {"equilibria": self.reported, "wrt": self.wrt}
        quick = is_small_and_closed(system)
        self.batch = 1 << 16 if quick else (1 << 15 if n <= ELIMINATED else 1 << 7) >> 5 * setup.full_search
        self.precision = real = setup.precision if quick else "float64"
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
        solver = StabilitySolver(
            self.system,
            self.reported,
            others if self.wants("regime") else (),
            Statics(tuple(filter(self.wants, self.quantities)), tuple(by_element)),
            tuple(filter(self.wants, self.model.thresholds)),
            spectrum=self.wants(*_SPECTRAL),
            reproduction=bool(self.model.incidence) and self.wants(REPRODUCTION_NUMBER),
            on_device=suits_device(self.system, self.grid_size),
        )
        findings = solver.solve(cells, device, self.precision)
        values = findings.values | self._classes(findings, (*solver.reported, *solver.judged))
        if self.wants("oscillatory"):
            values["oscillatory"] = np.asarray((values["eigenvalue_imag"] > 0).any(axis=1))
        if self.wants(self.reason_key):
            values[self.reason_key] = _reasons(findings, solver.reproduction)
        arrays = {key: np.moveaxis(x, -1, 0) for key, x in values.items()}
        for quantity, name in derivatives:
            if shape := self.parameters[name].shape:
                slopes = np.stack([arrays[f"d{quantity}_d{x}"] for x in self.parameters.elements_of(name)], axis=-1)
                arrays[f"d{quantity}_d{name}"] = slopes.reshape(*slopes.shape[:-1], *shape)
        return arrays

    def _classes(self, findings: Findings, names: Sequence[str]) -> Arrays:
        """Plain arithmetic on bytes, because NumPy's `where` and `select` would take longer than the kernel."""
        jumps, shown, counts = len(self.system.jumps), len(self.reported), findings.n_unstable
        hyperbolic = (counts >= 0) & ~findings.marginal
        repels = (counts > jumps) | findings.unsteerable
        failed = findings.reason != 0
        values = {"status": np.full(len(failed), Status.OK, _BYTE), "exists": counts[:shown] != ABSENT}
        if failed.any():
            broken = findings.reason[failed] == Reason.JACOBIAN_NOT_FINITE
            values["status"][failed] = np.where(broken, Status.DIVERGED, Status.NOT_CONVERGED)
        if self.wants("n_unstable"):
            values["n_unstable"] = counts[:shown].astype("float32")
            np.copyto(values["n_unstable"], np.nan, where=counts[:shown] < 0)
        if self.wants("stability"):
            fewer, more = (
                _BYTE(Stability.INDETERMINATE - Stability.STABLE),
                _BYTE(Stability.UNSTABLE - Stability.STABLE),
            )
            classes = _BYTE(Stability.STABLE) + ((counts < jumps) & ~repels) * fewer + repels * more
            values["stability"] = (hyperbolic * classes + findings.marginal * _BYTE(Stability.MARGINAL))[:shown]
        if self.wants("regime"):
            attracts = hyperbolic & ~repels
            codes = np.array([len(Regime) + self.system.equilibrium_names.index(name) for name in names], _BYTE)
            count, code = attracts.sum(axis=0, dtype=_BYTE), (attracts * codes[:, None]).max(axis=0)
            regime = (count == 0) * _BYTE(Regime.NONE) + (count == 1) * code + (count > 1) * _BYTE(Regime.MULTIPLE)
            values["regime"] = regime * ~failed
        return values


def _reasons(findings: Findings, has_reproduction_number: bool) -> np.ndarray:
    """A failure comes before a remark on a cell that is `ok`."""
    reason = findings.reason.copy()
    if has_reproduction_number:
        reason[(reason == 0) & np.isnan(findings.values[REPRODUCTION_NUMBER])] = Reason.NO_REPRODUCTION_NUMBER
    reason[(reason == 0) & findings.on_continuum.any(axis=0)] = Reason.NOT_ISOLATED
    return reason
