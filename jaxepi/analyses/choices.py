"""What `tune` chooses: its policies element by element, their schedule, their first scan, and what doing nothing is."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxepi.analyses.builder import AnalysisBuilder
from jaxepi.analyses.declarations import declare_schedule
from jaxepi.engine.cells import Cells
from jaxepi.engine.frozen import Frozen
from jaxepi.engine.variables import Arrays
from jaxepi.errors import InputError
from jaxepi.inputs import defaults
from jaxepi.inputs.axes import Range
from jaxepi.modelling.arrays import split_element
from jaxepi.solvers.parameters import values_of
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.policies.scan import Scan

MOST_SCANNED = 1 << 20
"""Points of a first scan."""
_MOST_POLICIES = 200
"""Values to choose, with each element of an array."""
_MOST_AXES = 12
"""Of a scan, which takes at least three points along each. With more, the elements of an array share one."""
_MOST_AXES_BEFORE_A_SCHEDULE = 3
"""The same for a scan that only finds where the search for a schedule starts."""


class Choices(Frozen):
    """It puts its parameters under the analysis's control. `ranges` has an entry for each element of a policy."""

    def __init__(
        self,
        builder: AnalysisBuilder,
        policy: Mapping[str, Range],
        schedule: Schedule,
        pieces: Sequence[float] | None,
    ) -> None:
        self._system, self._parameters, self.pieces = builder.system, builder.parameters, pieces
        for name in set(builder.parameters.by_own_name(policy, "policy")) & set(schedule.names):
            raise InputError(f"{name} follows the schedule. Choose its levels: {name}_0, {name}_1 and so on.")
        self.policies = builder.control(policy, "policy")
        self._owners = {x: name for name in self.policies for x in self._parameters.elements_of(name)}
        self.ranges = {x: self.policies[name] for x, name in self._owners.items()}
        if len(self.ranges) < sum(len(self._parameters.elements_of(name)) for name in self.policies):
            raise InputError("policy names both an array and one of its elements.")
        if len(self.ranges) > _MOST_POLICIES:
            raise InputError(f"policy has {len(self.ranges)} values to choose, past the limit of {_MOST_POLICIES}.")
        builder.controlled |= dict.fromkeys(self.ranges, "policy")
        if pieces:
            middles = {name: [(start, sum(bounds) / 2) for start in pieces] for name, bounds in self.ranges.items()}
            schedule = declare_schedule(builder, middles, "pieces")
            builder.controlled |= dict.fromkeys(schedule.places, "pieces")
        self.schedule = schedule
        self._idle = self._idle_values(builder.parameters.by_own_name(builder.model.policies, "policies"))
        builder.baselines = set(self.policies) - {self._owners[x] for x in self.ranges if self._idle.get(x) is not None}

    def _idle_values(self, declared: Mapping[str, float | None]) -> dict[str, float | None]:
        """For each element, and each level of a given schedule, that the model calls a policy."""
        sources = {name: name for name in self.ranges}
        if not self.pieces:
            sources |= {level: name for name in self.schedule.names for level in self.schedule.levels(name)}
        return {
            name: declared[key]
            for name, source in sources.items()
            for key in (split_element(source)[0], source)
            if key in declared
        }

    def scan(self, per_axis: int | None, without: Sequence[str]) -> Scan:
        names = [name for name in self.ranges if name not in without]
        arrays = [split_element(name)[0] for name in names]
        most = _MOST_AXES_BEFORE_A_SCHEDULE if self.pieces else _MOST_AXES
        keys = names if len(names) <= most else arrays if len(set(arrays)) <= _MOST_AXES else [""] * len(names)
        axes = list(dict.fromkeys(keys))
        scan = Scan(per_axis or defaults.POINTS_PER_POLICY.get(len(axes), 4), tuple(map(axes.index, keys)))
        if scan.per_axis < 3 or scan.size > MOST_SCANNED:
            raise InputError(f"scan needs at least 3 points per policy, and at most {MOST_SCANNED:,} in all.")
        return scan

    def _doing_nothing(self, cells: Cells, name: str) -> np.ndarray:
        if self._idle.get(name) is not None:
            return np.full(cells.count, self._idle[name])
        return cells[name] if name in self.schedule.places else values_of(self._system, cells, name)

    def baseline(self, cells: Cells) -> Float[np.ndarray, "cell element"]:
        return np.column_stack([self._doing_nothing(cells, name) for name in self.ranges])

    def mildest(self, cells: Cells) -> Float[np.ndarray, "cell element"]:
        """In the unit box. For what the model does not call a policy, it is the lower bound."""
        low, high = np.array(list(self.ranges.values())).T
        return np.clip((self.baseline(cells) - low) / (high - low), 0, 1) * [name in self._idle for name in self.ranges]

    def with_idle_schedule(self, cells: Cells) -> Cells:
        """With every level of a given schedule at doing nothing."""
        return cells.assign({x: self._doing_nothing(cells, x) for x in self._idle if x in self.schedule.places})

    def under(self, cells: Cells, policies: Float[np.ndarray, "cell column"]) -> Cells:
        """With these policies, which have a column for each element, or for each element and piece."""
        if not self.pieces:
            return cells.assign(dict(zip(self.ranges, policies.T, strict=True)))
        names = [level for name in self.ranges for level in self.schedule.levels(name)]
        levels = np.repeat(policies, len(names) // policies.shape[1], axis=1).T
        return cells.assign(dict(zip([*names, *self.schedule.switches], [*levels, *self.pieces[1:]], strict=True)))

    def by_policy(self, columns: np.ndarray, pattern: str, per_piece: bool) -> Arrays:
        """From a column for each element, or each element and piece. `pattern` names a policy's variable."""
        count, order = len(columns), list(self.ranges)
        table = columns.reshape(count, len(order), -1).swapaxes(1, 2)
        shape = (count, table.shape[1]) if per_piece else (count,)
        return {
            pattern.format(name): table[..., [order.index(x) for x in self._parameters.elements_of(name)]].reshape(
                *shape, *self._parameters[name].shape
            )
            for name in self.policies
        }
