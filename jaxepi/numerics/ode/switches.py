"""The switches of a function of time and a state, found in its trace, and the function with each held on one side.

A switch is a comparison, sign, rounding, remainder or table look-up of a value that moves with time or the state. A
kink in time, such as `maximum(t - 30, 0)`, is one too. Each has a level, which is continuous, and a side: a number
that says between which bounds the level lies. With the sides held the function is smooth, also past those bounds,
so a Runge-Kutta step keeps its order (discontinuity locking).

Switches within a loop, or within a function that has its own derivative rule, are not found.

See Park and Barton, ACM Transactions on Modeling and Computer Simulation 6 (1996).
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.autodiff.jaxprs import apply, interpret
from jaxepi.numerics.ode.dated_comparisons import with_dates_gathered

BELOW, LEVEL, ABOVE = 0.0, 0.5, 1.0
"""The sides of a comparison. The middle one is for a level that stays at 0, as an absent disease's does."""
_COMPARISONS = {"lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater, "ge": jnp.greater_equal}
_COMPARISONS |= {"eq": jnp.equal, "ne": jnp.not_equal}
_LOOK_UP = "searchsorted"


class Levels(NamedTuple):
    side: Float[Array, " switch"]
    value: Float[Array, " switch"]
    low: Float[Array, " switch"]
    high: Float[Array, " switch"]


class _Traced(NamedTuple):
    array: AnyArray
    key: int
    """The same for values that are computed alike, so that a comparison written twice is one switch."""
    with_time: bool = False
    with_state: bool = False
    after: frozenset[int] = frozenset()
    """The switches that it depends on."""

    @property
    def moves(self) -> bool:
        return self.with_time or self.with_state


class _Site(NamedTuple):
    """The switches of one operation, which has one for each element."""

    positions: range
    levels: Levels
    is_held: AnyArray
    cause: _Traced


class _Pass:
    """One run through a trace. Without `side`, every switch takes its own side."""

    def __init__(self, side: AnyArray, held: AnyArray) -> None:
        self._side, self._held = side, held
        self._keys: dict[Hashable, int] = {}
        self.sites: dict[Hashable, _Site] = {}

    def key(self, *description: Hashable) -> int:
        return self._keys.setdefault(description, len(self._keys))

    def constant(self, x: AnyArray) -> _Traced:
        if isinstance(x, jax.Array):
            return _Traced(x, self.key("array", id(x)))
        return _Traced(x, self.key("number", np.shape(x), np.asarray(x, complex).tobytes()))

    def run(self, traced: ClosedJaxpr, inputs: list[_Traced]) -> list[_Traced]:
        return interpret(traced.jaxpr, traced.consts, inputs, self._operate, self.constant, whole=(_LOOK_UP,))

    def _operate(self, equation: JaxprEqn, operands: list[_Traced]) -> list[_Traced]:
        name = equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in equation.params["branches"]]
            return [self._chosen(operands[0], cases) for cases in zip(*branches, strict=True)]
        if name == "custom_jvp_call" and operands and not any(x.with_state for x in operands):
            return self.run(equation.params["call_jaxpr"], operands)
        results = apply(equation, *(x.array for x in operands))
        cause = _merged(operands, self.key(name, str(equation.params), *(x.key for x in operands)))
        if name == "convert_element_type" and results[0].dtype == jnp.result_type(operands[0].array):
            cause = operands[0]
        if cause.moves and (locked := self._locked(name, operands, results[0], cause)):
            site, held, is_constant = locked
            array = jnp.where(site.is_held, jnp.asarray(held, results[0].dtype), results[0])
            cause = cause._replace(after=cause.after | set(site.positions))
            return [_still(array, cause) if is_constant else cause._replace(array=array)]
        keys = [cause.key] if len(results) == 1 else [self.key(cause.key, k) for k in range(len(results))]
        values = [cause._replace(array=x, key=key) for x, key in zip(results, keys, strict=True)]
        return [x if jnp.issubdtype(x.array.dtype, jnp.inexact) else _still(x.array, x) for x in values]

    def _chosen(self, which: _Traced, cases: tuple[_Traced, ...]) -> _Traced:
        merged = _merged([which, *cases], self.key("cond", which.key, *(x.key for x in cases)))
        return merged._replace(array=lax.select_n(which.array, *(jnp.asarray(x.array) for x in cases)))

    def _locked(
        self, name: str, operands: list[_Traced], own: AnyArray, cause: _Traced
    ) -> tuple[_Site, Array, bool] | None:
        """For an operation that switches: its site, its value on the held side, and whether that is constant."""
        x, other = operands[0], operands[-1]
        if name in _COMPARISONS and x.key != other.key:
            site, sign = self._comparison(x, other)
            return site, _COMPARISONS[name](sign, 0), True
        if name == "sign" or (name == "abs" and cause.with_time):
            site, sign = self._comparison(x, self.constant(0.0))
            return (site, sign, True) if name == "sign" else (site, sign * x.array, False)
        if name in ("max", "min") and cause.with_time:
            site, sign = self._comparison(x, other)
            return site, jnp.where((sign > 0) == (name == "max"), x.array, other.array), False
        if name == _LOOK_UP and not x.moves and jnp.ndim(x.array) == 1:
            edges = jnp.pad(jnp.asarray(x.array, float), 1, constant_values=(-jnp.inf, jnp.inf))
            site = self._site(cause.key, other, own, lambda k: (edges[k.astype(int)], edges[k.astype(int) + 1]))
            return site, site.levels.side, True
        if name in ("floor", "ceil", "round"):
            way = -1 if name == "ceil" else 1
            site = self._stairs(cause, way * x.array + 0.5 * (name == "round"))
            return site, way * site.levels.side, True
        if name == "rem" or (name == "convert_element_type" and jnp.issubdtype(own.dtype, jnp.integer)):
            site = self._stairs(cause, x.array / other.array if name == "rem" else x.array)
            whole = site.levels.side + (site.levels.side < 0)
            return (site, x.array - whole * other.array, False) if name == "rem" else (site, whole, True)
        return None

    def _comparison(self, a: _Traced, b: _Traced) -> tuple[_Site, Array]:
        """With the sign of a - b."""
        first, second = sorted((a, b), key=lambda x: (x.moves, x.key), reverse=True)
        level = _merged([a, b], self.key("comparison", first.key, second.key))._replace(
            array=first.array - second.array
        )
        own = jnp.where(first.array == second.array, LEVEL, jnp.where(level.array > 0, ABOVE, BELOW))

        def bounds(side: AnyArray) -> tuple[Array, Array]:
            return jnp.where(side == BELOW, -jnp.inf, 0.0), jnp.where(side == ABOVE, jnp.inf, 0.0)

        site = self._site(level.key, level, own, bounds)
        return site, (2 * site.levels.side - 1) * (1 if first is a else -1)

    def _stairs(self, cause: _Traced, level: AnyArray) -> _Site:
        return self._site(cause.key, cause._replace(array=level), jnp.floor(level), lambda k: (k, k + 1))

    def _site(self, key: int, level: _Traced, own: AnyArray, bounds: Callable[[Array], tuple[Array, Array]]) -> _Site:
        if key not in self.sites:
            shape, start = jnp.shape(level.array), sum(len(site.positions) for site in self.sites.values())
            positions, side, is_held = range(start, start + math.prod(shape)), jnp.asarray(own, float), False
            if self._side is not None:
                given, is_held = (x[start : positions.stop].reshape(shape) for x in (self._side, self._held))
                side = jnp.where(is_held, given, side)
            side = lax.stop_gradient(side)
            self.sites[key] = _Site(positions, Levels(side, level.array, *bounds(side)), is_held, level)
        return self.sites[key]


