"""Parameters that are constant piece by piece. Levels and switching dates are parameters like any other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.engine.analysis import Cells
from jaxepi.errors import InputError
from jaxepi.model import INITIAL, Parameter
from jaxepi.numerics import Scalar
from jaxepi.system import Parameters

MAX_PIECES = 200


@dataclass(frozen=True)
class Schedule:
    """In piece k, which begins at `switch_k`, each of `names` has the level `<name>_k`. The first begins at 0."""

    names: tuple[str, ...] = ()
    count: int = 1

    @property
    def switches(self) -> list[str]:
        return [f"switch_{k}" for k in range(1, self.count)]

    def levels(self, name: str) -> list[str]:
        return [f"{name}_{k}" for k in range(self.count)]

    def starts(self, p: Parameters) -> Any:
        return jnp.stack([jnp.zeros(()), *(p[name] for name in self.switches)])

    def during(self, p: Parameters, piece: Scalar) -> dict[str, Any]:
        levels = {name: jnp.stack([p[level] for level in self.levels(name)])[piece] for name in self.names}
        return {**p, **levels}

    def in_period(self, p: Parameters, time: Scalar) -> dict[str, Any]:
        """The parameters of a map's period, with those of the next."""
        if not self.names:
            return dict(p)
        now, then = (self.during(p, jnp.sum(self.starts(p) <= t) - 1) for t in (time, time + 1))
        return {**now, "next": then}

    def edges(self, cells: Cells) -> np.ndarray:
        """Each cell's start times, with infinity after the last."""
        return np.column_stack(
            [np.zeros(cells.count), *(cells[name] for name in self.switches), np.full(cells.count, np.inf)]
        )

    def cells_during(self, cells: Cells, piece: Any) -> Cells:
        """With the levels of a piece, which may differ from cell to cell."""
        levels = {name: np.array([cells[level] for level in self.levels(name)]) for name in self.names}
        return cells.assign({name: values[piece, np.arange(cells.count)] for name, values in levels.items()})

    def cells_at(self, cells: Cells, time: float) -> Cells:
        return self.cells_during(cells, (self.edges(cells) <= time).sum(axis=1) - 1)

    def is_valid(self, cells: Cells, whole_periods: bool) -> np.ndarray:
        edges = self.edges(cells)
        return (np.diff(edges) >= 0).all(axis=1) & ((edges == np.round(edges)).all(axis=1) | (not whole_periods))


def declare(
    analysis: ModelAnalysis, steps: Mapping[str, Sequence[Sequence[float]]], option: str = "schedule"
) -> Schedule:
    """Give an analysis the parameters of a schedule, from [start, level] pairs by parameter name."""
    model = analysis.model
    dates = sorted({start for pairs in steps.values() for start, _ in pairs})
    schedule = Schedule(tuple(steps), len(dates) or 1)
    if schedule.count > MAX_PIECES:
        raise InputError(f"{option} has {schedule.count} pieces, past the limit of {MAX_PIECES}.")
    if model.is_map and any(date != round(date) for date in dates):
        raise InputError(f"{model.name} is a map, so the times in {option} must be whole periods.")
    added = {
        name: Parameter(date, "[0, inf)", f"start of piece {k}", f"t_{{{k}}}")
        for k, (name, date) in enumerate(zip(schedule.switches, dates[1:], strict=True), 1)
    }
    for name, pairs in steps.items():
        # Other parameters may enter marginal utility, and a switch would then move the jump variables.
        if name.startswith(INITIAL) or (model.jump and model.policies and name not in model.policies):
            allowed = f" Choose from: {', '.join(model.policies)}." if model.jump and model.policies else ""
            raise InputError(f"{name!r} cannot follow a schedule in {model.name}.{allowed}")
        entry = analysis.parameters[name]
        for k, (level_name, date) in enumerate(zip(schedule.levels(name), dates, strict=True)):
            level = [level for start, level in pairs if start <= date][-1]
            analysis.check_value(name, level)
            added[level_name] = replace(
                entry, default=level, description=f"{entry.description or name} in piece {k}", symbol=""
            )
        analysis.controlled.setdefault(name, option)
    if clash := set(added) & set(analysis.parameters):
        raise InputError(f"{option} needs the name {clash.pop()!r}, which is already a parameter of {model.name}.")
    analysis.parameters.update(added)
    return schedule
