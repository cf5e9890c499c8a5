"""Many comparisons of the time with dates, rewritten as one with an array of them.

Locating a switch takes a dozen operations wherever the field is evaluated, and an array of switches takes no more.
"""

from collections import defaultdict
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var

from jaxepi.numerics import AnyArray
from jaxepi.numerics.autodiff.jaxprs import apply

_FEWEST = 6
"""Fewer are left as they are, so that a date which is written twice stays one switch."""


def with_dates_gathered(traced: ClosedJaxpr, comparisons: Collection[str]) -> ClosedJaxpr:
    """Its first input is the time, and the others are the state. `comparisons` names the primitives."""
    jaxpr = traced.jaxpr
    on_time, on_state = {jaxpr.invars[0]}, set(jaxpr.invars[1:])
    constant, moving = list[JaxprEqn](), list[JaxprEqn]()
    groups = defaultdict[tuple[Primitive, int, Var], list[JaxprEqn]](list)
    for equation in jaxpr.eqns:
        inputs = [None if isinstance(atom, Literal) else atom for atom in equation.invars]
        timed, reads_state = [k for k, atom in enumerate(inputs) if atom in on_time], not on_state.isdisjoint(inputs)
        (moving if timed or reads_state else constant).append(equation)
        (on_state if reads_state else on_time if timed else set()).update(equation.outvars)
        is_dated = equation.primitive.name in comparisons and len(timed) == 1 and not reads_state
        if is_dated and not equation.outvars[0].aval.shape:
            groups[equation.primitive, timed[0], equation.invars[timed[0]]].append(equation)
    group_of = {id(each): (key, group) for key, group in groups.items() if len(group) >= _FEWEST for each in group}
    if not group_of:
        return traced

    def gathered(*inputs: AnyArray) -> list[AnyArray]:
        known: dict[Var, AnyArray] = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *inputs), strict=True)
        )

        def read(atom: Var | Literal) -> AnyArray:
            return atom.val if isinstance(atom, Literal) else known[atom]

        # The dates come first, since a group needs them all at its first member.
        for equation in (*constant, *moving):
            if id(equation) not in group_of:
                known.update(zip(equation.outvars, apply(equation, *map(read, equation.invars)), strict=True))
            elif equation.outvars[0] not in known:
                (_, side, time), group = group_of[id(equation)]
                dates = jnp.asarray([read(each.invars[1 - side]) for each in group], known[time].dtype)
                operands = [jnp.broadcast_to(known[time], dates.shape), dates]
                [results] = apply(equation, *(operands[::-1] if side else operands))
                known.update(zip((each.outvars[0] for each in group), jnp.unstack(results), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    return jax.make_jaxpr(gathered)(*traced.in_avals)
