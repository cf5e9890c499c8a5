"""Every equilibrium of each cell with its verdict and values, by the quickest method that suits the model."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxepi.categories import Reason, Status
from jaxepi.engine.cells import Cells, in_batches, put, redo, rows, selection, writable
from jaxepi.engine.crossing import rows_of_tile
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays
from jaxepi.modelling.switching import triggers
from jaxepi.solvers.equilibria.classes import Judged, StabilityRequest, verdict_variables
from jaxepi.solvers.equilibria.classification import NoCount, classify, suits_device
from jaxepi.solvers.equilibria.closed_spectra import ClosedSpectra, is_small_and_closed
from jaxepi.solvers.equilibria.coarse_grid import CoarseGrid, coarse_grid_of
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.fused_stability import HEALTHY, FusedStability, repays_fusing
from jaxepi.solvers.equilibria.reproduction import reproduction_number
from jaxepi.solvers.equilibria.roots import Root, host_bytes, run_at_roots
from jaxepi.solvers.equilibria.sliding import Slides, sliding_equilibria
from jaxepi.solvers.equilibria.statics import Statics, StaticsAtRoot, Thresholds

REPRODUCTION_NUMBER = "reproduction_number"
"""Its name in a result."""
_STATUSES = np.full(len(Reason), Status.NOT_CONVERGED, "int8")
_STATUSES[[Reason.NONE, Reason.JACOBIAN_NOT_FINITE]] = Status.OK, Status.DIVERGED
"""For each `Reason`."""
_BYTES_AT_ONCE = 192 << 20
"""Of the host's memory, for the cells that it treats one step at a time."""


class Findings(NamedTuple):
    values: Arrays
    """By the names of the result, with `status` among them."""
    reason: Int[np.ndarray, " cell"]


