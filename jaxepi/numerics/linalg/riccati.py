"""A linear-quadratic control problem, solved in time proportional to its stages by the Riccati recursion.

It has several copies of the state, one for each scenario, and one control u that they share:

    minimise  sum_k [ (s_k, u_k) Q_k (s_k, u_k) / 2 + q_k (s_k, u_k) ]  +  s_N P s_N / 2 + p s_N,
    where     s_(k+1) = F_k (s_k, u_k)  and  s_0 = 0.

The problem is convex exactly if every stage's pivots are positive.

See Bertsekas, Dynamic Programming and Optimal Control, volume I, on linear systems with quadratic cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import total
from jaxepi.numerics.linalg.elimination import eliminate_definite

_FUSED = 8
"""The longest sum that is written out, since a library's fee for each product is more than its arithmetic."""


class Stages(NamedTuple):
    """An input is a state or a control. Each scenario has a cost of its own, and the control one besides."""

    transition: Float[Array, "stage scenario state input"]
    hessian: Float[Array, "stage scenario input input"]
    gradient: Float[Array, "stage scenario input"]
    control_curvature: Float[Array, "stage control"]
    control_gradient: Float[Array, "stage control"]


class Quadratic(NamedTuple):
    hessian: Float[Array, "scenario state scenario state"]
    gradient: Float[Array, "scenario state"]


class Feedback(NamedTuple):
    """The best control is `offset + gains . s`."""

    offset: Float[Array, "stage control"]
    gains: Float[Array, "stage control scenario state"]
    curvature: Float[Array, "stage control"]
    """Of the cost in each control, when all later ones respond."""
    is_convex: Scalar
    decrease: Scalar
    """Twice that of the cost."""


def contract(a: Array, b: Array) -> Array:
    """The sum over the first axis of their product."""
    return total(x * y for x, y in zip(a, b, strict=True)) if len(a) <= _FUSED else jnp.sum(a * b, axis=0)


def _through(transition: Array, hessian: Array) -> Array:
    """F' P, with the axes of P exchanged, so that doing it twice gives F' P F."""
    if transition.shape[1] > _FUSED:
        return jnp.einsum("aie,aibj->bjae", transition, hessian)
    return contract(transition.transpose(1, 0, 2)[:, None, None], hessian.transpose(1, 2, 3, 0)[..., None])


def solve_backward(stages: Stages, end: Quadratic) -> Feedback:
    (scenarios, n), m = end.gradient.shape, stages.control_gradient.shape[1]

    def back(cost: Quadratic, stage: Stages) -> tuple[Quadratic, Feedback]:
        hessian = _through(stage.transition, _through(stage.transition, cost.hessian))
        hessian += np.eye(scenarios)[:, None, :, None] * stage.hessian[:, :, None]
        gradient = stage.gradient + contract(stage.transition.transpose(1, 0, 2), cost.gradient.T[..., None])
        of_control = total(hessian[:, n:]) if scenarios == 1 else jnp.sum(hessian[:, n:], axis=0)
        square = jnp.sum(of_control[..., n:], axis=1) + jnp.diag(stage.control_curvature)
        cross = of_control[..., :n].reshape(m, -1)
        pull = jnp.sum(gradient[:, n:], axis=0) + stage.control_gradient
        table, least = eliminate_definite(jnp.column_stack([square, -pull, -cross]), m)
        offset, gains = table[:, m], table[:, m + 1 :]
        kept = hessian[:, :n, :, :n].reshape(scenarios * n, -1)
        kept += contract(cross[:, :, None], gains[:, None]) if m <= _FUSED else cross.T @ gains
        earlier = Quadratic(
            ((kept + kept.T) / 2).reshape(cost.hessian.shape),
            gradient[:, :n] + contract(cross, offset[:, None]).reshape(scenarios, n),
        )
        return earlier, Feedback(
            offset, gains.reshape(m, scenarios, n), jnp.diag(square), least, -contract(pull, offset)
        )

    each = lax.scan(back, end, stages, reverse=True)[1]
    return each._replace(is_convex=jnp.all(each.is_convex > 0), decrease=jnp.sum(each.decrease))


def steer(offset: Array, gains: Array, state: Float[Array, "scenario state"]) -> Float[Array, " control"]:
    """One stage's control."""
    return offset + contract(gains.reshape(len(offset), -1).T, state.reshape(-1, 1))


def solve_forward(transition: Array, feedback: Feedback) -> tuple[Float[Array, "stage scenario input"], Array]:
    """Each stage's state and control, and the last state."""

    def forth(state: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        control = steer(*stage[1:], state)
        inputs = jnp.concatenate([state, jnp.broadcast_to(control, (len(state), len(control)))], axis=1)
        return contract(stage[0].transpose(2, 0, 1), inputs.T[..., None]), inputs

    last, inputs = lax.scan(forth, jnp.zeros(transition.shape[1:3]), (transition, feedback.offset, feedback.gains))
    return inputs, last
