"""Following dynamics that change on given dates: the path stops on each, and starts again in the next piece.

Each piece has its own time from 0, so that a fast transient after a late date keeps its digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose
from jaxepi.numerics.ode.integrator import Integrator
from jaxepi.numerics.ode.problem import Run
from jaxepi.numerics.ode.termination import Termination

Starts = Float[Array, " piece"]
"""In order, from 0. Where two are equal, a piece is empty."""
_FEW_PIECES = 64
"""Among more, a time's piece is found by bisection."""


class Piece(NamedTuple):
    number: Scalar
    origin: Scalar
    """Its start, or the later time at which the path begins in it."""
    end: Scalar
    is_new: Scalar
    """Whether the path has yet to start again in it."""

    @classmethod
    def numbered(cls, starts: Starts, number: Scalar, origin: Scalar) -> "Piece":
        return cls(number, origin, jnp.append(starts, jnp.inf)[number + 1], jnp.asarray(False))

    @classmethod
    def at(cls, starts: Starts, time: Scalar) -> "Piece":
        """From that time on. It is not an empty one."""
        return cls.numbered(starts, number_at(starts, time), time)

    def length(self, until: Scalar) -> Scalar:
        return jnp.where(self.end < until, self.end, until) - self.origin


def number_at(starts: Starts, time: Scalar) -> Scalar:
    """That of the piece which holds at this time."""
    if len(starts) <= _FEW_PIECES:
        return jnp.sum(starts <= time, dtype=jnp.int32) - 1
    return jnp.searchsorted(starts, time, side="right").astype(jnp.int32) - 1


def _while_any_runs(run: Run) -> Scalar:
    return any_lane(run.is_running)


@dataclass(frozen=True)
class Piecewise:
    """Each lane has a piece of its own, so a slow one holds no other back from the next."""

    starts: Starts
    first: Piece
    integrator_in: Callable[[Piece], Integrator]
    is_differentiated: bool = False
    """If so, the path passes through empty pieces too, which gives it its derivatives in their dates."""

    @cached_property
    def first_integrator(self) -> Integrator:
        return self.integrator_in(self.first)

    def integrator(self, piece: Piece) -> Integrator:
        return self.first_integrator if len(self.starts) == 1 else self.integrator_in(piece)

    def advance(
        self, piece: Piece, run: Run, until: Scalar, goes_on: Callable[[Run], Scalar] = _while_any_runs
    ) -> tuple[Piece, Run]:
        """To the time `until`, or for as long as it `goes_on` after a piece."""
        if len(self.starts) == 1:
            return piece, self.first_integrator.until(until - piece.origin).advance(run)

        def through_piece(carry: tuple[Piece, Run, Scalar]) -> tuple[Piece, Run, Scalar]:
            piece, run, _ = carry
            integrator = self.integrator_in(piece).until(piece.length(until))
            # The records are the same either way, and may be large.
            bare = run._replace(records={})
            run = choose(piece.is_new, integrator.start(bare), bare)._replace(records=run.records)
            piece, run = self._onward(piece, integrator.advance(run), until)
            return piece, run, goes_on(run)

        return lax.while_loop(lambda carry: carry[2], through_piece, (piece, run, jnp.asarray(True)))[:2]

    def _onward(self, piece: Piece, run: Run, until: Scalar) -> tuple[Piece, Run]:
        """A run that has arrived at the end of its piece is put at the start of the next."""
        if self.is_differentiated:
            following, is_due = Piece.numbered(self.starts, piece.number + 1, piece.end), piece.end < until
        else:
            following, is_due = Piece.at(self.starts, piece.end), piece.end <= until
        enters = is_due & (run.flag == Termination.ARRIVED)
        run = run._replace(point=run.point._replace(time=jnp.where(enters, 0.0, run.point.time)))
        return choose(enters, following, piece)._replace(is_new=enters), run.flagged(enters, Termination.RUNNING)
