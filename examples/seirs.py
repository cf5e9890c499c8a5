"""An SEIRS epidemic in an economy whose people cut back their activity when they have lately seen illness.

Time is in weeks. The share of susceptibles is one minus the others. No closed forms are given: jaxepi searches.
"""

import jaxepi
from jaxepi import Objective, Parameter


def output(z, p):
    return z.activity * (1 - z.i)


def field(z, p):
    infections = p.beta * z.activity**2 * (1 - z.e - z.i - z.r) * z.i
    wished = (1 - p.lockdown) / (1 + p.caution * z.fear)
    return {
        "e": infections - p.sigma * z.e,
        "i": p.sigma * z.e - p.gamma * z.i,
        "r": p.gamma * z.i - p.omega * z.r,
        "fear": (z.i - z.fear) / p.delay,
        "activity": (wished - z.activity) / p.inertia,
    }


model = jaxepi.Model(
    name="seirs",
    states={
        "e": Parameter(0.001, "[0, 1]", "exposed", "e"),
        "i": Parameter(0.001, "[0, 1]", "infective", "i"),
        "r": Parameter(0.1, "[0, 1]", "immune", "r"),
        "fear": Parameter(0.001, "[0, 1]", "perceived illness", "f"),
        "activity": Parameter(0.6, "[0, 1]", "activity", "a"),
    },
    parameters={
        "lockdown": Parameter(0.0, "[0, 1)", "lockdown", r"\lambda"),
        "beta": Parameter(3.0, "(0, inf)", "transmission rate", r"\beta"),
        "sigma": Parameter(1.4, "(0, inf)", "rate of falling ill", r"\sigma"),
        "gamma": Parameter(1.0, "(0, inf)", "recovery rate", r"\gamma"),
        "omega": Parameter(0.1, "(0, inf)", "loss of immunity", r"\omega"),
        "caution": Parameter(200.0, "[0, inf)", "response of activity to fear"),
        "delay": Parameter(2.0, "(0, inf)", "weeks that fear lags illness"),
        "inertia": Parameter(6.0, "(0, inf)", "weeks that activity takes to adjust"),
        "chi": Parameter(100.0, "[0, inf)", "cost of illness", r"\chi"),
        "rho": Parameter(0.01, "(0, inf)", "discount rate", r"\rho"),
    },
    field=field,
    max_equilibria=2,
    observables={"output": output},
    objectives={"discounted": Objective(lambda z, p: output(z, p) - p.chi * z.i, discount=lambda p: p.rho)},
    policies={"lockdown": 0.0},
    prevalence="i",
    time_unit="weeks",
)
