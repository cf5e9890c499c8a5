"""A window of the path on an equilibrium's stable manifold: by collocation for flows, by stacked time for maps.

The window ends on the stable subspace. That is only nearly right, but the error it makes shrinks backward in time by
the unstable eigenvalues. The sweep measures that shrinking, and so knows up to which node the window can be trusted.

`boundary_value.py` states the problem. Where Newton's method fails from a guess, the start is brought in from the
target by continuation.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import all_finite, any_lane, choose, largest, repeat_while
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.boundary_value import BoundaryValueProblem, RoughPath, WindowStep, flow_step, map_step
from jaxepi.numerics.bvp.collocation import Spline
from jaxepi.numerics.bvp.initial_guess import guess_on_subspace
from jaxepi.numerics.nonlinear.newton import Newton, root_find

UNTIL_REST = 1e-300
"""As the last discount rate: the window must last until the path is at rest."""
SCHEDULED_SHARE = 0.75
"""The most of a map's window in which its equations may still change."""
_MOST_GROWTH = 2.0
"""In logarithms: the most that a mode may grow within one interval of multiple shooting."""
_APPROACH = 14.0
"""In logarithms: how far a window lets the slowest mode fade."""
_GROWTH_ALONG_GUESS = 27.0
"""In logarithms, of the unstable mode along a rough path."""
_REMESHINGS = 6
"""The most for one window."""
_ROUNDS = 80
"""The most steps of the continuation, with the remeshings."""
_NEWTON_STEPS = 25
"""In each round."""
_ROUGH_STEP = 0.03
"""The last Newton step on the way to the true start, whose result is only the next guess."""
_DISCOUNTED_AWAY = 26.0
"""In logarithms: by then a discount factor is below 1e-11."""
_AT_REST = 28.0
"""In logarithms: by then the distance from the target is below 1e-12."""
_ANGLE_PER_INTERVAL = 0.6
"""The most by which a spiral may turn within one."""
_DISCOUNT_PER_INTERVAL = 2.5
"""In logarithms: how much of the discount one interval's polynomial is meant to follow."""
_GROWTH_PER_INTERVAL = 5.0
"""The same of the unstable mode."""
_TO_SPARE = 1.2
"""A factor on a length that is only estimated."""
_FORGETTING = 4
"""In logarithms: by how much more than the tolerance the end condition's error must fade."""
_LONGEST_SHOOTING = 20
"""In shortest windows: how long one may be under multiple shooting, to follow a slow approach."""
_LONGEST_FLOW = 1e4
"""The same under collocation."""
_PAST_SETTLING = 1.4
"""Under multiple shooting a window lasts this many times as long as its equations change: see `SCHEDULED_SHARE`."""
_FIRST_STRIDE = 0.3
"""The first move of a gradual start, in scaled coordinates."""
_LENGTHENING = 1.6
"""The factor on a move after a success."""
_SHORTEST_STRIDE = 1e-3
"""The share of the first move at which it gives up."""
_TIGHT = 0.1
"""The last Newton step, over the square root of the tolerance. What it leaves is its square."""
_LATE = 0.75
"""Where the last quarter of a window begins."""
_EARLY = (0.25, 0.5)
"""The ends of its second quarter."""
_ON_EDGE = 1e-9
"""A node this near to the end of a third still lies in it."""
_STILL = 1e-7
"""A path that starts this near to its target needs no intervals for its spiral."""
_STEPS_OF_GUESS = 160
"""Steps, besides two for each interval."""
_ROUGHEST = 1e-5
"""The most error that is allowed beyond the trusted part."""
_ORDER_OF_ERROR = 2 * collocation.STAGES + 1
"""That of an interval's quadrature. So a discounted one may be longer by this root of the discount."""
_EVEN_SHARE = 0.05
"""So much of a new mesh is spread evenly."""
_LEAST_KEPT = 0.6
"""A new mesh keeps at least this share of the window."""
_MOST_WEIGHING = 1.5
"""By how much an interval may exceed `_DISCOUNT_PER_INTERVAL`."""
_MOST_FADING = 2
"""By how much it may exceed `_GROWTH_PER_INTERVAL`."""


class WindowStatus(IntEnum):
    """A `COARSE` window needs a finer mesh."""

    SOLVED = 0
    COARSE = 1
    FAILED = 2


