"""States that only tell the time, such as t' = 1.

The equations read such a state as its initial value plus its rate times `z.t`, and its own place in the vector of
states stands still. So solvers meet one kind of dependence on time, however it was written.
"""

from collections.abc import Callable, Collection, Mapping

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.modelling.model import Model
from jaxepi.modelling.namespace import Parameters, at_time
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.autodiff.jaxprs import dependencies
from jaxepi.numerics.time_domain import CONTINUOUS, DISCRETE, TimeDomain

_TRIED = np.array([0.0, 1.0, -3e3, 1e6])
"""Values of a state, at all of which a map must move it by the same amount."""
_SAME_RATE = 1e-6
"""Relative. It allows for the digits that the largest of `_TRIED` takes from a step."""


def time_domain_of(model: Model) -> TimeDomain:
    return DISCRETE if model.is_map else CONTINUOUS


def find_clocks(
    model: Model,
    advance: Callable[[Mapping[str, AnyArray], Parameters], Mapping[str, Array]],
    needed: Collection[str] = (),
) -> dict[str, float]:
    """The rate of each clock. Without jump variables, one that is neither read nor `needed` is left a counter."""

    def equations(states: tuple[AnyArray, ...], p: Parameters) -> tuple[Array, ...]:
        return tuple(advance(dict(zip(model.states, states, strict=True)), p).values())

    start = tuple(np.asarray(state.value, float) for state in model.states.values())
    time_domain = time_domain_of(model)
    p, clocks = at_time(model.defaults, 0.0), {}
    inputs = dependencies(jax.make_jaxpr(equations)(start, p))
    for k, (name, state) in enumerate(model.states.items()):
        is_read = name in needed or any(k in reads for row, reads in enumerate(inputs) if row != k)
        if state.shape or name in model.jump or inputs[k] - {k} or not (is_read or model.jump):
            continue
        if (k in inputs[k]) != time_domain.is_discrete:
            continue

        def change(x: Scalar, k: int = k) -> Scalar:
            return time_domain.residual(equations((*start[:k], x, *start[k + 1 :]), p)[k], x)

        with jax.core.eval_context():
            rates = np.asarray(jax.jit(jax.vmap(change))(_TRIED))
        end = state.interval.high if rates[0] > 0 else state.interval.low
        if rates[0] and np.allclose(rates, rates[0], rtol=_SAME_RATE, atol=0) and np.isinf(end):
            clocks[name] = float(rates[0])
    return clocks
