"""Each cell's set of equilibria, and Newton's method as a kernel that adds to it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxepi.categories import Reason
from jaxepi.engine.cells import Cells, join, put, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.numerics.batching.tiles import ELIMINATED, Flags, TileParameters, Vectors, all_over
from jaxepi.numerics.nonlinear.deflation import DeflationSettings, Solution, Starts, deflated_newton

SEARCH = DeflationSettings(max_steps=50, is_global=True)
"""From a start that may be far from any root."""
BRIEF_SEARCH = DeflationSettings(max_steps=16, is_global=True)
"""From one of many starts, of which most lead to nothing new."""
CORRECTION = DeflationSettings(max_steps=30, is_global=False)
"""From near a root."""

_FARTHEST = 1e9
"""Beyond so many times a state's size, a field that only tends to 0 is within round-off of it."""
_SHARP = 1e-9
"""A root out there counts only if its relative error is below this."""
_SAME = 1e-8
"""Two roots within this relative distance are one."""
NEVER_SAME = 1e-4
"""Two beyond this one are distinct. In between, their errors decide."""
_BLUR = 8
"""Two copies of a root lie within so many times their errors."""
_NOT_CONSERVED = 1e7
"""In bounds on its round-off: a total that is this far from its initial value is not conserved."""
_CACHED_ENTRIES = 1 << 21
"""The numbers that fit the host's cache."""


class Root(NamedTuple):
    """Equilibria, with NaN for a state where there is none."""

    state: Float[AnyArray, "*root state"]
    error: Float[AnyArray, "*root state"] = None
    is_fixed: Bool[AnyArray, "*root state"] = None
    """On a continuum, the coordinates that are held fixed to single it out. In a kernel, None if none is."""
    sign: Float[AnyArray, "*root"] = None
    """Of the Jacobian's determinant: the root's index."""

    @classmethod
    def blank(cls, *shape: int) -> "Root":
        return cls(np.full(shape, np.nan), np.zeros(shape), np.zeros(shape, bool), np.zeros(shape[:-1]))

    @classmethod
    def at(cls, state: np.ndarray, is_fixed: np.ndarray | None = None) -> "Root":
        """Points that are taken as exact."""
        blank = cls.blank(*state.shape)
        return blank._replace(state=state, is_fixed=blank.is_fixed if is_fixed is None else is_fixed)

    @property
    def exists(self) -> Bool[np.ndarray, "*root"]:
        return ~np.isnan(self.state[..., 0])

    @property
    def is_isolated(self) -> Bool[np.ndarray, "*root"]:
        return in_all(~self.is_fixed)


class AtRoot(NamedTuple):
    """The data of a kernel that `run_at_roots` runs."""

    root: Root
    more: PyTree = None


class Equilibria(NamedTuple):
    """A row of `roots` for each cell, with a slot for each of the system's `equilibrium_names`."""

    roots: Root
    reason: Int[np.ndarray, " cell"]
    """Why some may be missing."""

    @classmethod
    def blank(cls, system: System, count: int) -> "Equilibria":
        return cls(Root.blank(count, len(system.equilibrium_names), len(system.states)), np.zeros(count, "int8"))


class RootAttempt(NamedTuple):
    """What came of a start. Where it did not converge, the root's state is the nearest that it came."""

    root: Root
    converged: Bool[np.ndarray, "*start"]
    inside: Bool[np.ndarray, "*start"]
    singular: Bool[np.ndarray, "*start"]
    breaks_total: Bool[np.ndarray, "*start"]
    """Whether it shows that a total is not conserved after all."""
    distance: Float[np.ndarray, "*start"]


def tile_size(system: System) -> tuple[int, int]:
    """Lanes and tiles for work on Jacobians, which must fit a core's cache."""
    n = len(system.states)
    return (256, 32) if n <= 6 else (64, 32) if n <= ELIMINATED else (4, 32 if n <= 64 else 4)


def host_bytes(system: System) -> int:
    """Roughly what the host holds for a cell's equilibria: guesses, attempts and Jacobians."""
    n = len(system.states)
    return len(system.equilibrium_names) * (100 * n + 16 * n * n)


def jacobians_at_once(system: System) -> int:
    """So many fit the host's cache while LAPACK works on them."""
    return max(1, _CACHED_ENTRIES // len(system.states) ** 2)


def over_lanes(system: System, function: Callable[..., PyTree], p: TileParameters) -> Callable[[Vectors], Vectors]:
    """One of the system's functions of a point, for a tile of them."""
    return lambda z: system.joined(p.map(function, system.named(z)))


def cell_scales(system: System, p: TileParameters) -> Vectors:
    """A cell that starts from larger values than the model does has larger states."""
    return jnp.maximum(np.array(system.scales)[:, None], jnp.abs(system.joined(p.map(system.initial_by_name))))


@dataclass(frozen=True)
class FindRoot(Kernel):
    system: System
    whole_tile = large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.system)

    def __call__(self, p: TileParameters, starts: Starts, settings: DeflationSettings) -> tuple[Solution, Flags]:
        system = self.system
        positive = system.never_negative
        scales = cell_scales(system, p)
        found = deflated_newton(over_lanes(system, system.restored_residual, p), starts, scales, positive, settings)
        is_near = jnp.abs(found.point) < _FARTHEST * jnp.maximum(scales, np.array(system.ranges)[:, None])
        is_sharp = (found.error < _SHARP * jnp.abs(found.point)) & ~found.singular[None]
        found = found._replace(converged=found.converged & all_over(is_near | is_sharp))
        if not system.totals:
            return found, jnp.zeros_like(found.converged)
        gaps, bounds = with_round_off(lambda z: jnp.stack(p.map(system.level_gaps, system.named(z))), found.point)
        unknown = ~all_over(jnp.isfinite(jnp.stack(p.map(system.level_gaps, system.named(starts.point)))))
        return found, unknown | (found.converged & ~all_over(jnp.abs(gaps) <= _NOT_CONSERVED * bounds))


