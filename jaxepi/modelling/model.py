"""What a model is. The built-in models and users' own are made of these same classes."""

import copy
import inspect
import keyword
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from jaxepi.categories import Outcome, Regime
from jaxepi.errors import InputError, unknown
from jaxepi.modelling.arrays import Dimensions, is_element, is_numeric, real_values, split_element
from jaxepi.modelling.initial_values import at_defaults
from jaxepi.modelling.interval import Interval
from jaxepi.modelling.labels import has_labels

if TYPE_CHECKING:
    from jaxepi.numerics import AnyArray

INITIAL = "init_"
"""Before a state's name: the parameter that is its initial value."""
DISEASE_FREE = "disease_free"
"""The name of an equilibrium at which the infected states are all 0."""
ENDEMIC = "endemic"
"""That of any other, in a model that names its infected."""
MAX_EQUILIBRIA = 64
"""That a search can make room for."""
MAX_STATES = 200
"""Counting each element of an array. The work on an equilibrium or an orbit grows with the cube of this."""


class NamedValues(Protocol):
    """What a model's functions are given as `z` and as `p`."""

    def __getattr__(self, name: str) -> "AnyArray": ...

    def __getitem__(self, name: str) -> "AnyArray": ...


OfParameters = Callable[[NamedValues], object]
"""A function of `p` that gives a number or an array."""
OfState = Callable[[NamedValues, NamedValues], object]
"""The same of `(z, p)`."""
ValuesByState = Callable[[NamedValues, NamedValues], Mapping[str, object]]
"""A function of `(z, p)` that gives one for each state."""
_Entry = TypeVar("_Entry", "Parameter", "Quantity", "Equilibrium", "Objective")


@dataclass(frozen=True)
class Parameter:
    """A parameter with its default, or a state with its initial value. `symbol` is LaTeX, for figures.

    The value is a number or an array. `dims` name an array's dimensions, and the domain holds for each element.
    An array that has labels, as a dict or an object of pandas or xarray, is matched to the model's `coords` by them.
    An initial value may also be a function of `p`.
    """

    default: Any
    domain: str | tuple[float, float] = "(-inf, inf)"
    description: str = ""
    symbol: str = ""
    dims: tuple[str, ...] = ()
    interval: Interval = field(init=False, repr=False, compare=False)
    labelled: object = field(init=False, repr=False, compare=False)
    """The default as it was given, if that has labels. A model puts it in the order of its own."""
    value: "AnyArray" = field(init=False, repr=False, compare=False)
    """The default. Of a function, a model sets it to the value at its own defaults."""

    def __post_init__(self) -> None:
        given = self.default
        object.__setattr__(self, "dims", as_names(self.dims))
        object.__setattr__(self, "default", given if callable(given) else real_values(given, self.dims))
        object.__setattr__(self, "value", math.nan if callable(given) else self.default)
        object.__setattr__(self, "labelled", copy.deepcopy(given) if has_labels(given) else None)
        object.__setattr__(self, "interval", Interval.parse(self.domain))

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.value, "shape", ())


@dataclass(frozen=True)
class Quantity:
    """An observable `function(z, p)` or a threshold `function(p)`, with its label. `dims` are for an array."""

    function: Callable[..., object]
    description: str = ""
    symbol: str = ""
    dims: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "dims", as_names(self.dims))


@dataclass(frozen=True)
class Equilibrium:
    """A closed form. `state(p)` gives a value per state.

    It exists where that is finite and inside the states' domains, and where `exists(p)`, if given, is positive.
    A signed margin such as `R0 - 1` serves better there than a comparison, because its round-off can be judged.
    """

    state: Callable[[NamedValues], Mapping[str, object]]
    exists: OfParameters | None = None
    description: str = ""


