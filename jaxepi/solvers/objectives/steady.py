"""The value in one cell of an objective that is a formula, or a payoff at an equilibrium."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.categories import Status
from jaxepi.engine.cells import rows
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar
from jaxepi.solvers.equilibria.roots import Root
from jaxepi.solvers.equilibria.statics import Locate, locate_root
from jaxepi.solvers.equilibria.steady_states import steady_states_in_kernel
from jaxepi.solvers.objectives.criteria import Criterion, Value


class Candidates(NamedTuple):
    """The equilibria at which a steady objective could be taken."""

    roots: Root
    attracts: Bool[Array, " equilibrium"] | None


def at_rest(
    criterion: Criterion, p: Parameters, known: Candidates | None = None
) -> tuple[Value, tuple[Scalar, Scalar]]:
    """With its status, and the number of its equilibrium or -1."""
    system, objective = criterion.system, criterion.objective
    if objective.formula:
        return criterion.value(p, system.evaluate(objective.formula, None, p)), (
            jnp.asarray(Status.OK),
            jnp.asarray(-1),
        )
    if known is None and not (objective.at and system.model.equilibria):
        steady = steady_states_in_kernel(system, p, from_initial=False)
        known = Candidates(Root(steady.state), steady.attracts)

    def describe(locate: Locate) -> tuple[Scalar, Scalar]:
        z, margin = locate(p)
        return (margin > 0) & (system.contains(z) | (not system.model.equilibria)), criterion.payoff(z, p)

    names = objective.at or system.equilibrium_names
    numbers = np.array([system.equilibrium_names.index(name) for name in names])
    if system.model.equilibria:
        usable, payoffs = map(jnp.stack, zip(*(describe(partial(system.closed_form, x)) for x in names), strict=True))
    else:
        assert known
        roots = rows((known.roots.state, known.roots.is_fixed), numbers)
        usable, payoffs = jax.vmap(lambda *root: describe(partial(locate_root, system, *root)))(*roots)
    if not objective.at:
        assert known and known.attracts is not None
        usable = known.attracts & (known.attracts.sum() == 1)
    first, found = jnp.argmax(usable), usable.any()
    status, number = jnp.where(found, Status.OK, Status.NO_SOLUTION), jnp.where(found, jnp.array(numbers)[first], -1)
    return criterion.value(p, jnp.where(found, payoffs[first], jnp.nan)), (status, number)
