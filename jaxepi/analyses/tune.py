"""The verb `tune`: the policy that maximises an objective in each cell, and what it gains."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np

from jaxepi.analyses import policy_diagrams
from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.builder import AnalysisBuilder, Setup, labelled
from jaxepi.analyses.choices import MOST_SCANNED, Choices
from jaxepi.analyses.declarations import criterion_of, declare_schedule
from jaxepi.analyses.limits import MAX_PEAK, declare_limits, declare_variables, limit_arrays, peak_limit, unmet
from jaxepi.analyses.optimizers import optimizer_of
from jaxepi.analyses.policy_diagrams import PATH_TIME, PathDiagram, Rivals
from jaxepi.categories import Bound, Optimum, Reason, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.axes import Range
from jaxepi.inputs.options import Steps
from jaxepi.inputs.sampling import Distribution, describe_distribution, draw_sample
from jaxepi.results.words import NOT_MET
from jaxepi.solvers.equilibria.roots import host_bytes
from jaxepi.solvers.objectives.batches import Comparison, Equivalent, fits_one_kernel
from jaxepi.solvers.objectives.criteria import Criterion
from jaxepi.solvers.objectives.limits import Limit
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.policies.dates import stepwise_policies
from jaxepi.solvers.policies.objective import PolicyObjective
from jaxepi.solvers.policies.optimum import ConstantPolicies, PolicyOptimiser, whole_values
from jaxepi.solvers.policies.records import BestPolicy

_BATCH_VALUES = 1 << 14
"""How many values of an objective along a path are a fair piece of work."""
_SADDLE_BATCH_VALUES = 1 << 11
"""The same along a saddle path."""
_STEADY_BATCH_VALUES = 1 << 17
"""The same for an objective that needs no path."""
_SCHEDULE_COST = 8
"""A schedule's search against the scan of constant policies."""
_SCHEDULE_LANES = 64
"""The paths that a batch of schedules should have, to fill a kernel's lanes."""
_FEW_CELLS_BATCH = 4
"""The batch where schedules are found one by one."""
_BYTES_PER_VALUE = 100
"""What the host holds of one value of the objective."""
_BRIEF_EVALUATIONS = 64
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
    objective: PolicyObjective
    """That of the policies which hold for all time."""
    constants: ConstantPolicies
    best: BestPolicy


def _only(where: np.ndarray, values: np.ndarray) -> np.ndarray:
    """With NaN in the other cells."""
    return np.where(where.reshape(-1, *(1,) * (values.ndim - 1)), values, np.nan)


@dataclass(frozen=True)
class TuneOptions:
    policy: Mapping[str, Range] | None
    objective: str | None
    pieces: Sequence[float] | None
    require_stable: bool
    max_peak: float | None
    uncertain: Mapping[str, Distribution] | None
    draws: int
    tail: float
    optimizer: object
    iterations: int
    scan: int | None
    diagram: bool | None
    schedule: Mapping[str, Steps] | None
    limits: Mapping[str, float] | None


