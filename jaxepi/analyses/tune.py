"""The verb `tune`: the policy that maximises an objective in each cell, and what it gains."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.analyses import policy_diagrams
from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.analyses.declarations import declare_schedule, goal_of
from jaxepi.analyses.limits import MAX_PEAK, declare_limits, declare_variables, limit_arrays, peak_limit, unmet
from jaxepi.analyses.policy_diagrams import PathDiagram, Rivals
from jaxepi.categories import Bound, Optimum, Reason, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Grid
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.sampling import describe_distribution, draw
from jaxepi.modelling.arrays import split_element
from jaxepi.results.words import NOT_MET
from jaxepi.solvers.equilibria.roots import host_bytes
from jaxepi.solvers.objectives.batches import Equivalent, fits_one_kernel
from jaxepi.solvers.objectives.limits import Limit
from jaxepi.solvers.parameters import values_of
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.policies.dates import stepwise_policies
from jaxepi.solvers.policies.landscape import Landscape
from jaxepi.solvers.policies.optimizers import parse_optimizer
from jaxepi.solvers.policies.optimum import Constants, Optimiser, whole_values
from jaxepi.solvers.policies.records import Found
from jaxepi.solvers.policies.scan import Scan

_MOST_SCANNED = 1 << 20
_BRIEF_EFFORT = 64
"""Values in the first scan."""
_BRIEF_SCHEDULE = 8000
"""Entries in the Hessians of all pieces."""
_MOST_AXES, _MOST_AXES_BEFORE_A_SCHEDULE = 12, 3
"""Of a scan, which takes at least three points along each. With more, the elements of an array share one."""
_MOST_POLICIES = 200
_FEW_CELLS = 32
_PREVIEWED = 3
"""The cells of a grid whose paths set the length of a figure."""


class _Solution(NamedTuple):
    land: Landscape
    """That of the policies which hold for all time."""
    baseline: np.ndarray
    constants: Constants
    best: Found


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
        timetable = self._declare_policies(policy, declare_schedule(self, steps))
        self.limits = declare_limits(self, limits or {})
        distributions = self.by_parameter(uncertain or {}, "uncertain")
        if not distributions and (draws or tail):
            raise InputError(f"{'draws' if draws else 'tail'} needs uncertain, which names the parameters to draw.")
        self.draws = self._draw(distributions, draws or 32, setup.seed)
        self._declare_goal(objective, timetable)
        self.stepwise, self.whole_dates = stepwise_policies(self.goal, () if pieces else tuple(self.ranges))
        custom = None if optimizer is None else parse_optimizer(optimizer)
        self.optimiser = Optimiser(self._scan(scan), iterations, custom)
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
            "optimizer": custom and custom[1],
            "diagram": not setup.has_grid if diagram is None else diagram,
        }
        added = {"schedule": steps, "limits": {limit.name: level for limit, level in self.limits.items()}}
        self.options |= {name: given for name, given in added.items() if given}
        self.own_reasons = tuple(limit.parameter + NOT_MET for limit in self.limits)
        self._previewed: _Solution | None = None
        self._declare_variables()

    def _declare_policies(self, policy: Mapping[str, tuple[float, float]], timetable: Schedule) -> Schedule:
        """Each element of an array is chosen by itself. Returns the schedule that the policies follow."""
        for name in set(self.by_parameter(policy, "policy")) & set(timetable.names):
            raise InputError(f"{name} follows the schedule. Choose its levels: {name}_0, {name}_1 and so on.")
        self.policies = self.control(policy, "policy")
        elements = [(x, bounds) for name, bounds in self.policies.items() for x in self.parameters.elements_of(name)]
        self.ranges = dict(elements)
        if len(self.ranges) < len(elements):
            raise InputError("policy names both an array and one of its elements.")
        if len(elements) > _MOST_POLICIES:
            raise InputError(f"policy has {len(elements)} values to choose, past the limit of {_MOST_POLICIES}.")
        self.controlled |= dict.fromkeys(self.ranges, "policy")
        if self.pieces:
            middles = {name: [(x, sum(bounds) / 2) for x in self.pieces] for name, bounds in self.ranges.items()}
            timetable = declare_schedule(self, middles, "pieces")
            self.controlled |= dict.fromkeys(timetable.places, "pieces")

        declared = self.by_parameter(self.model.policies, "policies")
        sources = {name: name for name in self.ranges} | {
            x: name for name in timetable.names for x in timetable.levels(name)
        }
        self.idle = {
            name: declared[key]
            for name, source in sources.items()
            for key in (split_element(source)[0], source)
            if key in declared
        }
        """What doing nothing means, for each policy and level that the model has a word on."""
        self.baselines = {
            name for name in self.policies if all(self.idle.get(x) is None for x in self.parameters.elements_of(name))
        }
        return timetable

    def _draw(self, distributions: Mapping[str, Any], count: int, seed: int) -> dict[str, np.ndarray]:
        draws = draw(distributions, count, seed) if distributions else {}
        for name, values in draws.items():
            if name in self.controlled:
                raise InputError(f"The parameter {name!r} is in both {self.controlled[name]} and uncertain.")
            if name in (limit.parameter for limit in self.limits):
                raise InputError(f"{name} cannot be uncertain, since a limit holds in every draw. Vary it instead.")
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

    def _scan(self, per_axis: int | None) -> Scan:
        names = [name for name in self.ranges if name not in self.whole_dates]
        owners = {x: name for name in self.policies for x in self.parameters.elements_of(name)}
        for keys in (
            names,
            [owners[name] for name in names],
            [split_element(name)[0] for name in names],
            [""] * len(names),
        ):
            axes = list(dict.fromkeys(keys))
            if len(axes) <= (_MOST_AXES_BEFORE_A_SCHEDULE if self.pieces and keys is names else _MOST_AXES):
                break
        scan = Scan(per_axis or {1: 33, 2: 17, 3: 9, 11: 3, 12: 3}.get(len(axes), 4), tuple(map(axes.index, keys)))
        if scan.per_axis < 3 or scan.size > _MOST_SCANNED:
            raise InputError(f"scan needs at least 3 points per policy, and at most {_MOST_SCANNED:,} in all.")
        return scan

    def _size_work(self) -> None:
        dates = math.prod(len(whole_values(self.ranges[name])) for name in self.whole_dates)
        if not 0 < dates * self.optimiser.scan.size <= _MOST_SCANNED:
            raise InputError(
                f"{self.model.name} is a map, so every whole value of {' and '.join(self.whole_dates)} is tried. "
                f"That makes {dates * self.optimiser.scan.size:,} points, and 1 to {_MOST_SCANNED:,} are allowed."
            )
        draws = max(map(len, self.draws.values()), default=1)
        self.effort = dates * self.optimiser.scan.size * draws * (8 if self.pieces else 1)
        most = 1 << 17 if not self.goal.follows_path else 1 << 11 if self.model.jump else 1 << 14
        self.batch = max(1, most // self.effort)
        if self.pieces and not self.model.jump:
            self.batch = max(self.batch, 64 // draws)
        self.is_brief &= self.effort <= _BRIEF_EFFORT
        if self.pieces and not self.model.jump:
            inputs = len(self.system.states) + len(self.ranges)
            self.is_brief = (
                len(self.pieces) * draws * inputs**2 <= _BRIEF_SCHEDULE and self.effort <= 64 * _BRIEF_EFFORT
            )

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
            self.optimiser, self.batch = replace(self.optimiser, has_few_cells=True), min(self.batch, 4)

    @property
    def working_bytes(self) -> int:
        """The scan's values, the equilibria behind each where the host needs those, and a schedule's search."""
        on_host, draws = (
            self.require_stable or not fits_one_kernel(self.goal),
            max(map(len, self.draws.values()), default=1),
        )
        per_piece = 100 * draws * (len(self.system.states) + 4) * len(self.ranges)
        return self.effort * (100 + 4 * host_bytes(self.system) * on_host) + len(self.pieces or ()) * per_piece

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
        return self.goal.schedule.is_valid(cells, self.model.is_map, self.free_dates)

    def solve(self, cells: Cells, device: Device) -> Arrays:
        return self.where_valid(
            self._is_valid(cells), cells, lambda cells: self._arrays(self._previewed or self._optimise(cells, device))
        )

    def _optimise(self, cells: Cells, device: Device) -> _Solution:
        if self.max_peak is not None:
            cells = replace(cells, fixed={**cells.fixed, MAX_PEAK: self.max_peak})
        domains = {name: self.parameters[name].interval for name in self.ranges}
        whole = Landscape(self.goal, cells, device, self.ranges, domains, self.draws, self.tail, self.require_stable)
        land = whole
        if self.pieces:
            land = replace(
                whole, goal=replace(self.goal, schedule=Schedule()), cells=cells.without(self.goal.schedule.places)
            )
        baseline = np.column_stack([self._doing_nothing(cells, name) for name in self.ranges])
        mild = np.clip((baseline - land.low) / land.span, 0, 1) * [name in self.idle for name in self.ranges]
        if self.whole_dates:
            constants = self.optimiser.with_whole_dates(land, mild, self.whole_dates)
        else:
            constants = self.optimiser.constant(land, mild)
        best = self.optimiser.schedule(whole, mild, constants) if self.pieces else constants.best
        return _Solution(land, baseline, constants, best)

    def _doing_nothing(self, cells: Cells, name: str) -> np.ndarray:
        if self.idle.get(name) is not None:
            return np.full(cells.count, self.idle[name])
        return values_of(self.model, cells, name) if split_element(name)[0] in self.model.parameters else cells[name]

    def _policies(self, solution: _Solution, x: np.ndarray) -> np.ndarray:
        """In their own units, with a column for each element and piece."""
        land, (count, size) = solution.land, x.shape
        policies = land.terms.policies(x.reshape(count, len(self.ranges), -1).swapaxes(1, 2))
        policies = np.where(np.isin(list(self.ranges), self.whole_dates), np.round(policies), policies)
        return policies.swapaxes(1, 2).reshape(count, size)

    def _arrays(self, solution: _Solution) -> Arrays:
        land, _, constants, best = solution
        found, is_ok = np.isfinite(best.welfare), best.status == Status.OK
        x = np.where(found[:, None], best.x, np.nan)
        bounds = np.select([x < 1e-8, x > 1 - 1e-8], [Bound.LOWER, Bound.UPPER], Bound.NONE)
        each = (len(self.pieces),) if self.pieces else ()
        is_global = constants.is_whole & (not (self.pieces or self.stepwise))
        arrays = {
            "status": best.status,
            "welfare": np.where(found, best.welfare, np.nan),
            "constant_welfare": np.where(np.isfinite(constants.best.welfare), constants.best.welfare, np.nan),
            "optimum": np.where(is_global, Optimum.GLOBAL, Optimum.LOCAL) * is_ok,
            "residual": np.where(found, best.residual, np.nan),
            "at_bound": bounds.any(axis=1),
        }
        arrays |= self._by_policy(self._policies(solution, x), "{}", each) | self._by_policy(bounds, "{}_bound", each)
        if self.pieces:
            constant = np.where(np.isfinite(constants.best.welfare)[:, None], constants.best.x, np.nan)
            arrays |= self._by_policy(land.terms.policies(constant), "constant_{}", each=())
        if self.goal.limits:
            reached, prices = (
                np.where(found[:, None], best.reached, np.nan),
                np.where(is_ok[:, None], best.prices, np.nan),
            )
            arrays |= limit_arrays(self.goal.limits, land.cells, reached, prices)
        if self.wants(self.reason_key):
            arrays[self.reason_key] = self._reasons(solution)
        if self.wants("baseline_welfare", "gain", "consumption_equivalent"):
            arrays |= self._gains(solution, arrays["welfare"])
        if self.wants("curve_welfare", "curve_allowed"):
            arrays |= policy_diagrams.curves(self, land)
        if self.diagram and self.needs_preview:
            has_value = {"optimal": found, "constant": np.isfinite(constants.best.welfare), "baseline": found | True}
            for name, paths in self.diagram.paths(self._rivals(solution), land.device).items():
                arrays[name] = np.where(
                    has_value[name.split("_")[1]].reshape(-1, *(1,) * (paths.ndim - 1)), paths, np.nan
                )
        return arrays

    def _by_policy(self, columns: np.ndarray, pattern: str, each: tuple[int, ...]) -> Arrays:
        """From a column for each element and piece."""
        count, order = len(columns), list(self.ranges)
        table = columns.reshape(count, len(order), -1).swapaxes(1, 2)
        return {
            pattern.format(name): table[..., [order.index(x) for x in self.parameters.elements_of(name)]].reshape(
                count, *each, *self.parameters[name].shape
            )
            for name in self.policies
        }

    def _reasons(self, solution: _Solution) -> np.ndarray:
        """Where no policy had a value, the cause is that of the policy in the middle of the box."""
        land, _, constants, best = solution
        reasons = np.where(best.status == Status.OK, Reason.NONE, Reason.OPTIMUM_NOT_REACHED)
        if (at := np.flatnonzero(~np.isfinite(best.welfare))).size:
            cause = land.at(at, np.full((at.size, len(self.ranges)), 0.5), rough=not self.goal.limits).reason
            is_constrained = (best.status[at] == Status.INFEASIBLE) & (len(land.owners) > 0)
            reasons[at] = np.where(is_constrained, Reason.CONSTRAINTS_NOT_MET, np.where(cause, cause, reasons[at]))
        if self.limits:
            blamed = unmet(self.goal.limits, land.cells, best.reached, constants.least_reached)
            is_named = (reasons == Reason.CONSTRAINTS_NOT_MET) & (blamed >= 0) & (blamed < len(self.limits))
            reasons[is_named] = len(Reason) + blamed[is_named]
        return reasons

    def _idle_cells(self, cells: Cells) -> Cells:
        """With every level of a given schedule at doing nothing."""
        return cells.assign(
            {name: self._doing_nothing(cells, name) for name in self.idle if name in self.goal.schedule.places}
        )

    def _gains(self, solution: _Solution, welfare: np.ndarray) -> Arrays:
        land, (cells, device) = solution.land, (solution.land.cells, solution.land.device)
        idle = land if self.pieces else replace(land, cells=self._idle_cells(cells))
        baseline = idle.at_policies(np.arange(cells.count), solution.baseline).welfare
        baseline = np.where(np.isfinite(baseline), baseline, np.nan)
        arrays = {"baseline_welfare": baseline, "gain": welfare - baseline}
        if self.wants("consumption_equivalent"):
            # No one share of consumption serves if preferences themselves are uncertain.
            first, second = (
                device.run(
                    Equivalent(land.goal),
                    cells.assign({name: x[k] for name, x in self.draws.items()}),
                    (welfare, baseline),
                )
                for k in (0, -1)
            )
            arrays["consumption_equivalent"] = np.where(first == second, first, np.nan)
        return arrays

    def _rivals(self, solution: _Solution) -> Rivals:
        """At the median of the uncertain parameters. Where a policy was not found, its lower bound stands in."""
        schedule, land = self.goal.schedule, solution.land
        medians = {name: np.median(values) for name, values in self.draws.items()}
        cells = land.cells.assign(medians)
        names = list(self.ranges)
        if self.pieces:
            cells = cells.assign(dict(zip(schedule.switches, self.pieces[1:], strict=True)))
            names = [level for name in self.ranges for level in schedule.levels(name)]
        chosen = {"optimal": self._policies(solution, np.nan_to_num(solution.best.x)), "baseline": solution.baseline}
        if self.pieces:
            chosen["constant"] = self._policies(solution, np.nan_to_num(solution.constants.best.x))
        return {
            rival: (self._idle_cells(cells) if rival == "baseline" and not self.pieces else cells).assign(
                dict(zip(names, np.repeat(policies, len(names) // policies.shape[1], axis=1).T, strict=True))
            )
            for rival, policies in chosen.items()
        }
