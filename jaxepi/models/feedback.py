"""Growth under a lockdown rule. The paper's lambda is `openness`, one minus the lockdown."""

from typing import Any

import jax.numpy as jnp

from jaxepi.modelling.model import Equilibrium, Model, Objective, Parameter, Quantity
from jaxepi.numerics.elementary import power, power_from_zero


def output(z: Any, p: Any) -> Any:
    return z.openness * power(z.k, p.theta) / p.theta


def step(z: Any, p: Any) -> dict[str, Any]:
    k = (1 - p.tau) * output(z, p) - z.c
    openness = jnp.maximum(1 - p.gamma * z.R, p.floor)
    return {
        "k": k,
        "c": z.c * p.beta * (1 - p.next.tau) * openness * power(k, p.theta - 1),
        "R": p.a * z.R + p.b * z.openness,
        "openness": openness,
    }


def endemic(p: Any) -> dict[str, Any]:
    openness = jnp.maximum((1 - p.a) / (1 - p.a + p.gamma * p.b), p.floor)
    k = power(p.beta * (1 - p.tau) * openness, 1 / (1 - p.theta))
    return {"k": k, "c": k * (1 / (p.beta * p.theta) - 1), "R": p.b * openness / (1 - p.a), "openness": openness}


def tradeoff(z: Any, p: Any) -> Any:
    return output(z, p) - p.psi * power_from_zero(z.R, p.v)


def deaths(z: Any, p: Any) -> Any:
    return -power_from_zero(p.psi * z.R, p.v) * power_from_zero(p.tau * output(z, p), -p.phi)


feedback = Model(
    name="feedback",
    description="Growth under a lockdown rule",
    source="Bartolini, Magris and Stel (2022), Growth, Lockdown and the Dynamics of the Covid-19 Pandemic",
    states={
        "k": Parameter(0.35, "(0, inf)", "capital", "k"),
        "c": Parameter(0.7, "(0, inf)", "consumption", "c"),
        "R": Parameter(0.4, "[0, inf)", "reproduction number", "R"),
        "openness": Parameter(1.0, "(0, 1]", "openness", r"\lambda"),
    },
    parameters={
        "gamma": Parameter(2.0, "[0, inf)", "response of the lockdown", r"\gamma"),
        "tau": Parameter(0.0, "[0, 1)", "health tax", r"\tau"),
        "a": Parameter(0.5, "[0, 1)", "persistence of the disease", "a"),
        "b": Parameter(0.25, "[0, inf)", "transmission by activity", "b"),
        "beta": Parameter(0.99, "(0, 1)", "households' discount factor", r"\beta"),
        "theta": Parameter(0.33, "(0, 1)", "capital share", r"\theta"),
        "psi": Parameter(50.0, "(0, inf)", "weight of deaths", r"\psi"),
        "v": Parameter(3.0, "(0, inf)", "convexity of deaths", "v"),
        "phi": Parameter(1.0, "[0, inf)", "effect of health spending", r"\phi"),
        "rho": Parameter(0.99, "(0, 1)", "planner's discount factor", r"\rho"),
        "floor": Parameter(0.0, "[0, 1)", "least openness; at 0 a path that reaches it is infeasible"),
    },
    step=step,
    jump="c",
    equilibria={"endemic": Equilibrium(endemic, description="eq 11, with c from the budget constraint")},
    observables={
        "y": Quantity(output, "output", "y"),
        "lockdown": Quantity(lambda z, p: 1 - z.openness, "lockdown", r"1-\lambda"),
    },
    thresholds={
        "critical_gamma": Quantity(lambda p: 1 / p.b, "response beyond which waves grow", "1/b"),
        "laffer_tau": Quantity(lambda p: 1 - p.theta, "tax that raises most for health", r"\tau^*"),
    },
    objectives={
        "tradeoff": Objective(tradeoff, at=("endemic",), description="y - psi R^v at rest (section 7)"),
        "deaths": Objective(deaths, at=("endemic",), description="-(psi R)^v (tau y)^-phi at rest (sections 5, 6)"),
        "discounted": Objective(tradeoff, discount=lambda p: p.rho, description="ours: y - psi R^v, discounted by rho"),
    },
    policies={"gamma": 0.0, "tau": 0.0},
    prevalence="R",
)
