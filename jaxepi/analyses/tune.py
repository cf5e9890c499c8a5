"""The verb `tune`: the policy that maximises an objective in each cell, and what it gains."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.analyses.declarations import declare_schedule, goal_of
from jaxepi.categories import Bound, Optimum, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.sampling import describe_distribution, draw
from jaxepi.results.words import DIAGRAM
from jaxepi.solvers.objectives.batches import Equivalent
from jaxepi.solvers.paths.follow import follow
from jaxepi.solvers.paths.records import Wanted
from jaxepi.solvers.policies.landscape import Landscape
from jaxepi.solvers.policies.optimizers import parse_optimizer
from jaxepi.solvers.policies.search import PolicySearch

_MOST_SCANNED = 1 << 20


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
        self.ranges = self.control(policy, "policy")
        self.baselines = {name for name in self.ranges if model.policies.get(name) is None}
        middles = {
            name: [(start, (low + high) / 2) for start in pieces or ()] for name, (low, high) in self.ranges.items()
        }
        self.goal = goal_of(
            self, objective, declare_schedule(self, middles if pieces else {}, "pieces"), max_peak is not None
        )
        self.pieces, self.require_stable, self.max_peak = pieces, require_stable, max_peak
        if pieces:
            self.controlled |= dict.fromkeys(set(self.parameters) - set(model.parameters), "pieces")
        if max_peak is not None and not (model.prevalence and self.goal.follows_path):
            raise InputError("max_peak needs a discounted objective, and a model that names its prevalence.")
        distributions = self.by_parameter(uncertain or {}, "uncertain")
        if not distributions and (draws or tail):
            raise InputError(f"{'draws' if draws else 'tail'} needs uncertain, which names the parameters to draw.")
        self.draws, self.tail = self._draw(distributions, draws or 32, setup.seed), tail or 1.0
        self.custom = None if optimizer is None else parse_optimizer(optimizer)
        self.iterations, self.scan = iterations, scan or {1: 33, 2: 17, 3: 9}.get(len(self.ranges), 4)
        effort = self.scan ** len(self.ranges)
        if not 3 ** len(self.ranges) <= effort <= _MOST_SCANNED:
            raise InputError(f"scan needs at least 3 points per policy, and at most {_MOST_SCANNED:,} in all.")
        effort *= ((draws or 32) if distributions else 1) * (8 if pieces else 1)
        self.batch = max(1, (1 << 17 if not self.goal.follows_path else 1 << 11 if model.jump else 1 << 14) // effort)
        self.options = {
            "policy": self.ranges,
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
        for name in self.ranges:
            self.add(name, labelled(self.parameters[name], each, "optimal "))
            self.add(f"{name}_bound", Variable.category(f"the bound at which {name} lies", Bound, each))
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
        if self.pieces and self.model.prevalence:
            end = 1.5 * self.pieces[-1] or 100
            times = np.unique(np.round(np.linspace(0, end, 601))) if self.model.is_map else np.linspace(0, end, 601)
            self.add_dimension(DIAGRAM + "time", times, "time", "t")
            for name in ("path_optimal", "path_constant"):
                self.add(name, labelled(self.model.states[self.model.prevalence], (DIAGRAM + "time",)))
        elif not self.pieces and len(self.ranges) <= 2:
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

    def compute(self, cells: Cells, device: Device) -> Arrays:
        domains = {name: self.parameters[name].interval for name in self.ranges}
        land = Landscape(
            self.goal, cells, device, self.ranges, domains, self.draws, self.tail, self.require_stable, self.max_peak
        )
        everyone, idle = np.arange(cells.count), self.model.policies
        baseline = np.column_stack(
            [cells[name] if name in self.baselines else np.full(cells.count, idle[name]) for name in self.ranges]
        )
        mild = np.clip((baseline - land.low) / land.span, 0, 1) * [name in idle for name in self.ranges]
        search = PolicySearch(land, mild, self.scan, self.iterations, self.custom)
        constant, thorough = search.constant()
        best, final = (search.schedule(constant), replace(land, per_piece=True)) if self.pieces else (constant, land)
        found, policies = np.isfinite(best.welfare), final.policies(best.x)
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
        for k, name in enumerate(self.ranges):
            own = slice(k * final.repeats, (k + 1) * final.repeats) if self.pieces else k
            arrays[name], arrays[f"{name}_bound"] = policies[:, own], bounds[:, own]
        if self.wants("peak"):
            arrays["peak"] = np.where(found, final.at(everyone, np.nan_to_num(best.x)).peak, np.nan)
        if self.wants("baseline_welfare", "gain", "consumption_equivalent"):
            arrays |= self._gains(land.at_policies(everyone, baseline).welfare, arrays["welfare"], cells, device)
        if self.wants("curve_welfare", "curve_allowed"):
            arrays |= self._curves(land)
        for name, levels in (
            ("path_optimal", policies),
            ("path_constant", np.repeat(land.policies(constant.x), final.repeats, axis=1)),
        ):
            if self.wants(name):
                arrays[name] = np.where(
                    found[:, None], self._prevalence(final, np.where(found[:, None], levels, final.low)), np.nan
                )
        return arrays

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
        levels = {names[0]: column for names, column in zip(land.targets, policies.T, strict=True)}
        cells = land.cells.assign(levels | {name: np.median(values) for name, values in self.draws.items()})
        times, state = self.coords[DIAGRAM + "time"][0], self.system.states.index(str(self.model.prevalence))
        wanted = Wanted(times[-1], times, (state,), extremes=False, outcome=False, rtol=1e-6)
        return follow(self.system, self.goal.schedule, wanted, cells, land.device).saved[..., 0]