class Window(NamedTuple):
    spline: Spline
    flag: Scalar
    length: Scalar
    trusted: Scalar
    """The last node that the end condition leaves accurate."""
    distance: Scalar
    """The greatest from the target over the last quarter of the window."""
    contraction: Scalar
    """That over the greatest in the second quarter, both counted from the last switch."""
    turns: Scalar
    intervals: Scalar
    swing: Scalar
    """The longest step over the last third of the trusted part."""
    swelling: Scalar
    """The rate at which the distance grows from the middle third to that."""
    weight: Scalar
    """The discount factor at its end."""
    memory: Scalar
    """The share of a small change in the start, or in the last piece, that is still fading there."""


def _least_span(problem: BoundaryValueProblem) -> Scalar:
    """After the last switch: long enough to forget the end condition, and for the discount to leave nothing."""
    forgetting = (_FORGETTING - jnp.log(problem.tolerance)) / problem.target.repulsion
    rate, left = problem.discounts[-1], _DISCOUNTED_AWAY - problem.discounted(problem.settled)
    rate, left = choose(rate == UNTIL_REST, (problem.target.attraction, _AT_REST), (rate, left))
    return jnp.maximum(forgetting, jnp.where(rate > 0, left / rate, 0.0))


def shooting_period(problem: BoundaryValueProblem, count: int, span: Scalar) -> tuple[Scalar, Scalar]:
    """For a flow that is taken as a map over `count` equal intervals: their length, and whether they are too few."""
    target, least = problem.target, _TO_SPARE * _least_span(problem)
    approach = jnp.minimum(_APPROACH / jnp.abs(target.attraction), _LONGEST_SHOOTING * least)
    longest = jnp.minimum(_MOST_GROWTH / target.fastest_growth, _MOST_GROWTH / target.frequency)
    afterwards = jnp.maximum(jnp.maximum(least, approach), span)
    wanted = jnp.maximum(_PAST_SETTLING * problem.settled, problem.settled + afterwards)
    return lax.stop_gradient(jnp.minimum(wanted / count, longest)), count * longest < problem.settled + least


def _approach(problem: BoundaryValueProblem, gradual: Scalar) -> tuple[Callable[[Scalar], Vector], Scalar]:
    """The start as a function of progress from 0 to 1, and the first stride. Only a `gradual` one begins elsewhere."""
    easy = choose(gradual, tuple(problem.target.nearby), tuple(problem.start))
    gaps = [0.0 if k in problem.jumps else a - b for k, (a, b) in enumerate(zip(easy, problem.start, strict=True))]
    stride = jnp.minimum(1.0, _FIRST_STRIDE / largest(map(jnp.abs, gaps)))
    return lambda progress: tuple(x + (1 - progress) * gap for x, gap in zip(problem.start, gaps, strict=True)), stride


class _Continuation(NamedTuple):
    spline: Spline
    expansion: Float[Array, " interval"]
    flag: Scalar
    done: Scalar
    progress: Scalar
    stride: Scalar
    remeshings: Scalar


def _rounds(
    problem: BoundaryValueProblem,
    step: Callable[..., WindowStep],
    guess: Spline,
    gradual: Scalar,
    hopeless: Scalar,
    refine: Callable[[Spline], tuple[Scalar, Spline]],
) -> Window:
    """Newton's method, round after round, while the start moves to where it belongs and the mesh is refined."""
    start_at, stride = _approach(problem, gradual)
    tight = _TIGHT * jnp.sqrt(problem.tolerance)

    def another(old: _Continuation) -> _Continuation:
        progress = jnp.minimum(old.progress + old.stride, 1.0)
        step_tolerance = jnp.where((progress == 1) & (old.progress == 1), tight, _ROUGH_STEP)

        def update(last: tuple[Spline, Array]) -> tuple[tuple[Spline, Array], Scalar]:
            spline, size, expansion = step(problem, last[0], last[0].widths, start_at(progress))
            return (spline, expansion), size

        result = root_find(
            Newton(update, step_tolerance, is_wanted=~old.done), (old.spline, old.expansion), _NEWTON_STEPS
        )
        (solved, expansion), size = result.state
        converged = result.converged & all_finite(solved.nodes)
        accurate, refined = refine(solved)
        finished = converged & (progress == 1) & (size <= tight) & accurate
        remeshings = old.remeshings + (progress == 1)
        good = _Continuation(
            choose(finished, solved, refined),
            expansion,
            jnp.where(
                finished, WindowStatus.SOLVED, jnp.where(progress == 1, WindowStatus.COARSE, WindowStatus.FAILED)
            ),
            finished | (remeshings > _REMESHINGS),
            progress,
            jnp.minimum(_LENGTHENING * old.stride, 1.0),
            remeshings,
        )
        given_up = ~gradual | (old.progress == 1) | (old.stride < _SHORTEST_STRIDE * stride)
        bad = old._replace(done=given_up, stride=(progress - old.progress) / 3)
        return choose(old.done, old, choose(converged, good, bad))

    zero = jnp.zeros_like(stride)
    first = _Continuation(
        guess,
        jnp.ones(len(guess.pieces)),
        jnp.where(hopeless, WindowStatus.COARSE, WindowStatus.FAILED),
        hopeless,
        zero,
        stride,
        zero,
    )
    last = repeat_while(lambda now: any_lane(~now.done), another, first, _ROUNDS)
    return _assess(problem, last.spline, last.expansion, last.flag)


