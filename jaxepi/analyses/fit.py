"""The verb `fit`: the parameters under which the data are likeliest, with their errors and the fitted paths."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Self

import numpy as np
import xarray as xr
from scipy.stats import qmc

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.builder import AnalysisBuilder, Setup, labelled
from jaxepi.analyses.declarations import declare_schedule, solver_of, tolerance_of
from jaxepi.analyses.estimates import Estimates
from jaxepi.analyses.misfits import Diagnosis
from jaxepi.analyses.series import Data
from jaxepi.categories import Reason, Status
from jaxepi.engine.cells import Cells, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import POSITION
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs import defaults
from jaxepi.inputs.axes import Range
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.options import Steps, WantedRows
from jaxepi.logs import log
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.model import INITIAL
from jaxepi.numerics.ode.termination import has_arrived
from jaxepi.numerics.statistics.likelihoods import LIKELIHOODS, POISSON_DISPERSION, Likelihood
from jaxepi.results.summaries import unidentified
from jaxepi.results.words import CURVE, DIAGRAM, FITTED, MISFIT, TOTAL_FALLS, words
from jaxepi.solvers.fits.kernels import FitSetting, Fitted, FittedPoint, ScanLikelihood, ScoringResult, ScoringRound
from jaxepi.solvers.fits.search import LikelihoodSearch
from jaxepi.solvers.fits.uncertainty import uncertainty
from jaxepi.solvers.parameters import values_of
from jaxepi.solvers.paths.pure import PurePath, pure_path
from jaxepi.solvers.paths.records import control_of, verdicts_of

_MOST_SCANNED = 1024
"""The most points that a scan has by default."""
_SCAN_OF_SADDLES = 16
"""The default in all where each point needs a saddle path."""
_MOST_POINTS = 1 << 20
"""That a request may ask to scan."""
_BYTES_PER_POINT = 40
"""What the host holds of a scanned point."""
_REACHED = 1e-4
"""The squared distance from the optimum, in standard errors, that `ok` needs."""
_CURVE_TIMES = 200
"""Along a fitted curve that is stored for the figure."""
_MOST_CURVES = 12
"""The most series whose curves are stored by default."""
_CURVE_TIME = DIAGRAM + "time"
"""The dimension of those curves."""
_OWN_REASONS = (MISFIT, TOTAL_FALLS)
"""Their codes follow those of `Reason`."""
_SEARCHES_IN_A_BATCH = 1024
"""So many local searches are a fair piece of work."""


@dataclass(frozen=True)
class FitOptions:
    data: object
    estimate: Mapping[str, Range] | None
    likelihood: str
    columns: Mapping[str, str] | None
    where: Mapping[str, WantedRows] | None
    origin: object
    per: object
    repeats: str | None
    negative: str | None
    decimal: str | None
    date_format: str | None
    schedule: Mapping[str, Steps] | None
    starts: int
    scan: int | None
    iterations: int
    rtol: float | None
    solver: object
    max_steps: int | None
    diagram: bool | None

    def data_settings(self, are_counts: bool, encoding: str | None) -> DataSettings:
        return DataSettings(
            are_counts=are_counts,
            encoding=encoding,
            columns=self.columns or {},
            where=self.where or {},
            origin=self.origin,
            per=self.per,
            repeats=self.repeats,
            negative=self.negative,
            decimal=self.decimal,
            date_format=self.date_format,
        )


class FitAnalysis(ModelAnalysis):
    _path: PurePath | None = None
    """From the preview, for a model with jump variables."""

    def __init__(self, setup: Setup, options: FitOptions) -> None:
        builder, shared, self.options = AnalysisBuilder(setup), setup.shared, options
        if options.data is None:
            raise InputError("fit needs data: a table with a column 'time', and one for each state that was observed.")
        if not options.estimate:
            raise InputError(
                f"fit needs something to estimate, with its range, such as {next(iter(builder.parameters))}=0.1:5."
            )
        steps = builder.parameters.by_own_name(options.schedule or {}, "schedule")
        self.estimates = Estimates(builder, options.estimate, declare_schedule(builder, steps))
        self.schedule, self.elements, self.box = self.estimates.schedule, self.estimates.elements, self.estimates.box
        self.likelihood, self.solver = LIKELIHOODS[options.likelihood], solver_of(options.solver).for_derivatives()
        self.data = Data(builder, options.data, options.data_settings(self.likelihood.is_of_counts, shared.encoding))
        self.rtol = tolerance_of(builder.model, options.rtol, self.solver)
        self.points = self._scan_points(bool(builder.model.jump), shared.seed)
        diagram = options.diagram
        if diagram is None:
            diagram = not shared.has_grid and len(self.data.values) <= _MOST_CURVES
        has_curves = diagram and not setup.system.time_domain.is_discrete
        self.curves = tuple(k for k, is_rise in enumerate(self.data.is_rise) if has_curves and not is_rise)
        self._declare_variables(builder)
        super().__init__(builder)
        self.batch = 1 if self.model.jump else max(1, _SEARCHES_IN_A_BATCH // self.cost_of_states // options.starts)
        self.diagnosis = Diagnosis(self.data, self.system, self.likelihood)
        """A log of what the cells show. No value in the result depends on what it has gathered."""
        self._is_impossible = self.diagnosis.impossible_from_the_start(self._fixed_initial_values())
        """For each series, whether its data are impossible whatever the estimates."""
        self.recorded = MappingProxyType(
            {
                "data": self.data.description,
                "estimate": self.estimates.ranges,
                "likelihood": options.likelihood,
                "schedule": steps or None,
                "starts": options.starts,
                "scan": len(self.points),
                "iterations": options.iterations,
                "rtol": self.rtol,
                "solver": self.solver.name,
                "max_steps": options.max_steps,
                "diagram": diagram,
            }
        )

    def _scan_points(self, has_jumps: bool, seed: int) -> np.ndarray:
        """A power of two of them, at which Sobol's sequence is even."""
        usual = _SCAN_OF_SADDLES if has_jumps else min(defaults.POINTS_PER_ESTIMATE * len(self.elements), _MOST_SCANNED)
        count = max(self.options.scan or usual, self.options.starts - 1)
        if count > _MOST_POINTS:
            raise InputError(f"scan and starts take up to {_MOST_POINTS:,} points; got {count:,}.")
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(qmc.Sobol(len(self.elements), rng=seed).random_base2((count - 1).bit_length()))

    def _declare_variables(self, builder: AnalysisBuilder) -> None:
        builder.own_reasons = _OWN_REASONS
        builder.add("loglikelihood", Variable("log likelihood"))
        builder.add("n_observations", Variable("observations that are not missing", dtype="int32"))
        for k, name in enumerate(self.data.names):
            if spread := self.likelihood.spread_name:
                builder.add(f"{spread}_{name}", self.data.label(k, f"{spread} of the observed ", ()))
            builder.add(FITTED + name, self.data.label(k, "", ("time",)))
            builder.add(f"{FITTED}{name}_se", self.data.label(k, "standard error of the fitted ", ("time",)))
        for name, entry in builder.quantities.items():
            builder.add(name, labelled(entry, ("time",)))
        builder.add_dimension(_CURVE_TIME, np.linspace(0, self.data.times[-1], _CURVE_TIMES), "time", "t")
        for k in self.curves:
            builder.add(CURVE + self.data.names[k], self.data.label(k, "", (_CURVE_TIME,)))
            builder.add(f"{CURVE}{self.data.names[k]}_se", self.data.label(k, "standard error of ", (_CURVE_TIME,)))

    @property
    def working_bytes(self) -> int:
        searches = max(self.options.starts, 2 * len(self.elements))
        return _BYTES_PER_POINT * len(self.points) + 3 * searches * (
            self.data.values[0].nbytes + 8 * len(self.elements) ** 2
        )

    def _fixed_initial_values(self) -> dict[int, float]:
        """Those that all cells share and no estimate moves, by the state's position."""
        grid = self.grid
        varied = [name for axis in grid.axes for name in axis.columns]
        moving, initial = {split_element(name)[0] for name in (*self.controlled, *varied)}, dict[int, float]()
        for state in self.model.states:
            if INITIAL + state in grid.fixed.keys() - moving:
                values = values_of(self.system, Cells(1, {}, grid.fixed), INITIAL + state)
                initial |= dict(zip(self.system.blocks[state].positions, values.ravel().tolist(), strict=True))
        return initial

    @property
    def needs_preview(self) -> bool:
        return bool(self.model.jump)

    def previewed(self, device: Device) -> Self:
        """Whether a saddle path ends on a continuum is seen in one cell."""
        example = self.grid.draw(1).without([POSITION]).take(slice(1))
        return self._replace(_path=self._pure_path(example, device)) if example.count else self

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
        return FitSetting(self.box, control_of(stops, self.rtol, self.options.max_steps), observed_at)

    def _kernel_fields(
        self, path: PurePath, stops: np.ndarray
    ) -> tuple[PurePath, tuple[str, ...], int, Likelihood, tuple[tuple[int, bool], ...]]:
        columns = tuple(zip(map(path.quantities.index, self.data.positions), self.data.is_rise, strict=True))
        return path, self.elements, len(stops), self.likelihood, columns

    def _compute(self, cells: Cells, device: Device) -> Arrays:
        index, cells = self.data.index(cells), cells.without([POSITION])
        path, cells = self._path or self._pure_path(cells.take(slice(1)), device), self.schedule.packed(cells)
        arrays, counts = self.blank(cells.count), np.isfinite(self.data.values[index]).sum(axis=2)
        status, reason = np.full(cells.count, Status.INVALID), np.full(cells.count, Reason.TOO_FEW_OBSERVATIONS)
        # A column that can be met exactly has no spread left, and an unbounded likelihood.
        is_short = (counts > 0) & (counts <= len(self.elements)) & bool(self.likelihood.spread_name)
        is_impossible = self._is_impossible[index]
        status[is_impossible], reason[is_impossible] = Status.NO_SOLUTION, Reason.DATA_IMPOSSIBLE
        if (at := np.flatnonzero(counts.any(axis=1) & ~is_short.any(axis=1) & ~is_impossible)).size:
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
        scan, scoring = ScanLikelihood(*fields), ScoringRound(*fields)
        search = LikelihoodSearch(
            scan, scoring, self._setting(stops), self.points, self.options.starts, self.options.iterations
        )
        multistart = search.run(cells, series, device)
        status, reason = self._verdicts(multistart.best)
        if (at := np.flatnonzero(reason == Reason.DATA_IMPOSSIBLE)).size:
            x = self.box.out(multistart.best.position.u[at])
            means = self._paths(path, cells.take(at), index[at], (x, np.zeros((*x.shape, x.shape[1]))), device)[1]
            self.diagnosis.note_impossible(index[at], means)
        found = np.flatnonzero(np.isfinite(multistart.best.loss) & multistart.best.is_possible)
        if not found.size:
            return status, reason, found, {}
        cells, (multistart, series, index) = cells.take(found), rows((multistart, series, index), found)
        errors = uncertainty(
            multistart, self.box, lambda at, u: search.gradients_at(cells.take(at), rows(series, at), u, device)
        )
        u, is_ok = multistart.best.position.u, status[found] == Status.OK
        reason[found[is_ok & ((u == 0) | (u == 1)).any(axis=1)]] = Reason.ESTIMATE_AT_BOUND
        reason[found[is_ok & ~errors.is_identified.all(axis=1)]] = Reason.NOT_IDENTIFIED
        factor = errors.factor * np.where(is_ok[:, None], self.box.stretch(u), np.nan)[:, :, None]
        arrays = self.estimates.arrays(u, errors._replace(factor=factor)) | self._likelihoods(
            multistart.best, series.values
        )
        needs_paths = self._has_paths or self.diagnosis.may_fall(index)
        paths, expected = (
            self._paths(path, cells, index, (self.box.out(u), factor), device) if needs_paths else ({}, None)
        )
        signs = self.diagnosis.reasons(index, multistart.best, expected)
        for code, word in enumerate(_OWN_REASONS, len(Reason)):
            reason[found[is_ok & (signs == word)]] = code
        return status, reason, found, arrays | paths

    def _verdicts(self, best: ScoringResult) -> tuple[np.ndarray, np.ndarray]:
        """Where no start had a likelihood, the cause is that of the cell's own values."""
        (status, _, reason), has_path = verdicts_of(best.flag), has_arrived(best.flag)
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
