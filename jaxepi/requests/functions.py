"""Requests for a pure JAX function in place of a dataset."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.analyses.base import Setup
from jaxepi.analyses.welfare import WelfareAnalysis
from jaxepi.engine.hardware import start_jax
from jaxepi.errors import InputError
from jaxepi.inputs.options import by_name, steps
from jaxepi.modelling.arrays import is_element
from jaxepi.modelling.checks import system_of
from jaxepi.modelling.model import Model
from jaxepi.models import get_model
from jaxepi.solvers.objectives.pure import pure_objective


def welfare_function(
    model: Model | str,
    objective: str | None = None,
    *,
    schedule: Mapping[str, Any] | None = None,
    intervals: int | None = None,
) -> Callable[..., Any]:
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
    schedule = by_name(steps)(schedule or {}, "schedule")
    analysis = WelfareAnalysis(Setup(system_of(get_model(model))), objective, schedule=schedule)
    analysis.check_derivatives()
    pure = pure_objective(analysis.goal, analysis.parameters, intervals)

    def welfare(parameters: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError('Welfare needs float64. Call jax.config.update("jax_enable_x64", True) first.')
        given = analysis.by_parameter({**(parameters or {}), **named}, "the call")
        for name, value in given.items():
            if name in analysis.controlled:
                raise InputError(f"{name} follows the schedule. Set its levels: {name}_0, {name}_1 and so on.")
            if np.shape(value) not in ((), shape := analysis.parameters[name].shape):
                wanted = f"have the shape {shape}" if shape else "be a scalar"
                raise InputError(f"{name} must {wanted}; got the shape {np.shape(value)}. Use jax.vmap for many.")
        defaults = {name: entry.default for name, entry in analysis.parameters.items() if not is_element(name)}
        with jax.default_matmul_precision("highest"):
            packed = analysis.goal.schedule.pack({**defaults, **given})
            return pure({name: jnp.asarray(value, float) for name, value in packed.items()})

    return welfare
