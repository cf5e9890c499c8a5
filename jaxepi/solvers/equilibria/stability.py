"""Every equilibrium of each cell with its verdict and values, by the quickest method that suits the model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxepi.categories import Reason
from jaxepi.engine.cells import Cells, put, rows, selection
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays
from jaxepi.modelling.system import System
from jaxepi.solvers.equilibria.classification import ABSENT, BROKEN, DOUBTFUL, classify
from jaxepi.solvers.equilibria.closed_spectra import ClosedSpectra, is_small_and_closed
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.reproduction import reproduction_number
from jaxepi.solvers.equilibria.roots import Root, run_at_roots
from jaxepi.solvers.equilibria.statics import Report, Statics, Thresholds

REPRODUCTION_NUMBER = "reproduction_number"


class Findings(NamedTuple):
    """The cells lie on the last axis of every array, as kernels give them. Equilibria are `reported`, then `judged`."""

    n_unstable: Int[np.ndarray, "equilibrium cell"]
    """Or `ABSENT` or `BROKEN`."""
    marginal: Bool[np.ndarray, "equilibrium cell"]
    unsteerable: Bool[np.ndarray, "equilibrium cell"]
    on_continuum: Bool[np.ndarray, "equilibrium cell"]
    reason: Int[np.ndarray, " cell"]
    values: Arrays

    @classmethod
    def of(cls, n_unstable: np.ndarray, values: Arrays) -> "Findings":
        """With nothing else to say of any equilibrium."""
        marginal, unsteerable, on_continuum = np.zeros((3, *n_unstable.shape), bool)
        return cls(n_unstable, marginal, unsteerable, on_continuum, np.zeros(n_unstable.shape[1], "int8"), values)


@dataclass(frozen=True)
class StabilitySolver:
    system: System
    reported: tuple[str, ...]
    judged: tuple[str, ...]
    """Equilibria that are wanted only for their verdicts."""
    statics: Statics
    thresholds: tuple[str, ...]
    spectrum: bool
    reproduction: bool
    on_device: bool

    def solve(self, cells: Cells, device: Device, precision: str) -> Findings:
        if not is_small_and_closed(self.system) or self.system.n_conserved or self.reproduction:
            return self._in_general(cells, device)
        findings = self._from_closed_forms(cells, device, precision)
        if (doubtful := np.flatnonzero((findings.n_unstable == DOUBTFUL).any(axis=0))).size:
            # In float64 only the spectra were in doubt.
            kept = Statics((), ()) if precision == "float64" else self.statics
            careful = replace(self, statics=kept, thresholds=(), on_device=False)._in_general(
                cells.take(doubtful), device
            )
            put(findings[:-1], np.s_[..., doubtful], careful[:-1])
            slot, at = np.nonzero(careful.n_unstable[: len(self.reported)] == ABSENT)
            for name, values in findings.values.items():
                if name in careful.values:
                    values[..., doubtful] = careful.values[name]
                elif name not in self.thresholds:
                    values[slot, doubtful[at]] = np.nan
        return findings

    def _from_closed_forms(self, cells: Cells, device: Device, precision: str) -> Findings:
        kernel = ClosedSpectra(self.system, self.reported, self.judged, self.statics, self.thresholds, self.spectrum)
        outputs = device.run(kernel, cells, dtype=precision)
        verdicts = np.stack([report.pop("verdict") for report in outputs["reports"]])
        reports = outputs["reports"][: len(self.reported)]
        values = {key: np.array([report[key] for report in reports]) for key in reports[0]}
        return Findings.of(verdicts, values | outputs["thresholds"])

    def _in_general(self, cells: Cells, device: Device) -> Findings:
        system, names, shown = self.system, (*self.reported, *self.judged), len(self.reported)
        roots, reason = find_equilibria(system, cells, device)
        shape, slots = (len(names), cells.count), np.array([system.equilibrium_names.index(name) for name in names])
        findings = Findings.of(np.full(shape, ABSENT, "int16"), self._blank(cells.count))
        findings.reason[:] = reason
        for k, slot in enumerate(slots):
            if not roots.exists[:, slot].any():
                continue
            at = selection(roots.exists[:, slot])
            own, root = cells.take(at), rows(roots, (at, slot))
            verdicts = classify(system, own, device, root, self.spectrum, self.on_device)
            put(findings[:4], (k, at), (*verdicts[:2], ~verdicts.steerable, ~verdicts.isolated))
            values = self._values(own, device, root, names[k]) if k < shown else {}
            if self.spectrum and k < shown:
                values |= {"eigenvalue_real": verdicts.eigenvalues.real, "eigenvalue_imag": verdicts.eigenvalues.imag}
            for name, array in values.items():
                findings.values[name][k][..., at] = np.moveaxis(array, 0, -1)
        findings.reason[(findings.n_unstable == BROKEN).any(axis=0)] = Reason.JACOBIAN_NOT_FINITE
        if self.thresholds:
            computed = device.run(Thresholds(system, self.thresholds), cells)
            findings.values.update({name: np.moveaxis(array, 0, -1) for name, array in computed.items()})
        if self.reproduction:
            findings.values[REPRODUCTION_NUMBER] = reproduction_number(system, cells, device, roots)
        return findings

    def _blank(self, count: int) -> Arrays:
        blocks = self.system.blocks
        shapes = {name: blocks[name].shape for name in self.statics.quantities}
        shapes |= {f"d{quantity}_d{name}": blocks[quantity].shape for quantity, name in self.statics.derivatives}
        if self.spectrum:
            shapes |= dict.fromkeys(("eigenvalue_real", "eigenvalue_imag"), (len(self.system.states),))
        return {name: np.full((len(self.reported), *shape, count), np.nan) for name, shape in shapes.items()}

    def _values(self, cells: Cells, device: Device, root: Root, name: str) -> Arrays:
        system, statics = self.system, self.statics
        states = () if system.counters else tuple(name for name in statics.quantities if name in system.model.states)
        values = {quantity: system.blocks[quantity].of(root.state) for quantity in states}
        statics = replace(statics, quantities=tuple(name for name in statics.quantities if name not in states))
        if statics.quantities or statics.derivatives:
            closed = name if system.model.equilibria and statics.derivatives else None
            values |= run_at_roots(device, Report(system, statics, closed), cells, root)
        return values
