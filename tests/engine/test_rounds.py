"""The loop that regroups unfinished cells, on iterations whose lengths are known."""

from functools import partial
from itertools import repeat

import numpy as np

from jaxepi.engine.cells import Cells
from jaxepi.engine.resident import Resident, Slab
from jaxepi.engine.rounds import until_done


def numbered(count):
    return Cells(count, {"number": np.arange(count)}, {})


def test_each_cell_takes_its_own_number_of_rounds():
    """The stopping times of Collatz's map from 1 to 9 are OEIS A006577."""
    sizes = []

    def collatz(cells, state):
        n, steps = state
        sizes.append(cells.count)
        return np.where(n % 2, 3 * n + 1, n // 2), steps + 1

    start = np.arange(1, 10), np.zeros(9, int)
    _, steps = until_done(start, lambda state: state[0] > 1, repeat(collatz), numbered(9))
    assert steps.tolist() == [0, 1, 7, 2, 5, 8, 16, 3, 19]
    assert sum(sizes) == steps.sum()


def test_a_ladder_stops_at_the_first_setting_that_suffices_or_at_its_end():
    def attempt(budget, cells, granted, needed):
        assert (needed == needs[cells["number"]]).all()
        return np.where(needed <= budget, budget, 0)

    needs, ladder = np.array([50, 1, 500, 7]), [partial(attempt, budget) for budget in (1, 10, 100)]
    granted = until_done(np.zeros(4, int), lambda granted: granted == 0, ladder, numbered(4), needs)
    assert granted.tolist() == [100, 1, 0, 10]


def test_pending_cells_are_sorted_by_the_key_and_return_to_their_rows():
    seen = []

    def work(cells, left):
        seen.append(cells["number"].tolist())
        return left - 2

    left = until_done(np.array([3, 1, 4, 1]), lambda left: left > 0, repeat(work), numbered(4), sort_key=lambda x: x)
    assert seen == [[1, 3, 0, 2], [0, 2]]
    assert left.tolist() == [-1, -1, 0, -1]


def test_a_round_of_all_cells_copies_nothing_and_a_later_one_spares_its_output():
    everyone, start, output = numbered(3), np.ones(3), np.array([0.0, 1.0, 0.0])
    output.flags.writeable = False

    def first(cells, state):
        assert cells is everyone and state is start
        return output

    assert until_done(start, lambda x: x > 0, [first], everyone, sort_key=np.zeros_like) is output
    assert not until_done(start, lambda x: x > 0, [first, lambda cells, x: 0 * x], everyone).any()
    assert output.tolist() == [0, 1, 0]


def test_resident_rows_are_regrouped_with_the_rest():
    def resident(values):
        return Resident([Slab(values, len(values))], np.arange(len(values)))

    def read(held):
        return np.concatenate([slab.tree for slab in held.slabs])[held.places]

    def double(cells, state):
        return resident(2 * read(state[0])), state[1] - 1

    start = resident(np.array([1, 3, 5])), np.array([2, 0, 3])
    held, _ = until_done(start, lambda state: state[1] > 0, repeat(double), numbered(3))
    assert read(held).tolist() == [4, 3, 40]
