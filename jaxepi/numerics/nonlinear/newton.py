"""Roots of f(z) = 0 by a damped Newton method, for a tile of starts at once.

A step solves J d = -f, with rows and columns scaled so that units do not matter. Roots that are already known repel:
the step is that for f(z) prod(1 + 1 / |z - root|), which is a multiple of d (deflation; Farrell, Birkisson and Funke,
SIAM J. Sci. Comput. 37, 2015). A root is a point at which f is within its own round-off of 0.

Where roots form a continuum, some states are anchored. Each then gives its column of J to a slack variable, which
must come out as 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.numerics import EPS, Scalar
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.numerics.batching.lanes import choose, materialise, step_while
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

_LONGEST_STEP = 2.0
"""In units of a state's size, so that a state grows threefold at most."""
_SHORT_OF_ZERO = 0.05
"""What is left of a state whose step would have taken it through 0."""
_FADING, _CAUGHT_UP, _CUT = 0.5, 0.7, 1e-11
"""A tether fades by the first after a step that moves no state by more than the second, and is cut at the third."""
_TIGHTENING = 1.2
"""Of a tether, in place of a step that would take a state through 0."""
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
_CLOSING_IN, _JUST_SHORT_OF_ZERO = 1e-3, 1e-6
"""After a step as short as the first, the root seems to lie on the face, and only the second is left of the state."""
_VANISHED, _SHRINKING = 1e3 * EPS, 0.7
"""A state below this share of its scale, and of its last value, is set to 0. It would never pass a relative test."""
_NOISY_STEP = 1e-6
"""A correction whose steps grow has gone astray, unless they are shorter than this."""
_NO_SLACK = 1e-9
_SNAPPED_ROUND_OFF, _MOST_SNAPPED = 16 * EPS, 1e-7
"""Of its scale: a state within its error of 0, plus the first, is tried at 0. One beyond the second never is."""


class Starts(NamedTuple):
    point: Vectors
    anchored: Masks | None
    divided: Masks
    """States whose equations are divided by them, so that the face on which they are 0 does not draw every start."""
    known: Float[Array, "root state lane"]
    """NaN where there are fewer."""


class Effort(NamedTuple):
    iterations: Scalar
    searching: Scalar
    """A search keeps positive states positive and never gives up. A correction does neither."""
    tether: Scalar = 0.0
    """A rate at which states are pulled back to the start, and which fades from step to step (a fixed-point homotopy).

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


class _State(NamedTuple):
    point: Vectors
    running: Flags
    last_step: Lanes
    nearest: Vectors
    distance: Lanes
    pull: Lanes
    """What is left of the tether."""
    iterations: Scalar


def scaled(matrix: Matrices, units: Vectors) -> tuple[Matrices, Vectors]:
    """With each state in its unit and each row of length 1, and what the rows were divided by."""
    matrix = matrix * units[None]
    rows = sum_over(jnp.abs(matrix).swapaxes(0, 1))
    rows = materialise(jnp.where(rows > 0, rows, 1.0))
    return matrix / rows[:, None], rows


def with_slack(matrix: Matrices, anchored: Masks | None) -> Matrices:
    """Generic columns in place of the anchored ones complete the rank, whichever equations are redundant."""
    if anchored is None:
        return matrix
    return jnp.where(anchored[None], generic(len(matrix), len(matrix))[..., None], matrix)


def generic(*shape: int) -> np.ndarray:
    """Numbers of order 1 with no relation among them."""
    random = np.random.default_rng(0)
    return random.choice([-1.0, 1.0], shape) * random.uniform(0.6, 1.0, shape)


def _or_none(anchored: Masks | None) -> Masks:
    return jnp.asarray(False) if anchored is None else anchored


def _on_face(matrix: Matrices, still: Masks) -> Matrices:
    """States at 0 that nothing moves are left out, so that a start on an invariant face stays exactly on it."""
    return jnp.where(still[None] | still[:, None], identity(len(matrix)), matrix)


def newton(
    f: Callable[[Vectors], Vectors], starts: Starts, scales: Vectors, positive: np.ndarray, effort: Effort
) -> Solution:
    """`scales` are the states' usual sizes, and `positive` says which of them have no negative values."""
    n, held = len(starts.point), _or_none(starts.anchored)
    absent = jnp.isnan(starts.known[:, 0])
    known = jnp.where(absent[:, None], 0.0, starts.known)
    reach = jnp.abs(known) + jnp.where(effort.searching, scales, jnp.abs(starts.point) + _SMALL_START * scales)[None]
    known, closeness = materialise((known, 1 / reach))

    def deflation(z: Vectors, step: Vectors) -> Lanes:
        gaps, moves = ((x * closeness).swapaxes(0, 1) for x in (z[None] - known, step[None]))
        squared = sum_over(gaps**2)
        pull = sum_over(gaps * moves) / (squared * (1 + jnp.sqrt(squared)))
        return 1 / (1 + sum_over(jnp.where(absent, 0.0, pull)))

    def step_from(z: Vectors, value: Vectors, units: Vectors, still: Masks, pull: Vectors) -> Vectors:
        """For the tethered, divided and deflated equations."""
        pulled = value + pull * (starts.point - z)
        rates = pull + jnp.where(starts.divided & (z != 0), pulled / z, 0.0)
        matrix, rows = scaled(materialise(jacobians(f, z)) - identity(n) * rates[None], units)
        matrix = _on_face(with_slack(matrix, starts.anchored), still) + _REGULARISATION * identity(n)
        step = solve_tile(matrix, (pulled / rows)[:, None])[0][:, 0]
        step = materialise(jnp.where(held | still, 0.0, -step * units))
        return step * materialise(deflation(z, step))[None]

    def improve(state: _State) -> _State:
        z, count = state.point, state.iterations
        value, bound = materialise(with_round_off(f, z))
        units, still = jnp.abs(z) + scales, (z == 0) & (value == 0) & ~held
        step = step_from(z, value, units, still, state.pull[None])
        length = materialise(max_over(jnp.abs(step) / units))
        ahead = z + step / jnp.maximum(length / _LONGEST_STEP, 1.0)[None]
        crosses = effort.searching & positive[:, None] & (ahead <= 0)
        overshot = (state.pull > 0) & ~all_over(~crosses | (z == 0))
        ahead = jnp.where(
            crosses, jnp.where(length < _CLOSING_IN, _JUST_SHORT_OF_ZERO, _SHORT_OF_ZERO)[None] * z, ahead
        )
        vanishing = (jnp.abs(ahead) < _VANISHED * scales) & (jnp.abs(ahead) < _SHRINKING * jnp.abs(z))
        ahead = jnp.where(vanishing, 0.0, ahead)

        solved = all_over(jnp.abs(value) <= bound)
        settled = all_over(jnp.abs(step) <= _SETTLED * jnp.abs(z)) & all_over(~still) & (state.pull == 0)
        diverges = (count > 1) & (length > state.last_step) & (length > _NOISY_STEP)
        astray = ~(length < jnp.inf) | (jnp.logical_not(effort.searching) & diverges)
        moves = state.running & ~overshot & jnp.where(solved, length < _SETTLED, ~astray)
        nearer = state.running & (length < state.distance) & (count > 0)
        nearest, distance = jnp.where(nearer[None], z, state.nearest), jnp.where(nearer, length, state.distance)
        running = state.running & ~(solved | settled | astray)
        faded = jnp.where(state.pull > _CUT * effort.tether, _FADING * state.pull, 0.0)
        pull = jnp.where(all_over(jnp.abs(step) <= _CAUGHT_UP * jnp.abs(z)), faded, state.pull)
        pull = jnp.where(overshot, _TIGHTENING * state.pull, pull)
        return _State(jnp.where(moves[None], ahead, z), running, length, nearest, distance, pull, count + 1)

    unknown = jnp.full(starts.point.shape[1:], jnp.inf)
    value, bound = with_round_off(f, starts.point)
    unsolved, pull = ~all_over(jnp.abs(value) <= _AT_START * bound), jnp.full_like(unknown, effort.tether)
    first = _State(starts.point, unsolved, unknown, starts.point, unknown, pull, 0)
    last = step_while(lambda now: jnp.any(now.running) & (now.iterations < effort.iterations), improve, first)
    root = examine(f, last.point, starts.anchored, scales)
    return root._replace(point=choose(root.converged[None], root.point, last.nearest), distance=last.distance)


