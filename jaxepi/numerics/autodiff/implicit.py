"""Derivatives of a root, by the implicit function theorem.

A root x of f(x, p) = 0 moves by dx = -f_x^-1 f_p dp, so the search for it need not be differentiated. See Griewank and
Walther, Evaluating Derivatives, chapter 15.

A window of a saddle path gets the same derivative from one further Newton step, in which only the residual has
tangents: see `bvp/collocation.py`. Its Jacobian is never formed, and that step already holds the banded solve.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxepi.numerics.autodiff.jaxprs import EXACT, hoisted
from jaxepi.numerics.linalg.elimination import matmul

Residual = Callable[[Array], Array]
LinearSolve = Callable[[Array], Array]
"""From b to f_x^-1 b. For reverse mode it must be linear in form, as a product with the inverse is."""


def implicit_root(
    f: Residual,
    guess: Array,
    search: Callable[[Residual, Array], Array],
    linear_solver: Callable[[Residual, Array], LinearSolve],
) -> Array:
    """The root `search(f, guess)`, with derivatives of any order in whatever `f` closes over.

    `linear_solver(f, root)` solves with the Jacobian there. Neither it nor `search` may close over a traced value.
    """
    # So a date or trigger that `f` reads lies outside the search's loop, where it can be found.
    residual, inputs = hoisted(f, guess)

    def solver(root: Array, inputs: PyTree) -> LinearSolve:
        return linear_solver(lambda x: residual(x, inputs), root)

    with jax.named_scope(EXACT):
        frozen = lax.stop_gradient(inputs)
        root = search(lambda x: residual(x, frozen), lax.stop_gradient(guess))
        return _implicit(residual, solver, root, inputs)


def with_first_derivative(
    root: Float[Array, " unknown"], value: Float[Array, " unknown"], inverse: Float[Array, "unknown unknown"]
) -> Float[Array, " unknown"]:
    """A root that is known already, with its first derivative in whatever the residual's `value` there depends on.

    It is the rule for the linearised equation, whose Jacobian has this `inverse`. Higher derivatives are not exact.
    """
    inputs = (value, lax.stop_gradient(inverse))
    return _implicit(lambda _, inputs: inputs[0], lambda _, inputs: partial(matmul, inputs[1]), root, inputs)


_ResidualOfInputs = Callable[[Array, PyTree], Array]
_SolverOfInputs = Callable[[Array, PyTree], LinearSolve]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(residual: _ResidualOfInputs, solver: _SolverOfInputs, root: Array, inputs: PyTree) -> Array:
    return root


@_implicit.defjvp
def _(residual: _ResidualOfInputs, solver: _SolverOfInputs, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The root that the derivative is taken at has this rule again, which gives the higher ones."""
    root, inputs = _implicit(residual, solver, *primals), primals[1]
    solve = solver(root, inputs)
    return root, -solve(jax.jvp(partial(residual, root), (inputs,), (tangents[1],))[1])
