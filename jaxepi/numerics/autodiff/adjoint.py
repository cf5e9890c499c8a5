"""Reverse-mode derivatives of a chain of adaptive loops: the discrete adjoint method.

JAX cannot transpose a `while_loop`. So the forward run writes its state on a tape before each pass, and the backward
run transposes those passes one by one, with every step's size as it was. Equinox's checkpointed loop would keep a store
for each link, and run stretches again; here one tape serves the whole chain.

See Griewank and Walther, Evaluating Derivatives, chapters 3 and 12.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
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


class LoopState(NamedTuple):
    path: PyTree
    """All that carries derivatives."""
    control: PyTree


class Loop(ABC):
    """Its passes alternate between `plan` and `move`. A lane that has stopped stays as it is."""

    @abstractmethod
    def begin(self) -> LoopState: ...

    @abstractmethod
    def is_running(self, state: LoopState) -> Scalar: ...

    @abstractmethod
    def plan(self, state: LoopState) -> LoopState:
        """Changes the control alone."""

    @abstractmethod
    def move(self, state: LoopState) -> tuple[LoopState, Scalar]:
        """With whether the path took the step."""

    @abstractmethod
    def finish(self, state: LoopState) -> PyTree: ...

    def goes_on(self, state: LoopState) -> Scalar:
        return any_lane(self.is_running(state))

    def run(self) -> PyTree:
        """For values, and for forward mode."""
        return self.finish(step_while(self.goes_on, lambda state: self.move(self.plan(state))[0], self.begin()))


Links = Callable[[PyTree, PyTree, PyTree], Loop]
"""From the carry, what all links share, and one's own inputs. Its loop finishes with the next carry and an output.

Only `begin` and `finish` may differentiate the carry, whose leaves are all floats.
"""


class _Tape(NamedTuple):
    states: Float[Array, "capacity entry"]
    passes: Scalar


class _LinkRecord(NamedTuple):
    """Of one link."""

    carry: PyTree
    last: LoopState
    first_pass: Scalar
    end_pass: Scalar


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def taped_scan(
    links: Links, capacity: int, carry: PyTree, shared: PyTree, each: PyTree
) -> tuple[PyTree, PyTree, Scalar]:
    """Like `lax.scan` over the loops, and besides whether their passes fitted on the tape, as 1 or 0."""
    return _record(links, capacity, carry, shared, each)[0]


def _record(links: Links, capacity: int, carry: PyTree, shared: PyTree, each: PyTree) -> tuple[PyTree, PyTree]:
    def link(both: tuple[PyTree, _Tape], own: PyTree) -> tuple[tuple[PyTree, _Tape], tuple[PyTree, _LinkRecord]]:
        (carry, before), loop = both, links(both[0], shared, own)

        def one_pass(both: tuple[LoopState, _Tape]) -> tuple[LoopState, _Tape]:
            state, (states, passes) = loop.plan(both[0]), both[1]
            states = lax.dynamic_update_index_in_dim(states, ravel_pytree(state)[0], passes, 0)
            return loop.move(state)[0], _Tape(states, passes + loop.goes_on(both[0]))

        last, tape = step_while(lambda both: loop.goes_on(both[0]), one_pass, (loop.begin(), before), idles=True)
        following, output = loop.finish(last)
        return (following, tape), (output, _LinkRecord(carry, last, before.passes, tape.passes))

    first = jax.tree.map(lambda x: x[0], each)
    entries = jax.eval_shape(lambda: ravel_pytree(links(carry, shared, first).begin())[0])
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

        def loop_of(carry: PyTree, moving: PyTree) -> Loop:
            return links(carry, *_merged(moving, (shared, own)))

        def finish(carry: PyTree, moving: PyTree, path: PyTree) -> PyTree:
            return loop_of(carry, moving).finish(LoopState(path, record.last.control))

        def undo_pass(so_far: tuple[Scalar, PyTree, PyTree]) -> tuple[Scalar, PyTree, PyTree]:
            passes, of_moving, of_path = so_far
            state = unravel(lax.dynamic_index_in_dim(tape.states, passes - 1, keepdims=False))

            def move(moving: PyTree, path: PyTree) -> tuple[PyTree, Scalar]:
                after, moved = loop_of(record.carry, moving).move(LoopState(path, state.control))
                return after.path, moved

            _, pull_back, moved = jax.vjp(move, moving, state.path, has_aux=True)
            more, earlier = pull_back(of_path)
            # A step that was turned down may have had no finite value.
            return passes - 1, *choose(moved, (add(of_moving, more), earlier), (of_moving, of_path))

        of_carry, *inner = jax.vjp(finish, record.carry, moving, record.last.path)[1]((totals[0], of_output))
        end = jnp.where(tape.passes < capacity, record.end_pass, 0)
        _, of_moving, of_path = step_while(lambda so_far: so_far[0] > record.first_pass, undo_pass, (end, *inner))
        at_start = jax.vjp(lambda *x: loop_of(*x).begin().path, record.carry, moving)[1](of_path)
        of_carry, (of_shared, of_own) = add((of_carry, of_moving), at_start)
        return (of_carry, add(totals[1], of_shared)), of_own

    first = (of_carry, jax.tree.map(jnp.zeros_like, moving_shared))
    (of_carry, of_shared), of_each = lax.scan(link, first, (records, each, moving_each, of_outputs), reverse=True)
    return of_carry, of_shared, of_each


taped_scan.defvjp(_forward, _backward, symbolic_zeros=True)
