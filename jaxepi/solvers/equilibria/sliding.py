"""Equilibria on a switch, where the fields of its two sides cancel (Filippov's pseudo-equilibria).

Newton's method solves for the states and for the share s of each trigger's upper side, with

    s = clip(s + gap, 0, 1),

so that either the switching function's gap to its threshold is 0, or s names the side that it is on. The eigenvalues
are those of a switch that is smoothed into a very steep ramp. One or two of them run off to infinity, and say whether
the switch attracts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import LATE, TIME, Parameters, at_time
from jaxepi.modelling.switching import triggers
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.linalg.lapack import sorted_eigenvalues
from jaxepi.numerics.nonlinear.deflation import Starts, deflated_newton, distinct
from jaxepi.numerics.ode.switches import Switches
from jaxepi.solvers.equilibria.classification import steerable
from jaxepi.solvers.equilibria.jacobians import reported_eigenvalues
from jaxepi.solvers.equilibria.roots import SEARCH, Root
from jaxepi.solvers.equilibria.starts import starting_points

_ROOM = 3
"""The most that are reported for a cell."""
_INTERIOR = 1e-9
"""A share this near to 0 or 1 belongs to an ordinary equilibrium."""
_GENTLE = 1e2
"""The steepness of the ramp with which a saddle path ends, in the model's own rates."""
_STEEPNESS = 1e8
"""That of the ramp whose eigenvalues are reported."""
_FAST = 1e3
"""In the model's own rates: an eigenvalue beyond this is made by the ramp."""
_NEUTRAL = 1e-6
"""In the model's own rates: the error of the other eigenvalues."""
_GAP_UNIT = 10
"""In ranges of a switching function. Far from its switch, a gap then moves a share by little."""
_SMALL = 1e-3
"""Of its scale. A smaller state's rate of change is judged absolutely."""
_DISCOUNTED_EFFECTS = np.array([1, 1, 1e-4])
"""Of a ramp on its switching function: directly, through one other state, and through two, which counts only alone."""


class Slides(NamedTuple):
    slot: Int[np.ndarray, "cell slide"]
    """Among the names of equilibria, or -1 if it has none."""
    values: Float[np.ndarray, "cell slide quantity"]
    eigenvalues: Complex[np.ndarray, "cell slide mode"]
    n_unstable: Int[np.ndarray, "cell slide"]
    marginal: Bool[np.ndarray, "cell slide"]
    steerable: Bool[np.ndarray, "cell slide"]
    jacobian: Float[np.ndarray, "cell slide state state"]
    """With a gentler ramp, which serves to end a saddle path."""

    @property
    def exists(self) -> Bool[np.ndarray, "cell slide"]:
        return ~np.isnan(self.values[..., 0])

    @property
    def is_incomplete(self) -> Bool[np.ndarray, " cell"]:
        return (self.exists & (self.slot < 0)).any(axis=1)


class _PseudoEquilibria(NamedTuple):
    values: Float[AnyArray, "*slide quantity"]
    jacobian: Float[AnyArray, "*slide state state"]
    feedback: Float[AnyArray, "*slide state state"]
    """The field's jump times the switching function's gradient, which a ramp adds to the Jacobian."""
    is_simple: Bool[AnyArray, "*slide"]
    """Whether it lies on one switch only."""


