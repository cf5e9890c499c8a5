"""The verb `tune`: the policy that maximises an objective in each cell, and what it gains."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.analyses import policy_diagrams
from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.analyses.choices import MOST_SCANNED, Choices
from jaxepi.analyses.declarations import declare_schedule, goal_of
from jaxepi.analyses.limits import MAX_PEAK, declare_limits, declare_variables, limit_arrays, peak_limit, unmet
from jaxepi.analyses.optimizers import optimizer_of
from jaxepi.analyses.policy_diagrams import PathDiagram, Rivals
from jaxepi.categories import Bound, Optimum, Reason, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Grid
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.sampling import describe_distribution, draw_sample
from jaxepi.results.words import NOT_MET
from jaxepi.solvers.equilibria.roots import host_bytes
from jaxepi.solvers.objectives.batches import Comparison, Equivalent, fits_one_kernel
from jaxepi.solvers.objectives.limits import Limit
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.policies.dates import stepwise_policies
from jaxepi.solvers.policies.landscape import Landscape
from jaxepi.solvers.policies.optimum import Constants, PolicyOptimiser, whole_values
from jaxepi.solvers.policies.records import BestPolicy

_DRAWS = 32
_BATCH_VALUES, _SADDLE_BATCH_VALUES, _STEADY_BATCH_VALUES = 1 << 14, 1 << 11, 1 << 17
"""How many values of the objective are a fair piece of work."""
_SCHEDULE_COST = 8
"""A schedule's search against the scan of constant policies."""
_SCHEDULE_LANES, _FEW_CELLS_BATCH = 64, 4
_BYTES_PER_VALUE = 100
_BRIEF_EFFORT = 64
"""Values in the first scan."""
_BRIEF_SCHEDULE = 8000
"""Entries in the Hessians of all pieces."""
_FEW_CELLS = 32
"""So few schedules are sooner found one by one than by a kernel with lanes."""
_PREVIEWED = 3
"""The cells of a grid whose paths set the length of a figure."""
_AT_BOUND = 1e-8
"""In the unit box. A search within constraints aims this far inside."""


class _Optimised(NamedTuple):
    landscape: Landscape
    """That of the policies which hold for all time."""
    constants: Constants
    best: BestPolicy


def _only(where: np.ndarray, values: np.ndarray) -> np.ndarray:
    """With NaN in the other cells."""
    return np.where(where.reshape(-1, *(1,) * (values.ndim - 1)), values, np.nan)


