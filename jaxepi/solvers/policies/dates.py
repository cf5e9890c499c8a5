"""Which of a map's policies act only through comparisons. Welfare is then a staircase in them, with no gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxepi.modelling.namespace import at_time, parameter_value
from jaxepi.numerics import Scalar
from jaxepi.numerics.ode.switches import Switches
from jaxepi.solvers.objectives.criteria import Criterion


def stepwise_policies(criterion: Criterion, names: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those whose steps may lie anywhere, and the dates, whose steps are the whole numbers."""
    if not (criterion.system.time_domain.is_discrete and criterion.follows_path):
        return (), ()
    kinds = {name: _is_date(criterion, name) for name in names}
    return tuple(x for x in names if kinds[x] is False), tuple(x for x in names if kinds[x])


def _is_date(criterion: Criterion, name: str) -> bool | None:
    """None for a policy with a gradient."""
    system, p = criterion.system, criterion.system.model.defaults
    if name in criterion.schedule.switches or criterion.reads("horizon", (name,)):
        return True
    if name in criterion.schedule.places:
        return None

    def everything(time: Scalar, value: Scalar) -> PyTree:
        q = at_time({**p, name: value}, time)
        z = system.initial(q)
        return z, system.advance(z, q), criterion.payoff(z, q), criterion.terminal(z, q), criterion.discount(q)

    with jax.enable_x64(True):
        point = (jnp.zeros(()), jnp.asarray(parameter_value(system.model, p, name), float))
        switches = Switches(everything, *point)
        if switches.moves_with_state or not switches.on_state.any():
            return None
        by_time, by_value = np.abs(jax.jacfwd(lambda *x: switches(*x)[1].value, (0, 1))(*point))[:, switches.on_state]
    return bool(np.all((by_time == by_value) & (by_time > 0)))
