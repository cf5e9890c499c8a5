"""Deflation: Newton's method for a tile of starts at once, which the roots that are known already repel.

A step solves J d = -f, with rows and columns scaled so that units do not matter. The deflated step is that for
f(z) prod(1 + 1 / |z - root|), which is a multiple of d (Farrell, Birkisson and Funke, SIAM J. Sci. Comput. 37, 2015).
A root is a point at which f is within its own round-off of 0.

Where roots form a continuum, some coordinates are fixed. Each then gives its column of J to a slack variable, which
must come out as 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import EPS, Scalar
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.numerics.batching.lanes import choose, materialise
from jaxepi.numerics.batching.tiles import (
    Flags,
    Lanes,
    Masks,
    Matrices,
    Vectors,
    all_over,
    identity,
    jacobians,
    max_over,
    solve_tile,
    sum_over,
)
from jaxepi.numerics.nonlinear.newton import NewtonMethod, root_find

_LONGEST_STEP = 2.0
"""In units of a state's size, so that a state grows threefold at most."""
_SHORT_OF_ZERO = 0.05
"""What is left of a state whose step would have taken it through 0."""
_FADING = 0.5
"""The factor on the homotopy's rate from one step to the next."""
_CAUGHT_UP = 0.7
"""That rate fades only after a step that moves no state by more than this share of itself."""
_LEAST_RATE = 1e-11
"""Of the first rate. Below it the homotopy ends."""
_TIGHTENING = 1.2
"""The factor on the homotopy's rate, in place of a step that would take a state through 0."""
_SETTLED = 1e-8
"""After a step this small, quadratic convergence has left nothing but round-off."""
_SLACK = 30.0
"""How many times its round-off bound a root's residual may be."""
_SINGULAR = 1e-6
"""A root that round-off could move this far, in units of its size, may not be isolated."""
_MOST_UNCERTAIN = 1e-4
"""A cap on that distance, which is infinite to first order at a multiple root."""
_AT_START = 1 / 8
"""A start is taken as it is if its residual is within this share of its bound."""
_SMALL_START = 1e-6
"""Of its scale. A correction measures distance from known roots against its start, or against this if that is less."""
_REGULARISATION = 1e-20
"""On the diagonal. It lets a consistent singular system through."""
_CLOSING_IN = 1e-3
"""After a step this short that would pass 0, the root seems to lie at 0."""
_JUST_SHORT_OF_ZERO = 1e-6
"""What is then left of the state."""
_VANISHED = 1e3 * EPS
"""A shrinking state below this share of its scale is set to 0. It would never pass a relative test."""
_SHRINKING = 0.7
"""A state shrinks if it falls below this share of its last value."""
_NOISY_STEP = 1e-6
"""A correction whose steps grow has gone astray, unless they are shorter than this."""
_NO_SLACK = 1e-9
"""A slack variable below this counts as 0."""
_SNAPPED_ROUND_OFF = 16 * EPS
"""Of its scale: a state within its error of 0, plus this, is tried at 0."""
_MOST_SNAPPED = 1e-7
"""Of its scale: a state beyond this never is."""
_SMALL = 1e-3
"""Of its scale. Smaller states of two roots are compared absolutely."""


class Starts(NamedTuple):
    point: Vectors
    is_fixed: Masks | None
    divided: Masks
    """States whose equations are divided by them, so that the face on which they are 0 does not draw every start."""
    known: Float[Array, "root state lane"]
    """NaN where there are fewer."""


class DeflationSettings(NamedTuple):
    max_steps: Scalar
    is_global: Scalar
    """A global search keeps positive states positive and never gives up. A local correction does neither."""
    homotopy_rate: Scalar = 0.0
    """The first r of the fixed-point homotopy f(z) + r (start - z), which fades from step to step.

    It acts as immigration, so the steps end at an equilibrium that nothing which was present at the start can invade.
    """


