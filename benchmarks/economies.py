"""Two of the papers' models as a user would write them, for the benchmarks against peers."""

import jaxepi
from jaxepi import Equilibrium, Parameter


def workers(i, p):
    return (1 - p.lockdown) * (1 - (1 - p.a) * i)


def reproduction(k, p):
    return p.a * p.beta0 * (p.tfp * k**p.alpha) ** p.pi * (1 - p.lockdown) / p.gamma


def asymptomatic_field(z, p):
    k = z.h / workers(z.i, p)
    output = p.tfp * k**p.alpha
    growth = p.gamma * (reproduction(k, p) * (1 - z.i) / (1 - (1 - p.a) * z.i) - 1)
    euler = p.alpha * output / k - p.delta - p.theta + p.eta * (p.epsilon - 1) * growth
    return {"c": z.c * euler / p.epsilon, "h": workers(z.i, p) * output - p.delta * z.h - z.c, "i": z.i * growth}


def golden_capital(p):
    return (p.alpha * p.tfp / (p.delta + p.theta)) ** (1 / (1 - p.alpha))


def excess(p):
    return reproduction(golden_capital(p), p) - 1


def endemic(p):
    k, i = golden_capital(p), excess(p) / (excess(p) + p.a)
    return {"c": workers(i, p) * (p.tfp * k**p.alpha - p.delta * k), "h": workers(i, p) * k, "i": i}


ASYMPTOMATIC = jaxepi.Model(
    "own_asymptomatic",
    {"c": Parameter(0.9, "(0, inf)"), "h": Parameter(2.9, "(0, inf)"), "i": Parameter(0.1, "[0, 1)")},
    {"lockdown": 0.1, "eta": 3.8, "epsilon": 2.0, "a": 0.2, "beta0": 0.8, "gamma": 0.17, "pi": 0.5}
    | {"tfp": 1.0, "alpha": 0.3, "theta": 0.025, "delta": 0.1},
    asymptomatic_field,
    jump="c",
    equilibria={"endemic": Equilibrium(endemic, excess)},
)
"""With the one closed form that its peers have too."""


def growth_field(z, p):
    output = z.k**p.phi * ((1 - p.lockdown) * (1 - z.x)) ** (1 - p.phi)
    return {
        "x": p.r * z.x * (p.R0 * (1 - p.lockdown) * (1 - z.x) - 1),
        "k": output - p.delta * z.k - z.c,
        "c": z.c * (p.phi * output / z.k - p.delta - p.theta),
    }


GROWTH = jaxepi.Model(
    "own_growth",
    {"x": Parameter(0.001, "[0, 1)"), "k": Parameter(10.0, "(0, inf)"), "c": Parameter(1.0, "(0, inf)")},
    {"lockdown": 0.0, "R0": 2.49, "r": 6.0, "phi": 1 / 3, "delta": 0.012741, "theta": 0.01},
    growth_field,
    jump="c",
)
"""`altruism_growth` with logarithmic utility. It has no closed forms, so its equilibria are searched for."""
