"""Running a traced function on other things than numbers, to learn what in it depends on which inputs."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, subjaxprs
from jaxtyping import Array

from jaxepi.numerics import AnyArray

EXACT = "exactly_differentiated"
"""The name of a scope whose own loops and rules are known to give the right derivatives."""
_Value = TypeVar("_Value")


def apply(equation: JaxprEqn, *operands: AnyArray) -> list[AnyArray]:
    result = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def interpret(
    jaxpr: Jaxpr,
    consts: Sequence[AnyArray],
    inputs: Sequence[_Value],
    rule: Callable[[JaxprEqn, list[_Value]], list[_Value]],
    lift: Callable[[AnyArray], _Value],
    whole: Sequence[str] = (),
) -> list[_Value]:
    """Run a jaxpr on other things than numbers. `lift` makes one of a constant, and `rule` handles an equation.

    Calls are entered, but for those of the functions named in `whole`.
    """
    known = dict(zip(jaxpr.constvars, map(lift, consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Var | Literal) -> _Value:
        return lift(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit" and equation.params["name"] not in whole:
            inner = equation.params["jaxpr"]
            results = interpret(inner.jaxpr, inner.consts, operands, rule, lift, whole)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def hoisted(function: Callable[[Array], Array], x: Array) -> tuple[Callable[[Array, list[Array]], Array], list[Array]]:
    """A function of one array as one of it and some inputs. Whatever does not depend on it is computed here, once."""
    traced = jax.make_jaxpr(function)(x)
    known, deferred = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True)), []
    for equation in traced.jaxpr.eqns:
        if all(isinstance(atom, Literal) or atom in known for atom in equation.invars):
            operands = (atom.val if isinstance(atom, Literal) else known[atom] for atom in equation.invars)
            known.update(zip(equation.outvars, apply(equation, *operands), strict=True))
        else:
            deferred.append(equation)
    read = [*(atom for equation in deferred for atom in equation.invars), *traced.jaxpr.outvars]
    inputs = list(dict.fromkeys(atom for atom in read if not isinstance(atom, Literal) and atom in known))
    rest = traced.jaxpr.replace(constvars=inputs, eqns=deferred)
    return lambda x, values: jax.core.eval_jaxpr(rest, values, x)[0], [known[atom] for atom in inputs]


def equations_of(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """With those in its loops, branches and calls."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations_of(inner)


def primitives(jaxpr: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation in equations_of(jaxpr)}


def unvouched_primitives(jaxpr: Jaxpr) -> set[str]:
    """Without those that stand directly in an `EXACT` scope."""
    return {each.primitive.name for each in equations_of(jaxpr) if EXACT not in str(each.source_info.name_stack)}


def dependencies(traced: ClosedJaxpr) -> list[frozenset[int]]:
    """For each output of a traced function, the positions of the inputs that it may depend on."""
    inputs = [frozenset([k]) for k in range(len(traced.jaxpr.invars))]

    def merge(equation: JaxprEqn, operands: list[frozenset[int]]) -> list[frozenset[int]]:
        return [frozenset().union(*operands)] * len(equation.outvars)

    return interpret(traced.jaxpr, traced.consts, inputs, merge, lambda constant: frozenset())


def vanishing(traced: ClosedJaxpr, position: int) -> list[bool]:
    """For each output of a traced function, whether its form makes it 0 whenever one input is 0."""

    def is_zero(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        name = equation.primitive.name
        if name == "mul":
            zero = any(operands)
        elif name in ("add", "sub"):
            zero = all(operands)
        elif name == "integer_pow":
            zero = operands[0] and equation.params["y"] > 0
        else:
            zero = name in ("div", "neg", "convert_element_type", "sin", "tanh", "expm1", "log1p") and operands[0]
        return [zero] * len(equation.outvars)

    inputs = [k == position for k in range(len(traced.jaxpr.invars))]
    return interpret(traced.jaxpr, traced.consts, inputs, is_zero, lambda constant: False)
