"""The verb `tune`: the policy that maximises an objective in each cell, and what it gains."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.analyses.declarations import declare_schedule, goal_of
from jaxepi.categories import Bound, Optimum, Reason, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.sampling import describe_distribution, draw
from jaxepi.modelling.arrays import is_element, split_element
from jaxepi.results.words import DIAGRAM
from jaxepi.solvers.equilibria.roots import host_bytes
from jaxepi.solvers.objectives.batches import Equivalent, fits_one_kernel
from jaxepi.solvers.parameters import values_of
from jaxepi.solvers.paths.follow import follow
from jaxepi.solvers.paths.records import Wanted
from jaxepi.solvers.policies.landscape import Landscape
from jaxepi.solvers.policies.optimizers import parse_optimizer
from jaxepi.solvers.policies.search import PolicySearch

_MOST_SCANNED = 1 << 20
_BRIEF_EFFORT = 64
"""Values in the first scan."""
_MOST_POLICIES = 12
"""The first scan takes at least three points along each."""


class TuneAnalysis(ModelAnalysis):
    def __init__(
        self,
        setup: Setup,
        policy: Mapping[str, tuple[float, float]] | None = None,
        objective: str | None = None,
        pieces: Sequence[float] | None = None,
        require_stable: bool = False,
        max_peak: float | None = None,
        uncertain: Mapping[str, Any] | None = None,
        draws: int | None = None,
        tail: float | None = None,
        optimizer: Any = None,
        iterations: int = 2000,
        scan: int | None = None,
        diagram: bool | None = None,
    ) -> None:
        super().__init__(setup)
        model = self.model
        if not policy:
            raise InputError(f"tune needs a policy with its bounds, such as {next(iter(model.policies), 'NAME')}=0:1.")
        self.policies = self.control(policy, "policy")
        self.ranges = self._by_element(self.policies)
        self.idle = self._idle_values()
        self.baselines = {
            name for name in self.policies if all(self.idle.get(x) is None for x in self.parameters.elements_of(name))
        }
        middles = {
            name: [(start, (low + high) / 2) for start in pieces or ()] for name, (low, high) in self.ranges.items()
        }
        self.goal = goal_of(
            self, objective, declare_schedule(self, middles if pieces else {}, "pieces"), max_peak is not None
        )
        self.pieces, self.require_stable, self.max_peak = pieces, require_stable, max_peak
        if require_stable:
            self.refuse_time("require_stable")
        if pieces:
            self.controlled |= dict.fromkeys(set(self.parameters) - set(model.parameters), "pieces")
        if max_peak is not None and not (model.prevalence and self.goal.follows_path):
            raise InputError("max_peak needs a discounted objective, and a model that names its prevalence.")
        if max_peak is not None and not self._has_one_prevalence:
            raise InputError(
                f"max_peak caps one number. Name an element as the prevalence, such as {model.prevalence}[0]."
            )
        distributions = self.by_parameter(uncertain or {}, "uncertain")
        if not distributions and (draws or tail):
            raise InputError(f"{'draws' if draws else 'tail'} needs uncertain, which names the parameters to draw.")
        self.draws, self.tail = self._draw(distributions, draws or 32, setup.seed), tail or 1.0
        self.custom = None if optimizer is None else parse_optimizer(optimizer)
        self.iterations, self.scan = iterations, scan or {1: 33, 2: 17, 3: 9, 11: 3, 12: 3}.get(len(self.ranges), 4)
        effort = self.scan ** len(self.ranges)
        if not 3 ** len(self.ranges) <= effort <= _MOST_SCANNED:
            raise InputError(f"scan needs at least 3 points per policy, and at most {_MOST_SCANNED:,} in all.")
        effort *= ((draws or 32) if distributions else 1) * (8 if pieces else 1)
        self.batch = max(1, (1 << 17 if not self.goal.follows_path else 1 << 11 if model.jump else 1 << 14) // effort)
        self.effort, self.is_brief = effort, self.is_brief and effort <= _BRIEF_EFFORT
        self.options = {
            "policy": self.policies,
            "objective": self.goal.name,
            "pieces": pieces,
            "require_stable": require_stable,
        }
        self.options |= {
            "max_peak": max_peak,
            "draws": draws,
            "tail": tail,
            "iterations": iterations,
            "scan": self.scan,
        }
        self.options["uncertain"] = {name: describe_distribution(each) for name, each in distributions.items()} or None
        self.options["optimizer"] = self.custom and self.custom[1]
        self.options["diagram"] = not setup.has_grid if diagram is None else diagram
        self._declare()

    @property
    def _has_one_prevalence(self) -> bool:
        name = self.model.prevalence
        return bool(name) and (is_element(str(name)) or not self.model.states[str(name)].shape)

    def _by_element(self, policies: Mapping[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        """Each element of an array is chosen by itself."""
        elements = [(x, bounds) for name, bounds in policies.items() for x in self.parameters.elements_of(name)]
        if len(dict(elements)) < len(elements):
            raise InputError("policy names both an array and one of its elements.")
        if len(elements) > _MOST_POLICIES:
            raise InputError(f"policy has {len(elements)} values to choose, past the limit of {_MOST_POLICIES}.")
        self.controlled |= dict.fromkeys(dict(elements), "policy")
        return dict(elements)

    def _idle_values(self) -> dict[str, float | None]:
        """What doing nothing means, for each of `ranges` that the model calls a policy."""
        declared = self.by_parameter(self.model.policies, "policies")
        by_array = {name: declared[array] for name in self.ranges if (array := split_element(name)[0]) in declared}
        return by_array | {name: declared[name] for name in self.ranges if name in declared}

    def _draw(self, distributions: Mapping[str, Any], count: int, seed: int) -> dict[str, np.ndarray]:
        draws = draw(distributions, count, seed) if distributions else {}
        for name, values in draws.items():
            if name in self.controlled:
                raise InputError(f"The parameter {name!r} is in both {self.controlled[name]} and uncertain.")
            if not (domain := self.parameters[name].interval).contains(values).all():
                raise InputError(f"The distribution of {name!r} in uncertain reaches outside its domain {domain}.")
            self.controlled[name] = "uncertain"
        return draws

    def _declare(self) -> None:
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
        if not self.options["diagram"]:
            return
        if self.pieces and self._has_one_prevalence:
            end = 1.5 * self.pieces[-1] or 100
            times = np.unique(np.round(np.linspace(0, end, 601))) if self.model.is_map else np.linspace(0, end, 601)
            self.add_dimension(DIAGRAM + "time", times, "time", "t")
            for name in ("path_optimal", "path_constant"):
                entry = self.model.states[split_element(str(self.model.prevalence))[0]]
                entry = replace(entry, description=entry.description or str(self.model.prevalence))
                self.add(name, replace(labelled(entry), dims=(DIAGRAM + "time",)))
        elif not self.pieces and len(self.ranges) <= 2 and self.ranges == self.policies:
            for name, bounds in self.ranges.items():
                entry = self.parameters[name]
                self.add_dimension(
                    DIAGRAM + name,
                    np.linspace(*bounds, 161 if len(self.ranges) == 1 else 33),
                    entry.description,
                    entry.symbol,
                )
            dims = tuple(DIAGRAM + name for name in self.ranges)
            self.add("curve_welfare", Variable(f"welfare ({self.goal.name})", dims, symbol="W"))
            self.add("curve_allowed", Variable("whether the constraints hold", dims, "bool"))

    @property
    def working_bytes(self) -> int:
        """The scan's values, and the equilibria behind each where the host needs those."""
        on_host = self.require_stable or not fits_one_kernel(self.goal)
        return self.effort * (100 + 4 * host_bytes(self.system) * on_host)

    def solve(self, cells: Cells, device: Device) -> Arrays:
        domains = {name: self.parameters[name].interval for name in self.ranges}
        land = Landscape(
            self.goal, cells, device, self.ranges, domains, self.draws, self.tail, self.require_stable, self.max_peak
        )
        everyone, idle = np.arange(cells.count), self.idle
        baseline = np.column_stack(
            [
                values_of(self.model, cells, name) if idle.get(name) is None else np.full(cells.count, idle[name])
                for name in self.ranges
            ]
        )
        mild = np.clip((baseline - land.low) / land.span, 0, 1) * [name in idle for name in self.ranges]
        search = PolicySearch(land, mild, self.scan, self.iterations, self.custom)
        constant, thorough = search.constant()
        best, final = (search.schedule(constant), replace(land, per_piece=True)) if self.pieces else (constant, land)
        found, policies = np.isfinite(best.welfare), final.terms.policies(best.x)
        bounds = np.select([best.x < 1e-8, best.x > 1 - 1e-8], [Bound.LOWER, Bound.UPPER], Bound.NONE)
        arrays = {
            "status": best.status,
            "welfare": np.where(found, best.welfare, np.nan),
            "constant_welfare": np.where(found, constant.welfare, np.nan),
            "optimum": np.where(thorough & (not self.pieces), Optimum.GLOBAL, Optimum.LOCAL)
            * (best.status == Status.OK),
            "residual": best.residual,
            "at_bound": bounds.any(axis=1),
        }
        arrays |= self._by_policy(policies) | self._by_policy(bounds, "_bound")
        if self.wants(self.reason_key):
            arrays[self.reason_key] = self._reasons(land, best.status, found)
        if self.wants("peak"):
            arrays["peak"] = np.where(found, final.at(everyone, np.nan_to_num(best.x)).peak, np.nan)
        if self.wants("baseline_welfare", "gain", "consumption_equivalent"):
            arrays |= self._gains(land.at_policies(everyone, baseline).welfare, arrays["welfare"], cells, device)
        if self.wants("curve_welfare", "curve_allowed"):
            arrays |= self._curves(land)
        for name, levels in (
            ("path_optimal", policies),
            ("path_constant", np.repeat(land.terms.policies(constant.x), final.repeats, axis=1)),
        ):
            if self.wants(name):
                arrays[name] = np.where(
                    found[:, None], self._prevalence(final, np.where(found[:, None], levels, final.low)), np.nan
                )
        return arrays

    def _by_policy(self, columns: np.ndarray, suffix: str = "") -> Arrays:
        """From a column for each element and piece."""
        count, order = len(columns), list(self.ranges)
        table = columns.reshape(count, len(order), -1).swapaxes(1, 2)
        each = (len(self.pieces),) if self.pieces else ()
        return {
            name + suffix: table[..., [order.index(x) for x in self.parameters.elements_of(name)]].reshape(
                count, *each, *self.parameters[name].shape
            )
            for name in self.policies
        }

    def _reasons(self, land: Landscape, status: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Where no policy had a value, the cause is that of the policy in the middle of the box."""
        reasons = np.where(status == Status.OK, Reason.NONE, Reason.OPTIMUM_NOT_REACHED)
        if (at := np.flatnonzero(~found)).size:
            cause = land.at(at, np.full((at.size, len(self.ranges)), 0.5), rough=land.max_peak is None).reason
            constrained = (status[at] == Status.INFEASIBLE) & (self.require_stable or self.max_peak is not None)
            reasons[at] = np.where(constrained, Reason.CONSTRAINTS_NOT_MET, np.where(cause, cause, reasons[at]))
        return reasons

    def _gains(self, baseline: np.ndarray, welfare: np.ndarray, cells: Cells, device: Device) -> Arrays:
        baseline = np.where(np.isfinite(baseline), baseline, np.nan)
        arrays = {"baseline_welfare": baseline, "gain": welfare - baseline}
        if self.wants("consumption_equivalent"):
            # No one share of consumption serves if preferences themselves are uncertain.
            first, second = (
                device.run(
                    Equivalent(self.goal),
                    cells.assign({name: x[k] for name, x in self.draws.items()}),
                    (welfare, baseline),
                )
                for k in (0, -1)
            )
            arrays["consumption_equivalent"] = np.where(first == second, first, np.nan)
        return arrays

    def _curves(self, land: Landscape) -> Arrays:
        axes, count = [self.coords[DIAGRAM + name][0] for name in self.ranges], land.cells.count
        points = np.array(list(itertools.product(*axes)))
        evaluated = land.at_policies(np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1)), rough=True)
        welfare, allowed = (x.reshape(count, *map(len, axes)) for x in (evaluated.welfare, evaluated.allowed_welfare))
        return {"curve_welfare": np.where(np.isfinite(welfare), welfare, np.nan), "curve_allowed": np.isfinite(allowed)}

    def _prevalence(self, land: Landscape, policies: np.ndarray) -> np.ndarray:
        """Under a schedule, at the median of the uncertain parameters."""
        levels = {names[0]: column for names, column in zip(land.problem.targets, policies.T, strict=True)}
        cells = land.cells.assign(levels | {name: np.median(values) for name, values in self.draws.items()})
        times, state = self.coords[DIAGRAM + "time"][0], self.system.position_of(str(self.model.prevalence))
        wanted = Wanted(times[-1], times, rtol=1e-6, saved=(state,))
        return follow(self.system, self.goal.schedule, wanted, cells, land.device).saved[:, 0]