class _Mixture:
    """A model's residual and quantities, as functions of one array of its states and its triggers' shares."""

    def __init__(self, system: System, p: Parameters) -> None:
        self.n, self._own = len(system.states), np.array(triggers(system).positions)

        def outputs(time: Scalar, z: Array) -> tuple[Array, Array]:
            return system.restored_residual(z, at_time(p, time)), system.observe(z, p)

        self._time = jnp.asarray(p.get(TIME, LATE), float)
        self._switches = Switches(outputs, self._time, jnp.asarray(system.defaults))
        self._held, self._ranges = np.isin(np.arange(self._switches.count), self._own), np.array(system.ranges)

    def _lower_sides(self, z: Array) -> Array:
        """Of the bound that is nearest to each switching function."""
        side, value, low, high = self._switches(self._time, lax.stop_gradient(z))[1]
        return jnp.floor(side - (value - low < high - value))

    def gaps(self, z: Array) -> Array:
        switching = self._switches(self._time, z, self._lower_sides(z), self._held)[1]
        return (switching.value - switching.high)[self._own]

    def outputs(self, x: Array) -> tuple[Array, Array]:
        z, shares = x[: self.n], x[self.n :]
        nearer = lax.stop_gradient(shares > 0.5) * 1.0
        side = self._lower_sides(z).at[self._own].add(nearer)
        flips = jnp.vstack([0 * side, np.eye(len(side))[self._own] * (1 - 2 * nearer)[:, None]])
        sides = jax.vmap(lambda flip: self._switches(self._time, z, side + flip, self._held)[0])(flips)
        weights = ((shares - nearer) * (1 - 2 * nearer))[:, None]
        return jax.tree.map(lambda f: f[0] + jnp.sum(weights * (f[1:] - f[:1]), axis=0), sides)

    def residual(self, x: Array) -> Array:
        z, shares = x[: self.n], x[self.n :]
        sizes = lax.stop_gradient(jnp.sum(jnp.abs(jax.jacfwd(self.gaps)(z)) * self._ranges[None], axis=1))
        gaps = self.gaps(z) / (_GAP_UNIT * sizes)
        aim = shares + gaps
        return jnp.concatenate([self.outputs(x)[0], jnp.where(aim < 0, -shares, jnp.where(aim > 1, 1 - shares, gaps))])


@dataclass(frozen=True)
class SlidingRoots(Kernel):
    system: System
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return 2, 32

    def __call__(self, p: Parameters, data: None, shared: None) -> _PseudoEquilibria:
        system, mixture, count = self.system, _Mixture(self.system, p), len(triggers(self.system).positions)
        n, start = mixture.n, jnp.stack(system.initial(p))
        points, divided = (jnp.asarray(x) for x in starting_points(system, 0))
        points = jnp.pad(points.at[0].set(start), ((0, 0), (0, count)), constant_values=0.5).T
        starts = Starts(points, None, jnp.pad(divided, ((0, 0), (0, count))).T, jnp.full((1, *points.shape), jnp.nan))
        scales = jnp.append(jnp.maximum(np.array(system.scales), jnp.abs(start)), np.ones(count))
        positive = np.append(system.never_negative, [False] * count)
        found = deflated_newton(jax.vmap(mixture.residual, 1, 1), starts, scales[:, None], positive, SEARCH)

        def is_sliding(shares: Array) -> Array:
            return jnp.abs(shares - 0.5) < 0.5 - _INTERIOR

        def describe(x: Array) -> _PseudoEquilibria:
            own, matrix = is_sliding(x[n:]), jax.jacfwd(lambda x: mixture.outputs(x)[0])(x)
            feedback = jnp.where(own[None], matrix[:, n:], 0.0) @ jax.jacfwd(mixture.gaps)(x[:n])
            values = mixture.outputs(x)[1]
            is_growing = np.isin(np.arange(len(values)), system.counters)
            values = jnp.where(jnp.isnan(x[0]), jnp.nan, jnp.where(is_growing, jnp.inf, values))
            return _PseudoEquilibria(values, matrix[:, :n], feedback, own.sum() == 1)

        def needs_both_sides(x: Array) -> Scalar:
            """An ordinary equilibrium may happen to lie on a switch, and then any share will do."""
            lower = mixture.outputs(x.at[n:].set(jnp.where(is_sliding(x[n:]), 0.0, x[n:])))[0]
            return jnp.any(jnp.abs(lower) > _INTERIOR * system.rate * (jnp.abs(x[:n]) + _SMALL * scales[:n]))

        valid = found.converged & system.contains(found.point[:n]) & jax.vmap(needs_both_sides, 1)(found.point)
        return jax.vmap(describe)(distinct(found.point.T, valid, scales, _ROOM)[0])


