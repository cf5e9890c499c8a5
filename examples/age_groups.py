"""An SEIRS epidemic in sixteen age groups, with schools that can be closed. That makes 64 states.

Time is in days, and states are head counts. Each group keeps its size, which jaxepi finds from the equations. The
contact matrix is stylised: people meet their own age most, and pupils meet each other at school besides.
"""

import numpy as np

import jaxepi
from jaxepi import Objective, Parameter, Quantity

AGES = [f"{low}-{low + 4}" for low in range(0, 75, 5)] + ["75+"]
YEARS = 5 * np.arange(len(AGES)) + 2.5
POPULATION = 700_000 * np.exp(-((YEARS / 85) ** 4))
AT_SCHOOL = (YEARS > 5) & (YEARS < 20)

GAP = np.abs(YEARS[:, None] - YEARS)
CONTACTS = 0.3 + 2.5 * np.exp(-GAP / 6) + 0.6 * np.exp(-np.abs(GAP - 30) / 5)
SCHOOL_CONTACTS = 6 * np.exp(-GAP / 4) * np.outer(AT_SCHOOL, AT_SCHOOL)


def infections(z, p):
    contacts = (1 - p.distancing) * p.contacts + (1 - p.closure) * p.school_contacts
    return p.risk * p.susceptibility * z.S * (contacts @ (z.I / (z.S + z.E + z.I + z.R)))


def field(z, p):
    new = infections(z, p)
    return {
        "S": p.omega * z.R - new,
        "E": new - p.sigma * z.E,
        "I": p.sigma * z.E - p.gamma * z.I,
        "R": p.gamma * z.I - p.omega * z.R,
    }


def payoff(z, p):
    return -(p.severity @ z.I) / POPULATION.sum() - 2e-5 * p.closure**2 - 4e-4 * p.distancing**2


def by_age(values, description, symbol=""):
    return Parameter(np.broadcast_to(values, len(AGES)), "[0, inf)", description, symbol, dims="age")


model = jaxepi.Model(
    name="age_groups",
    coords={"age": AGES},
    states={
        "S": by_age(POPULATION - 10, "susceptible", "S"),
        "E": by_age(0, "exposed", "E"),
        "I": by_age(10, "infective", "I"),
        "R": by_age(0, "immune", "R"),
    },
    parameters={
        "distancing": Parameter(0.0, "[0, 1]", "distancing"),
        "closure": Parameter(0.0, "[0, 1]", "school closure"),
        "risk": Parameter(0.025, "(0, 1]", "risk of infection per contact"),
        "susceptibility": by_age(1.0, "susceptibility"),
        "severity": by_age(0.001 * np.exp(YEARS / 15), "cost of a day of illness"),
        "contacts": Parameter(CONTACTS, "[0, inf)", "daily contacts", dims=("age", "other_age")),
        "school_contacts": Parameter(
            SCHOOL_CONTACTS, "[0, inf)", "daily contacts at school", dims=("age", "other_age")
        ),
        "sigma": Parameter(1 / 3, "(0, inf)", "rate of falling ill", r"\sigma"),
        "gamma": Parameter(1 / 5, "(0, inf)", "recovery rate", r"\gamma"),
        "omega": Parameter(1 / 365, "(0, inf)", "loss of immunity", r"\omega"),
    },
    field=field,
    infected=("E", "I"),
    incidence=lambda z, p: {"E": infections(z, p)},
    max_equilibria=2,
    observables={"prevalence": Quantity(lambda z, p: z.I.sum() / POPULATION.sum(), "share of infectives")},
    objectives={"steady": Objective(payoff, at=("endemic", "disease_free"))},
    policies={"distancing": 0.0, "closure": 0.0},
    time_unit="days",
)
