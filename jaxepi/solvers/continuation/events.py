"""Bifurcations as records: which brackets hold one, what it is called, and which are the same."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxepi.categories import Kind
from jaxepi.engine.cells import Cells, put, rows, selection
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.numerics.nonlinear.normal_forms import Expansion
from jaxepi.numerics.time_domain import TimeDomain
from jaxepi.solvers.continuation.indicators import BranchPoints, BranchScales, Indicator
from jaxepi.solvers.continuation.kinds import NAMERS, Naming, critical_pair
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.roots import Root

_SMALL = 1e-5
"""How near the boundary, relative to the spectrum, a located eigenvalue must be. A pole or jump of a test is not."""
_FADED = 0.1
"""A test that does not change sign must have fallen to this share of its greatest size on the branch."""
_POLE = 1e3
"""A spectrum that is this many times its usual size has an eigenvalue on its way through infinity."""
_SAME_PLACE = 2e-9
"""Within this share of the range, two events are one."""
_SAME_DEGENERATE_PLACE = 1e-6
"""The same for a degenerate event, which is located less well."""
_SAME_STATE = 1e-4
"""Their states must also agree to this share."""
_WORTH_INTERPOLATING = 1e-12
"""A bracket wider than this has its zero interpolated."""
_STEEPEST = 1e8
"""A test may be off by this many times the width of its bracket."""
_ZERO_FIRST = 1e3
"""A pair's test vanishes too where two eigenvalues are 0, so the test for one counts as this much smaller."""
_INFECTED = 1e-6
"""In its unit: a located state that is surely not 0."""


class Events(NamedTuple):
    cell: Int[np.ndarray, " event"]
    kind: Int[np.ndarray, " event"]
    values: Float[np.ndarray, "event parameter"]
    """Of the parameters that were searched along."""
    state: Float[np.ndarray, "event state"]
    is_fixed: Bool[np.ndarray, "event state"]
    equilibrium: Int[np.ndarray, " event"]
    frequency: Float[np.ndarray, " event"]
    lyapunov: Float[np.ndarray, " event"]
    criticality: Int[np.ndarray, " event"]
    curve: Float[np.ndarray, " event"]

    @classmethod
    def at(cls, cell: np.ndarray, kind: Kind, values: np.ndarray, root: Root, equilibrium: np.ndarray) -> "Events":
        unknown = np.full(len(cell), np.nan)
        kinds, criticality = np.full(len(cell), kind, "int8"), np.zeros(len(cell), "int8")
        return cls(
            cell,
            kinds,
            values,
            root.state,
            root.is_fixed,
            equilibrium,
            unknown,
            unknown.copy(),
            criticality,
            unknown.copy(),
        )

    @classmethod
    def none(cls, system: System) -> "Events":
        return cls.at(
            np.zeros(0, int), Kind.NONE, np.zeros((0, 1)), Root.blank(0, len(system.states)), np.zeros(0, int)
        )

    @property
    def naming(self) -> Naming:
        return Naming(self.kind, self.frequency, self.lyapunov, self.criticality)

    @property
    def root(self) -> Root:
        return Root.at(self.state, self.is_fixed)


class Located(NamedTuple):
    """The zero in each tiny bracket."""

    place: Float[AnyArray, " bracket"]
    state: Float[AnyArray, "bracket state"]
    test: Int[AnyArray, " bracket"]
    is_event: Bool[AnyArray, " bracket"]
    passes_infinity: Bool[AnyArray, " bracket"]
    """Whether an eigenvalue does, while the steady state goes smoothly on. Determinacy may then change unseen."""


def locate(
    system: System, resolution: float, a: BranchPoints, b: BranchPoints, typical: BranchScales, goes_on: AnyArray
) -> Located:
    """The equilibrium exists at `a`, and where it `goes_on` on both sides of the bracket."""
    xp, (test, vanishes) = namespace(a.place), _vanishing_test(a, b, typical)
    here, there = (xp.take_along_axis(end.tests, test[:, None], axis=1)[:, 0] for end in (a, b))
    share = xp.where((here * there < 0) & (resolution > _WORTH_INTERPOLATING), here / (here - there), 0.0)
    state = xp.where((share > 0)[:, None], a.state + share[:, None] * (b.state - a.state), a.state)
    size = xp.fmax(xp.fmax(typical.radius, a.radius * (len(system.states) > 1)), system.time_domain.neutral)
    small = abs(here) <= _SMALL * size * (1 + _STEEPEST * resolution)
    pole = a.radius > _POLE * xp.fmax(typical.radius, system.time_domain.neutral)
    # Where a branch ends only a zero eigenvalue is an event. An equilibrium that is dropped has no Hopf point.
    is_event = small & ((test == Indicator.ZERO) | goes_on) & vanishes & ~pole
    passes = pole & (abs(state) < _POLE * np.array([system.ranges])).all(axis=1) & bool(system.jumps)
    return Located(a.place + share * (b.place - a.place), state, test, is_event, passes)


