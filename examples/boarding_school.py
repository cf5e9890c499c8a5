"""Influenza among the 763 boys of an English boarding school in 1978, and a lockdown that it did not have.

boarding_school.csv counts the boys in bed on each day (British Medical Journal, 4 March 1978). Its first row, the day
before the first count, is time 0. Time is in days. The costs are an illustration.
"""

import jaxepi
from jaxepi import Objective, Parameter

BOYS = 763


def field(z, p):
    infections = p.beta * (1 - p.lockdown) * z.S * z.I / BOYS
    return {"S": -infections, "I": infections - p.gamma * z.I}


def cost(z, p):
    """In days in bed. A full lockdown costs each boy `burden` of such a day."""
    return z.I + p.burden * BOYS * p.lockdown**2


model = jaxepi.Model(
    "boarding_school",
    states={"S": Parameter(BOYS - 1.0, "[0, inf)", "susceptible"), "I": Parameter(1.0, "[0, inf)", "boys in bed")},
    parameters={
        "beta": Parameter(1.5, "[0, inf)", "contact rate", r"\beta"),
        "gamma": Parameter(0.5, "(0, inf)", "recovery rate", r"\gamma"),
        "lockdown": Parameter(0.0, "[0, 1]", "lockdown"),
        "burden": Parameter(0.1, "[0, inf)", "burden of a lockdown"),
    },
    field=field,
    objectives={"days_lost": Objective(lambda z, p: -cost(z, p), horizon=28)},
    policies={"lockdown": 0.0},
    time_unit="days",
)
