"""Paths and objectives as pure JAX functions, in place of a verb's dataset."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.builder import Setup
from jaxepi.analyses.simulate import SimulateAnalysis, SimulateOptions
from jaxepi.analyses.welfare import WelfareAnalysis, WelfareOptions
from jaxepi.engine.cells import Cells
from jaxepi.engine.hardware import select, start_jax
from jaxepi.engine.variables import Arrays
from jaxepi.errors import InputError
from jaxepi.inputs.names import resolve_keys
from jaxepi.inputs.numbers import count, shortened
from jaxepi.inputs.options import defaults_of, names, parse
from jaxepi.modelling.checks import system_of
from jaxepi.modelling.model import Model
from jaxepi.modelling.namespace import Parameters
from jaxepi.models import get_model
from jaxepi.numerics.autodiff.forward_mode import in_any_mode
from jaxepi.solvers.domains import Domains
from jaxepi.solvers.objectives.pure import pure_objective
from jaxepi.solvers.paths.pure import pure_path
from jaxepi.solvers.paths.records import control_of
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.verbs import OPTIONS

_Result = TypeVar("_Result")


def path_function(
    model: Model | str,
    *,
    times: object = None,
    until: float | None = None,
    schedule: Mapping[str, object] | None = None,
    keep: Sequence[str] | None = None,
    rtol: float | None = None,
    solver: object = "tsit5",
    max_steps: int | None = None,
    intervals: int | None = None,
) -> Callable[..., dict[str, jax.Array]]:
    """The paths of `jaxepi.simulate` as `f(parameters)` or `f(name=value, ...)`, in pure JAX.

    It returns a dict with each state and observable, or those in `keep`, with time on the first axis. Parameters that
    are left out keep their defaults. Values are NaN outside the model's domain, and from where the path fails. It works
    under `jit`, `vmap`, `grad` and `hessian`, and needs JAX's 64-bit mode.

    A saddle path has first derivatives only. Each of its windows is solved once, on `intervals` intervals, and it must
    end at the cell's only stable equilibrium or continuum. The verb also tries finer meshes, rivals and cycles.

    >>> import jax
    >>> path = path_function("altruism", times=[1.0])
    >>> with jax.enable_x64(True):
    ...     print(round(float(jax.grad(lambda x: path(lockdown=x)["x"][0])(0.5)), 6))
    -0.063086
    """
    start_jax()
    given = {
        "times": times,
        "until": until,
        "schedule": schedule,
        "rtol": rtol,
        "solver": solver,
        "max_steps": max_steps,
    }
    options = defaults_of(OPTIONS["simulate"]) | parse(given, OPTIONS["simulate"], "path_function")
    analysis = SimulateAnalysis(_setup(model), SimulateOptions(**options))
    analysis.check_derivatives()
    system, known = analysis.system, analysis.quantities
    kept = set(
        known if keep is None else resolve_keys(dict.fromkeys(names(keep, "keep")), known, "state or observable")
    )
    if not kept:
        raise InputError("keep is empty. Leave it out to get every state and observable.")
    example = Cells(1, {}, analysis.parameters.defaults), replace(select("cpu")[0], hasty=True)
    intervals = intervals and count(intervals, "intervals")
    path = pure_path(system, analysis.schedule, system.positions(kept), analysis.solver, example, intervals)
    control = control_of(analysis.times, analysis.rtol, analysis.options.max_steps)
    domains = Domains(system.model, analysis.parameters, analysis.schedule)

    def paths(p: Parameters) -> Arrays:
        valid = domains.contain(p)
        saved = path(domains.inside(p, valid), control)[0] * jnp.where(valid, 1.0, jnp.nan)
        return analysis.by_quantity(saved.T, names=[name for name in known if name in kept])

    pure = jax.jit(in_any_mode(paths, domains.unit, 1 if system.jumps else math.inf))
    return _with_defaults(pure, analysis, analysis.schedule, "A path")


def welfare_function(
    model: Model | str,
    objective: str | None = None,
    *,
    schedule: Mapping[str, object] | None = None,
    intervals: int | None = None,
) -> Callable[..., jax.Array]:
    """The objective of `jaxepi.welfare` as `f(parameters)` or `f(name=value, ...)`, in pure JAX.

    Parameters that are left out keep their defaults. The value is NaN outside the model's domain and where it cannot
    be computed. It has first derivatives in both modes, and needs JAX's 64-bit mode.

    A saddle path is solved once, on `intervals` intervals (by default 192, or 1024 periods of a map), and must
    end at the cell's only stable equilibrium. The verb also tries finer meshes, rival equilibria and cycles.

    >>> import jax
    >>> f = welfare_function("altruism", "steady")
    >>> with jax.enable_x64(True):
    ...     print(round(float(jax.grad(f)({"lockdown": 0.5})["lockdown"]), 9))
    100.0
    """
    start_jax()
    options = defaults_of(OPTIONS["welfare"]) | parse({"schedule": schedule}, OPTIONS["welfare"], "welfare_function")
    analysis = WelfareAnalysis(_setup(model), replace(WelfareOptions(**options), objective=objective))
    analysis.check_derivatives()
    pure = pure_objective(analysis.criterion, analysis.parameters, intervals)
    return _with_defaults(pure, analysis, analysis.criterion.schedule, "Welfare")


def _setup(model: Model | str) -> Setup:
    return Setup(system_of(get_model(model)), {verb: defaults_of(options) for verb, options in OPTIONS.items()})


def _with_defaults(
    pure: Callable[[Parameters], _Result], analysis: ModelAnalysis, schedule: Schedule, what: str
) -> Callable[..., _Result]:
    """`pure` takes all parameters, packed."""

    def function(parameters: Mapping[str, object] | None = None, /, **named: object) -> _Result:
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError(f'{what} needs float64. Call jax.config.update("jax_enable_x64", True) first.')
        if not isinstance(parameters, Mapping | None):
            raise InputError(f"Give the parameters as a dict by name; got {shortened(parameters)}.")
        given = analysis.parameters.by_own_name({**(parameters or {}), **named}, "the call")
        given = {name: analysis.parameters.aligned(name, value) for name, value in given.items()}
        for name, value in given.items():
            if name in analysis.controlled:
                raise InputError(f"{name} follows the schedule. Set its levels: {name}_0, {name}_1 and so on.")
            if (found := jnp.asarray(value).shape) not in ((), shape := analysis.parameters[name].shape):
                wanted = f"have the shape {shape}" if shape else "be a scalar"
                raise InputError(f"{name} must {wanted}; got the shape {found}. Use jax.vmap for many.")
        with jax.default_matmul_precision("highest"):
            packed = schedule.pack({**analysis.parameters.defaults, **given})
            return pure({name: jnp.asarray(value, float) for name, value in packed.items()})

    return function
