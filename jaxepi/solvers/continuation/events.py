"""The bifurcations on a line: bracketed on sampled branches, bisected, named by their eigenvalues, and merged."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxepi.categories import Criticality, Kind, Reason
from jaxepi.engine.cells import Cells, rows
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics import normal_forms
from jaxepi.numerics.lapack import growth
from jaxepi.numerics.normal_forms import Expansion
from jaxepi.solvers.continuation.brackets import either, find_brackets
from jaxepi.solvers.continuation.branches import Branches, ClosedBranches, Line
from jaxepi.solvers.continuation.expansions import expand
from jaxepi.solvers.continuation.followed import FollowedBranches
from jaxepi.solvers.continuation.indicators import FLIP, MARGIN, PAIR, ZERO, BranchPoints
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.roots import Root

_SMALL = 1e-5
"""How near the boundary, relative to the spectrum, a located root must be. A pole or a jump of a test is not."""
_FADED = 0.1
"""A test that does not change sign must have fallen to this share of its greatest size on the branch."""
_POLE = 1e3
"""A spectrum that is this many times its usual size has a root on its way through infinity."""


class Events(NamedTuple):
    cell: np.ndarray
    kind: np.ndarray
    values: np.ndarray
    """Of the parameters that were searched along."""
    state: np.ndarray
    anchored: np.ndarray
    equilibrium: np.ndarray
    frequency: np.ndarray
    lyapunov: np.ndarray
    criticality: np.ndarray
    curve: np.ndarray

    @classmethod
    def at(cls, cell: np.ndarray, kind: Any, values: np.ndarray, root: Root, equilibrium: np.ndarray) -> "Events":
        unknown = np.full(len(cell), np.nan)
        kinds, criticality = np.full(len(cell), kind, "int8"), np.zeros(len(cell), "int8")
        return cls(
            cell,
            kinds,
            values,
            root.state,
            root.anchored,
            equilibrium,
            unknown,
            unknown.copy(),
            criticality,
            unknown.copy(),
        )

    @property
    def root(self) -> Root:
        return Root.at(self.state, self.anchored)


def critical_pair(field: Expansion, is_map: bool) -> np.ndarray:
    """The complex root in the upper half-plane that lies nearest the boundary of stability. NaN if all are real."""
    roots = np.linalg.eigvals(field.first).astype(complex)
    distance = np.where(roots.imag > 0, np.abs(growth(roots, is_map)), np.inf)
    return np.where(np.isfinite(distance.min(axis=1)), roots[np.arange(len(roots)), distance.argmin(axis=1)], np.nan)


def on_line(line: Line, names: tuple[str, ...], scan: int, spans: dict[str, float]) -> tuple[Events, np.ndarray]:
    """The events of every cell, and its `Reason`. `spans` are the ranges' lengths."""
    system = line.system
    branches: Branches = ClosedBranches(line, names, scan) if system.model.equilibria else FollowedBranches(line, scan)
    nothing = Events.at(
        np.zeros(0, int), Kind.NONE, np.zeros((0, 1)), Root.blank(0, len(system.states)), np.zeros(0, int)
    )
    if not len(branches.cell):
        return nothing, branches.reason
    samples = branches.samples
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        # The geometric mean, since the spectrum may blow up toward a pole.
        radius = np.exp(
            np.where(samples.exists, np.log(samples.radius + 1e-300), 0.0).sum(axis=1) / samples.exists.sum(axis=1)
        )
        # A test that is zero all along a branch, as in a conservative model, changes sign by round-off alone.
        usual = np.where(samples.exists[..., None], np.abs(samples.tests), 0.0).max(axis=1)
        heard = ~(usual <= 1e-12 * radius[:, None])
        heard[:, MARGIN] = True
        branch, a, b = find_brackets(branches, heard)
        branch, a, b = rows((branch, a, b), a.exists | b.exists)
        a, b = either(a.exists, a, b), either(a.exists, b, a)
        each = np.arange(len(branch))
        test, vanishes = _vanishing_test(a, b, heard[branch], usual[branch])
        here, there = a.tests[each, test], b.tests[each, test]
        share = np.where((here * there < 0) & (branches.resolution > 1e-12), here / (here - there), 0.0)
        place = a.place + share * (b.place - a.place)
        state = np.where((share > 0)[:, None], a.state + share[:, None] * (b.state - a.state), a.state)
        small = np.abs(here) <= _SMALL * np.fmax(
            np.fmax(radius[branch], a.radius * (len(system.states) > 1)), float(system.is_map)
        ) * (1 + 1e8 * branches.resolution)
        # Where a branch ends only a zero root is an event. An equilibrium that the model has dropped has no Hopf point.
        small &= (test == ZERO) | branches.go_on(branch, a, b)
        pole = a.radius > _POLE * np.fmax(radius[branch], system.is_map)
        small &= vanishes & ~pole
    if system.jumps:
        # The steady state goes smoothly on, but its determinacy may change with no bifurcation to show for it.
        passing = branches.cell[branch[pole & (np.abs(state) < _POLE * np.array(system.ranges)).all(axis=1)]]
        branches.reason[passing[branches.reason[passing] == Reason.NONE]] = Reason.ROOT_THROUGH_INFINITY
    root = Root.at(state, branches.anchored[branch])
    events = Events.at(branches.cell[branch], Kind.NONE, line.value(place)[:, None], root, branches.equilibrium[branch])
    events, test, place = rows((events, test, place), small)
    if not test.size:
        return nothing, branches.reason
    name_events(
        events, test, expand(system, line.at(events.cell, place), line.device, events.root, spans), system.is_map
    )
    return merged(rows(events, events.kind != Kind.NONE), system, np.array([line.high - line.low])), branches.reason


