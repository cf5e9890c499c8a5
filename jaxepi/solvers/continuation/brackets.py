"""Tiny intervals of a branch in which a test function changes sign, by bisection and by a search of its dips."""

import numpy as np

from jaxepi.engine.cells import join, rows
from jaxepi.solvers.continuation.branches import Branches
from jaxepi.solvers.continuation.indicators import MARGIN, BranchPoints


def _changes(a: BranchPoints, b: BranchPoints, heard: np.ndarray) -> np.ndarray:
    """Which of the tests that are `heard` differ in sign between two samples."""
    comparable = np.repeat((a.exists & b.exists)[..., None], 4, axis=-1)
    comparable[..., MARGIN] = np.isfinite(a.tests[..., MARGIN] + b.tests[..., MARGIN])
    return ((a.tests > 0) != (b.tests > 0)) & comparable & heard


def _is_eventful(a: BranchPoints, b: BranchPoints, heard: np.ndarray) -> np.ndarray:
    recount = a.exists & b.exists & (a.unstable != b.unstable) & heard.all(axis=-1)
    return _changes(a, b, heard).any(axis=-1) | (a.exists != b.exists) | recount


def _dips(branches: Branches, heard: np.ndarray) -> list[tuple[np.ndarray, BranchPoints, BranchPoints]]:
    """Brackets of two zeros between neighbouring samples, from a golden-section search of each deep dip of a test."""
    samples = branches.samples
    usable = samples.exists[..., None] | (np.arange(4) == MARGIN)
    tests = np.where(usable & heard[:, None], samples.tests, np.nan)
    left, middle, right = tests[:, :-2], tests[:, 1:-1], tests[:, 2:]
    size = np.abs(middle)
    deep = (left * middle > 0) & (right * middle > 0) & (size < np.abs(left)) & (size <= np.abs(right))
    branch, k, test = np.nonzero(deep & (np.abs(left + right) > 3 * size))
    a, b, c = (rows(samples, (branch, k + offset)) for offset in range(3))
    found = []
    for _ in range(36):
        if not branch.size:
            break
        each, wide = np.arange(branch.size), branches.distance(a, b) > branches.distance(b, c)
        a, c = either(wide, c, a), either(wide, a, c)
        trial = branches.between(branch, b, c, 0.382)
        ratio = trial.tests[each, test] / b.tests[each, test]
        crossed = ratio <= 0
        found += [rows((branch, b, trial), crossed), rows((branch, trial, c), crossed)]
        a, b, c = either(ratio < 1, b, a), either(ratio < 1, trial, b), either(ratio < 1, c, trial)
        going = ~crossed & (np.abs(a.tests[each, test] + c.tests[each, test]) > 2.2 * np.abs(b.tests[each, test]))
        branch, test, a, b, c = rows((branch, test, a, b, c), going)
    return found


def either(condition: np.ndarray, a: BranchPoints, b: BranchPoints) -> BranchPoints:
    return BranchPoints(
        *(np.where(condition.reshape(-1, *(1,) * (x.ndim - 1)), x, y) for x, y in zip(a, b, strict=True))
    )


def find_brackets(branches: Branches, heard: np.ndarray) -> tuple[np.ndarray, BranchPoints, BranchPoints]:
    """Tiny intervals in which something changes. Both halves of an interval are kept if both are eventful."""
    a, b = (rows(branches.samples, (slice(None), part)) for part in (slice(-1), slice(1, None)))
    branch, k = np.nonzero(_is_eventful(a, b, heard[:, None]))
    branch, a, b = join([(branch, rows(a, (branch, k)), rows(b, (branch, k))), *_dips(branches, heard)])
    finished, most = [], 8 * len(branch) + 64
    for _ in range(64):
        narrow = branches.distance(a, b) <= branches.resolution
        finished.append(rows((branch, a, b), narrow))
        branch, a, b = rows((branch, a, b), ~narrow)
        if not branch.size:
            break
        # Not quite the middle, which is often the very point where a branch is singular.
        middle = branches.between(branch, a, b, 0.4931)
        halves = [(branch, a, middle), (branch, middle, b)]
        eventful = [_is_eventful(x, y, heard[branch]) for _, x, y in halves]
        # Round-off makes a test flicker very near its zero, where one half is as good as the other.
        eventful[1] &= ~eventful[0] | ((branches.distance(a, b) > 1e-10) & (len(branch) < most))
        branch, a, b = join([rows(half, keep) for half, keep in zip(halves, eventful, strict=True)])
    return join([*finished, (branch, a, b)])
