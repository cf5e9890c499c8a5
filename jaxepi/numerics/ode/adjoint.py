"""Reverse-mode derivatives of a chain of adaptive loops: the discrete adjoint method.

JAX cannot transpose a `while_loop`. So the forward run writes its state on a tape before each pass, and the backward
run transposes those passes one by one, with every step's size as it was. Equinox's checkpointed loop would keep a store
for each link, and run stretches again; here one tape serves the whole chain.

See Griewank and Walther, Evaluating Derivatives, chapters 3 and 12.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose, step_while
from jaxepi.numerics.ode.integrator import Part, PathFunctional
from jaxepi.numerics.ode.problem import PathPoint, Run

Links = Callable[[PyTree, PyTree, PyTree], PathFunctional]
"""From the carry, what all links share, and one's own inputs. It finishes with the next carry and an output.

Only its start and its finish may differentiate the carry, whose leaves are all floats.
"""
_Differentiable = tuple[PathPoint, dict[str, PyTree]]


class _Tape(NamedTuple):
    runs: Float[Array, "capacity entry"]
    passes: Scalar


class _Taping(Part[_Tape]):
    """It comes last, and so writes the run as it is planned."""

    key = "tape"

    def plan(self, run: Run) -> Run:
        runs, passes = self.read(run)
        runs = lax.dynamic_update_index_in_dim(runs, ravel_pytree(self.erase(run))[0], passes, 0)
        return self.write(run, _Tape(runs, passes + any_lane(run.is_running)))


class _LinkRecord(NamedTuple):
    """Of one link."""

    carry: PyTree
    last: Run
    first_pass: Scalar
    end_pass: Scalar


def _differentiable(run: Run) -> _Differentiable:
    """The point, and the records that say that they have derivatives."""
    return run.point, {key: record for key, record in run.records.items() if getattr(record, "has_derivatives", False)}


def _with(run: Run, path: _Differentiable) -> Run:
    return run._replace(point=path[0], records={**run.records, **path[1]})


def _first_run(link: PathFunctional) -> Run:
    return link.integrator.begin(link.start())


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def taped_scan(
    links: Links, capacity: int, carry: PyTree, shared: PyTree, each: PyTree
) -> tuple[PyTree, PyTree, Scalar]:
    """Like `lax.scan` over the loops, and besides whether their passes fitted on the tape, as 1 or 0."""
    return _record(links, capacity, carry, shared, each)[0]


def _record(links: Links, capacity: int, carry: PyTree, shared: PyTree, each: PyTree) -> tuple[PyTree, PyTree]:
    def link(both: tuple[PyTree, _Tape], own: PyTree) -> tuple[tuple[PyTree, _Tape], tuple[PyTree, _LinkRecord]]:
        (carry, before), functional = both, links(both[0], shared, own)
        taping = replace(functional.integrator, parts=(*functional.integrator.parts, _Taping()))
        last = taping.advance(_Taping.write(functional.start(), before))
        tape, last = _Taping.read(last), _Taping.erase(last)
        following, output = functional.finish(last)
        return (following, tape), (output, _LinkRecord(carry, last, before.passes, tape.passes))

    first = jax.tree.map(lambda x: x[0], each)
    entries = jax.eval_shape(lambda: ravel_pytree(_first_run(links(carry, shared, first)))[0])
    blank = _Tape(jnp.zeros((capacity, entries.size), entries.dtype), jnp.int32(0))
    (carry, tape), (outputs, records) = lax.scan(link, (carry, blank), each)
    return (carry, outputs, jnp.asarray(tape.passes < capacity, float)), (tape, records)


def _forward(links: Links, capacity: int, *inputs: PyTree) -> tuple[PyTree, PyTree]:
    carry, shared, each = jax.tree.map(lambda x: x.value, inputs)
    moving = jax.tree.map(lambda x: x.value if x.perturbed else None, inputs[1:])
    result, (tape, records) = _record(links, capacity, carry, shared, each)
    return result, (tape, records, shared, each, moving)


def _merged(moving: PyTree, whole: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: old if new is None else new, moving, whole, is_leaf=lambda x: x is None)


def _backward(links: Links, capacity: int, saved: PyTree, cotangents: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    tape, records, shared, each, (moving_shared, moving_each) = saved
    of_carry, of_outputs, _ = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, cotangents
    )
    add = partial(jax.tree.map, jnp.add)

    def link(totals: tuple[PyTree, PyTree], inputs: PyTree) -> tuple[tuple[PyTree, PyTree], PyTree]:
        record, own, moving_own, of_output = inputs
        moving, unravel = (moving_shared, moving_own), ravel_pytree(record.last)[1]

        def functional(carry: PyTree, moving: PyTree) -> PathFunctional:
            return links(carry, *_merged(moving, (shared, own)))

        def start(carry: PyTree, moving: PyTree) -> _Differentiable:
            return _differentiable(_first_run(functional(carry, moving)))

        def finish(carry: PyTree, moving: PyTree, path: _Differentiable) -> PyTree:
            return functional(carry, moving).finish(_with(record.last, path))

        def undo_pass(so_far: tuple[Scalar, PyTree, PyTree]) -> tuple[Scalar, PyTree, PyTree]:
            passes, of_moving, of_path = so_far
            run = unravel(lax.dynamic_index_in_dim(tape.runs, passes - 1, keepdims=False))

            def move(moving: PyTree, path: _Differentiable) -> tuple[_Differentiable, Scalar]:
                after, step = functional(record.carry, moving).integrator.step(_with(run, path))
                return _differentiable(after), step.is_accepted | step.is_jump

            _, pull_back, moved = jax.vjp(move, moving, _differentiable(run), has_aux=True)
            more, earlier = pull_back(of_path)
            # A step that was turned down may have had no finite value.
            return passes - 1, *choose(moved, (add(of_moving, more), earlier), (of_moving, of_path))

        last = _differentiable(record.last)
        of_carry, *inner = jax.vjp(finish, record.carry, moving, last)[1]((totals[0], of_output))
        end = jnp.where(tape.passes < capacity, record.end_pass, 0)
        _, of_moving, of_path = step_while(lambda so_far: so_far[0] > record.first_pass, undo_pass, (end, *inner))
        at_start = jax.vjp(start, record.carry, moving)[1](of_path)
        of_carry, (of_shared, of_own) = add((of_carry, of_moving), at_start)
        return (of_carry, add(totals[1], of_shared)), of_own

    first = (of_carry, jax.tree.map(jnp.zeros_like, moving_shared))
    (of_carry, of_shared), of_each = lax.scan(link, first, (records, each, moving_each, of_outputs), reverse=True)
    return of_carry, of_shared, of_each


taped_scan.defvjp(_forward, _backward, symbolic_zeros=True)