def _merged(operands: list[_Traced], key: int) -> _Traced:
    after = frozenset[int]().union(*(x.after for x in operands))
    return _Traced(None, key, any(x.with_time for x in operands), any(x.with_state for x in operands), after)


def _still(array: AnyArray, value: _Traced) -> _Traced:
    """Between switches it does not move."""
    return _Traced(array, value.key, after=value.after)


class Switches:
    """Those of `function(time, state)`, in the order in which it computes them."""

    def __init__(self, function: Callable[[Scalar, PyTree], PyTree], time: Scalar, state: PyTree) -> None:
        # A fresh function, since JAX would reuse a trace that was made for another platform.
        traced, self._shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(time, state)
        self._traced = with_dates_gathered(traced, _COMPARISONS)
        survey, outputs = _Pass(None, None), []
        jax.eval_shape(lambda *x: outputs.extend(self._run(survey, *x)), time, state)
        causes = [site.cause for site in survey.sites.values() for _ in site.positions]
        self.count = len(causes)
        self.on_state = np.array([cause.with_state for cause in causes], bool)
        """Whether each reads the state. The others read time alone."""
        zero, leaves = survey.constant(0.0).key, range(len(jax.tree.leaves(state)))
        signs = {survey.key("comparison", survey.key("state", k), zero): k for k in leaves}
        self.sign_of = [signs.get(cause.key) for cause in causes]
        """For each that only compares a leaf of the state with 0, the position of that leaf."""
        self.follows = np.array([[k in cause.after for cause in causes] for k in range(self.count)], bool)
        """`follows[j, k]`: whether the level of switch k may jump when switch j changes sides."""
        self.moves_with_time = any(x.with_time for x in outputs)
        """Whether the result changes with time between switches too."""
        self.moves_with_state = any(x.with_state for x in outputs)

    def __call__(
        self, time: Scalar, state: PyTree, side: AnyArray = None, held: Bool[AnyArray, " switch"] = True
    ) -> tuple[PyTree, Levels]:
        """The function's result and the levels. A switch that is `held` is on the given `side`."""
        one = _Pass(side, jnp.broadcast_to(held, self.count))
        result = jax.tree.unflatten(jax.tree.structure(self._shapes), [x.array for x in self._run(one, time, state)])
        columns = zip(*(site.levels for site in one.sites.values()), strict=True)
        return result, Levels._make(jnp.concatenate([jnp.ravel(x) for x in column]) for column in columns)

    def _run(self, one: _Pass, time: Scalar, state: PyTree) -> list[_Traced]:
        inputs = [_Traced(time, one.key("time"), with_time=True)]
        inputs += [_Traced(x, one.key("state", k), with_state=True) for k, x in enumerate(jax.tree.leaves(state))]
        return one.run(self._traced, inputs)