@dataclass(frozen=True)
class StabilitySolver:
    request: StabilityRequest
    reproduction: bool
    grid_shape: tuple[int, ...]

    def solve(self, cells: Cells, device: Device, precision: str) -> Findings:
        system = self.request.system
        if triggers(system).positions:
            return self._in_general(cells, device)
        if is_small_and_closed(system) and not (system.n_conserved or self.reproduction):
            return self._from_closed_forms(cells, device, precision)
        coarse = coarse_grid_of(cells)
        if coarse and repays_fusing(system, device, math.prod(self.grid_shape)) and coarse.node_equilibria:
            return self._from_coarse_grid(coarse, cells, device)
        return self._in_general(cells, device)

    def _from_coarse_grid(self, coarse: CoarseGrid, cells: Cells, device: Device) -> Findings:
        nearest = rows(device.upload(coarse.node_equilibria), coarse.nodes.nearest(cells))
        values = device.run(FusedStability(self.request, self.reproduction), cells, nearest)
        findings = writable(Findings(values, np.zeros(cells.count, "int8")))
        if self.reproduction:
            self._add_reproduction_number(findings, cells, device, findings.values.pop(HEALTHY)[:, None])
        redo(findings, values["status"] == Status.PENDING, cells, partial(self._in_general, device=device))
        return findings

    def _from_closed_forms(self, cells: Cells, device: Device, precision: str) -> Findings:
        kernel = ClosedSpectra(self.request, 0 if device.is_gpu else rows_of_tile(self.grid_shape))
        findings = Findings(device.run(kernel, cells, dtype=precision), np.zeros(cells.count, "int8"))
        if findings.values["status"].min() == Status.PENDING:
            findings = writable(findings)
            self._settle_doubts(findings, cells, device, precision)
        return findings

    def _settle_doubts(self, findings: Findings, cells: Cells, device: Device, precision: str) -> None:
        """By LAPACK, in place. In float64 only the verdicts were in doubt, and not the states."""
        request, doubtful = self.request, np.flatnonzero(findings.values["status"] == Status.PENDING)
        statics = Statics((), ()) if precision == "float64" else request.statics
        request = replace(request, statics=statics, thresholds=(), kept=tuple(dict.fromkeys((*request.kept, "exists"))))
        careful = replace(self, request=request, grid_shape=())
        values, findings.reason[doubtful] = careful._in_general(cells.take(doubtful), device)
        at, slot = np.nonzero(~values["exists"])
        for name, array in findings.values.items():
            if name in values:
                array[doubtful] = values[name]
            elif name not in self.request.thresholds:
                array[doubtful[at], slot] = np.nan

    def _in_general(self, cells: Cells, device: Device) -> Findings:
        most = max(1, _BYTES_AT_ONCE // host_bytes(self.request.system))
        return in_batches(most, cells, partial(self._step_by_step, device=device))

    def _step_by_step(self, cells: Cells, device: Device) -> Findings:
        request, system = self.request, self.request.system
        roots, reason = find_equilibria(system, cells, device)
        on_device, values = suits_device(system, math.prod(self.grid_shape)), self._blank(cells.count)
        equilibria, reason, isolated = [], reason.astype("int8"), np.ones(cells.count, bool)
        slides = sliding_equilibria(system, cells, device, roots) if triggers(system).positions else None
        for k, name in enumerate(request.names):
            slot, is_shown = system.equilibrium_names.index(name), name in request.reported
            with_eigenvalues = is_shown and request.needs_eigenvalues
            equilibria.append(one := _absent(cells.count, len(system.states) * with_eigenvalues))
            if slides:
                self._add_slides(slides, slot, one, {key: x[:, k] for key, x in values.items()} if is_shown else {})
            if not roots.exists[:, slot].any():
                continue
            at = selection(roots.exists[:, slot])
            own, root = cells.take(at), rows(roots, (at, slot))
            verdicts = classify(system, own, device, root, with_eigenvalues, on_device)
            spectra = verdicts.eigenvalues
            put(one, at, Judged(verdicts.n_unstable, verdicts.marginal, verdicts.steerable, spectra.real, spectra.imag))
            isolated[at] &= verdicts.isolated
            reason[one.n_unstable == NoCount.BROKEN] = Reason.JACOBIAN_NOT_FINITE
            for key, array in self._values(own, device, root, name).items() if is_shown else ():
                values[key][at, k] = array
        values |= verdict_variables(request, equilibria)
        values["status"] = _STATUSES.take(reason)
        if "regime" in values:
            values["regime"] = values["regime"] * (reason == Reason.NONE) * (not slides or ~slides.is_incomplete)
        if request.thresholds:
            values |= device.run(Thresholds(system, request.thresholds), cells)
        # A failure comes before a remark on a cell that is `ok`.
        if self.reproduction:
            self._add_reproduction_number(Findings(values, reason), cells, device, roots.state)
        reason[(reason == Reason.NONE) & ~isolated] = Reason.NOT_ISOLATED
        if slides:
            reason[(reason == Reason.NONE) & slides.exists.any(axis=1)] = Reason.SLIDING
        return Findings(values, reason)

    def _add_slides(self, slides: Slides, slot: int, one: Judged, values: Arrays) -> None:
        """Those that have this slot. Their derivatives stay NaN."""
        cell, which = np.nonzero(slides.slot == slot)
        own = rows(slides, (cell, which))
        spectra = own.eigenvalues[:, : one.real.shape[1]]
        put(one, cell, Judged(own.n_unstable, own.marginal, own.steerable, spectra.real, spectra.imag))
        for name in filter(values.__contains__, self.request.statics.quantities):
            values[name][cell] = self.request.system.blocks[name].of(own.values)

    def _add_reproduction_number(self, findings: Findings, cells: Cells, device: Device, states: np.ndarray) -> None:
        values, reason = findings
        values[REPRODUCTION_NUMBER] = numbers = reproduction_number(self.request.system, cells, device, states)
        reason[(reason == Reason.NONE) & np.isnan(numbers)] = Reason.NO_REPRODUCTION_NUMBER

    def _blank(self, count: int) -> Arrays:
        blocks, statics = self.request.system.blocks, self.request.statics
        shapes = {name: blocks[name].shape for name in statics.quantities}
        shapes |= {f"d{quantity}_d{name}": blocks[quantity].shape for quantity, name in statics.derivatives}
        return {name: np.full((count, len(self.request.reported), *shape), np.nan) for name, shape in shapes.items()}

    def _values(self, cells: Cells, device: Device, root: Root, name: str) -> Arrays:
        system, statics = self.request.system, self.request.statics
        states = () if system.counters else tuple(name for name in statics.quantities if name in system.model.states)
        values = {quantity: system.blocks[quantity].of(root.state) for quantity in states}
        statics = replace(statics, quantities=tuple(name for name in statics.quantities if name not in states))
        if statics.quantities or statics.derivatives:
            closed = name if system.model.equilibria and statics.derivatives else None
            values |= run_at_roots(device, StaticsAtRoot(system, statics, closed), cells, root)
        return values


def _absent(count: int, modes: int) -> Judged:
    real, imaginary = np.full((2, count, modes), np.nan)
    return Judged(np.full(count, NoCount.ABSENT, "int16"), np.zeros(count, bool), np.ones(count, bool), real, imaginary)