class Solution(NamedTuple):
    point: Vectors
    """The root, or else the point from which the step was shortest."""
    converged: Flags
    error: Vectors
    singular: Flags
    sign: Lanes
    """Of the Jacobian's determinant: the root's index."""
    distance: Lanes
    """The length of that shortest step."""


class _DeflatedState(NamedTuple):
    point: Vectors
    is_running: Flags
    has_converged: Flags
    step_size: Lanes
    nearest: Vectors
    """The point from which the step was shortest."""
    distance: Lanes
    homotopy_rate: Lanes


def scaled(matrix: Matrices, units: Vectors) -> tuple[Matrices, Vectors]:
    """With each state in its unit and each row of length 1, and what the rows were divided by."""
    matrix = matrix * units[None]
    rows = sum_over(jnp.abs(matrix).swapaxes(0, 1))
    rows = materialise(jnp.where(rows > 0, rows, 1.0))
    return matrix / rows[:, None], rows


def with_slack(matrix: Matrices, is_fixed: Masks | None) -> Matrices:
    """Generic columns in place of the fixed ones complete the rank, whichever equations are redundant."""
    if is_fixed is None:
        return matrix
    return jnp.where(is_fixed[None], generic(len(matrix), len(matrix))[..., None], matrix)


def generic(*shape: int) -> np.ndarray:
    """Numbers of order 1 with no relation among them."""
    random = np.random.default_rng(0)
    return random.choice([-1.0, 1.0], shape) * random.uniform(0.6, 1.0, shape)


def _or_none(is_fixed: Masks | None) -> Masks:
    return jnp.asarray(False) if is_fixed is None else is_fixed


def _on_face(matrix: Matrices, still: Masks) -> Matrices:
    """States at 0 that nothing moves are left out, so that a start on an invariant face stays exactly on it."""
    return jnp.where(still[None] | still[:, None], identity(len(matrix)), matrix)


