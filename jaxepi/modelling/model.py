"""What a model is. The built-in models and users' own are made of these same classes."""

import keyword
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from jaxepi.categories import Outcome, Regime
from jaxepi.errors import InputError, unknown

INITIAL = "init_"


@dataclass(frozen=True)
class Interval:
    """A domain, written as in mathematics: `"[0, 1)"`. Infinity belongs to it only behind a square bracket."""

    low: float
    high: float
    has_low: bool
    has_high: bool

    @classmethod
    def parse(cls, domain: str | Sequence[float]) -> "Interval":
        try:
            if isinstance(domain, str):
                match = re.fullmatch(r"\s*([\[(])([^,]+),([^,]+)([\])])\s*", domain)
                if not match:
                    raise ValueError
                interval = cls(float(match[2]), float(match[3]), match[1] == "[", match[4] == "]")
            else:
                low, high = map(float, domain)
                interval = cls(low, high, math.isfinite(low), math.isfinite(high))
            if not interval.low < interval.high:
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(f"A domain is written like '[0, 1)' or (0, 1), lowest first; got {domain!r}.") from None
        return interval

    def contains(self, x: Any) -> Any:
        """Elementwise, for numbers and for NumPy and JAX arrays. NaN lies in no domain."""
        return (x >= self.low if self.has_low else x > self.low) & (x <= self.high if self.has_high else x < self.high)

    def __str__(self) -> str:
        return f"{'[' if self.has_low else '('}{self.low:g}, {self.high:g}{']' if self.has_high else ')'}"


@dataclass(frozen=True)
class Parameter:
    """A parameter with its default, or a state with its initial value. `symbol` is LaTeX, for figures."""

    default: float
    domain: str | tuple[float, float] = "(-inf, inf)"
    description: str = ""
    symbol: str = ""

    @cached_property
    def interval(self) -> Interval:
        return Interval.parse(self.domain)


@dataclass(frozen=True)
class Quantity:
    """An observable `function(z, p)` or a threshold `function(p)`, with its label."""

    function: Callable[..., Any]
    description: str = ""
    symbol: str = ""


@dataclass(frozen=True)
class Equilibrium:
    """A closed form. `state(p)` gives a value per state.

    It exists where that is finite and inside the states' domains, and where `exists(p)`, if given, is positive.
    A signed margin such as `R0 - 1` serves better there than a comparison, because its round-off can be judged.
    """

    state: Callable[[Any], Mapping[str, Any]]
    exists: Callable[[Any], Any] | None = None
    description: str = ""


@dataclass(frozen=True)
class Objective:
    """Something to maximise.

    With `discount(p)`, a rate for a flow and a factor for a map, it is the discounted total of `payoff(z, p)` along
    the path. Without, it is the payoff at the first equilibrium of `at` that exists (by default, at the one that
    attracts). `formula(p)` replaces all three where the value has a closed form.
    `equivalent(welfare, baseline, p)` is the rise in consumption, as a share, that lifts `baseline` to `welfare`.
    """

    payoff: Callable[[Any, Any], Any] | None = None
    _: KW_ONLY
    discount: Callable[[Any], Any] | None = None
    at: tuple[str, ...] = ()
    formula: Callable[[Any], Any] | None = None
    equivalent: Callable[[Any, Any, Any], Any] | None = None
    description: str = ""


