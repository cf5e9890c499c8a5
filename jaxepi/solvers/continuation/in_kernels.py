"""The bifurcations on a small model's closed forms, with every scan, bisection and normal form within a kernel.

Only a few numbers for each event come back. A cell that needs more care, such as for two events between neighbouring
samples, is left to the host, which goes by the same rules.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxepi.categories import Kind, Reason
from jaxepi.engine.cells import join, put, rows, selection
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar
from jaxepi.numerics.lanes import any_lane, choose, hold, step_while
from jaxepi.solvers.continuation.brackets import FLICKER, MOST_HALVINGS, OFF_MIDDLE, deep_dips, is_eventful, neighbours
from jaxepi.solvers.continuation.branches import BESIDE, ClosedBranches, Line, may_be_continuum
from jaxepi.solvers.continuation.events import Events, Located, locate
from jaxepi.solvers.continuation.expansions import expand_in_kernel
from jaxepi.solvers.continuation.indicators import BranchPoints, Usual, describe_in_kernel
from jaxepi.solvers.continuation.kinds import NAMERS, Naming
from jaxepi.solvers.equilibria.closed_spectra import is_small_and_closed
from jaxepi.solvers.equilibria.roots import Root

_ROOM = 4
"""For the brackets on one branch."""
_LONGEST_SCAN = 1024
_FEWEST_CELLS = 4096
"""On a smaller grid a CPU takes longer to compile these kernels than to do without them."""


def suits_kernels(system: System, scan: int) -> bool:
    return is_small_and_closed(system) and not system.n_conserved and scan <= _LONGEST_SCAN


def repays_kernels(device: Device, grid_size: int) -> bool:
    return device.is_gpu or grid_size >= _FEWEST_CELLS


class Scanned(NamedTuple):
    intervals: Int[Array, " bracket"]
    """The numbers of those in which something changes."""
    usual: Usual


@dataclass(frozen=True)
class _OnBranch(Kernel):
    """`shared` is the range of the parameter."""

    system: System
    parameter: str
    equilibrium: str
    scan: int

    def moved(self, p: Parameters, place: Scalar, bounds: Array) -> Parameters:
        return {**p, self.parameter: bounds[0] + place * (bounds[1] - bounds[0])}

    def at(self, p: Parameters, place: Scalar, bounds: Array) -> BranchPoints:
        p = self.moved(p, place, bounds)
        z, margin = hold(self.system.closed_form(self.equilibrium, p))
        point = hold(describe_in_kernel(self.system, z, margin, p))
        return point._replace(place=place, state=jnp.stack(point.state), tests=jnp.stack(point.tests))


@dataclass(frozen=True)
class Scan(_OnBranch):
    """The brackets on a branch, and their number, which is beyond `_ROOM` for a cell that needs the host."""

    @property
    def tiling(self) -> tuple[int, int]:
        return max(1, 1024 // self.scan), 128

    def __call__(self, p: Parameters, data: None, bounds: Array) -> tuple[Stay[Scanned], Scalar]:
        places = np.linspace(0, 1, self.scan)
        samples = hold(jax.vmap(lambda place: self.at(p, place, bounds))(places))
        samples = jax.tree.map(lambda x: x[None], samples)
        usual = hold(Usual.of(samples))
        eventful = hold(is_eventful(*neighbours(samples), usual.heard[:, None])[0])
        needs_host = deep_dips(samples, usual.heard).any()
        if not self.system.is_built_in:
            needs_host |= may_be_continuum(self.system, samples)[0]
        intervals, numbers = [jnp.int32(-1)], np.arange(self.scan - 1, dtype="int32")
        for _ in range(_ROOM):
            intervals.append(jnp.min(jnp.where(eventful & (numbers > intervals[-1]), numbers, self.scan)))
        count = jnp.where(needs_host, _ROOM + 1, jnp.minimum(eventful.sum(), _ROOM + 1))
        return Stay(Scanned(jnp.stack(intervals[1:]), rows(usual, 0))), count.astype(jnp.int8)


class _Halving(NamedTuple):
    a: BranchPoints
    b: BranchPoints
    is_eventful: Scalar
    has_two: Scalar
    steps: Scalar


@dataclass(frozen=True)
class Bisect(_OnBranch):
    """One of the brackets: its zero, and whether both halves of it were eventful at some point."""

    @property
    def tiling(self) -> tuple[int, int]:
        return 128, 16

    def __call__(self, p: Parameters, data: tuple[Scanned, Scalar], bounds: Array) -> tuple[Located, Scalar]:
        (intervals, usual), number = data
        ends = jnp.asarray(np.linspace(0, 1, self.scan))[intervals[number] + np.arange(2)]
        resolution = ClosedBranches.resolution

        def is_open(now: _Halving) -> Scalar:
            is_wide = now.b.place - now.a.place > resolution
            return (now.steps < 2) | (now.is_eventful & is_wide & (now.steps < 2 + MOST_HALVINGS))

        def halve(now: _Halving) -> _Halving:
            """The first two steps look at the ends, so that the program holds the model only once."""
            a, b, begun = now.a, now.b, now.steps >= 2
            place = jnp.where(begun, a.place + OFF_MIDDLE * (b.place - a.place), ends[jnp.minimum(now.steps, 1)])
            middle = self.at(p, hold(place), bounds)
            left, right = hold((is_eventful(a, middle, usual.heard), is_eventful(middle, b, usual.heard)))
            has_two = begun & left & right & (b.place - a.place > FLICKER)
            a, b = choose(jnp.where(begun, left, now.steps == 1), (a, middle), (middle, b))
            ahead = _Halving(a, b, ~begun | left | right, now.has_two | has_two, now.steps)
            return choose(is_open(now), ahead, now)._replace(steps=now.steps + 1)

        shapes = jax.eval_shape(self.at, p, ends[0], bounds)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        first = _Halving(blank, blank, jnp.asarray(True), jnp.asarray(False), jnp.int32(0))
        a, b, eventful, has_two, _ = step_while(lambda now: any_lane(is_open(now)), halve, first)
        a, b = choose(a.exists, (a, b), (b, a))
        goes_on = jax.vmap(partial(self._exists, p, bounds))(
            jnp.clip(a.place + np.array([-BESIDE, BESIDE]), 0, 1)
        ).all()
        counts, bracket = eventful & a.exists, jax.tree.map(lambda x: x[None], (a, b, usual, goes_on))
        located = rows(locate(self.system, resolution, *bracket), 0)
        located = located._replace(is_event=located.is_event & counts, passes_infinity=located.passes_infinity & counts)
        return located._replace(test=located.test.astype(jnp.int8)), has_two

    def _exists(self, p: Parameters, bounds: Array, place: Scalar) -> Scalar:
        z, margin = self.system.closed_form(self.equilibrium, self.moved(p, place, bounds))
        return (margin > 0) & self.system.contains(z)


@dataclass(frozen=True)
class Name(Kernel):
    """The events at which one test vanishes."""

    system: System
    parameters: tuple[str, ...]
    test: int

    def __call__(self, p: Parameters, state: Array, spans: Array) -> Naming:
        field = expand_in_kernel(self.system, self.parameters, p, state, spans)
        kind, frequency, lyapunov, criticality = rows(NAMERS[self.test](field, self.system.is_map), 0)
        return Naming(kind.astype(jnp.int8), frequency, lyapunov, criticality.astype(jnp.int8))


def events_in_kernels(
    line: Line, names: tuple[str, ...], scan: int, spans: dict[str, float]
) -> tuple[Events, np.ndarray, np.ndarray]:
    """The events in no order, each cell's `Reason`, and the cells that need the host, which get neither here."""
    system, device, bounds = line.system, line.device, np.array([line.low, line.high])
    reason, needs_host = np.zeros(line.cells.count, "int8"), np.zeros(line.cells.count, bool)
    found = []
    for name in names:
        branch = (system, line.name, name, scan)
        scanned, count = device.run(Scan(*branch), line.cells, None, bounds)
        needs_host |= count > _ROOM
        cell, bracket = np.nonzero(np.arange(_ROOM, dtype="int8") < (count * ~needs_host)[:, None])
        if cell.size:
            data = (rows(scanned, cell), bracket.astype("int8"))
            located, has_two = device.run(Bisect(*branch), line.cells.take(cell), data, bounds)
            needs_host[cell[has_two]] = True
            reason[cell[located.passes_infinity]] = Reason.ROOT_THROUGH_INFINITY
            found.append((cell, np.full(cell.size, system.equilibrium_names.index(name)), located))
    if not found:
        return Events.none(system), reason, needs_host
    cell, equilibrium, located = join(found)
    cell, equilibrium, located = rows((cell, equilibrium, located), selection(located.is_event & ~needs_host[cell]))
    events = Events.at(cell, Kind.NONE, line.value(located.place)[:, None], Root.at(located.state), equilibrium)
    for test in NAMERS:
        if (own := located.test == test).any():
            at, kernel = selection(own), Name(system, tuple(spans), test)
            naming = device.run(
                kernel, line.at(cell[at], located.place[at]), events.state[at], np.array([*spans.values()])
            )
            put((events.kind, events.frequency, events.lyapunov, events.criticality), at, naming)
    return events, reason, needs_host