@dataclass(frozen=True)
class DeflatedNewton(NewtonMethod[_DeflatedState]):
    f: Callable[[Vectors], Vectors]
    starts: Starts
    scales: Vectors
    positive: Bool[np.ndarray, " state"]
    settings: DeflationSettings
    deflation: Callable[[Vectors, Vectors], Lanes]
    """The factor on a step from a point."""

    on_tile = True

    def init(self, guess: Vectors) -> _DeflatedState:
        value, bound = with_round_off(self.f, guess)
        is_root, unknown = all_over(jnp.abs(value) <= _AT_START * bound), jnp.full(guess.shape[1:], jnp.inf)
        rate = jnp.full_like(unknown, self.settings.homotopy_rate)
        return _DeflatedState(guess, ~is_root, is_root, unknown, guess, unknown, rate)

    def step(self, state: _DeflatedState, count: Scalar) -> _DeflatedState:
        z, rate = state.point, state.homotopy_rate
        value, bound = materialise(with_round_off(self.f, z))
        units, still = jnp.abs(z) + self.scales, (z == 0) & (value == 0) & ~_or_none(self.starts.is_fixed)
        step = self._direction(z, value, units, still, rate[None])
        size = materialise(max_over(jnp.abs(step) / units))
        ahead, crosses = self._damped(z, step, size)
        overshot = (rate > 0) & ~all_over(~crosses | (z == 0))

        solved = all_over(jnp.abs(value) <= bound)
        settled = all_over(jnp.abs(step) <= _SETTLED * jnp.abs(z)) & all_over(~still) & (rate == 0)
        diverges = (count > 1) & (size > state.step_size) & (size > _NOISY_STEP)
        failed = ~(size < jnp.inf) | (jnp.logical_not(self.settings.is_global) & diverges)
        moves = ~overshot & jnp.where(solved, size < _SETTLED, ~failed)
        nearer = (size < state.distance) & (count > 0)
        return _DeflatedState(
            point=jnp.where(moves[None], ahead, z),
            is_running=~(solved | settled | failed),
            has_converged=solved | settled,
            step_size=size,
            nearest=jnp.where(nearer[None], z, state.nearest),
            distance=jnp.where(nearer, size, state.distance),
            homotopy_rate=jnp.where(overshot, _TIGHTENING * rate, self._faded(rate, z, step)),
        )

    def is_running(self, state: _DeflatedState) -> Flags:
        return state.is_running

    def has_converged(self, state: _DeflatedState) -> Flags:
        return state.has_converged

    def _direction(self, z: Vectors, value: Vectors, units: Vectors, still: Masks, rate: Vectors) -> Vectors:
        """The full step for the homotopy's equations, divided and deflated."""
        starts, n = self.starts, len(z)
        pulled = value + rate * (starts.point - z)
        rates = rate + jnp.where(starts.divided & (z != 0), pulled / z, 0.0)
        matrix, rows = scaled(materialise(jacobians(self.f, z)) - identity(n) * rates[None], units)
        matrix = _on_face(with_slack(matrix, starts.is_fixed), still) + _REGULARISATION * identity(n)
        step = solve_tile(matrix, (pulled / rows)[:, None])[0][:, 0]
        step = materialise(jnp.where(_or_none(starts.is_fixed) | still, 0.0, -step * units))
        return step * materialise(self.deflation(z, step))[None]

    def _damped(self, z: Vectors, step: Vectors, size: Lanes) -> tuple[Vectors, Masks]:
        """The next point, and the positive states that had to be kept from passing 0."""
        ahead = z + step / jnp.maximum(size / _LONGEST_STEP, 1.0)[None]
        crosses = self.settings.is_global & self.positive[:, None] & (ahead <= 0)
        ahead = jnp.where(crosses, jnp.where(size < _CLOSING_IN, _JUST_SHORT_OF_ZERO, _SHORT_OF_ZERO)[None] * z, ahead)
        vanishing = (jnp.abs(ahead) < _VANISHED * self.scales) & (jnp.abs(ahead) < _SHRINKING * jnp.abs(z))
        return jnp.where(vanishing, 0.0, ahead), crosses

    def _faded(self, rate: Lanes, z: Vectors, step: Vectors) -> Lanes:
        """The homotopy goes on once the iterate has caught up with it."""
        faded = jnp.where(rate > _LEAST_RATE * self.settings.homotopy_rate, _FADING * rate, 0.0)
        return jnp.where(all_over(jnp.abs(step) <= _CAUGHT_UP * jnp.abs(z)), faded, rate)


def _deflation(starts: Starts, scales: Vectors, is_global: Scalar) -> Callable[[Vectors, Vectors], Lanes]:
    absent = jnp.isnan(starts.known[:, 0])
    known = jnp.where(absent[:, None], 0.0, starts.known)
    reach = jnp.abs(known) + jnp.where(is_global, scales, jnp.abs(starts.point) + _SMALL_START * scales)[None]
    known, closeness = materialise((known, 1 / reach))

    def factor(z: Vectors, step: Vectors) -> Lanes:
        gaps, moves = ((x * closeness).swapaxes(0, 1) for x in (z[None] - known, step[None]))
        squared = sum_over(gaps**2)
        repulsion = sum_over(gaps * moves) / (squared * (1 + jnp.sqrt(squared)))
        return 1 / (1 + sum_over(jnp.where(absent, 0.0, repulsion)))

    return factor


def deflated_newton(
    f: Callable[[Vectors], Vectors], starts: Starts, scales: Vectors, positive: np.ndarray, settings: DeflationSettings
) -> Solution:
    """`scales` are the states' usual sizes, and `positive` says which of them have no negative values."""
    method = DeflatedNewton(f, starts, scales, positive, settings, _deflation(starts, scales, settings.is_global))
    last = root_find(method, starts.point, settings.max_steps).state
    # The residual has the last word, since the steps toward a multiple root never become short.
    root = examine(f, last.point, starts.is_fixed, scales)
    return root._replace(point=choose(root.converged[None], root.point, last.nearest), distance=last.distance)


