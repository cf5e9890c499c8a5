"""The bifurcations on a line: bracketed on sampled branches, bisected, named by their eigenvalues, and merged."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.categories import Criticality, Kind
from jaxepi.engine.cells import Cells, join, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import normal_forms
from jaxepi.numerics.lapack import growth
from jaxepi.numerics.normal_forms import Expansion
from jaxepi.solvers.continuation.branches import (
    FLIP,
    MARGIN,
    PAIR,
    ZERO,
    Branches,
    BranchPoints,
    ClosedBranches,
    FollowedBranches,
    Line,
)

_SMALL = 1e-5
"""How near the boundary, relative to the spectrum, a located root must be. A pole or a jump of a test is not."""


class Events(NamedTuple):
    cell: np.ndarray
    kind: np.ndarray
    values: np.ndarray
    """Of the parameters that were searched along."""
    state: np.ndarray
    equilibrium: np.ndarray
    frequency: np.ndarray
    lyapunov: np.ndarray
    criticality: np.ndarray
    curve: np.ndarray

    @classmethod
    def at(
        cls, cell: np.ndarray, kind: Any, values: np.ndarray, state: np.ndarray, equilibrium: np.ndarray
    ) -> "Events":
        unknown = np.full(len(cell), np.nan)
        kinds, criticality = np.full(len(cell), kind, "int8"), np.zeros(len(cell), "int8")
        return cls(cell, kinds, values, state, equilibrium, unknown, unknown.copy(), criticality, unknown.copy())


@dataclass(frozen=True)
class Expand(Kernel):
    system: System
    names: tuple[str, ...]

    @property
    def tiling(self) -> tuple[int, int]:
        return (32, 16) if len(self.system.states) <= 6 else (2, 8)

    def __call__(self, p: Parameters, state: Any, spans: Any) -> Expansion:
        units = jnp.abs(state) + jnp.minimum(np.array(self.system.scales), 1.0) * (
            jnp.abs(state) < 1e-3 * np.array(self.system.scales)
        )

        def field(u: Any, moves: Any) -> Any:
            moved = {name: p[name] + move for name, move in zip(self.names, moves * spans, strict=True)}
            return jnp.stack(self.system.advance(tuple(state + u * units), {**p, **moved})) / units

        origin = (jnp.zeros_like(state), jnp.zeros_like(spans))
        first = jax.jacfwd(field)
        second = jax.jacfwd(first)
        derivatives = (field, first, second, jax.jacfwd(second), jax.jacfwd(field, 1))
        return Expansion._make([units, *(f(*origin) for f in derivatives)])


def expand(system: System, cells: Cells, device: Device, state: np.ndarray, spans: dict[str, float]) -> Expansion:
    expansion = device.run(Expand(system, tuple(spans)), cells, state, np.array(list(spans.values())))
    return Expansion(*(np.nan_to_num(x, posinf=0.0, neginf=0.0) for x in expansion))


def critical_pair(field: Expansion, is_map: bool) -> np.ndarray:
    """The complex root in the upper half-plane that lies nearest the boundary of stability. NaN if all are real."""
    roots = np.linalg.eigvals(field.first).astype(complex)
    distance = np.where(roots.imag > 0, np.abs(growth(roots, is_map)), np.inf)
    return np.where(np.isfinite(distance.min(axis=1)), roots[np.arange(len(roots)), distance.argmin(axis=1)], np.nan)


def _changes(a: BranchPoints, b: BranchPoints, heard: np.ndarray) -> np.ndarray:
    """Which of the tests that are `heard` differ in sign between two samples."""
    comparable = np.repeat((a.exists & b.exists)[..., None], 4, axis=-1)
    comparable[..., MARGIN] = np.isfinite(a.tests[..., MARGIN] + b.tests[..., MARGIN])
    return ((a.tests > 0) != (b.tests > 0)) & comparable & heard


def _is_eventful(a: BranchPoints, b: BranchPoints, heard: np.ndarray) -> np.ndarray:
    recount = a.exists & b.exists & (a.unstable != b.unstable) & heard.all(axis=-1)
    return _changes(a, b, heard).any(axis=-1) | (a.exists != b.exists) | recount


def _dips(branches: Branches, heard: np.ndarray) -> list[tuple[np.ndarray, BranchPoints, BranchPoints]]:
    """Brackets of two zeros between neighbouring samples, from a golden-section search of each deep dip of a test."""
    samples = branches.samples
    usable = samples.exists[..., None] | (np.arange(4) == MARGIN)
    tests = np.where(usable & heard[:, None], samples.tests, np.nan)
    left, middle, right = tests[:, :-2], tests[:, 1:-1], tests[:, 2:]
    size = np.abs(middle)
    deep = (left * middle > 0) & (right * middle > 0) & (size < np.abs(left)) & (size <= np.abs(right))
    branch, k, test = np.nonzero(deep & (np.abs(left + right) > 3 * size))
    a, b, c = (rows(samples, (branch, k + offset)) for offset in range(3))
    found = []
    for _ in range(36):
        if not branch.size:
            break
        each, wide = np.arange(branch.size), branches.distance(a, b) > branches.distance(b, c)
        a, c = _pick(wide, c, a), _pick(wide, a, c)
        trial = branches.between(branch, b, c, 0.382)
        ratio = trial.tests[each, test] / b.tests[each, test]
        crossed = ratio <= 0
        found += [rows((branch, b, trial), crossed), rows((branch, trial, c), crossed)]
        a, b, c = _pick(ratio < 1, b, a), _pick(ratio < 1, trial, b), _pick(ratio < 1, c, trial)
        going = ~crossed & (np.abs(a.tests[each, test] + c.tests[each, test]) > 2.2 * np.abs(b.tests[each, test]))
        branch, test, a, b, c = rows((branch, test, a, b, c), going)
    return found


def _pick(condition: np.ndarray, a: BranchPoints, b: BranchPoints) -> BranchPoints:
    return BranchPoints(
        *(np.where(condition.reshape(-1, *(1,) * (x.ndim - 1)), x, y) for x, y in zip(a, b, strict=True))
    )


def _bracket(branches: Branches, heard: np.ndarray) -> tuple[np.ndarray, BranchPoints, BranchPoints]:
    """Tiny intervals in which something changes. Both halves of an interval are kept if both are eventful."""
    a, b = (rows(branches.samples, (slice(None), part)) for part in (slice(-1), slice(1, None)))
    branch, k = np.nonzero(_is_eventful(a, b, heard[:, None]))
    branch, a, b = join([(branch, rows(a, (branch, k)), rows(b, (branch, k))), *_dips(branches, heard)])
    finished, most = [], 8 * len(branch) + 64
    for _ in range(64):
        narrow = branches.distance(a, b) <= branches.resolution
        finished.append(rows((branch, a, b), narrow))
        branch, a, b = rows((branch, a, b), ~narrow)
        if not branch.size:
            break
        # Not quite the middle, which is often the very point where a branch is singular.
        middle = branches.between(branch, a, b, 0.4931)
        halves = [(branch, a, middle), (branch, middle, b)]
        eventful = [_is_eventful(x, y, heard[branch]) for _, x, y in halves]
        # Round-off makes a test flicker very near its zero, where one half is as good as the other.
        eventful[1] &= ~eventful[0] | ((branches.distance(a, b) > 1e-10) & (len(branch) < most))
        branch, a, b = join([rows(half, keep) for half, keep in zip(halves, eventful, strict=True)])
    return join([*finished, (branch, a, b)])


def on_line(line: Line, names: tuple[str, ...], scan: int, spans: dict[str, float]) -> tuple[Events, np.ndarray]:
    """The events of every cell, and the cells in which some may be missing. `spans` are the ranges' lengths."""
    system = line.system
    branches: Branches = ClosedBranches(line, names, scan) if system.model.equilibria else FollowedBranches(line, scan)
    nothing = Events.at(
        np.zeros(0, int), Kind.NONE, np.zeros((0, 1)), np.zeros((0, len(system.states))), np.zeros(0, int)
    )
    if not len(branches.cell):
        return nothing, branches.unfinished
    samples = branches.samples
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        # The geometric mean, since the spectrum may blow up toward a pole.
        radius = np.exp(
            np.where(samples.exists, np.log(samples.radius + 1e-300), 0.0).sum(axis=1) / samples.exists.sum(axis=1)
        )
        # A test that is zero all along a branch, as in a conservative model, changes sign by round-off alone.
        heard = ~(
            np.where(samples.exists[..., None], np.abs(samples.tests), 0.0).max(axis=1) <= 1e-12 * radius[:, None]
        )
        heard[:, MARGIN] = True
        branch, a, b = _bracket(branches, heard)
        branch, a, b = rows((branch, a, b), a.exists | b.exists)
        a, b = _pick(a.exists, a, b), _pick(a.exists, b, a)
        each = np.arange(len(branch))
        nearest = np.where(heard[branch], np.abs(a.tests), np.inf)[:, :MARGIN]
        nearest[:, ZERO] /= 1e3
        test = nearest.argmin(axis=1)
        here, there = a.tests[each, test], b.tests[each, test]
        share = np.where((here * there < 0) & (branches.resolution > 1e-12), here / (here - there), 0.0)
        place = a.place + share * (b.place - a.place)
        state = np.where((share > 0)[:, None], a.state + share[:, None] * (b.state - a.state), a.state)
        small = np.abs(here) <= _SMALL * np.fmax(
            np.fmax(radius[branch], a.radius * (len(system.states) > 1)), float(system.is_map)
        ) * (1 + 1e8 * branches.resolution)
        # Where a branch ends only a zero root is an event. An equilibrium that the model has dropped has no Hopf point.
        small &= (test == ZERO) | branches.go_on(branch, a, b)
    events = Events.at(
        branches.cell[branch], Kind.NONE, line.value(place)[:, None], state, branches.equilibrium[branch]
    )
    events, test, place = rows((events, test, place), small)
    if not test.size:
        return nothing, branches.unfinished
    name_events(
        events, test, expand(system, line.at(events.cell, place), line.device, events.state, spans), system.is_map
    )
    return merged(rows(events, events.kind != Kind.NONE), system, np.array([line.high - line.low])), branches.unfinished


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
        same &= (np.abs(a.state - b.state) <= 1e-4 * (np.abs(a.state) + system.scales)).all(axis=1)
        later = np.where(pitchfork, b.kind == Kind.FOLD, b.equilibrium >= a.equilibrium)
        repeated[lag:] |= same & later
        repeated[:-lag] |= same & ~later
    return rows(events, ~repeated)
