"""Tiny intervals of a branch in which a test function changes sign, by bisection and by a search of its dips."""

import jax
import numpy as np
from jaxtyping import Bool

from jaxepi.engine.cells import join, rows
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.solvers.continuation.branches import Branches
from jaxepi.solvers.continuation.indicators import BranchPoints, is_margin

OFF_MIDDLE = 0.4931
"""Where an interval is cut. Its very middle is often the point at which a branch is singular."""
FLICKER = 1e-10
"""Round-off makes a test flicker this near its zero, where one half of an interval is as good as the other."""
MOST_HALVINGS = 64
"""Enough to reach round-off."""
_GOLDEN = 0.382
"""The smaller part of the golden section."""
_GOLDEN_STEPS = 36
"""They narrow a dip to 3e-8 of its width."""
_DEEP = 3.0
"""The least sum of a dip's two sides over its bottom. A flat stretch has 2."""
_STILL_DEEP = 2.2
"""The same while the dip is searched."""
_SPLITS_PER_BRACKET = 8
"""Beyond so many, only one half of each is kept. A test that is all noise would double them at every step."""
_SPARE_BRACKETS = 64
"""Allowed besides."""


def is_eventful(a: BranchPoints, b: BranchPoints, is_active: AnyArray) -> AnyArray:
    """Whether a test that is `is_active` changes sign between two points, or anything else changes."""
    both = a.exists & b.exists
    comparable = namespace(both).where(is_margin(a.tests), abs(a.tests + b.tests) < np.inf, both[..., None])
    changes = ((a.tests > 0) != (b.tests > 0)) & comparable & is_active
    recount = both & (a.unstable != b.unstable) & is_active.all(axis=-1)
    return changes.any(axis=-1) | (a.exists != b.exists) | recount


def takes_left(a: BranchPoints, middle: BranchPoints, left: AnyArray, right: AnyArray) -> AnyArray:
    """Of two halves, each eventful or not, where only one is kept.

    By round-off, a branch may begin a hair after its margin turns positive. The event is where it begins.
    """
    return left & (a.exists | middle.exists | ~right)


def neighbours(samples: BranchPoints) -> tuple[BranchPoints, BranchPoints]:
    return rows(samples, np.s_[:, :-1]), rows(samples, np.s_[:, 1:])


def deep_dips(samples: BranchPoints, is_active: AnyArray) -> Bool[AnyArray, "branch inner test"]:
    """Where a test comes so near to 0 that it may have two zeros between the samples on either side."""
    usable = (samples.exists[..., None] | is_margin(samples.tests)) & is_active[:, None]
    tests = namespace(usable).where(usable, samples.tests, np.nan)
    left, middle, right = tests[:, :-2], tests[:, 1:-1], tests[:, 2:]
    dips = (left * middle > 0) & (right * middle > 0) & (abs(middle) < abs(left)) & (abs(middle) <= abs(right))
    return dips & (abs(left + right) > _DEEP * abs(middle))


def search_dips(
    branches: Branches, branch: np.ndarray, test: np.ndarray, a: BranchPoints, b: BranchPoints, c: BranchPoints
) -> list[tuple[np.ndarray, BranchPoints, BranchPoints]]:
    """Brackets of the two zeros in any of these dips, by golden section. `b` is the lowest of each three samples."""
    found = []
    for _ in range(_GOLDEN_STEPS):
        if not branch.size:
            break
        each, wide = np.arange(branch.size), branches.distance(a, b) > branches.distance(b, c)
        a, c = either(wide, c, a), either(wide, a, c)
        probe = branches.between(branch, b, c, _GOLDEN)
        ratio = probe.tests[each, test] / b.tests[each, test]
        crossed = ratio <= 0
        found += [rows((branch, b, probe), crossed), rows((branch, probe, c), crossed)]
        a, b, c = either(ratio < 1, b, a), either(ratio < 1, probe, b), either(ratio < 1, c, probe)
        left, bottom, right = (x.tests[each, test] for x in (a, b, c))
        going = ~crossed & (np.abs(left + right) > _STILL_DEEP * np.abs(bottom))
        branch, test, a, b, c = rows((branch, test, a, b, c), going)
    return found


def either(condition: AnyArray, a: BranchPoints, b: BranchPoints) -> BranchPoints:
    xp = namespace(condition)
    return jax.tree.map(lambda x, y: xp.where(condition.reshape(-1, *(1,) * (x.ndim - 1)), x, y), a, b)


def find_brackets(branches: Branches, is_active: np.ndarray) -> tuple[np.ndarray, BranchPoints, BranchPoints]:
    """Tiny intervals in which something changes. Both halves of an interval are kept if both are eventful."""
    a, b = neighbours(branches.samples)
    branch, k = np.nonzero(is_eventful(a, b, is_active[:, None]))
    dipping, j, test = np.nonzero(deep_dips(branches.samples, is_active))
    dips = search_dips(branches, dipping, test, *(rows(branches.samples, (dipping, j + step)) for step in range(3)))
    branch, a, b = join([(branch, rows(a, (branch, k)), rows(b, (branch, k))), *dips])
    finished, most = [], _SPLITS_PER_BRACKET * len(branch) + _SPARE_BRACKETS
    for _ in range(MOST_HALVINGS):
        narrow = branches.distance(a, b) <= branches.resolution
        finished.append(rows((branch, a, b), narrow))
        branch, a, b = rows((branch, a, b), ~narrow)
        if not branch.size:
            break
        middle = branches.between(branch, a, b, OFF_MIDDLE)
        halves = [(branch, a, middle), (branch, middle, b)]
        left, right = (is_eventful(x, y, is_active[branch]) for _, x, y in halves)
        both, first = (branches.distance(a, b) > FLICKER) & (len(branch) < most), takes_left(a, middle, left, right)
        eventful = [left & (first | both), right & (~first | both)]
        branch, a, b = join([rows(half, keep) for half, keep in zip(halves, eventful, strict=True)])
    return join([*finished, (branch, a, b)])