def examine(f: Callable[[Vectors], Vectors], z: Vectors, is_fixed: Masks | None, scales: Vectors) -> Solution:
    """Whether `z` is a root, how far round-off may have moved it, and whether it is isolated once `is_fixed` holds."""
    n = len(z)
    value, bound = materialise(with_round_off(f, z))
    units, exact = jnp.abs(z) + scales, ((z == 0) & (value == 0)) | _or_none(is_fixed)
    matrix, rows = materialise(scaled(jacobians(f, z), units))
    signs = generic(n)[:, None]
    right = [signs * jnp.where(jnp.isfinite(bound), bound, 0.0) / rows]
    if is_fixed is not None:
        right.append(sum_over(jnp.where(is_fixed[:, None], matrix.swapaxes(0, 1) * signs[:, None], 0.0)))
    moved, pivot = solve_tile(with_slack(matrix, is_fixed), jnp.stack(right, axis=1))
    error = materialise(jnp.where(exact, 0.0, jnp.fmin(2 * jnp.abs(moved[:, 0]), _MOST_UNCERTAIN) * units))
    regular = all_over(jnp.abs(moved[:, 0]) < _SINGULAR) & (jnp.abs(pivot) > EPS / _SINGULAR)
    if is_fixed is not None:
        # Along a continuum the fixed coordinates can move with no slack at all.
        regular &= all_over(~is_fixed | (jnp.abs(moved[:, 1]) < _NO_SLACK))

    may_be_zero = jnp.abs(z) <= jnp.minimum(2 * error + _SNAPPED_ROUND_OFF * scales, _MOST_SNAPPED * scales)
    snapped = materialise(jnp.where(may_be_zero, 0.0, z))
    on_boundary, inside = _is_root(*with_round_off(f, snapped)), _is_root(value, bound)
    point = jnp.where(on_boundary[None], snapped, z)
    return Solution(point, on_boundary | inside, error, ~regular, jnp.sign(pivot), jnp.zeros_like(pivot))


def _is_root(value: Vectors, bound: Vectors) -> Flags:
    return all_over((value == 0) | ((jnp.abs(value) <= _SLACK * bound) & (jnp.abs(value) < jnp.inf)))


def tangents(matrix: Matrices, is_fixed: Masks, units: Vectors) -> Matrices:
    """Column k moves along the continuum by 1 in the fixed coordinate k, and in no other. Other columns are 0."""
    balanced = scaled(matrix, units)[0]
    moves = solve_tile(with_slack(balanced, is_fixed), -balanced)[0] * units[:, None] / units[None]
    return jnp.where(is_fixed[None], jnp.where(is_fixed[:, None], identity(len(matrix)), moves), 0.0)


def distinct(
    roots: Float[Array, "root state"], found: Bool[Array, " root"], scale: Sequence[float] | Array, room: int
) -> tuple[Array, Scalar]:
    """Up to `room` different rows of `roots` in lexicographic order, padded with NaN, and whether more were left."""
    scale_array = jnp.asarray(scale, roots.dtype)[None]
    tolerance = 10 * float(jnp.finfo(roots.dtype).eps) ** 0.5

    def take(left: Array, _: None) -> tuple[Array, Array]:
        lowest = left
        for column, unit in zip(roots.T, scale_array[0], strict=True):
            least = jnp.min(jnp.where(lowest, column, jnp.inf))
            lowest &= column <= least + tolerance * (jnp.abs(least) + _SMALL * unit)
        root = jnp.where(jnp.any(left), roots[jnp.argmax(lowest)], jnp.nan)[None]
        same = jnp.all(jnp.abs(roots - root) <= tolerance * (jnp.abs(root) + _SMALL * scale_array), axis=1)
        return left & ~same, root[0]

    left, taken = lax.scan(take, found, length=room)
    return taken, jnp.any(left)
