"""The bifurcations on a line: bracketed on sampled branches, bisected, named by their eigenvalues, and merged."""

from dataclasses import replace

import numpy as np

from jaxepi.categories import Kind, Reason
from jaxepi.engine.cells import join, rows, selection
from jaxepi.modelling.system import System
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.solvers.continuation.brackets import either, find_brackets
from jaxepi.solvers.continuation.branches import Branches, ClosedBranches, Line
from jaxepi.solvers.continuation.events import Events, locate, merged, name_events
from jaxepi.solvers.continuation.expansions import expand
from jaxepi.solvers.continuation.followed import FollowedBranches
from jaxepi.solvers.continuation.in_kernels import events_in_kernels
from jaxepi.solvers.continuation.indicators import BranchScales
from jaxepi.solvers.equilibria.roots import Root

_CLOSED_POINTS = 1 << 17
"""Samples that the host holds at once, with closed forms."""
_SEARCHED_POINTS = 1 << 12
"""The same without them."""
_MANY_STATES_COST = 32
"""So many times fewer with many states."""
_CORES_PER_BATCH = 16
"""A GPU gets another such batch for so many cores that it is worth."""


def cells_at_once(system: System, scan: int) -> int:
    """How many lines the host samples together."""
    points = _CLOSED_POINTS if system.model.equilibria else _SEARCHED_POINTS
    return max(1, points // scan // (_MANY_STATES_COST if len(system.states) > SHORT else 1))


def on_line(
    line: Line, names: tuple[str, ...], scan: int, spans: dict[str, float], in_kernels: bool = False
) -> tuple[Events, np.ndarray]:
    """The events of every cell, and its `Reason`. `spans` are the ranges' lengths."""
    system, count = line.system, line.cells.count
    if in_kernels:
        events, reason, needs_host = events_in_kernels(line, names, scan, spans)
    else:
        events, reason, needs_host = Events.none(system), np.zeros(count, "int8"), np.ones(count, bool)
    found, left = [events], np.flatnonzero(needs_host)
    step = cells_at_once(system, scan) * max(1, int(line.device.scale) // _CORES_PER_BATCH)
    for index in (left[first : first + step] for first in range(0, left.size, step)):
        events, reason[index] = _on_host(replace(line, cells=line.cells.take(index)), names, scan, spans)
        found.append(events._replace(cell=index[events.cell]))
    events = join(found) if len(found) > 1 else events
    return merged(rows(events, selection(events.kind != Kind.NONE)), system, np.array([line.high - line.low])), reason


def _on_host(line: Line, names: tuple[str, ...], scan: int, spans: dict[str, float]) -> tuple[Events, np.ndarray]:
    system = line.system
    branches: Branches = (
        ClosedBranches(line, names).sampled(scan) if system.model.equilibria else FollowedBranches(line, scan)
    )
    if not len(branches.cell):
        return Events.none(system), branches.reason
    with np.errstate(all="ignore"):
        typical = BranchScales.of(branches.samples)
        branch, a, b = find_brackets(branches, typical.is_active)
        branch, a, b = rows((branch, a, b), a.exists | b.exists)
        a, b = either(a.exists, a, b), either(a.exists, b, a)
        located = locate(system, branches.resolution, a, b, rows(typical, branch), branches.go_on(branch, a, b))
    passing = branches.cell[branch[located.passes_infinity]]
    branches.reason[passing[branches.reason[passing] == Reason.NONE]] = Reason.ROOT_THROUGH_INFINITY
    branch, (place, state, test, *_) = rows((branch, located), located.is_event)
    root = Root.at(state, branches.is_fixed[branch])
    events = Events.at(branches.cell[branch], Kind.NONE, line.value(place)[:, None], root, branches.equilibrium[branch])
    if test.size:
        name_events(
            events, test, expand(system, line.at(events.cell, place), line.device, root, spans), system.time_domain
        )
    return events, branches.reason
