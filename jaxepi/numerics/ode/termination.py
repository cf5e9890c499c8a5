"""Why a path stopped. Every stepper judges it by these rules, so that a path has one status in all verbs."""

from enum import IntEnum

import jax.numpy as jnp

from jaxepi.numerics import Scalar

_FAR_OUT = 1e6
"""In a state's usual size. A path that cannot go on beyond this has blown up, and has not merely left its domain."""
_SQUARABLE = 0.48
"""A state beyond this power of the largest float has blown up, since its square would soon overflow."""


class Termination(IntEnum):
    RUNNING = 0
    ARRIVED = 1
    BLEW_UP = 2
    LEFT_DOMAIN = 3
    EXHAUSTED = 4
    """Its budget of steps is spent."""
    AMBIGUOUS = 5
    """It slides along two switches that interact."""
    AVERAGED = 6
    """It has arrived, as the mean of a path that chatters."""
    NO_HORIZON = 7
    UNSOLVED = 8
    TINY = 9
    """A state is about to underflow, so the path goes on in logarithms."""


def has_arrived(flag: Scalar) -> Scalar:
    return (flag == Termination.ARRIVED) | (flag == Termination.AVERAGED)


def overflows(size: Scalar) -> Scalar:
    """`size` is that of the largest state, over its usual one."""
    return size > float(jnp.finfo(jnp.result_type(size)).max) ** _SQUARABLE


def when_stuck(size: Scalar, is_outside: Scalar) -> Scalar:
    """Of a path that cannot go on from a point of this size. What has no value `is_outside` the domain too."""
    return jnp.where((size < _FAR_OUT) & is_outside, Termination.LEFT_DOMAIN, Termination.BLEW_UP)