@dataclass(frozen=True)
class Objective:
    """Something to maximise.

    With a `discount`, which is a rate for a flow and a factor for a map, or with a `horizon`, it is the total of
    `payoff(z, p)` along the path. Both are numbers or functions of `p`. The total ends at the horizon, where
    `terminal(z, p)` is added, discounted like a payoff of that time. A map's last payoff is that of the period before.

    With neither, it is the payoff at the first equilibrium of `at` that exists (by default, at the one that
    attracts). `formula(p)` replaces all of these where the value has a closed form.
    `equivalent(welfare, baseline, p)` is the rise in consumption, as a share, that lifts `baseline` to `welfare`.
    """

    payoff: OfState | None = None
    _: KW_ONLY
    discount: OfParameters | float | None = None
    horizon: OfParameters | float | None = None
    terminal: OfState | None = None
    at: tuple[str, ...] = ()
    formula: OfParameters | None = None
    equivalent: Callable[["AnyArray", "AnyArray", NamedValues], object] | None = None
    description: str = ""

    @property
    def follows_path(self) -> bool:
        return self.formula is None and (self.discount is not None or self.horizon is not None)

    def function(self, part: str) -> Callable[..., object] | None:
        """One of its parts as a function, though it was given as a number."""
        given = getattr(self, part)
        return given if given is None or callable(given) else lambda *_: given


