"""Bifurcation curves in two parameters: the events on a lattice of lines, joined square by square (marching squares).

That treats every kind alike, including transcritical curves, on which the equations for continuation are singular.
"""

from collections import defaultdict
from itertools import combinations

import numpy as np
from jaxtyping import Int

from jaxepi.categories import Reason
from jaxepi.engine.cells import join, rows
from jaxepi.solvers.continuation.branches import Line, Plane
from jaxepi.solvers.continuation.codimension_two import special_points
from jaxepi.solvers.continuation.events import Events
from jaxepi.solvers.continuation.lines import on_line

_LONGEST_LINK = 0.5
"""In the ranges, plus relative to the states. Two points of one square that are further apart lie on two branches."""
_ON_LINE = 1e-12
"""A point this near to a line of the lattice belongs to the squares on both its sides."""


def on_plane(plane: Plane, names: tuple[str, ...], in_kernels: bool) -> tuple[Events, Int[np.ndarray, " cell"]]:
    """Each cell's points of codimension two, then its curves point by point. Also each cell's `Reason`."""
    count, lattice, found, reasons = plane.cells.count, plane.lattice, [], []
    for k, (name, other) in enumerate([list(plane.ranges), list(plane.ranges)[::-1]]):
        positions = np.tile(plane.ranges[other][0] + lattice * plane.spans[other], count)
        cells = plane.cells.take(np.repeat(np.arange(count), len(lattice))).assign({other: positions})
        line = Line(plane.system, cells, plane.device, name, *plane.ranges[name])
        events, reason = on_line(line, names, plane.scan, plane.spans, in_kernels)
        values = np.column_stack([events.values[:, 0], positions[events.cell]])[:, :: 1 - 2 * k]
        found.append(events._replace(cell=events.cell // len(lattice), values=values))
        reasons.append(reason.reshape(count, -1))
    points = _in_curves(plane, join(found))
    events = join([*special_points(plane, points), points])
    reason = np.hstack(reasons)
    failure = np.where(reason == Reason.ROOT_THROUGH_INFINITY, 0, reason).max(axis=1)
    return rows(events, np.argsort(events.cell, kind="stable")), np.where(failure, failure, reason.max(axis=1))


def _links(plane: Plane, points: Events) -> dict[int, list[int]]:
    """Each point's neighbours on its curve. Within a square, the nearest two of a kind are joined first."""
    places, squares = plane.places(points.values), defaultdict(list)
    touched = [np.searchsorted(plane.lattice, places + side * _ON_LINE) for side in (-1, 1)]
    for k in range(len(places)):
        for square in {(touched[i][k, 0], touched[j][k, 1]) for i in (0, 1) for j in (0, 1)}:
            squares[points.cell[k], points.kind[k], square].append(k)

    def gap(pair: tuple[int, int]) -> float:
        a, b = points.state[list(pair)]
        in_states = np.linalg.norm((a - b) / (np.abs(a) + np.abs(b) + plane.system.units))
        return float(np.linalg.norm(places[pair[0]] - places[pair[1]]) + in_states)

    links: dict[int, list[int]] = {k: [] for k in range(len(places))}
    for members in squares.values():
        free = set(members)
        for a, b in sorted(combinations(members, 2), key=gap):
            has_room = {a, b} <= free and b not in links[a] and max(len(links[a]), len(links[b])) < 2
            if has_room and gap((a, b)) < _LONGEST_LINK:
                links[a].append(b)
                links[b].append(a)
                free -= {a, b}
    return links


def _in_curves(plane: Plane, points: Events) -> Events:
    """In order along each curve, with its number. Those that have ends come before the closed ones."""
    links, order, curves = _links(plane, points), dict[int, int](), defaultdict[int, int](int)
    for start in sorted(links, key=lambda k: len(links[k]) == 2):
        here: int | None = None if start in order else start
        curves[points.cell[start]] += here is not None
        while here is not None:
            order[here] = curves[points.cell[start]] - 1
            here = next((k for k in links[here] if k not in order), None)
    return rows(points, np.array(list(order), int))._replace(curve=np.array(list(order.values()), float))
