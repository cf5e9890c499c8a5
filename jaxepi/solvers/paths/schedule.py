"""Parameters that are constant piece by piece.

To a user each level and date is a parameter like any other. Solvers get them `packed` into a table for each name, so
that a program does not grow with the number of pieces.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.engine.cells import Cells
from jaxepi.modelling.namespace import NEXT, Parameters, at_time, first_of, table_of
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.ode.pieces import Piece, Starts, number_at
from jaxepi.numerics.time_domain import TimeDomain

DATES = "_dates"
"""The table of the dates that follow time 0."""
_ENDLESS = 1e2
"""An endless piece counts as so many times as long as all before it."""
_UNDISCOUNTED = 1e-8
"""A piece that is discounted by less counts by its length."""


@dataclass(frozen=True)
class Schedule:
    """In piece k, which begins at `switch_k`, each of `names` has the level `<name>_k`. The first begins at 0."""

    names: tuple[str, ...] = ()
    count: int = 1
    sorts: bool = False
    """Whether a date that comes too early is put off until the one before it, as an optimiser's trials need."""
    at_start: tuple[str, ...] = ()
    """Those of `names` that an initial value reads."""

    @property
    def switches(self) -> list[str]:
        return [f"switch_{k}" for k in range(1, self.count)]

    def levels(self, name: str) -> list[str]:
        return [f"{name}_{k}" for k in range(self.count)]

    def meant_by(self, name: str) -> list[str]:
        """A scheduled name stands for all its levels."""
        return self.levels(name) if name in self.names else [name]

    @cached_property
    def tables(self) -> dict[str, list[str]]:
        """The parameters in each."""
        levels = {table_of(name): self.levels(name) for name in self.names}
        return levels | {DATES: self.switches} if self.count > 1 else levels

    @cached_property
    def places(self) -> dict[str, tuple[str, int]]:
        """Each parameter's table, and its position there."""
        return {name: (table, k) for table, names in self.tables.items() for k, name in enumerate(names)}

    def starts(self, p: Parameters) -> Float[Array, " piece"]:
        if self.count == 1:
            return jnp.zeros(1)
        dates = jnp.asarray(p[DATES])
        if self.sorts:
            dates = lax.scan(lambda before, date: (jnp.where(date < before, before, date),) * 2, 0 * dates[0], dates)[1]
        return jnp.concatenate([jnp.zeros(1, dates.dtype), dates])

    def during(self, p: Parameters, piece: Scalar) -> dict[str, AnyArray]:
        return {**p, **{name: jnp.asarray(p[table_of(name)])[piece] for name in self.names}}

    def in_period(self, p: Parameters, time: Scalar) -> dict[str, AnyArray]:
        """The parameters of a map's period, with its time and the way to those of the next."""
        if not self.names:
            return at_time(p, time)
        now = self.during(p, number_at(self.starts(p), time))
        return at_time({**now, NEXT: lambda: self.in_period(p, time + 1)}, time)

    def stops(self, p: Parameters, time_domain: TimeDomain) -> Starts:
        """The dates on which a path starts again. A map steps on every date anyway, and has none but the first."""
        return jnp.zeros(1) if time_domain.is_discrete or not self.names else self.starts(p)

    def in_piece(self, p: Parameters, time_domain: TimeDomain, piece: Piece) -> Callable[[Scalar], Parameters]:
        """The parameters between two of those `stops`, by the time since the piece's origin."""
        if time_domain.is_discrete:
            return lambda time: self.in_period(p, piece.origin + time)
        levels = self.during(p, piece.number)
        return lambda time: at_time(levels, piece.origin + time)

    def with_date(self, p: Parameters, date: Scalar) -> dict[str, Array]:
        """The tables of a schedule with one more piece, which begins at a positive `date` and changes no level."""
        starts, position = self.starts(p), np.arange(self.count + 1)
        new = jnp.sum(starts < date)
        old = position - (position >= new)
        dates = jnp.where(position == new, date, starts[old])[1:]
        return {DATES: dates} | {table_of(name): jnp.asarray(p[table_of(name)])[old] for name in self.names}

    def pack(self, p: Parameters) -> dict[str, AnyArray]:
        """`packed`, for the parameters of one cell."""
        tables = {table: jnp.asarray([p[name] for name in names], float) for table, names in self.tables.items()}
        return {name: x for name, x in p.items() if name not in self.places} | tables

    def packed(self, cells: Cells) -> Cells:
        """With tables in place of the levels and dates. All cells share a table in which nothing varies."""
        if not self.tables:
            return cells
        varied = {name: cells.varied[name] for name in cells.varied if name not in self.places}
        fixed = {name: value for name, value in cells.fixed.items() if name not in self.places}
        for table, names in self.tables.items():
            if any(name in cells.varied for name in names):
                varied[table] = np.column_stack([cells[name] for name in names])
            else:
                fixed[table] = np.array([cells.fixed[name] for name in names])
        return Cells(cells.count, varied, fixed)

    def is_valid(self, cells: Cells, time_domain: TimeDomain, free: Collection[str] = ()) -> Bool[np.ndarray, " cell"]:
        """Of cells that are not packed. The `free` dates have yet to be chosen."""
        valid, names = np.ones(cells.count, bool), [name for name in self.switches if name not in free]
        dates = [cells.varied[name] if name in cells.varied else cells.fixed[name] for name in names]
        for before, date in pairwise([0.0, *dates]):
            valid &= (before <= date) & time_domain.includes(date)
        return valid

    def entering(self, cells: Cells, piece: int | np.ndarray) -> Cells:
        """Packed cells with the levels of a piece besides, which may differ from cell to cell."""
        for name in self.names:
            table = table_of(name)
            if table in cells.fixed and np.ndim(piece) == 0:
                cells = replace(cells, fixed={**cells.fixed, name: float(cells.fixed[table][piece])})
            else:
                cells = cells.assign({name: cells[table][np.arange(cells.count), piece]})
        return cells

    def piece_at(self, cells: Cells, time: float) -> int | np.ndarray:
        """A number, if all cells share their dates."""
        if self.count == 1:
            return 0
        return (np.asarray(cells.fixed[DATES] if DATES in cells.fixed else cells[DATES]) <= time).sum(axis=-1)

    def without_tables(self, cells: Cells) -> Cells:
        """The levels that initial values read stay."""
        first = replace(self, names=self.at_start).entering(cells, 0)
        for name in self.at_start:
            if name in first.fixed:
                cells = replace(cells, fixed={**cells.fixed, first_of(name): first.fixed[name]})
            else:
                cells = cells.assign({first_of(name): first[name]})
        return cells.without(self.tables)

    def at_the_end(self, cells: Cells) -> Cells:
        """Plain cells, with the levels of the last piece."""
        return self.without_tables(self.entering(cells, self.count - 1))


def discounted_lengths(starts: Array, rates: Array, horizon: Scalar) -> Float[Array, " piece"]:
    """How much each piece counts, as a share of all."""
    edges = jnp.minimum(jnp.append(starts, jnp.inf), horizon)
    lengths = jnp.minimum(jnp.diff(edges), jnp.where(starts[-1] > 0, _ENDLESS * starts[-1], 1.0))
    losses = rates * lengths
    spans = jnp.where(jnp.abs(losses) > _UNDISCOUNTED, -jnp.expm1(-losses) / rates, lengths)
    weights = jnp.exp(losses - jnp.cumsum(losses)) * spans
    return weights / jnp.sum(weights)
