"""What a fit estimates: the names and ranges that it was given, the box that they make, and their variables."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxepi.analyses.builder import AnalysisBuilder, labelled
from jaxepi.categories import Bound
from jaxepi.engine.frozen import Frozen
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.axes import Range
from jaxepi.solvers.fits.kernels import Box
from jaxepi.solvers.fits.uncertainty import Uncertainty, standard_errors
from jaxepi.solvers.paths.schedule import Schedule

MOST_ESTIMATES = 100
"""With each element of an array."""
_INSIDE = 1e-9
"""The share of a range that is left out at the open end of a domain."""


class Estimates(Frozen):
    def __init__(self, builder: AnalysisBuilder, estimate: Mapping[str, Range], schedule: Schedule) -> None:
        model, self._parameters = builder.model, builder.parameters
        named = builder.parameters.by_own_name(estimate, "estimate")
        self.ranges = builder.control(
            {x: span for name, span in named.items() for x in schedule.meant_by(name)}, "estimate"
        )
        # A fixed value is where one search starts.
        builder.baselines = set(self.ranges)
        self.elements = tuple(x for name in self.ranges for x in builder.parameters.elements_of(name))
        if len(set(self.elements)) < len(self.elements):
            raise InputError("estimate names both an array and one of its elements. Keep one of them.")
        if len(self.elements) > MOST_ESTIMATES:
            raise InputError(f"estimate has {len(self.elements)} values, past the limit of {MOST_ESTIMATES}.")
        self.free_dates = [name for name in schedule.switches if name in self.ranges]
        if self.free_dates and builder.system.time_domain.is_discrete:
            raise InputError(
                f"{model.name} is a map, so {self.free_dates[0]} is a whole period. Vary it for a profile."
            )
        self.schedule = replace(schedule, sorts=bool(self.free_dates) and schedule.count > 2)
        self.box = self._box()
        self._declare(builder)

    def _box(self) -> Box:
        parameters, given, allowed = self._parameters, [], []
        for name, (low, high) in self.ranges.items():
            domain, margin, count = parameters[name].interval, _INSIDE * (high - low), len(parameters.elements_of(name))
            given += [(low, high)] * count
            allowed += [
                (low + margin * (not domain.contains(low)), high - margin * (not domain.contains(high)))
            ] * count
        low, high = np.array(allowed).T
        return Box.of(*np.array(given).T)._replace(low=low, high=high)

    def _declare(self, builder: AnalysisBuilder) -> None:
        for name in self.ranges:
            builder.add(name, variable := labelled(builder.parameters[name], prefix="estimated "))
            builder.add(f"{name}_se", Variable(f"standard error of {name}", variable.dims))
            builder.add(f"{name}_identified", Variable(f"whether the data settle {name}", variable.dims, "bool"))
            builder.add(f"{name}_bound", Variable.category(f"the bound at which {name} lies", Bound, variable.dims))
        for dim in ("estimate", "other_estimate"):
            builder.add_dimension(dim, self.elements)
        builder.add("correlation", Variable("correlation of the estimates", ("estimate", "other_estimate")))

    def arrays(self, u: np.ndarray, errors: Uncertainty) -> Arrays:
        """From points of the unit box, and errors in the estimates' own units."""
        bounds = np.select([u == 0, u == 1], [Bound.LOWER, Bound.UPPER], Bound.NONE)
        sizes = standard_errors(errors.factor)
        sizes = np.where(errors.is_identified | np.isnan(sizes), np.where(bounds == Bound.NONE, sizes, np.nan), np.inf)
        scaled = errors.factor / np.where(np.isfinite(sizes), sizes, np.nan)[:, :, None]
        arrays, start = {"correlation": np.clip(scaled @ scaled.swapaxes(1, 2), -1, 1)}, 0
        parts = {"": self.box.out(u), "_se": sizes, "_identified": errors.is_identified, "_bound": bounds}
        for name in self.ranges:
            shape = self._parameters[name].shape
            own = slice(start, start := start + int(np.prod(shape)))
            arrays |= {name + suffix: x[:, own].reshape(-1, *shape) for suffix, x in parts.items()}
        return arrays