def has_sliding_equilibrium(system: System, cells: Cells, device: Device) -> Bool[np.ndarray, " cell"]:
    if not triggers(system).positions:
        return np.zeros(cells.count, bool)
    return ~np.isnan(device.run(SlidingRoots(system), cells).values[:, 0, 0])


def sliding_equilibria(system: System, cells: Cells, device: Device, ordinary: Root) -> Slides:
    """They take the names that the `ordinary` ones leave. Closed forms leave none."""
    found: _PseudoEquilibria = device.run(SlidingRoots(system), cells)
    exists, n = ~np.isnan(found.values[..., 0]), len(system.states)
    judged = exists & found.is_simple & np.isfinite(found.jacobian + found.feedback).all(axis=(2, 3))
    slides = Slides(
        np.full(exists.shape, -1),
        found.values,
        np.full((*exists.shape, n), complex(np.nan)),
        np.zeros(exists.shape, "int16"),
        np.zeros(exists.shape, bool),
        np.ones(exists.shape, bool),
        found.jacobian.copy(),
    )
    if not judged.any() or system.model.equilibria:
        return slides
    ramp, rate = _ramp(found.jacobian[judged], found.feedback[judged])
    spectra = sorted_eigenvalues(found.jacobian[judged] + _STEEPNESS * ramp, system.time_domain)
    slides.jacobian[judged] += _GENTLE * ramp
    slides.n_unstable[judged] = (spectra.real > _NEUTRAL * rate).sum(axis=1)
    slides.marginal[judged] = (np.abs(spectra.real) <= _NEUTRAL * rate).any(axis=1)
    states = np.nan_to_num(found.values[judged][:, :n], posinf=0.0)
    slides.steerable[judged] = steerable(system, slides.jacobian[judged], states, slides.n_unstable[judged])
    spectra = np.where(np.abs(spectra) > _FAST * rate, np.copysign(np.inf, spectra.real), spectra)
    spectra = np.take_along_axis(spectra, np.argsort(-spectra.real, axis=1, kind="stable"), axis=1)
    slides.eigenvalues[judged] = reported_eigenvalues(system, spectra, np.zeros(spectra.shape, bool))
    _give_slots(system, slides, judged, ~ordinary.exists)
    return slides


def _give_slots(system: System, slides: Slides, judged: np.ndarray, spare: np.ndarray) -> None:
    """In place: to each slide in turn, the first spare name of its kind."""
    is_free = system.is_disease_free
    for k in range(_ROOM):
        is_healthy = (slides.values[:, k, system.infected] == 0).all(axis=1) & bool(system.infected)
        fitting = spare & (is_free[None] == is_healthy[:, None]) & judged[:, k, None]
        cell = np.flatnonzero(fitting.any(axis=1))
        slides.slot[cell, k] = fitting[cell].argmax(axis=1)
        spare[cell, slides.slot[cell, k]] = False


def _ramp(jacobian: np.ndarray, feedback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The feedback scaled to each cell's own rate, and that rate. It may pass through up to two other states."""
    rate = np.sqrt(np.abs(jacobian * jacobian.swapaxes(1, 2)).sum(axis=(1, 2)))[:, None]
    rate = np.where(rate > 0, rate, 1.0)
    scaled = jacobian / rate[..., None]
    effects = [np.trace(np.linalg.matrix_power(scaled, k) @ feedback, axis1=1, axis2=2) for k in range(3)]
    strength = np.max(np.abs(effects) * _DISCOUNTED_EFFECTS[:, None], axis=0)
    gain = rate[:, 0] / np.where(strength > 0, strength, np.inf)
    return gain[:, None, None] * feedback, rate