def _assess(
    problem: BoundaryValueProblem, spline: Spline, expansion: Float[Array, " interval"], flag: Scalar
) -> Window:
    times, switch = spline.times, problem.settled
    deviations = jnp.stack(jax.vmap(lambda u: problem.target.deviation(tuple(u)), 1)(spline.nodes))
    distances, phase = jnp.max(jnp.abs(deviations), axis=0), (times - switch) / (times[-1] - switch)
    late = jnp.max(jnp.where(phase >= _LATE, distances, 0.0))
    early = jnp.max(jnp.where((jnp.append(phase[1:], 1.0) > _EARLY[0]) & (phase <= _EARLY[1]), distances, 0.0))
    shrinking = jnp.append(lax.cumsum(jnp.log(expansion), reverse=True), 0.0)
    spoilt = ~(jnp.log(jnp.maximum(late, problem.unforeseen)) - shrinking <= jnp.log(problem.tolerance))
    trusted = jnp.where(jnp.any(spoilt), jnp.argmax(spoilt) - 1, len(times) - 1)
    steps = jnp.diff(deviations, axis=1)
    turns = jnp.max(jnp.sum((steps[:, 1:] * steps[:, :-1] < 0) & (phase[None, 1:-1] > 0), axis=1))
    too_short = (trusted < 1) | (times[jnp.maximum(trusted, 0)] <= switch)
    flag = jnp.where((flag == WindowStatus.SOLVED) & too_short, WindowStatus.COARSE, flag)
    third = (times[trusted] - switch) / 3
    thirds = jnp.ceil((times - switch) / third - _ON_EDGE)
    middle, last = (jnp.max(jnp.where(thirds == k, distances, 0.0)) for k in (2, 3))
    swing = jnp.max(jnp.where(thirds[None, 1:] == 3, jnp.abs(steps), 0.0))
    weight, memory = jnp.exp(-problem.discounted(times[-1])), jnp.exp(-problem.target.attraction * (times[-1] - switch))
    return Window(
        spline,
        flag,
        length=times[-1],
        trusted=trusted,
        distance=late,
        contraction=late / early,
        turns=turns,
        intervals=jnp.asarray(len(times) - 1),
        swing=swing,
        swelling=jnp.log(last / middle) / third,
        weight=weight,
        memory=memory,
    )


def flow_window(problem: BoundaryValueProblem, count: int, gradual: Scalar, span: Scalar) -> Window:
    """On `count` intervals: as long as the approach to the target, or as `span`, if the mesh can bear it."""
    target, starts = problem.target, problem.starts
    start = _approach(problem, gradual)[0](0.0)
    least = _least_span(problem)
    distance = target.distance(target.on_subspace(start))
    at_rest = (distance < _STILL) & (len(starts) == 1) & (target.attraction > 0)
    bearable = jnp.where(at_rest, jnp.inf, _ANGLE_PER_INTERVAL * count / target.frequency)
    soonest = starts[-1] + jnp.maximum(least, jnp.minimum(span, bearable))
    hopeless = ~(least < 2 * bearable)
    latest = jnp.maximum(soonest, starts[-1] + jnp.minimum(bearable, _LONGEST_FLOW * least))
    times, points, steps = guess_on_subspace(
        problem, start, jnp.where(hopeless, jnp.inf, soonest), latest, 2 * count + _STEPS_OF_GUESS
    )
    return _collocate(problem, RoughPath(times, points), steps, count, gradual, hopeless)


