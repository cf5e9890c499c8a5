"""The verb `stability`: every equilibrium of a cell, its spectrum and its class.

Up to four states, a kernel counts unstable roots by Routh's criterion and takes eigenvalues from the characteristic
polynomial. It carries error bounds, and hands whatever they leave in doubt to LAPACK on the host.
"""

from collections.abc import Sequence

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.categories import Regime, Stability, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.numerics import lapack
from jaxepi.numerics.linalg import UNROLLED
from jaxepi.solvers.equilibria.classification import ABSENT, BROKEN, DOUBTFUL, Classify, Jacobians
from jaxepi.solvers.equilibria.search import find_roots

_SPECTRAL = ("eigenvalue_real", "eigenvalue_imag", "oscillatory")


class StabilityAnalysis(ModelAnalysis):
    def __init__(self, setup: Setup, equilibria: Sequence[str] | None = None, wrt: Sequence[str] = ()) -> None:
        super().__init__(setup)
        model, n = self.model, len(self.model.states)
        self.reported, wrt = self.equilibrium_names(equilibria), self.parameter_names(wrt, "wrt")
        self.options = {"equilibria": self.reported, "wrt": wrt}
        quick = bool(model.equilibria) and n <= UNROLLED
        self.batch = 1 << 16 if quick else 1 << 10
        self.precision = real = setup.precision if quick else "float64"
        self.add_dimension("equilibrium", self.reported)
        self.add_dimension("mode", range(n), "eigenvalues, the least stable first")
        each, modes = ("equilibrium",), ("equilibrium", "mode")
        self.add("regime", Variable.category("the equilibrium that attracts", Regime, more=model.equilibrium_names))
        self.add("exists", Variable("whether the equilibrium exists", each, "bool"))
        self.add("stability", Variable.category("stability, given the jump variables", Stability, each))
        self.add("n_unstable", Variable("number of unstable roots", each, "float32"))
        self.add("oscillatory", Variable("whether any root is complex", each, "bool"))
        for name, entry in self.quantities.items():
            self.add(name, labelled(entry, each, dtype=real))
        self.add("eigenvalue_real", Variable("real part of the eigenvalue", modes, real))
        self.add("eigenvalue_imag", Variable("imaginary part of the eigenvalue", modes, real))
        self.derivatives = [(quantity, name) for name in wrt for quantity in self.quantities]
        for quantity, name in self.derivatives:
            self.add(f"d{quantity}_d{name}", Variable(f"derivative of {quantity} in {name}", each, real))
        for name, threshold in model.thresholds.items():
            self.add(name, labelled(threshold, dtype=real))

    def compute(self, cells: Cells, device: Device) -> Arrays:
        return self._compute(cells, device, self.precision)

    def _compute(self, cells: Cells, device: Device, precision: str) -> Arrays:
        others = [name for name in self.model.equilibrium_names if name not in self.reported]
        kernel = Classify(
            self.system,
            self.reported,
            tuple(others) if self.wants("regime") else (),
            tuple(filter(self.wants, self.quantities)),
            tuple((quantity, name) for quantity, name in self.derivatives if self.wants(f"d{quantity}_d{name}")),
            tuple(filter(self.wants, self.model.thresholds)),
            self.wants(*_SPECTRAL),
        )
        names, shown = kernel.reported + kernel.judged, len(kernel.reported)
        roots, crowded = find_roots(self.system, cells, device)
        outputs = device.run(kernel, cells, roots, dtype=precision)
        verdicts = np.stack([report.pop("verdict") for report in outputs["reports"]])
        values = {
            key: np.array([report[key] for report in outputs["reports"][:shown]]) for key in outputs["reports"][0]
        }
        if kernel.spectrum and "eigenvalue_real" not in values:
            blank = np.full((shown, len(self.model.states), cells.count), np.nan)
            values.update(eigenvalue_real=blank, eigenvalue_imag=blank.copy())
        marginal = np.zeros(verdicts.shape, bool)
        doubtful = np.flatnonzero((verdicts == DOUBTFUL).any(axis=0))
        if doubtful.size and precision == "float64":
            found = device.run(Jacobians(self.system), cells.take(doubtful), None if roots is None else roots[doubtful])
            for k, name in enumerate(names):
                asked = verdicts[k, doubtful] == DOUBTFUL
                exists, matrices, errors = (x[asked] for x in found[self.model.equilibrium_names.index(name)])
                spectrum = lapack.judge(matrices[exists], errors[exists], self.system.is_map)
                present, absent = doubtful[asked][exists], doubtful[asked][~exists]
                verdicts[k, present] = np.where(np.isnan(spectrum.eigenvalues[:, 0]), BROKEN, spectrum.n_unstable)
                verdicts[k, absent], marginal[k, present] = ABSENT, spectrum.marginal
                for array in values.values() if k < shown else ():
                    array[k, ..., absent] = np.nan
                if kernel.spectrum and k < shown:
                    values["eigenvalue_real"][k, :, present] = spectrum.eigenvalues.real
                    values["eigenvalue_imag"][k, :, present] = spectrum.eigenvalues.imag
        values.update(self._classify(verdicts, marginal, names))
        if self.wants("oscillatory"):
            values["oscillatory"] = np.asarray((values["eigenvalue_imag"] > 0).any(axis=1))
        values["status"][crowded] = Status.NOT_CONVERGED
        arrays = {key: np.moveaxis(x, -1, 0) for key, x in {**values, **outputs["thresholds"]}.items()}
        if doubtful.size and precision == "float32":
            redone = self._compute(cells.take(doubtful), device, "float64")
            arrays = {name: arrays[name].copy(order="K") for name in self.variables}
            for name, array in arrays.items():
                array[doubtful] = redone[name]
        return arrays

    def _classify(self, verdicts: np.ndarray, marginal: np.ndarray, names: Sequence[str]) -> Arrays:
        """Plain arithmetic on bytes, because NumPy's `where` and `select` would take longer than the kernel."""
        jumps, shown, byte = len(self.system.jumps), len(self.reported), np.int8
        hyperbolic = (verdicts >= 0) & ~marginal
        broken = (verdicts == BROKEN).any(axis=0)
        values = {"status": byte(Status.OK) + broken * byte(Status.DIVERGED - Status.OK)}
        values["exists"] = verdicts[:shown] != ABSENT
        if self.wants("n_unstable"):
            values["n_unstable"] = verdicts[:shown].astype("float32")
            np.copyto(values["n_unstable"], np.nan, where=verdicts[:shown] < 0)
        if self.wants("stability"):
            fewer, more = byte(Stability.INDETERMINATE - Stability.STABLE), byte(Stability.UNSTABLE - Stability.STABLE)
            classes = byte(Stability.STABLE) + (verdicts < jumps) * fewer + (verdicts > jumps) * more
            values["stability"] = (hyperbolic * classes + marginal * byte(Stability.MARGINAL))[:shown]
        if self.wants("regime"):
            attracts = hyperbolic & (verdicts <= jumps)
            codes = np.array([len(Regime) + self.model.equilibrium_names.index(name) for name in names], byte)
            count, code = attracts.sum(axis=0, dtype=byte), (attracts * codes[:, None]).max(axis=0)
            regime = (count == 0) * byte(Regime.NONE) + (count == 1) * code + (count > 1) * byte(Regime.MULTIPLE)
            values["regime"] = regime * ~broken
        return values
