"""The bifurcations on a small model's closed forms, with every scan, bisection and normal form within a kernel.

Only a few numbers for each bracket come back. A cell with very many, or with a continuum of equilibria, is left to the
host, which goes by the same rules.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.categories import Kind, Reason
from jaxepi.engine.cells import join, put, rows, selection
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose, materialise, step_while
from jaxepi.solvers.continuation.brackets import (
    FLICKER,
    MOST_HALVINGS,
    OFF_MIDDLE,
    deep_dips,
    is_eventful,
    neighbours,
    search_dips,
    takes_left,
)
from jaxepi.solvers.continuation.branches import BESIDE, ClosedBranches, Line, may_be_continuum
from jaxepi.solvers.continuation.events import Events, Located, locate
from jaxepi.solvers.continuation.expansions import expand_in_kernel
from jaxepi.solvers.continuation.indicators import BranchPoints, BranchScales, Indicator, describe_in_kernel
from jaxepi.solvers.continuation.kinds import NAMERS, Naming
from jaxepi.solvers.equilibria.closed_spectra import is_small_and_closed
from jaxepi.solvers.equilibria.roots import Root

_ROOM = 4
"""For the eventful intervals and the dips of one branch."""
_DIP = 1 << 12
"""Marks below this are the numbers of intervals. A dip's is its sample's number plus this times (its test + 1)."""
_NO_MARK = (len(Indicator) + 1) * _DIP
"""It lies beyond all marks."""
_MOST_BRACKETS = 16
"""Open at once on one branch."""
_LONGEST_SCAN = 1024
"""The samples of a branch must fit one tile."""
_FEWEST_CELLS = 1 << 16
"""On a smaller grid a CPU takes longer to compile these kernels than to do without them."""


def suits_kernels(system: System, scan: int) -> bool:
    return is_small_and_closed(system) and not system.n_conserved and scan <= _LONGEST_SCAN


def repays_kernels(device: Device, grid_size: int) -> bool:
    return device.is_gpu or grid_size >= _FEWEST_CELLS


@dataclass(frozen=True)
class _OnBranch(Kernel):
    """`shared` is the range of the parameter."""

    system: System
    parameter: str
    equilibrium: str

    def moved(self, p: Parameters, place: Scalar, bounds: Array) -> Parameters:
        return {**p, self.parameter: bounds[0] + place * (bounds[1] - bounds[0])}

    def at(self, p: Parameters, place: Scalar, bounds: Array) -> BranchPoints:
        p = self.moved(p, place, bounds)
        z, margin = materialise(self.system.closed_form(self.equilibrium, p))
        point = materialise(describe_in_kernel(self.system, z, margin, p))
        return point._replace(place=place, state=jnp.stack(point.state), tests=jnp.stack(point.tests))


@dataclass(frozen=True)
class ScanBranch(_OnBranch):
    """What is usual on a branch, the marks of what to look into, and whether the cell needs the host."""

    scan: int

    @property
    def tiling(self) -> tuple[int, int]:
        return max(1, 1024 // self.scan), 128

    def __call__(self, p: Parameters, data: None, bounds: Array) -> tuple[Stay[BranchScales], Array, Scalar]:
        samples = materialise(jax.vmap(lambda place: self.at(p, place, bounds))(np.linspace(0, 1, self.scan)))
        samples = jax.tree.map(lambda x: x[None], samples)
        typical, numbers = materialise(BranchScales.of(samples)), np.arange(self.scan - 1, dtype="int16")
        intervals = jnp.where(is_eventful(*neighbours(samples), typical.is_active[:, None])[0], numbers, _NO_MARK)
        of_dips = numbers[:-1, None] + _DIP * np.arange(1, len(Indicator) + 1, dtype="int16")
        dips = jnp.where(deep_dips(samples, typical.is_active)[0], of_dips, _NO_MARK)
        candidates, marks = materialise(jnp.concatenate([intervals, dips.ravel()])), [jnp.int16(-1)]
        for _ in range(_ROOM + 1):
            marks.append(jnp.min(jnp.where(candidates > marks[-1], candidates, _NO_MARK)))
        needs_host = (marks.pop() < _NO_MARK) | may_be_continuum(self.system, samples)[0]
        return Stay(rows(typical, 0)), jnp.stack(marks[1:]), needs_host


class EventBracket(NamedTuple):
    typical: BranchScales
    ends: Float[AnyArray, "*bracket 2"]


class _Halving(NamedTuple):
    a: BranchPoints
    b: BranchPoints
    is_eventful: Scalar
    cut: Scalar
    """The place at which both halves were eventful, or NaN."""
    steps: Scalar


class Bisected(NamedTuple):
    located: Located
    halves: Float[AnyArray, "*bracket 3"]
    """The ends and the cut of an interval whose halves are both eventful. Nothing is located then. Else NaN."""


@dataclass(frozen=True)
class BisectBracket(_OnBranch):
    @property
    def tiling(self) -> tuple[int, int]:
        return 128, 16

    def __call__(self, p: Parameters, data: EventBracket, bounds: Array) -> Bisected:
        (typical, ends), resolution = data, ClosedBranches.resolution

        def is_open(now: _Halving) -> Scalar:
            is_wide = (now.b.place - now.a.place > resolution) & (now.steps < 2 + MOST_HALVINGS)
            return (now.steps < 2) | (now.is_eventful & is_wide & jnp.isnan(now.cut))

        def halve(now: _Halving) -> _Halving:
            """The first two steps look at the ends, so that the program holds the model only once."""
            a, b, begun = now.a, now.b, now.steps >= 2
            place = materialise(
                jnp.where(begun, a.place + OFF_MIDDLE * (b.place - a.place), ends[jnp.minimum(now.steps, 1)])
            )
            middle = self.at(p, place, bounds)
            left, right = materialise(
                (is_eventful(a, middle, typical.is_active), is_eventful(middle, b, typical.is_active))
            )
            splits = begun & left & right & (b.place - a.place > FLICKER)
            a, b = choose(
                jnp.where(begun, takes_left(a, middle, left, right), now.steps == 1), (a, middle), (middle, b)
            )
            ahead = choose(splits, now._replace(cut=place), _Halving(a, b, ~begun | left | right, now.cut, now.steps))
            return choose(is_open(now), ahead, now)._replace(steps=now.steps + 1)

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(self.at, p, ends[0], bounds))
        first = _Halving(blank, blank, jnp.asarray(True), jnp.nan * ends[0], jnp.int32(0))
        a, b, eventful, cut, _ = step_while(lambda now: any_lane(is_open(now)), halve, first)
        halves = jnp.stack([a.place, cut, b.place])
        a, b = choose(a.exists, (a, b), (b, a))
        sides = jnp.clip(a.place + np.array([-BESIDE, BESIDE]), 0, 1)
        goes_on, counts = jax.vmap(partial(self._exists, p, bounds))(sides).all(), eventful & a.exists & jnp.isnan(cut)
        bracket = jax.tree.map(lambda x: x[None], (a, b, typical, goes_on))
        place, state, test, is_event, passes = rows(locate(self.system, resolution, *bracket), 0)
        return Bisected(Located(place, state, test.astype(jnp.int8), is_event & counts, passes & counts), halves)

    def _exists(self, p: Parameters, bounds: Array, place: Scalar) -> Scalar:
        z, margin = self.system.closed_form(self.equilibrium, self.moved(p, place, bounds))
        return (margin > 0) & self.system.contains(z)


@dataclass(frozen=True)
class NormalForm(Kernel):
    """The events at which one test vanishes."""

    system: System
    parameters: tuple[str, ...]
    test: Indicator

    def __call__(self, p: Parameters, state: Array, spans: Array) -> Naming:
        field = expand_in_kernel(self.system, self.parameters, p, state, spans)
        kind, frequency, lyapunov, criticality = rows(NAMERS[self.test](field, self.system.time_domain), 0)
        return Naming(kind.astype(jnp.int8), frequency, lyapunov, criticality.astype(jnp.int8))


def _brackets(line: Line, name: str, scan: int, marks: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "bracket 2"]]:
    """Their cells and ends. Dips are rare, and the host searches them."""
    places, flat = np.linspace(0, 1, scan), np.flatnonzero(marks != _NO_MARK)
    cell, (kind, number) = flat // _ROOM, np.divmod(marks.take(flat), _DIP)
    plain = selection(kind == 0)
    found = [(cell[plain], np.lib.stride_tricks.sliding_window_view(places, 2)[number[plain]])]
    if (dips := np.flatnonzero(kind)).size:
        branches = ClosedBranches(line, (name,))
        samples = (branches.at(cell[dips], places[number[dips] + step]) for step in range(3))
        for own, a, b in search_dips(branches, cell[dips], kind[dips] - 1, *samples):
            found.append((own, np.sort(np.column_stack([a.place, b.place]), axis=1)))
    return join(found)


def _zeros(line: Line, name: str, scan: int, needs_host: np.ndarray) -> Iterator[tuple[np.ndarray, Located]]:
    """On one branch, with their cells. `needs_host` is added to.

    A bracket may split in two, so this is a list of work that grows, and not `until_done`.
    """
    branch, bounds = (line.system, line.name, name), np.array([line.low, line.high])
    typical, marks, is_crowded = line.device.run(ScanBranch(*branch, scan), line.cells, None, bounds)
    needs_host |= is_crowded
    cell, ends = _brackets(line, name, scan, marks)
    while cell.size:
        located, halves = line.device.run(
            BisectBracket(*branch), line.cells.take(cell), EventBracket(rows(typical, cell), ends), bounds
        )
        yield rows((cell, located), np.flatnonzero(located.is_event | located.passes_infinity))
        cell, halves = rows((cell, halves), np.flatnonzero(~np.isnan(halves[:, 1])))
        needs_host |= 2 * np.bincount(cell, minlength=line.cells.count) > _MOST_BRACKETS
        cell, halves = rows((cell, halves), ~needs_host[cell])
        cell, ends = np.tile(cell, 2), np.concatenate([halves[:, :2], halves[:, 1:]])


def events_in_kernels(
    line: Line, names: tuple[str, ...], scan: int, spans: dict[str, float]
) -> tuple[Events, np.ndarray, np.ndarray]:
    """The events in no order, each cell's `Reason`, and the cells that need the host, which get neither here."""
    system, device = line.system, line.device
    reason, needs_host = np.zeros(line.cells.count, "int8"), np.zeros(line.cells.count, bool)
    found = [
        (cell, np.full(cell.size, system.equilibrium_names.index(name)), located)
        for name in names
        for cell, located in _zeros(line, name, scan, needs_host)
    ]
    if not found:
        return Events.none(system), reason, needs_host
    cell, equilibrium, located = join(found)
    reason[cell[located.passes_infinity]] = Reason.ROOT_THROUGH_INFINITY
    cell, equilibrium, located = rows((cell, equilibrium, located), selection(located.is_event & ~needs_host[cell]))
    events = Events.at(cell, Kind.NONE, line.value(located.place)[:, None], Root.at(located.state), equilibrium)
    for test in NAMERS:
        if (own := located.test == test).any():
            at, kernel = selection(own), NormalForm(system, tuple(spans), test)
            naming = device.run(
                kernel, line.at(cell[at], located.place[at]), events.state[at], np.array([*spans.values()])
            )
            put(events.naming, at, naming)
    return events, reason, needs_host
