"""The option `limits`: its names, the parameters and variables that each adds, and which one could not be met."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, cast

import numpy as np
from jaxtyping import Float

from jaxepi.analyses.builder import AnalysisBuilder, labelled
from jaxepi.engine.cells import Cells
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.names import resolve
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.model import Parameter
from jaxepi.results.words import LIMIT, SHADOW_PRICE
from jaxepi.solvers.objectives.limits import Limit, Limits

MAX_PEAK = "_max_peak"
"""The parameter behind `max_peak`, which no result shows."""
_PREFIXES = {"max": "greatest ", "min": "least ", "final": "final "}
"""Of the description of what a path reaches, by the kind of limit."""


def _limit(builder: AnalysisBuilder, written: str) -> Limit:
    """`I[old]_max` may also be written `I_max[old]`, as the element of a result."""
    if not (match := re.fullmatch(r"(.+)_(max|min|final)(\[.*\])?", str(written).strip(), re.IGNORECASE)):
        first = next(iter(builder.quantities))
        raise InputError(f"The limit {written!r} must end in _max, _min or _final, as in {first}_max.")
    array, subscripts = split_element(match[1] + (match[3] or ""))
    quantity = resolve(array, builder.quantities, "state or observable", "in limits")
    block, dimensions = builder.system.blocks[quantity], builder.model.dimensions
    name, elements = quantity, tuple(range(len(block.positions)))
    if subscripts:
        position = dimensions.position(f"{quantity}[{','.join(subscripts)}]", block.dims, subscripts)
        elements = (int(np.ravel_multi_index(position, block.shape)),)
        name = dimensions.elements(quantity, block.dims)[elements[0]]
    kind = cast(Literal["max", "min", "final"], match[2].lower())
    return Limit(f"{name}_{kind}", f"{LIMIT}{name}_{kind}", quantity, elements, kind)


def declare_limits(builder: AnalysisBuilder, levels: Mapping[str, float]) -> dict[Limit, float]:
    """Give an analysis a parameter for each."""
    limits: dict[Limit, float] = {}
    for written, level in levels.items():
        limit = _limit(builder, written)
        if limit in limits:
            raise InputError(f"The limit {limit.name!r} is given twice.")
        if limit.parameter in builder.parameters:
            raise InputError(
                f"limits needs the name {limit.parameter!r}, which is a parameter of {builder.model.name}."
            )
        bound = "floor" if limit.kind == "min" else "cap"
        description = f"{bound} on {'final ' * (limit.kind == 'final')}{_described(builder, limit)}"
        builder.add_parameters({limit.parameter: Parameter(level, "[-inf, inf]", description)})
        limits[limit] = level
    return limits


def peak_limit(builder: AnalysisBuilder) -> Limit:
    """That of `max_peak`."""
    limit = _limit(builder, f"{builder.model.prevalence}_max")
    if len(limit.elements) > 1:
        raise InputError(f"max_peak caps one number. Name an element as the prevalence, such as {limit.quantity}[0].")
    return replace(limit, name="peak", parameter=MAX_PEAK)


def _described(builder: AnalysisBuilder, limit: Limit) -> str:
    element = limit.name.rpartition("_")[0]
    description, subscripts = builder.quantities[limit.quantity].description, split_element(element)[1]
    return f"{description} ({', '.join(subscripts)})" if description and subscripts else description or element


def declare_variables(builder: AnalysisBuilder, limit: Limit) -> None:
    symbol = labelled(builder.quantities[limit.quantity]).symbol
    builder.add(limit.name, Variable(_PREFIXES[limit.kind] + _described(builder, limit), symbol=symbol))
    builder.add(
        SHADOW_PRICE + limit.name, Variable(f"shadow price of the {builder.parameters[limit.parameter].description}")
    )


def _levels(limits: Limits, cells: Cells) -> Float[np.ndarray, "cell limit"]:
    return np.column_stack([limit.sign * cells[limit.parameter] for limit in limits.each])


def limit_arrays(limits: Limits, cells: Cells, reached: np.ndarray, prices: np.ndarray) -> Arrays:
    """A shadow price is the derivative of the best welfare in the limit's level."""
    arrays, units = {}, limits.units(_levels(limits, cells))
    for k, limit in enumerate(limits.each):
        arrays[limit.name] = limit.sign * reached[:, k]
        arrays[SHADOW_PRICE + limit.name] = limit.sign * prices[:, k] / units[:, k] + 0.0
    return arrays


def unmet(limits: Limits, cells: Cells, reached: np.ndarray, least_reached: np.ndarray) -> np.ndarray:
    """The number of the limit to blame, or -1. One that no constant policy meets, even by itself, goes first.

    `reached` is that of the policy which came nearest to meeting them all.
    """
    levels = _levels(limits, cells)
    violation, alone = ((x - levels) / limits.units(levels) for x in (reached, least_reached))
    blame = np.where((violation > 0) & (alone > 0), 2 + np.arctan(alone), np.nan_to_num(np.arctan(violation), nan=-2.0))
    return np.where((violation > 0).any(axis=1), blame.argmax(axis=1), -1)