class TuneAnalysis(ModelAnalysis):
    def __init__(
        self,
        setup: Setup,
        policy: Mapping[str, tuple[float, float]] | None = None,
        objective: str | None = None,
        pieces: Sequence[float] | None = None,
        schedule: Mapping[str, Any] | None = None,
        require_stable: bool = False,
        max_peak: float | None = None,
        limits: Mapping[str, float] | None = None,
        uncertain: Mapping[str, Any] | None = None,
        draws: int | None = None,
        tail: float | None = None,
        optimizer: Any = None,
        iterations: int = 2000,
        scan: int | None = None,
        diagram: bool | None = None,
    ) -> None:
        super().__init__(setup)
        if not policy:
            example = next(iter(self.model.policies), "NAME")
            raise InputError(f"tune needs a policy with its bounds, such as {example}=0:1.")
        if pieces and schedule:
            raise InputError("Give pieces or schedule, not both. With pieces, every level of the policies is chosen.")
        if require_stable:
            self.refuse_time("require_stable")
        self.pieces, self.require_stable, self.max_peak, self.tail = pieces, require_stable, max_peak, tail or 1.0
        steps = self.by_parameter(schedule or {}, "schedule")
        self.choices = Choices(self, policy, declare_schedule(self, steps), pieces)
        self.policies, self.ranges = self.choices.policies, self.choices.ranges
        self.limits = declare_limits(self, limits or {})
        distributions = self.by_parameter(uncertain or {}, "uncertain")
        if not distributions and (draws or tail):
            raise InputError(f"{'draws' if draws else 'tail'} needs uncertain, which names the parameters to draw.")
        self.draws = self._draw(distributions, draws or _DRAWS, setup.seed)
        self._declare_goal(objective, self.choices.schedule)
        self.stepwise, self.whole_dates = stepwise_policies(self.goal, () if pieces else tuple(self.ranges))
        custom = None if optimizer is None else optimizer_of(optimizer, len(self.ranges) * len(pieces or [0]))
        self.optimiser = PolicyOptimiser(self.choices.scan(scan, self.whole_dates), iterations, custom)
        self._size_work()
        self.options = {
            "policy": self.policies,
            "objective": self.goal.name,
            "pieces": pieces,
            "require_stable": require_stable,
            "max_peak": max_peak,
            "draws": draws,
            "tail": tail,
            "iterations": iterations,
            "scan": self.optimiser.scan.per_axis,
            "uncertain": {name: describe_distribution(each) for name, each in distributions.items()} or None,
            "optimizer": custom and custom.label,
            "diagram": not setup.has_grid if diagram is None else diagram,
        }
        added = {"schedule": steps, "limits": {limit.name: level for limit, level in self.limits.items()}}
        self.options |= {name: given for name, given in added.items() if given}
        self.own_reasons = tuple(limit.parameter + NOT_MET for limit in self.limits)
        self._previewed: _Optimised | None = None
        self._declare_variables()

    def _draw(self, distributions: Mapping[str, Any], count: int, seed: int) -> dict[str, np.ndarray]:
        draws = draw_sample(distributions, count, seed) if distributions else {}
        for name, values in draws.items():
            if name in self.controlled:
                raise InputError(f"The parameter {name!r} is in both {self.controlled[name]} and uncertain.")
            if name in (limit.parameter for limit in self.limits):
                raise InputError(f"{name} cannot be uncertain, since a limit holds in every draw. Vary it instead.")
            if self.model.is_map and name in self.choices.schedule.switches:
                raise InputError(f"{self.model.name} is a map, so its dates are whole periods and cannot be uncertain.")
            if not (domain := self.parameters[name].interval).contains(values).all():
                raise InputError(f"The distribution of {name!r} in uncertain reaches outside its domain {domain}.")
            self.controlled[name] = "uncertain"
        return draws

    def _declare_goal(self, objective: str | None, timetable: Schedule) -> None:
        goal, limited = goal_of(self, objective, timetable), list[Limit](self.limits)
        if self.max_peak is not None:
            if not (self.model.prevalence and goal.follows_path):
                raise InputError("max_peak needs a discounted objective, and a model that names its prevalence.")
            limited.append(peak_limit(self))
        if limited and not goal.follows_path:
            raise InputError(f"limits apply to a path, and {goal.name!r} has neither a discount nor a horizon.")
        is_free = [name in self.ranges or name in self.draws for name in timetable.switches]
        ordered = tuple(k for k in range(len(is_free) - 1) if is_free[k] or is_free[k + 1])
        self.free_dates = [name for name, free in zip(timetable.switches, is_free, strict=True) if free]
        self.goal = replace(
            goal, schedule=replace(timetable, sorts=bool(ordered)), limited=tuple(limited), ordered=ordered
        )

    def _size_work(self) -> None:
        dates = math.prod(len(whole_values(self.ranges[name])) for name in self.whole_dates)
        if not 0 < dates * self.optimiser.scan.size <= MOST_SCANNED:
            raise InputError(
                f"{self.model.name} is a map, so every whole value of {' and '.join(self.whole_dates)} is tried. "
                f"That makes {dates * self.optimiser.scan.size:,} points, and 1 to {MOST_SCANNED:,} are allowed."
            )
        self.effort = dates * self.optimiser.scan.size * self.n_draws * (_SCHEDULE_COST if self.pieces else 1)
        of_paths = _SADDLE_BATCH_VALUES if self.model.jump else _BATCH_VALUES
        self.batch = max(1, (of_paths if self.goal.follows_path else _STEADY_BATCH_VALUES) // self.effort)
        if self.pieces and not self.model.jump:
            entries = len(self.pieces) * self.n_draws * (len(self.system.states) + len(self.ranges)) ** 2
            self.batch = max(self.batch, _SCHEDULE_LANES // self.n_draws)
            self.is_brief = max(entries, self.effort) <= _BRIEF_SCHEDULE
        else:
            self.is_brief &= self.effort <= _BRIEF_EFFORT

    @property
    def n_draws(self) -> int:
        return max(map(len, self.draws.values()), default=1)

    def _declare_variables(self) -> None:
        each = ("piece",) if self.pieces else ()
        self.add_dimension("piece", self.pieces or (), "start of the piece", "t")
        for name in self.policies:
            self.add(name, variable := labelled(self.parameters[name], each, "optimal "))
            self.add(f"{name}_bound", Variable.category(f"the bound at which {name} lies", Bound, variable.dims))
        self.add("welfare", Variable(f"welfare at the optimum ({self.goal.name})", symbol="W"))
        self.add("optimum", Variable.category("whether the whole range was searched", Optimum))
        self.add("residual", Variable("estimated distance from the optimum, in the policy's units"))
        self.add("at_bound", Variable("whether any bound binds", dtype="bool"))
        self.add("baseline_welfare", Variable("welfare of doing nothing"))
        self.add("gain", Variable("welfare over that of doing nothing"))
        if self.goal.objective.equivalent:
            self.add("consumption_equivalent", Variable("gain as a share of consumption"))
        if self.pieces:
            self.add("constant_welfare", Variable("welfare of the best constant policy"))
        if self.max_peak is not None:
            self.add("peak", Variable("peak prevalence"))
        for name in self.policies if self.pieces else ():
            self.add(f"constant_{name}", labelled(self.parameters[name], prefix="best constant "))
        for limit in self.limits:
            declare_variables(self, limit)
        self.diagram = None
        if self.options["diagram"] and self.goal.schedule.names:
            self.diagram = PathDiagram(self, self.goal, ("optimal", *["constant"] * bool(self.pieces), "baseline"))
        if self.options["diagram"] and not self.pieces and len(self.ranges) <= 2 and self.ranges == self.policies:
            policy_diagrams.declare_curves(self, self.ranges, self.goal.name, self.whole_dates)

    def lay_out(self, grid: Grid) -> None:
        super().lay_out(grid)
        if self.pieces and grid.size <= _FEW_CELLS:
            self.optimiser = replace(self.optimiser, has_few_cells=True)
            self.batch = min(self.batch, _FEW_CELLS_BATCH)

    @property
    def working_bytes(self) -> int:
        """The scan's values, the equilibria behind each where the host needs those, and a schedule's search."""
        on_host = self.require_stable or not fits_one_kernel(self.goal)
        per_piece = _BYTES_PER_VALUE * self.n_draws * (len(self.system.states) + 4) * len(self.ranges)
        per_value = _BYTES_PER_VALUE + 4 * host_bytes(self.system) * on_host
        return self.effort * per_value + len(self.pieces or ()) * per_piece

    @property
    def needs_preview(self) -> bool:
        return self.diagram is not None and self.wants(*self.diagram.names)

    def preview(self, grid: Grid, device: Device) -> None:
        """How long the figure's time axis must be is known only from the optimum."""
        assert self.diagram
        cells = grid.draw(min(grid.size, _PREVIEWED))
        cells = cells.take(np.flatnonzero(self._is_valid(cells)))
        if cells.count:
            solution = self._optimise(cells, device)
            self.diagram.fit_time(self._rivals(solution), device)
            self._previewed = solution if grid.size == 1 else None

    def __getstate__(self) -> dict[str, Any]:
        """A solution holds its device, which stays with this process."""
        return {**vars(self), "_previewed": None}

    def _is_valid(self, cells: Cells) -> np.ndarray:
        return self.goal.schedule.is_valid(cells, self.system.time_domain, self.free_dates)

    def solve(self, cells: Cells, device: Device) -> Arrays:
        return self.where_valid(
            self._is_valid(cells), cells, lambda cells: self._arrays(self._previewed or self._optimise(cells, device))
        )

    def _optimise(self, cells: Cells, device: Device) -> _Optimised:
        if self.max_peak is not None:
            cells = replace(cells, fixed={**cells.fixed, MAX_PEAK: self.max_peak})
        domains = {name: self.parameters[name].interval for name in self.ranges}
        whole = Landscape(self.goal, cells, device, self.ranges, domains, self.draws, self.tail, self.require_stable)
        landscape = whole
        if self.pieces:
            landscape = replace(
                whole, goal=replace(self.goal, schedule=Schedule()), cells=cells.without(self.goal.schedule.places)
            )
        preferred = self.choices.mildest(cells)
        if self.whole_dates:
            constants = self.optimiser.with_whole_dates(landscape, preferred, self.whole_dates)
        else:
            constants = self.optimiser.constant(landscape, preferred)
        best = self.optimiser.schedule(whole, preferred, constants) if self.pieces else constants.best
        return _Optimised(landscape, constants, best)

    def _policies(self, landscape: Landscape, x: np.ndarray) -> np.ndarray:
        """In their own units, with a column for each element and piece."""
        count, size = x.shape
        policies = landscape.terms.policies(x.reshape(count, len(self.ranges), -1).swapaxes(1, 2))
        policies = np.where(np.isin(list(self.ranges), self.whole_dates), np.round(policies), policies)
        return policies.swapaxes(1, 2).reshape(count, size)

    def _arrays(self, solution: _Optimised) -> Arrays:
        landscape, constants, best = solution
        found, is_ok = np.isfinite(best.welfare), best.status == Status.OK
        has_constant, x = np.isfinite(constants.best.welfare), _only(found, best.x)
        bounds = np.select([x < _AT_BOUND, x > 1 - _AT_BOUND], [Bound.LOWER, Bound.UPPER], Bound.NONE)
        is_global = constants.is_whole & (not (self.pieces or self.stepwise))
        arrays = {
            "status": best.status,
            "welfare": _only(found, best.welfare),
            "constant_welfare": _only(has_constant, constants.best.welfare),
            "optimum": np.where(is_global, Optimum.GLOBAL, Optimum.LOCAL) * is_ok,
            "residual": _only(found, best.residual),
            "at_bound": bounds.any(axis=1),
        }
        arrays |= self.choices.by_policy(self._policies(landscape, x), "{}", bool(self.pieces))
        arrays |= self.choices.by_policy(bounds, "{}_bound", bool(self.pieces))
        if self.pieces:
            constant = landscape.terms.policies(_only(has_constant, constants.best.x))
            arrays |= self.choices.by_policy(constant, "constant_{}", per_piece=False)
        if self.goal.limits:
            arrays |= limit_arrays(
                self.goal.limits, landscape.cells, _only(found, best.reached), _only(is_ok, best.prices)
            )
        if self.wants(self.reason_key):
            arrays[self.reason_key] = self._reasons(solution)
        if self.wants("baseline_welfare", "gain", "consumption_equivalent"):
            arrays |= self._gains(landscape, arrays["welfare"])
        if self.wants("curve_welfare", "curve_allowed"):
            arrays |= policy_diagrams.curves(self, landscape)
        if self.diagram and self.needs_preview:
            exists = {"optimal": found, "constant": has_constant, "baseline": np.ones_like(found)}
            for rival, cells in self._rivals(solution).items():
                arrays |= {
                    name: _only(exists[rival], x)
                    for name, x in self.diagram.paths(rival, cells, landscape.device).items()
                }
        return arrays

    def _reasons(self, solution: _Optimised) -> np.ndarray:
        """Where no policy had a value, the cause is that of the policy in the middle of the box."""
        landscape, constants, best = solution
        reasons = np.where(best.status == Status.OK, Reason.NONE, Reason.OPTIMUM_NOT_REACHED)
        if (at := np.flatnonzero(~np.isfinite(best.welfare))).size:
            cause = landscape.at(at, np.full((at.size, len(self.ranges)), 0.5), rough=not self.goal.limits).reason
            # Paths that all leave the model's domain are infeasible too, but no limit is to blame.
            had_no_path = (
                (cause != Reason.NONE) & np.isinf(constants.least_reached[at]).any(axis=1) & np.isnan(best.x[at, 0])
            )
            is_constrained = (best.status[at] == Status.INFEASIBLE) & (len(landscape.owners) > 0) & ~had_no_path
            reasons[at] = np.where(is_constrained, Reason.CONSTRAINTS_NOT_MET, np.where(cause, cause, reasons[at]))
        if self.limits:
            blamed = unmet(self.goal.limits, landscape.cells, best.reached, constants.least_reached)
            is_named = (reasons == Reason.CONSTRAINTS_NOT_MET) & (blamed >= 0) & (blamed < len(self.limits))
            reasons[is_named] = len(Reason) + blamed[is_named]
        return reasons

    def _gains(self, landscape: Landscape, welfare: np.ndarray) -> Arrays:
        cells, device = landscape.cells, landscape.device
        idle = replace(landscape, cells=self.choices.with_idle_schedule(cells))
        baseline = idle.at_policies(np.arange(cells.count), self.choices.baseline(cells)).welfare
        baseline = np.where(np.isfinite(baseline), baseline, np.nan)
        arrays = {"baseline_welfare": baseline, "gain": welfare - baseline}
        if self.wants("consumption_equivalent"):
            # No one share of consumption serves if preferences themselves are uncertain.
            first, second = (
                device.run(
                    Equivalent(landscape.goal),
                    cells.assign({name: x[k] for name, x in self.draws.items()}),
                    Comparison(welfare, baseline),
                )
                for k in (0, -1)
            )
            arrays["consumption_equivalent"] = np.where(first == second, first, np.nan)
        return arrays

    def _rivals(self, solution: _Optimised) -> Rivals:
        """At the median of the uncertain parameters. Where a policy was not found, its lower bound stands in."""
        choices, (landscape, constants, best) = self.choices, solution
        cells = landscape.cells.assign({name: np.median(values) for name, values in self.draws.items()})
        found = {"optimal": best.x} | ({"constant": constants.best.x} if self.pieces else {})
        rivals = {
            rival: choices.under(cells, self._policies(landscape, np.nan_to_num(x))) for rival, x in found.items()
        }
        return rivals | {
            "baseline": choices.under(choices.with_idle_schedule(cells), choices.baseline(landscape.cells))
        }