def examine(f: Callable[[Vectors], Vectors], z: Vectors, anchored: Masks | None, scales: Vectors) -> Solution:
    """Whether `z` is a root, how far round-off may have moved it, and whether it is isolated but for its anchors."""
    n = len(z)
    value, bound = materialise(with_round_off(f, z))
    units, exact = jnp.abs(z) + scales, ((z == 0) & (value == 0)) | _or_none(anchored)
    matrix, rows = materialise(scaled(jacobians(f, z), units))
    signs = generic(n)[:, None]
    right = [signs * jnp.where(jnp.isfinite(bound), bound, 0.0) / rows]
    if anchored is not None:
        right.append(sum_over(jnp.where(anchored[:, None], matrix.swapaxes(0, 1) * signs[:, None], 0.0)))
    moved, pivot = solve_tile(with_slack(matrix, anchored), jnp.stack(right, axis=1))
    error = materialise(jnp.where(exact, 0.0, jnp.fmin(2 * jnp.abs(moved[:, 0]), _MOST_UNCERTAIN) * units))
    regular = all_over(jnp.abs(moved[:, 0]) < _SINGULAR) & (jnp.abs(pivot) > EPS / _SINGULAR)
    if anchored is not None:
        # Along a continuum the anchors can move with no slack at all.
        regular &= all_over(~anchored | (jnp.abs(moved[:, 1]) < _NO_SLACK))

    may_be_zero = jnp.abs(z) <= jnp.minimum(2 * error + _SNAPPED_ROUND_OFF * scales, _MOST_SNAPPED * scales)
    snapped = materialise(jnp.where(may_be_zero, 0.0, z))
    on_boundary, inside = _is_root(*with_round_off(f, snapped)), _is_root(value, bound)
    point = jnp.where(on_boundary[None], snapped, z)
    return Solution(point, on_boundary | inside, error, ~regular, jnp.sign(pivot), jnp.zeros_like(pivot))


def _is_root(value: Vectors, bound: Vectors) -> Flags:
    return all_over((value == 0) | ((jnp.abs(value) <= _SLACK * bound) & (jnp.abs(value) < jnp.inf)))


def tangents(matrix: Matrices, anchored: Masks, units: Vectors) -> Matrices:
    """Column k is the direction along the continuum in which the anchor k alone moves, by 1. Other columns are 0."""
    balanced = scaled(matrix, units)[0]
    moves = solve_tile(with_slack(balanced, anchored), -balanced)[0] * units[:, None] / units[None]
    return jnp.where(anchored[None], jnp.where(anchored[:, None], identity(len(matrix)), moves), 0.0)