def _vanishing_test(a: BranchPoints, b: BranchPoints, typical: BranchScales) -> tuple[AnyArray, AnyArray]:
    """The test that has its zero in each bracket, and whether any has.

    Being small is not enough: an eigenvalue of births and deaths is small everywhere.
    """
    xp, sizes, greatest = namespace(a.tests), abs(a.tests)[:, : Indicator.MARGIN], typical.tests[:, : Indicator.MARGIN]
    crosses = (((a.tests > 0) != (b.tests > 0)) & typical.is_active)[:, : Indicator.MARGIN] & b.exists[:, None]
    fades = typical.is_active[:, : Indicator.MARGIN] & ((sizes <= _FADED * greatest) | (greatest == 0))
    candidates = xp.where(crosses.any(axis=1, keepdims=True), crosses, fades)
    sizes = sizes / np.where(np.arange(Indicator.MARGIN) == Indicator.ZERO, _ZERO_FIRST, 1.0)[None]
    return xp.where(candidates, sizes, np.inf).argmin(axis=1), candidates.any(axis=1)


def name_events(events: Events, test: np.ndarray, field: Expansion, time_domain: TimeDomain) -> None:
    """Fill in kinds and coefficients, in place. A neutral saddle keeps the kind `none`."""
    has_pair = np.isfinite(critical_pair(field, time_domain))
    for each, name in NAMERS.items():
        if (own := np.flatnonzero((test == each) & (has_pair | (each != Indicator.PAIR)))).size:
            put(events.naming, own, name(rows(field, own), time_domain))


def merged(events: Events, system: System, spans: np.ndarray) -> Events:
    """In order of cell and parameter, and each once, though two branches meet in it or two searches found it."""
    if (np.diff(events.cell) > 0).all():
        return events
    events = rows(events, np.lexsort((*events.values.T[::-1], events.cell)))
    repeated = np.zeros(len(events.cell), bool)
    for lag in range(1, len(repeated)):
        a, b = rows(events, slice(-lag)), rows(events, slice(lag, None))
        beside = (a.cell == b.cell) & (np.abs(a.values[:, 0] - b.values[:, 0]) <= _SAME_DEGENERATE_PLACE * spans[0])
        if not beside.any():
            break
        # The side branches of a pitchfork turn where they meet the main one, and that is no fold.
        pitchfork = (np.minimum(a.kind, b.kind) == Kind.FOLD) & (np.maximum(a.kind, b.kind) == Kind.TRANSCRITICAL)
        is_degenerate = pitchfork | (a.kind > Kind.NEIMARK_SACKER)
        near = np.where(is_degenerate, _SAME_DEGENERATE_PLACE, _SAME_PLACE)[:, None] * spans
        same = beside & ((a.kind == b.kind) | pitchfork) & (np.abs(a.values - b.values) <= near).all(axis=1)
        same &= (np.abs(a.state - b.state) <= _SAME_STATE * (np.abs(a.state) + system.units)).all(axis=1)
        # Of two branches without names, the one on an invariant face gives the exact point.
        inexact = (b.state == 0).sum(axis=1) <= (a.state == 0).sum(axis=1)
        later = np.where(a.equilibrium == b.equilibrium, inexact, b.equilibrium > a.equilibrium)
        later = np.where(pitchfork, b.kind == Kind.FOLD, later)
        repeated[lag:] |= same & later
        repeated[:-lag] |= same & ~later
    return rows(events, selection(~repeated))


def identify(system: System, cells: Cells, device: Device, events: Events) -> np.ndarray:
    """For events on branches that were searched for: the number of the equilibrium that each lies on, or -1."""
    roots = find_equilibria(system, cells, device).roots
    gaps = np.abs(roots.state - events.state[:, None]) / (np.abs(events.state) + system.units)[:, None]
    near = gaps.max(axis=2) <= _SAME_STATE
    infected = (np.abs(events.state) > _INFECTED * system.units)[:, system.infected].any(axis=1)
    # Just past a fold the pair is gone. It would have come next after those that are more infected.
    theirs, own = (state[..., system.infected].sum(axis=-1) for state in (roots.state, events.state))
    more = (theirs > own[:, None]).sum(axis=1)
    unfound = np.where(infected & (more + 1 < system.model.max_equilibria), more + 1, -1)
    return np.where(near.any(axis=1), near.argmax(axis=1), unfound)
