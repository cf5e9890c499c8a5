"""Turning the options that several verbs share, such as a schedule or an objective, into what solvers take."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from jaxepi.analyses.builder import AnalysisBuilder
from jaxepi.errors import InputError
from jaxepi.inputs import defaults
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import shortened
from jaxepi.inputs.options import Steps
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.model import INITIAL, Model, Parameter
from jaxepi.modelling.system import System
from jaxepi.numerics.autodiff.digests import CUSTOM
from jaxepi.numerics.ode.runge_kutta import OWN_SOLVERS, Solver
from jaxepi.solvers.objectives.criteria import Criterion
from jaxepi.solvers.paths.schedule import Schedule

MAX_PIECES = 2000
"""Of a schedule."""
_WHOLE = 1e-12
"""Relative. Evenly spaced times may miss whole periods by round-off."""
_LEAST_RTOL = 1e-14
"""Below it, round-off is the larger error."""
_LEAST_SADDLE_RTOL = 1e-12
"""The same along a saddle path."""
_MOST_RTOL = 1e-2
"""Above it, a step's estimate of its error means little."""


def declare_schedule(builder: AnalysisBuilder, steps: Mapping[str, Steps], option: str = "schedule") -> Schedule:
    """Give an analysis the parameters of a schedule, from [start, level] pairs by parameter name."""
    model = builder.model
    dates = sorted({start for pairs in steps.values() for start, _ in pairs})
    at_start = tuple(name for name in steps if split_element(name)[0] in builder.system.initial_inputs)
    if at_start and option == "pieces":
        raise InputError(f"An initial value of {model.name} depends on {at_start[0]}, so that cannot have pieces.")
    schedule = Schedule(tuple(steps), len(dates) or 1, at_start=at_start)
    if schedule.count > MAX_PIECES:
        raise InputError(f"{option} has {schedule.count} pieces, past the limit of {MAX_PIECES}.")
    if steps and model.jump and builder.system.has_weights_in(steps):
        raise InputError(f"{model.name} conserves a total whose weights would change with {option}, so it takes none.")
    if not builder.system.time_domain.includes(np.array(dates)).all():
        raise InputError(f"{model.name} is a map, so the times in {option} must be whole periods.")
    added = {
        name: Parameter(date, "[0, inf)", f"start of piece {k}", f"t_{{{k}}}")
        for k, (name, date) in enumerate(zip(schedule.switches, dates[1:], strict=True), 1)
    }
    for name, pairs in steps.items():
        # Other parameters may enter marginal utility, and a switch would then move the jump variables.
        if name.startswith(INITIAL) or (model.jump and model.policies and not _is_policy(model, name)):
            allowed = f" Choose from: {', '.join(model.policies)}." if model.jump and model.policies else ""
            raise InputError(f"{name!r} cannot follow a schedule in {model.name}.{allowed}")
        entry = builder.parameters[name]
        own_dates = [start for start, _ in pairs]
        for k, (level_name, date) in enumerate(zip(schedule.levels(name), dates, strict=True)):
            level = pairs[bisect_right(own_dates, date) - 1][1]
            builder.parameters.checked_value(name, level)
            added[level_name] = replace(
                entry, default=level, description=f"{entry.description or name} in piece {k}", symbol="", dims=()
            )
        builder.controlled.setdefault(name, option)
    if clash := set(added) & set(builder.parameters):
        raise InputError(f"{option} needs the name {clash.pop()!r}, which is already a parameter of {model.name}.")
    builder.add_parameters(added)
    return schedule


def _is_policy(model: Model, name: str) -> bool:
    return any(split_element(policy)[0] == split_element(name)[0] for policy in model.policies)


def declare_derivatives(builder: AnalysisBuilder, wrt: Sequence[str], schedule: Schedule) -> tuple[str, ...]:
    """The parameters in `wrt`, where a scheduled one stands for all its levels."""
    named = builder.parameters.own_names(wrt, "wrt")
    names = tuple(dict.fromkeys(x for name in named for x in schedule.meant_by(name)))
    builder.differentiate_by(names)
    return names


def times_of(system: System, until: float | None, times: Sequence[float] | None) -> tuple[float, np.ndarray]:
    """The horizon, and the times to save."""
    until = until or (times[-1] if times else defaults.UNTIL)
    if times and times[-1] > until:
        raise InputError(f"times runs to {times[-1]:g}, beyond until = {until:g}. It lists times, not their number.")
    chosen = np.linspace(0, until, defaults.SAVED_TIMES) if times is None else np.array(times)
    if not system.time_domain.is_discrete:
        return until, chosen
    if until != round(until) or (times and not np.allclose(chosen, np.round(chosen), rtol=_WHOLE, atol=0)):
        raise InputError(f"{system.model.name} is a map, so until and times must be whole periods.")
    return until, np.unique(np.round(chosen))


def tolerance_of(model: Model, rtol: float | None, solver: Solver) -> float:
    if rtol is None and model.jump:
        return defaults.SADDLE_RTOL
    if rtol is None:
        return defaults.RTOL if solver.name in OWN_SOLVERS or solver.order > 2 else defaults.LOW_ORDER_RTOL
    least = _LEAST_SADDLE_RTOL if model.jump else _LEAST_RTOL
    if not least <= rtol <= _MOST_RTOL:
        raise InputError(f"rtol must lie between {least:g} and {_MOST_RTOL:g} for {model.name}; got {rtol:g}.")
    return rtol


def solver_of(given: object) -> Solver:
    """From a Diffrax solver, its class or its name."""
    if isinstance(given, str) and given in OWN_SOLVERS:
        return Solver(given)
    import diffrax

    from jaxepi.numerics.ode.diffrax_solvers import named_solvers, solver_for

    if isinstance(given, str):
        if given.startswith(CUSTOM):
            raise InputError(
                "This request used a Diffrax object, which a result cannot hold. Pass it again as solver=."
            )
        given = named_solvers()[resolve(given, dict.fromkeys(named_solvers()), "solver")]
    if not issubclass(given if isinstance(given, type) else type(given), diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a Diffrax solver, such as diffrax.Bosh3(), or its name; got {shortened(given)}."
        )
    try:
        return solver_for(cast(diffrax.AbstractSolver, given() if isinstance(given, type) else given))
    except Exception as error:
        cause = str(error).strip().split("\n")[0]
        raise InputError(f"The solver {shortened(given)} cannot solve an ordinary equation: {cause}") from error


def criterion_of(builder: AnalysisBuilder, name: str | None, schedule: Schedule) -> Criterion:
    model = builder.model
    if not model.objectives:
        raise InputError(f"Model {model.name!r} has no objectives. Give it one with objectives=.")
    chosen = (
        next(iter(model.objectives))
        if name is None
        else resolve(name, model.objectives, "objective", f"of {model.name}")
    )
    criterion = Criterion(builder.system, chosen, schedule)
    if schedule.names and not criterion.follows_path:
        raise InputError(f"The objective {chosen!r} is not a discounted total along a path, so it takes no schedule.")
    if schedule.names and criterion.reads("horizon", schedule.names):
        raise InputError(f"The horizon of {chosen!r} depends on a parameter that follows the schedule.")
    if criterion.objective.payoff and not criterion.follows_path:
        builder.refuse_time(f"the steady objective {chosen!r}")
        if criterion.payoff_reads_time:
            raise InputError(
                f"The payoff of {chosen!r} depends on time, so it has no steady value. Give it a discount or a horizon."
            )
    return criterion