def window_along(problem: BoundaryValueProblem, rough: RoughPath, count: int) -> Window:
    """From a rough path that lasts until round-off has grown visible. Only its first part is trusted."""
    length = rough.times[-1]
    problem = replace(problem, target=replace(problem.target, repulsion=_GROWTH_ALONG_GUESS / length), unforeseen=1.0)
    trusted = length * (1 + jnp.log(problem.tolerance) / _GROWTH_ALONG_GUESS)

    def slack(times: Array) -> Array:
        """An error beyond the trusted part shrinks on its way back. A payoff would count it as it is."""
        lenience = jnp.exp(0.5 * problem.target.repulsion * jnp.maximum(times - _TO_SPARE * trusted, 0.0))
        lenience = jnp.minimum(lenience, jnp.maximum(_ROUGHEST / problem.tolerance, 1))
        return jnp.where(problem.discounts[-1] == 0, lenience, 1.0)

    no, steps = jnp.asarray(False), jnp.arange(len(rough.times) * 1.0)
    window = _collocate(problem, rough, steps, count, no, ~(length > problem.settled), slack)
    return window._replace(trusted=jnp.minimum(window.trusted, jnp.sum(window.spline.times <= _TO_SPARE * trusted) - 1))


def _collocate(
    problem: BoundaryValueProblem,
    rough: RoughPath,
    steps: Array,
    count: int,
    gradual: Scalar,
    hopeless: Scalar,
    slack: Callable[[Array], Scalar] = lambda times: 1.0,
) -> Window:
    """The cumulative `steps` say where the first mesh is fine. Errors may be `slack` times the tolerance."""
    target, starts, tolerance = problem.target, problem.starts, problem.tolerance
    least, (times, points) = _least_span(problem), rough
    guess = collocation.spline_through(
        lambda t: collocation.interpolate(t, times, points),
        *collocation.equidistribute(times, steps, starts, times[-1], count),
    )

    def refine(spline: Spline) -> tuple[Scalar, Spline]:
        t, h = spline.times, spline.widths
        error = collocation.errors(problem.field, spline) / slack(t[:-1])
        # The discount needs intervals of its own, and so does the stretch in which the end condition must fade.
        weighing = h * jnp.abs(problem.discounts[spline.pieces]) / _DISCOUNT_PER_INTERVAL
        weighing *= jnp.exp(-problem.discounted(t[:-1]) / _ORDER_OF_ERROR)
        fading = jnp.clip(t[1:] - (t[-1] - least), 0.0, h) * target.repulsion / _GROWTH_PER_INTERVAL
        mass = jnp.maximum(collocation.demand(error, h, tolerance), jnp.maximum(weighing, fading))
        cumulative = jnp.append(0.0, jnp.cumsum(mass + (h > 0) * _EVEN_SHARE * jnp.mean(mass)))
        affordable = collocation.interpolate(jnp.array([count - len(starts) + 0.0]), cumulative, t)[0]
        end = jnp.minimum(t[-1], jnp.maximum(jnp.maximum(affordable, _LEAST_KEPT * t[-1]), starts[-1] + least))
        refined = collocation.spline_through(
            lambda x: spline.at(x)[0], *collocation.equidistribute(t, cumulative, starts, end, count)
        )
        is_fine = (jnp.max(weighing) < _MOST_WEIGHING) & (jnp.max(fading) < _MOST_FADING)
        return (jnp.max(error) <= tolerance) & is_fine, refined

    return _rounds(problem, flow_step, guess, gradual, hopeless, refine)


def map_window(problem: BoundaryValueProblem, count: int, gradual: Scalar, hopeless: Scalar) -> Window:
    """Over `count` periods."""
    times = problem.period * jnp.arange(count + 1.0)

    def period(u: Vector, time: Scalar) -> tuple[Vector, Array]:
        following = tuple(problem.target.on_subspace((problem.steered or problem.field)(u, time)))
        return choose(all_finite(following), following, u), jnp.stack(u)

    start: Vector = tuple(problem.target.on_subspace(_approach(problem, gradual)[0](0.0)))
    pieces = collocation.interval_of(jnp.append(problem.starts, jnp.inf), times[:-1]).astype(jnp.int32)
    guess = Spline(times, pieces, lax.scan(period, start, times)[1].T, np.zeros((0, len(start), count)))
    hopeless |= problem.settled > SCHEDULED_SHARE * times[-1]
    return _rounds(problem, map_step, guess, gradual, hopeless, lambda spline: (jnp.asarray(True), spline))
