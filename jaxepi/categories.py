"""The fixed categories of results. Their codes are stored in files, so they never change."""

from enum import IntEnum
from functools import cache


class Category(IntEnum):
    @classmethod
    @cache
    def words(cls) -> tuple[str, ...]:
        return tuple(member.name.lower() for member in cls)


class Status(Category):
    PENDING = 0
    OK = 1
    INVALID = 2
    DIVERGED = 3
    INFEASIBLE = 4
    NO_SOLUTION = 5
    NOT_CONVERGED = 6


class Stability(Category):
    ABSENT = 0
    STABLE = 1
    INDETERMINATE = 2
    UNSTABLE = 3
    MARGINAL = 4


class Kind(Category):
    NONE = 0
    FOLD = 1
    TRANSCRITICAL = 2
    HOPF = 3
    FLIP = 4
    NEIMARK_SACKER = 5
    BOGDANOV_TAKENS = 6
    BAUTIN = 7
    CUSP = 8


class Criticality(Category):
    NONE = 0
    SUPERCRITICAL = 1
    SUBCRITICAL = 2
    DEGENERATE = 3


class Regime(Category):
    """The regimes that are no equilibrium. The model's equilibria take the codes that follow."""

    UNDEFINED = 0
    NONE = 1
    MULTIPLE = 2


class Outcome(Category):
    """The ends of a path that are no equilibrium. The model's equilibria take the codes that follow."""

    UNDEFINED = 0
    OSCILLATING = 1
    TRANSIENT = 2
    BLEW_UP = 3
    LEFT_DOMAIN = 4
    NOT_UNIQUE = 5


class Bound(Category):
    NONE = 0
    LOWER = 1
    UPPER = 2


class Optimum(Category):
    NONE = 0
    GLOBAL = 1
    LOCAL = 2


class Reason(Category):
    """Why a cell is not `ok`, or what to know about one that is. A request's own reasons take the codes that follow."""

    NONE = 0
    NOT_ISOLATED = 1
    TOO_MANY_EQUILIBRIA = 2
    CONTINUUM_UNRESOLVED = 3
    TOTAL_NOT_CONSERVED = 4
    JACOBIAN_NOT_FINITE = 5
    NO_REPRODUCTION_NUMBER = 6
    OUTSIDE_DOMAIN = 7
    SCHEDULE_OUT_OF_ORDER = 8
    BLEW_UP = 9
    LEFT_DOMAIN = 10
    STIFF = 11
    OUT_OF_STEPS = 12
    NOTHING_ATTRACTS = 13
    PATH_NOT_UNIQUE = 14
    SADDLE_PATH_UNSOLVED = 15
    OBJECTIVE_NOT_FINITE = 16
    NO_EQUILIBRIUM_TO_VALUE = 17
    CONSTRAINTS_NOT_MET = 18
    OPTIMUM_NOT_REACHED = 19
    TOO_MANY_EVENTS = 20
    BRANCH_LOST = 21
    NO_CYCLE_FOUND = 22
    CYCLE_UNRESOLVED = 23
    ROOT_THROUGH_INFINITY = 24
    POSSIBLY_NOT_UNIQUE = 25
    SLIDING = 26
    SLIDING_AMBIGUOUS = 27
    CHATTERING_AVERAGED = 28
    NOT_PERIODIC = 29
    HORIZON_NOT_VALID = 30
    NO_DERIVATIVE = 31
    NOT_IDENTIFIED = 32
    ESTIMATE_AT_BOUND = 33
    DATA_IMPOSSIBLE = 34
    TOO_FEW_OBSERVATIONS = 35