def _vanishing_test(a: BranchPoints, b: BranchPoints, heard: Any, usual: Any) -> tuple[np.ndarray, np.ndarray]:
    """The test that has its zero in each bracket, and whether any has. `usual` are their sizes along the branch.

    Being small is not enough: a root of births and deaths is small everywhere.
    """
    sizes = np.abs(a.tests)[:, :MARGIN]
    crosses = (((a.tests > 0) != (b.tests > 0)) & heard)[:, :MARGIN] & b.exists[:, None]
    fades = heard[:, :MARGIN] & ((sizes <= _FADED * usual[:, :MARGIN]) | (usual[:, :MARGIN] == 0))
    candidates = np.where(crosses.any(axis=1, keepdims=True), crosses, fades)
    # A pair's test vanishes too where two roots are 0.
    sizes[:, ZERO] /= 1e3
    return np.where(candidates, sizes, np.inf).argmin(axis=1), candidates.any(axis=1)


def name_events(events: Events, test: np.ndarray, field: Expansion, is_map: bool) -> None:
    """Fill in kinds and coefficients, in place. A neutral saddle keeps the kind `none`."""

    def grade(own: np.ndarray, value: np.ndarray, error: np.ndarray, stable_sign: int) -> None:
        degenerate = ~(np.abs(value) > error)
        events.lyapunov[own] = np.where(degenerate, 0.0, value)
        sides = [degenerate, value * stable_sign > 0]
        events.criticality[own] = np.select(
            sides, [Criticality.DEGENERATE, Criticality.SUPERCRITICAL], Criticality.SUBCRITICAL
        )

    if (own := np.flatnonzero(test == ZERO)).size:
        crossing, no_quadratic = normal_forms.at_zero_root(rows(field, own), is_map)
        events.kind[own] = np.where(crossing, Kind.TRANSCRITICAL, Kind.FOLD)
        events.criticality[own] = no_quadratic * Criticality.DEGENERATE
    if (own := np.flatnonzero(test == FLIP)).size:
        events.kind[own], events.frequency[own] = Kind.FLIP, np.pi
        grade(own, *normal_forms.flip(rows(field, own)), 1)
    root = critical_pair(field, is_map)
    off = np.abs(growth(root, is_map))
    if (own := np.flatnonzero((test == PAIR) & (off <= 1e-6 * root.imag))).size:
        events.kind[own] = Kind.NEIMARK_SACKER if is_map else Kind.HOPF
        events.frequency[own] = np.angle(root[own]) if is_map else root[own].imag
        grade(own, *normal_forms.lyapunov(rows(field, own), root[own], is_map), -1)
        # At a strong resonance the coefficient does not decide what is born.
        resonant = is_map & (np.minimum(np.abs(root[own] ** 3 - 1), np.abs(root[own] ** 4 - 1)) < 1e-8)
        events.criticality[own[resonant]] = Criticality.DEGENERATE


def merged(events: Events, system: System, spans: np.ndarray) -> Events:
    """In order of cell and parameter, and each once, though two branches meet in it or two searches found it."""
    events = rows(events, np.lexsort((*events.values.T[::-1], events.cell)))
    repeated = np.zeros(len(events.cell), bool)
    for lag in range(1, len(repeated)):
        a, b = rows(events, slice(-lag)), rows(events, slice(lag, None))
        beside = (a.cell == b.cell) & (np.abs(a.values[:, 0] - b.values[:, 0]) <= 1e-6 * spans[0])
        if not beside.any():
            break
        # The side branches of a pitchfork turn where they meet the main one, and that is no fold.
        pitchfork = (np.minimum(a.kind, b.kind) == Kind.FOLD) & (np.maximum(a.kind, b.kind) == Kind.TRANSCRITICAL)
        near = np.where(pitchfork | (a.kind > Kind.NEIMARK_SACKER), 1e-6, 2e-9)[:, None] * spans
        same = beside & ((a.kind == b.kind) | pitchfork) & (np.abs(a.values - b.values) <= near).all(axis=1)
        same &= (np.abs(a.state - b.state) <= 1e-4 * (np.abs(a.state) + system.units)).all(axis=1)
        # Of two branches without names, the one on an invariant face gives the exact point.
        inexact = (b.state == 0).sum(axis=1) <= (a.state == 0).sum(axis=1)
        later = np.where(a.equilibrium == b.equilibrium, inexact, b.equilibrium > a.equilibrium)
        later = np.where(pitchfork, b.kind == Kind.FOLD, later)
        repeated[lag:] |= same & later
        repeated[:-lag] |= same & ~later
    return rows(events, ~repeated)


def identify(system: System, cells: Cells, device: Device, events: Events) -> np.ndarray:
    """For events on branches that were searched for: the number of the equilibrium that each lies on, or -1."""
    roots = find_equilibria(system, cells, device).roots
    gaps = np.abs(roots.state - events.state[:, None]) / (np.abs(events.state) + system.units)[:, None]
    near = gaps.max(axis=2) <= 1e-4
    infected = (np.abs(events.state) > 1e-6 * system.units)[:, system.infected].any(axis=1)
    # Just past a fold the pair is gone. It would have come next after those that are more infected.
    more = (roots.state[..., system.infected].sum(axis=2) > events.state[:, None, system.infected].sum(axis=2)).sum(
        axis=1
    )
    unfound = np.where(infected & (more + 1 < system.model.max_equilibria), more + 1, -1)
    return np.where(near.any(axis=1), near.argmax(axis=1), unfound)
