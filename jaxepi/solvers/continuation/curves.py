"""Bifurcation curves in two parameters, and the points of codimension two on them.

The curves are the events on a lattice of lines, joined square by square. That treats every kind alike, including
transcritical curves, on which the equations for continuation are singular.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from jaxepi.categories import Criticality, Kind, Reason
from jaxepi.engine.cells import Cells, join, rows
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics import normal_forms
from jaxepi.numerics.lapack import growth
from jaxepi.numerics.normal_forms import Expansion
from jaxepi.solvers.continuation.branches import Line
from jaxepi.solvers.continuation.events import Events, merged, name_events
from jaxepi.solvers.continuation.expansions import expand
from jaxepi.solvers.continuation.indicators import PAIR
from jaxepi.solvers.continuation.kinds import critical_pair
from jaxepi.solvers.continuation.lines import on_line
from jaxepi.solvers.equilibria.roots import Root

Condition = Callable[[Expansion, Expansion], np.ndarray]
"""The two equations of a point of codimension two, from the field there and at the seed."""


@dataclass(frozen=True)
class Plane:
    system: System
    cells: Cells
    device: Device
    ranges: Mapping[str, tuple[float, float]]
    scan: int
    in_kernels: bool

    @property
    def spans(self) -> dict[str, float]:
        return {name: high - low for name, (low, high) in self.ranges.items()}

    @property
    def lattice(self) -> np.ndarray:
        """Slightly uneven, so that no line lies along a curve at a round number."""
        lines = np.linspace(0, 1, max(4, self.scan // 2))
        lines[1:-1] += (np.sqrt(2) - 1.3) * lines[1]
        return lines

    def places(self, values: np.ndarray) -> np.ndarray:
        return (values - [low for low, _ in self.ranges.values()]) / list(self.spans.values())

    def events(self, names: tuple[str, ...]) -> tuple[Events, np.ndarray]:
        """Each cell's points of codimension two, then its curves point by point. Also each cell's `Reason`."""
        lattice, found, reasons = self.lattice, [], []
        for k, (name, other) in enumerate([list(self.ranges), list(self.ranges)[::-1]]):
            levels = np.tile(self.ranges[other][0] + lattice * self.spans[other], self.cells.count)
            cells = self.cells.take(np.repeat(np.arange(self.cells.count), len(lattice))).assign({other: levels})
            events, reason = on_line(
                Line(self.system, cells, self.device, name, *self.ranges[name]),
                names,
                self.scan,
                self.spans,
                self.in_kernels,
            )
            values = np.column_stack([events.values[:, 0], levels[events.cell]])[:, :: 1 - 2 * k]
            found.append(events._replace(cell=events.cell // len(lattice), values=values))
            reasons.append(reason.reshape(self.cells.count, -1))
        points = self._chained(join(found))
        events = join([*self._special(points), points])
        reason = np.hstack(reasons)
        failure = np.where(reason == Reason.ROOT_THROUGH_INFINITY, 0, reason).max(axis=1)
        return rows(events, np.argsort(events.cell, kind="stable")), np.where(failure, failure, reason.max(axis=1))

    def _chained(self, points: Events) -> Events:
        places, squares = self.places(points.values), defaultdict(list)
        touched = [np.searchsorted(self.lattice, places + side * 1e-12) for side in (-1, 1)]
        for k in range(len(places)):
            for square in {(touched[i][k, 0], touched[j][k, 1]) for i in (0, 1) for j in (0, 1)}:
                squares[points.cell[k], points.kind[k], square].append(k)

        def gap(pair: tuple[int, int]) -> Any:
            a, b = points.state[list(pair)]
            return np.linalg.norm(places[pair[0]] - places[pair[1]]) + np.linalg.norm(
                (a - b) / (np.abs(a) + np.abs(b) + self.system.units)
            )

        links: dict[int, list[int]] = {k: [] for k in range(len(places))}
        for members in squares.values():
            free = set(members)
            for a, b in sorted(combinations(members, 2), key=gap):
                if {a, b} <= free and b not in links[a] and max(len(links[a]), len(links[b])) < 2 and gap((a, b)) < 0.5:
                    links[a].append(b)
                    links[b].append(a)
                    free -= {a, b}
        order: dict[int, int] = {}
        curves: dict[int, int] = defaultdict(int)
        for start in sorted(links, key=lambda k: len(links[k]) == 2):
            here: int | None = None if start in order else start
            curves[points.cell[start]] += here is not None
            while here is not None:
                order[here] = curves[points.cell[start]] - 1
                here = next((k for k in links[here] if k not in order), None)
        return rows(points, np.array(list(order), int))._replace(curve=np.array(list(order.values()), float))

    def _special(self, points: Events) -> list[Events]:
        is_map = self.system.is_map

        def lowest_coefficients(field: Expansion) -> np.ndarray:
            return np.array([np.poly(matrix).real[-2:] for matrix in -field.shifted(float(is_map))])

        def cusp(field: Expansion, seed: Expansion) -> np.ndarray:
            (left, right), (seed_left, _) = (x.null_vectors(float(is_map)) for x in (field, seed))
            bend = (left * field.bilinear(right, right)).sum(axis=1) * np.sign((left * seed_left).sum(axis=1))
            return np.column_stack([lowest_coefficients(field)[:, 1], bend])

        def bautin(field: Expansion, seed: Expansion) -> np.ndarray:
            root = critical_pair(field, is_map)
            coefficient = normal_forms.lyapunov(field, np.where(np.isnan(root), 1j, root), is_map)[0]
            return np.column_stack([growth(root, is_map), coefficient])

        same_curve = np.append((np.diff(points.curve) == 0) & (np.diff(points.cell) == 0), False)[: len(points.cell)]
        is_end = ~same_curve | ~np.roll(same_curve, 1)
        spirals, folds = np.isin(points.kind, (Kind.HOPF, Kind.NEIMARK_SACKER)), points.kind == Kind.FOLD
        turns = spirals & same_curve & (points.lyapunov * np.roll(points.lyapunov, -1) < 0)
        searches: list[tuple[Kind, Condition, np.ndarray]] = [(Kind.BAUTIN, bautin, turns), (Kind.CUSP, cusp, folds)]
        if len(self.system.states) > 1 and len(points.cell):
            # A second root crosses zero between two points of a fold curve. One that vanishes where the model drops
            # its equilibrium, and the curve ends, makes no such point.
            field = self._expand(points, np.column_stack([points.values, points.state]))
            second = lowest_coefficients(field)[:, 0]
            seeds = (spirals & is_end) | (folds & same_curve & (second * np.roll(second, -1) <= 0))
            searches.insert(0, (Kind.BOGDANOV_TAKENS, lambda field, _: lowest_coefficients(field), seeds))
        found = [
            self._solve(kind, condition, rows(points, seeds)) for kind, condition, seeds in searches if seeds.any()
        ]
        return [merged(events, self.system, np.array(list(self.spans.values()))) for events in found]

    def _expand(self, events: Events, unknowns: np.ndarray) -> Expansion:
        cells = self.cells.take(events.cell).assign(dict(zip(self.ranges, unknowns[:, :2].T, strict=True)))
        return expand(self.system, cells, self.device, Root.at(unknowns[:, 2:], events.anchored), self.spans)

    def _solve(self, kind: Kind, condition: Condition, seeds: Events) -> Events:
        """Newton's method in both parameters and the states, with a Jacobian by differences."""
        system, x = self.system, np.column_stack([seeds.values, seeds.state])
        size, at_seed = x.shape[1], self._expand(seeds, x)
        units = np.column_stack([np.tile(list(self.spans.values()), (len(x), 1)), at_seed.units])
        # Dividing out a proportional state leaves one branch where two cross, and the equations regular there.
        leaders = [total.members[0] for total in system.totals]
        divided = (
            np.array(system.proportional)
            & ~np.isin(np.arange(size - 2), leaders)
            & (np.abs(seeds.state) > 1e-9 * system.units)
        )
        offsets = 1e-6 * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        active, step = np.arange(len(x)), np.full(len(x), np.inf)
        for _ in range(50):
            own = np.repeat(active, len(offsets))
            points = (x[active, None] + offsets * units[active, None]).reshape(-1, size)
            field, state = self._expand(rows(seeds, own), points), points[:, 2:]
            with np.errstate(all="ignore"):
                slope = np.diagonal(field.first, axis1=1, axis2=2)
                ratio = (
                    np.where(np.abs(state) > 1e-14 * at_seed.units[own], field.value * field.units / state, slope)
                    - system.is_map
                )
                rest = np.where(
                    divided[own], ratio, (field.value * field.units - system.is_map * state) / at_seed.units[own]
                )
                residual = np.nan_to_num(
                    np.column_stack([rest, condition(field, rows(at_seed, own))]), posinf=0, neginf=0
                )
            residual = residual.reshape(active.size, len(offsets), size)
            matrix = (residual[:, 1 : size + 1] - residual[:, size + 1 :]).swapaxes(1, 2) / 2e-6
            weights = 1 / (np.abs(matrix).max(axis=2, keepdims=True) + 1e-300)
            change = -(np.linalg.pinv(matrix * weights, rcond=1e-13) @ (residual[:, 0, :, None] * weights))[..., 0]
            step[active] = np.maximum(np.abs(change).max(axis=1), np.abs(residual[:, 0] * weights[..., 0]).max(axis=1))
            x[active] += change * units[active] / np.maximum(1, 2 * step[active, None])
            astray = np.abs(self.places(x[:, :2]) - self.places(seeds.values)).max(axis=1) > 3 * self.lattice[1]
            step[astray] = np.inf
            if not (active := active[(step[active] > 1e-12) & ~astray[active]]).size:
                break
        places, state = self.places(x[:, :2]), np.where(np.abs(x[:, 2:]) < 1e-11 * at_seed.units, 0.0, x[:, 2:])
        good = (step < 1e-7) & (np.abs(places - 0.5) <= 0.5 + 1e-9).all(axis=1)
        good &= np.all([domain.contains(z) for domain, z in zip(system.domains, state.T, strict=True)], axis=0)
        events = Events.at(seeds.cell, kind, x[:, :2], Root.at(state, seeds.anchored), seeds.equilibrium)
        field = self._expand(seeds, np.where(good[:, None], x, np.column_stack([seeds.values, seeds.state])))
        if kind == Kind.BAUTIN:
            name_events(events, np.full(len(x), PAIR), field, system.is_map)
            good &= events.kind != Kind.NONE
            events.kind[:], events.lyapunov[:], events.criticality[:] = kind, 0.0, Criticality.DEGENERATE
        if kind == Kind.CUSP:
            good &= ~normal_forms.at_zero_root(field, system.is_map)[0]
        return rows(events, good)