class Model:
    """A flow `dz/dt = field(z, p)` or a map `z' = step(z, p)`, written in JAX for one calibration.

    Both read states and parameters as attributes (`z.x`, `p.a`) and return a dict with a value per state. In a map
    with jump variables, `p.next` holds the parameters of the following period, which differ under a schedule.

    Args:
        states: initial values, as numbers or `Parameter`s. Each is the parameter `init_<state>` too.
        parameters: defaults, as numbers or `Parameter`s.
        jump: the states that agents choose. Their value in `states` is only a first guess.
        equilibria: closed forms by name, as `Equilibrium`s or functions of `p`. Without them they are searched for.
        max_equilibria: how many such a search makes room for.
        observables: functions of `(z, p)` by name. `thresholds` are functions of `p` alone.
        objectives: `Objective`s by name. The first is the default.
        policies: for each policy, the value that means doing nothing, or None for the calibrated value.
        prevalence: the state that a cap on the epidemic's peak applies to.
        cycling: parameter values at which there is a cycle, from which `cycles` follows it to other cells.

    >>> sis = Model(name="sis", states={"i": 0.01}, parameters={"beta": 3.0},
    ...             field=lambda z, p: {"i": z.i * (p.beta * (1 - z.i) - 1)})
    >>> sis.defaults
    {'beta': 3.0, 'init_i': 0.01}
    """

    def __init__(
        self,
        name: str,
        states: Mapping[str, float | Parameter],
        parameters: Mapping[str, float | Parameter],
        field: Callable[[Any, Any], Mapping[str, Any]] | None = None,
        step: Callable[[Any, Any], Mapping[str, Any]] | None = None,
        *,
        jump: str | Sequence[str] = (),
        equilibria: Mapping[str, Equilibrium | Callable[..., Any]] | None = None,
        max_equilibria: int = 5,
        observables: Mapping[str, Quantity | Callable[..., Any]] | None = None,
        thresholds: Mapping[str, Quantity | Callable[..., Any]] | None = None,
        objectives: Mapping[str, Objective | Callable[..., Any]] | None = None,
        policies: Mapping[str, float | None] | None = None,
        prevalence: str | None = None,
        cycling: Mapping[str, float] | None = None,
        description: str = "",
        source: str = "",
    ) -> None:
        self.name, self.description, self.source = str(name), description, source
        equations = field or step
        if (field and step) or not callable(equations):
            raise InputError(f"Model {name!r} needs one function: field= for a flow or step= for a map.")
        self.equations, self.field, self.step = equations, field, step
        self.states = self._entries("states", states, Parameter)
        self.jump = (jump,) if isinstance(jump, str) else tuple(jump)
        self.parameters = self._entries("parameters", parameters, Parameter)
        self.equilibria = self._entries("equilibria", equilibria, Equilibrium)
        self.max_equilibria = max_equilibria
        self.observables = self._entries("observables", observables, Quantity)
        self.thresholds = self._entries("thresholds", thresholds, Quantity)
        self.objectives = self._entries("objectives", objectives, Objective)
        self.policies = dict(policies or {})
        self.prevalence = prevalence
        self.cycling = dict(cycling or {})
        self._check()
        for state, entry in self.states.items():
            if state not in self.jump:
                symbol = f"{entry.symbol}(0)" if entry.symbol else ""
                label = f"initial {entry.description or state}"
                self.parameters[INITIAL + state] = Parameter(entry.default, entry.domain, label, symbol)

    @property
    def is_map(self) -> bool:
        return self.step is not None

    @property
    def defaults(self) -> dict[str, float]:
        return {name: float(parameter.default) for name, parameter in self.parameters.items()}

    @property
    def equilibrium_names(self) -> tuple[str, ...]:
        return tuple(self.equilibria) or tuple(f"equilibrium_{k + 1}" for k in range(self.max_equilibria))

    def __repr__(self) -> str:
        return f"<jaxepi.Model {self.name!r}: {'map' if self.is_map else 'flow'} in {', '.join(self.states)}>"

    def _entries(self, group: str, given: Any, kind: type) -> dict[str, Any]:
        if not isinstance(given, Mapping | None):
            raise InputError(f"The {group} of model {self.name!r} must be a dict by name; got {type(given).__name__}.")
        entries = {}
        for name, entry in (given or {}).items():
            if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name) or name[0] == "_":
                raise InputError(f"{name!r}, among the {group} of model {self.name!r}, is not a usable Python name.")
            shorthand = isinstance(entry, Real) if kind is Parameter else callable(entry)
            if not (shorthand or isinstance(entry, kind)):
                wanted = f"{'number' if kind is Parameter else 'function'} or a jaxepi.{kind.__name__}"
                raise InputError(f"{name!r}, among the {group} of model {self.name!r}, must be a {wanted}.")
            entries[name] = kind(entry) if shorthand else entry
        return entries

    def _check(self) -> None:
        if not self.states:
            raise InputError(f"Model {self.name!r} has no states.")
        if not (isinstance(self.max_equilibria, int) and 1 <= self.max_equilibria <= 64):
            raise InputError(f"max_equilibria must be a whole number from 1 to 64; got {self.max_equilibria!r}.")
        initial = [INITIAL + state for state in self.states]
        names = [*self.states, *self.parameters, *self.observables, *self.thresholds, *initial]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Model {self.name!r} uses the name {repeated[0]!r} twice.")
        if "next" in self.parameters:
            raise InputError(f"Model {self.name!r} cannot call a parameter 'next', which stands for the next period.")
        if taken := set(self.equilibria) & {*Regime.words(), *Outcome.words()}:
            raise InputError(f"Model {self.name!r} cannot call an equilibrium {taken.pop()!r}: results use that word.")
        for name, entry in {**self.states, **self.parameters}.items():
            if not entry.interval.contains(entry.default):
                raise InputError(f"The default {name} = {entry.default} lies outside its domain {entry.interval}.")
        self._known("state", [*self.jump, *filter(None, [self.prevalence])], self.states)
        self._known("parameter", [*self.policies, *self.cycling], self.parameters)
        for name, objective in self.objectives.items():
            if (objective.payoff is None) == (objective.formula is None):
                raise InputError(f"Objective {name!r} of model {self.name!r} needs either a payoff or a formula.")
            self._known("equilibrium", objective.at, self.equilibrium_names)

    def _known(self, kind: str, names: Iterable[str], known: Iterable[str]) -> None:
        for name in names:
            if name not in known:
                raise unknown(kind, name, known, f"in model {self.name!r}")
