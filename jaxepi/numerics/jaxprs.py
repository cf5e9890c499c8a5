"""Running a traced function on other things than numbers, to learn what in it depends on which inputs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import Literal, subjaxprs

_Rule = Callable[[Any, list[Any]], list[Any]]


def apply(equation: Any, *operands: Any) -> list[Any]:
    result = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def interpret(
    jaxpr: Any,
    consts: Sequence[Any],
    inputs: Sequence[Any],
    rule: _Rule,
    lift: Callable[..., Any],
    whole: Sequence[str] = (),
) -> Any:
    """Run a jaxpr on other things than numbers. `lift` makes one of a constant, and `rule` handles an equation.

    Calls are entered, but for those of the functions named in `whole`.
    """
    known = dict(zip(jaxpr.constvars, map(lift, consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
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


def equations_of(jaxpr: Any) -> Iterator[Any]:
    """With those in its loops, branches and calls."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations_of(inner)


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations_of(jaxpr)}


def dependencies(traced: Any) -> list[frozenset[int]]:
    """For each output of a traced function, the positions of the inputs that it may depend on."""
    inputs = [frozenset([k]) for k in range(len(traced.jaxpr.invars))]

    def merge(equation: Any, operands: list[Any]) -> list[Any]:
        return [frozenset().union(*operands)] * len(equation.outvars)

    return interpret(traced.jaxpr, traced.consts, inputs, merge, lambda constant: frozenset())


def vanishing(traced: Any, position: int) -> list[bool]:
    """For each output of a traced function, whether its form makes it 0 whenever one input is 0."""

    def is_zero(equation: Any, operands: list[Any]) -> list[Any]:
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