def run_newton(
    system: System,
    cells: Cells,
    device: Device,
    points: np.ndarray,
    settings: DeflationSettings,
    *,
    known: np.ndarray | None = None,
    is_fixed: np.ndarray | None = None,
    divided: np.ndarray | None = None,
) -> RootAttempt:
    """From one point in each cell."""
    none = np.zeros(points.shape, bool)
    is_fixed, divided = (none if mask is None else mask for mask in (is_fixed, divided))
    # One shape serves every call, so that one kernel does.
    repelling = np.full((cells.count, len(system.equilibrium_names), len(system.states)), np.nan)
    if known is not None:
        repelling[:, : known.shape[1]] = known

    def run(cells: Cells, is_fixed: np.ndarray | None, *own: np.ndarray) -> tuple[Solution, np.ndarray]:
        return device.run(FindRoot(system), cells, Starts._make([own[0], is_fixed, *own[1:]]), settings)

    found, breaks_total = _by_continuum(run, cells, is_fixed, points, divided, repelling)
    converged, inside = found.converged.copy(), system.contains(found.point.T)
    root = Root(found.point, found.error, is_fixed, found.sign)
    return RootAttempt(root, converged, inside, found.singular, breaks_total & (inside | ~converged), found.distance)


def in_all(flags: np.ndarray) -> np.ndarray:
    """Along the last axis. NumPy's own `all` is several times slower where that is short."""
    if flags.shape[-1] > ELIMINATED:
        return np.asarray(flags.all(axis=-1))
    return reduce(np.logical_and, np.moveaxis(flags, -1, 0))


def are_same(system: System, a: Root, b: Root) -> np.ndarray:
    size = np.maximum(np.abs(a.state), np.abs(b.state))
    blur = np.minimum(_BLUR * (a.error + b.error), NEVER_SAME * (size + system.scales))
    return in_all(np.abs(a.state - b.state) <= _SAME * size + blur)


def is_new(system: System, roots: Root, candidates: Root) -> Bool[np.ndarray, "cell candidate"]:
    new = candidates.exists
    reach = 2 * NEVER_SAME * (np.abs(candidates.state) + system.scales) if roots.sign.size else 0.0
    for slot in np.flatnonzero(roots.exists.any(axis=0)):
        cell, own = np.nonzero(in_all(np.abs(roots.state[:, slot, None] - candidates.state) <= reach))
        new[cell, own] &= ~are_same(system, rows(roots, (cell, slot)), rows(candidates, (cell, own)))
    return new


def merge(system: System, found: Equilibria, candidates: Root, valid: np.ndarray) -> Bool[np.ndarray, " cell"]:
    """Add each cell's `valid` candidates that are new, in place. Returns the cells that gained any.

    Its loop runs no kernel and adds one root a turn, so `until_done` would only copy the roots to and fro.
    """
    left = valid & is_new(system, found.roots, candidates)
    gained = left.any(axis=1)
    # Of several copies of a root, one that lies exactly on a face is the best.
    zeros = (candidates.state == 0).sum(axis=2)
    while (cell := np.flatnonzero(left.any(axis=1))).size:
        best = rows(candidates, (cell, np.where(left[cell], zeros[cell], -1).argmax(axis=1)))
        free = ~found.roots.exists[cell]
        fits = free.sum(axis=1) > 0
        put(found.roots, (cell[fits], free.argmax(axis=1)[fits]), rows(best, fits))
        found.reason[cell[~fits]] = Reason.TOO_MANY_EQUILIBRIA
        left[cell] &= ~are_same(system, rows(best, np.s_[:, None]), rows(candidates, cell)) & fits[:, None]
    return gained


def run_at_roots(device: Device, kernel: Kernel, cells: Cells, roots: Root, data: PyTree = None) -> PyTree:
    """A kernel that takes an `AtRoot`, with `data` as its `more`."""

    def run(cells: Cells, is_fixed: np.ndarray | None, roots: Root, data: PyTree) -> PyTree:
        return device.run(kernel, cells, AtRoot(roots._replace(is_fixed=is_fixed), data))

    return _by_continuum(run, cells, roots.is_fixed, roots, data)


def _by_continuum(run: Callable[..., PyTree], cells: Cells, is_fixed: np.ndarray, *data: PyTree) -> PyTree:
    """Cells with isolated roots get None for `is_fixed`, and so a smaller program, whatever else is in their batch."""
    if not is_fixed.any():
        return run(cells, None, *data)
    loose = is_fixed.reshape(cells.count, -1).any(axis=1)
    if loose.all():
        return run(cells, is_fixed, *data)
    groups = [np.flatnonzero(loose), np.flatnonzero(~loose)]
    parts = [_by_continuum(run, cells.take(own), *rows((is_fixed, *data), own)) for own in groups]
    return rows(join(parts), np.argsort(np.concatenate(groups)))


def faces_of(states: np.ndarray) -> np.ndarray:
    """A number for each pattern of states that are 0."""
    return (states == 0) @ np.random.default_rng(0).integers(1, 1 << 48, states.shape[-1])


def rank_on_face(faces: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """For each root along the last axis, how many valid ones before it lie on the same face."""
    earlier = np.tri(faces.shape[-1], k=-1, dtype=bool)
    return ((faces[..., :, None] == faces[..., None, :]) & valid[..., None, :] & earlier).sum(axis=-1)
