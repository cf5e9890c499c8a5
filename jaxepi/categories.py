"""The fixed categories of results. Their codes are stored in files, so they never change."""

from enum import IntEnum


class Category(IntEnum):
    @classmethod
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
