"""What a model's equations imply at the values of one request: its totals, counters and invariant faces."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.probing import FAR_BELOW, Probe, SampledStates
from jaxepi.modelling.totals import Total, find_totals

_CALIBRATIONS = 3
"""That are drawn, where parameters are free or time matters."""
_NOTHING = 1e-200
"""Stands for 0 where a population is divided by, so that 0 / 0 does not arise."""
_STILL_NOTHING = 1e50 * _NOTHING
"""A smaller flow is only `_NOTHING` times the model's own numbers."""
_LEAST_SIZE = 1e-9
"""Of its scale. It ranks the states that start at 0 as leaders of a total."""
_SPARE_POINTS = 24
"""Sampled besides three for each state, since some give no finite value."""
_SAME_TRACE = 1e-9
"""Relative: how near the Jacobian's traces must come to count as one."""


class Structure(NamedTuple):
    totals: tuple[Total, ...] = ()
    counters: tuple[int, ...] = ()
    """States such as cumulative cases, which no equation reads and no total holds. They may grow for ever."""
    siphons: tuple[tuple[int, ...], ...] = ()
    """Sets of states that stay at 0 once all are there, such as the exposed and infectives of one strain."""
    fixing_order: tuple[int, ...] = ()
    """All states, in the order in which they keep their initial values where equilibria are not isolated."""


def sample_points(probe: Probe, scales: np.ndarray, ranges: np.ndarray) -> SampledStates:
    return probe.points(FAR_BELOW * scales, 3 * ranges, 3 * len(scales) + _SPARE_POINTS, 0)


def find_structure(
    probe: Probe, scales: np.ndarray, ranges: np.ndarray, fixed: Parameters, free: Collection[str]
) -> Structure:
    """It holds for the `fixed` values, whatever the `free` parameters are."""
    equations, points = probe.equations, sample_points(probe, scales, ranges)
    count = _CALIBRATIONS if free or equations.depends_on_time else 1
    calibrations = [probe.calibration(fixed, free, seed) for seed in range(count)]
    sampled = [probe.residuals(points, p) for p in calibrations]
    totals = find_totals(points, sampled, np.abs(equations.defaults) + _LEAST_SIZE * scales)
    # The initial values do not say what level a total with a jump variable has.
    totals = tuple(total for total in totals if not set(total.members) & set(equations.jumps))

    counted = np.array(equations.unread)
    counted[[*equations.jumps, *(k for total in totals for k in total.members)]] = False
    if equations.time_domain.is_discrete:
        counted &= np.all([np.diag(probe.jacobian(z, calibrations[0])) == 0 for z in points[1:4]], axis=0)
    counters = () if counted.all() else tuple(np.flatnonzero(counted).tolist())

    # Jump variables and the infected give way first, then states that only fill up. Names settle ties.
    usual = np.delete(sampled[0][0], np.s_[::4], axis=0)
    fills = (usual < 0).sum(axis=0) == 0
    fixing_order = sorted(
        range(len(scales)), key=lambda k: (k in equations.jumps, k in equations.infected, fills[k], equations.states[k])
    )
    return Structure(totals, counters, _siphons(probe, ranges, calibrations[0]), tuple(fixing_order))


def _siphons(probe: Probe, ranges: np.ndarray, p: Parameters) -> tuple[tuple[int, ...], ...]:
    """For each state, the states that are 0 on the largest invariant face on which it is 0."""
    domains, n = probe.equations.domains, len(ranges)
    point = np.abs(probe.points(0.1 * ranges, 0.5 * ranges, 2, 1)[1])
    never_zero = np.array([not domain.contains(0.0) for domain in domains])

    def closed(present: np.ndarray) -> np.ndarray:
        """Each row of states that are not 0, with all that they bring about."""
        while True:
            values = probe.residuals(np.where(present, point, _NOTHING * ranges), p)[0]
            grown = present | ~(np.abs(values) < _STILL_NOTHING * ranges)
            if (grown == present).all():
                return present
            present = grown

    found: set[tuple[int, ...]] = set()
    for always in np.unique([never_zero | hosts for hosts in _likely_hosts(probe.equations.defaults, ranges)], axis=0):
        brought = closed(np.eye(n, dtype=bool) | always)
        without = closed(np.array([brought[~brought[:, k]].any(axis=0) | always for k in range(n)]))
        found |= {tuple(np.flatnonzero(~present).tolist()) for k, present in enumerate(without) if not present[k]}
    found |= {(k,) for k in range(n) if probe.equations.proportional[k] and not never_zero[k]}
    found |= {probe.equations.infected} - {()}
    return tuple(sorted(found, key=lambda siphon: (len(siphon), siphon)))


def _likely_hosts(start: np.ndarray, ranges: np.ndarray) -> list[np.ndarray]:
    """Infection passes between groups only where there are hosts, so its siphon shows only with those present.

    They are the states that start near their ranges, or far above the seeds. A wrong guess finds no wrong siphon.
    """
    seed = np.min(start, where=start > 0, initial=np.inf)
    return [np.zeros(len(start), bool), start >= ranges / 4, start > 10 * seed]


def has_one_disease_free_state(probe: Probe, ranges: np.ndarray) -> bool:
    """Whether the dynamics without disease have the same roots everywhere, as when they are linear."""
    equations = probe.equations
    healthy = [k for k in range(len(ranges)) if k not in equations.infected]
    points, p = probe.points(0.1 * ranges, ranges, 4, 2)[1:], probe.calibration({}, equations.model.parameters, 0)
    points[:, equations.infected] = 0.0
    matrices = np.array([probe.jacobian(z, p)[np.ix_(healthy, healthy)] for z in points])
    # Traces of powers fix the roots, and unlike them are not scattered by round-off.
    traces = np.array([np.trace(np.linalg.matrix_power(matrices, k), axis1=1, axis2=2) for k in (1, 2, 3)])
    return bool(np.allclose(traces, traces[:, :1], rtol=_SAME_TRACE, atol=0))
