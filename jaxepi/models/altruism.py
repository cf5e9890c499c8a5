"""SIS epidemics among altruistic households, without and with capital. Equation numbers are the paper's."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxepi.modelling.model import Equilibrium, Model, Objective, Parameter, Quantity
from jaxepi.numerics.elementary import consumption_equivalent, isoelastic, log1p_over, power, power_from_zero

SOURCE = "Bosi, Camacho and Desmarchelier (2021), Journal of Mathematical Economics 93, 102488"
INFECTIVES = Parameter(0.001, "[0, 1)", "share of infectives", "x")
SHARED = {
    "R0": Parameter(2.49, "(0, inf)", "basic reproduction number", "R_0"),
    "r": Parameter(6.0, "(0, inf)", "recovery rate", "r"),
    "tfp": Parameter(1.0, "(0, inf)", "productivity", "A"),
    "alpha": Parameter(0.5, "[0, 1)", "altruism", r"\alpha"),
    "epsilon": Parameter(1.0, "(0, inf]", "intertemporal elasticity", r"\varepsilon"),
    "theta": Parameter(0.01, "(0, inf)", "discount rate", r"\theta"),
}


def labour(z: Any, p: Any) -> Any:
    return (1 - p.lockdown) * (1 - z.x)


def log_composite(c: Any, x: Any, p: Any) -> Any:
    return (1 - p.alpha) * jnp.log(c) + p.alpha * jnp.log(1 - x)


def utilitarian(consumption: Callable[[Any, Any], Any], equations: tuple[int, int]) -> dict[str, Objective]:
    def utility(z: Any, p: Any) -> Any:
        return isoelastic(log_composite(consumption(z, p), z.x, p), 1 - 1 / p.epsilon)

    def equivalent(welfare: Any, baseline: Any, p: Any) -> Any:
        return consumption_equivalent(welfare, baseline, 1 - 1 / p.epsilon, p.theta, share=1 - p.alpha)

    return {
        "discounted": Objective(
            utility,
            discount=lambda p: p.theta,
            equivalent=equivalent,
            description=f"discounted utility (eq {equations[0]})",
        ),
        "steady": Objective(
            lambda z, p: utility(z, p) / p.theta,
            at=("endemic", "disease_free"),
            equivalent=equivalent,
            description=f"utility at rest, over theta (eq {equations[1]})",
        ),
    }


# Without capital


def transmission(p: Any) -> Any:
    return p.m + (p.n + p.r) * p.R0


def spread(p: Any) -> Any:
    return transmission(p) * (1 - p.lockdown) - p.m


def consumption(z: Any, p: Any) -> Any:
    return p.tfp * labour(z, p)


def healthy_composite(p: Any) -> Any:
    return power_from_zero(p.tfp * (1 - p.lockdown), 1 - p.alpha)


def ramsey(p: Any) -> Any:
    """Eq 19 in closed form: G at x = 0, times the integral of (the stable steady x) - x(t)."""
    rate = spread(p) - p.n - p.r
    endemic = rate > 0
    rising = jnp.log(jnp.where(endemic, rate / (spread(p) * p.init_x), 1.0)) / jnp.where(endemic, spread(p), 1.0)
    lifetime = p.init_x / jnp.where(endemic, 1.0, -rate)
    falling = -lifetime * log1p_over(spread(p) * lifetime)
    at_threshold = (jnp.abs(rate) <= 1e-15 * (p.n + p.r)) & (p.init_x > 0)
    gap = jnp.where(at_threshold, -jnp.inf, jnp.where(endemic, rising, falling))
    return healthy_composite(p) * gap


altruism = Model(
    name="altruism",
    description="SIS epidemic among altruistic households",
    source=SOURCE,
    time_unit="quarters",
    states={"x": INFECTIVES},
    parameters={
        "lockdown": Parameter(1 / 3, "[0, 1]", "lockdown", r"\lambda"),
        **SHARED,
        "m": Parameter(0.0, "[0, inf)", "mortality of infectives", "m"),
        "n": Parameter(0.0, "[0, inf)", "population growth", "n"),
    },
    field=lambda z, p: {"x": z.x * ((1 - z.x) * spread(p) - p.n - p.r)},
    equilibria={
        "disease_free": Equilibrium(lambda p: {"x": 0.0}, description="no infectives"),
        "endemic": Equilibrium(
            lambda p: {"x": 1 - (p.n + p.r) / spread(p)}, lambda p: spread(p) - p.n - p.r, "x1 of eq 7"
        ),
    },
    observables={
        "c": Quantity(consumption, "consumption", "c"),
        "l": Quantity(labour, "labour", "l"),
        "G": Quantity(lambda z, p: healthy_composite(p) * (1 - z.x), "composite good", "G"),
    },
    thresholds={
        "eradication_lockdown": Quantity(
            lambda p: 1 - (p.m + p.n + p.r) / transmission(p), "lockdown that ends the epidemic", r"\lambda_1"
        ),
        "R_effective": Quantity(lambda p: spread(p) / (p.n + p.r), "reproduction number under lockdown", "R"),
        "mu": Quantity(transmission, "transmission rate", r"\mu"),
    },
    objectives={
        **utilitarian(consumption, (21, 22)),
        "ramsey": Objective(formula=ramsey, description="undiscounted distance from bliss, with u = G (eq 19)"),
    },
    policies={"lockdown": 0.0},
    prevalence="x",
)


# With capital, where m = n = 0


def reproduction(p: Any) -> Any:
    return p.R0 * (1 - p.lockdown)


def output(z: Any, p: Any) -> Any:
    return p.tfp * labour(z, p) * power(z.k / labour(z, p), p.phi)


def growth_field(z: Any, p: Any) -> dict[str, Any]:
    dx = z.x * p.r * ((1 - z.x) * reproduction(p) - 1)
    y = output(z, p)
    # Eq 37 with numerator and denominator over epsilon, so that epsilon may be infinite.
    curvature = 1 / p.epsilon
    euler = p.phi * y / z.k - p.delta - p.theta + p.alpha * (curvature - 1) * dx / (1 - z.x)
    return {"x": dx, "k": y - p.delta * z.k - z.c, "c": z.c * euler / ((1 - p.alpha) * curvature + p.alpha)}


def golden_rule(x: Any, p: Any) -> dict[str, Any]:
    k = (1 - p.lockdown) * (1 - x) * power(p.tfp * p.phi / (p.delta + p.theta), 1 / (1 - p.phi))
    return {"x": x, "k": k, "c": ((p.delta + p.theta) / p.phi - p.delta) * k}


altruism_growth = Model(
    name="altruism_growth",
    description="SIS epidemic among altruistic households who save",
    source=SOURCE,
    time_unit="quarters",
    states={
        "x": INFECTIVES,
        "k": Parameter(1.0, "(0, inf)", "capital", "k"),
        "c": Parameter(1.0, "(0, inf)", "consumption", "c"),
    },
    parameters={
        "lockdown": Parameter(1 / 3, "[0, 1)", "lockdown", r"\lambda"),
        **SHARED,
        "delta": Parameter(0.012741, "[0, inf)", "depreciation", r"\delta"),
        "phi": Parameter(1 / 3, "(0, 1)", "capital share", r"\varphi"),
    },
    field=growth_field,
    jump="c",
    equilibria={
        "disease_free": Equilibrium(lambda p: golden_rule(0.0, p), description="no infectives (eq 40, 41)"),
        "endemic": Equilibrium(
            lambda p: golden_rule(1 - 1 / reproduction(p), p), lambda p: reproduction(p) - 1, "eq 38 and 39"
        ),
    },
    observables={
        "l": Quantity(labour, "labour", "l"),
        "y": Quantity(output, "output", "y"),
        "G": Quantity(lambda z, p: jnp.exp(log_composite(z.c, z.x, p)), "composite good", "G"),
    },
    thresholds={
        "eradication_lockdown": Quantity(lambda p: 1 - 1 / p.R0, "lockdown that ends the epidemic", r"\lambda_1"),
        "R_effective": Quantity(reproduction, "reproduction number under lockdown", "R"),
        "mu": Quantity(lambda p: p.r * p.R0, "transmission rate", r"\mu"),
    },
    objectives=utilitarian(lambda z, p: z.c, (34, 44)),
    policies={"lockdown": 0.0},
    prevalence="x",
)