class TuneAnalysis(ModelAnalysis):
    _previewed: _Optimised | None = None
    """The preview's solution, if that was of the only cell."""

    def __init__(self, setup: Setup, options: TuneOptions) -> None:
        builder, shared, pieces = AnalysisBuilder(setup), setup.shared, options.pieces
        if not options.policy:
            example = next(iter(builder.model.policies), "NAME")
            raise InputError(f"tune needs a policy with its bounds, such as {example}=0:1.")
        if pieces and options.schedule:
            raise InputError("Give pieces or schedule, not both. With pieces, every level of the policies is chosen.")
        if options.require_stable:
            builder.refuse_time("require_stable")
        self.options, self.pieces = options, pieces
        steps = builder.parameters.by_own_name(options.schedule or {}, "schedule")
        self.choices = Choices(builder, options.policy, declare_schedule(builder, steps), pieces)
        self.policies, self.ranges = self.choices.policies, self.choices.ranges
        self.limits = MappingProxyType(declare_limits(builder, options.limits or {}))
        distributions = builder.parameters.by_own_name(options.uncertain or {}, "uncertain")
        if not distributions and (unused := [name for name in ("draws", "tail") if name in shared.explicit]):
            raise InputError(f"{unused[0]} needs uncertain, which names the parameters to draw.")
        self.draws = self._draw(builder, distributions)
        switches = self.choices.schedule.switches
        self.free_dates = tuple(name for name in switches if name in self.ranges or name in self.draws)
        criterion = self._criterion(builder)
        self.stepwise, self.whole_dates = stepwise_policies(criterion, () if pieces else tuple(self.ranges))
        size = len(self.ranges) * len(pieces or [0])
        custom = None if options.optimizer is None else optimizer_of(options.optimizer, size)
        scan = self.choices.scan(options.scan, self.whole_dates)
        self.n_evaluations = self._count_evaluations(builder.model.name, scan.size)
        """Roughly how many values of the objective a cell costs."""
        diagram = not shared.has_grid if options.diagram is None else options.diagram
        self._declare_variables(builder, criterion)
        self.diagram = self._declare_diagrams(builder, criterion) if diagram else None
        super().__init__(builder)
        self.criterion = replace(criterion, system=self.system)
        has_few_cells = bool(pieces) and self.grid.size <= _FEW_CELLS
        self.optimiser = PolicyOptimiser(scan, options.iterations, custom, has_few_cells=has_few_cells)
        self._size_work(has_few_cells)
        added = {"schedule": steps, "limits": {limit.name: level for limit, level in self.limits.items()}}
        self.recorded = MappingProxyType(
            {
                "policy": self.policies,
                "objective": criterion.name,
                "pieces": pieces,
                "require_stable": options.require_stable,
                "max_peak": options.max_peak,
                "draws": options.draws if "draws" in shared.explicit else None,
                "tail": options.tail if "tail" in shared.explicit else None,
                "iterations": options.iterations,
                "scan": scan.per_axis,
                "uncertain": {name: describe_distribution(each) for name, each in distributions.items()} or None,
                "optimizer": custom and custom.label,
                "diagram": diagram,
                **{name: given for name, given in added.items() if given},
            }
        )

    def _draw(self, builder: AnalysisBuilder, distributions: Mapping[str, Distribution]) -> dict[str, np.ndarray]:
        count, seed = self.options.draws, builder.setup.shared.seed
        draws = draw_sample(distributions, count, seed) if distributions else {}
        for name, values in draws.items():
            if name in builder.controlled:
                raise InputError(f"The parameter {name!r} is in both {builder.controlled[name]} and uncertain.")
            if name in (limit.parameter for limit in self.limits):
                raise InputError(f"{name} cannot be uncertain, since a limit holds in every draw. Vary it instead.")
            if builder.system.time_domain.is_discrete and name in self.choices.schedule.switches:
                raise InputError(
                    f"{builder.model.name} is a map, so its dates are whole periods and cannot be uncertain."
                )
            if not (domain := builder.parameters[name].interval).contains(values).all():
                raise InputError(f"The distribution of {name!r} in uncertain reaches outside its domain {domain}.")
            builder.controlled[name] = "uncertain"
        return draws

    def _criterion(self, builder: AnalysisBuilder) -> Criterion:
        schedule = self.choices.schedule
        criterion, limited = criterion_of(builder, self.options.objective, schedule), list[Limit](self.limits)
        if self.options.max_peak is not None:
            if not (builder.model.prevalence and criterion.follows_path):
                raise InputError("max_peak needs a discounted objective, and a model that names its prevalence.")
            limited.append(peak_limit(builder))
        if limited and not criterion.follows_path:
            raise InputError(f"limits apply to a path, and {criterion.name!r} has neither a discount nor a horizon.")
        is_free = [name in self.free_dates for name in schedule.switches]
        ordered = tuple(k for k in range(len(is_free) - 1) if is_free[k] or is_free[k + 1])
        return replace(
            criterion, schedule=replace(schedule, sorts=bool(ordered)), limited=tuple(limited), ordered=ordered
        )

    def _count_evaluations(self, model: str, scanned: int) -> int:
        points = scanned * math.prod(len(whole_values(self.ranges[name])) for name in self.whole_dates)
        if not 0 < points <= MOST_SCANNED:
            raise InputError(
                f"{model} is a map, so every whole value of {' and '.join(self.whole_dates)} is tried. "
                f"That makes {points:,} points, and 1 to {MOST_SCANNED:,} are allowed."
            )
        return points * self.n_draws * (_SCHEDULE_COST if self.pieces else 1)

    def _size_work(self, has_few_cells: bool) -> None:
        of_paths = _SADDLE_BATCH_VALUES if self.model.jump else _BATCH_VALUES
        self.batch = max(1, (of_paths if self.criterion.follows_path else _STEADY_BATCH_VALUES) // self.n_evaluations)
        if self.pieces and not self.model.jump:
            entries = len(self.pieces) * self.n_draws * (len(self.system.states) + len(self.ranges)) ** 2
            self.batch = max(self.batch, _SCHEDULE_LANES // self.n_draws)
            self.is_brief = max(entries, self.n_evaluations) <= _BRIEF_SCHEDULE
        else:
            self.is_brief &= self.n_evaluations <= _BRIEF_EVALUATIONS
        if has_few_cells:
            self.batch = min(self.batch, _FEW_CELLS_BATCH)

    @property
    def n_draws(self) -> int:
        return max(map(len, self.draws.values()), default=1)

    def _declare_variables(self, builder: AnalysisBuilder, criterion: Criterion) -> None:
        each = ("piece",) if self.pieces else ()
        builder.add_dimension("piece", self.pieces or (), "start of the piece", "t")
        for name in self.policies:
            builder.add(name, variable := labelled(builder.parameters[name], each, "optimal "))
            builder.add(f"{name}_bound", Variable.category(f"the bound at which {name} lies", Bound, variable.dims))
        builder.add("welfare", Variable(f"welfare at the optimum ({criterion.name})", symbol="W"))
        builder.add("optimum", Variable.category("whether the whole range was searched", Optimum))
        builder.add("residual", Variable("estimated distance from the optimum, in the policy's units"))
        builder.add("at_bound", Variable("whether any bound binds", dtype="bool"))
        builder.add("baseline_welfare", Variable("welfare of doing nothing"))
        builder.add("gain", Variable("welfare over that of doing nothing"))
        if criterion.objective.equivalent:
            builder.add("consumption_equivalent", Variable("gain as a share of consumption"))
        if self.pieces:
            builder.add("constant_welfare", Variable("welfare of the best constant policy"))
        if self.options.max_peak is not None:
            builder.add("peak", Variable("peak prevalence"))
        for name in self.policies if self.pieces else ():
            builder.add(f"constant_{name}", labelled(builder.parameters[name], prefix="best constant "))
        for limit in self.limits:
            declare_variables(builder, limit)
        builder.own_reasons = tuple(limit.parameter + NOT_MET for limit in self.limits)

    def _declare_diagrams(self, builder: AnalysisBuilder, criterion: Criterion) -> PathDiagram | None:
        rivals = ("optimal", *["constant"] * bool(self.pieces), "baseline")
        paths = PathDiagram(builder, criterion, rivals) if criterion.schedule.names else None
        if not self.pieces and len(self.ranges) <= 2 and self.ranges == self.policies:
            policy_diagrams.declare_curves(builder, self.ranges, criterion.name, self.whole_dates)
        return paths

    @property
    def working_bytes(self) -> int:
        """The scan's values, the equilibria behind each where the host needs those, and a schedule's search."""
        on_host = self.options.require_stable or not fits_one_kernel(self.criterion)
        per_piece = _BYTES_PER_VALUE * self.n_draws * (len(self.system.states) + 4) * len(self.ranges)
        per_value = _BYTES_PER_VALUE + 4 * host_bytes(self.system) * on_host
        return self.n_evaluations * per_value + len(self.pieces or ()) * per_piece

    @property
    def needs_preview(self) -> bool:
        return self.diagram is not None and self.wants(*self.diagram.names)

    def previewed(self, device: Device) -> Self:
        """How long the figure's time axis must be is known only from the optimum."""
        assert self.diagram
        cells = self.grid.draw(min(self.grid.size, _PREVIEWED))
        cells = cells.take(np.flatnonzero(self._is_valid(cells)))
        if not cells.count:
            return self
        solution = self._optimise(cells, device)
        times = self.diagram.times_for(self.criterion, self._rivals(solution), device)
        coords = MappingProxyType({**self.coords, PATH_TIME: (times, self.coords[PATH_TIME][1])})
        return self._replace(coords=coords, _previewed=solution if self.grid.size == 1 else None)

    def __getstate__(self) -> dict[str, object]:
        """A solution holds its device, which stays with this process."""
        return {**vars(self), "_previewed": None}

    def _is_valid(self, cells: Cells) -> np.ndarray:
        return self.criterion.schedule.is_valid(cells, self.system.time_domain, self.free_dates)

    def solve(self, cells: Cells, device: Device) -> Arrays:
        return self.where_valid(
            self._is_valid(cells), cells, lambda cells: self._arrays(self._previewed or self._optimise(cells, device))
        )

    def _optimise(self, cells: Cells, device: Device) -> _Optimised:
        if self.options.max_peak is not None:
            cells = replace(cells, fixed={**cells.fixed, MAX_PEAK: self.options.max_peak})
        domains = {name: self.parameters[name].interval for name in self.ranges}
        whole = PolicyObjective(
            self.criterion,
            cells,
            device,
            self.ranges,
            domains,
            self.draws,
            self.options.tail,
            self.options.require_stable,
        )
        objective = whole
        if self.pieces:
            objective = replace(
                whole,
                criterion=replace(self.criterion, schedule=Schedule()),
                cells=cells.without(self.criterion.schedule.places),
            )
        preferred = self.choices.mildest(cells)
        if self.whole_dates:
            constants = self.optimiser.with_whole_dates(objective, preferred, self.whole_dates)
        else:
            constants = self.optimiser.constant(objective, preferred)
        best = self.optimiser.schedule(whole, preferred, constants) if self.pieces else constants.best
        return _Optimised(objective, constants, best)

    def _policies(self, objective: PolicyObjective, x: np.ndarray) -> np.ndarray:
        """In their own units, with a column for each element and piece."""
        count, size = x.shape
        policies = objective.terms.policies(x.reshape(count, len(self.ranges), -1).swapaxes(1, 2))
        policies = np.where(np.isin(list(self.ranges), self.whole_dates), np.round(policies), policies)
        return policies.swapaxes(1, 2).reshape(count, size)

    def _arrays(self, solution: _Optimised) -> Arrays:
        objective, constants, best = solution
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
        arrays |= self.choices.by_policy(self._policies(objective, x), "{}", bool(self.pieces))
        arrays |= self.choices.by_policy(bounds, "{}_bound", bool(self.pieces))
        if self.pieces:
            constant = objective.terms.policies(_only(has_constant, constants.best.x))
            arrays |= self.choices.by_policy(constant, "constant_{}", per_piece=False)
        if self.criterion.limits:
            arrays |= limit_arrays(
                self.criterion.limits, objective.cells, _only(found, best.reached), _only(is_ok, best.prices)
            )
        if self.wants(self.reason_key):
            arrays[self.reason_key] = self._reasons(solution)
        if self.wants("baseline_welfare", "gain", "consumption_equivalent"):
            arrays |= self._gains(objective, arrays["welfare"])
        if self.wants("curve_welfare", "curve_allowed"):
            arrays |= policy_diagrams.curves(self.coords, objective)
        if self.diagram and self.needs_preview:
            exists = {"optimal": found, "constant": has_constant, "baseline": np.ones_like(found)}
            for rival, cells in self._rivals(solution).items():
                paths = self.diagram.paths(self.criterion, rival, cells, objective.device, self.coords[PATH_TIME][0])
                arrays |= {name: _only(exists[rival], x) for name, x in paths.items()}
        return arrays

    def _reasons(self, solution: _Optimised) -> np.ndarray:
        """Where no policy had a value, the cause is that of the policy in the middle of the box."""
        objective, constants, best = solution
        reasons = np.where(best.status == Status.OK, Reason.NONE, Reason.OPTIMUM_NOT_REACHED)
        if (at := np.flatnonzero(~np.isfinite(best.welfare))).size:
            cause = objective.at(at, np.full((at.size, len(self.ranges)), 0.5), rough=not self.criterion.limits).reason
            # Paths that all leave the model's domain are infeasible too, but no limit is to blame.
            had_no_path = (
                (cause != Reason.NONE) & np.isinf(constants.least_reached[at]).any(axis=1) & np.isnan(best.x[at, 0])
            )
            is_constrained = (best.status[at] == Status.INFEASIBLE) & (len(objective.owners) > 0) & ~had_no_path
            reasons[at] = np.where(is_constrained, Reason.CONSTRAINTS_NOT_MET, np.where(cause, cause, reasons[at]))
        if self.limits:
            blamed = unmet(self.criterion.limits, objective.cells, best.reached, constants.least_reached)
            is_named = (reasons == Reason.CONSTRAINTS_NOT_MET) & (blamed >= 0) & (blamed < len(self.limits))
            reasons[is_named] = len(Reason) + blamed[is_named]
        return reasons

    def _gains(self, objective: PolicyObjective, welfare: np.ndarray) -> Arrays:
        cells, device = objective.cells, objective.device
        idle = replace(objective, cells=self.choices.with_idle_schedule(cells))
        baseline = idle.at_policies(np.arange(cells.count), self.choices.baseline(cells)).welfare
        baseline = np.where(np.isfinite(baseline), baseline, np.nan)
        arrays = {"baseline_welfare": baseline, "gain": welfare - baseline}
        if self.wants("consumption_equivalent"):
            # No one share of consumption serves if preferences themselves are uncertain.
            first, second = (
                device.run(
                    Equivalent(objective.criterion),
                    cells.assign({name: x[k] for name, x in self.draws.items()}),
                    Comparison(welfare, baseline),
                )
                for k in (0, -1)
            )
            arrays["consumption_equivalent"] = np.where(first == second, first, np.nan)
        return arrays

    def _rivals(self, solution: _Optimised) -> Rivals:
        """At the median of the uncertain parameters. Where a policy was not found, its lower bound stands in."""
        choices, (objective, constants, best) = self.choices, solution
        cells = objective.cells.assign({name: np.median(values) for name, values in self.draws.items()})
        found = {"optimal": best.x} | ({"constant": constants.best.x} if self.pieces else {})
        rivals = {
            rival: choices.under(cells, self._policies(objective, np.nan_to_num(x))) for rival, x in found.items()
        }
        return rivals | {
            "baseline": choices.under(choices.with_idle_schedule(cells), choices.baseline(objective.cells))
        }
