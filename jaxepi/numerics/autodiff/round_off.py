"""How large the round-off in a function's result can be, by running error analysis.

See Higham, Accuracy and Stability of Numerical Algorithms, section 3.3.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from jaxepi.numerics import Scalar
from jaxepi.numerics.autodiff.jaxprs import apply, interpret

SAFETY = 32
"""Operations that may each add a rounding of the same size, as in a long sum."""
BEYOND_ROUND_OFF = 1e3
"""What is this many times the bound on its round-off is surely not 0."""
_MOST_DIRECTIONS = 4
_GOLDEN_ANGLE = 2.4
"""In radians. The cosines of its multiples follow no pattern."""
_Sized = tuple[Scalar, Scalar]
"""A value, and the size that it would have if no sum had cancelled. That is None for an exact one."""


def with_round_off(function: Callable[..., PyTree], argument: PyTree, sizes: PyTree = None) -> tuple[PyTree, PyTree]:
    """The results of `function`, and for each a bound on what rounding its inputs and operations may have changed.

    This is running error analysis. Beside each value travels the size it would have if no sum had cancelled.
    Whatever passes through `stop_gradient` counts as exact to its last digit, and so does the `argument`,
    unless its `sizes` say otherwise.
    """
    # A fresh function, since JAX would reuse a trace that was made for another platform.
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(argument)
    sizes = jax.tree.map(jnp.abs, argument) if sizes is None else sizes
    inputs = list(zip(jax.tree.leaves(argument), jax.tree.leaves(sizes), strict=True))
    results = interpret(traced.jaxpr, traced.consts, inputs, _carry_size, lambda constant: (constant, None))
    values = [jnp.asarray(value) for value, _ in results]
    bounds = [
        SAFETY * float(jnp.finfo(value.dtype).eps) * _size(pair) if _is_float(value) else None
        for value, pair in zip(values, results, strict=True)
    ]
    structure = jax.tree.structure(shapes)
    return jax.tree.unflatten(structure, values), jax.tree.unflatten(structure, bounds)


def _is_float(x: Scalar) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(x), jnp.floating))


def _size(pair: _Sized) -> Scalar:
    return jnp.abs(pair[0]) if pair[1] is None else pair[1]


def _carry_size(equation: JaxprEqn, operands: list[_Sized]) -> list[_Sized]:
    name, operate = equation.primitive.name, partial(apply, equation)
    values = [value for value, _ in operands]
    inexact = [k for k, (_, size) in enumerate(operands) if size is not None]

    results = operate(*values)
    if not inexact or name == "stop_gradient" or not any(map(_is_float, results)):
        return [(result, None) for result in results]
    if name in _SIZES:
        return [(results[0], _SIZES[name](operands, results[0], inexact))]
    if name == "dot_general":
        products = [
            operate(*(size if j == k else jnp.abs(x) for j, (x, size) in enumerate(operands)))[0] for k in inexact
        ]
        return [(results[0], sum(products[1:], products[0]))]
    if name in _MOVES:
        sizes = operate(*(_size(pair) if _is_float(pair[0]) else pair[0] for pair in operands))
        return list(zip(results, sizes, strict=True))
    sizes = [jnp.abs(result) if _is_float(result) else None for result in results]
    # JAX cannot differentiate a linear solve in the factors of its matrix alone.
    for signs in _directions(inexact, together=name == "custom_linear_solve"):
        moved = tuple(jnp.asarray(values[k]) for k in signs)
        direction = tuple(
            sign * jnp.asarray(operands[k][1], x.dtype) for (k, sign), x in zip(signs.items(), moved, strict=True)
        )

        def operated(*own: Scalar, signs: dict[int, float] = signs) -> list[Scalar]:
            return operate(*(dict(enumerate(values)) | dict(zip(signs, own, strict=True))).values())

        changes = jax.jvp(operated, moved, direction)[1]
        # A change of 0 times infinity belongs to an exact input at a singular point, such as the root of 0.
        sizes = [
            None if size is None else size + jnp.where(jnp.isnan(change), 0.0, jnp.abs(change))
            for size, change in zip(sizes, changes, strict=True)
        ]
    return list(zip(results, sizes, strict=True))


def _directions(inexact: list[int], together: bool) -> list[dict[int, float]]:
    """One for each operand. Many move together instead, in two ways that will not both cancel."""
    if len(inexact) <= _MOST_DIRECTIONS and not together:
        return [{k: 1.0} for k in inexact]
    return [{k: math.cos(turn * k) * len(inexact) ** 0.5 for k in inexact} for turn in (0.0, _GOLDEN_ANGLE)]


def _sum_size(operands: list[_Sized], result: Scalar, inexact: list[int]) -> Scalar:
    return _size(operands[0]) + _size(operands[1])


def _product_size(operands: list[_Sized], result: Scalar, inexact: list[int]) -> Scalar:
    terms = [operands[k][1] * jnp.abs(operands[1 - k][0]) for k in inexact]
    return terms[0] if len(terms) == 1 else terms[0] + terms[1]


def _quotient_size(operands: list[_Sized], result: Scalar, inexact: list[int]) -> Scalar:
    size = _size(operands[0])
    return (size + jnp.abs(result) * operands[1][1] if 1 in inexact else size) / jnp.abs(operands[1][0])


_SIZES: dict[str, Callable[[list[_Sized], Scalar, list[int]], Scalar]] = {
    "add": _sum_size,
    "add_any": _sum_size,
    "sub": _sum_size,
    "mul": _product_size,
    "div": _quotient_size,
    "neg": lambda operands, result, inexact: operands[0][1],
    "abs": lambda operands, result, inexact: operands[0][1],
    "exp": lambda operands, result, inexact: result * (1 + operands[0][1]),
    "log": lambda operands, result, inexact: jnp.abs(result) + operands[0][1] / operands[0][0],
}
_MOVES = frozenset(
    [
        "broadcast_in_dim",
        "concatenate",
        "convert_element_type",
        "copy",
        "call_barrier",
        "optimization_barrier",
        "reshape",
        "select_n",
        "slice",
        "split",
        "squeeze",
        "stack",
        "transpose",
        "unstack",
        "dynamic_slice",
        "dynamic_update_slice",
        "gather",
        "pad",
        "rev",
        "reduce_sum",
        "cumsum",
        "scatter-add",
    ]
)
"""Operations that only move or add values, and so do the same to their sizes."""