class Model:
    """A flow `dz/dt = field(z, p)` or a map `z' = step(z, p)`, written in JAX for one calibration.

    Both read states and parameters as attributes (`z.x`, `p.a`) and return a dict with a value per state. `z.t` is the
    time, or a map's period, unless a state has that name. In a map, `p.next` holds the parameters of the following
    period, which differ under a schedule.

    Verbs read a model as it stands when they are called, with the globals and arrays that its functions use.

    Args:
        states: initial values, as numbers, arrays, functions of `p` or `Parameter`s. Each is the parameter
            `init_<state>` too. A function follows the parameters, unless a request gives that one a value.
        parameters: defaults, as numbers, arrays or `Parameter`s.
        coords: the labels along each dimension of the arrays.
        infected: the states that are all 0 where there is no disease.
        incidence: a function of `(z, p)` that gives the new infections, by the infected state that they enter.
        jump: the states that agents choose. Their value in `states` is only a first guess.
        equilibria: closed forms by name, as `Equilibrium`s or functions of `p`. Without them they are searched for.
        max_equilibria: how many such a search makes room for.
        observables: functions of `(z, p)` by name. `thresholds` are functions of `p` alone.
        objectives: `Objective`s by name. The first is the default.
        policies: for each policy, the value that means doing nothing, or None for the calibrated value.
        prevalence: the state that a cap on the epidemic's peak applies to.
        cycling: parameter values at which there is a cycle, from which `cycles` follows it to other cells.
        period: the time after which equations that read `z.t` repeat.
        time_unit: such as "days", for the axes of figures.

    >>> sis = Model(name="sis", states={"i": 0.01}, parameters={"beta": 3.0},
    ...             field=lambda z, p: {"i": z.i * (p.beta * (1 - z.i) - 1)})
    >>> sis.defaults
    {'beta': 3.0, 'init_i': 0.01}
    """

    def __init__(
        self,
        name: str,
        states: Mapping[str, object],
        parameters: Mapping[str, object],
        field: ValuesByState | None = None,
        step: ValuesByState | None = None,
        *,
        jump: str | Sequence[str] = (),
        equilibria: Mapping[str, Equilibrium | Callable[..., object]] | None = None,
        max_equilibria: int = 5,
        observables: Mapping[str, Quantity | Callable[..., object]] | None = None,
        thresholds: Mapping[str, Quantity | Callable[..., object]] | None = None,
        objectives: Mapping[str, Objective | Callable[..., object]] | None = None,
        policies: Mapping[str, float | None] | None = None,
        prevalence: str | None = None,
        cycling: Mapping[str, float] | None = None,
        description: str = "",
        source: str = "",
        coords: Mapping[str, Sequence[object]] | None = None,
        infected: str | Sequence[str] = (),
        incidence: ValuesByState | None = None,
        period: float | None = None,
        time_unit: str = "",
    ) -> None:
        self.name, self.description, self.source, self.time_unit = str(name), description, source, str(time_unit)
        if (field and step) or not callable(field or step):
            raise InputError(f"Model {name!r} needs one function: field= for a flow or step= for a map.")
        self.field, self.step = field, step
        self.states = self._entries("states", states, Parameter)
        self.jump = as_names(jump)
        self.infected, self.incidence = as_names(infected), incidence
        self.parameters = self._entries("parameters", parameters, Parameter)
        self.equilibria = self._entries("equilibria", equilibria, Equilibrium)
        self.max_equilibria = max_equilibria
        self.observables = self._entries("observables", observables, Quantity)
        self.thresholds = self._entries("thresholds", thresholds, Quantity)
        self.objectives = self._entries("objectives", objectives, Objective)
        self.policies = dict(policies or {})
        self.prevalence = prevalence
        self.cycling = dict(cycling or {})
        self.period = self._checked_period(period)
        self._check()
        self.initial_functions = {INITIAL + key: x.default for key, x in self.states.items() if callable(x.default)}
        """By the name of the parameter that each stands for."""
        given = {key: x for key, x in {**self.states, **self.parameters}.items() if not callable(x.default)}
        self.dimensions = Dimensions(coords or {}, given, f"model {self.name!r}")
        for group in (self.states, self.parameters):
            for key, entry in group.items():
                if key in given and entry.shape:
                    group[key] = self._along_dimensions(key, entry)
        self.states |= self._computed_states()
        self._check_values()
        self._initial = {name: (x, _as_initial(name, x)) for name, x in self.states.items() if name not in self.jump}
        """Each state and its initial value's parameter as they were made, which shows an edit to either."""
        self.parameters |= {INITIAL + name: initial for name, (_, initial) in self._initial.items()}
        self._check_references()

    def replace(self, **changes: object) -> Self:
        """A copy with these arguments of `Model` in place of its own. A dict replaces the whole dict.

        >>> decay = Model("decay", {"x": 1.0}, {"rate": 0.5}, lambda z, p: {"x": -p.rate * z.x})
        >>> decay.replace(parameters={**decay.parameters, "rate": 2.0}).defaults
        {'rate': 2.0, 'init_x': 1.0}
        """
        for name in changes.keys() - _ARGUMENTS:
            raise unknown("argument", name, _ARGUMENTS, "of Model")
        arguments = {name: getattr(self, "dimensions" if name == "coords" else name) for name in _ARGUMENTS}
        if changes.keys() & {"field", "step"}:
            arguments |= {"field": None, "step": None}
        arguments |= changes
        arguments |= self._initial_values_in_states(arguments)
        changed = copy.copy(self)
        Model.__init__(changed, **arguments)
        return changed

    @property
    def equations(self) -> ValuesByState:
        """Its field or its step."""
        return self.step or self.field  # type: ignore[return-value]

    @equations.setter
    def equations(self, function: ValuesByState) -> None:
        setattr(self, "step" if self.is_map else "field", function)

    @property
    def functions(self) -> list[Callable[..., object]]:
        """All that it was given."""
        groups = (self.equilibria, self.observables, self.thresholds, self.objectives)
        parts = [part for group in groups for entry in group.values() for part in vars(entry).values()]
        return [
            part
            for part in (self.equations, self.incidence, *self.initial_functions.values(), *parts)
            if callable(part)
        ]

    @property
    def is_map(self) -> bool:
        return self.step is not None

    @property
    def defaults(self) -> dict[str, "AnyArray"]:
        """An initial value that is a function has none."""
        own = {name: entry for name, entry in self.parameters.items() if name not in self.initial_functions}
        return {name: entry.default if entry.shape else float(entry.default) for name, entry in own.items()}

    @property
    def equilibrium_names(self) -> tuple[str, ...]:
        if self.equilibria:
            return tuple(self.equilibria)
        if self.infected:
            return (DISEASE_FREE, *numbered(ENDEMIC, self.max_equilibria - 1))
        return tuple(f"equilibrium_{k + 1}" for k in range(self.max_equilibria))

    def element(self, name: str) -> tuple[str, tuple[int, ...]]:
        """The array and the position in it that a name such as `contacts[young,old]` stands for."""
        array, subscripts = split_element(name)
        entry = self.parameters.get(array) or self.states[array]
        return array, self.dimensions.position(name, entry.dims, subscripts)

    def __repr__(self) -> str:
        return f"<jaxepi.Model {self.name!r}: {'map' if self.is_map else 'flow'} in {', '.join(self.states)}>"

    def _entries(self, group: str, given: object, kind: type[_Entry]) -> dict[str, _Entry]:
        if not isinstance(given, Mapping | None):
            raise InputError(f"The {group} of model {self.name!r} must be a dict by name; got {type(given).__name__}.")
        entries = {}
        for name, entry in (given or {}).items():
            if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name) or name[0] == "_":
                raise InputError(f"{name!r}, among the {group} of model {self.name!r}, is not a usable Python name.")
            if group == "parameters" and callable(getattr(entry, "default", entry)):
                raise InputError(f"The parameter {name!r} of model {self.name!r} is a function. Only a state may be.")
            shorthand = callable(entry) or (kind is Parameter and is_numeric(entry))
            if not (shorthand or isinstance(entry, kind)):
                wanted = f"{'number, an array' if kind is Parameter else 'function'} or a jaxepi.{kind.__name__}"
                raise InputError(f"{name!r}, among the {group} of model {self.name!r}, must be a {wanted}.")
            entries[name] = kind(entry) if shorthand else entry
        return entries

    def _along_dimensions(self, name: str, entry: Parameter) -> Parameter:
        what = f"{name!r} in model {self.name!r}"
        dims = self.dimensions.of(name, entry.shape, entry.dims)
        if entry.labelled is None:
            return replace(entry, dims=dims)
        return replace(entry, default=self.dimensions.aligned(entry.labelled, dims, what, is_default=True), dims=dims)

    def _computed_states(self) -> dict[str, Parameter]:
        """Those whose initial value is a function, each with its value at the defaults."""
        if not self.initial_functions:
            return {}
        known = self.parameters | {INITIAL + name: state for name, state in self.states.items()}
        values, states = at_defaults(known, self.dimensions, self.name), {}
        for name, state in self.states.items():
            if callable(state.default):
                value = values[INITIAL + name]
                states[name] = replace(state, dims=self.dimensions.of(name, getattr(value, "shape", ()), state.dims))
                object.__setattr__(states[name], "value", value)
        return states

    def _initial_values_in_states(self, arguments: Mapping[str, object]) -> dict[str, dict[str, Parameter]]:
        """An initial value stands both as a state and as a parameter. Whichever of the two was changed counts."""
        states, parameters = (self._entries(group, arguments[group], Parameter) for group in ("states", "parameters"))
        for name, (state, initial) in self._initial.items():
            given = parameters.pop(INITIAL + name, initial)
            if given is initial or name not in states:
                continue
            if states[name] is not state and _values(states[name]) != _values(given):
                raise InputError(f"Model {self.name!r} was given two initial values: as {name} and as {INITIAL}{name}.")
            states[name] = replace(states[name], default=given.default if given.labelled is None else given.labelled)
        return {"states": states, "parameters": parameters}

    def _checked_period(self, period: object) -> float | None:
        if period is None:
            return None
        if isinstance(period, bool) or not (isinstance(period, Real) and 0 < float(period) < math.inf):
            raise InputError(f"The period of model {self.name!r} must be a positive number; got {period!r}.")
        if self.is_map and not float(period).is_integer():
            raise InputError(f"{self.name} is a map, so its period must be a whole number; got {period!r}.")
        return float(period)

    def _check(self) -> None:
        if not self.states:
            raise InputError(f"Model {self.name!r} has no states.")
        if not (isinstance(self.max_equilibria, int) and 1 <= self.max_equilibria <= MAX_EQUILIBRIA):
            raise InputError(
                f"max_equilibria must be a whole number from 1 to {MAX_EQUILIBRIA}; got {self.max_equilibria!r}."
            )
        initial = [INITIAL + state for state in self.states]
        names = [*self.states, *self.parameters, *self.observables, *self.thresholds, *initial]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Model {self.name!r} uses the name {repeated[0]!r} twice.")
        if "next" in self.parameters:
            raise InputError(f"Model {self.name!r} cannot call a parameter 'next', which stands for the next period.")
        if taken := set(self.equilibria) & {*Regime.words(), *Outcome.words()}:
            raise InputError(f"Model {self.name!r} cannot call an equilibrium {taken.pop()!r}: results use that word.")
        if self.incidence is not None and not (self.infected and callable(self.incidence)):
            raise InputError(f"incidence must be a function of (z, p), and model {self.name!r} must name its infected.")

    def _check_values(self) -> None:
        if (count := sum(math.prod(state.shape) for state in self.states.values())) > MAX_STATES:
            raise InputError(
                f"Model {self.name!r} has {count:,} states, with the elements of arrays. The limit is {MAX_STATES}."
            )
        for name, entry in {**self.states, **self.parameters}.items():
            for value in entry.value.flat if entry.shape else [entry.value]:
                if not entry.interval.contains(value):
                    raise InputError(f"The default {name} = {value} lies outside its domain {entry.interval}.")

    def _check_references(self) -> None:
        self._known("state", [*self.jump, *self.infected], self.states)
        for kind, names, known in (
            ("state", [self.prevalence] if self.prevalence else [], self.states),
            ("parameter", [*self.policies, *self.cycling], self.parameters),
        ):
            self._known(kind, [split_element(name)[0] for name in names], known)
            for name in filter(is_element, names):
                self.element(name)
        if arrays := [name for name in self.cycling if is_element(name) or self.parameters[name].shape]:
            raise InputError(f"cycling takes parameters that are numbers, and {arrays[0]!r} is not.")
        for name in self.infected:
            if not self.states[name].interval.contains(0.0):
                raise InputError(f"The infected state {name!r} of model {self.name!r} needs a domain that includes 0.")
        for name, objective in self.objectives.items():
            self._check_objective(objective, f"Objective {name!r} of model {self.name!r}")
            self._known("equilibrium", objective.at, self.equilibrium_names)

    def _check_objective(self, objective: Objective, label: str) -> None:
        horizon = objective.horizon
        if (objective.payoff is None and objective.terminal is None) == (objective.formula is None):
            raise InputError(f"{label} needs either a payoff or a formula.")
        for part, given in (("discount", objective.discount), ("horizon", horizon)):
            is_number = isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given)
            if not (given is None or callable(given) or is_number):
                raise InputError(f"{label} needs a finite number or a function of p as its {part}; got {given!r}.")
        if objective.terminal is not None and not (callable(objective.terminal) and horizon is not None):
            raise InputError(f"{label} has a terminal value, which must be a function of (z, p) and needs a horizon.")
        if horizon is not None and (objective.formula or objective.at):
            raise InputError(f"{label} has a horizon, so it follows the path and takes neither formula nor at.")
        if isinstance(horizon, Real) and (horizon <= 0 or (self.is_map and not float(horizon).is_integer())):
            raise InputError(f"{label} needs a positive{' whole' * self.is_map} number as its horizon; got {horizon}.")

    def _known(self, kind: str, names: Iterable[str], known: Iterable[str]) -> None:
        for name in names:
            if name not in known:
                raise unknown(kind, name, known, f"in model {self.name!r}")


_ARGUMENTS = tuple(inspect.signature(Model).parameters)


def _as_initial(name: str, state: Parameter) -> Parameter:
    symbol = f"{state.symbol}(0)" if state.symbol else ""
    return replace(state, default=state.value, description=f"initial {state.description or name}", symbol=symbol)


def _values(entry: Parameter) -> object:
    return entry.value.tolist() if entry.shape else entry.value


def numbered(name: str, count: int) -> list[str]:
    """`name`, `name_2`, `name_3` and so on."""
    return [f"{name}_{k + 1}" if k else name for k in range(count)]


def as_names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)
