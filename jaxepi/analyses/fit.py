"""The verb `fit`: the parameters under which the data are likeliest, with their errors and the fitted paths."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import qmc

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.analyses.declarations import declare_schedule, solver_of, tolerance_of
from jaxepi.analyses.estimates import Estimates
from jaxepi.analyses.misfits import Diagnosis
from jaxepi.analyses.series import Data
from jaxepi.categories import Reason, Status
from jaxepi.engine.cells import Cells, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import POSITION, Grid
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.logs import log
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.model import INITIAL
from jaxepi.numerics.ode.termination import has_arrived
from jaxepi.numerics.statistics.likelihoods import LIKELIHOODS, POISSON_DISPERSION
from jaxepi.results.summaries import unidentified
from jaxepi.results.words import CURVE, DIAGRAM, FITTED, MISFIT, TOTAL_FALLS, words
from jaxepi.solvers.fits.kernels import FitSetting, Fitted, FittedPoint, ScanLikelihood, ScoringResult, ScoringRound
from jaxepi.solvers.fits.search import LikelihoodSearch
from jaxepi.solvers.fits.uncertainty import uncertainty
from jaxepi.solvers.parameters import values_of
from jaxepi.solvers.paths.pure import PurePath, pure_path
from jaxepi.solvers.paths.records import control_of, ending

_SCAN_PER_ESTIMATE, _MOST_SCANNED, _SCAN_OF_SADDLES = 32, 1024, 16
_REACHED = 1e-4
"""The squared distance from the optimum, in standard errors, that `ok` needs."""
_CURVE_TIMES, _MOST_CURVES = 200, 12
_CURVE_TIME = DIAGRAM + "time"
_CLIMBS_IN_A_BATCH = 1024
_MOST_POINTS, _BYTES_PER_POINT = 1 << 20, 40


class FitAnalysis(ModelAnalysis):
    def __init__(
        self,
        setup: Setup,
        data: Any = None,
        estimate: Mapping[str, tuple[float, float]] | None = None,
        likelihood: str = "normal",
        schedule: Mapping[str, Any] | None = None,
        starts: int = 8,
        scan: int | None = None,
        iterations: int = 256,
        rtol: float | None = None,
        solver: Any = "tsit5",
        max_steps: int | None = None,
        diagram: bool | None = None,
        **of_data: Any,
    ) -> None:
        super().__init__(setup)
        if data is None:
            raise InputError("fit needs data: a table with a column 'time', and one for each state that was observed.")
        if not estimate:
            raise InputError(
                f"fit needs something to estimate, with its range, such as {next(iter(self.parameters))}=0.1:5."
            )
        steps = self.by_parameter(schedule or {}, "schedule")
        self.estimates = Estimates(self, estimate, declare_schedule(self, steps))
        self.schedule, self.elements, self.box = self.estimates.schedule, self.estimates.elements, self.estimates.box
        self.likelihood, self.solver = LIKELIHOODS[likelihood], solver_of(solver).for_derivatives()
        self.data = Data(self, data, DataSettings(self.likelihood.is_of_counts, setup.encoding, **of_data))
        self.diagnosis, self.own_reasons = Diagnosis(self.data, self.system, self.likelihood), (MISFIT, TOTAL_FALLS)
        self._is_hopeless = np.zeros(len(self.data.values), bool)
        """For each series, whether its data are impossible whatever the estimates."""
        self.rtol, self.max_steps = tolerance_of(self.model, rtol, self.solver), max_steps
        self.starts, self.iterations = starts, iterations
        self.points = self._scan_points(scan, setup.seed)
        self.batch = 1 if self.model.jump else max(1, _CLIMBS_IN_A_BATCH // self.cost_of_states // starts)
        if diagram is None:
            diagram = not setup.has_grid and len(self.data.values) <= _MOST_CURVES
        self.options = {"data": self.data.description, "estimate": self.estimates.ranges, "likelihood": likelihood}
        self.options |= {
            "schedule": steps or None,
            "starts": starts,
            "scan": len(self.points),
            "iterations": iterations,
        }
        self.options |= {"rtol": self.rtol, "solver": self.solver.name, "max_steps": max_steps, "diagram": diagram}
        self._declare_variables(diagram)
        self._path: PurePath | None = None

    def _scan_points(self, count: int | None, seed: int) -> np.ndarray:
        """A power of two of them, at which Sobol's sequence is even."""
        usual = _SCAN_OF_SADDLES if self.model.jump else min(_SCAN_PER_ESTIMATE * len(self.elements), _MOST_SCANNED)
        count = max(count or usual, self.starts - 1)
        if count > _MOST_POINTS:
            raise InputError(f"scan and starts take up to {_MOST_POINTS:,} points; got {count:,}.")
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(qmc.Sobol(len(self.elements), rng=seed).random_base2((count - 1).bit_length()))

    def _declare_variables(self, diagram: bool) -> None:
        self.add("loglikelihood", Variable("log likelihood"))
        self.add("n_observations", Variable("observations that are not missing", dtype="int32"))
        for k, name in enumerate(self.data.names):
            if spread := self.likelihood.spread_name:
                self.add(f"{spread}_{name}", self.data.label(k, f"{spread} of the observed ", ()))
            self.add(FITTED + name, self.data.label(k, "", ("time",)))
            self.add(f"{FITTED}{name}_se", self.data.label(k, "standard error of the fitted ", ("time",)))
        for name, entry in self.quantities.items():
            self.add(name, labelled(entry, ("time",)))
        self.curves = [
            k for k, is_rise in enumerate(self.data.is_rise) if diagram and not (is_rise or self.model.is_map)
        ]
        self.add_dimension(_CURVE_TIME, np.linspace(0, self.data.times[-1], _CURVE_TIMES), "time", "t")
        for k in self.curves:
            self.add(CURVE + self.data.names[k], self.data.label(k, "", (_CURVE_TIME,)))
            self.add(f"{CURVE}{self.data.names[k]}_se", self.data.label(k, "standard error of ", (_CURVE_TIME,)))

    @property
    def working_bytes(self) -> int:
        climbs = max(self.starts, 2 * len(self.elements))
        return _BYTES_PER_POINT * len(self.points) + 3 * climbs * (
            self.data.values[0].nbytes + 8 * len(self.elements) ** 2
        )

    def lay_out(self, grid: Grid) -> None:
        super().lay_out(grid)
        varied = [name for axis in grid.axes for name in axis.columns]
        moving, initial = {split_element(name)[0] for name in (*self.controlled, *varied)}, dict[int, float]()
        for state in self.model.states:
            if INITIAL + state in grid.fixed.keys() - moving:
                values = values_of(self.system, Cells(1, {}, grid.fixed), INITIAL + state)
                initial |= dict(zip(self.system.blocks[state].positions, values.ravel().tolist(), strict=True))
        self._is_hopeless = self.diagnosis.impossible_from_the_start(initial)

    @property
    def needs_preview(self) -> bool:
        return bool(self.model.jump)

    def preview(self, grid: Grid, device: Device) -> None:
        """Whether a saddle path ends on a continuum is seen in one cell."""
        example = grid.draw(1).without([POSITION]).take(slice(1))
        self._path = self._pure_path(example, device) if example.count else None

    def _pure_path(self, example: Cells, device: Device) -> PurePath:
        positions = tuple(sorted(set(self.data.positions)))
        return pure_path(self.system, self.schedule, positions, self.solver, (example, replace(device, hasty=True)))

    def remark(self, result: xr.Dataset) -> None:
        if self.reason_key in result:
            reasons = words(result[self.reason_key]).values.reshape(len(self.data.values), -1)
            self.diagnosis.adopt(np.indices(reasons.shape)[0].ravel(), reasons.ravel())
        self.diagnosis.warn()
        if counts := unidentified(result):
            cells = result["status"].size
            names = [name + f" (in {count:,} of {cells:,} cells)" * (cells > 1) for name, count in counts.items()]
            log.warning(f"The data do not identify {', '.join(names)}, so the standard error is infinite.")

    def solve(self, cells: Cells, device: Device) -> Arrays:
        valid = self.schedule.is_valid(cells, self.system.time_domain, self.estimates.free_dates)
        return self.where_valid(valid, cells, lambda cells: self._compute(cells, device))

    def _setting(self, stops: np.ndarray) -> FitSetting:
        observed_at = np.searchsorted(stops, self.data.observed_times).astype("int32")
        return FitSetting(self.box, control_of(stops, self.rtol, self.max_steps), observed_at)

    def _kernel_fields(self, path: PurePath, stops: np.ndarray) -> tuple[Any, ...]:
        columns = tuple(zip(map(path.quantities.index, self.data.positions), self.data.is_rise, strict=True))
        return path, self.elements, len(stops), self.likelihood, columns

    def _compute(self, cells: Cells, device: Device) -> Arrays:
        index, cells = self.data.index(cells), cells.without([POSITION])
        path, cells = self._path or self._pure_path(cells.take(slice(1)), device), self.schedule.packed(cells)
        arrays, counts = self.blank(cells.count), np.isfinite(self.data.values[index]).sum(axis=2)
        status, reason = np.full(cells.count, Status.INVALID), np.full(cells.count, Reason.TOO_FEW_OBSERVATIONS)
        # A column that can be met exactly has no spread left, and an unbounded likelihood.
        is_short = (counts > 0) & (counts <= len(self.elements)) & bool(self.likelihood.spread_name)
        is_hopeless = self._is_hopeless[index]
        status[is_hopeless], reason[is_hopeless] = Status.NO_SOLUTION, Reason.DATA_IMPOSSIBLE
        if (at := np.flatnonzero(counts.any(axis=1) & ~is_short.any(axis=1) & ~is_hopeless)).size:
            status[at], reason[at], found, own = self._fit(path, cells.take(at), index[at], device)
            for name in arrays.keys() & own.keys():
                arrays[name][at[found]] = own[name]
        return arrays | {"status": status, self.reason_key: reason, "n_observations": counts.sum(axis=1)}

    def _fit(
        self, path: PurePath, cells: Cells, index: np.ndarray, device: Device
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Arrays]:
        """Each cell's status and reason, the positions of those that have estimates, and their variables."""
        stops = self.data.stops
        fields, series = self._kernel_fields(path, stops), self.data.series(index, stops)
        scan, climb = ScanLikelihood(*fields), ScoringRound(*fields)
        search = LikelihoodSearch(scan, climb, self._setting(stops), self.points, self.starts, self.iterations)
        peaks = search.run(cells, series, device)
        status, reason = self._verdicts(peaks.best)
        if (at := np.flatnonzero(reason == Reason.DATA_IMPOSSIBLE)).size:
            x = self.box.out(peaks.best.position.u[at])
            means = self._paths(path, cells.take(at), index[at], (x, np.zeros((*x.shape, x.shape[1]))), device)[1]
            self.diagnosis.note_impossible(index[at], means)
        found = np.flatnonzero(np.isfinite(peaks.best.loss) & peaks.best.is_possible)
        if not found.size:
            return status, reason, found, {}
        cells, (peaks, series, index) = cells.take(found), rows((peaks, series, index), found)
        errors = uncertainty(
            peaks, self.box, lambda at, u: search.slopes_at(cells.take(at), rows(series, at), u, device)
        )
        u, is_ok = peaks.best.position.u, status[found] == Status.OK
        reason[found[is_ok & ((u == 0) | (u == 1)).any(axis=1)]] = Reason.ESTIMATE_AT_BOUND
        reason[found[is_ok & ~errors.is_identified.all(axis=1)]] = Reason.NOT_IDENTIFIED
        factor = errors.factor * np.where(is_ok[:, None], self.box.stretch(u), np.nan)[:, :, None]
        arrays = self.estimates.arrays(u, errors._replace(factor=factor)) | self._likelihoods(peaks.best, series.values)
        needs_paths = self._has_paths or self.diagnosis.may_fall(index)
        paths, expected = (
            self._paths(path, cells, index, (self.box.out(u), factor), device) if needs_paths else ({}, None)
        )
        signs = self.diagnosis.reasons(index, peaks.best, expected)
        for code, word in enumerate(self.own_reasons, len(Reason)):
            reason[found[is_ok & (signs == word)]] = code
        return status, reason, found, arrays | paths

    def _verdicts(self, best: ScoringResult) -> tuple[np.ndarray, np.ndarray]:
        """Where no start had a likelihood, the cause is that of the cell's own values."""
        (status, _, reason), has_path = ending(best.flag), has_arrived(best.flag)
        for failed, word, cause in (
            (~(best.decrement <= _REACHED + best.blur), Status.NOT_CONVERGED, Reason.OPTIMUM_NOT_REACHED),
            (~best.is_possible, Status.NO_SOLUTION, Reason.DATA_IMPOSSIBLE),
            (~np.isfinite(best.loss), Status.DIVERGED, Reason.OBJECTIVE_NOT_FINITE),
        ):
            status[failed & has_path], reason[failed & has_path] = word, cause
        return status, reason

    def _likelihoods(self, best: ScoringResult, values: np.ndarray) -> Arrays:
        arrays = {"loglikelihood": np.nansum(self.likelihood.constant(values), axis=(1, 2)) - best.loss}
        spreads = np.where(np.isnan(values).all(axis=2), np.nan, best.spread)
        if self.likelihood.is_of_counts:
            spreads = np.where(spreads > POISSON_DISPERSION / 2, np.inf, spreads)
        return arrays | {
            f"{self.likelihood.spread_name}_{name}": spreads[:, k] for k, name in enumerate(self.data.names)
        }

    @property
    def _has_paths(self) -> bool:
        return any({"time", _CURVE_TIME} & set(variable.dims) for variable in self.variables.values())

    def _paths(
        self, path: PurePath, cells: Cells, index: np.ndarray, estimates: tuple[np.ndarray, np.ndarray], device: Device
    ) -> tuple[Arrays, np.ndarray]:
        """The variables that lie on a time, and what the model expects of each observation."""
        data, fine = self.data, self.coords[_CURVE_TIME][0] if self.curves else np.zeros(1)
        observed = [split_element(self.system.quantities[k])[0] for k in data.positions]
        names = [name for name in self.quantities if self.wants(name) or name in observed]
        path, stops = replace(path, quantities=self.system.positions(names)), np.union1d(data.stops, fine)
        setting, once = self._setting(stops), slice(None, None, data.replicates)
        fitted = device.run(
            Fitted(*self._kernel_fields(path, stops)),
            cells,
            FittedPoint(data.series(index, stops), *estimates),
            setting,
        )
        arrays = self.by_quantity(fitted.saved[:, :, setting.observed_at[once]].swapaxes(1, 2), names=names)
        has_row = np.where(np.isnan(data.observations.since[index]), np.nan, 1.0)
        for k, name in enumerate(data.names):
            own = has_row if data.is_rise[k] else 1.0
            arrays[FITTED + name] = own * fitted.means[:, k, once]
            arrays[f"{FITTED}{name}_se"] = own * fitted.errors[:, k, once]
        for k in self.curves:
            at, name = np.searchsorted(stops, fine), CURVE + data.names[k]
            arrays[name] = fitted.saved[:, path.quantities.index(data.positions[k]), at]
            arrays[f"{name}_se"] = fitted.saved_errors[:, k, at]
        return arrays, fitted.means
